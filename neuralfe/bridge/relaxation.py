"""How fast Markov chains forget where they were, from single moves of many of them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from neuralfe.geometry.euclidean import Geometry, PathState
from neuralfe.mcmc.wells import Well
from neuralfe.models.base import Model
from neuralfe.systems.graph import LARGE

_MOVES = 2048


class Relaxation:
    """A quantity f relaxes at the rate E[(Δf)²]/2Var f a move.

    The slowest is sought among the energy, the coordinates, and the directions in which the chains spread farthest for
    the size of their steps. Jumps to the model's draws take chains between the `wells`, so f varies within each alone.

    A large state always has some slow motion, which its model draws anew each time. Its large weights are mostly sums
    of many small misfits, so there f is ln w itself: under all local moves, among typical chains or heavy ones.
    """

    def __init__(self, geometry: Geometry, model: Model, wells: Sequence[Well]) -> None:
        self.geometry, self.model, self.wells = geometry, model, wells
        self._moves: list[tuple[Tensor, Tensor]] = []
        self._weights: dict[bool, list[Tensor]] = {}
        self._by_weights = geometry.system.dim > LARGE and model.nudges

    def add_weights(self, before: Tensor, after: Tensor, *, heavy: bool = False) -> None:
        """ln w of each chain."""
        if self._by_weights:
            self._weights.setdefault(heavy, []).append(torch.stack([before, after]))

    def add(self, before: PathState, after: PathState) -> None:
        if not self._by_weights and len(self._moves) * len(before["x"]) < _MOVES:
            x, energy = (torch.stack([before[name], after[name]], 1) for name in ("x", "energy"))
            self._moves.append((x, energy))

    @torch.no_grad()
    def rate(self) -> float:
        if self._by_weights:
            pairs = [torch.cat(moves[len(moves) // 4 :], 1) for moves in self._weights.values()]
            return min(float((f.diff(dim=0).square().mean() / (2 * f.var())).nan_to_num(1.0)) for f in pairs)
        x, energy = (torch.cat(parts) for parts in zip(*self._moves, strict=True))  # (moves, 2, …): before, after.
        labels = torch.zeros_like(energy[:, 0]).long()
        if len(self.wells) > 1:
            labels = torch.stack([well.squares(x[:, 0]) for well in self.wells]).argmin(0)
        if self.geometry.euclidean:
            y = _centred(self.geometry.shrink(x).double(), labels)
            y = torch.cat([_centred(x.double(), labels), y @ torch.linalg.eigh(y[:, 1].T @ y[:, 1])[1][:, -3:]], -1)
        else:
            y = self.model.encode(x.flatten(0, 1))[0].unflatten(0, (-1, 2)).double()
            y = torch.cat([y, y.cos(), y.sin()], -1)  # Some may be angles.
        f = torch.cat([y, _centred(energy[..., None].double(), labels)], -1)
        f = f.permute(2, 0, 1).flatten(1).contiguous()
        ranks = torch.searchsorted(f.sort().values, f).double().unflatten(1, (-1, 2))  # Tails may be heavy.
        rates = ranks.diff().square().mean((1, 2)) / (2 * ranks.var((1, 2)))
        return float(rates.nan_to_num(1.0).min())  # What is constant, as the energy between walls, is not slow.


def _centred(f: Tensor, labels: Tensor) -> Tensor:
    """Less its median among the moves of each label."""
    f = f.clone()
    for label in labels.unique():
        f[labels == label] -= f[labels == label].flatten(0, 1).median(0).values
    return f
