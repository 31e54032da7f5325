"""Paths of a physical sampler that are simulated once, and weighed again as its parameters change.

The steps back have no parameters, so on a given path ln w = ln w_plain + ln dP/dP̄. Only the second term changes, and it
needs no energy but the start's, no force and no projection.
"""

import math
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from neuralfe.control.divergences import DIVERGENCES
from neuralfe.control.objectives import balance, log_variance
from neuralfe.control.paths import PathSource
from neuralfe.dynamics.kernel import rows
from neuralfe.dynamics.physical import PhysicalKernel
from neuralfe.geometry.euclidean import PathState
from neuralfe.runtime.noise import uniform
from neuralfe.samplers.sampler import Sampler

FEWEST = 4  # Paths of finite weight, for a loss.
_EFFECTIVE = 0.15  # The fraction of the living paths that tempered weights amount to, at least.


@dataclass(frozen=True)
class Pool:
    """In each tensor the paths are the second axis, or the only one."""

    states: PathState  # Before each step, (steps, paths, ...), with that step's "surprise".
    plain: Tensor  # (nodes, paths): ln w with no control and from μ₀, up to each node that counts. The end is last.
    simulated: Tensor  # ln dP/dP̄ under the parameters that they were simulated with.
    work: Tensor
    log_simulated: Tensor  # Log-weights under which they follow the sampler as it was: −∞ if they ran in reverse.
    log_target: Tensor  # The same for P*,
    log_uncontrolled: Tensor  # and P, on a scale on which the two give the same sum to P*.

    def __len__(self) -> int:
        return len(self.work)

    def __getitem__(self, part: Tensor) -> "Pool":
        rest = (getattr(self, field.name)[part] for field in fields(self)[2:])
        states = {name: value.index_select(1, part) for name, value in self.states.items()}
        return Pool(states, self.plain[:, part], *rest)

    def tempered(self, generator: torch.Generator) -> "Pool":
        """For forward paths alone, whose weights may be too uneven to learn from.

        The weights are raised to a power that leaves enough of them effective, which aims at a law part of the way from
        the present one to the optimal. Half of the paths are drawn by those, so that each batch has some that count.
        """
        power, living = 1.0, int(self.log_target.isfinite().sum())
        while effective(power * self.log_target) < _EFFECTIVE * living:
            power *= 0.85
        log_target = (power * self.log_target).log_softmax(0)
        chances = log_target.exp() + 1 / len(self)
        # Systematic resampling, which repeats and drops the fewest.
        marks = (torch.arange(len(self)).to(chances) + uniform((1,), chances, generator)) / len(self)
        picks = torch.searchsorted(chances.cumsum(0) / 2, marks).clamp(max=len(self) - 1)
        part, odds = self[picks], chances[picks].log()
        return replace(
            part,
            log_simulated=-odds,
            log_target=log_target[picks] - odds,
            log_uncontrolled=part.log_uncontrolled - odds,
        )

    def girsanov(self, sampler: Sampler) -> Tensor:
        """ln dP/dP̄ under the present parameters, in the shape of `plain`."""
        kernel, states, first = sampler.kernel, self.states, rows(self.states, 0)
        assert isinstance(kernel, PhysicalKernel)
        nodes = rows(kernel.nodes(), slice(-1))
        steps = torch.vmap(kernel.log_ratio)(states | kernel.annotate_all(states, nodes), nodes)
        start = kernel.geometry.log_density(first) - sampler.log_start(first)
        return start + steps.double().cumsum(0)[-len(self.plain) :]

    def loss(self, objective: str, girsanov: Tensor, part: Tensor | slice = slice(None)) -> Tensor:
        """Over a `part` of the paths, plus any variance of the weights on the way. NaN if too few have a weight."""
        plain, girsanov, log_target = self.plain[:, part], girsanov[:, part], self.log_target[part]
        sound = girsanov[-1].isfinite()
        log_weights, log_own = (plain + girsanov)[:, sound], (self.log_uncontrolled[part] - girsanov[-1])[sound]
        if log_weights[-1].isfinite().sum() < FEWEST:
            return torch.tensor(math.nan)
        total = log_target[sound].logsumexp(0)
        value = DIVERGENCES[objective](log_weights[-1], log_target[sound] - total, log_own - total)
        return value + log_variance(log_weights[:-1]) if len(log_weights) > 1 else value


def effective(log_weights: Tensor) -> float:
    """Kish's number of paths."""
    return float((1 / log_weights.nan_to_num(-math.inf, 1e300, -math.inf).softmax(0).square().sum()).nan_to_num())


@torch.no_grad()
def simulated(source: PathSource, count: int, objective: str | None, with_profile: bool = False) -> Pool | None:
    """Forward paths; and as many reverse ones, which follow P*, where there are such and the `objective` uses them.

    None if hardly any have a weight.
    """
    sampler, kernel, system = source.sampler, source.sampler.kernel, source.sampler.system
    assert isinstance(kernel, PhysicalKernel)
    backwards = count // 2 if system.has_equilibrium and objective != "phi" else 0
    runs = [(1, source.draw(count - backwards, keep=True))]
    runs += [(-1, source.draw(backwards, reverse=True, keep=True))] if backwards else []
    kept = [paths.trajectory or {} for _, paths in runs]
    states = {name: torch.cat([part[name] for part in kept], 1) for name in kept[0].keys() - {"control", "log_gain"}}
    log_ratio, girsanov, work = (
        torch.cat([sign * paths.last[name] for sign, paths in runs]) for name in ("log_ratio", "girsanov", "work")
    )
    ends = kernel.geometry.log_density(rows(states, -1)) - kernel.geometry.log_density(rows(states, 0))
    exact = ends + log_ratio - girsanov
    plain = exact if kernel.default_weight == "exact" else -system.beta * work
    log_weights = torch.cat([sign * sampler.default_log_weight(paths) for sign, paths in runs])
    forward = torch.arange(count, device=plain.device) < count - backwards
    if system.has_equilibrium:
        # A reverse path may end where the start's map folds. Its weight is infinite, but a loss can learn from it.
        used = (sampler.log_start(rows(states, 0)) + exact + plain).isfinite() & (log_weights > -math.inf)
        girsanov = log_weights - plain
    else:  # A path of infinite cost shows where not to go.
        used = girsanov.isfinite() & states["x"][-1].isfinite().all(-1) & ~plain.isnan()
    finite = log_weights[used & log_weights.isfinite()]
    if len(finite) < FEWEST and objective is not None:
        return None
    if not used.all():
        states = {name: value[:, used] for name, value in states.items()}
    plain, girsanov, log_weights, uncontrolled = plain[used], girsanov[used], log_weights[used], kernel.uncontrolled()
    if backwards:
        log_weights, share = log_weights.clamp(max=finite.max()), 1 - float(forward[used].double().mean())
        share = min(max(share, 0.05), 0.95)
        log_target = logsigmoid(log_weights - balance(log_weights, share)[2] + math.log(share / (1 - share)))
        laws = log_target, log_target - plain
    else:
        laws = log_weights, girsanov
    on_the_way = Sampler(uncontrolled).replay(states)[0][:-1] if with_profile else plain[None][:0]
    before, nodes = rows(states, slice(-1)), rows(kernel.nodes(), slice(-1))
    before["surprise"] = torch.vmap(uncontrolled.surprise)(before, rows(states, slice(1, None)), nodes)
    return Pool(before, torch.cat([on_the_way, plain[None]]), girsanov, work[used], forward[used].double().log(), *laws)
