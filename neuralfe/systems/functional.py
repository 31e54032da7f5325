"""The mean of a cost along paths from a fixed start."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution

from neuralfe.errors import InputError, whole
from neuralfe.geometry.euclidean import zero_unless_finite
from neuralfe.systems import probes
from neuralfe.systems.calculus import value_and_gradient
from neuralfe.systems.problem import Problem
from neuralfe.systems.starts import Samples

Field = Callable[[Tensor, Tensor], Tensor]


class PathFunctional(Problem):
    """Z = E[exp(−Σ running_cost(x, t)·dt − terminal_cost(x))], which results give as `log_z`; `delta_f` is −ln(Z)/β.

    The mean is over Euler's chain for dX = −∇energy(X, t) dt + √(2/β) dB, from the one configuration `start`, with
    dt = `duration`/`steps`. A path ends at `duration`, or with the first step after which `stop(x)` holds. The running
    cost is taken where each step begins, and the terminal cost where the path ends.

    Each function takes x of shape (paths, *shape), and t as a 0-d tensor, and returns (paths,). Only the energy needs a
    gradient. A cost may be +∞: with a terminal cost that is 0 in a set and +∞ outside, Z is the chance to end in it.
    """

    has_equilibrium = False
    heat = 1.0  # The factor by which the temperature has been raised, and the costs lowered.

    def __init__(
        self,
        energy: Field,
        *,
        beta: float,
        start: Any,
        duration: float,
        steps: int,
        running_cost: Field | None = None,
        terminal_cost: Callable[[Tensor], Tensor] | None = None,
        stop: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        if isinstance(start, Samples | Distribution):
            raise InputError(
                f"start is a {type(start).__name__}. These paths all begin at one configuration: give that."
            )
        unused: dict[str, Any] = {"box": None, "masses": None, "species": None, "symmetries": (), "max_heat": 1.0}
        super().__init__(energy, beta=beta, start=start, duration=duration, **unused)
        self.between, self.steps = self.duration * self.between, whole("steps", steps, 1)  # λ is the time.
        self.running_cost, self.terminal_cost, self.stop = running_cost, terminal_cost, stop
        if running_cost is None and terminal_cost is None:
            raise InputError(
                "Without a running_cost or a terminal_cost, Z is 1. For the chance that stop(x) comes to hold, add "
                "terminal_cost=lambda x: torch.where(stop(x), 0.0, math.inf)."
            )
        self._probe()
        self.probe_evaluations = self.meter.count

    def heated(self, factor: float) -> Self:
        """With more noise and lower costs. For small noise the most likely paths stay the same, and are less rare."""
        twin = copy.copy(self)
        twin.beta, twin.heat = self.beta / factor, self.heat * factor
        return twin

    def energy_at(self, positions: Tensor, lam: Tensor) -> Tensor:
        return self.energy(positions, lam)

    def running(self, x: Tensor, t: Tensor) -> Tensor:
        """The cost in a unit of time, at flat x; (paths,) in float64, as `terminal` is."""
        return self._cost(x, self.running_cost, t)

    def terminal(self, x: Tensor) -> Tensor:
        return self._cost(x, self.terminal_cost)

    def _cost(self, x: Tensor, cost: Callable[..., Tensor] | None, *time: Tensor) -> Tensor:
        return x.new_zeros(len(x)).double() if cost is None else cost(self.unflatten(x), *time).double() / self.heat

    def stops(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(x)).bool() if self.stop is None else self.stop(self.unflatten(x))

    def pull(self, x: Tensor, t: Tensor, through: bool = False) -> Tensor:
        """The force of the costs that a path would pay if it stayed at x."""
        if not self._has_slope:
            return torch.zeros_like(x)
        return zero_unless_finite(-value_and_gradient(lambda y: self._standing(y, t), x, through=through)[1])

    def _standing(self, x: Tensor, t: Tensor) -> Tensor:
        return (self.terminal(x) + (self.duration - t) * self.running(x, t)) / self.beta

    @cached_property
    def _has_slope(self) -> bool:
        try:
            with torch.enable_grad():
                x = self.examples.clone().requires_grad_()
                torch.autograd.grad(self._standing(x, self.end(0, x)).sum(), x)
        except Exception:  # A cost may be written in NumPy, or be a step.
            return False
        return True

    @cached_property
    def widths(self) -> Tensor:
        """At most as far as the noise takes a path, since the energy need not confine it."""
        return probes.local_widths(self).clamp(max=math.sqrt(2 * self.duration / self.beta))

    def identifying_values(self, x: Tensor, lams: Sequence[Tensor]) -> list[Tensor]:
        costs = [self.running(x, lams[1].to(x)), self.terminal(x), self.stops(x), x.new_full((1,), self.steps)]
        return [value.double() for value in (*super().identifying_values(x, lams), *costs)]

    def fields_at(self, x: Tensor, lam: Tensor) -> list[Tensor]:
        return [
            self.potential(x, lam),
            self.running(x.detach(), lam),
            self.terminal(x.detach()),
            self.stops(x.detach()),
        ]

    def _probe(self) -> None:
        count, t = probes.probe_size(self), self.end(0, self.examples)
        x, energy = self.probe_rows(count), self.probed(t)
        # A free particle's energy is a constant, which has no gradient to find.
        if (values := _called(energy, x, "energy(x, t)")).isfinite().all() and not torch.equal(values, energy(x + 1)):
            probes.check_output(energy, x, "energy(x, t)", [()])
        if not values.isfinite().all():
            raise InputError("energy(x, t) is infinite at the start. To forbid a place, make a cost +inf there.")
        nearby = probes.near_start(self, count).reshape(x.shape)
        probes.check_paths_are_separate(energy, nearby, "energy(x, t)")
        probes.check_gradient(energy, nearby, "energy(x, t)")
        running = self.running_cost
        others: dict[str, Callable[[Tensor], Tensor] | None] = {
            "running_cost(x, t)": None if running is None else lambda y: running(y, t),
            "terminal_cost(x)": self.terminal_cost,
            "stop(x)": self.stop,
        }
        for label, function in others.items():
            if function is None:
                continue
            if (_called(function, nearby, label).dtype == torch.bool) != (label == "stop(x)"):
                wanted = "True or False" if label == "stop(x)" else "numbers: torch.where(condition, 0.0, math.inf)"
                raise InputError(f"{label} returned the wrong kind of tensor. It must return {wanted}.")
            probes.check_paths_are_separate(function, nearby, label)


@torch.no_grad()
def _called(function: Callable[[Tensor], Tensor], x: Tensor, label: str) -> Tensor:
    try:
        value = function(x.clone())
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{label} raised {type(error).__name__} for x of shape {tuple(x.shape)}: {error}\nIt must be a function "
            "of a whole batch, (paths, *shape)."
        ) from error
    if not isinstance(value, Tensor) or value.shape != x.shape[:1]:
        found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
        raise InputError(
            f"{label} returned {found} for x of shape {tuple(x.shape)}; it must return a tensor of shape ({len(x)},), "
            "one entry a path. Pick or sum the other axes, as in x[:, 0] or .sum(-1)."
        )
    if value.isnan().any() or (value.is_floating_point() and value.isneginf().any()):
        raise InputError(f"{label} is NaN or −inf at the start, or close to it. {probes.NAN_REMEDY}")
    return value
