"""k-means, without random starts."""

import torch
from torch import Tensor


def clusters(points: Tensor, count: int) -> Tensor:
    """A label for each row. The widest class is halved along its longest axis, until there are `count`."""
    labels = torch.zeros(len(points), dtype=torch.long, device=points.device)
    for new in range(1, count):
        offsets = [(points - points[labels == label].mean(0)) * (labels == label)[:, None] for label in labels.unique()]
        widest = max(offsets, key=lambda part: float(part.square().sum()))
        labels = labels.masked_fill(widest @ torch.linalg.eigh(widest.T @ widest)[1][:, -1] > 0, new)
        for _ in range(12):
            centres = torch.stack([points[labels == label].mean(0) for label in labels.unique()])
            labels = torch.cdist(points, centres).argmin(1)
    return labels
