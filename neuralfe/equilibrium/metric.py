"""The natural scale of a Markov chain's steps."""

import torch
from torch import Tensor

from neuralfe.controls.frames import LARGEST_DENSE
from neuralfe.dynamics.level_set import LevelSet
from neuralfe.dynamics.space import Space, State
from neuralfe.systems.problem import Problem


def natural_scale(system: Problem, space: Space, state: State, coldness: float) -> Tensor | None:
    """A new `scale` for `space`, in which each well is about 1 wide; None where the samples cannot tell.

    E[ffᵀ] is the mean curvature of βV, so unlike the samples' covariance it sees the width of a well and not the
    distance between wells. The covariance covers flat ground between walls.
    """
    assert space.scale is not None
    force = coldness * space.tangent(state, state["force"]).double()
    size = force.norm(dim=-1, keepdim=True)
    force = force * (2 * size.quantile(0.9) / size).nan_to_num(1.0).clamp(max=1.0)
    if system.particles.unconfined:
        return None  # Their coordinates share one unit, so the step size alone sets the scale.
    y = space.shrink(state["x"]).double()
    y = y - y.mean(0)
    variance = y.square().mean(0)
    if isinstance(space, LevelSet) or not (variance > 0).all():
        return None
    count, dim = y.shape
    if dim == 1 or dim > LARGEST_DENSE or count < 8 * dim:
        factor = (force.square().mean(0) + 1 / variance).rsqrt()
        return (space.scale.double() * factor).to(space.scale) * 2**0.5
    covariance = y.T @ y / count + 1e-6 * variance.diag()
    precision = (force.T @ force / count + torch.linalg.inv(covariance)) / 2
    root, failure = torch.linalg.cholesky_ex(torch.linalg.inv(precision))
    if failure or not root.isfinite().all():
        return None
    old = space.scale.double()
    return ((old if old.ndim == 2 else old.diag()) @ root).to(space.scale)
