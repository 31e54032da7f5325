"""The natural scale of a Markov chain's steps."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from neuralfe.geometry.euclidean import Geometry, PathState
from neuralfe.geometry.level_set import LevelSet, combine
from neuralfe.geometry.matrices import times
from neuralfe.geometry.roots import Root, damped_root
from neuralfe.runtime.noise import normal
from neuralfe.samplers.frames import LARGEST_DENSE
from neuralfe.systems.graph import Graph, find_graph, search_price
from neuralfe.systems.problem import Problem

if TYPE_CHECKING:
    from neuralfe.mcmc.chains import Chains

_WORTHWHILE = 2.5  # The SD of the softest motion over a coordinate's own, from which a root repays its cost.
_WAIT = 3  # The chains' evaluations, over those of measuring their metric.
_ON_THE_WAY = 30_000  # Those between two measurements while λ changes.
_FACTORING = 1000  # The evaluations that its algebra counts as.


def natural_scale(system: Problem, geometry: Geometry, state: PathState, inverse_temperature: float) -> Tensor | None:
    """A new `scale` for `geometry`, in which each well is about 1 wide; None where the samples cannot tell.

    E[ffᵀ] is the mean curvature of βV, so unlike the samples' covariance it sees the width of a well and not the
    distance between wells. The covariance covers flat ground between walls.
    """
    assert geometry.scale is not None
    force, across = inverse_temperature * state["force"].double(), state["x"].new_zeros(1, system.dim).double()
    if isinstance(geometry, LevelSet):
        force, across = _on_level_set(force, state)
    size = force.norm(dim=-1, keepdim=True)
    force = force * (2 * size.quantile(0.9) / size).nan_to_num(1.0).clamp(max=1.0)
    y = geometry.shrink(state["x"]).double()
    y = y - y.mean(0)
    variance = y.square().mean(0) + across.square().sum(0)
    if not (variance > 0).all():
        return None
    count, dim = y.shape
    if dim == 1 or dim > LARGEST_DENSE or count < 8 * dim:
        factor = (force.square().mean(0) + 1 / variance).rsqrt()
        return (geometry.scale.double() * factor).to(geometry.scale) * 2**0.5
    covariance = y.T @ y / count + across.T @ across + 1e-6 * variance.diag()
    precision = (force.T @ force / count + torch.linalg.inv(covariance)) / 2
    root, failure = torch.linalg.cholesky_ex(torch.linalg.inv(precision))
    if failure or not root.isfinite().all():
        return None
    old = geometry.scale.double()
    return ((old if old.ndim == 2 else old.diag()) @ root).to(geometry.scale)


def has_sparse_metric(geometry: Geometry) -> bool:
    return geometry.system.dim > LARGEST_DENSE and geometry.euclidean and geometry.system.has_forces


class Coupling:
    """The metric of a large state: its mean Hessian, on the graph of its couplings. Clones of chains share one.

    It is measured whenever the chains have spent several times what that costs, and ever less often at one λ.
    """

    def __init__(self, evaluations: int) -> None:
        self.graph: Graph | None = None
        self._last, self._interval, self._lam = evaluations, 0.0, list[float]()

    def renewed(self, chains: "Chains", x: Tensor) -> tuple[Tensor, Root | None] | None:
        """A new scale and root from the samples `x`, if it is time, and if they differ from the diagonal ones."""
        system, run, lam, widths = chains.system, chains.run, chains.node["lam"], chains.geometry.scale
        price = search_price(system.dim) / _WAIT if self.graph is None else 2 * self.graph.price + _FACTORING
        spent, same = run.evaluations - self._last, lam.flatten().tolist() == self._lam
        if (
            spent < max(_WAIT * price, 2 * self._interval if same else _ON_THE_WAY * bool(self.graph))
            or widths is None
            or widths.ndim > 1
        ):
            return None

        def energy(at: Tensor) -> Tensor:
            return system.reduced(at, lam)

        self.graph = self.graph or find_graph(energy, x, widths, spent)
        halves = self.graph.mean_hessians(energy, x, widths, spent / _WAIT, chains.generator)
        sizes = np.maximum((halves[0].diagonal() + halves[1].diagonal()) / 2, 0.1) ** -0.5
        root = damped_root([half.multiply(sizes).multiply(sizes[:, None]).tocsr() for half in halves])
        self._last, self._interval, self._lam = run.evaluations, spent, lam.flatten().tolist()
        if root is None or root.longest() < _WORTHWHILE:
            return None if chains.geometry.root is None else (widths, None)
        return widths * torch.as_tensor(sizes).to(widths), root


def _on_level_set(force: Tensor, state: PathState) -> tuple[Tensor, Tensor]:
    """The force less the constraint's mean, and rows whose squares stand in for the spread across the level set.

    With these the scale across it stays as it is, and turns to where the well goes as the coordinate changes.
    """
    gradient, dual = state["gradient"].double(), state["dual"].double()
    multiplier = times(dual, force).median(0).values.expand(len(force), -1)
    normals = (dual / dual.norm(dim=-1, keepdim=True)).flatten(0, 1)
    return force - combine(gradient, multiplier), normals / (2 * len(force)) ** 0.5


@torch.no_grad()
def stiffness_ratio(chains: "Chains", moves: int = 0) -> float:
    """The greatest curvature at the stiffest hundredth of the samples, over its median.

    With `moves`, only what lasts through that many counts, as a narrow place does and a collision does not.
    """
    if not chains.geometry.euclidean or chains.met_wall:
        return 1.0
    first, chains = curvatures(chains, chains.state), chains.clone()
    for _ in range(moves):
        chains.move(adapt=False)
    lasting = torch.minimum(first, curvatures(chains, chains.state)) if moves else first
    return float(lasting.quantile(0.99) / first.median().clamp(min=1.0))


def curvatures(chains: "Chains", state: PathState) -> Tensor:
    """The Hessian's largest eigenvalue at each row of `state`, by power iteration on differences of the force."""
    x, force = state["x"], state["force"]
    direction = normal(x.shape, x, chains.generator)
    for _ in range(4):
        nudge = 0.05 * direction / direction.norm(dim=-1, keepdim=True).clamp(min=1e-20)
        direction = (chains.evaluate(x + chains.geometry.stretch(nudge))["force"] - force) / 0.05
    return direction.norm(dim=-1).nan_to_num()
