"""`neuralfe run`, `train`, `estimate`, `compare` and `merge`."""

import hashlib
import secrets
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from neuralfe.cli.evaluations import KeptEvaluations
from neuralfe.cli.job import FOLDER, Job, job_options
from neuralfe.cli.output import json_option
from neuralfe.errors import InputError, whole

if TYPE_CHECKING:
    from neuralfe.posteriors.posterior import Posterior
    from neuralfe.result import Result
    from neuralfe.systems.problem import Problem


@contextmanager
def _named(name: str) -> Iterator["Problem"]:
    """The system, while errors in the user's file are reported as such. What it prints goes to standard error."""
    from neuralfe.cli.user_code import blame, find_system

    with redirect_stdout(sys.stderr):
        system = find_system(name)
    with blame(Path(name if name.endswith(".py") else name.rpartition(":")[0])):
        yield system


@contextmanager
def _control(name: str | None, system: "Problem", seed: int | None) -> Iterator[Any]:
    """The user's module, if they name one."""
    from neuralfe.cli.user_code import blame, find_control

    with redirect_stdout(sys.stderr):
        control = None if name is None else find_control(name, system, secrets.randbits(48) if seed is None else seed)
    with blame(Path(name.rpartition(":")[0] or name)) if name else nullcontext():
        yield control


def _need_checkpoint(folder: Path, remedy: str) -> None:
    """Says why `folder` holds no checkpoint, where that is more than a wrong path."""
    from neuralfe.samplers.checkpoints import INDEX

    if folder.is_file():
        raise InputError(f"{folder} is a file. Give the folder that holds {INDEX}; for work values, use `analyze`.")
    if not (folder / INDEX).exists():
        finished = (folder / "result.json").exists()
        cause = "The job that wrote this folder trained no sampler." if finished else "Check the path."
        raise InputError(f"There is no checkpoint at {folder / INDEX}. {cause} {remedy}")


def _axis(system: "Problem") -> str:
    return "z" if hasattr(system, "coordinate") else "λ"


@click.command()
@click.argument("name", metavar="SYSTEM")
@job_options
@click.option("--target-stderr", type=float, metavar="E", help="Stop once the standard error is this small.")
@click.option("--evaluations", type=float, metavar="N", help="The most configurations to call the energy on.")
@click.option("--out", type=FOLDER, metavar="DIR", help="Write the result, checkpoint, logs and a figure here.")
@json_option
def run(name: str, target_stderr: float | None, as_json: bool, **options: Any) -> None:
    """ΔF of SYSTEM, or its F and ln Z if it is a State or a Posterior.

    SYSTEM is FILE.py:NAME, or a built-in name such as example1. An unknown name lists them all. With --out, the same
    command resumes a Posterior whose likelihood takes one point.
    """
    job = Job(**options)
    from neuralfe.files.folder import RESULT_FILES, TRAINING_FILES
    from neuralfe.posteriors.posterior import Posterior
    from neuralfe.workflow.free_energy import free_energy_in

    result, settings = None, {"command": "run", "system": name, "target_stderr": target_stderr}
    try:
        with _named(name) as system:
            if isinstance(system, Posterior) and system.density.pointwise and job.out is not None:
                result = _resumable(job, job.out, name, system, target_stderr)
                return
            with job.running(system, RESULT_FILES + TRAINING_FILES) as call:
                result = free_energy_in(call, system, target_stderr)
                if result.sampler is not None:
                    call.monitor.checkpoint(result.sampler)
    finally:
        if result is not None:  # Also if the last checkpoint found no room.
            job.finish(result, as_json, settings, _axis(system))


