"""ΔF from work values made elsewhere."""

from typing import Any

import numpy as np

from neuralfe.errors import InputError, positive
from neuralfe.estimators.one_way import Direction, one_way
from neuralfe.estimators.two_way import two_way
from neuralfe.files.work.values import MOST_VALUES, TOO_MANY, check_work
from neuralfe.result import Array, Estimate, Record, Result

_RECORDED = 200_000
_LARGEST_WORK = 1e50  # In kT. Fourth powers of it are still finite.


def analyze(forward: Any, reverse: Any = None, *, beta: float) -> Result:
    """ΔF of the forward process: by Bennett's ratio from both directions, or by Jarzynski's equality from one.

    `forward` and `reverse` are arrays, lists or tensors, (paths,), of the work done on the system in either process,
    in the order of sampling. Either may be None. +∞ is a path of weight zero. `beta` is 1/kT in the inverse of the
    work's unit, which is also the result's. `cross_checks` holds each direction's Jarzynski and Gaussian estimates.
    """
    beta = positive("beta", beta, "It is 1/kT, in the inverse of the work's unit.")
    given = {"forward": forward, "reverse": reverse}
    works = {name: _as_work(name, values) for name, values in given.items() if values is not None}
    if not works:
        raise InputError("There is no work to analyze. Give forward, reverse or both.")
    sides = [Direction(name, _in_kt(name, work, beta)) for name, work in works.items()]
    verdict = two_way(*sides) if len(sides) == 2 else one_way(*sides)
    kept = {name: work[:: -(-len(work) // _RECORDED)].copy() for name, work in works.items()}
    return Result(
        delta_f=verdict.delta_f / beta,
        stderr=verdict.stderr / beta,
        interval=(verdict.interval[0] / beta, verdict.interval[1] / beta),
        reliable=not verdict.faults,
        method="bennett" if len(sides) == 2 else "jarzynski",
        paths=sum(side.count for side in sides),
        ess_fraction=1 / (1 + verdict.weight_sd**2),
        weight_sd=verdict.weight_sd,
        warnings=(*verdict.faults, *verdict.notes),
        diagnostics={"beta": beta, **verdict.diagnostics},
        mean_work=sides[0].mean / beta if "forward" in works else None,
        cross_checks={name: Estimate(one.delta_f / beta, one.stderr / beta) for name, one in verdict.checks.items()},
        record=Record(kept.get("forward", np.empty(0)), -kept["reverse"] if "reverse" in kept else None),
    )


def _as_work(name: str, values: Any) -> Array:
    remedy = "Give one real number for each path. To read files, use the command `neuralfe analyze`."
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries. Remove them yourself: {name}.compressed().")
    try:
        if isinstance(values, list | tuple) and values and hasattr(values[0], "detach"):
            values = [value.tolist() for value in values]
        if hasattr(values, "detach"):  # A tensor, known without importing torch.
            values = values.detach().cpu()
            values = values.double() if values.is_floating_point() else values
        array = np.asarray(values)
    except (TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise InputError(f"{name} is not an array of numbers ({error}). {remedy}") from None
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} is a {type(values).__name__} that does not hold real numbers only. {remedy}")
    if array.size == 0:
        raise InputError(f"{name} is empty. Give one work value for each path, or None.")
    if array.size > MOST_VALUES:
        raise InputError(f"{name} {TOO_MANY}")
    if array.size != max(array.shape, default=1):
        raise InputError(f"{name} has shape {array.shape}; it must be (paths,), the total work of each path.")
    work = array.astype(np.float64, copy=False).reshape(-1)
    check_work(work, lambda index: f"{name}[{index}]")
    if work.min() == np.inf:
        raise InputError(f"Every {name} value is +∞, so no path has any weight. Switch more slowly, or run more paths.")
    return work


def _in_kt(name: str, work: Array, beta: float) -> Array:
    with np.errstate(over="ignore"):
        reduced = beta * work
    if not abs(reduced.min()) < _LARGEST_WORK:
        raise InputError(
            f"The lowest {name} work is {reduced.min():.3g} kT, which is no real work. Check beta and units."
        )
    return np.minimum(reduced, _LARGEST_WORK, out=reduced, where=work < np.inf)
