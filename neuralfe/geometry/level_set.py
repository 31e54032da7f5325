"""Steps between level sets of a reaction coordinate: along the tangent space, then back along ∇ξ."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from neuralfe.geometry.euclidean import Geometry, Node, PathState, needs_graph
from neuralfe.geometry.matrices import dot, norm, times
from neuralfe.runtime.compiler import is_tracing

if TYPE_CHECKING:
    from neuralfe.systems.coordinate import CoordinateSystem

# A move counts if both directions come close within SEARCH iterations, which makes the rule symmetric.
SEARCH, POLISH, CLOSE = 5, 4, 1e-3


def combine(rows: Tensor, factors: Tensor) -> Tensor:
    """The sum of `rows`, (paths, d, n), each times one of `factors`, (paths, d)."""
    return times(rows.mT, factors)


def pairings(rows: Tensor, others: Tensor) -> Tensor:
    """The scalar products of two sets of rows, (paths, d, d)."""
    return dot(rows[:, :, None], others[:, None])


def invert(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses and ln|det| of (paths, d, d)."""
    if matrix.shape[-1] == 1:
        return matrix.reciprocal(), matrix[:, 0, 0].abs().log()
    return torch.linalg.inv_ex(matrix)[0], torch.linalg.slogdet(matrix)[1]


def normal_frame(gradient: Tensor) -> PathState:
    inverse, log_gram = invert(pairings(gradient, gradient))
    dual = inverse * gradient if gradient.shape[1] == 1 else (inverse[..., None] * gradient[:, None]).sum(2)
    return {"gradient": gradient, "dual": dual, "log_gram": log_gram}


