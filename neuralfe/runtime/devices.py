"""Which device a call runs on."""

import os
import warnings
from collections.abc import Callable

import torch

from neuralfe.errors import InputError

Device = str | torch.device | None
_REMEDY = "Move the tensors that its functions use (energy, coordinate, sigma, flux) there"


def choose_device(device: Device, works_on: Callable[[torch.device], bool]) -> torch.device:
    """The device asked for; without one, this process's GPU if there is one and the system `works_on` it.

    Under `torchrun` the ranks of a machine take its GPUs in turn, and share them if there are too few.
    """
    gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
    try:
        chosen = torch.device(("cuda" if gpus else "cpu") if device is None else device)
    except (RuntimeError, TypeError):
        raise InputError(f"device is {device!r}; use 'cpu', 'cuda' or 'cuda:N'.") from None
    if chosen.type != "cpu" and not (chosen.type == "cuda" and (chosen.index or 0) < gpus):
        raise InputError(f"device is {device!r}, but PyTorch finds no such CUDA device here. Use device='cpu'.")
    if chosen.type == "cuda":
        chosen = _own_gpu(chosen.index, gpus)
    if (device is None and not gpus) or works_on(chosen):
        return chosen
    if device is not None:
        raise InputError(f"The system fails on {chosen}. {_REMEDY}, or use another device.")
    warnings.warn(f"The system fails on {chosen}, so it runs on the CPU. {_REMEDY}, or say device='cpu'.", stacklevel=2)
    return torch.device("cpu")


def _own_gpu(index: int | None, gpus: int) -> torch.device:
    rank = os.environ.get("LOCAL_RANK")
    if index is None:
        index = torch.cuda.current_device() if rank is None else int(rank) % gpus
    if rank is not None:
        # Whatever says only "cuda" from here on, in the user's energy or in the compiler, must not land on GPU 0.
        torch.cuda.set_device(index)
    return torch.device("cuda", index)
