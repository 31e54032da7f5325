"""Control variates from forces. For any smooth field g, ⟨g·∇U − ∇·g⟩ = 0 under e^(−U), by parts.

With g = Σ∇S, for the covariance Σ and a polynomial S, that is close to S's own degree times S. So the cubic and quartic
terms of a crystal's energy, which are most of its noise, can be subtracted without knowing their mean.
"""

import itertools

import numpy as np
import torch
from torch import Tensor

from neuralfe.geometry.bonds import Clusters
from neuralfe.result import Array

_FOLDS = 8
_RIDGES = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0)


class Polynomials:
    """One control variate for each monomial of a cluster's local coordinates, to degree 4, summed over the clusters."""

    def __init__(self, clusters: Clusters, root: Tensor) -> None:
        """The rows of `root`, (freedom, dim), are displacements whose squares sum to the covariance."""
        self.clusters = clusters
        local = clusters.local(root)
        self.unit = float(local.square().sum(-1).mean().sqrt())
        self.covariance = torch.nn.functional.pad(local @ local.mT / self.unit**2, (1, 0)).float()
        self.columns = _monomials(local.shape[1]).to(root.device)

    def __call__(self, displacement: Tensor, drift: Tensor) -> Tensor:
        """(rows, monomials), for flat displacements from the centre and for Σ∇U at each, both (rows, dim)."""
        return torch.cat([self._of(*parts) for parts in zip(displacement.split(16), drift.split(16), strict=True)])

    def _of(self, displacement: Tensor, drift: Tensor) -> Tensor:
        y, pull = (self.clusters.local((part / self.unit).float()).permute(2, 0, 1) for part in (displacement, drift))
        y = torch.nn.functional.pad(y, (1, 0), value=1.0)  # A factor of 1 brings in the lower degrees.
        squares, size = (y[..., None] * y[..., None, :]).flatten(2), y.shape[-1]
        along = (pull[..., None] * y[..., None, :] - 3 * self.covariance).flatten(2)
        terms = (along.mT @ squares).reshape(len(y), (size - 1) * size**3)
        return terms.new_zeros(len(y), int(self.columns.max()) + 1).index_add(1, self.columns, terms)[:, 1:]


def _monomials(size: int) -> Tensor:
    """A column for each product of four factors, where 0 stands for 1 and the first is never 1.

    Those that a mirror image would cancel get column 0, and those that differ by the order of two arms share theirs.
    """
    mirrors = [(2,), (3,)] if size == 3 else [(3, 6)]
    names: dict[tuple[int, ...], int] = {(): 0}
    columns = []
    for factors in itertools.product(range(1, size + 1), *[range(size + 1)] * 3):
        swapped = [(factor + 2) % size + 1 if factor else 0 for factor in factors]
        odd = any(sum(factor in axes for factor in factors) % 2 for axes in mirrors)
        columns.append(names.setdefault(() if odd else tuple(min(sorted(factors), sorted(swapped))), len(names)))
    return torch.tensor(columns)


def predict(values: Array, variates: Array, positions: Array) -> Array:
    """The part of `values`, (n,), that the `variates`, (n, k), explain; it has a mean of 0 if they have.

    Ridge regression. `positions`, in [0, 1), splits the samples into folds, and each is predicted from the others, so
    that no sample is fitted to itself. Zero if that does not lessen the variance.
    """
    variates = variates / np.maximum(np.sqrt(np.square(variates).mean(0)), 1e-300)
    folds = [(positions * _FOLDS).astype(int) == fold for fold in range(_FOLDS)]
    grams = np.stack([variates[fold].T @ variates[fold] for fold in folds]) / len(values)
    moments = np.stack([variates[fold].T @ values[fold] for fold in folds]) / len(values)
    guesses = np.zeros((len(values), len(_RIDGES) + 1))
    for fold, gram, moment in zip(folds, grams.sum(0) - grams, moments.sum(0) - moments, strict=True):
        sizes, axes = np.linalg.eigh(gram)
        guesses[fold, 1:] = variates[fold] @ (axes @ ((moment @ axes)[:, None] / (sizes[:, None] + _RIDGES)))
    return guesses[:, np.square(values[:, None] - guesses).sum(0).argmin()]
