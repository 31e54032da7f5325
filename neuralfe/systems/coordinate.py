"""The reaction-coordinate case: a potential V(y), and the level sets of ξ(y)."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from neuralfe.errors import InputError, positive
from neuralfe.geometry.level_set import LevelSet
from neuralfe.systems import fields, probes
from neuralfe.systems.calculus import value_and_gradient
from neuralfe.systems.problem import Problem
from neuralfe.systems.random_protocols import RandomProtocol

_PROBED_AXES = 64


class CoordinateSystem(Problem):
    """F(z) = −ln(∫ e^{−β·energy(y)} δ(coordinate(y) − z) dy)/β, for z from `between[0]` to `between[1]`.

    `energy(y)` returns (paths,), and `coordinate(y)` (paths,) or (paths, d). `start` is one configuration or `Samples`,
    and is moved onto the first level set. `period` is that of an angle: one number, or one for each component, with
    None for those that have none.

    `duration`, `protocol`, `sigma` and the mixing time `tau` define the physical process, on which F does not depend:

        dy = (−Pa∇V + ∇·(Pa)/β) ds/τ + a∇ξΨ⁻¹f ds + √(2/βτ) Pσ dw,    a = σσᵀ,  Ψ = ∇ξᵀa∇ξ,  P = 1 − a∇ξΨ⁻¹∇ξᵀ.

    `sigma(y)` returns (paths, n, k). `protocol` sets f = dξ/ds: a function z(t), an `ODEProtocol` for f(z, s), or a
    `FeedbackProtocol` for f(y, z, s). The other arguments are those of `System`.
    """

    wants_profile = True

    def __init__(
        self,
        energy: Callable[[Tensor], Tensor],
        coordinate: Callable[[Tensor], Tensor],
        *,
        beta: float,
        start: Any,
        between: Any,
        duration: float = 1.0,
        protocol: Any = None,
        sigma: Any = None,
        tau: float = 1.0,
        period: Any = None,
        box: Any = None,
        masses: Any = None,
        species: Any = None,
        symmetries: str | Sequence[str] = (),
        max_heat: float = 10.0,
    ) -> None:
        if isinstance(start, Distribution):
            raise InputError("A distribution has no density on a level set. Give one configuration, or Samples.")
        super().__init__(
            energy,
            beta=beta,
            start=start,
            between=between,
            duration=duration,
            protocol=protocol,
            sigma=sigma,
            box=box,
            masses=masses,
            species=species,
            symmetries=symmetries,
            max_heat=max_heat,
        )
        self.coordinate = coordinate
        self.tau = positive("tau", tau)
        self.constraints = self.between[0].numel()
        self.periods = _as_periods(period, self.constraints)
        self._probe()
        self.sigma_varies = sigma is not None and fields.check_sigma(self, lambda y, z: sigma(y), "sigma(y)")
        if isinstance(self.protocol, RandomProtocol):
            self._probe_field(self.protocol)
        self.probe_evaluations = self.meter.count

    def energy_at(self, positions: Tensor, lam: Tensor) -> Tensor:
        return self.energy(positions)

    def identifying_values(self, x: Tensor, lams: Sequence[Tensor]) -> list[Tensor]:
        return [self.potential(x, lams[0].to(x)), self.values(x).flatten()]

    def geometry(self, scale: Tensor | None = None) -> LevelSet:
        return LevelSet(self, scale)

    def fields_at(self, x: Tensor, lam: Tensor) -> list[Tensor]:
        return [
            self.potential(x, lam),
            self.values(x),
            *([self.sigma(self.unflatten(x))] if self.sigma_varies and self.sigma else []),
        ]

    def values(self, x: Tensor) -> Tensor:
        """ξ, (paths, d), for flat x."""
        return self.coordinate(self.unflatten(x)).reshape(x.shape[0], self.constraints).to(x.dtype)

    def offset(self, x: Tensor, z: Tensor) -> Tensor:
        """ξ(x) − z, (paths, d), the short way round where ξ is periodic."""
        gap = self.values(x) - z
        if not any(self.periods):
            return gap
        parts = [
            part - period * (part / period).round() if period else part
            for part, period in zip(gap.split(1, -1), self.periods, strict=True)
        ]
        return parts[0] if len(parts) == 1 else torch.cat(parts, -1)

    def jacobian(self, x: Tensor, *, through: bool = False) -> Tensor:
        """∇ξ, (paths, d, dim)."""
        rows = [
            value_and_gradient(lambda y, row=row: self.values(y)[:, row], x, through=through)[1]  # type: ignore[misc]
            for row in range(self.constraints)
        ]
        return torch.stack(rows, 1)

    def noise_matrix(self, x: Tensor) -> Tensor:
        """sigma/√τ, (paths, dim, k), or (1, dim, k) where all paths share it."""
        if self.sigma is None:
            return torch.eye(self.dim).to(x)[None] / math.sqrt(self.tau)
        return self.sigma(self.unflatten(x if self.sigma_varies else self.examples[:1])).to(x) / math.sqrt(self.tau)

    def _probe_field(self, protocol: RandomProtocol) -> None:
        if protocol.epsilon:
            raise InputError("A reaction coordinate is driven without noise. Use a FeedbackProtocol with epsilon=0.")
        protocol.check(self)
        x = fields.probe_points(self, self.end(0, self.examples))
        z, t = self.end(0, x).expand(len(x), *self.between.shape[1:]), x.new_tensor(self.duration / 3)
        fields.check_derivative(lambda y: protocol.drift(self.unflatten(y), z, t), x, self.widths, "rate(y, z, t)", "y")

    def _probe(self) -> None:
        count = probes.probe_size(self)
        x, energy = self.probe_rows(count), self.probed(self.between[0])
        probes.check_output(energy, x, "energy(y)", [()])
        tails: list[tuple[int, ...]] = [(), (1,)] if self.constraints == 1 else [(self.constraints,)]
        probes.check_output(self.coordinate, x, f"coordinate(y), with {self.constraints} value(s) at each end,", tails)
        if self.constraints >= self.dim:
            raise InputError(
                f"The coordinate has {self.constraints} component(s) and a configuration only {self.dim}, which leaves "
                "nothing to sample. Use fewer components."
            )
        with torch.no_grad():
            if not energy(x).isfinite().all():
                raise InputError("energy(y) is infinite at the start. Start from an allowed configuration.")
        # The level set may be all that confines y, so ξ has a say in the length scale.
        span = (self.between[1] - self.between[0]).norm().item() or self.between.norm().item() or math.inf
        slope = self.jacobian(self.examples[:1]).norm().item()
        widths = probes.local_widths(self).clamp(max=span / slope / 4 if slope > 0 else math.inf)
        self.widths = widths.nan_to_num(posinf=self.examples.abs().max().item() or 1.0)
        nearby = self.unflatten(probes.near_start(self, count))
        probes.check_paths_are_separate(energy, nearby, "energy(y)")
        probes.check_gradient(energy, nearby, "energy(y)")
        probes.check_paths_are_separate(self.coordinate, nearby, "coordinate(y)")
        self.repeats = not self.geometry().symmetric and self._repeats(nearby.flatten(1))

    @torch.no_grad()
    def _repeats(self, x: Tensor) -> bool:
        """Tries a free translation, a free axis and an axis that is an angle. Each cancels from the profile."""
        width = float(self.widths.median())
        lengths = [length for length in (30 * width, 2 * math.pi, *filter(None, self.periods)) if length > width]
        directions = torch.cat([x.new_ones(1, self.dim), torch.eye(self.dim).to(x)[:_PROBED_AXES]])
        lam, slopes = self.end(0, x), self.jacobian(x).norm(dim=-1)
        energy, values = self.reduced(x, lam), self.values(x)
        return any(
            bool(((self.reduced(x + shift, lam) - energy).abs() < 1e-2).all())
            and bool((self.offset(x + shift, values).abs() < 1e-2 * width * slopes).all())
            for length in lengths
            for shift in length * directions
        )


def _as_periods(period: Any, count: int) -> tuple[float | None, ...]:
    periods = list(period) if isinstance(period, Sequence) or getattr(period, "ndim", False) else [period] * count
    if len(periods) != count:
        raise InputError(f"period has {len(periods)} entries for a coordinate of {count}. Give one, or one for each.")
    return tuple(None if value is None else positive("period", value, "Use None for no period.") for value in periods)
