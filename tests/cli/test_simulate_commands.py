import json
import math
import signal
import subprocess
import sys
import time

import pytest
from click.testing import CliRunner
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import neuralfe as nfe
from neuralfe.cli import main
from neuralfe.samplers.checkpoints import read_index

USER_FILE = """
import torch
import neuralfe as nfe
from my_constants import STIFFNESS

print("a user's own message")

def energy(x, lam):
    return (1 + STIFFNESS * lam) * (x**2).sum(-1) / 2

system = nfe.System(energy, beta=2.0, start=torch.zeros(2))
"""
EXACT = math.log(4) / 2


def call(*arguments):
    return CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)


@pytest.fixture
def system(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "my_constants.py").write_text("STIFFNESS = 3.0")
    (tmp_path / "my_system.py").write_text(USER_FILE)
    return f"{tmp_path / 'my_system.py'}:system"


def test_run_estimate_and_merge_on_a_users_file(system, tmp_path, short_training):
    short_training(30)
    out = tmp_path / "out"
    printed = json.loads(call("run", system, "--seed", 1, "--out", out, "--json").stdout)
    assert printed["reliable"] and abs(printed["delta_f"] - EXACT) < 4 * printed["stderr"] < 1e-3
    saved = json.loads((out / "result.json").read_text())
    assert (saved["seed"], saved["version"], saved["settings"]["system"]) == (1, nfe.__version__, system)
    assert (out / "summary.png").read_bytes().startswith(b"\x89PNG")
    assert (out / "profile.csv").read_text().startswith("at,delta_f,stderr\n0.0,")

    events = EventAccumulator(str(out / "tensorboard")).Reload()
    assert set(events.Tags()["scalars"]) == {
        "loss",
        "phi",
        "delta_f",
        "ess",
        "weight_sd",
        "gradient_norm",
        "learning_rate",
    }
    assert set(events.Tags()["histograms"]) == {"work", "weights"}
    assert events.Scalars("delta_f")[-1].value == pytest.approx(EXACT, abs=0.01)

    again = call("run", system, "--out", out)
    assert again.exit_code == 2 and "--overwrite" in again.stderr
    assert json.loads((out / "result.json").read_text()) == saved

    assert "--system" in call("estimate", out).stderr
    second = call("estimate", out, "--system", system, "--paths", "1e5", "--seed", 2, "--out", tmp_path / "second")
    assert "(reliable)" in second.stdout
    merged = json.loads(call("merge", out, tmp_path / "second", "--json").stdout)
    assert merged["paths"] == 200_000 and merged["stderr"] == pytest.approx(printed["stderr"] / 2**0.5, rel=0.2)
    assert "same seed" in call("merge", out, out).stderr


@pytest.mark.parametrize(
    ("source", "name", "message"),
    [
        (None, "missing.py:system", "no Python file"),
        (None, "exampel1", "example1"),
        (USER_FILE, "{file}:other", "It defines system"),
        (USER_FILE, "{file}:energy", "is a function"),
        ("x = (", "{file}:system", "line 1"),
        ("\nimport no_such_module", "{file}:system", "line 2, raised ModuleNotFoundError"),
        (USER_FILE.replace(".sum(-1)", ""), "{file}:system", "returned shape"),
        (USER_FILE.replace("beta=2.0", "beta=-2.0"), "{file}:system", "beta is -2.0"),
        (USER_FILE.replace("    return", "    assert not 0.1 < lam < 0.4\n    return"), "{file}:system", "line 9"),
    ],
)
def test_a_users_mistake_exits_with_2_and_no_traceback(system, tmp_path, source, name, message):
    file = tmp_path / "mistake.py"
    file.write_text(source or "")
    outcome = call("run", name.format(file=file))
    assert outcome.exit_code == 2 and message in outcome.stderr and not outcome.stdout


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_training_that_is_stopped_resumes(tmp_path, stop, short_training):
    command = [
        sys.executable,
        "-m",
        "neuralfe",
        "train",
        "example1",
        "--out",
        tmp_path,
        "--kind",
        "physical",
        "--steps",
        "8",
    ]
    restore = lambda: signal.signal(signal.SIGINT, signal.default_int_handler)  # noqa: E731
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=restore) as process:
        while process.poll() is None and not (tmp_path / "checkpoint.json").exists():
            time.sleep(0.05)
        process.send_signal(stop)
        assert "Traceback" not in process.communicate()[1]
    stopped = read_index(tmp_path)["progress"]
    assert stopped["share"] < 1
    short_training(10)
    assert "--resume" in call("train", "example1", "--out", tmp_path).stderr
    assert "Leave --kind out" in call("train", "example1", "--out", tmp_path, "--resume", "--kind", "transport").stderr
    assert call("train", "example1", "--out", tmp_path, "--resume").exit_code == 0
    resumed = read_index(tmp_path)["progress"]
    assert resumed["share"] == 1 and stopped["updates"] < resumed["updates"] <= stopped["updates"] + 10


def test_help_needs_no_torch():
    code = "from neuralfe.cli import main; main(['--help'], standalone_mode=False)\n"
    code += "import sys; print('torch' in sys.modules)"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "estimate" in printed and printed.endswith("False\n")
