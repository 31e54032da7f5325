"""Whether the draws that a user has given for a state are of its whole equilibrium."""

import dataclasses
import math

import numpy as np
import torch

from neuralfe.estimators.correlation import correlation
from neuralfe.result import Result
from neuralfe.runtime.run import Run
from neuralfe.systems.problem import Problem
from neuralfe.systems.starts import Samples

_MOST_DRAWS = 4096
_SIGMAS = 5.0
_SMALLEST_GAP = 0.02  # In probability. Less would not matter to anyone.


@torch.no_grad()
def judge_samples(result: Result, system: Problem, run: Run) -> Result:
    """Compares the energy and each coordinate with the result's own samples, and warns of a difference.

    The estimate does not rest on the draws, so it stays reliable.
    """
    if not (system.absolute and isinstance(system.start, Samples)) or result.samples is None:
        return result
    given = system.flatten(system.start.in_order_of_chains())
    generator = torch.Generator().manual_seed(run.seed_for("given samples"))
    picks = torch.multinomial(result.samples.weights, _MOST_DRAWS, replacement=True, generator=generator)
    columns, spare = [], not run.costly and run.evaluations_left > 2 * _MOST_DRAWS
    for x in (given[:: len(given) // _MOST_DRAWS + 1], system.flatten(result.samples.x[picks])):
        x = x.to(run.device)
        energy = (system.reduced(x, system.end(1, x)) if spare else x.new_zeros(len(x)).double())[:, None]
        columns.append((torch.cat([energy, x], 1) if system.geometry().euclidean else energy).cpu().numpy().T)
    own_count = min(1 / float(result.samples.weights.square().sum()), _MOST_DRAWS) / 2
    for index, (theirs, ours) in enumerate(zip(*columns, strict=True)):
        if (fault := _fault(theirs, np.sort(ours), own_count)) is not None:
            what = system.axis_name(index - 1) if index else "the energy"
            warning = (
                f"The draws given as start {fault} of {what}. They have missed a mode, or have not converged. "
                "This result does not rest on them; use its `samples` instead."
            )
            return dataclasses.replace(result, warnings=(*result.warnings, warning))
    return result


def _fault(theirs: np.ndarray, ours: np.ndarray, own_count: float) -> str | None:
    if len(theirs) < 20 or ours[0] == ours[-1]:
        return None
    ranks = np.searchsorted(ours, theirs) / len(ours)  # Uniform, if the draws are right.
    count = len(ranks) / correlation(ranks).cautious
    gap = np.diff(np.sort(ranks), prepend=0.0, append=1.0).max()
    if gap > max(_SMALLEST_GAP, 16 / count + 16 / own_count):
        return f"never visit a range that holds {gap:.0%} of the distribution"
    for series, mean in ((ranks, 0.5), (np.abs(2 * ranks - 1), 0.5)):
        error = math.sqrt((correlation(series).cautious / len(series) + 1 / own_count) / 12)
        # Draws that are still on their way are so correlated that no shift of theirs would count.
        if abs(series.mean() - mean) > max(min(_SIGMAS * error, 0.25), _SMALLEST_GAP):
            return "do not have the distribution"
    return None
