"""Population annealing along one leg of a route in λ and temperature."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from neuralfe.errors import InputError
from neuralfe.geometry.euclidean import Node, PathState
from neuralfe.mcmc.chains import GROUPS, Chains
from neuralfe.mcmc.confinement import check_bounded
from neuralfe.result import Array
from neuralfe.runtime.budget import Budget
from neuralfe.systems.probes import NAN_REMEDY

Place = tuple[float, float]  # The fraction of the way from λ₀ to λ₁, and the inverse temperature T₀/T.
_VARIANCE = 0.04  # Of one stage's weights, at fineness 1.
_WIDEST = 0.3  # The same, between level sets, when time has run out.
_BENT = 6.0  # A leap that loses this much of its log-weight to its velocity counts as failed.
_LONGEST, _SHORTEST = 0.08, 1e-9
_LEAP = 0.25  # The step that carries chains to the next level set, as a fraction of their usual one.
_STAGES = 500  # The allowance of a leg that has no clock.


class DeadEndError(InputError):
    """No chain can get past some point."""


@dataclass(frozen=True)
class Leg:
    log_z: Array  # (stops, GROUPS): each population's ln Z at each stop, less that at the leg's start.
    stops: list[Chains]
    fractions: Array  # (stages + 1,): where each stage ended, as a fraction of the leg.
    lengths: Array  # (stages + 1,): thermodynamic length up to there.
    failures: float  # The largest fraction of projections that failed in one stage.
    failures_at: float


@torch.no_grad()
def anneal_leg(
    chains: Chains, begin: Place, end: Place, budget: Budget, fineness: float, stops: Sequence[float] = (1.0,)
) -> Leg:
    """Takes a copy of `chains` from `begin` to `end`: reweight, resample, move.

    Stages crowd where the state changes fastest, and there are `fineness` times as many as usual. They lengthen as the
    budget runs out, which shows in the scatter between populations.
    """
    chains = chains.clone()
    log_z = torch.zeros(GROUPS, dtype=torch.float64, device=chains.x.device)
    fractions, lengths, at_stops, copies = [0.0], [0.0], [], []
    # Near an end the last trace of one potential may be all that confines the chains, and no weight shows it.
    crowds_ends = begin[0] != end[0] and not (chains.constrained or chains.system.geometry().symmetric)
    stride, worst = (0.003 if crowds_ends else 0.02) / fineness, (0.0, 0.0)
    leap, reach, crosses_levels = _LEAP, 1.0, chains.constrained and begin[0] != end[0]
    for stop in stops:
        while fractions[-1] < stop:
            lateness = budget.used(len(fractions), _STAGES * fineness)
            target = _VARIANCE / fineness**2 * 16 ** min(max(2 * lateness - 1, 0), 3)
            fraction = min(fractions[-1] + min(max(stride, (1 - fractions[-1]) * (lateness - 1)), reach), stop)
            fraction = stop if stop - fraction < 0.2 * stride else fraction
            node, inverse_temperature = _place(chains, begin, end, fraction)
            state, log_weights, failures = _reweight(chains, node, inverse_temperature, leap)
            variance, stride = _variance(log_weights), fraction - fractions[-1]
            if crosses_levels:
                allowed = target if chains.drifting else min(target, _WIDEST)
                leap = _next_leap(chains, leap, failures > 0 or variance > allowed, allowed)
            # However late it is, too long a stride between level sets is not taken: it loses weight, and biases ln Z.
            wild = crosses_levels and (failures > 0.01 or (variance > _WIDEST and not chains.drifting))
            reach = stride / 2 if wild and stride > 1e-3 else min(1.5 * reach, 1.0)
            if wild and stride > 1e-3:
                stride = reach
                continue
            if not (variance <= 4 * target and failures < 0.02) and stride > _SHORTEST and lateness < 1:
                stride /= 3
                continue
            if crosses_levels and not chains.drifting:
                # Drawn anew: keeping only the leaps whose weights look tame would leave out the heavy ones.
                state, log_weights, _ = _reweight(chains, node, inverse_temperature, leap)
            if not log_weights.isfinite().any():
                raise DeadEndError(_dead_end(chains, node))
            previous = chains.node
            chains.state, chains.node, chains.inverse_temperature = state, node, inverse_temperature
            log_z += log_weights.reshape(-1, GROUPS).logsumexp(0) - math.log(len(chains) // GROUPS)
            chains.resample(log_weights)
            if len(fractions) % 4 == 0:
                chains.retune()
            chains.move()
            if chains.met_wall and begin[0] != end[0] and not chains.constrained:
                inside = _fraction_inside(chains, previous)
                log_z -= inside.log()
                variance += 4 * float(1 / inside.mean() - 1)
            if crosses_levels and not chains.drifting:
                # What cannot leap back was out of the forward leap's reach, and is missing from its mean weight.
                unreached = min(_reweight(chains, previous, inverse_temperature, leap)[2], 0.5)
                log_z -= math.log1p(-unreached)
                reach = min(reach, max(stride * 0.7, 1e-3)) if unreached > 0.005 else reach
            worst = max(worst, (failures, fraction))
            fractions.append(fraction)
            lengths.append(lengths[-1] + math.sqrt(max(variance, 0.0)))
            stride *= min(max(math.sqrt(target / max(variance, 1e-12)), 0.5), 2.0)
            stride = min(max(stride, _SHORTEST), _LONGEST / fineness * max(1, 4 * lateness))
            if crowds_ends and lateness < 0.5:
                stride = min(stride, (min(fraction, 1 - fraction) + 0.003) * min(0.8 / fineness, 0.8))
        at_stops.append(log_z.cpu().numpy().copy())
        copies.append(chains.clone())
    return Leg(np.array(at_stops), copies, np.array(fractions), np.array(lengths), *worst)


def _next_leap(chains: Chains, leap: float, troubled: bool, variance: float) -> float:
    """Shorter if a leap that stays on its level set fails, or scatters the weights, which no shorter stride would cure.

    Otherwise it must not shrink: the shorter it is, the more a stride's own bend scatters them.
    """
    if troubled:
        _, log_weights, failures = _reweight(chains, dict(chains.node), chains.inverse_temperature, leap)
        if failures or _variance(log_weights) > variance / 4:
            return max(leap / 2, _LEAP / 64)
    return min(1.05 * leap, _LEAP)


def _variance(log_weights: Tensor) -> float:
    return float(len(log_weights) * log_weights.softmax(0).square().sum() - 1)


def _place(chains: Chains, begin: Place, end: Place, fraction: float) -> tuple[Node, float]:
    inverse_temperature = end[1] if fraction == 1 else begin[1] * (end[1] / begin[1]) ** fraction
    if begin[0] == end[0]:
        return chains.node, inverse_temperature
    along = torch.tensor([begin[0] + fraction * (end[0] - begin[0])], dtype=torch.float64)
    return {"lam": chains.system.route(along)[0].to(chains.x)}, inverse_temperature


def _reweight(chains: Chains, node: Node, inverse_temperature: float, leap: float) -> tuple[PathState, Tensor, float]:
    """The chains' states at the next place, their log-weights, and the fraction whose projection failed."""
    state, log_weights, failures = chains.state, -chains.log_density(chains.state), 0.0
    if node is not chains.node and chains.constrained:
        # One short leapfrog step, whose projection lands on the next level set.
        velocity = chains.fresh_velocity()
        size = torch.full_like(velocity[:, :1], chains.step * leap)
        state, reached_velocity, failed = chains.leap(state, velocity, size, node)
        kinetic = (velocity.square() - reached_velocity.square()).sum(-1) / 2
        log_weights = (log_weights + kinetic).masked_fill(failed, -math.inf)
        if not chains.drifting:
            # Where the level set bends sharply, the leap back would need a velocity that is never drawn.
            total = log_weights + chains.log_density(state, inverse_temperature)
            failed = failed | ((kinetic < -_BENT) & (total < total.median() - _BENT))
        failures = float(failed.float().mean())
    elif node is not chains.node:
        state = chains.evaluate(chains.x, node)
    if inverse_temperature == 1 and (state["energy"].isnan() | state["energy"].isneginf()).any():
        check_bounded(chains)
        raise InputError(f"The energy is NaN or −inf where the system goes, at {node['lam'].tolist()}. {NAN_REMEDY}")
    log_weights = log_weights + chains.log_density(state, inverse_temperature)
    return state, log_weights.nan_to_num(-math.inf, -math.inf, -math.inf), failures


def _fraction_inside(chains: Chains, previous: Node) -> Tensor:
    """Each population's fraction that the stage before allowed. Reweighting cannot see ground that a wall has freed."""

    def fraction() -> Tensor:
        allowed = chains.evaluate(chains.x, previous)["energy"].isfinite()
        return allowed.reshape(-1, GROUPS).double().mean(0).clamp(min=0.5 * GROUPS / len(chains))

    gained = float(1 - fraction().mean())
    for _ in range(0 if gained == 0 else 3 if gained < 0.1 else 20):
        chains.move()
    return fraction()


def _dead_end(chains: Chains, node: Node) -> str:
    here, there = (", ".join(f"{part:.5g}" for part in at["lam"].reshape(-1).tolist()) for at in (chains.node, node))
    if chains.constrained:
        return (
            f"No configuration could be moved from z = {here} to z = {there}. That level set does not exist, or the "
            "coordinate's gradient vanishes or becomes dependent there, or an angle crosses its cut. Keep `between` "
            "inside the coordinate's range and away from such points, and give `period` for an angle."
        )
    return (
        f"Every configuration allowed at λ = {here} has infinite energy at λ = {there}, so the states do not overlap. "
        "Let the wall move gradually with λ."
    )
