"""Random numbers from a run's own generators; the global one is left as it was."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from neuralfe.runtime.compiler import Compiled

_BLOCK = 2**17


def normal(shape: Sequence[int], like: Tensor, generator: torch.Generator | None) -> Tensor:
    # Single precision is five times as fast to draw, and its error in any average is far below a run's noise.
    return torch.randn(*shape, generator=generator, device=like.device, dtype=torch.float32).to(like.dtype)


def box_muller(radial: Tensor, angular: Tensor) -> tuple[Tensor, Tensor]:
    """Two independent standard normal numbers, from each two integers that are uniform on [−2³¹, 2³¹).

    The angle covers half a turn, where short Taylor series are exact to rounding, and the radius has a sign.
    """
    signed, angle = radial + 0.5, angular * (math.pi / 2**32)
    radius = (-2 * (signed.abs() / 2**31).log()).sqrt()
    radius, square = torch.where(signed < 0, -radius, radius), angle * angle

    def series(lowest: int) -> Tensor:
        terms = [(-1) ** order / math.factorial(2 * order + lowest) for order in range(7 - lowest)]
        total = square * terms.pop()
        for term in terms[:0:-1]:
            total = (total + term) * square
        return total + terms[0]

    return radius * series(0), radius * angle * series(1)


_compiled_box_muller = Compiled(box_muller)


class BulkNormals:
    """Standard normal numbers for compiled steps on a CPU, where `torch.randn` would take longer than the step."""

    def __init__(self, generator: torch.Generator | None) -> None:
        self._bits = np.random.SFC64(int(torch.randint(2**62, (), generator=generator)))
        self._blocks: list[Tensor] = []

    def __call__(self, shape: Sequence[int], like: Tensor) -> Tensor:
        parts: list[Tensor] = []
        missing = math.prod(shape)
        while missing or not parts:
            if not self._blocks:
                # Converted here, since the compiler would do it one number at a time.
                bits = torch.from_numpy(self._bits.random_raw(_BLOCK).view(np.int32)).float()
                self._blocks = list(_compiled_box_muller(bits[:_BLOCK], bits[_BLOCK:]))
            block = self._blocks.pop()
            parts.append(block[:missing])
            if len(block) > missing:
                self._blocks.append(block[missing:])
            missing -= len(parts[-1])
        return (parts[0] if len(parts) == 1 else torch.cat(parts)).view(*shape).to(like.dtype)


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
