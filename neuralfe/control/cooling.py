"""Learning a rare event from nothing: the paths are heated until it is common, and cooled while the control follows."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from neuralfe.control.girsanov import minibatches
from neuralfe.control.objectives import Batch
from neuralfe.control.paths import PathSource
from neuralfe.control.pool import effective, simulated
from neuralfe.control.tracking import Tracker
from neuralfe.dynamics.functional import FunctionalKernel
from neuralfe.mcmc.ends import KeptEnds
from neuralfe.runtime.noise import seeded_globally
from neuralfe.runtime.run import Run
from neuralfe.samplers.architecture import Architecture
from neuralfe.samplers.axis_control import AxisControl
from neuralfe.samplers.kinds.physical import control_sizes
from neuralfe.samplers.sampler import Sampler
from neuralfe.systems.functional import PathFunctional

# Heat also shows routes that cold paths would miss, so it comes first. Less noise serves paths that must stay put.
_HEATS = (8.0, 32.0, 128.0, 2.0, 1.0, 0.25, 1024.0, 1 / 16)
_TRIED, _COMMON = 1024, 0.03  # Paths at each heat; and the effective fraction of them that is enough.
_PARTS = 16  # In one pool.
_COLD = 0.9  # The part of the stage after which the paths are as cold as they will be.


@torch.no_grad()
def untrained(system: PathFunctional, run: Run, control: nn.Module | None = None, stream: str = "") -> Sampler:
    """With the "heat" to begin at in its `progress`: 1, if no heat gives a path of finite cost."""
    architecture = Architecture(
        "functional", system.steps, 32, own_control=control is not None, **control_sizes(system)
    )
    with seeded_globally(run.seed_for(f"parameters{stream}")):
        sampler = architecture.build(system, control).to(run.device)
    most, x, sampler.progress["heat"] = 0.0, None, 1.0
    for heat in _HEATS:
        plain = Sampler(FunctionalKernel(system.heated(heat))).to(run.device)
        paths = PathSource(plain, KeptEnds(system, run), f"heats{stream}").draw(_affordable(system, run), keep=True)
        log_weights = paths.log_weight.nan_to_num(-math.inf, -math.inf, -math.inf)
        if (share := run.ranks.agree(effective(log_weights) / len(log_weights))) > most:
            most, sampler.progress["heat"] = share, heat
            x = (paths.trajectory or {})["x"][:, log_weights.isfinite()]
        if most > _COMMON:
            break
    if isinstance(sampler.control, AxisControl) and x is not None and x.numel():
        points = x.flatten(0, 1)[:: x.shape[0] * x.shape[1] // 8191 + 1]
        sampler.control.adapt(points, sampler.kernel.times[-1] / 2)
        turned = sampler.control.turned(points)
        sampler.control.frames.copy_(
            torch.stack([turned.mean(0), turned.std(0).maximum(system.widths.to(x) / 100) / 2])
        )
    if run.ranks.size > 1:
        sampler.load_state_dict(run.ranks.agree({name: value.cpu() for name, value in sampler.state_dict().items()}))
    return sampler


def _affordable(system: PathFunctional, run: Run) -> int:
    return int(max(min(_TRIED, run.evaluations_left / (50 * system.steps)), 8))


def cooling_losses(source: PathSource, batch: Batch, tracker: Tracker, end: float = 1.0) -> Iterator[Tensor]:
    """Cross-entropy, while 1/√heat moves evenly to that of `end`. It turns back if hardly a path gets through."""
    sampler, system = source.sampler, source.sampler.system
    assert isinstance(system, PathFunctional)
    heat, done, first = sampler.progress["heat"], 0.0, sampler.progress.get("share", 0.0)
    hottest = heat
    while True:
        now = (sampler.progress.get("share", 0.0) - first) / (1 - first)
        pace = min((now - done) / max(_COLD - done, 1e-9), 1.0)
        heat = ((1 - pace) * heat**-0.5 + pace * end**-0.5) ** -2
        done, sampler.progress["heat"] = now, heat
        hot = sampler.with_kernel(FunctionalKernel(system.heated(heat), sampler.control, True).to(source.run.device))
        pool = simulated(PathSource(hot, source.ends, source.stream), _PARTS * batch.paths, "cross-entropy")
        if pool is None:
            heat = math.sqrt(heat * hottest)
            yield torch.tensor(math.nan)
            continue
        for part in minibatches(pool.tempered(source.generator), batch, source.generator):
            girsanov = part.girsanov(hot)
            tracker.offer(part, girsanov[-1].detach())
            yield part.loss("cross-entropy", girsanov)
