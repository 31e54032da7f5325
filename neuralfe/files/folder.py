"""The folder of one job: its checkpoint, TensorBoard logs, result, profile and figure."""

import io
import math
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from neuralfe.errors import InputError, MissingExtraError
from neuralfe.files.lock import locked
from neuralfe.files.results import DRAWS, save_draws, save_profile, save_result
from neuralfe.result import Array, Result
from neuralfe.runtime.monitor import Monitor
from neuralfe.runtime.run import Run
from neuralfe.runtime.storage import write_atomically
from neuralfe.samplers import checkpoints

RESULT_FILES = ("result.json", "profile.csv", "summary.png", DRAWS, "corner.png")
TRAINING_FILES = (checkpoints.INDEX, "tensorboard")
_SECONDS_BETWEEN_CHECKPOINTS = 2.0
_PICTURES = 0.03  # The most of the time that they take.


def claim(folder: Path, names: tuple[str, ...], *, overwrite: bool, remedy: str = "") -> None:
    """Makes the folder, and refuses it if any of `names` is there already. Both happen before any work is done."""
    for path in (folder, *folder.parents):
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file. Give a folder for --out.")
    taken = [name for name in names if (folder / name).exists()]
    for name in taken:
        if "." in name and (folder / name).is_dir():
            raise InputError(f"{folder / name} is a folder, where the job would write a file. Move it away.")
    if taken and not overwrite:
        raise InputError(
            f"{folder} already holds {', '.join(taken)}. Choose another folder{remedy}, or replace them with "
            "--overwrite."
        )
    folder.mkdir(parents=True, exist_ok=True)


@contextmanager
def logged_in(folder: Path, run: Run, overwrite: bool = False) -> Iterator[None]:
    """Within it, the run's training goes into a folder that holds no other's."""
    with ExitStack() as leaving:
        if run.ranks.rank == 0:
            leaving.enter_context(locked(folder))
            if taken := [
                name for name in (*TRAINING_FILES, *RESULT_FILES) if (folder / name).exists() and not overwrite
            ]:
                raise InputError(f"{folder} already holds {', '.join(taken)}. Give out another folder, or empty it.")
            leaving.callback(setattr, run, "monitor", run.monitor)
            run.monitor = FolderMonitor(folder, run.monitor)
            leaving.callback(run.monitor.close)
        yield


class FolderMonitor(Monitor):
    """Writes TensorBoard events and checkpoints as training goes on, and passes progress on to `bars`."""

    reports = 64

    def __init__(self, folder: Path, bars: Monitor, *, resumed: bool = False) -> None:
        from neuralfe.files.events import Events

        self.folder, self.bars, self.resumed = folder, bars, resumed
        self._open = lambda: Events(folder / "tensorboard")
        self._events: Any = None
        self._saved_at, self._next_picture = -math.inf, time.perf_counter() + _SECONDS_BETWEEN_CHECKPOINTS
        self._undrawn: Any = None
        self._unsaved: Any = None

    @property
    def events(self) -> Any:
        """Opened at the first update, so that a job that fails before it leaves the folder as it was."""
        if self._events is None:
            for old in [] if self.resumed else self.folder.glob("tensorboard/events.out.tfevents.*"):
                old.unlink()
            self._events = self._open()
        return self._events

    def progress(self, stage: str, fraction: float) -> None:
        self.bars.progress(stage, fraction)

    def scalars(self, step: int, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            self.events.scalar(name, value, step)

    def histograms(self, step: int, values: Mapping[str, Array]) -> None:
        for name, value in values.items():
            self.events.histogram(name, value, step)
        self.events.flush()

    def control(self, step: int, sampler: Any, x: Any) -> None:
        self._undrawn = step, sampler, x
        if time.perf_counter() > self._next_picture:
            self._draw()

    def _draw(self) -> None:
        from neuralfe.plots.control import control_figure

        (step, sampler, x), self._undrawn, began = self._undrawn, None, time.perf_counter()
        self.events.picture("control", _rendered(control_figure(sampler, x), "png", 80), step)
        self._next_picture = began + max((time.perf_counter() - began) / _PICTURES, _SECONDS_BETWEEN_CHECKPOINTS)

    def checkpoint(self, sampler: Any) -> None:
        self._unsaved = sampler
        if time.perf_counter() - self._saved_at > _SECONDS_BETWEEN_CHECKPOINTS:
            self._save()

    def _save(self) -> None:
        checkpoints.save(self._unsaved, self.folder, overwrite=True)
        if not self.resumed and self._saved_at == -math.inf:
            for name in RESULT_FILES:  # They are an earlier job's, and would pass for this checkpoint's.
                (self.folder / name).unlink(missing_ok=True)
        self._saved_at, self._unsaved = time.perf_counter(), None

    def close(self) -> None:
        with ExitStack() as afterwards:
            afterwards.callback(self.bars.close)
            if self._events is not None:
                afterwards.callback(self._events.flush)
            if self._unsaved is not None:
                self._save()
            if self._undrawn is not None and sys.exception() is None:
                self._draw()


def write_result(result: Result, folder: Path, settings: dict[str, Any], axis: str = "λ") -> None:
    save_result(result, folder / "result.json", settings)
    for name in RESULT_FILES[1:]:  # An earlier job's.
        (folder / name).unlink(missing_ok=True)
    if result.profile is not None:
        save_profile(result.profile, folder / "profile.csv")
    if result.diagnostics.get("parameters") and result.samples is not None:
        save_draws(result.samples, folder / DRAWS)
        try:
            from neuralfe.plots.corner import corner_figure

            save_figure(corner_figure(result), folder / "corner.png")
        except MissingExtraError as error:
            print(error, file=sys.stderr)

    from neuralfe.plots.summary import summary_figure

    save_figure(summary_figure(result, axis), folder / "summary.png")


def save_figure(figure: Any, path: Path, dpi: int = 110) -> None:
    write_atomically(path, _rendered(figure, "pdf" if path.suffix == ".pdf" else "png", dpi))


def _rendered(figure: Any, kind: str, dpi: int) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format=kind, dpi=dpi)
    return picture.getvalue()
