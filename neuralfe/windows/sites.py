"""Whether a solid stays solid: each atom near its own site."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from neuralfe.geometry.lattice import Lattice

_FARTHEST = 0.7  # An atom's mean distance from its site, over that of the nearest other site.
_LINDEMANN, _BRIEFLY = 0.24, 0.32  # Crystals melt at 0.15 to 0.22. A small cell may swing farther for a while.
_FROZEN = 0.6  # The fraction of the squared displacement that is a lasting distortion.
_HOLLOW = 0.4  # Binder's ratio. It is 1 for a Gaussian, 0.5 to 0.6 in a flat quartic well, and 0 on a shell.
_UNSTABLE = 1e-3  # A negative stiffness that counts, over the largest one.


@dataclass(frozen=True, eq=False)
class Sites:
    """`positions` is (atoms, d), `spacing` each one's distance from the nearest other, and `length` (V/N)^(1/d)."""

    positions: Tensor
    spacing: Tensor
    length: float

    def _displacements(self, x: Tensor) -> Tensor:
        moved = x.reshape(*x.shape[:2], *self.positions.shape) - self.positions
        return moved - moved.mean(-2, keepdim=True)

    def lindemann(self, x: Tensor) -> float:
        """The root mean square displacement over `length`, in the loosest chain of `x`, (steps, chains, dim)."""
        return float(self._displacements(x).square().sum(-1).mean((0, 2)).max().sqrt()) / self.length

    def departure(self, x: Tensor, *, brief: bool) -> str | None:
        """What shows that the chains `x`, (steps, chains, dim), have left the structure, if anything does."""
        distances = self._displacements(x).mean(0).norm(dim=-1)
        gone = distances > _FARTHEST * self.spacing
        if gone.any():
            chain = int(gone.sum(-1).argmax())
            atom = int(torch.argmax(distances[chain] / self.spacing))
            return (
                f"{int(gone[chain].sum())} of {len(self.spacing)} atoms left their sites (atom {atom} by "
                f"{distances[chain, atom]:.3g}, where its neighbour is {self.spacing[atom]:.3g} away)"
            )
        ratio = self.lindemann(x)
        if ratio > (_BRIEFLY if brief else _LINDEMANN):
            return f"atoms stray by {ratio:.0%} of their spacing (Lindemann's ratio)"
        return None

    def slow_departure(self, x: Tensor, centre: Tensor, lattice: Lattice | None, unstable: Tensor | None) -> str | None:
        """The same for long chains, which also show a distortion: of the `lattice` about its flat `centre`, or along
        the `unstable` modes.
        """
        found = self.departure(x, brief=False)
        if lattice is not None:
            found = found or _distortion(x - centre, lattice.average)
        if lattice is not None and unstable is not None:
            found = found or _hollow((x - centre).flatten(0, 1), unstable)
        return found


def _distortion(x: Tensor, average: Callable[[Tensor], Tensor]) -> str | None:
    """Whether long chains of displacements, (steps, chains, dim), have lost the translations that `average` is over."""
    broken = torch.stack([(mean - average(mean)).square().sum() for mean in x.mean(0)])
    if (broken / (broken + x.var(0).sum(-1))).max() > _FROZEN:
        return "it freezes into a distortion that breaks the lattice's translations"
    return None


def unstable_modes(hessian: Tensor) -> Tensor:
    """(dim, modes)"""
    stiffness, modes = torch.linalg.eigh((hessian + hessian.T) / 2)
    return modes[:, stiffness < -_UNSTABLE * stiffness.max()]


def _hollow(x: Tensor, modes: Tensor) -> str | None:
    """Whether displacements from the sites, (samples, dim), avoid them along the unstable `modes`.

    A distortion that hops between its variants has no mean. But its amplitude q keeps its size, so that Var |q|² falls
    below a Gaussian's 2 tr⟨qqᵀ⟩².
    """
    q = x @ modes
    moments = q.T @ q / len(q)
    if not modes.shape[1] or q.square().sum(1).var() >= _HOLLOW * 2 * moments.square().sum():
        return None
    size = float(moments.trace() * 3 / x.shape[1]) ** 0.5
    return f"what was sampled is distorted along its {modes.shape[1]} unstable modes, by {size:.2g} an atom"
