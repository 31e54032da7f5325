"""How many independent values a series is worth."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.special import stdtrit

from neuralfe.result import Array

_LONGEST = 2**16  # Longer series are averaged in blocks first, which keeps the variance of their mean.
_SIGNIFICANT = 3.0


@dataclass(frozen=True)
class Correlation:
    """The variance of a series' mean over that of as many independent values, g = 1 + 2Σρ_k.

    `inefficiency` is exactly 1 unless the correlation is beyond chance. `cautious` is the plain estimate, for
    intervals, and `freedom` its degrees of freedom. Neither is below 1.
    """

    inefficiency: float
    cautious: float
    freedom: float


def is_sorted(values: Array) -> bool:
    """Whether the order is the values' own, and so says nothing of how they were sampled."""
    monotone = (values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all()
    return bool(monotone and np.count_nonzero(values[1:] != values[:-1]) >= 9)


def correlation(series: Array) -> Correlation:
    """Geyer's initial monotone sequence estimate for a finite `series`, (n,), in the order of sampling."""
    count = len(series)
    centred = series - series.mean()
    variance = float(np.square(centred).mean())
    if count < 10 or variance == 0 or series.min() == series.max() or is_sorted(series):
        return Correlation(1.0, 1.0, max(count - 1, 1))
    block = -(-count // _LONGEST)
    size = count // block
    blocks = centred[: size * block].reshape(size, block).mean(1)
    length = fft.next_fast_len(2 * size, real=True)
    covariance = fft.irfft(np.abs(fft.rfft(blocks, length)) ** 2, length)[: size // 2 * 2] / size
    pairs = np.minimum.accumulate(covariance.reshape(-1, 2).sum(1))
    pairs = pairs[pairs > 0]
    lags = max(4 * len(pairs) - 1, 1)
    # Subtracting the sample's own mean lowers every covariance by the variance of that mean.
    estimate = (2 * pairs.sum() - covariance[0]) * block / variance / max(1 - lags / size, 0.5)
    cautious = float(np.clip(estimate, 1.0, count))
    neighbours = float((centred[1:] * centred[:-1]).mean()) / variance * math.sqrt(count)
    # On independent values the sum stops only where it has run high, so it needs a stricter test.
    summed = (cautious - 1) / math.sqrt(2 * lags / size)
    if neighbours > _SIGNIFICANT or summed > 1.5 * _SIGNIFICANT:
        return Correlation(cautious, cautious, max(size / lags, 1.0))
    return Correlation(1.0, cautious, count - 1)


def half_width(*parts: tuple[float, Correlation]) -> float:
    """Half the 95% interval of a sum of means, each given as its variance if independent, and its correlation."""
    variances = [variance * series.cautious for variance, series in parts]
    total = sum(variances)
    if not 0 < total < math.inf:
        return total
    freedom = 1 / sum((part / total) ** 2 / series.freedom for part, (_, series) in zip(variances, parts, strict=True))
    return float(stdtrit(freedom, 0.975)) * math.sqrt(total)


def drift(series: Array) -> float:
    """The mean of the second half less that of the first, in standard errors."""
    if len(series) < 40 or is_sorted(series):
        return 0.0
    first, second = np.array_split(series, 2)
    variance = sum(float(half.var(ddof=1)) * correlation(half).cautious / len(half) for half in (first, second))
    return float(second.mean() - first.mean()) / math.sqrt(variance) if variance > 0 else 0.0
