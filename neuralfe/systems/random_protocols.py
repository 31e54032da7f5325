"""Protocols under which each path has its own λ."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from neuralfe.errors import InputError, positive
from neuralfe.systems import fields
from neuralfe.systems.calculus import map_paths
from neuralfe.systems.problem import Problem
from neuralfe.systems.protocols import Linear, ODEProtocol, Protocol


class RandomProtocol(Protocol):
    """dλ = f dt + √(2ε) α dw, with f = `rate`. α is (m, d) for a vector λ, a number for a number, and 1 if left out."""

    arguments: str  # Of the two functions, for messages.
    refusal: str  # To a method that needs one λ(t) for all paths.

    def __init__(self, rate: Callable[..., Any], epsilon: float, alpha: Callable[..., Any] | None) -> None:
        for name, function in {"rate": rate, "alpha": rate if alpha is None else alpha}.items():
            if not callable(function):
                raise InputError(f"{name} is a {type(function).__name__}; give a function {name}({self.arguments}).")
        self.rate, self.alpha = rate, alpha
        self.epsilon = 0.0 if epsilon == 0 else positive("epsilon", epsilon, "Or 0, for no noise.")

    def schedule(self, times: Tensor, between: Tensor, duration: float) -> Tensor:
        raise InputError(self.refusal)

    def route(self, times: Tensor, between: Tensor, duration: float) -> Tensor:
        return Linear().schedule(times, between, duration)

    def drift(self, x: Tensor, lam: Tensor, t: Tensor) -> Tensor:
        """f, (paths, m), for x of shape (paths, *shape) and each path's own λ."""
        return self._each(self.rate, x, lam, t).reshape(len(x), -1).expand(len(x), lam[0].numel())

    def noise(self, x: Tensor, lam: Tensor, t: Tensor) -> Tensor:
        """√ε·α, (paths, m, d)."""
        size = lam[0].numel()
        alpha = lam.new_ones(len(x)) if self.alpha is None else self._each(self.alpha, x, lam, t)
        matrix = alpha[:, None, None] * torch.eye(size).to(lam) if alpha.ndim == 1 else alpha
        return math.sqrt(self.epsilon) * matrix

    def check(self, system: Problem, *, derivatives: bool = False) -> None:
        """Probes both functions; with `derivatives`, also the dependence on λ that the reversed protocol needs."""
        flat = fields.probe_points(system, system.end(0, system.examples))
        x, t = system.unflatten(flat), flat.new_tensor(system.duration / 3)
        lam = self.route(torch.linspace(0, 1, len(x), dtype=torch.float64), system.between, 1.0).to(flat)
        size = lam[0].numel()
        wanted = {"rate": (self.drift, "λ's shape"), "alpha": (self.noise, f"a number or a ({size}, d) matrix")}
        for name, (method, shape) in wanted.items():
            label = f"{name}({self.arguments})"
            try:
                value = method(x, lam, t)
            except Exception as error:
                raise InputError(f"{label} failed ({error!r}). For each path it must return {shape}.") from error
            if value.ndim != (2 if name == "rate" else 3) or value.shape[1] != size or not value.isfinite().all():
                raise InputError(f"{label} is not finite, or has the wrong shape. For each path it must be {shape}.")
            if derivatives:
                fields.check_derivative(partial(method, x, t=t), lam, fields.lam_scale(system), label, "lam")

    def _each(self, function: Callable[..., Any], x: Tensor, lam: Tensor, t: Tensor) -> Tensor:
        return map_paths(lambda position, value: self._batch(function, position, value, t), x, lam)

    @abstractmethod
    def _batch(self, function: Callable[..., Any], x: Tensor, lam: Tensor, t: Tensor) -> Tensor:
        """The user's function for a batch of one path, (1, ...)."""


class NoisyProtocol(RandomProtocol):
    """dλ = rate(lam, t) dt + √(2ε) alpha(lam, t) dw, from the first end of `between`, whatever x does.

    With `between=(first, None)`, the second end is where λ would arrive without noise.
    """

    arguments = "lam, t"
    refusal = (
        "Under a NoisyProtocol each path has its own λ, and this method needs one λ(t) for all. Use jarzynski() or "
        "fluctuation_theorem(), or give a function of time or an ODEProtocol."
    )

    def __init__(
        self,
        rate: Callable[[Tensor, Tensor], Any],
        *,
        epsilon: float,
        alpha: Callable[[Tensor, Tensor], Any] | None = None,
    ) -> None:
        super().__init__(rate, positive("epsilon", epsilon, "Without noise, use ODEProtocol."), alpha)

    def last(self, first: Tensor, duration: float) -> Tensor:
        return ODEProtocol(self.rate).last(first, duration)

    def _batch(self, function: Callable[..., Any], x: Tensor, lam: Tensor, t: Tensor) -> Tensor:
        return torch.as_tensor(function(lam, t), dtype=lam.dtype, device=lam.device)[None]


class FeedbackProtocol(RandomProtocol):
    """dλ = rate(x, lam, t) dt + √(2ε) alpha(x, lam, t) dw: λ watches the system.

    Like the energy, both functions get a batch and one λ, and return one entry a path. Jarzynski's equality does not
    hold under feedback; `fluctuation_theorem` does.
    """

    arguments = "x, lam, t"
    refusal = (
        "Jarzynski's equality, on which this method rests, does not hold under feedback: it needs a λ that owes "
        "nothing to x. Use fluctuation_theorem(), or free_energy(), which does not follow the protocol."
    )

    def __init__(
        self,
        rate: Callable[[Tensor, Tensor, Tensor], Any],
        *,
        epsilon: float = 0.0,
        alpha: Callable[[Tensor, Tensor, Tensor], Any] | None = None,
    ) -> None:
        if alpha is not None and epsilon == 0:
            raise InputError("alpha has no effect while epsilon is 0. Give a positive epsilon, or leave alpha out.")
        super().__init__(rate, epsilon, alpha)

    def last(self, first: Tensor, duration: float) -> Tensor:
        raise InputError("A FeedbackProtocol has no end of its own. Give both ends: ΔF is taken between them.")

    def _batch(self, function: Callable[..., Any], x: Tensor, lam: Tensor, t: Tensor) -> Tensor:
        value = torch.as_tensor(function(x, lam, t), dtype=lam.dtype, device=lam.device)
        if value.ndim and len(value) != 1:
            raise ValueError(f"it returned shape {tuple(value.shape)} for a batch of one path")
        return value if value.ndim else value[None]
