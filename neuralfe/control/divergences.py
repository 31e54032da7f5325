"""The three objectives of a physical control, as functions of given paths.

Each takes three rows of numbers, one for each path: ln w under the present parameters; the normalised log-weights under
which the paths follow the optimal law P*; and those under which they follow the present sampler's, P̄. The first and
the last have gradients. ln w is −∞ for a path of infinite cost.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from neuralfe.control import objectives

_FAR = 10  # In units of 1 plus the range between the first and the last decile of ln w.


def cross_entropy(log_weights: Tensor, log_target: Tensor, log_own: Tensor) -> Tensor:
    """KL(P* ‖ P̄) = E*[ln w] + ln E*[1/w]. The second term is constant; its estimate cancels the first's noise, so it
    counts as far as it rests on many paths.
    """
    trust = (4 / (len(log_own) * log_own.detach().softmax(0).square().sum())).clamp(max=1)
    level, alive = log_own.logsumexp(0), log_weights.isfinite()
    return log_target[alive].exp() @ log_weights[alive] + level.detach() + trust * (level - level.detach())


def phi(log_weights: Tensor, log_target: Tensor, log_own: Tensor) -> Tensor:
    """βΦ = −E[ln w] = βΔF + KL(P̄ ‖ P*). Its gradient is −Cov(ln w, ∇ln P̄), whose noise vanishes at the optimum."""
    alive = log_weights.isfinite()
    return _deaths(log_weights, log_own) - log_own[alive].softmax(0) @ log_weights[alive].detach()


def log_variance(log_weights: Tensor, log_target: Tensor, log_own: Tensor) -> Tensor:
    """Var[ln w] over the paths as they are, but for a few that weigh far less than all the rest.

    Any large force along such a path makes it less likely, and so raises its weight. Learning from it would make the
    control unstable there, and more paths would diverge.
    """
    living = log_weights[log_weights.isfinite()]
    low, high = living.detach().quantile(living.new_tensor([0.1, 0.9]))
    kept = living[living >= low - _FAR * (1 + high - low)]
    return objectives.log_variance(kept) + _deaths(log_weights, log_own)


def _deaths(log_weights: Tensor, log_own: Tensor) -> Tensor:
    """−ln P̄(w > 0). Where w can vanish, an objective over the other paths needs this to favour their number."""
    alive = log_weights.isfinite()
    return torch.zeros(()) if alive.all() else log_own.logsumexp(0) - log_own[alive].logsumexp(0)


DIVERGENCES: dict[str, Callable[[Tensor, Tensor, Tensor], Tensor]] = {
    "cross-entropy": cross_entropy,
    "phi": phi,
    "log-variance": log_variance,
}
