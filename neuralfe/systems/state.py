"""One state, whose absolute free energy is wanted."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from neuralfe.errors import InputError
from neuralfe.systems import probes
from neuralfe.systems.problem import Problem


class State(Problem):
    """F = −ln(Z)/β, with Z = ∫ e^{−β·energy(x)} dx. With minus a log-posterior as the energy, Z is the evidence.

    `energy(x)` takes x of shape (paths, *shape), and returns (paths,). `start` is one configuration, or `Samples`, such
    as the draws of your own Markov chains, which are then checked. `bounds=(low, high)` holds numbers, or tensors
    shaped like x, with ±∞ for an open side; the energy is never called outside them.

    The other arguments are those of `System`. A free translation without a box counts as a volume of 1.
    """

    absolute = True

    def __init__(
        self,
        energy: Callable[[Tensor], Tensor],
        *,
        start: Any,
        beta: float = 1.0,
        bounds: Any = None,
        box: Any = None,
        masses: Any = None,
        species: Any = None,
        symmetries: str | Sequence[str] = (),
        max_heat: float = 10.0,
    ) -> None:
        super().__init__(
            energy,
            beta=beta,
            start=start,
            bounds=bounds,
            box=box,
            masses=masses,
            species=species,
            symmetries=symmetries,
            max_heat=max_heat,
        )
        if isinstance(self.start, torch.distributions.Distribution):
            self.start = self.unflatten(self.examples[:1])[0]  # A prior, say: it need not be this state's equilibrium.
        self._probe()
        self.probe_evaluations = self.meter.count

    def energy_at(self, positions: Tensor, lam: Tensor) -> Tensor:
        return self.energy(positions)

    @cached_property
    def probe_widths(self) -> Tensor:
        """One length for all axes, since `widths` takes more evaluations than a costly energy can spare."""
        longest = math.inf if self.particles.box is None else float(self.particles.box.min()) / 4
        return torch.full_like(self.examples[0], min(probes.rough_width(self, 1.0), longest))

    def _probe(self) -> None:
        count, energy = probes.probe_size(self), self.probed(self.end(0, self.examples))
        self.has_forces = probes.has_forces(energy, self.probe_rows(count), "energy(x)")
        with torch.no_grad():
            values = self.potential(self.examples[:count], self.end(0, self.examples))
        if not values.isfinite().all():
            raise InputError("energy(x) is infinite at the start. Start where the state allows.")
        nearby = probes.near_start(self, count).reshape(count, *self.shape)
        probes.check_paths_are_separate(energy, nearby, "energy(x)")
        if self.has_forces:
            probes.check_gradient(energy, nearby, "energy(x)")
