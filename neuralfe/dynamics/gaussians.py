"""The distribution of one step's displacement."""

from dataclasses import dataclass

import torch
from torch import Tensor

from neuralfe.geometry.matrices import cholesky, dot, paths_last, product, solve_lower, times


@dataclass(frozen=True)
class Gaussian:
    """Mean (paths, n) and independent components. `sd` is (paths, n), or (paths, 1) or 0-d for one value in all."""

    mean: Tensor
    sd: Tensor

    def draw(self, residual: Tensor) -> Tensor:
        """The displacement that a standard normal `residual` stands for."""
        return torch.addcmul(self.mean, self.sd, residual)

    def whiten(self, deviation: Tensor) -> Tensor:
        return deviation / self.sd

    def log_volume(self, freedom: int) -> Tensor:
        """ln det of `draw`, in `freedom` dimensions."""
        if self.sd.ndim == 0:
            return freedom * self.sd.log()
        return self.sd.log().sum(-1) * (freedom / self.sd.shape[-1])

    def log_density(self, residual: Tensor, freedom: int) -> Tensor:
        """Without the powers of 2π, which cancel between the two directions."""
        return -0.5 * dot(residual, residual) - self.log_volume(freedom)


@dataclass(frozen=True)
class CorrelatedGaussian(Gaussian):
    """Covariance sd²·LLᵀ, with `sd` 0-d and L = `root` from `lower_root`: (paths, n, n), or (1, n, n) for all paths."""

    root: Tensor

    def draw(self, residual: Tensor) -> Tensor:
        return super().draw(times(self.root, residual))

    def whiten(self, deviation: Tensor) -> Tensor:
        return unmix(self.root, deviation) / self.sd

    def log_volume(self, freedom: int) -> Tensor:
        return freedom * self.sd.log() + self.root.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def lower_root(sigma: Tensor) -> Tensor:
    """Lower triangular L, (paths, n, n), with LLᵀ = σσᵀ for σ of shape (paths, n, k). NaN where that is singular."""
    sigma = paths_last(sigma)
    return cholesky(product(sigma, sigma.mT))


def unmix(root: Tensor, vector: Tensor) -> Tensor:
    """L⁻¹·vector, for L from `lower_root`."""
    if root.shape[-1] == 1:
        return vector / root[..., 0]
    if len(root) == 1:
        return torch.linalg.solve_triangular(root[0], vector.mT, upper=False).mT
    return solve_lower(root, vector[..., None])[..., 0]
