"""Takes a sampler through the stages of its kind; and the choice between kinds."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import dropwhile, islice

from torch import Tensor, nn

from neuralfe.control.bridges import bridge_losses
from neuralfe.control.cooling import cooling_losses
from neuralfe.control.girsanov import girsanov_losses
from neuralfe.control.objectives import OBJECTIVES, Batch
from neuralfe.control.paths import Ends, PathSource
from neuralfe.control.pool import simulated
from neuralfe.control.preparation import design, prepare
from neuralfe.control.tracking import Score, Tracker, score_of
from neuralfe.control.trial import Trial, try_out
from neuralfe.mcmc.exploration import Exploration
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.optimiser import optimise
from neuralfe.runtime.training import Training
from neuralfe.samplers.kinds import KINDS
from neuralfe.samplers.kinds.base import Stage
from neuralfe.samplers.maps import Coupling
from neuralfe.samplers.sampler import Sampler

_GOOD_ENOUGH = 20.0  # A flow whose weights have a variance below this is not set against a bridge.
_COLD_PATHS = 256
_COUPLED = 8  # Dimensions, up to which couplings learn at the full rate.
STAGES = {name: kind.stages for name, kind in KINDS.items()}


def stages_of(sampler: Sampler) -> tuple[Stage, ...]:
    assert sampler.architecture is not None
    return STAGES[sampler.architecture["kernel"]]


def _stages_left(sampler: Sampler) -> list[tuple[Stage, float]]:
    """From wherever its training has got to, each with the fraction that is done. A finished one is polished again."""
    stages = stages_of(sampler)
    names = [stage.name for stage in stages]
    index = names.index(sampler.progress["stage"]) if sampler.progress.get("stage") in names else 0
    begin = sampler.progress.get("share", 0.0)
    if begin >= 1:
        index, begin = (index + 1, 0.0) if index + 1 < len(stages) else (index, 0.5)
    return [(stages[index], begin), *((stage, 0.0) for stage in stages[index + 1 :])]


def train_stages(sampler: Sampler, exploration: Exploration, budget: Budget, objective: str) -> Trial:
    for stage, begin in _stages_left(sampler):
        trial = train_stage(sampler, exploration, budget.part(stage.fraction), stage, objective, begin)
    return trial


def fit_stages(sampler: Sampler, ends: Ends, budget: Budget, objective: str) -> None:
    """For a physical control, which is judged on its own pools of paths.

    Those of a stage that cools are hot, so what that gains is judged by Φ on cold paths, before and after.
    """

    def phi() -> Score:
        return score_of(sampler, simulated(PathSource(sampler, ends, "cold"), _COLD_PATHS, "phi"), "phi")

    left = _stages_left(sampler)
    before = phi() if left[0][0].losses == "cooling" else None
    for stage, begin in left:
        if not ends.run.training.is_over:
            fit_stage(sampler, ends, budget.part(0.98 * stage.fraction), stage, objective, begin)
    if before is not None:
        sampler.progress["improved"] = ends.run.ranks.agree(phi().beats(before, 1))


def train_stage(
    sampler: Sampler, exploration: Exploration, budget: Budget, stage: Stage, objective: str, begin: float = 0.0
) -> Trial:
    """Keeps what the stage learned only if it is better on fresh paths."""
    judge = PathSource(_stand_in(sampler, exploration), exploration, "trial")
    trial = partial(try_out, judge, with_profile=_wants_profile(sampler), batch=stage.trial_paths)
    began = budget.elapsed
    before = trial(budget.part(0.02))
    # The trial at the end takes as long as this one, however little time is left.
    closing = 0.0 if budget.left is None else min(max((budget.elapsed - began) / budget.left, 0.04), 0.3)
    kept = {name: value.clone() for name, value in sampler.state_dict().items()}
    fit_stage(sampler, exploration, budget.part(1 - closing), stage, objective, begin)
    after = trial(budget)
    sampler.progress["improved"] = after.variance < before.variance or sampler.progress.get("improved", False)
    # Where both are poor, the trial is too noisy to overrule the loss.
    if before.variance < min(after.variance, 30.0):
        sampler.load_state_dict(kept)
        return before
    return after


def fit_stage(sampler: Sampler, ends: Ends, budget: Budget, stage: Stage, objective: str, begin: float = 0.0) -> None:
    """The stage's updates, without the trials. One that has pools of paths ends in its best state by those."""
    trained, asked = _stand_in(sampler, ends), ends.run.training
    # A resumed run must not meet the noise that it has already learned from.
    source = PathSource(trained, ends, f"{stage.name} from {sampler.progress.get('updates', 0)}")
    tracker = Tracker(sampler, PathSource(trained, ends, "reports"), stage.name)
    sampler.progress["objective"], with_profile = objective, _wants_profile(sampler) or stage.with_profile
    stage = replace(stage, paths=asked.batch or stage.paths)
    sampler.progress |= {"stage": stage.name, "share": begin}
    optimise(
        list(sampler.parameters()),
        _losses(source, stage, objective, with_profile, tracker),
        ends.run,
        budget,
        rate=stage.rate,
        updates=_updates(sampler, stage, begin, asked),
        stage=stage.name,
        begin=begin,
        least=stage.least_rate,
        after_update=tracker,
        paces=_paces(sampler) if stage.losses == "girsanov" else None,
    )
    if stage.losses == "girsanov":
        sampler.progress["improved"] = tracker.settle(objective, with_profile)


