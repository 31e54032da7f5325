"""The first fit of an autoregressive model, by least squares. Coordinates that are alike pool their samples."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from neuralfe.models.charts import wrap
from neuralfe.models.gaussian import moments
from neuralfe.systems.graph import LARGE

if TYPE_CHECKING:
    from neuralfe.models.autoregressive import Autoregressive

_NUMBERS, _FEWEST, _MOST = 2**19, 256, 8192  # In the samples of all regressions; and the samples of one.
_A_SLOPE = 64  # The samples that each slope of a guess needs.


class Pool:
    """For each of the `kinds`, (size,), as many pairs of one of its coordinates and one of `count` samples.

    There are about `numbers` pairs in all.
    """

    def __init__(self, kinds: Tensor, count: int, numbers: int) -> None:
        self.kinds, members = kinds, kinds.bincount()
        pairs = min(max(numbers // len(members), _FEWEST), max(_MOST, count), count * int(members.max()))
        turn = torch.arange(pairs, device=kinds.device)
        # A large class is covered evenly, and a small one sample by sample.
        within = torch.where(members[:, None] > pairs, turn * members[:, None] // pairs, turn % members[:, None])
        self.rows = kinds.argsort(stable=True)[(members.cumsum(0) - members)[:, None] + within]
        self.columns, self.distinct = turn % count, (members * count).clamp(max=pairs)

    def __call__(self, values: Tensor) -> Tensor:
        """From (size, k, count) to (kinds, k, pairs), in float64."""
        return values[self.rows, :, self.columns].mT.double()


def regress(
    model: "Autoregressive",
    x: Tensor,
    linear: bool = False,
    types: Tensor | None = None,
    narrowing: Tensor | None = None,
) -> None:
    """Standardises the coordinates, whitens their inputs, and starts each location and scale.

    Coordinates of one of the `types`, (size,), have the same law. A `linear` fit has no squares, and constant scales.
    `narrowing`, (count, size), is a first guess of one over the scales, in the chart's order.
    """
    y, used = model.ordered(x)[0], model.used
    types = torch.arange(model.size, device=x.device) if types is None else _if_stationary(types, y)
    model.centre.copy_(class_mean(y.mean(0), types) * ~model.angular)
    spread = class_mean((y - model.centre).square().mean(0), types).sqrt()
    model.spread.copy_(torch.where(model.angular, 1.0, spread.clamp(min=1e-30)))
    u = model.encode(x)[0].T
    left = _start_guesses(model, u)
    used = used if left is None else torch.cat([used, used[:, :1]], 1)
    offsets = (torch.arange(model.size, device=x.device)[:, None] - model.parents) * model.used
    kinds = torch.cat([types[:, None], model.angular[:, None], offsets], 1).unique(dim=0, return_inverse=True)[1]
    u = u[:, : max(_NUMBERS // model.size, _FEWEST)]
    numbers = _NUMBERS // (max(used.shape[1] // 2, 1) if model.size > LARGE else 1)
    pool = Pool(kinds if left is None else torch.arange(model.size, device=x.device), u.shape[1], numbers)
    first, table = pool.rows[:, 0], model.table(u)

    raw = pool(model.inputs(table, slice(None), model.guesses())) * used[first, :, None]
    means = raw.mean(-1, keepdim=True)
    covariance, identity = (raw - means) @ (raw - means).mT / raw.shape[-1], torch.eye(raw.shape[1]).to(raw)
    ridge = identity * (1e-5 * covariance.diagonal(dim1=1, dim2=2)[:, None] + 1e-12)
    if left is not None:  # The guess is nearly a sum of the parents. Training moves it, which whitening would magnify.
        ridge[:, -1, -1] += 0.3 * left
    whitening = torch.linalg.inv(torch.linalg.cholesky(covariance + ridge)) * used[first, None]
    if _is_of_many_angles(model):  # The squares of cos θ and cos(θ − π/4) span both of cos 2θ and sin 2θ.
        sines = ((model.parents >= model.size) & model.used)[first, :, None]
        whitening = torch.where(sines, (whitening + whitening.roll(1, 1)) / 2**0.5, whitening)
    model.means.copy_(means[pool.kinds])
    model.whitening.copy_(whitening[pool.kinds])

    target, offset = _anchored(model, u, pool) if model.periodic else (pool(u[:, None])[:, 0], 0.0)
    # Among many regressions, some gain by luck.
    luck = 1 - 6 * raw.shape[1] / pool.distinct if model.size > LARGE else 1.0
    shrink = torch.ones_like(target) if narrowing is None else pool(narrowing.T[model.order, None])[:, 0]
    features = model.with_squares(whitening @ (raw - means))
    _fit_heads(model, pool.kinds, features, target, offset, luck * (not linear), shrink)


def _is_of_many_angles(model: "Autoregressive") -> bool:
    return model.size > LARGE and bool(model.angular.all())


def class_mean(values: Tensor, labels: Tensor) -> Tensor:
    """Each row of `values` is replaced by the mean of those with its label."""
    shares = values.double() / labels.bincount()[labels].view(-1, *[1] * (values.ndim - 1))
    return shares.new_zeros(int(labels.max()) + 1, *values.shape[1:]).index_add_(0, labels, shares)[labels].to(values)


def _if_stationary(types: Tensor, y: Tensor) -> Tensor:
    """`types`, less those whose members have means farther apart than their samples, as on a stretched chain."""
    means = y.mean(0)
    apart = class_mean((means - class_mean(means, types)).square(), types) > class_mean(y.var(0), types)
    return torch.where(apart, len(types) + torch.arange(len(types), device=y.device), types)


def _start_guesses(model: "Autoregressive", u: Tensor) -> Tensor | None:
    """Returns the variance that each leaves, if there are any. A step of `mixing` moves one by about its root."""
    if model.dense:
        model.unmixing.copy_(torch.linalg.inv(moments(u.T)[1]).tril())
        return model.unmixing.diagonal() ** -2
    if not model.sparse:
        return None
    left, count = [], model.sources.shape[1]
    # Noise in the slopes on weak sources would build up from one coordinate to the next.
    fitted = min(max(u.shape[1] // _A_SLOPE, model.parents.shape[1]), count)
    for rows in torch.arange(model.size, device=u.device).split(64):
        used = torch.arange(count, device=u.device) < model.source_counts[rows, None]
        columns = torch.cat([u[model.sources[rows]] * used[..., None], u[rows, None]], 1).double()
        covariance, ridge = columns @ columns.mT / u.shape[1], 1e-6 + (count / u.shape[1]) ** 2
        unmixing = torch.linalg.inv(torch.linalg.cholesky(covariance + ridge * torch.eye(count + 1).to(covariance)))
        whitened = (unmixing[:, :fitted, :fitted] @ covariance[:, :fitted, -1:]).mT
        model.slopes[rows] = (whitened @ unmixing[:, :fitted, :-1])[:, 0].float()
        model.unmixing[rows] = (unmixing[:, :-1, :-1] * used[:, None] / unmixing[:, -1:, -1:] / count**0.5).float()
        left.append(unmixing[:, -1, -1] ** -2)
    return torch.cat(left)


def _anchored(model: "Autoregressive", u: Tensor, pool: Pool) -> tuple[Tensor, Tensor]:
    """Measures each angle from the parent that it follows most closely, if any. Returns it centred, and its mean."""
    first, parents = pool.rows[:, 0], model.parents % model.size
    options = torch.cat([torch.full_like(parents[:, :1], model.size), parents], 1)
    allowed = nn.functional.pad(model.used & model.angular[parents] & model.angular[:, None], (1, 0), value=True)
    angles = pool(u[:, None] - nn.functional.pad(u, (0, 0, 0, 1))[options])
    resultants = torch.complex(angles.cos().mean(-1), angles.sin().mean(-1))
    closeness = resultants.abs() + 0.1 * (options[first] == model.size)
    best, kinds = closeness.masked_fill(~allowed[first], -1).argmax(1), torch.arange(len(first), device=u.device)
    model.anchor.copy_(options.gather(1, best[pool.kinds, None])[:, 0])
    mean, angular = resultants[kinds, best].angle() * model.angular[first], model.angular[first, None]
    return torch.where(angular, wrap(angles[kinds, best] - mean[:, None]), angles[:, 0]), mean


def _fit_heads(
    model: "Autoregressive",
    kinds: Tensor,
    features: Tensor,
    target: Tensor,
    offset: Tensor | float,
    bar: Tensor | float,
    shrink: Tensor,
) -> None:
    """A term is kept if it leaves less than a set part of the variance, times `bar`. `shrink` is as `narrowing`."""
    half, even = features.shape[1] // 2, torch.ones_like(target)
    reach = features.new_zeros(len(features), 2, 2 * half)
    # A square that explains little is left out, since it would rule far from the samples. An angle is never far.
    plain, curved = (_least_squares(features, target, even, count)[1].var(1) for count in (half, 2 * half))
    reach[:, 0, :half], reach[:, 0, half:] = 1.0, ((curved < 0.7 * bar * plain) | _is_of_many_angles(model))[:, None]
    near = model.near(features)
    for _ in range(3):  # In a funnel, it is the samples in the neck that fix the location.
        location, residual = _least_squares(features * reach[:, 0, :, None], target, shrink**3, 2 * half)
        sizes = residual.abs().clamp(min=1e-12).log()
        scale, rest = _least_squares(near, sizes, even, half)
        reach[:, 1, :half] = (rest.var(1) < 0.95 * bar * sizes.var(1))[:, None]
        scale = scale[:, :-1] * reach[:, 1]
        shrink = (-scale[:, None] @ near)[:, 0].clamp(-6, 6).exp()
    unit, pace = (residual * shrink).std(1).clamp(min=1e-7), shrink.square().mean(1) ** -0.5
    model.reach.copy_(reach[kinds])
    model.unit.copy_(unit[kinds, None, None])
    model.pace.copy_(pace[kinds, None, None])
    model.skip.copy_(torch.stack([location[:, :-1] / (unit * pace)[:, None], scale], 1)[kinds])
    model.skip_bias[:, 0, 0] = ((location[:, -1] + offset) / (unit * pace))[kinds]


def entropy(model: "Autoregressive", x: Tensor) -> float:
    """About the mean of −ln q at `x`, less a constant, once each conditional has its residuals' shape.

    It is Vasicek's estimate, from the spacings of the sorted residuals (J. R. Stat. Soc. B 38, 54).
    """
    residuals, log_scale = model.standardised(x[: max(_NUMBERS // model.size, _FEWEST)])
    ranked, reach = residuals.sort(1).values, math.isqrt(residuals.shape[1])
    return float(((ranked[:, reach:] - ranked[:, :-reach]).clamp(min=1e-30).log().mean(1) + log_scale.mean(1)).sum())


def runs_away(model: "Autoregressive", x: Tensor) -> bool:
    """Whether draws go far beyond the samples, as errors of the regression build up over many coordinates."""
    drawn = model.sample(32, torch.Generator(x.device).manual_seed(0))[0]
    own, usual = (model.encode(part)[0].nan_to_num(1e9).abs().amax(1).quantile(0.75) for part in (drawn, x))
    return bool(own > 3 * usual)


def _least_squares(features: Tensor, target: Tensor, weights: Tensor, used: int) -> tuple[Tensor, Tensor]:
    """Each row of `target`, (size, count), on the first `used` of its features, under `weights`.

    Returns the coefficients of all features with the intercept last, and the residuals.
    """
    design = torch.cat([features[:, :used], torch.ones_like(features[:, :1])], 1)
    weighted = design * (weights / weights.sum(1, keepdim=True))[:, None]
    slopes = torch.linalg.solve(
        weighted @ design.mT + 1e-9 * torch.eye(used + 1).to(design), weighted @ target[..., None]
    )
    padded = nn.functional.pad(slopes[:, :-1, 0], (0, features.shape[1] - used))
    return torch.cat([padded, slopes[:, -1]], 1), target - (slopes.mT @ design)[:, 0]
