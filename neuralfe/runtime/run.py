"""The state of one public call."""

import os
import secrets
import zlib
from collections.abc import Callable

import numpy as np
import torch

from neuralfe.errors import InputError, positive, whole
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.monitor import Monitor
from neuralfe.runtime.ranks import Ranks

Device = str | torch.device | None


class Run:
    """Owns the seed and its streams, the clock, the device and the count of energy evaluations."""

    def __init__(
        self,
        *,
        seconds: float | None = None,
        seed: int | None = None,
        device: Device = None,
        works_on: Callable[[torch.device], bool] = lambda device: True,
    ) -> None:
        self.budget = Budget(None if seconds is None else positive("seconds", seconds, "Or leave it out."))
        self.device = _choose_device(device, works_on)
        self.ranks = Ranks(self.device)
        self.seed = self.ranks.agree(secrets.randbits(48) if seed is None else whole("seed", seed, 0))
        self.monitor = Monitor()
        self.evaluations = 0
        self._streams: dict[str, torch.Generator] = {}

    @property
    def effort(self) -> float:
        """Seconds so far; without a clock, energy evaluations, so that a seed repeats every choice made from them."""
        return self.evaluations if self.budget.seconds is None else self.budget.elapsed

    def seed_for(self, name: str) -> int:
        entropy = np.random.SeedSequence(self.seed, spawn_key=(zlib.crc32(name.encode()), self.ranks.rank))
        return int(entropy.generate_state(1, np.uint64)[0] >> np.uint64(1))

    def stream(self, name: str) -> torch.Generator:
        """Random numbers that are independent of every other name's, and of every other rank's."""
        if name not in self._streams:
            self._streams[name] = torch.Generator(self.device).manual_seed(self.seed_for(name))
        return self._streams[name]


def _choose_device(device: Device, works_on: Callable[[torch.device], bool]) -> torch.device:
    own_gpu = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
    if device is None:
        return own_gpu if torch.cuda.is_available() and works_on(own_gpu) else torch.device("cpu")
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        raise InputError(f"device is {device!r}; use 'cpu', 'cuda' or 'cuda:N'.") from None
    if chosen.type != "cpu" and not (chosen.type == "cuda" and (chosen.index or 0) < torch.cuda.device_count()):
        raise InputError(f"device is {device!r}, but PyTorch finds no such CUDA device here. Use device='cpu'.")
    chosen = own_gpu if chosen == torch.device("cuda") else chosen
    if not works_on(chosen):
        raise InputError(f"The energy fails on {chosen}. Move the tensors that it uses there, or use another device.")
    return chosen
