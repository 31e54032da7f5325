"""Allowances: of wall time, of energy evaluations, or of counted work where neither was given."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from neuralfe.runtime.compiler import is_tracing
from neuralfe.runtime.threads import follow_load


class EvaluationsSpentError(Exception):
    """The next call of the energy would exceed `evaluations`, or come too late. It has not been made."""


@dataclass(frozen=True)
class Cost:
    """The `evaluations` that a budget pays for; and the `batch` of them that takes as long as a call's overhead."""

    evaluations: float
    batch: int = 1


class Meter:
    """Counts the configurations that an energy is called on, and refuses to pass `limit`, or the end of `deadline`."""

    def __init__(self) -> None:
        self.count = 0
        self.limit = math.inf
        self.deadline: Budget | None = None
        self.may_compile = True

    def charge(self, configurations: int) -> None:
        follow_load()
        if not self.may_compile and is_tracing():
            raise RuntimeError("A costly or rationed energy is not traced.")
        if self.count + configurations > self.limit or (self.deadline is not None and self.deadline.used(0, 1) > 1):
            raise EvaluationsSpentError
        self.count += configurations


class Budget:
    """`seconds` by `clock`, from the moment of creation. With None, callers use fixed counts, which a seed repeats."""

    def __init__(self, seconds: float | None, clock: Callable[[], float] | None = None) -> None:
        self.seconds, self.clock = seconds, clock or time.perf_counter
        self.began = self.clock()

    @property
    def elapsed(self) -> float:
        return self.clock() - self.began

    @property
    def left(self) -> float | None:
        return None if self.seconds is None else max(self.seconds - self.elapsed, 1e-6)

    def part(self, fraction: float) -> "Budget":
        """A fraction of what is left."""
        left = self.left
        return self.of(None if left is None else fraction * left)

    def of(self, seconds: float | None) -> "Budget":
        """A new allowance by the same clock. With None, a stopwatch."""
        return Budget(seconds, self.clock)

    def used(self, done: float, count: float) -> float:
        """The fraction spent: of the seconds if there are any, or else `done` out of `count`."""
        return done / count if self.seconds is None else self.elapsed / self.seconds
