"""Draws that a user already has."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from neuralfe.errors import InputError
from neuralfe.posteriors.named import Named
from neuralfe.result import Array

_FEWEST = 20
_FORMS = "Give ArviZ data, a dict of arrays (draws, ...), or one array (draws, dim) or (chains, draws, dim)."


def read_draws(draws: Any) -> tuple[dict[str, Array], Array | None, bool]:
    """Arrays (draws, ...) by name; the chain of each draw, where that is known; and whether they had names."""
    group, chains = getattr(draws, "posterior", draws), None
    try:
        if hasattr(group, "data_vars"):
            whole = {str(name): group[name].transpose("chain", "draw", ...).to_numpy() for name in group.data_vars}
        elif isinstance(group, Mapping):
            whole = {str(name): _numbers(value)[None] for name, value in group.items()}
        else:
            array = _numbers(group)
            whole = {"x": array if array.ndim == 3 else array[None]}
        (lengths,) = {value.shape[:2] for value in whole.values()}
        values = {name: _numbers(value).reshape(-1, *value.shape[2:]) for name, value in whole.items()}
        chains = np.repeat(np.arange(lengths[0]), lengths[1]) if lengths[0] > 1 else None
        count = lengths[0] * lengths[1]
    except (TypeError, ValueError, IndexError, KeyError):
        raise InputError(
            f"draws is a {type(draws).__name__} that does not hold equally many numbers of each. {_FORMS}"
        ) from None
    if count < _FEWEST:
        raise InputError(f"There are {count} draws, and at least {_FEWEST} are needed. {_FORMS}")
    return values, chains, hasattr(group, "keys")


def _numbers(value: Any) -> Array:
    return np.array(value.detach().cpu().numpy() if isinstance(value, Tensor) else value, dtype=float)


class _Flat(Distribution):
    """A density of 1 between bounds."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, name: str, shape: tuple[int, ...], bounds: Any) -> None:
        super().__init__(torch.Size(shape), validate_args=False)
        if isinstance(bounds, constraints.Constraint):
            self._support = bounds
            return
        try:
            ends = zip(bounds, (-math.inf, math.inf), strict=True)
            low, high = (torch.tensor(_numbers(end if side is None else side)).expand(shape) for side, end in ends)
        except (TypeError, ValueError, RuntimeError):
            low = high = torch.zeros(())
        if not (low < high).all():
            raise InputError(f"The bounds of {name!r} are {bounds!r}. Give (low, high), with None for an open side.")
        kinds = {(bool(a.isfinite()), bool(b.isfinite())) for a, b in zip(low.flatten(), high.flatten(), strict=True)}
        if len(kinds) > 1:
            raise InputError(f"Only some components of {name!r} have a bound. Give those a name of their own.")
        self._support = {
            (False, False): constraints.real,
            (True, False): constraints.greater_than(low),
            (False, True): constraints.less_than(high),
            (True, True): constraints.interval(low, high),
        }[kinds.pop()]

    @property
    def support(self) -> Any:
        return self._support

    def log_prob(self, value: Tensor) -> Tensor:
        return value.new_zeros(len(value))


class Unnamed(Named):
    """The columns of an array are parameters of their own, so that each has its bounds."""

    def values(self, u: Tensor) -> dict[str, Array]:
        return {"x": np.stack(list(super().values(u).values()), -1)}


def density_of_draws(
    values: dict[str, Array], named: bool, log_density: Callable[[Any], Any], bounds: Any, vectorized: bool, pool: Any
) -> tuple[Named, dict[str, Array]]:
    """A density with no prior of its own, and the `values` by the names of its parameters."""
    if not callable(log_density):
        raise InputError(f"log_density is a {type(log_density).__name__}; give a function of the parameters.")
    if not named:
        columns = values["x"].reshape(len(values["x"]), -1).T
        values, log_density = {f"x[{k}]": column for k, column in enumerate(columns)}, partial(_of_row, log_density)
        sides = (None, None) if bounds is None else bounds
        try:
            low, high = (np.broadcast_to(np.array(side, dtype=object), len(columns)) for side in sides)
        except (TypeError, ValueError):
            raise InputError(f"bounds is {bounds!r}. Give (low, high), each one number or {len(columns)}.") from None
        bounds = dict(zip(values, zip(low, high, strict=True), strict=True))
    if not isinstance(bounds := {} if bounds is None else bounds, Mapping) or not set(bounds) <= set(values):
        raise InputError(f"bounds is {bounds!r}. Give a dict from some of {list(values)} to (low, high).")
    prior = {name: _Flat(name, value.shape[1:], bounds.get(name, (None, None))) for name, value in values.items()}
    return (Named if named else Unnamed)(log_density, prior, vectorized, pool, values), values


def _of_row(function: Callable[[Any], Any], values: dict[str, Any]) -> Any:
    columns = list(values.values())
    return function(torch.stack(columns, -1) if isinstance(columns[0], Tensor) else np.array(columns))