def _paces(sampler: Sampler) -> dict[nn.Parameter, float]:
    """A whole path is only one example for the start's couplings, whose weights grow as the square of the dimension."""
    couplings = (module for module in sampler.start_map.modules() if isinstance(module, Coupling))
    pace = min(_COUPLED / sampler.system.dim, 1.0) ** 2
    return {parameter: pace for coupling in couplings for parameter in coupling.parameters()}


def _updates(sampler: Sampler, stage: Stage, begin: float, asked: Training) -> int:
    """The usual number; or the stage's share, beside the later ones, of what is left of the user's."""
    if asked.updates is None:
        return max(round(stage.updates * (1 - begin)), 1)
    later = list(dropwhile(lambda other: other.name != stage.name, stages_of(sampler)))
    return max(round((asked.updates - asked.done) * stage.updates / sum(other.updates for other in later)), 1)


def _stand_in(sampler: Sampler, ends: Ends) -> Sampler:
    if not isinstance(ends, Exploration):
        return sampler
    assert sampler.architecture is not None
    return sampler.with_kernel(KINDS[sampler.architecture["kernel"]].stand_in(sampler.kernel, ends))


def _wants_profile(sampler: Sampler) -> bool:
    """A control can make the end's weights equal, or steady those on the way. Learned steps back can do both."""
    return sampler.progress.get("profile", sampler.system.wants_profile and sampler.kind != "physical")


def _losses(source: PathSource, stage: Stage, objective: str, with_profile: bool, tracker: Tracker) -> Iterator[Tensor]:
    batch = Batch(stage.paths, 0.25 if stage.objective is None else 0.5, float(with_profile), stage.parts, stage.passes)
    if stage.losses == "girsanov":
        return girsanov_losses(source, batch, objective, tracker)
    if stage.losses == "cooling":
        return cooling_losses(source, batch, tracker)
    losses = (
        bridge_losses(source) if stage.losses == "bridges" else OBJECTIVES[stage.objective or objective](source, batch)
    )
    return _feeding_back(source, losses, stage.paths) if source.sampler.steps == 1 else losses


def _feeding_back(source: PathSource, losses: Iterator[Tensor], paths: int) -> Iterator[Tensor]:
    """A flow's paths are cheap enough to keep the end state's samples moving, for about a tenth of the time."""
    assert isinstance(source.ends, Exploration)
    while True:
        yield from islice(losses, max(6 * len(source.ends.ends[1]) // max(paths, 1), 4))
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
