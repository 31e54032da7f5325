"""What the commands that simulate share: their options, and the job's clock, bars and folder."""

import os
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from neuralfe.errors import positive
from neuralfe.files.lock import locked
from neuralfe.runtime.monitor import Monitor
from neuralfe.runtime.roll_call import on_every_rank

if TYPE_CHECKING:
    from neuralfe.result import Result
    from neuralfe.runtime.run import Run
    from neuralfe.systems.problem import Problem

FOLDER = click.Path(path_type=Path)
_JOB = "neuralfe.job"  # Its key in click's `meta`.
_SECONDS_TO_WRITE = 1.5  # The figure, mostly.


def job_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in (
        click.option("--overwrite", is_flag=True, help="Replace what an earlier job wrote in --out."),
        click.option("--device", metavar="D", help="cpu, cuda or cuda:N. By default CUDA, where there is one."),
        click.option("--seed", type=int, metavar="K", help="Fresh when not given. The result records it."),
        click.option("--seconds", type=float, metavar="S", help="Wall time of the job. Without it, counts are fixed."),
    ):
        command = option(command)
    return command


class Job:
    """Made before torch is imported, so that `seconds` covers the import too.

    The first one that a command makes holds `out` until the command ends.
    """

    def __init__(
        self,
        out: Path | None,
        seconds: float | None,
        seed: int | None,
        device: str | None,
        overwrite: bool,
        evaluations: int | None = None,
    ) -> None:
        self.began = time.perf_counter()
        self.out, self.seed, self.device, self.overwrite = out, seed, device, overwrite
        self.seconds = None if seconds is None else positive("--seconds", seconds)
        self.evaluations = evaluations
        self.leads, self.keeps_evaluations = True, False
        self.command: tuple[str | None, dict[str, Any]] = (None, {})  # Its name and options.
        context = click.get_current_context(silent=True)
        if context is not None and Job.of(context) is None:
            context.with_resource(on_every_rank())
            if out is not None and is_first_process():
                context.with_resource(locked(out))
            context.meta[_JOB], self.command = self, (context.command.name, dict(context.params))
        self._found = self._files()

    @staticmethod
    def of(context: click.Context) -> "Job | None":
        return context.meta.get(_JOB)

    def _files(self) -> dict[str, tuple[int, int]]:
        """What tells each file in `out` from one that replaces it."""
        found = {}
        for path in self.out.glob("[!.]*") if self.out is not None else ():
            with suppress(OSError):
                found[path.name] = path.stat().st_ino, path.stat().st_mtime_ns
        return found

    @property
    def has_written(self) -> bool:
        return self._files() != self._found

    @property
    def has_checkpoint(self) -> bool:
        """One of its own, and not an earlier job's that it was to overwrite."""
        from neuralfe.samplers.checkpoints import INDEX

        return self._files().get(INDEX) not in (None, self._found.get(INDEX))

    @property
    def seconds_left(self) -> float | None:
        """With time to write. Never under half, however long the imports took."""
        if self.seconds is None:
            return None
        spent = time.perf_counter() - self.began + (_SECONDS_TO_WRITE if self.out else 0.0)
        return max(self.seconds - spent, self.seconds / 2)

    @property
    def _limits(self) -> dict[str, Any]:
        return {} if self.evaluations is None else {"evaluations": self.evaluations}

    @contextmanager
    def running(self, system: "Problem", writes: tuple[str, ...], *, resumed: bool = False) -> Iterator["Run"]:
        """`writes` names the files in `out` that the job will make."""
        from neuralfe.files.folder import RESULT_FILES, TRAINING_FILES, FolderMonitor, claim
        from neuralfe.runtime.bars import Bars
        from neuralfe.runtime.ranks import leads
        from neuralfe.runtime.threads import free_cores
        from neuralfe.workflow.opening import open_run

        seconds = self.seconds_left
        run = open_run(system, seconds, self.seed, self.device, **self._limits)
        self.leads = leads()
        if self.out is not None:
            remedy = ", go on with --resume" if writes == TRAINING_FILES and _checkpoint_in(self.out) else ""
            # An earlier result would pass for that of a new checkpoint, so training replaces it too.
            replaced = tuple(dict.fromkeys((*writes, *RESULT_FILES)))
            claim(self.out, replaced, overwrite=self.overwrite or resumed, remedy=remedy)
            run.ranks.gather(None)  # Every rank has looked before the first one writes.
        run.monitor = Bars() if self.leads else Monitor()
        earlier = None
        if self.leads and self.out is not None and TRAINING_FILES[0] in writes:
            earlier = None if resumed else _checkpoint_in(self.out)
            run.monitor = FolderMonitor(self.out, run.monitor, resumed=resumed)
        previous = signal.signal(signal.SIGTERM, _interrupt)
        try:
            with redirect_stdout(sys.stderr), free_cores(timed=seconds is not None):
                yield run
        except ConnectionError:
            if run.ranks.size > 1:  # torchrun now ends the other ranks, and would cut off the message.
                previous = signal.SIG_IGN
                signal.signal(signal.SIGTERM, previous)
            raise
        finally:
            try:
                run.monitor.close()
            finally:
                signal.signal(signal.SIGTERM, previous)
        if self.out is not None and earlier is not None and earlier == _checkpoint_in(self.out):
            _remove_training(self.out)  # This job trained nothing, and the old sampler would pass for its own.

    def finish(self, result: "Result", as_json: bool, settings: dict[str, Any], axis: str = "λ") -> None:
        """Saves the result, and then prints it. Neither a closed pipe nor a full disk can lose it."""
        from neuralfe.cli.output import show
        from neuralfe.files.folder import write_result

        if not self.leads:
            return
        try:
            if self.out is not None:
                settings = settings | {"seconds": self.seconds, "device": self.device} | self._limits
                write_result(result, self.out, settings, axis)
        finally:
            show(result, as_json, with_profile=axis != "λ")
        if self.out is not None:
            click.echo(f"Wrote {self.out}", err=True)


def is_first_process() -> bool:
    """By the launcher's word, which is there before the ranks have met."""
    launched = "TORCHELASTIC_RUN_ID" in os.environ or "MASTER_ADDR" in os.environ
    return not launched or os.environ.get("RANK", "0") == "0" or os.environ.get("NEURALFE_RANKS") == "alone"


def _checkpoint_in(folder: Path) -> bytes | None:
    from neuralfe.samplers.checkpoints import INDEX

    return (folder / INDEX).read_bytes() if (folder / INDEX).is_file() else None


def _remove_training(folder: Path) -> None:
    from neuralfe.samplers.checkpoints import INDEX, TENSORS

    tensors = [file for file in folder.iterdir() if TENSORS.fullmatch(file.name)]
    for file in (folder / INDEX, *tensors, *folder.glob("tensorboard/events.out.tfevents.*")):
        file.unlink()
    with suppress(OSError):  # It is missing, or holds a user's files too.
        (folder / "tensorboard").rmdir()
    click.echo(f"This job trained no sampler. The earlier job's checkpoint in {folder} is removed.", err=True)


def _interrupt(*_: Any) -> None:
    raise KeyboardInterrupt
