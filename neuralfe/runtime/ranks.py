"""The processes of one `torchrun` job. Outside such a job the group has one member and every exchange is free."""

import atexit
import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import cache
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from neuralfe.runtime.roll_call import RollCall

Value = TypeVar("Value")
# A rank that dies closes its sockets, which the others see at once. So a slow one can be waited for.
_PATIENCE = timedelta(days=21)
_roll_call = RollCall()


class RankLostError(ConnectionError):
    """Another process of the job has died."""


class Ranks:
    """Every exchange goes through the host, by Gloo, whatever the `device`.

    Little is exchanged, and the host reads all of it. NCCL would take no CPU tensors, and no two ranks on one GPU.
    A call that not all ranks make has this process as its only member.
    """

    def __init__(self, device: torch.device | None = None) -> None:
        launched = "TORCHELASTIC_RUN_ID" in os.environ or {"RANK", "MASTER_ADDR"} <= os.environ.keys()
        self.rank, self.size = 0, 1
        if _in_group():
            rank, size = dist.get_rank(), dist.get_world_size()
        elif launched and dist.is_available():
            rank, size = int(os.environ.get("RANK", "0")), int(os.environ.get("WORLD_SIZE", "1"))
        else:
            return
        if size == 1 or not _roll_call.all_present(rank, size):
            return
        self.rank, self.size = rank, size
        with self._exchange():
            if not dist.is_initialized():
                dist.init_process_group("gloo")
                atexit.register(_leave)
            _gloo_beside(dist.group.WORLD)

    def gather(self, value: Value) -> list[Value]:
        """Every member's `value`, in order of rank."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        with self._exchange():
            dist.all_gather_object(values, value, _gloo_beside(dist.group.WORLD))
        return values

    def agree(self, value: Value) -> Value:
        """The leader's `value`. Every branch that depends on a clock or on noise goes through here."""
        return self.gather(value)[0]

    def average(self, tensor: Tensor) -> Tensor:
        if self.size == 1:
            return tensor
        total = tensor.to("cpu", copy=True)
        with self._exchange():
            dist.all_reduce(total, group=_gloo_beside(dist.group.WORLD))
        return (total / self.size).to(tensor.device)

    @contextmanager
    def _exchange(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise RankLostError(
                f"Rank {self.rank} lost contact with another process of the job, which has probably died. What "
                "was saved so far is whole."
            ) from error


def leads() -> bool:
    """Whether this is the one process that prints and writes."""
    return not _in_group() or _roll_call.apart or dist.get_rank() == 0


def _in_group() -> bool:
    return dist.is_available() and dist.is_initialized()


@cache
def _gloo_beside(world: object) -> Any:
    """The default group may be the user's, with another backend, and gives up on a rank after 30 minutes or less."""
    # Gloo's threads end only with the last reference to their group. One that outlives Python aborts the process.
    atexit.register(_gloo_beside.cache_clear)
    return dist.new_group(backend="gloo", timeout=_PATIENCE)


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()
