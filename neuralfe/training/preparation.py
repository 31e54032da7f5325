"""The size of a new sampler and its starting values, all taken from what the scout saw."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from neuralfe.controls.blueprint import Blueprint
from neuralfe.controls.equivariant import PairField, pair_species
from neuralfe.controls.frames import LARGEST_DENSE
from neuralfe.controls.networks import Standardise
from neuralfe.controls.sampler import Sampler
from neuralfe.dynamics.engine import simulate
from neuralfe.dynamics.level_transport import LARGEST_SD, LevelKernel
from neuralfe.dynamics.physical import PhysicalKernel
from neuralfe.dynamics.processes import physical_kernel
from neuralfe.dynamics.space import Space, transform
from neuralfe.dynamics.transport import BridgeKernel, GuidedKernel
from neuralfe.dynamics.underdamped import UnderdampedKernel
from neuralfe.equilibrium.metric import axis_widths
from neuralfe.equilibrium.scout import Survey
from neuralfe.runtime.noise import seeded_globally
from neuralfe.training.level_steps import level_steps, safe_sd
from neuralfe.training.particle_steps import PERSISTENCE, collision_steps, particle_steps, step_sizes
from neuralfe.training.paths import PathSource

_SAMPLES = 16384


def stable_steps(survey: Survey, least: int, most: int, kernel: PhysicalKernel | None = None) -> int:
    """Enough Euler steps for the physical process: h·V″ ≤ 1/4 along every coordinate."""
    system = survey.system
    kernel = (kernel or physical_kernel(system, 1)).to(survey.run.device)
    wanted = 4 * system.duration * max(kernel.stiffness(walkers.x, end) for end, walkers in enumerate(survey.ends))
    if pair_species(system) is not None:
        wanted = max(wanted, collision_steps(survey, kernel))
    if survey.ends[0].constrained:
        variance = 2 * system.duration / system.beta
        wanted = max(wanted, variance / safe_sd(kernel.space, survey, math.sqrt(variance / least)) ** 2 - 1)
    return survey.run.team.agree(min(max(math.ceil(wanted / 16) * 16, least), most))


def design(
    kernel: str, survey: Survey, start_map: str = "identity", steps: int | None = None, own_control: bool = False
) -> Blueprint:
    dim = survey.system.dim
    width = 32 if dim <= 3 else 64 if dim <= 16 else 128
    if kernel == "guided" and not own_control and survey.system.steering is not None:
        # Torsions swing a hundred times slower than the bonds that limit the step, and the friction must let them.
        return Blueprint("rotors", steps or 256, width, start_map, 0.99)
    if kernel == "guided" and not own_control and pair_species(survey.system) is not None:
        return Blueprint("pairs", steps or particle_steps(survey), width, start_map, PERSISTENCE)
    if kernel in ("physical", "escort"):
        usual = stable_steps(survey, 64, 1024)
    elif kernel == "guided" and survey.ends[0].constrained and not survey.system.particles.unconfined:
        kernel, usual = "level", level_steps(survey)
    else:
        usual = {"switch": 1, "bridge": 16 if dim <= 2 else 32 if dim <= 8 else 64, "guided": 32}[kernel]
    persistence = 0.9 if kernel == "guided" and survey.system.particles.unconfined else 0.0
    return Blueprint(kernel, steps or usual, width, start_map, persistence, own_control)


@torch.no_grad()
def prepare(blueprint: Blueprint, survey: Survey, control: nn.Module | None = None) -> Sampler:
    run = survey.run
    with seeded_globally(run.seed_for("parameters")):
        sampler = blueprint.build(survey.system, control).to(run.device)
    source, kernel = PathSource(sampler, survey, "prepare"), sampler.kernel
    count = len(survey.ends[0]) if survey.ends[0].constrained or survey.system.particles.unconfined else _SAMPLES
    first, last = source.starts(count, 0), source.starts(count, 1)
    if isinstance(kernel, BridgeKernel):
        _adapt_bridge(kernel, survey, first, last)
    if isinstance(kernel, GuidedKernel):
        _adapt_guided(kernel, survey)
    if isinstance(kernel, LevelKernel):
        # One noise scale serves a whole tangent space, so as that turns, slight differences between axes only scatter.
        usual = kernel.scale.median()
        kernel.scale.copy_(torch.where((kernel.scale / usual).log().abs() < math.log(2), usual, kernel.scale))
        kernel.scale *= min(safe_sd(kernel.space, survey, LARGEST_SD) / LARGEST_SD, 1.0)
    if isinstance(kernel, UnderdampedKernel) and survey.ends[0].constrained:
        kernel.scale *= safe_sd(kernel.space, survey, 1.0)
    for module in sampler.modules():
        if isinstance(module, PairField):
            module.adapt(torch.cat([first, last]))
        if isinstance(module, Standardise):
            module.adapt(torch.cat([first, last]), floor=1e-3 * survey.system.widths.nan_to_num(posinf=1.0).to(first))
    if sampler.moves_start:
        # By Crooks's relation, reverse paths end in the optimal start.
        _, reached = simulate(kernel, last, source.generator, reverse=True)
        run.evaluations += count * (kernel.steps + 1)
        alive = reached["log_ratio"].isfinite()
        sampler.start_map.adapt(first, reached["x"][alive] if alive.sum() > 64 else first)
    if run.team.size > 1:
        sampler.load_state_dict(run.team.agree({name: value.cpu() for name, value in sampler.state_dict().items()}))
    return sampler


def _adapt_bridge(kernel: BridgeKernel, survey: Survey, first: Tensor, last: Tensor) -> None:
    centres = torch.stack([x.double().mean(0) for x in (first, last)])
    matrices = torch.stack([_root_covariance(x.double()) for x in (first, last)])
    closest = []
    for end, walkers in enumerate(survey.ends):
        gradient = Space(survey.system).evaluate(walkers.x, walkers.node)["force"].double()
        stiffness = transform(gradient, matrices[end], transposed=True).square().mean(0).max()
        # Steps shrink towards an end until they resolve its narrowest well.
        closest.append(1e-3 if survey.met_wall else min(max(0.5 / float(stiffness), 1e-4), 1.0))
    early, late = closest
    odds = torch.linspace(math.log(early / (1 + late)), math.log((1 + early) / late), kernel.steps + 1).double()
    times = odds.sigmoid() * (1 + early + late) - early
    times[0], times[-1] = 0.0, 1.0
    kernel.adapt(times, centres, matrices)


def _root_covariance(x: Tensor) -> Tensor:
    """A matrix that colours white noise like the samples, and keeps to their axes as far as it can."""
    spread = x.std(0)
    if x.shape[1] > LARGEST_DENSE:
        return spread
    y = (x - x.mean(0)) / spread
    values, vectors = torch.linalg.eigh(y.T @ y / len(y))
    return spread[:, None] * ((vectors * values.clamp(min=1e-12).sqrt()) @ vectors.T)


def _adapt_guided(kernel: GuidedKernel, survey: Survey) -> None:
    """Steps as long as the scout's, and as many λ in each stretch as the state changes there."""
    scales = []
    for walkers in survey.ends:
        scale = walkers.space.scale
        assert scale is not None
        scales.append(walkers.step * axis_widths(scale))
    kernel.scale.copy_(0.7 * torch.minimum(*scales))
    if not survey.ends[0].constrained:
        leg = survey.leg
        length = leg.lengths / max(leg.lengths[-1], 1e-12) + 0.25 * leg.shares
        shares = np.interp(np.linspace(0, length[-1], kernel.steps + 1), length, leg.shares)
        kernel.lams.copy_(survey.system.route(torch.as_tensor(shares)))
        by_pairs = isinstance(kernel, UnderdampedKernel) and survey.system.steering is None
        if by_pairs and (species := pair_species(survey.system)) is not None:
            kernel.sizes.copy_(step_sizes(kernel.space, survey, species, shares[1:]))
