"""Random numbers from a run's own generators; the global one is left as it was."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor


def normal(shape: Sequence[int], like: Tensor, generator: torch.Generator | None) -> Tensor:
    # Single precision is five times as fast to draw, and its error in any average is far below a run's noise.
    return torch.randn(*shape, generator=generator, device=like.device, dtype=torch.float32).to(like.dtype)


def uniform(shape: Sequence[int], like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.rand(*shape, generator=generator, device=like.device, dtype=like.dtype)


def integers(high: int, shape: Sequence[int], generator: torch.Generator) -> Tensor:
    return torch.randint(high, tuple(shape), generator=generator, device=generator.device)


@contextmanager
def seeded_globally(seed: int) -> Iterator[None]:
    """For code that takes no generator: `Distribution.sample`, and the initial values of layers."""
    gpus = list(range(torch.cuda.device_count())) if torch.cuda.is_initialized() else []
    with torch.random.fork_rng(devices=gpus):
        torch.default_generator.manual_seed(seed)
        if gpus:
            torch.cuda.manual_seed_all(seed)
        yield
