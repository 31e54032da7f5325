"""Costly evaluations that a job keeps in its folder, so that the same command resumes it."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from neuralfe.cli.job import Job
from neuralfe.errors import InputError

if TYPE_CHECKING:
    from neuralfe.runtime.evaluation_log import EvaluationLog
    from neuralfe.runtime.run import Run

_LOG = "evaluations-{rank}.bin"


class KeptEvaluations:
    """`known_by` tells the job from others of its `kind`. If `out` holds this very job, `job` takes its seed."""

    def __init__(self, job: Job, out: Path, kind: str, known_by: dict[str, Any]) -> None:
        from neuralfe.runtime.storage import read_versioned

        self.job, self.file, self.known_by = job, out / f"{kind}.json", known_by
        self.saved: dict[str, Any] = {}  # Empty unless it resumes.
        job.keeps_evaluations = True
        if not self.file.is_file():
            return
        saved = read_versioned(self.file, f"{kind} job", 1)
        wanted = known_by | ({} if job.seed is None else {"seed": job.seed})
        changed = [name for name, value in wanted.items() if saved.get(name) != value]
        if changed and not job.overwrite:
            raise InputError(
                f"{out} holds the evaluations of a job with another {changed[0]}. Choose another folder, or replace "
                "them with --overwrite."
            )
        if not changed:
            self.saved, job.seed = saved, saved.get("seed")

    def begin(self, run: "Run", keep_in: Callable[[Path], "EvaluationLog"], **also: Any) -> None:
        """`also` is saved for the job that resumes."""
        from neuralfe.runtime.storage import write_atomically

        path = self.file.with_name(_LOG.format(rank=run.ranks.rank))
        if not self.saved:
            path.unlink(missing_ok=True)
        if self.job.leads:
            content = {"format_version": 1, "seed": run.seed} | self.known_by | also
            write_atomically(self.file, json.dumps(content).encode())
        self.log = keep_in(path)
        if self.log.count:
            click.echo(f"Resuming, with {self.log.count:,} evaluations from {path}", err=True)

    def end(self) -> None:
        if unused := len(self.log.unused):
            reason = "the budget, the processor or the number of threads differs"
            click.echo(f"{unused:,} of the saved evaluations were not asked for again, since {reason}.", err=True)
