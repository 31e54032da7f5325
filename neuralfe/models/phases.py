"""An energy of angles as −Σ Re(J·e^{i n·θ}), where each n is a few of ±1: bonds, plaquettes and fields."""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import combinations

import numpy as np
import torch
from scipy import sparse, special
from scipy.sparse.linalg import LinearOperator, lsqr
from torch import Tensor

from neuralfe.runtime.noise import uniform
from neuralfe.systems.calculus import value_and_gradient
from neuralfe.systems.graph import Energy, find_graph, search_price

_PROBES, _POINTS = 3, 96  # Random configurations: for the Hessians, and for the forces that fix each J.
_MOST_NEIGHBOURS, _LONGEST = 32, 6  # Of an angle, in the mean; and the angles in one phase.
_SAME = 1e-3  # The relative difference of two changes of force that are one.
_EXPLAINED = 0.6  # Of the forces' variance.
_WEAK = 0.004  # A J that is left out.

Phase = frozenset[tuple[int, int]]  # n·θ, as pairs of a coordinate and its sign.
Terms = dict[Phase, complex]


def find_terms(energy: Energy, like: Tensor) -> Terms:
    """From forces at random angles; none, if they do not explain those. `like` is one configuration."""
    size, ones = len(like), torch.ones_like(like)
    y = 2 * math.pi * uniform((_POINTS, size), like, torch.Generator(like.device).manual_seed(0))
    graph = find_graph(energy, y, ones, search_price(size))
    probes = graph.hessians(energy, y[:_PROBES], ones, ones.expand(_PROBES, -1))
    changes = torch.stack([entries for entries, _ in probes], 1).double().cpu().numpy()
    felt = (np.abs(changes).max(1) > _WEAK) & (graph.rows != graph.columns).numpy()
    if felt.sum() > _MOST_NEIGHBOURS * size:
        return {}
    phases = [*_phases(graph.rows.numpy()[felt], graph.columns.numpy()[felt], changes[felt])]
    phases += [frozenset({(axis, 1)}) for axis in range(size)]
    gradient = value_and_gradient(energy, y, through=False)[1].double().cpu().numpy()
    return _fitted(phases, y.double().cpu().numpy(), gradient) if np.isfinite(gradient).all() else {}


def _phases(rows: np.ndarray, columns: np.ndarray, changes: np.ndarray) -> Iterator[Phase]:
    """When one angle moves, the others in a term all feel the same change of force, but for their signs.

    That leaves open the sign of the one that moved. The right one is that on which all members agree.
    """
    groups: dict[int, list[tuple[np.ndarray, list[tuple[int, int]]]]] = defaultdict(list)
    for row, column, change in zip(rows.tolist(), columns.tolist(), changes, strict=True):
        for first, members in groups[column]:
            sign = 1 if first @ change > 0 else -1
            if np.abs(first - sign * change).max() < _SAME * np.abs(first).max():
                members.append((row, sign))
                break
        else:
            groups[column].append((change, [(row, 1)]))
    votes = Counter(
        _upright(frozenset([*members, (column, sign)]), 1)[0]
        for column, own in groups.items()
        for _, members in own
        for sign in (1, -1)
    )
    return (phase for phase, count in votes.items() if count == len(phase) <= _LONGEST)


def _fitted(phases: list[Phase], y: np.ndarray, gradient: np.ndarray) -> Terms:
    """By least squares. Those J are kept that stand out from what the terms leave unexplained."""
    term, axis, sign = np.array([(index, *member) for index, phase in enumerate(phases) for member in phase]).T
    vectors = sparse.csr_array((sign.astype(float), (term, axis)), (len(phases), y.shape[1]))
    angles = vectors @ y.T
    waves = np.stack([np.sin(angles), np.cos(angles)])

    def predicted(parts: np.ndarray) -> np.ndarray:
        return (vectors.T @ np.einsum("kt,ktp->tp", parts.reshape(2, -1), waves)).ravel()

    def projected(forces: np.ndarray) -> np.ndarray:
        return np.einsum("ktp,tp->kt", waves, vectors @ forces.reshape(-1, len(y))).ravel()

    design = LinearOperator((gradient.size, 2 * len(phases)), predicted, projected, dtype=float)
    parts, _, _, left, *_ = lsqr(design, gradient.T.ravel(), iter_lim=24)
    if left**2 > (1 - _EXPLAINED) * np.square(gradient).sum():
        return {}
    least = max(_WEAK, 5 * left / math.sqrt(gradient.size * len(y) / 2))
    couplings = (complex(*pair) for pair in parts.reshape(2, -1).T.round(4))
    return {phase: coupling for phase, coupling in zip(phases, couplings, strict=True) if abs(coupling) > least}


def _negated(phase: Phase) -> Phase:
    return frozenset((axis, -sign) for axis, sign in phase)


def _upright(phase: Phase, coupling: complex) -> tuple[Phase, complex]:
    """The same term, with a plus on its first coordinate."""
    return (phase, coupling) if min(phase)[1] > 0 else (_negated(phase), coupling.conjugate())


def integrate_out(terms: Terms, size: int, most: int) -> list[tuple[int, Terms]]:
    """The angles in an order to draw them in. Each has at most so many staples s with weights w, the strongest first,
    such that its density given the earlier ones is about exp Re Σ w·e^{i(s − θ)}.

    The angle in the fewest terms is integrated out first. That leaves ln I₀(|Σ w·e^{is}|), whose expansion ties each
    pair of its staples with J = w·w̄′·I₁(R)/(R·I₀(R)), for R = Σ|w|. This is right both in weak and in strong coupling.
    """
    terms, longest = dict(terms), 2 * max(map(len, terms), default=2) - 2
    touching: list[dict[Phase, None]] = [{} for _ in range(size)]
    for phase in terms:
        for axis, _ in phase:
            touching[axis][phase] = None
    keys = [(len(own), 0, axis) for axis, own in enumerate(touching)]
    waiting, taken = sorted(keys), list[tuple[int, Terms]]()
    while waiting:
        key = heapq.heappop(waiting)
        if key is not keys[last := key[-1]]:
            continue
        staples, near = [], set[int]()
        for phase in touching[last]:
            coupling, rest = terms.pop(phase), phase - {(last, 1), (last, -1)}
            staples.append((rest, coupling) if (last, -1) in phase else (_negated(rest), coupling.conjugate()))
            for axis, _ in rest:
                del touching[axis][phase]
                near.add(axis)
        staples = sorted(staples, key=lambda staple: -abs(staple[1]))[:most]
        total = sum(abs(weight) for _, weight in staples) + 1e-12
        factor = float(special.i1e(total) / special.i0e(total)) / total
        for (one, weight), (other, partner) in combinations(staples, 2):
            joined, coupling = (one - other) | _negated(other - one), factor * weight * partner.conjugate()
            if abs(coupling) > _WEAK and len(joined) <= longest and not one & _negated(other):
                phase, coupling = _upright(joined, coupling)
                terms[phase] = terms.get(phase, 0) + coupling
                for axis, _ in phase:
                    touching[axis][phase] = None
        taken.append((last, dict(staples)))
        for axis in near:
            keys[axis] = len(touching[axis]), -len(taken), axis
            heapq.heappush(waiting, keys[axis])
    return taken[::-1]
