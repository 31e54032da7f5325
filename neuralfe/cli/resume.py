"""What to type after a job has been stopped."""

import os
import shlex
from collections.abc import Sequence
from pathlib import Path

import click

from neuralfe.cli.job import Job

WORDS = "neuralfe.words"  # The key of the command line in click's `meta`.


def how_to_go_on(context: click.Context) -> str:
    words, job = context.meta.get(WORDS, []), Job.of(context)
    if job is None:
        return ""
    name, options = job.command
    same = [word for word in words if word != "--overwrite"]
    if job.out is None:
        return "Nothing is kept without --out DIR."
    if name in ("crystal", "liquid") or job.keeps_evaluations:  # With --overwrite too, it keeps those of the same job.
        return f"Go on from the evaluations so far with:{_line(words)}"
    if name == "train" and (options["resume"] or job.has_checkpoint):
        return f"Go on from the checkpoint with:{_line([*(word for word in same if word != '--resume'), '--resume'])}"
    if name == "run" and job.has_checkpoint:
        system, out = options["name"], str(job.out)
        device = [] if job.device is None else ["--device", job.device]
        seconds = [] if job.seconds is None else ["--seconds", f"{job.seconds:g}"]
        return (
            f"Go on from the checkpoint with:{_line(['train', system, '--out', out, '--resume', *seconds, *device])}"
            f"{_line(['estimate', out, '--system', system, '--out', out, *device])}"
        )
    if name == "solvate" and Path(options["topology"]).is_dir():
        # Until the first row is written, the folder holds the table that --overwrite was to replace.
        return f"Go on from the molecules so far with:{_line(same if job.has_written else words)}"
    return f"There is nothing to resume from. Start again with:{_line(words)}"


def _line(words: Sequence[str]) -> str:
    ranks = int(os.environ.get("WORLD_SIZE", "1")) if "TORCHELASTIC_RUN_ID" in os.environ else 1
    alone = ranks == 1 or os.environ.get("LOCAL_WORLD_SIZE") != str(ranks)
    launcher = [] if alone else ["torchrun", "--nproc-per-node", str(ranks), "-m"]
    return f"\n  {shlex.join([*launcher, 'neuralfe', *words])}"