class LevelSet(Geometry):
    """The sets ξ = z, whose equilibrium has the density e^{−βV}·det(Ψ)^{−1/2} by area, with Ψ = ∇ξᵀ∇ξ.

    A state also holds "gradient" (∇ξᵀ) and "dual" (Ψ⁻¹∇ξᵀ), both (paths, d, dim), and "log_gram" (ln det Ψ). All are in
    the scaled coordinates, so a constant diffusion matrix is just a `scale`. The Jacobians of the projections cancel
    between a move and its reverse, so no second derivative of ξ is needed.
    """

    system: "CoordinateSystem"
    constrained = True

    def __init__(self, system: "CoordinateSystem", scale: Tensor | None = None) -> None:
        super().__init__(system, scale)
        self.freedom = system.dim - system.constraints

    def frame(self, state: PathState) -> Geometry:
        """What scales displacements at a state."""
        return self

    def constraint(self, x: Tensor) -> PathState:
        return normal_frame(self.pull(self.system.jacobian(x, through=needs_graph(x))))

    def evaluate(self, x: Tensor, node: Node) -> PathState:
        return super().evaluate(x, node) | self.constraint(x)

    def tangent(self, state: PathState, vector: Tensor) -> Tensor:
        return vector - combine(state["dual"], times(state["gradient"], vector))

    def log_density(self, state: PathState) -> Tensor:
        return -state["energy"] - state["log_gram"] / 2

    def displacement(self, state: PathState, other: PathState) -> Tensor:
        return self.tangent(state, self.frame(state).shrink(other["x"] - state["x"]))

    def move(
        self, state: PathState, displacement: Tensor, here: Node, there: Node
    ) -> tuple[PathState, Tensor, Tensor | None]:
        x, arrived = self.project(state, displacement, here["lam"], there["lam"])
        reached = self.evaluate(torch.where(arrived[:, None], x, state["x"]), there)
        back = self.displacement(reached, state)
        with torch.no_grad():
            home, returned = self.project(reached, back, there["lam"], here["lam"], polish=False)
            ends = torch.stack([home - state["x"], x - state["x"], x], 1)
            miss, length, size = norm(self.frame(state).shrink(ends)).unbind(1)
            came_back = miss <= 30 * CLOSE * length + 64 * torch.finfo(x.dtype).eps * size
        return reached, back, ~(arrived & returned & came_back & reached["log_gram"].isfinite())

    def project(
        self, state: PathState, displacement: Tensor, z_from: Tensor, z_to: Tensor, *, polish: bool = True
    ) -> tuple[Tensor, Tensor]:
        """Solves ξ(x + displacement + dualᵀc) = z_to for c. Returns the new x, and where that succeeded.

        Broyden's form of Newton's method needs only values of ξ. With c in the units of ξ, its Jacobian starts at 1.
        """
        frame = self.frame(state)
        base, normals = state["x"] + frame.stretch(displacement), frame.stretch(state["dual"])
        with torch.no_grad():
            shift = (z_to - z_from).expand(len(base), self.system.constraints)
            slopes = state["gradient"].abs()
            rounding = times(slopes, frame.shrink(state["x"]).abs() + 1) + z_to.abs()
            tight = 2 * torch.finfo(base.dtype).eps * rounding
            reach = norm(slopes) * norm(displacement)[:, None] + shift.abs()
            tolerances = [CLOSE * reach + 4 * tight, tight][: 1 + polish]
            x, arrived = self._solve(base + combine(normals, shift), normals, z_to, tolerances)
        if needs_graph(base, normals):
            x = self._attach(x, base, normals, times(state["gradient"], frame.shrink(x - base)).detach(), z_to)
        return x, arrived

    def _solve(self, x: Tensor, normals: Tensor, z: Tensor, tolerances: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Moves `x` along `normals`: to the first tolerance within SEARCH iterations, then to the second."""
        may_stop_early = x.device.type == "cpu" and not is_tracing()
        gap = self.system.offset(x, z)
        inverse = torch.eye(gap.shape[-1], dtype=x.dtype, device=x.device)[None]
        arrived = torch.ones_like(gap[:, :1], dtype=torch.bool)
        polish = POLISH * (x.element_size() // 4) * min(gap.shape[-1], 2)  # More digits and more unknowns take longer.
        for tolerance, iterations, slack in zip(tolerances, (SEARCH, polish), (1, 16), strict=False):
            for _ in range(iterations):
                busy = (gap.abs() > tolerance).any(-1, keepdim=True) & arrived
                if may_stop_early and not busy.any():
                    break
                change = torch.where(busy, times(inverse, -gap), 0.0)
                x = x + combine(normals, change)
                previous, gap = gap, self.system.offset(x, z)
                inverse = _broyden(inverse, change, gap - previous)
            arrived = arrived & (gap.abs() <= slack * tolerance).all(-1, keepdim=True)
        return x, arrived[:, 0]

    def _attach(self, x: Tensor, base: Tensor, normals: Tensor, shift: Tensor, z: Tensor) -> Tensor:
        """Gives the solution `x` the implicit function's derivative, by one exact Newton step of length zero."""
        moved = base + combine(normals, shift.nan_to_num(0.0, 0.0, 0.0))
        gradient, along = self.system.jacobian(x).nan_to_num(0.0, 0.0, 0.0), normals.detach()
        gap = times(gradient, moved - moved.detach()) - (z - z.detach())
        correction = times(invert(pairings(gradient, along))[0].nan_to_num(0.0, 0.0, 0.0), gap)
        return x + (moved - moved.detach()) - combine(along, correction)


def _broyden(inverse: Tensor, change: Tensor, response: Tensor) -> Tensor:
    """The inverse Jacobian, corrected to map `response` to `change`. In one dimension, the secant."""
    if change.shape[-1] == 1:
        updated = (change / response)[..., None]
        return torch.where(updated.abs() < 1e3, updated, inverse)
    row, predicted = combine(inverse, change), times(inverse, response)
    factor = (change - predicted) / (row * response).sum(-1, keepdim=True)
    updated = inverse + factor[..., None] * row[:, None]
    return torch.where(updated.isfinite(), updated, inverse)
