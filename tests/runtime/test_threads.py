import os
import threading
import time

import pytest
import torch

from neuralfe.runtime import threads
from neuralfe.runtime.threads import allowed_threads, follow_load, free_cores, on_free_cores, threads_for


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """Eight cores, of which the user asks for four. Call it with the files that describe the control groups."""
    monkeypatch.setattr(threads, "_cpus", lambda: set(range(8)))
    monkeypatch.setattr(os, "cpu_count", lambda: 8)
    monkeypatch.setattr(threads, "_PROC", tmp_path)
    monkeypatch.setattr(threads, "_CGROUP", tmp_path)
    monkeypatch.setattr(threads, "_LOOK", 0.01)
    monkeypatch.setattr(threads, "_FIRST_LOOK", 0.01)
    monkeypatch.delenv("LOCAL_WORLD_SIZE", raising=False)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    before = torch.get_num_threads()
    torch.set_num_threads(4)
    yield write
    torch.set_num_threads(before)


@pytest.fixture
def load(machine, monkeypatch):
    """Set its "free" to the number of cores that the watcher is to see."""
    state = {"free": 1.0, "total": 1.0, "then": time.monotonic(), "looks": threading.Semaphore(0)}

    def total(cpus):
        now = time.monotonic()
        state.update(total=state["total"] + state["free"] * (now - state["then"]), then=now)
        state["looks"].release()
        return state["total"]

    monkeypatch.setattr(threads, "_free_core_seconds", total)
    return state


def reaches(load, wanted, looks=200):
    """Whether (threads, whether they sleep) comes to be `wanted` within so many of the watcher's looks."""
    for _ in range(looks):
        assert load["looks"].acquire(timeout=60)
        follow_load()
        if (torch.get_num_threads(), any("idle team" in thread.name for thread in threading.enumerate())) == wanted:
            return True
    return False


@pytest.mark.parametrize(
    ("files", "ranks", "expected"),
    [
        ({}, 1, 4),
        ({}, 4, 2),
        ({}, 16, 1),
        ({"self/cgroup": "0::/a/b\n", "a/b/cpu.max": "max 100000\n", "a/cpu.max": "250000 100000\n"}, 1, 2),
        ({"self/cgroup": "0::/outside\n", "cpu.max": "600000 100000\n"}, 2, 3),
        ({"self/cgroup": "1:cpu:/\n", "cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 1, 1),
        ({"self/cgroup": "1:cpu:/\n", "cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 1, 4),
    ],
)
def test_threads_are_cut_to_the_quota_and_divided_among_ranks(machine, monkeypatch, files, ranks, expected):
    machine(files)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", str(ranks))
    assert allowed_threads() == expected


@pytest.mark.skipif(not hasattr(os, "sysconf"), reason="needs the kernel's tick")
def test_only_the_idle_time_of_our_own_cores_is_free(machine, monkeypatch):
    monkeypatch.setattr(time, "process_time", lambda: 2.0)
    assert threads._free_core_seconds({1}) is None
    machine({"stat": "cpu  9 9 9 999 99 9\ncpu1 7 7 7 300 20 7\ncpu10 7 7 7 500 0 7\nctxt 5\n"})
    assert threads._free_core_seconds({1}) == pytest.approx(2.0 + 320 / os.sysconf("SC_CLK_TCK"))


@pytest.mark.parametrize(("free", "most", "expected"), [(1.33, 2, 1), (1.9, 2, 2), (31, 32, 32), (4, 32, 4), (0, 5, 1)])
def test_the_number_of_threads_suits_the_free_cores(free, most, expected):
    assert threads_for(free, most) == expected


def test_a_timed_job_follows_the_load_both_ways_and_never_exceeds_the_users_number(load):
    with free_cores(timed=True):
        for free, wanted in [(1.0, (1, True)), (8.0, (4, False)), (2.0, (2, True))]:
            load["free"] = free
            assert reaches(load, wanted)
    follow_load()
    assert torch.get_num_threads() == 4


def test_a_job_without_seconds_keeps_its_number_under_any_load(load):
    @on_free_cores
    def job(seconds=None):
        return reaches(load, (4, True)) and not reaches(load, (1, True), looks=10)

    assert job(seconds=None)


def test_an_error_in_a_nested_call_leaves_nothing_changed(load):
    @on_free_cores
    def job(inner=False, seconds=None):
        assert reaches(load, (1, True))
        if inner:
            raise KeyboardInterrupt
        job(inner=True, seconds=1.0)

    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            job(seconds=1.0)
        assert torch.get_num_threads() == 4
        assert not any(thread.name.startswith("neuralfe") for thread in threading.enumerate())


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="needs Linux")
def test_the_idle_team_outnumbers_the_cpus_and_changes_no_sum(machine):
    x = torch.randn(1_000_003, generator=torch.Generator().manual_seed(0))
    total, before = x.sum(), set(os.listdir("/proc/self/task"))
    with threads._sleeping_waits(8):
        assert len(set(os.listdir("/proc/self/task")) - before) == 9
        assert torch.get_num_threads() == 4 and x.sum() == total
