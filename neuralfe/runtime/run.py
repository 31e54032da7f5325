"""The state of one public call."""

import copy
import math
import secrets
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from neuralfe.errors import positive, whole
from neuralfe.runtime.budget import Budget, Meter
from neuralfe.runtime.devices import Device, choose_device
from neuralfe.runtime.monitor import Monitor
from neuralfe.runtime.ranks import Ranks
from neuralfe.runtime.training import Training

__all__ = ["Device", "Run"]

_PLANNED = 0.92  # Of the evaluations. The rest lets a batch that has begun be finished and audited.
_LATEST = 1.1  # Of the seconds.
_NOMINAL_SECONDS = 1e-6  # What one evaluation counts as, where evaluations are the only clock.
_FEWEST_EVALUATIONS = 20  # To choose a device, and to describe the system in the result.


class Run:
    """Owns the seed and its streams, the clock, the device and the count of energy evaluations."""

    def __init__(
        self,
        *,
        seconds: float | None = None,
        seed: int | None = None,
        device: Device = None,
        works_on: Callable[[torch.device], bool] = lambda device: True,
        meter: Meter | None = None,
        evaluations: int | None = None,
        reserved: int = 0,
    ) -> None:
        """`reserved` of the `evaluations` have gone into checking the system."""
        self.stopwatch = Budget(None)
        self.seconds = None if seconds is None else positive("seconds", seconds, "Or leave it out.")
        self.meter = meter or Meter()
        self._counted = self.meter.count
        self.costly = False  # Whether each evaluation must be made to count.
        self.so_far = math.nan  # A rough βΔF, in case the budget ends before there is one to check.
        least = reserved + _FEWEST_EVALUATIONS
        self.allowed = math.inf if evaluations is None else whole("evaluations", evaluations, least) - reserved
        self.device = choose_device(device, works_on)
        self.ranks = Ranks()
        self.seed = self.ranks.agree(secrets.randbits(48) if seed is None else whole("seed", seed, 0))
        self.monitor, self.training = Monitor(), Training()
        self.fingerprint: dict[str, Any] | None = None  # Of the system, once it has been taken.
        self.allowed = self.allowed if evaluations is None else self.allowed // self.ranks.size
        self.budget = self._budget()
        self._streams: dict[str, torch.Generator] = {}

    def _budget(self) -> Budget:
        """Evaluations act as a second clock, scaled to end with the first. Whichever is ahead counts."""
        if self.allowed == math.inf:
            return Budget(self.seconds)
        seconds = self.seconds or self.allowed * _NOMINAL_SECONDS

        def clock() -> float:
            return max(
                seconds * self.evaluations / (_PLANNED * self.allowed), self.stopwatch.elapsed if self.seconds else 0.0
            )

        return Budget(seconds, clock)

    @property
    def evaluations(self) -> int:
        return self.meter.count - self._counted

    @property
    def evaluations_left(self) -> float:
        return self.allowed - self.evaluations

    @contextmanager
    def rationed(self, *, punctual: bool = False) -> Iterator[None]:
        """Within it, a call of the energy that would exceed the budget raises `EvaluationsSpentError` instead.

        If it is `punctual`, so does one that comes well after the `seconds`.
        """
        if punctual and self.seconds is not None and self.ranks.size == 1:
            self.meter.deadline = Budget(max(_LATEST * self.seconds - self.stopwatch.elapsed, 1e-6))
        self.meter.limit = self._counted + self.allowed
        self.meter.may_compile = self.allowed == math.inf and not self.costly
        try:
            yield
        finally:
            self.meter.limit, self.meter.may_compile, self.meter.deadline = math.inf, True, None

    @property
    def effort(self) -> float:
        """Seconds so far. Without a clock, evaluations stand for them, so that a seed repeats every choice."""
        return self.evaluations * _NOMINAL_SECONDS if self.budget.seconds is None else self.budget.elapsed

    def for_effort(self, effort: float) -> Budget:
        return Budget(max(effort, _NOMINAL_SECONDS), lambda: self.effort)

    def allowance(self, evaluations: float) -> Budget:
        """A budget of evaluations, within a run that has no limit."""
        return Budget(evaluations * _NOMINAL_SECONDS, lambda: self.evaluations * _NOMINAL_SECONDS)

    @contextmanager
    def apart(self) -> Iterator[None]:
        """Within it, this rank works as if there were no other. Its noise stays its own."""
        together, self.ranks = self.ranks, copy.copy(self.ranks)
        self.ranks.size = 1
        try:
            yield
        finally:
            self.ranks = together

    @contextmanager
    def within(self, budget: Budget) -> Iterator[None]:
        """Within it, `budget` is all that there is."""
        whole_budget, self.budget = self.budget, budget
        try:
            yield
        finally:
            self.budget = whole_budget

    def seed_for(self, name: str) -> int:
        entropy = np.random.SeedSequence(self.seed, spawn_key=(zlib.crc32(name.encode()), self.ranks.rank))
        return int(entropy.generate_state(1, np.uint64)[0] >> np.uint64(1))

    def stream(self, name: str) -> torch.Generator:
        """Random numbers that are independent of every other name's, and of every other rank's."""
        if name not in self._streams:
            self._streams[name] = torch.Generator(self.device).manual_seed(self.seed_for(name))
        return self._streams[name]
