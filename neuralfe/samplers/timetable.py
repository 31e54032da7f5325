"""A tabulated function of time that can be traced and mapped over nodes."""

import torch
from torch import Tensor, nn


class Timetable(nn.Module):
    """Linear between the rows of `values`, (count, ...), at the rising `times`, (count,)."""

    times: Tensor
    values: Tensor

    def __init__(self, times: Tensor, values: Tensor, dtype: torch.dtype) -> None:
        super().__init__()
        self.register_buffer("times", times.double(), persistent=False)
        self.register_buffer("values", values.to(dtype), persistent=False)

    def forward(self, t: Tensor) -> Tensor:
        return interpolate(self.times, self.values, t)


def interpolate(times: Tensor, values: Tensor, t: Tensor) -> Tensor:
    # Indexing by a 0-d tensor would turn it into a Python number, which a trace freezes.
    pair = (times[1:-1] <= t).sum() + torch.arange(2, device=times.device)
    (early, late), (first, second) = times.index_select(0, pair), values.index_select(0, pair)
    return torch.lerp(first, second, ((t - early) / (late - early)).clamp(0, 1).to(first.dtype))
