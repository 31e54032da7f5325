"""Training a sampler to keep."""

import copy
import os
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import nn

from neuralfe.control.cooling import untrained
from neuralfe.control.functional import OBJECTIVE
from neuralfe.control.objectives import OBJECTIVES
from neuralfe.control.preparation import design, prepare
from neuralfe.control.stages import best_transport, fit_stages, stages_of, train_stages
from neuralfe.control.warm_start import inherit, inherited_density, inherited_plan
from neuralfe.errors import InputError, one_of, whole
from neuralfe.files.folder import logged_in
from neuralfe.mcmc.ends import KeptEnds
from neuralfe.mcmc.exploration import Exploration
from neuralfe.runtime.run import Device, Run
from neuralfe.runtime.threads import on_free_cores
from neuralfe.runtime.training import MakeOptimizer, Training, Update
from neuralfe.samplers.given import as_control
from neuralfe.samplers.kinds.physical import usual_start_map
from neuralfe.samplers.learned_start import LearnedStart
from neuralfe.samplers.maps import START_MAPS
from neuralfe.samplers.sampler import Sampler
from neuralfe.systems.functional import PathFunctional
from neuralfe.systems.problem import Problem
from neuralfe.workflow.opening import need_two_states, open_run, steps_for
from neuralfe.workflow.plan import bridge_for, explorer

KINDS = ("physical", "transport", "escort")


@on_free_cores
def train(
    system: Problem,
    *,
    kind: str | None = None,
    objective: str | None = None,
    control: nn.Module | None = None,
    start_map: str | None = None,
    steps: int | None = None,
    start_from: Sampler | None = None,
    profile: bool | None = None,
    seconds: float | None = None,
    seed: int | None = None,
    device: Device = None,
    out: str | os.PathLike[str] | None = None,
    optimizer: MakeOptimizer | None = None,
    updates: int | None = None,
    batch: int | None = None,
    callback: Callable[[Update], object] | None = None,
) -> Sampler:
    """A sampler for `estimate`.

    `kind` is "physical", the system's own process plus a control, or "transport", which learns its steps in both
    directions; the default is "transport" unless there is a `control`. "escort" learns a field that is added to the
    drift forward and taken from it in reverse. `objective` is "cross-entropy", "phi" or, by default, "log-variance".
    `control(x, t)` is a module of the user's, trained in place of the built-in network. `start_map` is "identity",
    "shift", "affine" or "flow"; a transport sampler with a map takes no steps. Whatever is left out is chosen from the
    system. A `State` takes none of these, and gets a model of its density. A `PathFunctional` gets a physical control,
    by default by cross-entropy.

    With `profile`, the variance of the weights on the way is added to the objective, at a cost to the end point.
    That is the default only for a transport sampler along a reaction coordinate.

    `start_from` is a sampler trained on a neighbouring system. The new one is of its kind, and begins with what it
    learned. One for like particles carries over to another number of them.

    `out` is a folder for TensorBoard's curves and for checkpoints. `optimizer(parameters)` makes a torch optimiser, in
    place of Adam with a falling rate. Training ends after `updates`, or `seconds`, whichever come first, and each
    update has `batch` paths. `callback(update)` then gets its `count`, `fraction`, `loss`, `gradient_norm` and
    `learning_rate`, and ends the training by returning True.

    The sampler is left in its best state, as fresh paths judge it. If that is no better than the first, it warns.
    """
    run = open_run(system, seconds, seed, device)
    choices = Choices(kind, objective, control, start_map, steps, start_from, profile)
    run.training = Training(optimizer, updates, batch, callback)
    with nullcontext() if out is None else logged_in(Path(out), run):
        sampler = train_in(run, system, choices)
        run.monitor.checkpoint(sampler)
    if (shortfall := lack_of_gain(sampler)) is not None:
        warnings.warn(shortfall, stacklevel=3)
    return sampler


def lack_of_gain(sampler: Sampler) -> str | None:
    if sampler.progress.get("improved", True):
        return None
    return (
        "Training ended no better than it began, as fresh paths judge it. Either the sampler was already as good as it "
        "can be, or training needs more time, a lower rate or another objective. estimate() shows which."
    )


@dataclass(frozen=True)
class Choices:
    kind: str | None = None
    objective: str | None = None
    control: nn.Module | None = None
    start_map: str | None = None
    steps: int | None = None
    start_from: Sampler | None = None
    profile: bool | None = None

    def __post_init__(self) -> None:
        one_of("kind", self.kind or "transport", KINDS)
        one_of("objective", "phi" if self.objective is None else self.objective, OBJECTIVES)
        one_of("start_map", self.start_map or "identity", START_MAPS)
        if self.steps is not None:
            object.__setattr__(self, "steps", whole("steps", self.steps, 1))
        if self.profile not in (None, True, False):
            raise InputError(f"profile is {self.profile!r}; give True or False, or leave it out.")
        if self.start_from is not None and (self.kind or self.start_map or self.control is not None):
            raise InputError("start_from sets kind, control and start_map. Leave those out.")

    @property
    def physical(self) -> bool:
        return self.kind in ("physical", "escort") or (self.kind is None and self.control is not None)


