"""The law of one step's displacement."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Gaussian:
    """Mean (paths, n) and independent components. `sd` is (paths, n), or (paths, 1) or 0-d for one value in all."""

    mean: Tensor
    sd: Tensor

    def colour(self, residual: Tensor) -> Tensor:
        """The displacement, less its mean, that a standard normal `residual` stands for."""
        return self.sd * residual

    def whiten(self, deviation: Tensor) -> Tensor:
        return deviation / self.sd

    def log_volume(self, freedom: int) -> Tensor:
        """ln det of `colour`, on a space of `freedom` dimensions."""
        if self.sd.ndim == 0:
            return freedom * self.sd.log()
        return self.sd.log().sum(-1) * (freedom / self.sd.shape[-1])

    def log_density(self, residual: Tensor, freedom: int) -> Tensor:
        """Without the powers of 2π, which cancel between the two directions."""
        return -0.5 * (residual * residual).sum(-1) - self.log_volume(freedom)
