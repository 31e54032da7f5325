"""Level sets as the paper's process sees them: with its geometric drift, and the mean force that makes its work."""

import torch
from torch import Tensor

from neuralfe.dynamics.gaussians import lower_root
from neuralfe.geometry.euclidean import Geometry, Node, PathState, needs_graph
from neuralfe.geometry.level_set import LevelSet, combine, invert, normal_frame, pairings
from neuralfe.geometry.matrices import paths_last, product, solve_lower, times
from neuralfe.systems.calculus import watching
from neuralfe.systems.coordinate import CoordinateSystem


class Diffusive(LevelSet):
    """Scaled by L, with LLᵀ = a/τ, so that the paper's P is the orthogonal projection `tangent`. Here a is constant.

    The tangent part of "force" is L⁻¹(−βPa∇V + P∇·(Pa))/τ; the projection supplies the rest of ∇·(Pa). "mean_force",
    (paths, d), is b·∇V − ∇·b/β with b = a∇ξΨ⁻¹. Its average over a level set is ∇F(z). Both divergences follow from
    the derivatives of a and ∇ξ alone:

        P∇·(Pa) = Pw,    ∇·b = Ψ⁻¹(∇ξᵀw + Pa : ∇²ξ),    w_i = P_jk ∂_j a_ik − (a Σ_γ ∇²ξ_γ b_γ)_i.
    """

    def evaluate(self, x: Tensor, node: Node) -> PathState:
        through = needs_graph(x)
        state = Geometry(self.system).evaluate(x, node)
        with watching(x, through=through) as point:
            jacobian = self.system.jacobian(point, through=True)
            slopes = jacobian.unbind(1)
        constraint, w = self.constraint_and_drift(x, jacobian if through else jacobian.detach())
        frame, dual = self.frame(constraint), constraint["dual"]
        w = w - frame.pull(_pulled(jacobian, point, frame.stretch(dual), through))
        curvature = torch.zeros_like(dual[..., 0])
        for axis in torch.eye(x.shape[1]).to(x) if jacobian.requires_grad else ():
            along = frame.stretch(self.tangent(constraint, axis.expand_as(x)))  # Pa is the sum of these, squared.
            bends = torch.stack([_pulled(slope, point, along, through) for slope in slopes], 1)
            curvature = curvature + times(bends, along)
        force = frame.pull(state["force"])
        mean_force = -(times(dual, force + w) + times(pairings(dual, dual), curvature)) / self.system.beta
        return state | constraint | {"force": force + w.nan_to_num(0.0, 0.0, 0.0), "mean_force": mean_force}

    def constraint_and_drift(self, x: Tensor, jacobian: Tensor) -> tuple[PathState, Tensor | float]:
        """`constraint` from a known ∇ξᵀ, and the first term of w, scaled."""
        return normal_frame(self.pull(jacobian)), 0.0


def _pulled(values: Tensor, point: Tensor, cotangent: Tensor, through: bool) -> Tensor:
    """The gradient of Σ cotangent·values, with the cotangent held fixed."""
    if not values.requires_grad:
        return torch.zeros_like(point)
    options = {"retain_graph": True, "create_graph": through, "materialize_grads": True}
    return torch.autograd.grad(values, point, cotangent, **options)[0]


class _Pointwise(Geometry):
    """A lower triangular scale for each path, (paths, n, n). Vectors are (paths, n) or (paths, d, n)."""

    scale: Tensor

    def stretch(self, displacement: Tensor) -> Tensor:
        return product(_as_rows(displacement), self.scale.mT).reshape(displacement.shape)

    def shrink(self, change: Tensor) -> Tensor:
        return solve_lower(self.scale, _as_rows(change).mT).mT.reshape(change.shape)

    def pull(self, gradient: Tensor) -> Tensor:
        return product(_as_rows(gradient), self.scale).reshape(gradient.shape)


def _as_rows(vectors: Tensor) -> Tensor:
    return vectors if vectors.ndim == 3 else vectors[:, None]


class VaryingDiffusive(Diffusive):
    """The same where a depends on y. A state also holds L, as "root", and ∇ξᵀ unscaled, as "jacobian". Its "log_gram"
    includes ln det a.
    """

    def frame(self, state: PathState) -> Geometry:
        return _Pointwise(self.system, state["root"])

    def constraint(self, x: Tensor) -> PathState:
        return self._constraint(self.system.noise_matrix(x), self.system.jacobian(x, through=needs_graph(x)))

    def _constraint(self, sigma: Tensor, jacobian: Tensor) -> PathState:
        root, jacobian = lower_root(sigma), paths_last(jacobian)
        constraint = normal_frame(product(jacobian, root))
        log_volume = root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return constraint | {"root": root, "jacobian": jacobian, "log_gram": constraint["log_gram"] + 2 * log_volume}

    def constraint_and_drift(self, x: Tensor, jacobian: Tensor) -> tuple[PathState, Tensor | float]:
        through = needs_graph(x)
        with watching(x, through=through) as point:
            sigma = self.system.noise_matrix(point)
            # A backward pass is linear in its cotangent, so differentiating it gives ∂σ/∂y_j whole.
            cotangent = torch.ones_like(sigma).requires_grad_()
            columns = _pulled(sigma, point, cotangent, True).unbind(1)
        sigma = paths_last(sigma if through else sigma.detach())
        constraint = self._constraint(sigma, jacobian)
        frame = self.frame(constraint)
        normals, drift = frame.stretch(constraint["dual"]), torch.zeros_like(x)
        for j, (axis, column) in enumerate(zip(torch.eye(x.shape[1]).to(x), columns, strict=True)):
            change = paths_last(_pulled(column, cotangent, torch.ones_like(column), through))
            row = paths_last(axis - combine(constraint["jacobian"], normals[..., j]))  # Of P.
            drift = drift + times(change, combine(sigma, row)) + times(sigma, combine(change, row))
        return constraint, frame.shrink(drift)

    def log_slant(self, state: PathState, other: PathState) -> Tensor:
        """ln|det ∇ξ(y′)ᵀa(y)∇ξ(y)|, with y′ at `other`: the part of a projection's Jacobian that does not cancel."""
        slant = product(product(other["jacobian"], state["root"]), state["gradient"].mT)
        return invert(slant.flatten(0, -3))[1].reshape(slant.shape[:-2])


def diffusive_geometry(system: CoordinateSystem, like: Tensor) -> Diffusive:
    if system.sigma_varies:
        return VaryingDiffusive(system)
    if system.sigma is None:
        return Diffusive(system, None if system.tau == 1 else like.new_full((), system.tau**-0.5))
    return Diffusive(system, lower_root(system.noise_matrix(system.examples[:1]))[0].to(like))
