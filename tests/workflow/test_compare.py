"""The comparison of controls. Time passes only in the energy, so that seeds repeat."""

import csv
import math
import time

import pytest
import torch
from click.testing import CliRunner

import neuralfe as nfe
from neuralfe.cli import main

NETWORKS = ["network, cross-entropy", "network, phi", "network, log-variance"]
USER_FILE = """
import time
import torch
import neuralfe as nfe

def energy(x, lam):
    time.perf_counter(len(x))
    return (1 + lam) * (x - 2 * lam).square().sum(-1) / 2

system = nfe.System(energy, beta=1.0, start=torch.distributions.Normal(torch.zeros(1), 1.0), max_heat=1)
"""


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    now = [0.0]

    def perf_counter(configurations=0):
        now[0] += 1e-7 + (configurations and 1e-3 + 1e-4 * configurations)
        return now[0]

    monkeypatch.setattr(time, "perf_counter", perf_counter)


def test_the_command_writes_the_table_the_figure_and_each_networks_logs(tmp_path):
    (tmp_path / "mine.py").write_text(USER_FILE)
    words = ["compare", str(tmp_path / "mine.py"), "--seconds", "200", "--steps", "8", "--seed", "0", "--out"]
    printed = CliRunner().invoke(main, [*words, str(out := tmp_path / "out")], catch_exceptions=False)
    rows = {row["control"]: row for row in csv.DictReader((out / "comparison.csv").read_text().splitlines())}
    assert list(rows) == ["none", "linear ansatz", *NETWORKS, "PDE"]
    for row in list(rows.values())[1:]:
        assert abs(float(row["delta_f"]) - math.log(2) / 2) < 4 * float(row["stderr"]) < 0.3
        assert float(row["weight_sd"]) < float(rows["none"]["weight_sd"]) / 4
    assert (out / "comparison.txt").read_text(encoding="utf-8") == printed.stdout
    assert (out / "comparison.png").read_bytes()[1:4] == b"PNG" and (out / "comparison.pdf").read_bytes()[1:4] == b"PDF"
    assert (out / "phi" / "checkpoint.json").exists() and any((out / "phi" / "tensorboard").iterdir())
    assert CliRunner().invoke(main, [*words, str(out)]).exit_code == 2


def test_a_functional_in_three_dimensions_has_no_pde_and_says_why():
    def energy(x, t):
        time.perf_counter(len(x))
        return x.new_zeros(len(x))

    system = nfe.PathFunctional(
        energy, beta=2.0, start=torch.zeros(3), duration=1.0, steps=6, terminal_cost=lambda x: 2 * x.sum(-1)
    )
    comparison = nfe.compare(system, seconds=40, seed=0)
    assert list(comparison.results) == ["none", "linear ansatz", *NETWORKS] and "no PDE" in str(comparison)
    for result in list(comparison.results.values())[1:]:
        assert abs(result.log_z - 6) < 4 * 2 * result.stderr < 0.3
    assert len(comparison.figure().axes) == 5
