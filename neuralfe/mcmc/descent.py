"""Quasi-Newton descent of many points at once, and the Gaussian about a point."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from neuralfe.mcmc.chains import Chains
from neuralfe.runtime.budget import Budget
from neuralfe.samplers.frames import LARGEST_DENSE

LARGEST = 1024  # Coordinates, for methods that keep a dense matrix for each point.
AT_REST = 0.005  # Newton's decrement.
_SHORTEST = 1e-4  # The fraction of its quasi-Newton step below which a point lies at a kink or a wall.
_MEMORY = 6  # Steps, of limited-memory BFGS.
_SOFTEST, _REFINEMENTS = 1e-4, 4


class Descents(NamedTuple):
    x: Tensor
    energy: Tensor
    rested: Tensor  # Whether it met the tolerance, or could go no lower.
    thermal: Tensor  # The first point on the way whose energy is below `thermal_level`; or else the last.


def thermal_level(chains: Chains) -> Tensor:
    """Most of the way down from the chains' energy to a harmonic well's floor. Higher up, descent is still far out."""
    return chains.state["energy"].median() - chains.system.dim / 3


@torch.no_grad()
def descend(chains: Chains, x: Tensor, budget: Budget, tolerance: float = AT_REST) -> Descents:
    """BFGS from each row of `x`, in the chains' state and metric, until Newton's decrement gᵀH⁻¹g is below `tolerance`.

    Only rows that still move are evaluated. A step that raises the energy is shortened, with no line search.
    """
    state, (count, dim) = chains.with_forces(x), x.shape
    found = Descents(
        x.clone(), state["energy"].nan_to_num(math.inf, math.inf, math.inf), x.new_zeros(count).bool(), x.clone()
    )
    level = thermal_level(chains)
    rows = found.energy.isfinite().nonzero()[:, 0]
    x, energy, force = x[rows], found.energy[rows], state["force"][rows].double()
    curvature = _Limited(force) if dim > LARGEST_DENSE else _Dense(force)
    newton = force
    fraction, reach = torch.ones_like(energy), torch.full_like(energy, 2 * math.sqrt(dim))
    for done in range(60 + 4 * dim):
        if not len(rows) or (done >= 8 and budget.used(0, 1) > 1):
            break
        step = newton * (fraction * (reach / newton.norm(dim=-1)).clamp(max=1.0))[:, None]
        tried = chains.with_forces(x + chains.geometry.stretch(step.nan_to_num(0.0, 0.0, 0.0).to(x)))
        lower, change = (tried["energy"] < energy) & tried["energy"].isfinite(), force - tried["force"]
        product = (step * change).sum(-1, keepdim=True)
        curved = lower[:, None] & (product > 1e-12) & product.isfinite()
        # Where a step has met no positive curvature, steps lengthen.
        step_taken, change = torch.where(curved, step, 0.0), torch.where(curved, change, 0.0)
        curvature.update(step_taken, change, torch.where(curved, product, 1.0), lower & ~curved[:, 0])
        x = torch.where(lower[:, None], tried["x"], x)
        energy, force = torch.where(lower, tried["energy"], energy), torch.where(lower[:, None], tried["force"], force)
        fraction = torch.where(lower, (4 * fraction).clamp(max=1.0), fraction / 4)
        reach = torch.where(lower, 2 * reach, torch.minimum(reach, 4 * step.norm(dim=-1)))
        newton = curvature.step(force)
        decrement = (force * newton).sum(-1)
        rested = ((decrement < tolerance) & (done > 1)) | (fraction < _SHORTEST)
        found.thermal[rows] = torch.where(found.energy[rows, None] > level, x, found.thermal[rows])
        found.x[rows], found.energy[rows], found.rested[rows] = x, energy, rested
        if rested.any():
            curvature.parts = [part[~rested] for part in curvature.parts]
            rows, x, energy, force, newton, fraction, reach = (
                part[~rested] for part in (rows, x, energy, force, newton, fraction, reach)
            )
    return found


class _Dense:
    """BFGS's inverse Hessian for each row."""

    def __init__(self, force: Tensor) -> None:
        self.parts = [torch.eye(force.shape[1]).to(force).repeat(len(force), 1, 1)]

    def step(self, force: Tensor) -> Tensor:
        return (self.parts[0] @ force[..., None])[..., 0]

    def update(self, step: Tensor, change: Tensor, product: Tensor, flat: Tensor) -> None:
        pulled = self.step(change)
        other = (step * (1 + (change * pulled).sum(-1, keepdim=True) / product) / 2 - pulled) / product
        inverse = torch.baddbmm(self.parts[0], torch.stack([step, other], -1), torch.stack([other, step], 1))
        self.parts = [inverse * (1 + 2 * flat[:, None, None]) if flat.any() else inverse]


