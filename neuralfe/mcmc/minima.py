"""Wells found by descent. A narrow one can hold most of Z and never be met by a chain."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from scipy.special import chdtri
from torch import Tensor

from neuralfe.mcmc.chains import Chains
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.noise import normal

_STARTS, _ITERATIONS = 1024, 200
_MOST_WELLS, _MOST_AXES = 32, 256
_DRAWS = 64  # That weigh one well.
_BLIND = 9.0  # The ln w, above its usual value, of a place that a sampler does not reach.
_SEEN = 10.0  # A well in which this many chains lie, or should lie, can be judged by their number.


@dataclass(frozen=True)
class Wells:
    """Laplace's Gaussians, x = centre + root·z, heaviest first; in float64."""

    centres: Tensor  # (wells, dim)
    roots: Tensor  # (wells, dim, dim)
    hidden: Tensor  # (wells,): whether it holds far fewer chains than it should.
    log_z: float  # Of all that was sampled, roughly.
    unvisited: float  # The fraction of Z in wells that hold no chain, be it by chance.
    missed: float  # ln(1 + the hidden wells' Z over that of all that was sampled)


@torch.no_grad()
def find_wells(chains: Chains, budget: Budget) -> Wells | None:
    """Descends from the chains and from far around them, and weighs each minimum against what was sampled."""
    if not chains.geometry.euclidean or chains.system.dim > _MOST_AXES:
        return None
    x, energy = _descend(chains, _starts(chains), budget.part(0.6))
    found: list[tuple[Tensor, Tensor]] = []
    for attempt in range(2 * _MOST_WELLS):
        if not len(x) or len(found) == _MOST_WELLS or (attempt >= 12 and budget.used(0, 1) > 1):
            break
        centre = x[energy.argmin()]
        root = _laplace_root(chains, centre)
        whitened = chains.geometry.shrink(x - centre) if root is None else _whiten(x, centre, root)
        others = whitened.norm(dim=-1) > 1.5
        x, energy = x[others], energy[others]
        found += [] if root is None else [(centre.double(), root)]
    if not found:
        return None
    centres, roots = map(torch.stack, zip(*found, strict=True))
    log_masses, counts = torch.tensor([_weigh(chains, *well) for well in found], dtype=torch.float64).T
    # No distribution has more entropy than the Gaussian with its covariance, and each visited well measures Z too.
    samples = chains.x.double()
    covariance = torch.atleast_2d(samples.T.cov()) if len(samples) > 4 * samples.shape[1] else samples.var(0).diag()
    entropy = torch.linalg.slogdet(2 * math.pi * math.e * covariance)[1] / 2
    log_z = float(entropy - chains.state["energy"].mean())
    if (counts >= _SEEN).any():
        log_z = min(
            log_z, float(log_masses[counts >= _SEEN].logsumexp(0) - (counts[counts >= _SEEN].sum() / len(chains)).log())
        )
    expected = len(chains) * (log_masses - log_z).exp()
    hidden = (expected > _SEEN) & (counts < expected / 30)
    missed = float(torch.nn.functional.softplus(log_masses[hidden].logsumexp(0) - log_z))
    unvisited = float(expected[counts == 0].sum()) / len(chains)
    order = log_masses.argsort(descending=True)
    order = order[(log_masses[order] > log_z - 16)].to(centres.device)
    return (
        Wells(centres[order], roots[order], hidden.to(centres.device)[order], log_z, unvisited, missed)
        if len(order)
        else None
    )