def train_in(
    run: Run, system: Problem, choices: Choices, resumed: Sampler | None = None, explored: Exploration | None = None
) -> Sampler:
    """Goes on with a `resumed` sampler. It explores the system, unless that has been done."""
    neighbour = choices.start_from
    chosen = choices.physical or choices.control or choices.start_map or choices.steps or choices.profile is not None
    if isinstance(resumed, LearnedStart):
        return _train_density(run, system, resumed.to(run.device))
    if not chosen and isinstance(neighbour, LearnedStart):
        return _train_density(run, system, inherited_density(neighbour, system).to(run.device))
    if not chosen and neighbour is None and system.absolute:
        return _train_density(run, system, None)
    if resumed is None:
        _check(system, choices)
    plan = None if neighbour is None else inherited_plan(neighbour, system, choices.steps)
    control = copy.deepcopy(neighbour.control) if neighbour and plan and plan.own_control else choices.control
    if isinstance(system, PathFunctional):
        sampler = untrained(system, run, control) if resumed is None else resumed.to(run.device)
        if neighbour is not None:
            inherit(sampler, neighbour)
            sampler.progress["heat"] = 1.0
        fit_stages(sampler, KeptEnds(system, run), run.budget, choices.objective or OBJECTIVE)
        return _signed(sampler, run)
    exploration, objective = explored or explorer(system, run, 0.15)(), choices.objective or "log-variance"
    budget = run.budget.part(0.98)
    if resumed is None and neighbour is None and not chosen:
        return _signed(best_transport(exploration, budget, objective)[0], run)
    if neighbour is not None and plan is not None:
        inherit(sampler := prepare(plan, exploration, control), neighbour)
    else:
        sampler = _new_sampler(exploration, choices) if resumed is None else resumed.to(run.device)
    sampler.progress.pop("improved", None)
    if choices.profile is not None:
        sampler.progress["profile"] = bool(choices.profile)
    if stages_of(sampler)[0].losses == "girsanov":
        fit_stages(sampler, exploration, budget, objective)
    else:
        train_stages(sampler, exploration, budget, objective)
    return _signed(sampler, run)


def _signed(sampler: Sampler, run: Run) -> Sampler:
    sampler.progress["seed"] = run.seed
    return sampler


def _train_density(run: Run, system: Problem, earlier: LearnedStart | None) -> Sampler:
    if run.training.updates or run.training.batch:
        raise InputError(
            "A density is trained on its own draws and chains, and takes no updates or batch. Give seconds."
        )
    bridge = bridge_for(system, run, earlier)
    with run.apart():
        bridge.learn(run.budget.part(0.98))
    return _signed(bridge.sampler, run)


def _new_sampler(exploration: Exploration, choices: Choices) -> Sampler:
    system = exploration.system
    if choices.physical:
        kernel = choices.kind or "physical"
        start_map = choices.start_map or (usual_start_map(system) if kernel == "physical" else "identity")
    else:
        start_map = choices.start_map or "identity"
        kernel = "guided" if not system.geometry().euclidean else "bridge" if start_map == "identity" else "switch"
    architecture = design(kernel, exploration, start_map, choices.steps, own_control=choices.control is not None)
    return prepare(architecture, exploration, choices.control)


def _check(system: Problem, choices: Choices) -> None:
    need_two_states(system, or_paths=True)
    if isinstance(system, PathFunctional):
        steps_for(system, choices.steps)
        if choices.kind not in (None, "physical") or choices.start_map not in (None, "identity") or choices.profile:
            raise InputError("A PathFunctional's control only adds a force. Leave kind, start_map and profile out.")
    moves_start = choices.start_map not in (None, "identity")
    if moves_start and system.geometry().symmetric:
        raise InputError(
            f"start_map={choices.start_map!r} would not respect this system's box or symmetries. Leave it out."
        )
    if moves_start and not choices.physical and system.geometry().constrained:
        raise InputError("A start_map stays on the first level set, so it serves only kind='physical'. Choose that.")
    if moves_start and not choices.physical and (choices.control is not None or choices.steps not in (None, 1)):
        raise InputError(
            "A transport sampler with a start_map is that map alone, with no steps and no control. Leave those out, or "
            "use kind='physical'."
        )
    if choices.physical:
        system.schedule(torch.zeros(1, dtype=torch.float64))  # Refuses a protocol that gives each path its own λ.
    if choices.control is not None:
        if not isinstance(choices.control, nn.Module):
            raise InputError(
                f"control is a {type(choices.control).__name__}; give an nn.Module that is called as control(x, t)."
            )
        as_control(system, choices.control, choices.physical and choices.kind != "escort")
