"""Checks of work that was recorded along the way. Work is in kT."""

from itertools import pairwise

import numpy as np

from neuralfe.result import Array

LARGEST_MISMATCH = 0.025  # Of the whole way, between the positions of two runs that follow one protocol.
_STRETCHES = 10
_FEWEST_EFFECTIVE = 15


def stretches(spread: Array) -> list[tuple[int, int, int]]:
    """The first and last point of each stretch, and the one between at which the work's SD, (points,), is largest."""
    edges = np.unique(np.linspace(0, len(spread) - 1, _STRETCHES + 1).round().astype(int)).tolist()
    return [(first, last, first + 1 + int(spread[first + 1 : last + 1].argmax())) for first, last in pairwise(edges)]


def failed_both_ways(of_total: list[str], of_forward: list[str], effective: float) -> list[str]:
    """The checks that a point of Minh and Adib's profile fails, given those of ΔF and of the forward work there."""
    if of_total == ["poor overlap"] and not of_forward:
        return []  # The forward paths suffice here, and rule the estimate.
    return of_total or (["few effective paths"] if effective < _FEWEST_EFFECTIVE else [])


def mirror_fault(forward: Array, reverse: Array, slack: float, axis: str) -> str | None:
    """`forward` and `reverse`, (points,), are each protocol's position in its own time. `slack` is their doubt."""
    gap = np.abs(forward - reverse[::-1])
    if gap.max() <= LARGEST_MISMATCH * np.ptp(forward) + slack:
        return None
    worst = int(gap.argmax())
    return (
        f"The reverse runs do not retrace the forward ones: {axis} goes from {forward[0]:g} to {forward[-1]:g} and "
        f"back from {reverse[0]:g} to {reverse[-1]:g}, and is {reverse[::-1][worst]:g} where it should be "
        f"{forward[worst]:g}. Bennett's ratio needs one protocol run both ways. Analyze each direction by itself."
    )


def sparse_rows_fault(work: Array, noise: Array, stderr: float) -> str | None:
    """`noise`, (paths,), is half the difference between the integrals over the even and the odd rows of each trace.

    Its variance is what the gaps between rows add to that of the `work`, and lowers Jarzynski's estimate by half of it.
    """
    variance = float(noise.var())
    if len(work) < 10 or not 4 * stderr < variance < 2 * work.var():
        return None
    return (
        f"The rows of the traces are so far apart that each work has a noise of {variance**0.5:.2g} kT. That makes ΔF "
        f"too low by about {variance / 2:.2g} kT, and more runs will not help. Write every step, or averages "
        "(pull-fout-average), or add runs in the other direction."
    )
