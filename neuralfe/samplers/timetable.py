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
    """At a time, or at each of a row of them."""
    # Indexing by a 0-d tensor would turn it into a Python number, which a trace freezes.
    pairs = ((times[1:-1] <= t[..., None]).sum(-1)[..., None] + torch.arange(2, device=times.device)).movedim(-1, 0)
    (early, late), (first, second) = (
        table.index_select(0, pairs.flatten()).unflatten(0, pairs.shape) for table in (times, values)
    )
    weight = ((t - early) / (late - early)).clamp(0, 1).to(first.dtype)
    return torch.lerp(first, second, weight.reshape(weight.shape + (1,) * (values.ndim - 1)))
