"""One small matrix for each path. LAPACK and `bmm` take them one by one; these take all paths in each operation."""

import torch
from torch import Tensor

_SMALL = 4  # Rows. Beyond this, the many operations cost more than they save.
_FEW_NUMBERS = 2048


def paths_last(value: Tensor) -> Tensor:
    """The same tensor, laid out with neighbouring paths side by side, where PyTorch can use vector instructions."""
    return value.movedim(0, -1).contiguous().movedim(-1, 0)


def dot(left: Tensor, right: Tensor) -> Tensor:
    """Scalar products along the last axis; the others broadcast. PyTorch sums slowly over a short axis."""
    if left.shape[-1] == 1 == right.shape[-1]:
        return (left * right)[..., 0]
    if not 1 < left.shape[-1] <= _SMALL or left.numel() < _FEW_NUMBERS:
        return (left * right).sum(-1)
    (first, other), *rest = zip(left.unbind(-1), right.unbind(-1), strict=True)
    total = first * other
    for first, other in rest:
        total = torch.addcmul(total, first, other)
    return total


def norm(vector: Tensor) -> Tensor:
    return dot(vector, vector).sqrt()


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """Each path's matrix, (paths, a, b) or (1, a, b), times its vector, (paths, b)."""
    if matrix.shape[-1] == 1:
        return matrix[..., 0] * vector
    return vector @ matrix[0].mT if len(matrix) == 1 else dot(matrix, vector[:, None])


def product(left: Tensor, right: Tensor) -> Tensor:
    """left @ right."""
    return left @ right if left.shape[-1] > _SMALL else dot(left[..., None, :], right.mT[..., None, :, :])


def cholesky(matrix: Tensor) -> Tensor:
    """The lower triangular root of (paths, n, n). It holds NaN where the matrix is not positive definite."""
    size = matrix.shape[-1]
    if size > _SMALL:
        root, failures = torch.linalg.cholesky_ex(matrix)
        return root.masked_fill(failures[:, None, None] > 0, torch.nan)
    rest, columns = matrix.permute(1, 2, 0), []
    for index, below in enumerate(matrix.new_ones(size, size).triu()[..., None]):
        column = rest[index] * below * rest[index, index].rsqrt()
        columns.append(column)
        rest = rest - column[:, None] * column
    return torch.stack(columns, 1).permute(2, 0, 1)


def solve_lower(root: Tensor, right: Tensor) -> Tensor:
    """root⁻¹ @ right, for lower triangular `root`, (paths, n, n), and `right`, (paths, n, m)."""
    if root.shape[-1] > _SMALL:
        return torch.linalg.solve_triangular(root, right, upper=False)
    root = root.permute(1, 2, 0)
    solved: list[Tensor] = []
    for index, row in enumerate(right.permute(1, 2, 0).contiguous()):
        for earlier, known in enumerate(solved):
            row = row - root[index, earlier] * known
        solved.append(row / root[index, index])
    return torch.stack(solved).permute(2, 0, 1)


def axis_widths(scale: Tensor) -> Tensor:
    """A geometry's scale along each axis while the others are held, (dim,)."""
    return scale if scale.ndim == 1 else 1 / torch.linalg.inv_ex(scale)[0].norm(dim=0)
