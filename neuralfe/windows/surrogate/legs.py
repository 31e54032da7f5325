"""The surrogate's own free energy, by thermodynamic integration from an ideal gas or an Einstein crystal."""

import math
from dataclasses import dataclass, replace

import numpy as np

from neuralfe.estimators.quadrature import Mean, gauss_rule, mean_of
from neuralfe.result import Array
from neuralfe.runtime.threads import on_all_cores
from neuralfe.windows.surrogate.kernel import Potential
from neuralfe.windows.surrogate.walker import Walker

_NODES = 16  # Of one leg.
_SETTLING, _TRIAL = 24, 24  # Moves.
_MOST_BLOCKS, _DROPPED = 512, 0.05
_SOFTENED = 0.7  # The repulsive fluid's strength, which keeps it farther from freezing than the liquid is.
_STIFFENED = 2.0  # The springs', so that atoms which ignore each other still keep apart.
_ENERGY = np.eye(7)[0]


class Node:
    """One chain, and the mean of `constant` + `factors`·(energy, virial) of the `observed` potential."""

    def __init__(self, walker: Walker, observed: Potential, factors: Array, constant: float = 0.0) -> None:
        self.walker, self.observed, self.factors, self.constant = walker, observed, factors, constant
        self.block, self.blocks = 4, list[Array]()  # Moves in one; and their means.

    @property
    def moves(self) -> int:
        return self.block * len(self.blocks)

    def settle(self) -> None:
        self.walker.tune(3 * _SETTLING)

    def extend(self, moves: float) -> None:
        goal = self.moves + moves
        while self.moves < goal:
            self.blocks.append(self.walker.measure(self.block, self.observed))
            if len(self.blocks) == _MOST_BLOCKS:
                self.block, self.blocks = (
                    2 * self.block,
                    list(np.reshape(self.blocks, (_MOST_BLOCKS // 2, 2, -1)).mean(1)),
                )

    def mean(self, half: int | None = None) -> Mean:
        rows = np.array(self.blocks[int(_DROPPED * len(self.blocks)) :])
        rows = rows if half is None else np.array_split(rows, 2)[half]
        return mean_of(self.constant + rows[:, :7] @ self.factors, rows[:, 7:])


@dataclass(frozen=True, eq=False)
class Leg:
    """β(F₁ − F₀) = Σ weights·⟨β(U₁ − U₀)⟩ at the nodes of U₀ + λ(U₁ − U₀). `start` is a chain at λ = 0."""

    nodes: list[Node]
    weights: Array
    start: Walker

    @classmethod
    def down_to(cls, first: Potential, walker: Walker) -> "Leg":
        """From `walker`, which has U₁. Each node's chain begins where that of the next one up has settled."""
        last = walker.potential
        gap, start = last.plus(1.0, first, -1.0), walker.branch(first)
        if start.cell.sites is not None:
            shake = start.noise.standard_normal(start.x.shape) / math.sqrt(start.beta * first.spring)
            start.x = start.cell.sites + shake - shake.mean(0)
        start.tune(2 * _SETTLING)
        ends = (start, walker.branch())
        low, high = (np.std([end.measure(1, gap)[0] for _ in range(_TRIAL)]) + 1e-3 / walker.beta for end in ends)
        lams, weights = gauss_rule(_NODES, float(low / high))
        nodes = []
        for lam in lams[::-1]:
            walker = walker.branch(last.plus(lam, first, 1 - lam))
            walker.tune(_SETTLING // 2)
            nodes.append(Node(walker, gap, walker.beta * _ENERGY))
        return cls(nodes[::-1], weights, start)


def from_ideal_gas(walker: Walker, repulsion: Potential) -> tuple[float, list[Leg]]:
    """βF = −N ln V, and the legs from there. Repulsion comes first, so that no vapour condenses on the way."""
    attraction = Leg.down_to(repulsion.plus(_SOFTENED, repulsion, 0.0), walker)
    ideal = Leg.down_to(repulsion.plus(0.0, repulsion, 0.0), attraction.start)
    return -len(walker.x) * math.log(walker.cell.volume), [ideal, attraction]


def from_einstein_crystal(walker: Walker) -> tuple[float, list[Leg]]:
    """βF = −ln[(V/N)·N^(3/2)·(2π/βk)^(3(N−1)/2)], and the leg from there (Frenkel and Ladd, 1984).

    The springs end at the mean positions. The factor N^(3/2) turns a fixed mean position into one pinned atom.
    """
    scouts, count = [walker.branch() for _ in range(4)], len(walker.x)
    snapshots: list[list[Array]] = [[] for _ in scouts]

    def look(index: int) -> None:
        for _ in range(_TRIAL):
            scouts[index].move(2)
            snapshots[index].append(scouts[index].x)

    on_all_cores(look, range(len(scouts)))
    x = np.concatenate(snapshots)
    stiffness = _STIFFENED / float(x.var(0).mean())
    springs = Potential(walker.potential.bin, 0 * walker.potential.pairs[..., :2], spring=stiffness / walker.beta)
    walker = walker.branch()
    walker.cell = replace(walker.cell, sites=x.mean(0))
    log_z = math.log(walker.cell.volume * math.sqrt(count)) + 1.5 * (count - 1) * math.log(2 * math.pi / stiffness)
    return -log_z, [Leg.down_to(springs, walker)]
