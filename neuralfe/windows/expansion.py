"""A harmonic model of one well: relaxed, expanded about its minimum, and refitted at temperature."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from neuralfe.estimators.stein import Polynomials
from neuralfe.geometry.bonds import clusters_of
from neuralfe.geometry.lattice import Lattice
from neuralfe.runtime.noise import normal
from neuralfe.windows.energy import CostlyEnergy
from neuralfe.windows.model import Harmonic
from neuralfe.windows.split_hmc import SplitChains
from neuralfe.windows.translation import Translation, probe_translation

_STEP_IN_WIDTHS, _STEP_IN_SPACINGS = 0.03, 0.002  # Of finite differences.
_SOFTEST = 0.03  # Of the median stiffness, in the first model of a well that may be nearly flat.
_MOST_TO_RELAX = 500
_LARGEST_JUMP = 2e-3  # kT
WARM_LAMS = (1.0, 0.6, 1.0, 0.6)  # Two like halves. Most barriers are crossed in the state itself.


@dataclass(frozen=True)
class Expansion:
    """`harmonic` is βF in the harmonic approximation: NaN if the minimum is unstable, or its Hessian too dear."""

    model: Harmonic
    lattice: Lattice | None
    bottom: Tensor
    minimum: float
    harmonic: float
    unstable: int  # Modes.
    relaxed_by: float  # In kT.
    resolution: float  # Of the energy, in kT.
    translation: Translation
    hessian: Tensor | None


def expand(energy: CostlyEnergy, cell: Tensor | None, evaluations: int, generator: torch.Generator) -> Expansion:
    """Relaxes the start, and takes the Hessian there from differences of forces, in at most `evaluations` ≥ 30."""
    system, last = energy.system, energy.count + evaluations
    signs = normal((system.dim,), energy.start, generator).sign()
    lattice = None if cell is None else Lattice.without_translations(energy.start.reshape(system.shape), cell)
    step = system.probe_widths.to(signs).nan_to_num(posinf=1.0) / 4 if lattice is None else _step_on(lattice)
    values, gradients = energy(energy.start + torch.stack([0 * signs, step * signs, -step * signs]))
    curvature = float(((gradients[1] - gradients[2]) * step * signs).mean().abs()) / 2
    width = step / math.sqrt(curvature) if curvature > 0 else step
    resolution, translation = energy.resolution(energy.start + width * signs), Translation(floats=False)
    if cell is not None or "translation" in system.particles.symmetries:
        translation = probe_translation(energy, energy.start, cell, float(step.min()), resolution)
    floats = translation.floats
    # Descent along a loose direction might never end.
    most = 1 if translation.loose else max(min(evaluations // 3, _MOST_TO_RELAX, last - energy.count), 1)
    centre, minimum = energy.minimise(energy.start, width, most)

    if lattice is None:
        step = _STEP_IN_WIDTHS * width
    else:
        lattice = Lattice.without_translations(centre.reshape(system.shape), lattice.cell)
        if floats:
            lattice = _with_shared_translations(energy, lattice, width * signs)
    hessian = _hessian(energy, centre, step, lattice, last - energy.count)
    model = Harmonic(system, energy.end, floats)
    model.set(centre, (1 / width.square()).diag() if hessian is None else hessian)
    unstable = int((model.stiffness <= translation.flat).sum())
    harmonic = math.nan if hessian is None or unstable else minimum - model.log_volume
    if unstable or (floats and lattice is not None):
        sizes = model.stiffness.abs()
        model.stiffness = sizes.clamp(min=_SOFTEST * float(sizes.median()) or float(width.min()) ** -2)
    relaxed_by = float(values[0]) - minimum
    return Expansion(model, lattice, centre, minimum, harmonic, unstable, relaxed_by, resolution, translation, hessian)


def _step_on(lattice: Lattice) -> Tensor:
    return (_STEP_IN_SPACINGS * lattice.spacing.min()).expand(lattice.sites.numel())


def _with_shared_translations(energy: CostlyEnergy, lattice: Lattice, shake: Tensor) -> Lattice:
    """Atoms that look alike may differ to the energy, as in an alloy whose species were not given, or a magnet."""
    found = lattice.with_translations(energy.system.particles.species)
    if len(found.moves) == 1:
        return found
    # Those that the energy shares are a subgroup: all, or at most half. So a few stand for the rest.
    moves = found.moves[torch.linspace(0, len(found.moves) - 1, min(len(found.moves), 8)).round().long()]
    shakes = 0.3 * shake.reshape(lattice.sites.shape)[moves]
    gradients = energy((lattice.sites + shakes).flatten(1))[1].reshape(shakes.shape)
    mismatch = (gradients - gradients[0][moves]).norm(dim=(1, 2)).max()
    return found if mismatch < 0.01 * gradients[0].norm() else lattice


def _hessian(energy: CostlyEnergy, centre: Tensor, step: Tensor, lattice: Lattice | None, most: int) -> Tensor | None:
    """By central differences, or by forward ones where `most` evaluations allow no more."""
    axes = torch.arange(len(centre), device=centre.device)
    if lattice is not None:
        axes = axes.reshape(lattice.sites.shape)[lattice.basis].flatten()
    if len(axes) >= most:
        return None
    steps = torch.nn.functional.one_hot(axes, len(centre)) * step
    ahead = energy.rounded(centre + steps)
    behind = energy.rounded(centre - steps if 2 * len(axes) <= most else centre[None])
    rows = (energy(ahead)[1] - energy(behind)[1]) / (ahead - behind).sum(-1, keepdim=True)
    return rows if lattice is None else lattice.matrix_from(rows)


@dataclass(frozen=True)
class Round:
    """`x` and `gradients` are (steps, chains, dim). Even chains are in the state itself."""

    x: Tensor
    gradients: Tensor
    gaps: Tensor
    angles: Tensor  # Each chain's step.
    squares: float  # The mean of z² in the state itself, by the model that the round began with.


def refit_when_warm(
    expansion: Expansion, energy: CostlyEnergy, evaluations: int, generator: torch.Generator
) -> Iterator[Round]:
    """Rounds of sampling and refitting, each twice as long as the last but for the first."""
    model, lattice = expansion.model, expansion.lattice
    lam = torch.tensor(WARM_LAMS).to(model.centre)
    x, angle = model.place(0.5 * normal((len(lam), model.freedom), lam, generator)), torch.full_like(lam, 0.3)
    lengths = [evaluations // len(lam) // parts - 1 for parts in (16, 16, 8, 4, 2)]
    for length in (length for length in lengths if length >= 4):
        chains = SplitChains(model, energy, x, lam, angle, generator)
        z, gaps, slopes = [], [], []
        for _ in range(length):
            chains.step(adapt=0.5)
            z.append(chains.z)
            gaps.append(chains.gap)
            slopes.append(chains.slope + chains.z)
        samples = model.place(torch.stack(z))
        gradients = torch.stack(slopes) @ model.whitener.T
        x, angle = samples[-1], chains.angle
        yield Round(samples, gradients, torch.stack(gaps), angle, float(torch.stack(z)[:, ::2].square().mean()))
        samples, gradients = (part.transpose(0, 1).reshape(2, -1, len(model.centre)) for part in (samples, gradients))
        model.refit(samples, gradients, (lambda value: value) if lattice is None else lattice.average)


def control_variates(model: Harmonic, energy: CostlyEnergy, warm: Round) -> list[Polynomials]:
    """Of a solid's bonds and angles. There are none unless the forces are the exact gradient of a smooth energy."""
    if model.system.dim % 3 or model.system.dim < 12 or not _is_smooth(energy, warm.x[-1], warm.x[0]):
        return []
    whitener = model.whitener
    hessian, displacement = whitener @ whitener.T, warm.x.flatten(0, 1) - model.centre
    clusters = clusters_of(hessian, displacement, warm.gradients.flatten(0, 1) - displacement @ hessian)
    return [Polynomials(kind, (model.modes * model.stiffness.rsqrt()).T) for kind in clusters]


def _is_smooth(energy: CostlyEnergy, x: Tensor, towards: Tensor) -> bool:
    """Whether forces give the change in energy along short lines, by Simpson's rule. A bare cutoff's jumps do not."""
    step = _STEP_IN_WIDTHS * (towards - x)
    values, gradients = energy(torch.cat([x - step, x, x + step]))
    (before, _, after), (first, middle, last) = values.chunk(3), (gradients.unflatten(0, (3, -1)) * step).sum(-1)
    rounding = 4 * torch.finfo(torch.float32).eps * values.abs().max()  # Many a float64 energy is float32 inside.
    return bool(((after - before - (first + 4 * middle + last) / 3).abs() < _LARGEST_JUMP + rounding).all())
