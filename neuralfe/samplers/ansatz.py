"""The linear ansatz u = Σ ω_l φ_l(x, t), and its basis functions (the paper's §2.5)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from neuralfe.dynamics.processes import physical_kernel
from neuralfe.errors import InputError, whole
from neuralfe.samplers.timetable import Timetable
from neuralfe.systems.alchemical import System
from neuralfe.systems.coordinate import CoordinateSystem
from neuralfe.systems.problem import Problem

Variables = Callable[[Tensor], Tensor]  # Of x, (paths, *shape): (paths,) or (paths, d).
OfPlaceAndTime = Callable[[Tensor, Tensor], Tensor]


class Basis(ABC):
    """The functions of a linear ansatz. Make one with `cells`, `gaussians`, `potentials` or `fields`.

    They come in `blocks` of equal size, of which only one is not zero at any x, so that many cells cost little.
    """

    blocks = 1
    is_force = True  # Whether a function is a force f, so that φ = σᵀf, or φ itself.
    is_uniform = True  # Whether all functions are about as large, where they are largest.

    @staticmethod
    def cells(low: Any, high: Any, count: int, *, along: Variables | None = None) -> "Basis":
        """A constant force along each axis in each of `count` cells an axis, from `low` to `high`, times 1 − t/T.

        The axes are those of x, or of the few variables `along(x)`.
        """
        return _Cells(low, high, count, along)

    @staticmethod
    def gaussians(centres: Any, widths: Any, *, along: Variables | None = None) -> "Basis":
        """The potentials (1 − t/T)·exp(−|s − centre|²/2·width²), where s is x or `along(x)`.

        `centres` is (count,) or (count, d). `widths` is one number, (count,) or (count, d).
        """
        return _Gaussians(centres, widths, along)

    @staticmethod
    def potentials(function: OfPlaceAndTime) -> "Basis":
        """`function(x, t)` returns potentials V_l, (paths, count). With φ_l = −σᵀ∇V_l, V becomes V + Σ ω_l V_l."""
        return _Own(function, is_force=True)

    @staticmethod
    def fields(function: OfPlaceAndTime) -> "Basis":
        """`function(x, t)` returns the φ_l: (paths, count, *shape), or (paths, count, k) for k columns of σ."""
        return _Own(function, is_force=False)

    def control(self, system: Problem) -> "LinearControl":
        """The ansatz with all coefficients zero: a module for `train` or `load`."""
        return LinearControl(system, self)

    @abstractmethod
    def evaluate(self, x: Tensor, t: Tensor, duration: float) -> tuple[Tensor | None, Tensor]:
        """Each path's block, (paths,), or None if there is but one; and that block's functions, (paths, size, n)."""


class _Cells(Basis):
    def __init__(self, low: Any, high: Any, count: int, along: Variables | None) -> None:
        self.low, self.high = _numbers("low", low).reshape(-1), _numbers("high", high).reshape(-1)
        if len(self.low) != len(self.high) or not (self.low < self.high).all():
            raise InputError(f"The cells run from {low!r} to {high!r}; give one low below one high for each axis.")
        self.count, self.along = whole("count", count, 1), along
        self.blocks = self.count ** len(self.low)

    def evaluate(self, x: Tensor, t: Tensor, duration: float) -> tuple[Tensor | None, Tensor]:
        s, slopes = _variables(self.along, x, len(self.low))
        position = (s - self.low.to(s)) / (self.high - self.low).to(s) * self.count
        inside = ((position >= 0) & (position < self.count)).all(-1)
        strides = self.count ** torch.arange(s.shape[1] - 1, -1, -1, device=x.device)
        block = (position.long().clamp(0, self.count - 1) * strides).sum(-1)
        slopes = torch.eye(s.shape[1]).to(s) if slopes is None else slopes
        return block, (inside.to(s.dtype) * (1 - t / duration))[:, None, None] * slopes


class _Gaussians(Basis):
    def __init__(self, centres: Any, widths: Any, along: Variables | None) -> None:
        centres, widths = (torch.atleast_1d(_numbers(*named)) for named in (("centres", centres), ("widths", widths)))
        self.centres, self.widths = centres.reshape(len(centres), -1), widths.reshape(len(widths), -1)
        if any(own not in (1, size) for own, size in zip(self.widths.shape, self.centres.shape, strict=True)):
            raise InputError(f"widths has shape {tuple(widths.shape)}; give one width, or one for each centre.")
        if not (widths > 0).all():
            raise InputError(f"widths is {widths.tolist()}; each must be positive.")
        self.along = along

    def evaluate(self, x: Tensor, t: Tensor, duration: float) -> tuple[Tensor | None, Tensor]:
        s, slopes = _variables(self.along, x, self.centres.shape[1])
        distance = (s[:, None] - self.centres.to(s)) / self.widths.to(s)
        height = (1 - t / duration) * (-distance.square().sum(-1, keepdim=True) / 2).exp()
        force = height * distance / self.widths.to(s)
        return None, force if slopes is None else force @ slopes


class _Own(Basis):
    is_uniform = False

    def __init__(self, function: OfPlaceAndTime, is_force: bool) -> None:
        if not callable(function):
            raise InputError(
                f"The basis is a {type(function).__name__}; give one function of x and t for all its members."
            )
        self.function, self.is_force = function, is_force

    def evaluate(self, x: Tensor, t: Tensor, duration: float) -> tuple[Tensor | None, Tensor]:
        if self.is_force:
            return None, -_with_gradients(lambda y: self.function(y, t), x, "A basis of potentials")[1]
        fields = self.function(x, t)
        if fields.ndim < 2 or fields.shape[0] != x.shape[0]:
            raise InputError(
                f"A basis of fields returned shape {tuple(fields.shape)}; it must be (paths, count, *shape)."
            )
        return None, fields.reshape(*fields.shape[:2], -1).to(x.dtype)


class LinearControl(nn.Module):
    """u(x, t) = Σ ω_l φ_l(x, t), with `coefficients` ω of shape (blocks, size)."""

    def __init__(self, system: Problem, basis: Basis) -> None:
        super().__init__()
        self.system, self.basis = system, basis
        self.lam = None
        if basis.is_force and isinstance(system, System) and system.sigma is not None:
            times = torch.linspace(0, system.duration, 1025, dtype=torch.float64)
            self.lam = Timetable(times, system.schedule(times), system.dtype).to(system.examples.device)
        size, columns = self._probe()
        self.cost = size * columns
        self.coefficients = nn.Parameter(torch.zeros(basis.blocks, size, dtype=system.dtype))

    def functions(self, x: Tensor, t: Tensor) -> tuple[Tensor | None, Tensor]:
        """Each path's block, and that block's φ, (paths, size, k)."""
        block, fields = self.basis.evaluate(x, t, self.system.duration)
        if not self.basis.is_force or self.system.sigma is None:
            return block, fields
        if isinstance(self.system, CoordinateSystem):
            return block, fields @ self.system.noise_matrix(x.reshape(x.shape[0], -1)).to(fields)
        assert self.lam is not None
        return block, fields @ self.system.sigma(x, self.lam(t)).to(fields)

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        block, fields = self.functions(x, t)
        coefficients = self.coefficients if block is None else self.coefficients.index_select(0, block)
        return (coefficients[..., None] * fields).sum(1)

    def _probe(self) -> tuple[int, int]:
        system = self.system
        x = system.unflatten(system.examples[:1].repeat(system.dim + 6, 1))
        try:
            fields = self.functions(x, x.new_zeros(()))[1]
        except (RuntimeError, TypeError, AttributeError, IndexError) as error:
            raise InputError(
                f"The basis failed for x of shape {tuple(x.shape)} and a 0-d time ({error}). Write it in PyTorch "
                "operations on the whole batch."
            ) from error
        columns = physical_kernel(system, 1).control_size
        if fields.shape[2] != columns or not fields.isfinite().all():
            raise InputError(
                f"At the start the basis gives {fields.shape[1]} function(s) of {fields.shape[2]} component(s). Each "
                f"must be finite and have {columns}: return (paths, count, {columns})."
            )
        return fields.shape[1], columns


def _variables(along: Variables | None, x: Tensor, count: int) -> tuple[Tensor, Tensor | None]:
    """s, (paths, count), and ∇s, (paths, count, n), or None where s is x."""
    s, slopes = (x.reshape(x.shape[0], -1), None) if along is None else _with_gradients(along, x, "along(x)")
    if s.shape[1] != count:
        raise InputError(
            f"The basis has {count} axis or axes, but {'x' if along is None else 'along(x)'} has {s.shape[1]}. Give "
            "its positions one number for each, or choose the variables with `along`."
        )
    return s, slopes


def _with_gradients(function: Variables, x: Tensor, label: str) -> tuple[Tensor, Tensor]:
    """Values, (paths, count), and each path's own gradients of them, (paths, count, n)."""

    def totals(flat: Tensor) -> tuple[Tensor, Tensor]:
        values = function(flat.reshape(x.shape))
        if values.ndim == 0 or values.shape[0] != x.shape[0]:
            raise InputError(f"{label} returned shape {tuple(values.shape)}; it must be (paths,) or (paths, count).")
        values = values.reshape(x.shape[0], -1).to(x.dtype)
        return values.sum(0), values

    gradients, values = torch.func.jacrev(totals, has_aux=True)(x.reshape(x.shape[0], math.prod(x.shape[1:])))
    return values, gradients.transpose(0, 1)


def _numbers(name: str, value: Any) -> Tensor:
    try:
        numbers = torch.as_tensor(value, dtype=torch.float64).detach()
    except (TypeError, ValueError, RuntimeError):
        numbers = torch.empty(0)
    if numbers.numel() == 0 or not numbers.isfinite().all():
        raise InputError(f"{name} is {value!r}; give finite numbers.")
    return numbers
