"""Wells found by descent. A narrow one can hold most of Z and never be met by a chain."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from scipy.special import chdtri
from torch import Tensor

from neuralfe.mcmc.chains import Chains
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.noise import integers, normal

_STARTS, _ITERATIONS = 1024, 200
_MOST_WELLS, _MOST_AXES = 32, 256
_MOST_ROUNDS, _OFTEN = 16, 8  # Of the search; and the descents into its rarest well that end it.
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
    unseen: float = 0.0  # A guess at the fraction of Z in wells that no descent has found.


@dataclass
class _Minimum:
    centre: Tensor
    root: Tensor
    hits: int  # The descents that ended in it.


@torch.no_grad()
def find_wells(chains: Chains, budget: Budget, elsewhere: Tensor | None = None) -> Wells | None:
    """Descends from the chains, from far around them and from `elsewhere`, and weighs each minimum against what was
    sampled. While some of a few wells has been met only rarely, others are likely, so the search goes on.
    """
    if not chains.geometry.euclidean or chains.system.dim > _MOST_AXES:
        return None
    found: list[_Minimum] = []
    starts = _starts(chains, elsewhere)
    for done in range(1, _MOST_ROUNDS + 1):
        _add_minima(found, chains, starts, budget.part(0.12 if done == 1 else 0.3))
        complete = min((well.hits for well in found), default=0) >= _OFTEN and done > 1
        if not 1 < len(found) < _MOST_WELLS or complete or budget.used(0, 1) > 0.9:
            break
        starts = _around(torch.stack([well.centre for well in found]).to(chains.x), chains, elsewhere)
    if not found:
        return None
    centres, roots = torch.stack([well.centre for well in found]), torch.stack([well.root for well in found])
    weighed = [_weigh(chains, well.centre, well.root) for well in found]
    log_masses, counts = torch.tensor(weighed, dtype=torch.float64).T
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
    # Wells that were met once stand for those that were not met at all (Good and Turing).
    once = torch.tensor([well.hits == 1 for well in found]) & (counts < _SEEN) & (len(found) < _MOST_WELLS)
    unseen = float((log_masses[once] - log_z - missed).exp().sum())
    order = log_masses.argsort(descending=True)
    order = order[(log_masses[order] > log_z - 16)].to(centres.device)
    return (
        Wells(centres[order], roots[order], hidden.to(centres.device)[order], log_z, unvisited, missed, unseen)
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


def _add_minima(found: list[_Minimum], chains: Chains, starts: Tensor, budget: Budget) -> None:
    x, energy = _descend(chains, starts, budget.part(0.6))
    for well in found:
        others = _whiten(x, well.centre, well.root).norm(dim=-1) > 1.5
        x, energy, well.hits = x[others], energy[others], well.hits + int((~others).sum())
    for attempt in range(2 * _MOST_WELLS):
        if not len(x) or len(found) == _MOST_WELLS or (attempt >= 12 and budget.used(0, 1) > 1):
            break
        centre = x[energy.argmin()]
        root = _laplace_root(chains, centre)
        whitened = chains.geometry.shrink(x - centre) if root is None else _whiten(x, centre, root)
        others = whitened.norm(dim=-1) > 1.5
        x, energy = x[others], energy[others]
        found += [] if root is None else [_Minimum(centre.double(), root, int((~others).sum()))]


def _starts(chains: Chains, elsewhere: Tensor | None) -> Tensor:
    """From the chains themselves, from between their wells, and from far out."""
    x, eighth = chains.x[torch.arange(_STARTS, device=chains.x.device) % len(chains)], _STARTS // 8
    near, far = torch.logspace(-0.3, 0.4, 3 * eighth), torch.logspace(0.4, 1.5, 2 * eighth)
    reach = torch.cat([torch.zeros(3 * eighth), near, far]).to(x)
    return _joined(x + reach[:, None] * chains.x.std(0) * normal(x.shape, x, chains.generator), chains, elsewhere)


def _around(centres: Tensor, chains: Chains, elsewhere: Tensor | None) -> Tensor:
    """Clouds about the middle of the wells, in every direction, since a few wells span only a few."""
    size = chains.geometry.shrink(centres - centres.mean(0)).square().mean().sqrt()
    reach = size * torch.logspace(-0.1, 0.5, _STARTS).to(centres)[:, None]
    noise = normal((_STARTS, centres.shape[1]), centres, chains.generator)
    return _joined(centres.mean(0) + chains.geometry.stretch(reach * noise), chains, elsewhere)


def _joined(starts: Tensor, chains: Chains, elsewhere: Tensor | None) -> Tensor:
    if elsewhere is None:
        return starts
    return torch.cat([starts, elsewhere[integers(len(elsewhere), (_STARTS // 4,), chains.generator)]])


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
