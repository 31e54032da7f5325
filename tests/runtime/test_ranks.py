"""Real processes under torchrun, on loopback."""

import json
import os
import socket
import subprocess
import sys

import pytest
import torch

import neuralfe as nfe
from neuralfe.catalog import built_in
from neuralfe.runtime.ranks import Ranks
from neuralfe.samplers.checkpoints import read_index

SCRIPT = """
import dataclasses, json, os, pathlib, sys
import neuralfe as nfe
from neuralfe.catalog import built_in
from neuralfe.control.stages import STAGES

STAGES["switch"] = tuple(dataclasses.replace(stage, updates=30) for stage in STAGES["switch"])
folder = pathlib.Path(sys.argv[1])
result = nfe.free_energy(built_in("example1").system, seed=0)
result.sampler.save(folder / f"saved by {os.environ['RANK']}")
seen = {name: getattr(result, name) for name in ("delta_f", "stderr", "paths", "seed", "reliable")}
seen["parameters"] = sum(parameter.sum().item() for parameter in result.sampler.parameters())
seen["own paths"] = result.samples.x[:5, 0].tolist()
state = nfe.State(lambda x: (x + 2 * (1 + (-x).exp()).log()).sum(-1), start=[0.5])  # Logistic, so Z = 1.
pooled = nfe.free_energy(state, evaluations=8000, seed=0)
seen["bridge"] = [pooled.log_z, pooled.stderr, pooled.reliable, pooled.energy_evaluations]
(folder / f"{os.environ['RANK']}.json").write_text(json.dumps(seen))
"""

DYING = """
import os, pathlib
import neuralfe as nfe
from neuralfe.catalog.small import example1_energy

def energy(x, lam):
    if os.environ.get("RANK") == "1" and (pathlib.Path(__file__).parent / "out" / "checkpoint.json").exists():
        os._exit(9)
    return example1_energy(x, lam)

system = nfe.System(energy, beta=5, start=[-1.0])
"""

UNEVEN = """
import datetime, os, pathlib, sys, time
import torch.distributed as dist
from neuralfe.runtime import roll_call
from neuralfe.runtime.ranks import Ranks, leads

rank, seen = int(os.environ["RANK"]), []
if sys.argv[2] == "group":
    dist.init_process_group("gloo")
    ranks = Ranks()
    dist.distributed_c10d._set_pg_timeout(datetime.timedelta(seconds=1))
    time.sleep(2 * rank)
    seen.append(ranks.gather(rank))
roll_call.SECONDS_TO_WAIT = 2
if rank == 1:
    seen += [Ranks().gather(rank), leads()]
seen.append(Ranks().gather(rank))  # Rank 0 is here while rank 1 is in the call above.
pathlib.Path(sys.argv[1], str(rank)).write_text(repr(seen))
"""


def torchrun(*arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    environment = (
        os.environ | {"OMP_NUM_THREADS": "1"} | ({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {})
    )
    command = [*launch, f"--master-port={port}", *map(str, arguments)]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=400)


def test_ranks_share_one_sampler_and_one_result_from_independent_paths(tmp_path):
    (tmp_path / "job.py").write_text(SCRIPT)
    outcome = torchrun(tmp_path / "job.py", tmp_path)
    assert outcome.returncode == 0, outcome.stderr
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in (0, 1))
    assert first.pop("own paths") != second.pop("own paths")
    assert first == second and first["reliable"] and first["paths"] == 100_000
    assert abs(first["delta_f"] - built_in("example1").exact) < 4 * first["stderr"] < 2e-4
    log_z, error, reliable, evaluations = first["bridge"]
    assert reliable and abs(log_z) < 4 * error < 0.02 and 6000 < evaluations <= 8000
    assert [folder.name for folder in tmp_path.glob("saved by *")] == ["saved by 0"]


def test_a_rank_that_dies_ends_the_job_with_a_checkpoint_that_resumes(tmp_path, short_training):
    from click.testing import CliRunner

    from neuralfe.cli import main

    (tmp_path / "dying.py").write_text(DYING)
    arguments = ["train", f"{tmp_path / 'dying.py'}:system", "--out", str(tmp_path / "out")]
    outcome = torchrun("-m", "neuralfe", *arguments)
    assert outcome.returncode != 0 and "--resume" in outcome.stderr
    before = read_index(tmp_path / "out")["progress"]["updates"]
    short_training(10)
    assert CliRunner().invoke(main, [*arguments, "--resume"]).exit_code == 0
    assert nfe.load(tmp_path / "out", built_in("example1").system).progress["updates"] > before


def test_a_users_nccl_group_gets_a_gloo_one_beside_it_for_cpu_tensors(monkeypatch):
    def all_reduce(tensor, group):
        assert group == "a gloo group" and tensor.is_cpu
        tensor += 3

    answers = {"is_initialized": True, "get_rank": 0, "get_world_size": 2, "get_backend": "nccl"}
    for name, answer in answers.items():
        monkeypatch.setattr(torch.distributed, name, lambda answer=answer: answer)
    monkeypatch.setattr(torch.distributed, "new_group", lambda backend, timeout: f"a {backend} group")
    monkeypatch.setattr(torch.distributed, "all_reduce", all_reduce)
    assert Ranks().average(torch.ones(2)).tolist() == [2.0, 2.0]


@pytest.mark.parametrize(("setting", "together"), [("group", [[0, 1]]), ("no group", [])])
@pytest.mark.long
def test_a_slow_rank_is_waited_for_and_a_call_from_one_rank_runs_alone(tmp_path, setting, together):
    (tmp_path / "job.py").write_text(UNEVEN)
    outcome = torchrun(tmp_path / "job.py", tmp_path, setting)
    assert outcome.returncode == 0 and "works alone" in outcome.stderr, outcome.stderr
    assert (tmp_path / "0").read_text() == repr([*together, [0]])
    assert (tmp_path / "1").read_text() == repr([*together, [1], True, [1]])
