"""What a `Posterior` needs of a model, however it was written."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from neuralfe.errors import InputError
from neuralfe.posteriors.pointwise import Pointwise
from neuralfe.result import Array

FARTHEST = 230.0  # The logarithm of 1e100.
_GRID = 32 * torch.finfo(torch.float64).eps


class Parameter(NamedTuple):
    shape: tuple[int, ...]  # Of its unbounded coordinates.
    edges: tuple[float, float] = (-math.inf, math.inf)  # Beyond them, float64 cannot tell the value from its bound.
    turn: tuple[float, float] | None = None  # For an angle, where one period begins and ends.

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def edges_between(low: float, high: float) -> tuple[float, float]:
    """For a value whose distance from a single bound is eᵘ, or that is low + (high − low)·sigmoid(u)."""
    if math.isinf(low) and math.isinf(high):
        return -math.inf, math.inf
    if math.isinf(low) or math.isinf(high):
        return max(math.log(_GRID * min(abs(low), abs(high)) + 1e-300), -FARTHEST), FARTHEST
    lower, upper = _GRID * abs(low) / (high - low), _GRID * max(abs(high) / (high - low), 1.0)
    return max(math.log(lower + 1e-300), -FARTHEST), -math.log(upper)


def discrete(name: str) -> InputError:
    return InputError(f"The parameter {name!r} is discrete. Sum it out of the likelihood, as in a mixture.")


def improper(name: str, cause: str = "is improper") -> InputError:
    return InputError(f"The prior of {name!r} {cause}. The evidence needs a prior that integrates to 1: give one.")


class Density(ABC):
    """prior × likelihood^power, as a density of unbounded flat coordinates u, (count, dim), in float64."""

    parameters: dict[str, Parameter]
    has_prior = True  # If not, the likelihood is the whole density.
    has_forces = True
    in_pytorch = False  # Whether the user has written the likelihood in it, so that it needs their checks.
    pointwise: Pointwise | None = None  # Where the likelihood is called at one point at a time.
    caveats: tuple[str, ...] = ()

    @abstractmethod
    def log_density(self, u: Tensor, power: float) -> Tensor:
        """(count,), Jacobians included. With a `power` of 0 the likelihood does not enter."""

    @abstractmethod
    def draw(self, count: int) -> Tensor:
        """About from the prior, by PyTorch's global generator. They only begin a search."""

    @abstractmethod
    def values(self, u: Tensor) -> dict[str, Array]:
        """The user's quantities by name, each (count, ...)."""

    @abstractmethod
    def coordinates(self, values: Mapping[str, Array]) -> Tensor:
        """The u of these `values` of the `parameters`."""

    def fault(self, u: Tensor, weights: Tensor) -> str | None:
        """In words, what these samples of the posterior show to be wrong with the density itself."""
        return None

    def split(self, u: Tensor) -> dict[str, Tensor]:
        parts = u.split([parameter.size for parameter in self.parameters.values()], 1)
        pairs = zip(self.parameters.items(), parts, strict=True)
        return {name: part.reshape(len(u), *parameter.shape) for (name, parameter), part in pairs}

    def of_each_axis(self) -> list[tuple[str, Parameter]]:
        return [(name, parameter) for name, parameter in self.parameters.items() for _ in range(parameter.size)]


def joined(parts: list[Array]) -> Array:
    """Arrays that share their first axis, flattened and side by side."""
    return np.concatenate([np.reshape(part, (len(part), math.prod(part.shape[1:]))) for part in parts], 1, dtype=float)
