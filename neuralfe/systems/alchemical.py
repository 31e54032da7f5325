"""The alchemical case: a potential V(x, λ)."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from neuralfe.errors import InputError
from neuralfe.systems import fields, probes
from neuralfe.systems.calculus import map_paths
from neuralfe.systems.problem import Problem
from neuralfe.systems.random_protocols import RandomProtocol

Field = Callable[[Tensor, Tensor], Tensor]


class System(Problem):
    """ΔF = −ln(Z(λ₁)/Z(λ₀))/β, with Z(λ) = ∫ e^{−β·energy(x, λ)} dx and (λ₀, λ₁) = `between`.

    `energy(x, lam)` takes x of shape (paths, *shape) and one λ, 0-d or (m,), and returns (paths,). `start` is one
    configuration, `Samples` of the first state, or a `Distribution` that is exactly its equilibrium.

    `duration`, `protocol`, `sigma` and `flux` define the physical process, on which ΔF does not depend:

        dx = (J − a∇V + ∇·a/β) dt + √(2/β) σ dw,    a = σσᵀ,    λ = protocol(t),    0 ≤ t ≤ duration.

    `sigma(x, lam)` returns (paths, n, k) with k ≥ n, the number of coordinates, and `flux(x, lam)` returns J in the
    shape of x. `protocol` is a function of time, an `ODEProtocol`, a `NoisyProtocol` or a `FeedbackProtocol`; with one,
    the second end may be None.

    `box`, `masses`, `species` and `symmetries` describe particles. The search for hidden wells may raise the
    temperature by the factor `max_heat`. `bounds=(low, high)` is as for a `State`; the physical process then moves the
    logarithm, or the logit, of a bounded coordinate.
    """

    def __init__(
        self,
        energy: Field,
        *,
        beta: float,
        start: Any,
        between: Any = (0.0, 1.0),
        duration: float = 1.0,
        protocol: Any = None,
        sigma: Field | None = None,
        flux: Field | None = None,
        box: Any = None,
        masses: Any = None,
        species: Any = None,
        symmetries: str | Sequence[str] = (),
        max_heat: float = 10.0,
        bounds: Any = None,
    ) -> None:
        super().__init__(
            energy,
            beta=beta,
            start=start,
            between=between,
            duration=duration,
            protocol=protocol,
            sigma=sigma,
            bounds=bounds,
            box=box,
            masses=masses,
            species=species,
            symmetries=symmetries,
            max_heat=max_heat,
        )
        if bounds is not None and (sigma is not None or flux is not None):
            raise InputError("sigma and flux have no rule at a bound. Leave them out: ΔF does not depend on them.")
        self.flux = flux
        self._probe()
        self.sigma_varies = sigma is not None and fields.check_sigma(self, sigma)  # Whether it depends on x.
        if flux is not None:
            fields.check_flux(self, flux)
        if isinstance(self.protocol, RandomProtocol):
            self.protocol.check(self)
        self.probe_evaluations = self.meter.count

    def energy_at(self, positions: Tensor, lam: Tensor) -> Tensor:
        return self._each(self.energy, positions, lam)

    def fields_at(self, x: Tensor, lam: Tensor) -> list[Tensor]:
        return [self.potential(x, lam), *(self.apply(field, x, lam) for field in (self.sigma, self.flux) if field)]

    def apply(self, field: Field, x: Tensor, lam: Tensor) -> Tensor:
        """A user's function at flat x, and at one λ or at one for each path."""
        return self._each(field, self.unflatten(x), lam)

    def _each(self, field: Field, positions: Tensor, lam: Tensor) -> Tensor:
        return field(positions, lam) if lam.ndim < self.between.ndim else map_paths(field, positions, lam)

    def _probe(self) -> None:
        count = probes.probe_size(self)
        x = self.probe_rows(count)
        lams = torch.stack([self.between[0], self.between.mean(0), self.between[1]]).to(x)
        energies = [self.probed(lam) for lam in lams]
        for energy in energies:
            self.has_forces &= probes.has_forces(energy, x, "energy(x, lam)")
        probes.check_start_distribution(self, self.examples)
        with torch.no_grad():
            if not self.potential(self.examples, lams[0]).isfinite().all():
                raise InputError("energy(x, lam) is infinite at the start. Start where the first state allows.")
        nearby = probes.near_start(self, count).reshape(x.shape)
        for energy in energies:
            probes.check_paths_are_separate(energy, nearby, "energy(x, lam)")
            if self.has_forces:
                probes.check_gradient(energy, nearby, "energy(x, lam)")