class _Limited:
    """The same from the last few steps (Nocedal, Math. Comp. 35, 773): a scale; then each step, change and product."""

    def __init__(self, force: Tensor) -> None:
        self.parts = [torch.ones_like(force[:, :1])]

    def step(self, force: Tensor) -> Tensor:
        history, weights = list(zip(self.parts[1::3], self.parts[2::3], self.parts[3::3], strict=True)), []
        for step, change, product in reversed(history):
            weights.append((step * force).sum(-1, keepdim=True) / product)
            force = force - weights[-1] * change
        force = force * self.parts[0]
        for (step, change, product), weight in zip(history, reversed(weights), strict=True):
            force = force + step * (weight - (change * force).sum(-1, keepdim=True) / product)
        return force

    def update(self, step: Tensor, change: Tensor, product: Tensor, flat: Tensor) -> None:
        squares = change.square().sum(-1, keepdim=True)
        scale = torch.where(squares > 0, product / squares, self.parts[0] * (1 + 2 * flat[:, None]))
        self.parts = [scale, *[*self.parts[1:], step, change, product][-3 * _MEMORY :]]


@torch.no_grad()
def local_roots(chains: Chains, centres: Tensor) -> Tensor:
    """For each centre a matrix, (dim, dim) in float64, whose columns are about one thermal width long.

    The curvature is the change of force across that width, so that a kink, a flat bottom or a saddle has one too. In a
    harmonic well it is the Hessian, and root·rootᵀ its inverse.
    """
    dim, identity = centres.shape[1], torch.eye(centres.shape[1]).to(centres)
    roots = chains.geometry.stretch(identity).T.double().repeat(len(centres), 1, 1)
    to_gradient = -torch.linalg.inv(roots[0])
    rows = torch.arange(len(centres), device=centres.device)
    for done in range(_REFINEMENTS):
        steps = torch.cat([roots[rows].mT, -roots[rows].mT], 1) / 2
        state = chains.with_forces((centres[rows, None] + steps).to(centres).flatten(0, 1))
        ahead, behind = (state["force"].double().view(-1, 2 * dim, dim) @ to_gradient @ roots[rows]).chunk(2, 1)
        allowed = state["energy"].isfinite().view(-1, 2, dim).all(1)
        change = (ahead - behind).nan_to_num().clamp(-1e8, 1e8)  # Forces may overflow where the energy does not.
        hessian = torch.where(allowed[..., None] & allowed[:, None], change, identity)
        values, axes = torch.linalg.eigh((hessian + hessian.mT) / 2)
        # A downward curvature sets a length too. Later steps are damped, or a quartic well would overshoot.
        # The asymmetry shows how far the energy is from a quadratic, and no smaller curvature is believed.
        values = values.abs().maximum((hessian - hessian.mT).norm(dim=(1, 2))[:, None] / (2 * dim**0.5) + _SOFTEST)
        roots[rows] = roots[rows] @ (axes * values[:, None] ** (-0.5 if done < 2 else -0.25))
        if not len(rows := rows[(values.log().abs() > 1.5).any(1)]):
            break
    return roots
