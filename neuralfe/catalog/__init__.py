"""Built-in systems, with their exact answers where there are any."""

from collections.abc import Callable
from functools import partial

import torch

from neuralfe.catalog import benchmarks, coupled, example2, particles, rare_events, small
from neuralfe.catalog.entry import Entry
from neuralfe.errors import InputError


def _example2(kappa: float) -> Entry:
    end = torch.tensor(example2.ANGLES[1], dtype=torch.float64)
    return Entry(example2.example2(kappa), float(example2.exact_profile(end, kappa)))


BUILDERS: dict[str, Callable[[], Entry]] = {
    "example1": small.example1,
    "harmonic": small.harmonic,
    "quartic": small.quartic,
    "chain": small.chain,
    "example2": partial(_example2, 0.6),
    "example2-soft": partial(_example2, 0.3),
    "many-well-5": partial(benchmarks.many_well, 5, 5, 4.0),
    "many-well-32": benchmarks.many_well_32,
    "many-well-32-rotated": partial(benchmarks.many_well_32, rotated=True),
    "many-well-50": partial(benchmarks.many_well, 5, 50, 2.0),
    "funnel-10": benchmarks.funnel,
    "ring-20": partial(small.ring, 20),
    "turned-wells-20": small.turned_wells,
    "turned-wells-50": partial(small.turned_wells, 50),
    "steered-well": rare_events.steered_wells,
    "steered-wells-10": partial(rare_events.steered_wells, [5.0] * 3 + [1.0] * 7, [3.0] * 3 + [1.0] * 7),
    "crossing": rare_events.crossing,
    "dimer": lambda: Entry(particles.dimer()),
    "insertion": lambda: Entry(particles.insertion()),
    **{name: target.system for name, target in coupled.SUITE.items()},
}


def built_in(name: str) -> Entry:
    if name not in BUILDERS:
        raise InputError(
            f"There is no built-in system {name!r}. Name your own as FILE.py:NAME, or one of {', '.join(BUILDERS)}."
        )
    entry = BUILDERS[name]()
    entry.system.name = name
    return entry
