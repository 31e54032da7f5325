"""Level sets as the paper's process sees them: with its geometric drift, and the mean force that makes its work."""

import torch
from torch import Tensor

from neuralfe.dynamics.gaussians import lower_root
from neuralfe.geometry.euclidean import Geometry, Node, PathState, needs_graph, times
from neuralfe.geometry.level_set import LevelSet, normal_frame
from neuralfe.systems.calculus import divergence, watching
from neuralfe.systems.coordinate import CoordinateSystem


class Diffusive(LevelSet):
    """Scaled by L, with LLᵀ = a/τ, so that the paper's P is the orthogonal projection `tangent`. Here a is constant.

    The tangent part of "force" is L⁻¹(−βPa∇V + P∇·(Pa))/τ; the projection supplies the rest of ∇·(Pa). "mean_force",
    (paths, d), is b·∇V − ∇·b/β with b = a∇ξΨ⁻¹. Its average over a level set is ∇F(z).
    """

    def evaluate(self, x: Tensor, node: Node) -> PathState:
        through = needs_graph(x)
        state = Geometry(self.system).evaluate(x, node)
        with watching(x, through=through) as point:
            constraint = self.constraint(point)
            normals = self.frame(constraint).stretch(constraint["dual"])
            spreading = divergence(normals, point, through=through)
            drift = self.geometric_drift(constraint, point, through)
        if not through:
            constraint, normals = {name: value.detach() for name, value in constraint.items()}, normals.detach()
        mean_force = -(times(normals, state["force"]) + spreading) / self.system.beta
        force = self.frame(constraint).pull(state["force"]) + drift.nan_to_num(0.0, 0.0, 0.0)
        return state | constraint | {"force": force, "mean_force": mean_force}

    def geometric_drift(self, constraint: PathState, point: Tensor, through: bool) -> Tensor:
        """For a constant a, P∇·(Pa) = −Pa∇(ln det Ψ)/2."""
        if not constraint["log_gram"].requires_grad:
            return torch.zeros_like(point)
        (slope,) = torch.autograd.grad(
            constraint["log_gram"].sum(), point, retain_graph=through, create_graph=through, materialize_grads=True
        )
        return self.pull(-slope / 2)


class _Pointwise(Geometry):
    """A lower triangular scale for each path, (paths, n, n). Vectors are (paths, n) or (paths, d, n)."""

    scale: Tensor

    def stretch(self, displacement: Tensor) -> Tensor:
        return (_as_rows(displacement) @ self.scale.mT).reshape(displacement.shape)

    def shrink(self, change: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.scale, _as_rows(change).mT, upper=False).mT.reshape(change.shape)

    def pull(self, gradient: Tensor) -> Tensor:
        return (_as_rows(gradient) @ self.scale).reshape(gradient.shape)


def _as_rows(vectors: Tensor) -> Tensor:
    return vectors if vectors.ndim == 3 else vectors[:, None]


class VaryingDiffusive(Diffusive):
    """The same where a depends on y. A state also holds L, as "root", and its "log_gram" includes ln det a."""

    def frame(self, state: PathState) -> Geometry:
        return _Pointwise(self.system, state["root"])

    def constraint(self, x: Tensor) -> PathState:
        root = lower_root(self.system.noise_matrix(x))
        constraint = normal_frame(self.system.jacobian(x, through=needs_graph(x)) @ root)
        log_volume = root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return constraint | {"root": root, "log_gram": constraint["log_gram"] + 2 * log_volume}

    def geometric_drift(self, constraint: PathState, point: Tensor, through: bool) -> Tensor:
        root = constraint["root"]
        projected = (root - root @ constraint["dual"].mT @ constraint["gradient"]) @ root.mT
        frame = _Pointwise(self.system, root if through else root.detach())
        return frame.shrink(divergence(projected, point, through=through))

    def log_slant(self, state: PathState, other: PathState) -> Tensor:
        """ln|det ∇ξ(y′)ᵀa(y)∇ξ(y)|, with y′ at `other`: the part of a projection's Jacobian that does not cancel."""
        normals = state["gradient"] @ state["root"].mT
        gradient = torch.linalg.solve_triangular(other["root"], other["gradient"], upper=False, left=False)
        return torch.linalg.slogdet(gradient @ normals.mT)[1]


def diffusive_geometry(system: CoordinateSystem, like: Tensor) -> Diffusive:
    if system.sigma_varies:
        return VaryingDiffusive(system)
    if system.sigma is None:
        return Diffusive(system, None if system.tau == 1 else like.new_full((), system.tau**-0.5))
    return Diffusive(system, lower_root(system.noise_matrix(system.examples[:1]))[0].to(like))
