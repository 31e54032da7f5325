"""The three forms of `start`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from neuralfe.errors import InputError
from neuralfe.runtime.noise import seeded_globally


def as_positions(value: Any, name: str) -> Tensor:
    """A detached copy of `value` in float32 or float64, with finite entries."""
    try:
        tensor = torch.as_tensor(value).detach().clone()
    except (TypeError, ValueError, RuntimeError):
        raise InputError(
            f"{name} is a {type(value).__name__}. Give a tensor holding one configuration, Samples(tensor), or a "
            "torch.distributions.Distribution."
        ) from None
    if not (tensor.is_floating_point() or tensor.is_complex()):
        tensor = tensor.to(torch.get_default_dtype())
    if tensor.dtype not in (torch.float32, torch.float64):
        raise InputError(f"{name} has dtype {tensor.dtype}, which is the simulation's too. Use float32 or float64.")
    if tensor.numel() == 0 or not tensor.isfinite().all():
        raise InputError(f"{name} is empty, or holds NaN or infinity. Give finite coordinates.")
    return tensor


@dataclass(frozen=True, eq=False)
class Samples:
    """Configurations of the first state's equilibrium, (samples, *shape).

    `chains` labels the run that each came from. Without it they count as one run, in order.
    """

    tensor: Tensor
    chains: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "tensor", as_positions(self.tensor, "Samples(tensor)"))
        if self.tensor.ndim == 0:
            raise InputError("Samples(tensor) got one number; it needs shape (samples, *shape).")
        if self.chains is None:
            return
        labels = np.asarray(self.chains.cpu() if isinstance(self.chains, Tensor) else self.chains)
        if labels.shape != (len(self.tensor),):
            raise InputError(
                f"chains has shape {labels.shape} for {len(self.tensor)} samples; it must hold one label a sample."
            )
        object.__setattr__(self, "chains", torch.as_tensor(np.unique(labels, return_inverse=True)[1]))

    def in_order_of_chains(self) -> Tensor:
        if self.chains is None:
            return self.tensor
        return self.tensor[self.chains.argsort(stable=True).to(self.tensor.device)]


Start = Tensor | Samples | Distribution


def sample(distribution: Distribution, count: int, seed: int) -> Tensor:
    with seeded_globally(seed):
        return distribution.sample((count,)).detach()


def examples_of(start: Start) -> Tensor:
    """One or more configurations, (count, *shape)."""
    if isinstance(start, Distribution):
        return as_positions(sample(start, 256, seed=0), "A sample of start")
    if isinstance(start, Samples):
        return start.tensor[:: max(len(start.tensor) // 256, 1)]
    return start[None]
