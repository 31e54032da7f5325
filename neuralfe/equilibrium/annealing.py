"""Population annealing along one leg of a route in λ and temperature."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from neuralfe.dynamics.space import Node, State
from neuralfe.equilibrium.confinement import check_bounded
from neuralfe.equilibrium.walkers import GROUPS, Walkers
from neuralfe.errors import InputError
from neuralfe.result import Array
from neuralfe.runtime.budget import Budget
from neuralfe.systems.probes import NAN_REMEDY

Place = tuple[float, float]  # The share of the way from λ₀ to λ₁, and the coldness T₀/T.
_VARIANCE = 0.04  # Of one stage's weights, at fineness 1.
_WIDEST = 0.3  # The same, between level sets, when time has run out.
_BENT = 6.0  # A leap that loses this much of its log-weight to its velocity counts as failed.
_LONGEST, _SHORTEST = 0.08, 1e-9
_LEAP = 0.25  # The step that carries walkers to the next level set, as a share of their usual one.
_STAGES = 500  # The allowance of a leg that has no clock.


class DeadEndError(InputError):
    """No walker can get past some point."""


@dataclass(frozen=True)
class Leg:
    log_z: Array  # (stops, GROUPS): each population's ln Z at each stop, less that at the leg's start.
    stops: list[Walkers]
    shares: Array  # (stages + 1,): where each stage ended, as a share of the leg.
    lengths: Array  # (stages + 1,): thermodynamic length up to there.
    failures: float  # The largest share of projections that failed in one stage.
    failures_at: float


@torch.no_grad()
def anneal_leg(
    walkers: Walkers, begin: Place, end: Place, budget: Budget, fineness: float, stops: Sequence[float] = (1.0,)
) -> Leg:
    """Takes a copy of `walkers` from `begin` to `end`: reweight, resample, move.

    Stages crowd where the state changes fastest, and there are `fineness` times as many as usual. They lengthen as the
    budget runs out, which shows in the scatter between populations.
    """
    walkers = walkers.clone()
    log_z = torch.zeros(GROUPS, dtype=torch.float64, device=walkers.x.device)
    shares, lengths, at_stops, copies = [0.0], [0.0], [], []
    # Near an end the last trace of one potential may be all that confines the walkers, and no weight shows it.
    crowds_ends = begin[0] != end[0] and not (walkers.constrained or walkers.system.particles.unconfined)
    stride, worst = (0.003 if crowds_ends else 0.02) / fineness, (0.0, 0.0)
    leap, reach, crosses_levels = _LEAP, 1.0, walkers.constrained and begin[0] != end[0]
    for stop in stops:
        while shares[-1] < stop:
            lateness = budget.used(len(shares), _STAGES * fineness)
            target = _VARIANCE / fineness**2 * 16 ** min(max(2 * lateness - 1, 0), 3)
            share = min(shares[-1] + min(max(stride, (1 - shares[-1]) * (lateness - 1)), reach), stop)
            share = stop if stop - share < 0.2 * stride else share
            node, coldness = _place(walkers, begin, end, share)
            state, log_weights, failures = _reweight(walkers, node, coldness, leap)
            variance, stride = _variance(log_weights), share - shares[-1]
            if crosses_levels:
                allowed = target if walkers.drifting else min(target, _WIDEST)
                leap = _next_leap(walkers, leap, failures > 0 or variance > allowed, allowed)
            # However late it is, too long a stride between level sets is not taken: it loses weight, and biases ln Z.
            wild = crosses_levels and (failures > 0.01 or (variance > _WIDEST and not walkers.drifting))
            reach = stride / 2 if wild and stride > 1e-3 else min(1.5 * reach, 1.0)
            if wild and stride > 1e-3:
                stride = reach
                continue
            if not (variance <= 4 * target and failures < 0.02) and stride > _SHORTEST and lateness < 1:
                stride /= 3
                continue
            if crosses_levels and not walkers.drifting:
                # Drawn anew: keeping only the leaps whose weights look tame would leave out the heavy ones.
                state, log_weights, _ = _reweight(walkers, node, coldness, leap)
            if not log_weights.isfinite().any():
                raise DeadEndError(_dead_end(walkers, node))
            previous = walkers.node
            walkers.state, walkers.node, walkers.coldness = state, node, coldness
            log_z += log_weights.reshape(-1, GROUPS).logsumexp(0) - math.log(len(walkers) // GROUPS)
            walkers.resample(log_weights)
            if len(shares) % 4 == 0:
                walkers.retune()
            walkers.move()
            if walkers.met_wall and begin[0] != end[0] and not walkers.constrained:
                inside = _share_inside(walkers, previous)
                log_z -= inside.log()
                variance += 4 * float(1 / inside.mean() - 1)
            if crosses_levels and not walkers.drifting:
                # What cannot leap back was out of the forward leap's reach, and is missing from its mean weight.
                unreached = min(_reweight(walkers, previous, coldness, leap)[2], 0.5)
                log_z -= math.log1p(-unreached)
                reach = min(reach, max(stride * 0.7, 1e-3)) if unreached > 0.005 else reach
            worst = max(worst, (failures, share))
            shares.append(share)
            lengths.append(lengths[-1] + math.sqrt(max(variance, 0.0)))
            stride *= min(max(math.sqrt(target / max(variance, 1e-12)), 0.5), 2.0)
            stride = min(max(stride, _SHORTEST), _LONGEST / fineness * max(1, 4 * lateness))
            if crowds_ends and lateness < 0.5:
                stride = min(stride, (min(share, 1 - share) + 0.003) * min(0.8 / fineness, 0.8))
        at_stops.append(log_z.cpu().numpy().copy())
        copies.append(walkers.clone())
    return Leg(np.array(at_stops), copies, np.array(shares), np.array(lengths), *worst)


def _next_leap(walkers: Walkers, leap: float, troubled: bool, variance: float) -> float:
    """Shorter if a leap that stays on its level set fails, or scatters the weights, which no shorter stride would cure.

    Otherwise it must not shrink: the shorter it is, the more a stride's own bend scatters them.
    """
    if troubled:
        _, log_weights, failures = _reweight(walkers, dict(walkers.node), walkers.coldness, leap)
        if failures or _variance(log_weights) > variance / 4:
            return max(leap / 2, _LEAP / 64)
    return min(1.05 * leap, _LEAP)


def _variance(log_weights: Tensor) -> float:
    return float(len(log_weights) * log_weights.softmax(0).square().sum() - 1)


def _place(walkers: Walkers, begin: Place, end: Place, share: float) -> tuple[Node, float]:
    coldness = end[1] if share == 1 else begin[1] * (end[1] / begin[1]) ** share
    if begin[0] == end[0]:
        return walkers.node, coldness
    along = torch.tensor([begin[0] + share * (end[0] - begin[0])], dtype=torch.float64)
    return {"lam": walkers.system.route(along)[0].to(walkers.x)}, coldness


def _reweight(walkers: Walkers, node: Node, coldness: float, leap: float) -> tuple[State, Tensor, float]:
    """The walkers' states at the next place, their log-weights, and the share whose projection failed."""
    state, log_weights, failures = walkers.state, -walkers.log_density(walkers.state), 0.0
    if node is not walkers.node and walkers.constrained:
        # One short leapfrog step, whose projection lands on the next level set.
        velocity = walkers.fresh_velocity()
        size = torch.full_like(velocity[:, :1], walkers.step * leap)
        state, reached_velocity, failed = walkers.leap(state, velocity, size, node)
        kinetic = (velocity.square() - reached_velocity.square()).sum(-1) / 2
        log_weights = (log_weights + kinetic).masked_fill(failed, -math.inf)
        if not walkers.drifting:
            # Where the level set bends sharply, the leap back would need a velocity that is never drawn.
            total = log_weights + walkers.log_density(state, coldness)
            failed = failed | ((kinetic < -_BENT) & (total < total.median() - _BENT))
        failures = float(failed.float().mean())
    elif node is not walkers.node:
        state = walkers.evaluate(walkers.x, node)
    if coldness == 1 and (state["energy"].isnan() | state["energy"].isneginf()).any():
        check_bounded(walkers)
        raise InputError(f"The energy is NaN or −inf where the system goes, at {node['lam'].tolist()}. {NAN_REMEDY}")
    log_weights = log_weights + walkers.log_density(state, coldness)
    return state, log_weights.nan_to_num(-math.inf, -math.inf, -math.inf), failures


def _share_inside(walkers: Walkers, previous: Node) -> Tensor:
    """Each population's share that the stage before allowed. Reweighting cannot see ground that a wall has freed."""

    def share() -> Tensor:
        allowed = walkers.evaluate(walkers.x, previous)["energy"].isfinite()
        return allowed.reshape(-1, GROUPS).double().mean(0).clamp(min=0.5 * GROUPS / len(walkers))

    gained = float(1 - share().mean())
    for _ in range(0 if gained == 0 else 3 if gained < 0.1 else 20):
        walkers.move()
    return share()


def _dead_end(walkers: Walkers, node: Node) -> str:
    here, there = (", ".join(f"{part:.5g}" for part in at["lam"].reshape(-1).tolist()) for at in (walkers.node, node))
    if walkers.constrained:
        return (
            f"No configuration could be moved from z = {here} to z = {there}. That level set does not exist, or the "
            "coordinate's gradient vanishes or becomes dependent there, or an angle crosses its cut. Keep `between` "
            "inside the coordinate's range and away from such points, and give `period` for an angle."
        )
    return (
        f"Every configuration allowed at λ = {here} has infinite energy at λ = {there}, so the states do not overlap. "
        "Let the wall move gradually with λ."
    )