def populate(chains: Chains, wells: Wells) -> Chains:
    """A copy of the chains with a quarter of each population put into the hidden wells. It is not in equilibrium."""
    chains = chains.clone()
    centres, roots = (part[wells.hidden].to(chains.x.device) for part in (wells.centres, wells.roots))
    if len(centres):
        which = torch.arange(len(chains) // 4, device=centres.device) % len(centres)
        noise = normal((len(which), chains.system.dim, 1), centres, chains.generator)
        x = torch.cat([(centres[which] + (roots[which] @ noise)[..., 0]).to(chains.x), chains.x[len(which) :]])
        proposal = chains.evaluate(x)
        chains.accept(proposal, torch.where(proposal["energy"].isfinite(), 0.0, -math.inf))
    return chains


@torch.no_grad()
def blind_fraction(chains: Chains, wells: Wells, log_weights: Callable[[Tensor], Tensor], log_z: float) -> float:
    """The fraction of Z in the wells where a sampler with these `log_weights` never goes, less what chains hold there.
    """
    each = (
        _draw_in(chains, centre, root)
        for centre, root in zip(*(part.to(chains.x.device) for part in (wells.centres, wells.roots)), strict=True)
    )
    x, log_masses = map(torch.cat, zip(*each, strict=True))
    held = log_weights(chains.x)
    limit = held.median() + _BLIND
    return max(float((log_masses[log_weights(x) > limit] - log_z).exp().sum() - (held > limit).double().mean()), 0.0)


def _starts(chains: Chains) -> Tensor:
    x = chains.x[torch.arange(_STARTS, device=chains.x.device) % len(chains)]
    eighth = _STARTS // 8  # From the chains themselves, from between their wells, and from far out.
    near, far = torch.logspace(-0.3, 0.4, 3 * eighth), torch.logspace(0.4, 1.5, 2 * eighth)
    reach = torch.cat([torch.zeros(3 * eighth), near, far]).to(x)
    return x + reach[:, None] * chains.x.std(0) * normal(x.shape, x, chains.generator)


def _descend(chains: Chains, x: Tensor, budget: Budget) -> tuple[Tensor, Tensor]:
    """Gradient descent with Barzilai and Borwein's steps. Returns the points that came to rest, and their energies."""
    state, size = chains.evaluate(x), torch.full_like(x[:, :1], 0.1)
    recent = state["energy"].nan_to_num(math.inf)
    for done in range(_ITERATIONS):
        force = state["force"]
        step = force * torch.minimum(size, 30 * math.sqrt(x.shape[1]) / force.norm(dim=-1, keepdim=True))
        tried = chains.evaluate(state["x"] + chains.geometry.stretch(step.nan_to_num(0.0, 0.0, 0.0)))
        # These steps are fast only if the energy may rise for a while, so it is held to a fading maximum.
        lower = (tried["energy"] <= recent) & tried["energy"].isfinite()
        secant = step.square().sum(-1, keepdim=True) / (step * (force - tried["force"])).sum(-1, keepdim=True)
        size = torch.where(lower[:, None], torch.where(secant > 0, secant, 3 * size), size / 4).clamp(max=1e6)
        state = {name: torch.where(lower.reshape(-1, *[1] * (v.ndim - 1)), tried[name], v) for name, v in state.items()}
        recent = state["energy"] + (0.7 * (recent - state["energy"])).nan_to_num(0.0, 0.0, 0.0)
        resting = (state["force"].square().sum(-1) * size[:, 0].clamp(min=1e-2) < 0.02) & state["energy"].isfinite()
        if done % 10 == 9 and (resting.float().mean() > 0.9 or (done > 20 and budget.used(0, 1) > 1)):
            break
    return state["x"][resting], state["energy"][resting]


def _laplace_root(chains: Chains, centre: Tensor) -> Tensor | None:
    """A root of the inverse Hessian, by differences of the force; None unless it is a minimum."""
    axes = torch.eye(len(centre)).to(centre)
    shifts = chains.geometry.stretch(0.02 * axes)
    ahead, behind = chains.evaluate(torch.cat([centre + shifts, centre - shifts]))["force"].double().chunk(2)
    hessian = (behind - ahead) / 0.04
    values, vectors = torch.linalg.eigh((hessian + hessian.T) / 2)
    if not values[0] > 1e-4:
        return None
    return chains.geometry.stretch(axes).double().T @ (vectors * values.rsqrt())


def _whiten(x: Tensor, centre: Tensor, root: Tensor) -> Tensor:
    return torch.linalg.solve(root, (x.double() - centre).T).T


def _draw_in(chains: Chains, centre: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
    """Draws from a well's Gaussian, with log-weights that sum to the Z within the ellipsoid that holds 95% of it."""
    dim = len(centre)
    z = normal((_DRAWS, dim), centre, chains.generator)
    x, squares = (centre + z @ root.T).to(chains.x), z.square().sum(-1)
    log_volume = torch.linalg.slogdet(root)[1] + dim / 2 * math.log(2 * math.pi) - math.log(_DRAWS)
    log_weights = log_volume + squares / 2 - chains.system.reduced(x, chains.node["lam"])
    return x, log_weights.nan_to_num(-math.inf, -math.inf, -math.inf).masked_fill(
        squares > chdtri(dim, 0.05), -math.inf
    )


def _weigh(chains: Chains, centre: Tensor, root: Tensor) -> tuple[float, float]:
    """ln Z within that ellipsoid, and the chains that lie in it."""
    inside = (_whiten(chains.x, centre, root).square().sum(-1) <= chdtri(len(centre), 0.05)).sum()
    return float(_draw_in(chains, centre, root)[1].logsumexp(0)), float(inside)
