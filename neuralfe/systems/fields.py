"""Checks of the fields that shape the physical process: sigma, the flux and an escort."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from neuralfe.errors import InputError
from neuralfe.runtime.noise import normal
from neuralfe.systems.calculus import partials, value_and_gradient, watching
from neuralfe.systems.problem import Problem

Field = Callable[[Tensor, Tensor], Tensor]
_POINTS = 61  # A prime, so that no axis of x is likely to share it.
_REACH = 20.0  # In kT above the lowest probe: paths never go further.


@torch.no_grad()
def probe_points(system: Problem, lam: Tensor) -> Tensor:
    """Flat configurations from a tenth to ten widths about the start, as far as paths at `lam` could get."""
    x = system.examples[torch.arange(_POINTS) % len(system.examples)]
    noise = normal(x.shape, x.cpu(), torch.Generator().manual_seed(0)).to(x)
    x = x + torch.logspace(-1, 1, _POINTS).to(x)[:, None] * noise * _widths(system)
    energy = system.reduced(x, lam).nan_to_num(torch.inf, torch.inf)
    return x[energy <= energy.min() + _REACH + system.dim]


def lam_scale(system: Problem) -> Tensor:
    """A typical change of each component of λ, in float64."""
    span = (system.between[1] - system.between[0]).abs()
    return torch.where(span > 0, span, float(span.max()) or float(system.between.abs().max()) or 1.0)


def check_sigma(system: Problem, sigma: Field, label: str = "sigma(x, lam)") -> bool:
    """Refuses a σ of the wrong shape, or with σσᵀ singular. Returns whether it depends on x."""
    varies, signs = False, set()
    for lam in _probe_lams(system):
        x = probe_points(system, lam)
        with watching(x) as point:
            value = _evaluate(system, sigma, lam, label, point)
            if value.ndim != 3 or value.shape[:2] != x.shape:
                raise InputError(
                    f"{label} returned shape {tuple(value.shape)} for {len(x)} paths; it must return one matrix "
                    f"a path, ({len(x)}, {system.dim}, k). Expand a constant matrix, and torch.diag_embed a diagonal."
                )
            linked = value.requires_grad and torch.autograd.grad(value.sum(), point, allow_unused=True)[0] is not None
        matrix = value.detach().double()
        if linked or not torch.allclose(matrix, matrix[:1], rtol=1e-6, atol=0):
            varies = True
            at_lam = partial(_evaluate, system, sigma, lam, label)
            check_derivative(at_lam, x, _widths(system), label, "x")
        _check_rank(matrix, x, lam)
        if matrix.shape[-1] == system.dim:
            signs |= set(torch.linalg.slogdet(matrix)[0].tolist())
    if len(signs) > 1:
        raise InputError(
            "σσᵀ is singular somewhere on the way: the determinant of sigma changes its sign. The noise must "
            "reach every direction everywhere, so keep sigma away from zero."
        )
    return varies


def _check_rank(matrix: Tensor, x: Tensor, lam: Tensor) -> None:
    rows, columns = matrix.shape[1:]
    remedy = "The noise must reach every direction: give sigma independent rows, none of them zero."
    if columns < rows:
        raise InputError(f"σσᵀ is singular: sigma has {columns} columns for {rows} coordinates. {remedy}")
    # Rows of length one, since coordinates may have different units.
    smallest = torch.linalg.svdvals((matrix / matrix.norm(dim=-1, keepdim=True)).nan_to_num())[:, -1]
    if smallest.min() < 3 * torch.finfo(x.dtype).eps ** 0.5:
        raise InputError(f"σσᵀ is singular at {_place(x[smallest.argmin()], lam)}. {remedy}")


def check_flux(system: Problem, flux: Field) -> None:
    """Refuses a J for which div(J e^{−βV}) = e^{−βV}(∇·J − βJ·∇V) is not zero."""
    for lam in _probe_lams(system):
        x = probe_points(system, lam)
        with watching(x) as point:
            value = vector_field(system, flux, lam, "flux(x, lam)", point)
            spreading = partials(value, point)
        _, slope = value_and_gradient(partial(system.potential, lam=lam), x, through=False)
        terms = torch.cat([spreading, -system.beta * value.detach() * slope], -1).double()
        gap, size = terms.sum(-1), terms.abs().sum(-1)
        # Where all terms vanish together, what is left is the rounding of J itself.
        rounding = 100 * torch.finfo(x.dtype).eps * (size.median() + (value.detach().abs() / _widths(system)).sum(-1))
        excess = gap.abs() - 1e-3 * size - rounding
        if excess.max() > 0:
            worst = excess.argmax()
            raise InputError(
                f"flux(x, lam) does not keep the equilibrium: div(J e^(−βV)) must vanish, but ∇·J − βJ·∇V = "
                f"{gap[worst]:.3g} at {_place(x[worst], lam)}. J = A∇V does, for any antisymmetric matrix A; write it "
                "in differentiable PyTorch operations. Any other push can be an escort."
            )


def check_escort(system: Problem, escort: Callable[[Tensor, Tensor, Tensor], Tensor]) -> None:
    lams = _probe_lams(system)
    for lam, t in zip(lams, torch.linspace(0, system.duration, len(lams)).to(lams), strict=True):
        field = partial(vector_field, system, partial(_at_time, escort, t), lam, "escort(x, lam, t)")
        check_derivative(field, probe_points(system, lam), _widths(system), "escort(x, lam, t)", "x")


def check_derivative(function: Callable[[Tensor], Tensor], at: Tensor, scale: Tensor, label: str, name: str) -> None:
    """Autograd must see how `function` depends on `at`, one row a path, which changes on the given `scale`."""
    generator = torch.Generator().manual_seed(0)
    epsilon = torch.finfo(at.dtype).eps
    step = epsilon ** (1 / 3) * scale.to(at) * normal(at.shape, at.cpu(), generator).to(at)
    with watching(at) as point:
        value = function(point).reshape(len(at), -1)
        mix = normal(value.shape, value.cpu(), generator).to(value)
        seen = torch.zeros_like(at)
        if value.requires_grad:
            (seen,) = torch.autograd.grad((value * mix).sum(), point, materialize_grads=True)
        ahead, behind = (function(point + shift).detach().reshape(len(at), -1) for shift in (step, -step))
    change, predicted = ((ahead - behind) * mix).sum(-1) / 2, (seen * step).reshape(len(at), -1).sum(-1)
    wrong = (change - predicted).abs() > 0.1 * change.abs() + 30 * epsilon * (value.detach() * mix).abs().sum(-1)
    if wrong.float().mean() > 0.25:  # A few points may sit on a kink.
        raise InputError(
            f"{label} changes with {name} in a way that autograd does not see, and its derivative is needed. Write it "
            "in PyTorch operations throughout, with no NumPy, math, float(), .item() or .detach()."
        )


def vector_field(system: Problem, field: Field, lam: Tensor, label: str, x: Tensor) -> Tensor:
    value = _evaluate(system, field, lam, label, x)
    if value.shape not in (x.shape, system.unflatten(x).shape):
        raise InputError(
            f"{label} returned shape {tuple(value.shape)}; it must return the shape of x, {(len(x), *system.shape)}."
        )
    return value.reshape(x.shape)


def _evaluate(system: Problem, field: Field, lam: Tensor, label: str, x: Tensor) -> Tensor:
    try:
        value = field(system.unflatten(x), lam)
    except Exception as error:
        raise InputError(
            f"{label} raised {error!r}. It must be a function that takes a batch x, {(len(x), *system.shape)}, and one "
            "λ, and returns a tensor."
        ) from error
    if not isinstance(value, Tensor) or not value.isfinite().all():
        raise InputError(f"{label} must return a tensor of finite numbers, and does not at λ = {lam.tolist()}.")
    return value.to(x)


def _at_time(escort: Callable[[Tensor, Tensor, Tensor], Tensor], t: Tensor, x: Tensor, lam: Tensor) -> Tensor:
    return escort(x, lam, t)


def _probe_lams(system: Problem) -> Tensor:
    return system.route(torch.linspace(0, 1, 5, dtype=torch.float64)).to(system.examples)


def _widths(system: Problem) -> Tensor:
    finite = system.widths.isfinite()
    return torch.where(finite, system.widths, system.widths[finite].max() if finite.any() else 1.0)


def _place(x: Tensor, lam: Tensor) -> str:
    position = ", ".join(f"{part:.3g}" for part in x[:6].tolist()) + (", …" if len(x) > 6 else "")
    return f"x = [{position}], λ = {lam.tolist()}"
