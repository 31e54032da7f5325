"""Steps between level sets of a reaction coordinate: along the tangent space, then back along ∇ξ."""

import torch
from torch import Tensor

from neuralfe.dynamics.space import Node, Space, State, needs_graph
from neuralfe.runtime.compiler import is_tracing
from neuralfe.systems.coordinate import CoordinateSystem
from neuralfe.systems.problem import Problem

# A move counts if both directions come close within SEARCH iterations, which makes the rule symmetric.
SEARCH, POLISH, CLOSE = 5, 4, 1e-3


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    """(paths, a, b) by (paths, b). For such small matrices a sum is faster than a batched product."""
    if matrix.shape[-1] == 1:
        return matrix[..., 0] * vector
    return (matrix * vector[..., None, :]).sum(-1)


def _inverse(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses and log-determinants of (paths, d, d)."""
    if matrix.shape[-1] == 1:
        return 1 / matrix, matrix[:, 0, 0].abs().log()
    return torch.linalg.inv_ex(matrix)[0], torch.linalg.slogdet(matrix)[1]


class LevelSet(Space):
    """The sets ξ = z, whose equilibrium has the density e^{−βV}·det(Ψ)^{−1/2} by area, with Ψ = ∇ξᵀ∇ξ.

    A state also holds "gradient" (∇ξᵀ) and "dual" (Ψ⁻¹∇ξᵀ), both (paths, d, dim), and "log_gram" (ln det Ψ). All are in
    the scaled coordinates, so a constant diffusion matrix is just a `scale`. The Jacobians of the projections cancel
    between a move and its reverse, so no second derivative of ξ is needed.
    """

    system: CoordinateSystem

    def __init__(self, system: CoordinateSystem, scale: Tensor | None = None) -> None:
        super().__init__(system, scale)
        self.freedom = system.dim - system.constraints

    def geometry(self, x: Tensor) -> State:
        gradient = self.pull(self.system.jacobian(x, through=needs_graph(x)))
        inverse, log_gram = _inverse((gradient[:, :, None] * gradient[:, None]).sum(-1))
        dual = (inverse[..., None] * gradient[:, None]).sum(2)
        return {"gradient": gradient, "dual": dual, "log_gram": log_gram}

    def evaluate(self, x: Tensor, node: Node) -> State:
        return super().evaluate(x, node) | self.geometry(x)

    def tangent(self, state: State, vector: Tensor) -> Tensor:
        return vector - _times(state["dual"].mT, _times(state["gradient"], vector))

    def log_density(self, state: State) -> Tensor:
        return -state["energy"] - state["log_gram"] / 2

    def log_density_at(self, x: Tensor, lam: Tensor) -> Tensor:
        return super().log_density_at(x, lam) - self.geometry(x)["log_gram"] / 2

    def move(self, state: State, displacement: Tensor, here: Node, there: Node) -> tuple[State, Tensor, Tensor | None]:
        x, arrived = self.project(state, displacement, here["lam"], there["lam"])
        reached = self.evaluate(torch.where(arrived[:, None], x, state["x"]), there)
        back = self.displacement(reached, state)
        with torch.no_grad():
            home, returned = self.project(reached, back, there["lam"], here["lam"], polish=False)
            miss, length = (self.shrink(end - state["x"]).norm(dim=-1) for end in (home, x))
            rounding = 64 * torch.finfo(x.dtype).eps * self.shrink(x).norm(dim=-1)
        sound = arrived & returned & (miss <= 30 * CLOSE * length + rounding) & reached["log_gram"].isfinite()
        return reached, back, ~sound

    def project(
        self, state: State, displacement: Tensor, z_from: Tensor, z_to: Tensor, *, polish: bool = True
    ) -> tuple[Tensor, Tensor]:
        """Solves ξ(x + displacement + dualᵀc) = z_to for c. Returns the new x, and where that succeeded.

        Broyden's form of Newton's method needs only values of ξ. With c in the units of ξ, its Jacobian starts at 1.
        """
        base = state["x"] + self.stretch(displacement)
        normals = self.stretch(state["dual"]).mT
        with torch.no_grad():
            shift = (z_to - z_from).expand(len(base), self.system.constraints)
            slope = state["gradient"].norm(dim=-1)
            size = self.shrink(state["x"]).abs()[:, None] * state["gradient"].abs()
            tight = 2 * torch.finfo(base.dtype).eps * (z_to.abs() + size.sum(-1) + slope)
            loose = CLOSE * (slope * displacement.norm(dim=-1, keepdim=True) + shift.abs()) + 4 * tight
            shift, arrived = self._solve(base, normals, shift, z_to, loose, tight if polish else None)
        x = base + _times(normals, shift)
        if needs_graph(x):
            # The implicit function's derivative, from one exact Newton step of length zero.
            jacobian = self.system.jacobian(x.detach()) @ normals.detach()
            gap = self.system.offset(x, z_to)
            correction = _times(_inverse(jacobian)[0].nan_to_num(0.0, 0.0, 0.0), gap - gap.detach())
            x = x - _times(normals, correction)
        return x, arrived

    def _solve(
        self, base: Tensor, normals: Tensor, shift: Tensor, z: Tensor, loose: Tensor, tight: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        may_stop_early = base.device.type == "cpu" and not is_tracing()
        count = shift.shape[-1]
        inverse = torch.eye(count, dtype=base.dtype, device=base.device).expand(len(base), count, count)
        gap = self.system.offset(base + _times(normals, shift), z)
        rounds = [(SEARCH, loose)] if tight is None else [(SEARCH, loose), (POLISH, tight)]
        arrived = torch.ones_like(gap[:, :1], dtype=torch.bool)
        for iterations, tolerance in rounds:
            for _ in range(iterations):
                busy = (gap.abs() > tolerance).any(-1, keepdim=True) & arrived
                if may_stop_early and not busy.any():
                    break
                change = torch.where(busy, -_times(inverse, gap), 0.0).nan_to_num(0.0, 0.0, 0.0)
                shift = shift + change
                previous, gap = gap, self.system.offset(base + _times(normals, shift), z)
                inverse = _broyden(inverse, change, gap - previous)
            slack = 1 if tolerance is loose else 16
            arrived = arrived & (gap.abs() <= slack * tolerance).all(-1, keepdim=True)
        return shift, arrived[:, 0]


def _broyden(inverse: Tensor, change: Tensor, response: Tensor) -> Tensor:
    """The inverse Jacobian, corrected to map `response` to `change`. In one dimension, the secant."""
    if change.shape[-1] == 1:
        updated = (change / response)[..., None]
    else:
        row, predicted = _times(inverse.mT, change), _times(inverse, response)
        factor = (change - predicted) / (row * response).sum(-1, keepdim=True)
        updated = inverse + factor[..., None] * row[:, None]
    return torch.where(updated.abs() < 1e3, updated, inverse)


def space_of(system: Problem, scale: Tensor | None = None) -> Space:
    return LevelSet(system, scale) if isinstance(system, CoordinateSystem) else Space(system, scale)
