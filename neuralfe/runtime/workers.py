"""Many calls of a user's function, here or in a pool of processes."""

import multiprocessing
import os
import signal
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from pickle import PicklingError
from typing import Any

import torch

from neuralfe.errors import InputError, whole

_CHUNKS = 4  # For each process, so that calls of unequal length even out.
_functions: list[Callable[[Any], Any]] = []  # In a worker: the one that it serves.


def _call(item: Any) -> Any:
    return _functions[-1](item)


class Workers:
    """`pool` is None, a number of processes, or any object with `map(function, items)`."""

    def __init__(self, function: Callable[[Any], Any], pool: Any) -> None:
        self.function, self.pool = function, pool
        self._own: ProcessPoolExecutor | None = None
        if hasattr(pool, "map"):
            sizes = (getattr(pool, name, None) for name in ("_processes", "_max_workers", "size"))
            self.size = next((size for size in sizes if isinstance(size, int)), 8)
        elif pool is None or (isinstance(pool, int) and not isinstance(pool, bool)):
            self.size = 1 if pool is None else whole("pool", pool, 1)
        else:
            raise InputError(f"pool is {pool!r}. Give a number of processes, or a pool that has map(function, items).")

    def __getstate__(self) -> dict[str, Any]:
        """A pool stays with the process that made it."""
        return vars(self) | {"_own": None} | ({"pool": None, "size": 1} if hasattr(self.pool, "map") else {})

    def map(self, items: Sequence[Any]) -> Iterator[Any]:
        """The values in order, each as soon as it is there."""
        if self.size == 1 or len(items) < 2:
            yield from map(self.function, items)
            return
        try:
            if hasattr(self.pool, "map"):
                yield from self.pool.map(self.function, items)
            else:
                yield from self._processes().map(_call, items, chunksize=max(len(items) // (_CHUNKS * self.size), 1))
        except BrokenExecutor as error:
            self._own = None
            raise InputError("A process of the pool has died in your function. Try it without the pool.") from error
        except (PicklingError, AttributeError, TypeError) as error:
            if "pickle" not in str(error):
                raise
            raise InputError(
                f"The pool cannot take your function ({error}). Define it at the top level of a module."
            ) from error

    def _processes(self) -> ProcessPoolExecutor:
        """They get the function once, and not with every call: it may hold much data."""
        if self._own is None:
            self._own = ProcessPoolExecutor(self.size, initializer=_serve, initargs=(self.function,))
            weakref.finalize(self, self._own.shutdown, wait=False, cancel_futures=True)
        return self._own


def _serve(function: Callable[[Any], Any]) -> None:
    _functions.append(function)
    torch.set_num_threads(1)  # A forked process has none of its parent's threads, and would wait for them.
    # Ctrl-C is the job's to answer, and a worker must not outlive a job that was killed.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(1)
