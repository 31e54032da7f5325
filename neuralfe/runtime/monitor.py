"""Where progress and training curves go."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from neuralfe.result import Array


class Monitor:
    """Ignores everything. Progress bars and TensorBoard are subclasses."""

    reports = 12  # Points on the training curves, in each stage.

    def progress(self, stage: str, fraction: float) -> None:
        """`fraction` of `stage` is done."""

    def scalars(self, step: int, values: Mapping[str, float]) -> None:
        """Figures at training update `step`."""

    def histograms(self, step: int, values: Mapping[str, "Array"]) -> None:
        """Values of single paths at training update `step`."""

    def control(self, step: int, sampler: Any, x: Any) -> None:
        """A sampler that has a control, and some of its paths, (steps, paths, dim), at training update `step`."""

    def checkpoint(self, sampler: Any) -> None:
        """The sampler is between two updates, and may be saved."""

    def close(self) -> None:
        """The job has ended, well or not."""


class ReportSchedule:
    """Spreads `reports` evenly over a stage. Those that fall due during a long update are made up on the next ones."""

    def __init__(self, reports: int) -> None:
        self._reports = reports
        self._next: int | None = None  # A resumed stage begins part of the way through.

    def take(self, fraction: float) -> bool:
        """Whether a report is due with `fraction` of the stage done. If so, it counts as made."""
        reached = fraction * self._reports
        if self._next is None:
            self._next = math.floor(reached)
        due = reached >= min(self._next, self._reports)
        self._next += due
        return due
