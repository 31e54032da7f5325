"""A model as nested samplers take it: a likelihood of one point, and a map from the unit cube to the prior."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralfe.errors import InputError, whole
from neuralfe.posteriors.density import Density, Parameter
from neuralfe.posteriors.pointwise import Pointwise
from neuralfe.result import Array

_REACH = 7.9  # In u. Farther out, float64 can hardly tell the cube's point from 1.
# The most of the posterior that may lie beyond this u. It is short of the reach, past which the density is the prior's.
_AT_THE_EDGE, _EDGE = 1e-3, 7.3


class UnitCube(Density):
    """The cube is Φ(u), so the prior is a standard Gaussian, and a Gaussian prior's parameter is linear in u."""

    has_forces = False
    pointwise: Pointwise

    def __init__(
        self, log_likelihood: Callable, prior_transform: Callable, ndim: int, periodic: Sequence[int], pool: Any
    ) -> None:
        if not (callable(log_likelihood) and callable(prior_transform)):
            raise InputError("from_unit_cube takes two functions, log_likelihood and prior_transform, and then ndim.")
        ndim, axes = whole("ndim", ndim, 1), np.ravel(() if periodic is None else periodic).tolist()
        if not all(type(axis) is int and 0 <= axis < ndim for axis in axes):
            raise InputError(f"periodic is {periodic!r}. Give the indices of the periodic axes, from 0 to {ndim - 1}.")
        self.parameters = {f"axis {k}": Parameter((), turn=(0.0, 1.0) if k in axes else None) for k in range(ndim)}
        self.periodic = torch.tensor([axis in axes for axis in range(ndim)])
        self.transform = partial(_transformed, prior_transform)
        self.pointwise = Pointwise(log_likelihood, self.transform, pool)

    def _cube(self, u: Tensor) -> Tensor:
        plain = torch.special.erfc(-u.clamp(-_REACH, _REACH) / math.sqrt(2)) / 2
        return torch.where(self.periodic.to(u.device), u.remainder(1.0), plain)

    def fault(self, u: Tensor, weights: Tensor) -> str | None:
        shares = weights @ (u.abs() > _EDGE).to(weights)
        if shares.max() <= _AT_THE_EDGE:
            return None
        return (
            f"Along axis {int(shares.argmax())}, {float(shares.max()):.1%} of the posterior lies within 2e-13 of the "
            "cube's edge, and more may lie beyond float64's reach. Move the prior nearer to what the data say."
        )

    def log_density(self, u: Tensor, power: float) -> Tensor:
        log_prior = -(u[:, ~self.periodic].square() + math.log(2 * math.pi)).sum(-1) / 2
        return log_prior + power * self.pointwise(self._cube(u)) if power else log_prior

    def draw(self, count: int) -> Tensor:
        cube = torch.rand(count, len(self.periodic), dtype=torch.float64).clamp(min=1e-300)
        return torch.where(self.periodic, cube, torch.special.ndtri(cube))

    def values(self, u: Tensor) -> dict[str, Array]:
        """By the transform's own names if it returns a dict, or else as "x"."""
        points = [self.transform(row) for row in self._cube(u).cpu().numpy()]
        if isinstance(points[0], Mapping):
            return {str(name): np.array([point[name] for point in points], dtype=float) for name in points[0]}
        return {"x": np.array(points, dtype=float)}

    def coordinates(self, values: Mapping[str, Array]) -> Tensor:
        raise InputError("A prior_transform has no inverse, so draws cannot be placed. Use Posterior.from_draws.")


def _transformed(prior_transform: Callable[[Array], Any], cube: Array) -> Any:
    """MultiNest's transforms change the cube in place, and return nothing."""
    try:
        point = prior_transform(cube)
    except Exception as error:
        raise InputError(
            f"prior_transform raised {type(error).__name__} at {cube}: {error}\nIt gets one point of the cube, (ndim,)."
        ) from error
    return cube if point is None else point
