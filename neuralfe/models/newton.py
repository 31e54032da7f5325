"""Gauss–Newton steps for the locations of an autoregressive model's bent coordinates."""

import torch
from torch import Tensor

from neuralfe.models.autoregressive import Autoregressive

_STEP = 0.5
_DAMPING, _LEAST = 3.0, 1e-5  # Over the residuals' mean square; and over the mean of the matrix's diagonal.
_FIRST = 0.5  # The prior SD of a step of the first layer, over that of the others.
_FAR = 4.0  # In SDs of a parent. Beyond it a draw counts less, so that one that has run away does not rule.


class Newton:
    """Each step is δθ = (Σ I·J Jᵀ + λ)⁻¹ Σ J·r, for one coordinate's network at a time.

    J is the gradient of its location, and r its residual force, both in units of its scale. I is the Fisher information
    of a shift of its mixture. λ follows r², as in the method of Levenberg and Marquardt. The matrix is averaged over
    the last steps.
    """

    def __init__(self, model: Autoregressive, rows: Tensor) -> None:
        self.model, self.rows, self._matrix = model, rows, torch.zeros(())

    @torch.no_grad()
    def step(self, table: Tensor, values: Tensor, residuals: Tensor, known: Tensor, length: float) -> None:
        """`residuals`, (size, count), count where they are `known`. `length` is a factor on the step."""
        model, rows = self.model, self.rows
        site = model.network(table, rows)
        count, one = site.features.shape[1] // 2, torch.ones_like(site.log_scale)
        linear, gates = site.features[:, :count], site.inner.sigmoid()
        hidden = site.inner * gates
        weights = known[rows, None] * (1 + linear.square().sum(1, keepdim=True) / _FAR**2).rsqrt()
        through = (0.4 * _FIRST) * model.last[rows, 0, :, None] * (gates + hidden * (1 - gates))
        parts = [
            0.4 * hidden,
            one,
            linear * ((model.unit * model.pace)[rows] / site.first_log_scale.exp()),
            (through[:, :, None] * torch.cat([site.near[:, :count], one], 1)[:, None]).flatten(1, 2),
        ]
        jacobian = torch.cat(parts, 1).mul_((site.first_log_scale - site.log_scale).exp() * weights)
        target = residuals[rows, None] * site.log_scale.exp() * weights
        matrix = (jacobian @ jacobian.mT * model.shift_information(table, values, rows)).nan_to_num(0.0, 0.0, 0.0)
        self._matrix = matrix = (matrix + self._matrix) / 2 if self._matrix.ndim else matrix
        damping = _DAMPING * (target.square().mean((1, 2)) + 1e-4) + _LEAST * matrix.diagonal(0, 1, 2).mean(1)
        root, failed = torch.linalg.cholesky_ex(matrix + damping[:, None, None] * torch.eye(matrix.shape[1]))
        steps = torch.cholesky_solve(jacobian @ target.mT, root)[..., 0].nan_to_num(0.0, 0.0, 0.0)
        steps = steps * (_STEP * length * (failed == 0))[:, None]
        last, bias, skip, first = steps.split([part.shape[1] for part in parts], 1)
        first = _FIRST * first.unflatten(1, (model.width, -1))
        model.last[rows, 0] += last
        model.last_bias[rows, 0] += bias
        model.skip[rows, 0, :count] += skip
        model.first[rows, :, :count] += first[..., :count]
        model.first_bias[rows] += first[..., count:]
