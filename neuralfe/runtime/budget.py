"""An allowance of wall time, or of counted work where no time was given."""

import time
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Budget:
    """`seconds` from the moment of creation. With None, callers fall back on fixed counts, which a seed repeats."""

    seconds: float | None
    began: float = field(default_factory=time.perf_counter)

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.began

    @property
    def left(self) -> float | None:
        return None if self.seconds is None else max(self.seconds - self.elapsed, 1e-6)

    def part(self, fraction: float) -> "Budget":
        """A fraction of what is left."""
        left = self.left
        return Budget(None if left is None else fraction * left)

    def used(self, done: float, count: float) -> float:
        """The fraction spent: of the seconds if there are any, or else `done` out of `count`."""
        return done / count if self.seconds is None else self.elapsed / self.seconds
