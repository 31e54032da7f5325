"""A posterior's result, in the user's parameters."""

import dataclasses
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from neuralfe.result import Array, Result, WeightedSamples, columns, resampled

_KEPT = 10_000


def summarised(result: Result, values_at: Callable[[Tensor], dict[str, Array]]) -> Result:
    """With its samples by name, and each number's mean, SD and quantiles of 2.5, 50 and 97.5% in `diagnostics`."""
    if result.samples is None:
        return result
    rows, counts = np.unique(resampled(result.samples.weights, _KEPT, result.seed), return_counts=True)
    values, weights, table = values_at(result.samples.x[rows]), counts / _KEPT, {}
    with np.errstate(all="ignore"):  # A heavy tail may overflow.
        for label, column in columns(values).items():
            mean = weights @ column
            quantiles = np.quantile(column, [0.025, 0.5, 0.975], weights=weights, method="inverted_cdf")
            table[label] = np.array([mean, np.sqrt(weights @ (column - mean) ** 2), *quantiles]).tolist()
    samples = WeightedSamples({name: torch.tensor(value) for name, value in values.items()}, torch.tensor(weights))
    return dataclasses.replace(result, samples=samples, diagnostics=result.diagnostics | {"parameters": table})
