"""The size of a new sampler and its starting values, all taken from what the exploration saw."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from neuralfe.dynamics.engine import simulate
from neuralfe.dynamics.level_transport import LARGEST_SD, LevelKernel
from neuralfe.dynamics.physical import PhysicalKernel
from neuralfe.dynamics.processes import physical_kernel
from neuralfe.dynamics.transport import BridgeKernel, GuidedKernel
from neuralfe.dynamics.underdamped import UnderdampedKernel
from neuralfe.geometry.euclidean import Geometry, transform
from neuralfe.mcmc.metric import axis_widths
from neuralfe.runtime.noise import seeded_globally
from neuralfe.samplers.architecture import Architecture
from neuralfe.samplers.equivariant import PairField, pair_species
from neuralfe.samplers.frames import LARGEST_DENSE
from neuralfe.samplers.networks import Standardise
from neuralfe.samplers.sampler import Sampler
from neuralfe.smc.exploration import Exploration
from neuralfe.training.level_steps import level_steps, safe_sd
from neuralfe.training.particle_steps import PERSISTENCE, collision_steps, particle_steps, step_sizes
from neuralfe.training.paths import PathSource

_SAMPLES = 16384


def stable_steps(exploration: Exploration, least: int, most: int, kernel: PhysicalKernel | None = None) -> int:
    """Enough Euler steps for the physical process: h·V″ ≤ 1/4 along every coordinate."""
    system = exploration.system
    kernel = (kernel or physical_kernel(system, 1)).to(exploration.run.device)
    wanted = 4 * system.duration * max(kernel.stiffness(chains.x, end) for end, chains in enumerate(exploration.ends))
    if pair_species(system) is not None:
        wanted = max(wanted, collision_steps(exploration, kernel))
    if exploration.system.geometry().constrained:
        variance = 2 * system.duration / system.beta
        wanted = max(wanted, variance / safe_sd(kernel.geometry, exploration, math.sqrt(variance / least)) ** 2 - 1)
    return exploration.run.ranks.agree(min(max(math.ceil(wanted / 16) * 16, least), most))


def design(
    kernel: str,
    exploration: Exploration,
    start_map: str = "identity",
    steps: int | None = None,
    own_control: bool = False,
) -> Architecture:
    dim, geometry = exploration.system.dim, exploration.system.geometry()
    width = 32 if dim <= 3 else 64 if dim <= 16 else 128
    if kernel == "guided" and not own_control and exploration.system.steering is not None:
        # Torsions swing a hundred times slower than the bonds that limit the step, and the friction must let them.
        return Architecture("rotors", steps or 256, width, start_map, 0.99)
    if kernel == "guided" and not own_control and pair_species(exploration.system) is not None:
        return Architecture("pairs", steps or particle_steps(exploration), width, start_map, PERSISTENCE)
    if kernel in ("physical", "escort"):
        usual = stable_steps(exploration, 64, 1024)
    elif kernel == "guided" and geometry.constrained and not geometry.symmetric:
        kernel, usual = "level", level_steps(exploration)
    else:
        usual = {"switch": 1, "bridge": 16 if dim <= 2 else 32 if dim <= 8 else 64, "guided": 32}[kernel]
    persistence = 0.9 if kernel == "guided" and geometry.symmetric else 0.0
    return Architecture(kernel, steps or usual, width, start_map, persistence, own_control)


@torch.no_grad()
def prepare(architecture: Architecture, exploration: Exploration, control: nn.Module | None = None) -> Sampler:
    run = exploration.run
    with seeded_globally(run.seed_for("parameters")):
        sampler = architecture.build(exploration.system, control).to(run.device)
    source, kernel = PathSource(sampler, exploration, "prepare"), sampler.kernel
    count = len(exploration.ends[0]) if not exploration.system.geometry().euclidean else _SAMPLES
    first, last = source.starts(count, 0), source.starts(count, 1)
    if isinstance(kernel, BridgeKernel):
        _adapt_bridge(kernel, exploration, first, last)
    if isinstance(kernel, GuidedKernel):
        _adapt_guided(kernel, exploration)
    if isinstance(kernel, LevelKernel):
        # One noise scale serves a whole tangent space, so as that turns, slight differences between axes only scatter.
        usual = kernel.scale.median()
        kernel.scale.copy_(torch.where((kernel.scale / usual).log().abs() < math.log(2), usual, kernel.scale))
        kernel.scale *= min(safe_sd(kernel.geometry, exploration, LARGEST_SD) / LARGEST_SD, 1.0)
    if isinstance(kernel, UnderdampedKernel) and exploration.system.geometry().constrained:
        kernel.scale *= safe_sd(kernel.geometry, exploration, 1.0)
    for module in sampler.modules():
        if isinstance(module, PairField):
            module.adapt(torch.cat([first, last]))
        if isinstance(module, Standardise):
            module.adapt(
                torch.cat([first, last]), floor=1e-3 * exploration.system.widths.nan_to_num(posinf=1.0).to(first)
            )
    if sampler.moves_start:
        # By Crooks's relation, reverse paths end in the optimal start.
        _, reached = simulate(kernel, last, source.generator, reverse=True)
        run.evaluations += count * (kernel.steps + 1)
        alive = reached["log_ratio"].isfinite()
        sampler.start_map.adapt(first, reached["x"][alive] if alive.sum() > 64 else first)
    if run.ranks.size > 1:
        sampler.load_state_dict(run.ranks.agree({name: value.cpu() for name, value in sampler.state_dict().items()}))
    return sampler


def _adapt_bridge(kernel: BridgeKernel, exploration: Exploration, first: Tensor, last: Tensor) -> None:
    centres = torch.stack([x.double().mean(0) for x in (first, last)])
    matrices = torch.stack([_root_covariance(x.double()) for x in (first, last)])
    closest = []
    for end, chains in enumerate(exploration.ends):
        gradient = Geometry(exploration.system).evaluate(chains.x, chains.node)["force"].double()
        stiffness = transform(gradient, matrices[end], transposed=True).square().mean(0).max()
        # Steps shrink towards an end until they resolve its narrowest well.
        closest.append(1e-3 if exploration.met_wall else min(max(0.5 / float(stiffness), 1e-4), 1.0))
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


def _adapt_guided(kernel: GuidedKernel, exploration: Exploration) -> None:
    """Steps as long as the exploration's, and as many λ in each stretch as the state changes there."""
    scales = []
    for chains in exploration.ends:
        scale = chains.geometry.scale
        assert scale is not None
        scales.append(chains.step * axis_widths(scale))
    kernel.scale.copy_(0.7 * torch.minimum(*scales))
    if not exploration.system.geometry().constrained:
        leg = exploration.leg
        length = leg.lengths / max(leg.lengths[-1], 1e-12) + 0.25 * leg.fractions
        fractions = np.interp(np.linspace(0, length[-1], kernel.steps + 1), length, leg.fractions)
        kernel.lams.copy_(exploration.system.route(torch.as_tensor(fractions)))
        by_pairs = isinstance(kernel, UnderdampedKernel) and exploration.system.steering is None
        if by_pairs and (species := pair_species(exploration.system)) is not None:
            kernel.sizes.copy_(step_sizes(kernel.geometry, exploration, species, fractions[1:]))
