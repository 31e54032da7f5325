"""The processes of one `torchrun` job. Outside such a job the group has one member and every exchange is free."""

import atexit
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

Value = TypeVar("Value")


class RankLostError(ConnectionError):
    """Another process of the job has died."""


class Ranks:
    """Every exchange goes through the host, by Gloo, whatever the `device`.

    Little is exchanged, and the host reads all of it. NCCL would take no CPU tensors, and no two ranks on one GPU.
    """

    def __init__(self, device: torch.device | None = None) -> None:
        launched = "TORCHELASTIC_RUN_ID" in os.environ or {"RANK", "MASTER_ADDR"} <= os.environ.keys()
        if launched and int(os.environ.get("WORLD_SIZE", "1")) > 1 and not dist.is_initialized():
            dist.init_process_group("gloo")
            atexit.register(_leave)
        joined = dist.is_available() and dist.is_initialized()
        self.rank = dist.get_rank() if joined else 0
        self.size = dist.get_world_size() if joined else 1
        # The user's program may have made the default group, for another backend.
        self._group = _gloo_beside(dist.group.WORLD) if joined and dist.get_backend() != "gloo" else None

    def gather(self, value: Value) -> list[Value]:
        """Every member's `value`, in order of rank."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        with self._exchange():
            dist.all_gather_object(values, value, self._group)
        return values

    def agree(self, value: Value) -> Value:
        """The leader's `value`. Every branch that depends on a clock or on noise goes through here."""
        return self.gather(value)[0]

    def average(self, tensor: Tensor) -> Tensor:
        if self.size == 1:
            return tensor
        total = tensor.to("cpu", copy=True)
        with self._exchange():
            dist.all_reduce(total, group=self._group)
        return (total / self.size).to(tensor.device)

    @contextmanager
    def _exchange(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise RankLostError(
                f"Rank {self.rank} lost contact with another process of the job, which has probably died. Training "
                "that was given a folder has its last checkpoint there: start the job again with --resume."
            ) from error


def leads() -> bool:
    """Whether this is the one process that prints and writes."""
    return not (dist.is_available() and dist.is_initialized()) or dist.get_rank() == 0


@cache
def _gloo_beside(world: object) -> Any:
    return dist.new_group(backend="gloo")


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()
