"""The stages in which each kind of sampler is trained, and the choice between kinds."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from torch import Tensor

from neuralfe.dynamics.underdamped import UnderdampedKernel
from neuralfe.runtime.budget import Budget
from neuralfe.samplers.sampler import Sampler
from neuralfe.smc.exploration import Exploration
from neuralfe.training.bridges import bridge_losses
from neuralfe.training.loop import optimise
from neuralfe.training.objectives import OBJECTIVES, Batch
from neuralfe.training.paths import PathSource
from neuralfe.training.preparation import design, prepare
from neuralfe.training.tracking import Tracker
from neuralfe.training.trial import Trial, try_out

_GOOD_ENOUGH = 20.0  # A flow whose weights have a variance below this is not set against a bridge.


@dataclass(frozen=True)
class Stage:
    name: str
    fraction: float  # Of the time that is left.
    updates: int  # Where there is no clock.
    rate: float
    paths: int  # For one update.
    objective: str | None = None  # None stands for the user's choice.
    parts: int = 4  # This and `passes` are those of a `Batch`.
    passes: int = 1


STAGES = {
    "switch": (Stage("fit", 0.2, 300, 5e-3, 512, "cross-entropy"), Stage("polish", 1.0, 1200, 3e-3, 512)),
    "bridge": (Stage("fit", 0.6, 2500, 4e-3, 0, "bridges"), Stage("polish", 1.0, 600, 1.5e-3, 128)),
    "guided": (Stage("train", 1.0, 800, 5e-3, 64),),
    "pairs": (Stage("train", 1.0, 256, 3e-2, 16, parts=32),),
    "rotors": (Stage("train", 1.0, 640, 6e-3, 32, parts=16, passes=2),),
    "level": (Stage("train", 1.0, 800, 6e-3, 64, parts=16, passes=2),),
    "escort": (Stage("train", 1.0, 600, 5e-3, 64),),
    "physical": (Stage("train", 1.0, 800, 5e-3, 128),),
}


def stages_of(sampler: Sampler) -> tuple[Stage, ...]:
    assert sampler.architecture is not None
    return STAGES[sampler.architecture["kernel"]]


def train_stages(sampler: Sampler, exploration: Exploration, budget: Budget, objective: str) -> Trial:
    """Takes the sampler from wherever its training has got to, to the end. A finished one is polished once more."""
    stages = stages_of(sampler)
    names = [stage.name for stage in stages]
    index = names.index(sampler.progress["stage"]) if sampler.progress.get("stage") in names else 0
    begin = sampler.progress.get("share", 0.0)
    if begin >= 1:
        index, begin = (index + 1, 0.0) if index + 1 < len(stages) else (index, 0.5)
    for stage in stages[index:]:
        trial = train_stage(sampler, exploration, budget.part(stage.fraction), stage, objective, begin)
        begin = 0.0
    return trial


def train_stage(
    sampler: Sampler, exploration: Exploration, budget: Budget, stage: Stage, objective: str, begin: float = 0.0
) -> Trial:
    """Keeps what the stage learned only if it is better on fresh paths."""
    run = exploration.run
    with_profile = exploration.system.wants_profile
    # A resumed run must not meet the noise that it has already learned from.
    stream = f"{stage.name} from {sampler.progress.get('updates', 0)}"
    judge = PathSource(sampler, exploration, "trial")
    before = try_out(judge, budget.part(0.02), with_profile=with_profile)
    kept = {name: value.clone() for name, value in sampler.state_dict().items()}
    sampler.progress["objective"] = objective
    training = budget.part(0.96)
    optimise(
        list(sampler.parameters()),
        _losses(PathSource(sampler, exploration, stream), stage, objective, with_profile),
        run,
        training,
        rate=stage.rate,
        updates=max(round(stage.updates * (1 - begin)), 1),
        stage=stage.name,
        begin=begin,
        after_update=Tracker(PathSource(sampler, exploration, "reports"), stage.name),
    )
    after = try_out(judge, budget, with_profile=with_profile)
    # Where both are poor, the trial is too noisy to overrule the loss.
    if before.variance < min(after.variance, 30.0):
        sampler.load_state_dict(kept)
        return before
    return after


def _losses(source: PathSource, stage: Stage, objective: str, with_profile: bool) -> Iterator[Tensor]:
    if stage.objective == "bridges":
        return bridge_losses(source)
    # The cuts of a long, underdamped path tell which of its steps to blame.
    with_profile |= isinstance(source.sampler.kernel, UnderdampedKernel)
    batch = Batch(stage.paths, 0.25 if stage.objective is None else 0.5, float(with_profile), stage.parts, stage.passes)
    losses = OBJECTIVES[stage.objective or objective](source, batch)
    return _feeding_back(source, losses, stage.paths) if source.sampler.steps == 1 else losses


def _feeding_back(source: PathSource, losses: Iterator[Tensor], paths: int) -> Iterator[Tensor]:
    """A flow's paths are cheap enough to keep the end state's samples moving, for about a tenth of the time."""
    while True:
        yield from islice(losses, max(6 * len(source.exploration.ends[1]) // paths, 4))
        source.feed_back()


def best_transport(exploration: Exploration, budget: Budget, objective: str) -> tuple[Sampler, Trial]:
    """The transport sampler that suits the system.

    Level sets and particles get guided steps. Elsewhere a flow, which needs no steps at all, is fitted first; if it
    falls short, so is a bridge, and the more efficient one is polished.
    """
    if not exploration.system.geometry().euclidean:
        sampler = prepare(design("guided", exploration), exploration)
        return sampler, train_stages(sampler, exploration, budget, objective)
    fitted: list[tuple[Trial, Sampler]] = []
    for kernel, start_map in (("switch", "flow"), ("bridge", "identity")):
        sampler = prepare(design(kernel, exploration, start_map), exploration)
        fit = stages_of(sampler)[0]
        fitted.append((train_stage(sampler, exploration, budget.part(fit.fraction), fit, objective), sampler))
        if fitted[-1][0].variance < _GOOD_ENOUGH:
            break
    # The cost of a path counts only while the weights are tame enough for their variance to be believed.
    _, sampler = min(fitted, key=lambda pair: (max(pair[0].variance, 30.0), pair[0].inefficiency))
    return sampler, train_stages(sampler, exploration, budget, objective)
