"""PyTorch's threads on a machine that is shared.

OpenMP's threads spin while they wait. Once one of them has to queue for a core, the others burn the very time that it
needs, and a job slows down tenfold or more. So while cores are short, threads sleep instead, which changes no result.
A job with `seconds` also uses fewer. One without keeps its number, on which the rounding of sums depends.
"""

import ctypes
import functools
import math
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import ParamSpec, TypeVar

import torch

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

_PROC, _CGROUP = Path("/proc"), Path("/sys/fs/cgroup")
_FIRST_LOOK, _LOOK = 0.1, 0.25  # Seconds. The kernel counts idle time in hundredths.
_SLACK = 0.3  # Of a core, for the noise of that count and for the machine's own chores.
_BINDINGS = ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY", "KMP_AFFINITY")
_outermost = threading.Lock()
_job = threading.local()


def _cpus() -> set[int]:
    # Where threads are bound, this one's affinity is a single core, and not the process's.
    if hasattr(os, "sched_getaffinity") and not any(name in os.environ for name in _BINDINGS):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def _quota() -> float:
    """In cores, the tightest limit of this process's control groups and their parents, in either version."""
    limits = [math.inf]
    with suppress(OSError):
        for line in (_PROC / "self" / "cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and "cpu" not in controllers.split(","):
                continue
            names = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
            group = Path(path.lstrip("/"))
            for folder in (_CGROUP / controllers / part for part in (group, *group.parents)):
                with suppress(OSError, ValueError):  # No limit is written "max", or −1.
                    quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
                    limits.append(quota / period if quota > 0 else math.inf)
    return min(limits)


def allowed_threads() -> int:
    """The user's number, cut to the cores that this process may ever have. The load has no say in it."""
    ranks, cpus = int(os.environ.get("LOCAL_WORLD_SIZE", "1")), len(_cpus())
    # A launcher may have given each rank cores of its own, so it is the machine's that are divided.
    cores = min(cpus, min(os.cpu_count() or cpus, _quota()) / ranks)
    return max(min(torch.get_num_threads(), int(cores + _SLACK)), 1)


def _free_core_seconds(cpus: set[int]) -> float | None:
    """A running total of the time that `cpus` were idle or ours. None where the system does not tell."""
    try:
        rows = [line.split() for line in (_PROC / "stat").read_text().splitlines()]
    except OSError:
        return None
    names = {f"cpu{index}" for index in cpus}
    ticks = sum(int(row[4]) + int(row[5]) for row in rows if row and row[0] in names)
    return ticks / os.sysconf("SC_CLK_TCK") + time.process_time() if ticks else None


def threads_for(free: float, most: int) -> int:
    """`most`, halved until it suits `free` cores. Few numbers occur, since compiled code is made anew for each."""
    while most > 1 and free < 0.75 * most:
        most = (most + 1) // 2
    return most


@contextmanager
def _sleeping_waits(cpus: int) -> Iterator[None]:
    """OpenMP reads its wait policy only on loading, but it stops spinning while it owns more threads than there are
    CPUs. So a second team, of that size, is started and left asleep.
    """
    ready, done = threading.Event(), threading.Event()

    def hold_team() -> None:
        try:
            with suppress(OSError, AttributeError):  # A build without OpenMP.
                runtime = ctypes.CDLL(torch._C.__file__)  # Its symbols include those of the OpenMP that it uses.
                runtime.GOMP_parallel(runtime.omp_get_thread_num, None, cpus + 1, 0)
        finally:
            ready.set()
        done.wait()

    holder = threading.Thread(target=hold_team, name="neuralfe idle team", daemon=True)
    holder.start()
    try:
        ready.wait()
        yield
    finally:
        done.set()
        holder.join()


class _Watcher(threading.Thread):
    """Follows the number of free cores. Until it knows that number, it takes cores to be short."""

    def __init__(self, most: int) -> None:
        super().__init__(name="neuralfe load watcher", daemon=True)
        self.most = self.threads = most
        self.cpus, self.stop = _cpus(), threading.Event()

    def run(self) -> None:
        free = None
        before, then = _free_core_seconds(self.cpus), time.monotonic()
        if before is None:
            return
        with ExitStack() as sleeping:
            sleeping.enter_context(_sleeping_waits(len(self.cpus)))
            short = True
            while not self.stop.wait(_FIRST_LOOK if free is None else _LOOK):
                total, now = _free_core_seconds(self.cpus) or before, time.monotonic()
                seen = (total - before) / (now - then)
                free, before, then = seen if free is None else (free + seen) / 2, total, now
                self.threads = threads_for(free, self.most)
                was_short, short = short, min(free, seen) + _SLACK < self.most
                if short and not was_short:
                    sleeping.enter_context(_sleeping_waits(len(self.cpus)))
                elif not short:
                    sleeping.close()


@contextmanager
def free_cores(*, timed: bool) -> Iterator[None]:
    """Fits PyTorch's threads to the cores that are free, and leaves their number as it found it.

    That number belongs to the whole process, so a call within or beside another leaves it to the first.
    """
    with ExitStack() as leaving:
        own = torch.get_num_threads()
        if own > 1 and _outermost.acquire(blocking=False):
            leaving.callback(_outermost.release)
            leaving.callback(torch.set_num_threads, own)
            most = allowed_threads()
            torch.set_num_threads(most)
            if most > 1:
                watcher = _Watcher(most)
                watcher.start()
                leaving.callback(watcher.join)
                leaving.callback(watcher.stop.set)
                leaving.callback(setattr, _job, "watcher", None)
                _job.watcher = watcher if timed else None
        yield


def on_free_cores(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """`free_cores` around a public function, which is timed if it is given `seconds`."""

    @functools.wraps(function)
    def wrapped(*arguments: Arguments.args, **options: Arguments.kwargs) -> Value:
        with free_cores(timed=options.get("seconds") is not None):
            return function(*arguments, **options)

    return wrapped


def follow_load() -> None:
    """Takes up the watcher's number of threads in a timed job. Only the job's own thread can set it."""
    watcher = getattr(_job, "watcher", None)
    if watcher is not None and watcher.threads != torch.get_num_threads():
        torch.set_num_threads(watcher.threads)


def on_all_cores(work: Callable[[Value], object], items: Sequence[Value]) -> None:
    """For C functions. The items share nothing, so the result does not depend on the number of threads."""
    follow_load()
    threads = min(torch.get_num_threads(), max(len(items), 1))
    with ThreadPoolExecutor(threads) as pool:
        list((pool.map if threads > 1 else map)(work, items))
