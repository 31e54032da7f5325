"""What a job leaves in its folder and on the console."""

import io
import json
import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from neuralfe import analyze
from neuralfe.cli import main
from neuralfe.cli.job import Job
from neuralfe.plots.summary import summary_figure
from neuralfe.result import Record

RESULT = analyze([1.0, 2.0, 3.0], beta=1)


def finish(folder):
    Job(folder, None, None, None, True).finish(RESULT, False, {})


def test_the_result_is_saved_though_printing_fails(tmp_path, monkeypatch):
    (tmp_path / "profile.csv").write_text("an earlier job's")
    closed = io.StringIO()
    closed.close()
    monkeypatch.setattr(sys, "stdout", closed)
    with pytest.raises(ValueError, match="closed"):
        finish(tmp_path)
    assert json.loads((tmp_path / "result.json").read_text())["delta_f"] == RESULT.delta_f
    assert not (tmp_path / "profile.csv").exists()


def test_the_result_is_printed_though_saving_fails(tmp_path, capsys):
    with pytest.raises(OSError):
        finish(tmp_path / "absent")
    assert str(RESULT) in capsys.readouterr().out


@pytest.mark.parametrize(
    ("encoding", "words", "status", "expected"),
    [
        ("cp1252", "analyze --forward w.txt --unit kT", 0, "DeltaF = 1.38 ± "),
        ("cp437", "--help", 0, "DeltaF"),
        ("shift_jis", "analyze --forward żółć.txt", 2, r"\u017c"),
    ],
)
def test_output_survives_any_encoding(tmp_path, encoding, words, status, expected):
    (tmp_path / "w.txt").write_text("1\n2\n")
    command, environment = (
        [sys.executable, "-m", "neuralfe", *words.split()],
        os.environ | {"PYTHONIOENCODING": encoding},
    )
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, encoding=encoding)
    assert done.returncode == status
    assert expected in done.stdout + done.stderr


def test_training_never_leaves_an_earlier_result_beside_its_checkpoint(tmp_path, short_training):
    short_training(2)
    finish(tmp_path)
    words = ["train", "example1", "--out", str(tmp_path), "--kind", "physical", "--steps", "4"]
    assert "--overwrite" in CliRunner().invoke(main, words).stderr
    assert (tmp_path / "result.json").exists()
    assert CliRunner().invoke(main, [*words, "--overwrite"]).exit_code == 0
    assert (tmp_path / "checkpoint.json").exists()
    assert not (tmp_path / "result.json").exists() and not (tmp_path / "summary.png").exists()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("record", [None, Record(np.empty(0)), RESULT.record])
def test_a_single_state_is_drawn_as_f(record):
    figure = summary_figure(replace(RESULT, record=record, diagnostics={"absolute": True}))
    figure.savefig(io.BytesIO(), format="svg")
    assert figure.get_suptitle().startswith("F = ")
    assert len(figure.axes) == 1