def _resumable(job: Job, out: Path, name: str, posterior: "Posterior", target_stderr: float | None) -> "Result":
    """A job that follows a clock would not ask for the same points again, so its seconds are turned into a count."""
    from neuralfe.files.folder import RESULT_FILES
    from neuralfe.workflow.free_energy import free_energy_in
    from neuralfe.workflow.opening import open_run
    from neuralfe.workflow.plan import USUAL, cost_of

    pointwise, asked = posterior.density.pointwise, [job.seconds, job.evaluations]
    assert pointwise is not None
    parameters = [[key, *parameter.shape] for key, parameter in posterior.density.parameters.items()]
    source = hashlib.sha256(Path(name if name.endswith(".py") else name.rpartition(":")[0]).read_bytes()).hexdigest()
    # An edited file may resume, as after a mended error, unless the user asks to replace the job.
    known_by = {"set of parameters": parameters} | ({"source": source} if job.overwrite else {})
    kept = KeptEvaluations(job, out, "posterior", known_by)
    if kept.saved.get("asked") == asked:
        job.evaluations = kept.saved.get("evaluations")
    elif job.seconds is not None or job.evaluations is None:
        timed = open_run(posterior, job.seconds, job.seed, job.device, job.evaluations)
        job.evaluations = int(cost_of(posterior, timed, USUAL["cheap"]).evaluations) + posterior.probe_evaluations + 20
    job.seconds = None
    with job.running(posterior, RESULT_FILES) as call:
        kept.begin(call, pointwise.keep_in, asked=asked, source=source, evaluations=job.evaluations)
        result = free_energy_in(call, posterior, target_stderr)
    kept.end()
    return result


@click.command()
@click.argument("name", metavar="SYSTEM")
@click.option("--out", type=FOLDER, required=True, metavar="DIR", help="Write the checkpoint and logs here.")
@click.option(
    "--kind", type=click.Choice(["physical", "transport"]), help="By default, transport, unless there is a --control."
)
@click.option("--objective", type=click.Choice(["cross-entropy", "phi", "log-variance"]), help="By default, the last.")
@click.option(
    "--start-map", type=click.Choice(["identity", "shift", "affine", "flow"]), help="The starting distribution."
)
@click.option("--steps", type=int, metavar="N", help="Steps in a path.")
@click.option("--profile/--no-profile", default=None, help="Also lower the variance of the weights on the way.")
@click.option("--control", metavar="FILE.py:NAME", help="Your own nn.Module, in place of the built-in network.")
@click.option("--start-from", type=FOLDER, metavar="DIR", help="Begin with a checkpoint of a neighbouring system.")
@click.option("--updates", type=int, metavar="N", help="Stop after so many, if --seconds has not ended it.")
@click.option("--batch", type=int, metavar="N", help="Paths in one update.")
@click.option("--resume", is_flag=True, help="Go on from the checkpoint in --out.")
@job_options
def train(
    name: str,
    kind: str | None,
    objective: str | None,
    start_map: str | None,
    steps: int | None,
    profile: bool | None,
    control: str | None,
    start_from: Path | None,
    updates: int | None,
    batch: int | None,
    resume: bool,
    **options: Any,
) -> None:
    """Train a sampler for SYSTEM, to use with `estimate`."""
    job = Job(**options)
    from neuralfe.files.folder import TRAINING_FILES
    from neuralfe.runtime.training import Training
    from neuralfe.samplers.checkpoints import load, load_neighbour
    from neuralfe.workflow.train import Choices, lack_of_gain, train_in

    if resume:
        _need_checkpoint(options["out"], "To begin training, leave --resume out.")
    elif start_from is not None:
        _need_checkpoint(start_from, "Give --start-from the --out of an earlier `train`.")
    training = Training(updates=updates, batch=batch)
    with _named(name) as system, _control(control, system, job.seed) as module:
        resumed = load(options["out"], system, control=module) if resume else None
        neighbour = load_neighbour(start_from, system, module) if start_from and not resume else None
        if resumed is not None:
            objective = objective or resumed.progress.get("objective")
            saved = (resumed.architecture or {}) | {"kind": resumed.kind}
            for key, value in {"kind": kind, "start_map": start_map, "steps": steps}.items():
                if value not in (None, saved[key]):
                    flag = f"--{key.replace('_', '-')}"
                    raise InputError(
                        f"The checkpoint has {flag} {saved[key]}, not {value}. Leave {flag} out to resume."
                    )
            click.echo(f"Resuming from update {resumed.progress.get('updates', 0)}.", err=True)
        choices = Choices(kind, objective, None if neighbour else module, start_map, steps, neighbour, profile)
        with job.running(system, TRAINING_FILES, resumed=resume) as call:
            call.training = training
            sampler = train_in(call, system, choices, resumed)
            call.monitor.checkpoint(sampler)
    if job.leads:
        needs = ([] if system.name else ["--system", name]) + (["--control", control] if control else [])
        work = f"{sampler.description} of {sampler.steps} step(s)", f"{sampler.progress.get('updates', 0):,} updates"
        if (shortfall := lack_of_gain(sampler)) is None:
            click.echo(f"Trained a {work[0]} in {work[1]}, with seed {call.seed}.")
        else:
            click.echo(f"! {shortfall}\nSaved the best state of a {work[0]} after {work[1]}, with seed {call.seed}.")
        click.echo(f"Next: {shlex.join(['neuralfe', 'estimate', str(job.out), *needs])}")


