"""Checks of a user's functions, made once, before any simulation."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.distributions import Distribution

from neuralfe.errors import InputError, NoForcesError
from neuralfe.runtime.noise import normal
from neuralfe.systems.calculus import value_and_gradient

if TYPE_CHECKING:
    from neuralfe.systems.problem import Problem

_ONE_BY_ONE = 512  # Coordinates, up to which each is probed alone.
NAN_REMEDY = (
    "Look for a logarithm or root of a negative number, 0/0, or 0·inf. Where a configuration is forbidden, return "
    "+inf with torch.where."
)
_NOT_DIFFERENTIABLE = (
    "{label} cannot be differentiated with respect to the positions: {cause}. Write it in PyTorch operations alone, "
    "with no NumPy, .item(), .detach() or torch.no_grad(). An energy that computes its own forces, or has none, can "
    "be wrapped in neuralfe.black_box."
)


def probe_size(system: "Problem") -> int:
    """A number of paths that no axis shares, so that a sum over the wrong axis shows."""
    return next(size for size in (7, 11, 13, 17, 19, 23) if size not in (*system.shape, system.between[0].numel()))


def check_output(function: Callable[[Tensor], Tensor], x: Tensor, label: str, tails: list[tuple[int, ...]]) -> None:
    """`function` takes x of shape (paths, *shape), returns (paths, *tail) for one of `tails`, and has a gradient."""
    try:
        with torch.no_grad():
            value = function(x.clone())
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{label} raised {type(error).__name__} for positions of shape {tuple(x.shape)} and dtype {x.dtype}: "
            f"{error}\nIt gets a whole batch, (paths, *shape), with the shape and dtype of one start configuration."
        ) from error
    if not isinstance(value, Tensor):
        raise InputError(_NOT_DIFFERENTIABLE.format(label=label, cause=f"it returned a {type(value).__name__}"))
    if tuple(value.shape) not in [(len(x), *tail) for tail in tails]:
        raise InputError(
            f"{label} returned shape {tuple(value.shape)} for positions of shape {tuple(x.shape)}; it must return "
            f"shape {(len(x), *tails[0])}, one entry a path. Sum over every axis but the first, as in .sum(-1)."
        )
    if value.isnan().any():
        raise InputError(f"{label} is NaN at the start. {NAN_REMEDY}")
    try:
        with torch.enable_grad():
            point = x.clone().requires_grad_()
            value = function(point)
            gradient = torch.autograd.grad(value.sum(), point, allow_unused=True)[0] if value.requires_grad else None
    except NoForcesError:
        raise
    except Exception as error:
        raise InputError(_NOT_DIFFERENTIABLE.format(label=label, cause=str(error).rstrip("."))) from error
    if gradient is None:
        raise InputError(_NOT_DIFFERENTIABLE.format(label=label, cause="its result is detached from them"))


def has_forces(energy: Callable[[Tensor], Tensor], x: Tensor, label: str) -> bool:
    """`check_output` for an energy, which may hold a black box that has no forces."""
    try:
        check_output(energy, x, label, [()])
    except NoForcesError:
        return False
    return True


@torch.no_grad()
def check_paths_are_separate(function: Callable[[Tensor], Tensor], x: Tensor, label: str) -> None:
    """A path's value must not depend on what else is in the batch. The rows of `x` differ."""
    together = function(x).double()
    try:
        apart = torch.cat([function(row.expand_as(x).clone())[:1] for row in x[:, None]]).double()
        fewer = function(x[:3]).double()
    except Exception as error:
        raise InputError(f"{label} fails when the number of paths changes ({error}). It must take any.") from error
    if together.isnan().any():
        raise InputError(f"{label} is NaN close to the start. {NAN_REMEDY}")
    finite = together[together.isfinite()]
    if len(finite) == 0:
        return
    slack = float(1e-3 * (finite.max() - finite.min()) + 100 * torch.finfo(x.dtype).eps * finite.abs().max())
    if not all(torch.allclose(together[: len(other)], other, rtol=0, atol=slack) for other in (apart, fewer)):
        raise InputError(
            f"{label} mixes paths, or is random: one path's value changes with the rest of the batch. Reduce only over "
            "the axes after the first (x.mean(-1), not x.mean()), and put modules with BatchNorm or Dropout in .eval()."
        )


def check_gradient(function: Callable[[Tensor], Tensor], x: Tensor, label: str) -> None:
    """Against a central difference at each of the distinct rows of `x`, which shows a term that is detached."""
    step = 0.02 * (x.roll(1, 0) - x)
    value, gradient = value_and_gradient(function, x, through=False)
    with torch.no_grad():
        change = (function(x + step).double() - function(x - step).double()) / 2
    predicted = (gradient * ((x + step) - (x - step)) / 2).reshape(len(x), -1).sum(-1)
    rounding = 64 * torch.finfo(x.dtype).eps * value.abs()
    wrong = (change - predicted).abs() > 0.3 * torch.maximum(change.abs(), predicted.abs()) + rounding
    # A step or a kink may lie between the two points on a few rows.
    if (wrong & change.isfinite()).sum() > 0.8 * len(x):
        cause = "its gradient does not match its own differences, so a part of it is detached"
        raise InputError(_NOT_DIFFERENTIABLE.format(label=label, cause=cause))