@click.command()
@click.argument("folder", type=FOLDER, metavar="DIR")
@click.option("--system", "name", metavar="SYSTEM", help="FILE.py:NAME. Needed unless the system is built in.")
@click.option("--control", metavar="FILE.py:NAME", help="Needed if it was trained with one.")
@click.option("--paths", type=float, metavar="N", help="By default 100,000, or as many as fit in --seconds.")
@job_options
@click.option("--out", type=FOLDER, metavar="DIR", help="Write the result and a figure here.")
@json_option
def estimate(
    folder: Path, name: str | None, control: str | None, paths: float | None, as_json: bool, **options: Any
) -> None:
    """ΔF from the trained sampler in DIR."""
    job = Job(**options)
    from neuralfe.catalog import BUILDERS
    from neuralfe.files.folder import RESULT_FILES
    from neuralfe.samplers.checkpoints import load, read_index
    from neuralfe.workflow.estimate import estimate_in

    count = None if paths is None else whole("--paths", paths, 2)
    _need_checkpoint(folder, "`neuralfe train SYSTEM --out DIR` makes one.")
    saved = read_index(folder).get("system")
    if name is None:
        name = saved.get("name") if isinstance(saved, dict) else None
        if not isinstance(name, str) or name not in BUILDERS:
            raise InputError(f"The checkpoint in {folder} is for a system of your own. Add --system FILE.py:NAME.")
    with _named(name) as system, _control(control, system, job.seed) as module:
        sampler = load(folder, system, control=module)
        with job.running(system, RESULT_FILES) as call:
            result = estimate_in(call, sampler, count)
    job.finish(
        result,
        as_json,
        {"command": "estimate", "system": name, "checkpoint": str(folder), "paths": count},
        _axis(system),
    )


@click.command()
@click.argument("name", metavar="SYSTEM")
@click.option("--steps", type=int, metavar="N", help="Steps in a path.")
@job_options
@click.option("--out", type=FOLDER, metavar="DIR", help="Write the table, the figure, and each network's logs here.")
def compare(name: str, steps: int | None, seconds: float | None, **options: Any) -> None:
    """The learned control on SYSTEM, beside none, a linear ansatz and the PDE's. By default it takes 120 seconds."""
    job = Job(seconds=120.0 if seconds is None else seconds, **options)
    from neuralfe.control.objectives import OBJECTIVES
    from neuralfe.files.folder import logged_in
    from neuralfe.workflow.compare import FILES, compare_in

    def logged(objective: str) -> Any:
        return nullcontext() if job.out is None else logged_in(job.out / objective, call, overwrite=True)

    with _named(name) as system, job.running(system, (*FILES, *OBJECTIVES)) as call:
        comparison = compare_in(call, system, steps, logged)
    if job.leads:
        click.echo(comparison)
        if job.out is not None:
            comparison.save(job.out)
            click.echo(f"Wrote {job.out}", err=True)


@click.command()
@click.argument("results", nargs=-1, required=True, metavar="RESULT...")
@json_option
def merge(results: tuple[str, ...], as_json: bool) -> None:
    """One result from separate jobs on the same system.

    Each RESULT is a result.json, or the folder that holds one.
    """
    from neuralfe.cli.output import show
    from neuralfe.files.results import load_result
    from neuralfe.workflow.merge import merge as merge_results

    show(merge_results(map(load_result, results)), as_json)