@torch.no_grad()
def rough_width(system: "Problem", change: float) -> float:
    """A power of 4 by which all coordinates can move at once before βV has changed by `change`; 1 if it never does."""
    x = system.examples[:1]
    lam, noise = system.end(0, x), normal(x.shape, x.cpu(), torch.Generator().manual_seed(0)).to(x)
    signs = noise.sign() * 0.7 + 0.3 * noise.tanh()  # Of unequal sizes, or they might be a free translation.
    base = system.reduced(x, lam)
    for exponent in range(-58, 61, 2):
        moved = x + 2.0**exponent * torch.cat([signs, -signs])
        if not ((system.reduced(moved, lam) - base).abs() < change).any():
            return 2.0 ** (exponent - 2)
    return 1.0


@torch.no_grad()
def local_widths(system: "Problem") -> Tensor:
    """How far each coordinate moves from the start until βV has changed by 1, (dim,); infinite if it never does.

    The search spans 36 decades, so it assumes no unit of length.
    """
    x = system.examples[:1]
    lam, box = system.end(0, x), system.particles.box
    longest = torch.full_like(x[0], math.inf) if box is None else box.to(x).expand(system.shape).reshape(-1) / 4
    if system.dim > _ONE_BY_ONE and system.has_forces and (found := _widths_together(system, longest)) is not None:
        return found
    base = system.reduced(x, lam)
    shortest = min(round(math.log2(rough_width(system, 0.1))) - 2, 0)
    widths = torch.full((system.dim,), math.inf, dtype=x.dtype, device=x.device)
    for axes in torch.arange(system.dim, device=x.device).split(256):
        for exponent in range(shortest, 61, 2):
            steps = 2.0**exponent * torch.nn.functional.one_hot(axes, system.dim).to(x)
            changes = system.reduced(torch.cat([x + steps, x - steps]), lam) - base
            # On both sides, since a start may touch a wall.
            changed = ~(changes.abs() < 1).reshape(2, -1).any(0)
            widths[axes[changed]], axes = 2.0 ** (exponent - 1), axes[~changed]
            if not len(axes):
                break
    return torch.minimum(widths, longest)


def _widths_together(system: "Problem", longest: Tensor) -> Tensor | None:
    """Widths over which each coordinate's force does about 1 kT of work, as all move at random. None at a wall."""
    x, generator = system.examples[:1], torch.Generator().manual_seed(0)
    lam, widths = system.end(0, x), longest.clamp(max=rough_width(system, 1.0))
    for _ in range(16):
        steps = widths * normal((2, system.dim), x.cpu(), generator).sign().to(x) / 2
        value, gradient = value_and_gradient(
            lambda at: system.reduced(at, lam), x + torch.cat([steps, -steps]), through=False
        )
        if not (value.isfinite().all() and gradient.isfinite().all()):
            return None
        work = 2 * (gradient * widths).square().mean(0).sqrt()
        widths = torch.minimum(widths * work.rsqrt().clamp(1 / 8, 8), longest)
    return torch.where(work > 0, widths, longest)


def near_start(system: "Problem", count: int) -> Tensor:
    """Distinct flat configurations about the start, the same on every call."""
    x = system.examples[torch.arange(count) % len(system.examples)]
    noise = normal(x.shape, x.cpu(), torch.Generator().manual_seed(0)).to(x)
    return x + 0.3 * noise * system.probe_widths.nan_to_num(posinf=0.0)


@torch.no_grad()
def check_start_distribution(system: "Problem", x: Tensor) -> None:
    """A start distribution must be e^{−βV(·, λ₀)}/Z at every one of the flat configurations `x`."""
    if not isinstance(system.start, Distribution):
        return
    remedy = "Correct it (a harmonic well's variance is 1/(βk)), or pass one configuration as start instead."
    try:
        energy, log_density = _against_start(system, x)
    except NotImplementedError:
        raise InputError(f"The start distribution has no log_prob, so it cannot be checked. {remedy}") from None
    gap = energy + log_density
    spread = float(gap.max() - gap.min()) if gap.isfinite().all() else math.inf
    size = float(energy.abs().max() + log_density.abs().max()) if spread < math.inf else 0.0
    if spread > 1e-3 + 32 * torch.finfo(x.dtype).eps * size:
        raise InputError(
            "The start distribution is not the first state's equilibrium: log_prob(x) + β·energy(x, λ₀) must be "
            f"constant, and it varies by {spread:.3g}. {remedy}"
        )


@torch.no_grad()
def start_log_z(system: "Problem") -> float:
    """ln Z₀ of a system whose start is a distribution, which is normalised."""
    energy, log_density = _against_start(system, system.examples)
    return -float((energy + log_density).mean())


def _against_start(system: "Problem", x: Tensor) -> tuple[Tensor, Tensor]:
    """βV, and the start distribution's log-density, at flat x."""
    assert isinstance(system.start, Distribution)
    energy, positions = system.reduced(x, system.end(0, x)).cpu(), system.unflatten(x).to(system.examples.device)
    if (box := system.particles.box) is not None:  # Into the image of the box that the distribution covers.
        support = system.start.support
        low = torch.as_tensor(getattr(getattr(support, "base_constraint", support), "lower_bound", 0.0)).to(positions)
        positions = low + (positions - low).remainder(box.to(positions)) * (1 - 1e-6)
    try:
        log_density = system.start.log_prob(positions).reshape(len(x), -1).double().sum(-1).cpu()
    except ValueError:
        log_density = torch.full_like(energy, -math.inf)
    return energy, log_density + (0.0 if system.bounds is None else system.bounds.log_jacobian(x).cpu())
