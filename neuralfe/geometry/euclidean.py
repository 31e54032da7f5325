"""Where paths move. Displacements and forces are in a space's own scaled coordinates; x stays in the user's."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from neuralfe.geometry.roots import Root
from neuralfe.runtime.compiler import is_tracing
from neuralfe.systems.calculus import value_and_gradient

if TYPE_CHECKING:
    from neuralfe.systems.problem import Problem

PathState = dict[str, Tensor]  # One row a path. Always: "x", "energy" (βV in float64) and "force" (−β∇V, scaled).
Node = dict[str, Tensor]  # What all paths share at one time. Always: "lam".


def transform(vector: Tensor, matrix: Tensor, *, transposed: bool = False) -> Tensor:
    """Each row of `vector` times a matrix, (n, n), or times its diagonal, (n,) or 0-d."""
    if matrix.ndim < 2:
        return vector * matrix
    return vector @ (matrix if transposed else matrix.mT)


def zero_unless_finite(value: Tensor) -> Tensor:
    # `nan_to_num` is the faster of the two when eager, but compiles to a loop over single numbers.
    return torch.where(value.abs() < torch.inf, value, 0.0) if is_tracing() else value.nan_to_num(0.0, 0.0, 0.0)


def needs_graph(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


class Geometry:
    """All of Rⁿ, where a displacement d moves x by `scale`·d. `scale` is a matrix, its diagonal, or None for 1.

    Where there is a `root`, that acts on d first.
    """

    constrained = False  # Whether each λ has a surface of its own, onto which steps are projected.

    root: Root | None = None
    _inverse: tuple[Tensor, Tensor] | None = None  # A scale, and its inverse.

    def __init__(self, system: "Problem", scale: Tensor | None = None) -> None:
        self.system = system
        self.scale = scale
        self.freedom = system.dim

    @property
    def symmetric(self) -> bool:
        """Whether a box or a rigid motion maps configurations to their equals. No map of coordinates respects that."""
        return self.system.particles.box is not None or bool(self.system.particles.symmetries)

    @property
    def euclidean(self) -> bool:
        """Whether every point of Rⁿ is a configuration of its own, so that flows, dilations and rays make sense."""
        return not (self.constrained or self.symmetric)

    @property
    def drifts(self) -> bool:
        """Whether positions may wander without bound, so that their mean and spread say nothing."""
        return self.symmetric or self.system.repeats

    def stretch(self, displacement: Tensor) -> Tensor:
        displacement = displacement if self.root is None else self.root.stretch(displacement)
        return displacement if self.scale is None else transform(displacement, self.scale)

    def shrink(self, change: Tensor) -> Tensor:
        if self.scale is None:
            return change
        if self.scale.ndim < 2:
            return change / self.scale if self.root is None else self.root.shrink(change / self.scale)
        # Kept, unless it is part of a graph.
        fixed = not (self.scale.requires_grad or is_tracing())
        if not fixed or self._inverse is None or self._inverse[0] is not self.scale:
            inverse = torch.linalg.inv_ex(self.scale)[0]
            if not fixed:
                return transform(change, inverse)
            self._inverse = self.scale, inverse
        return transform(change, self._inverse[1])

    def pull(self, gradient: Tensor) -> Tensor:
        """A gradient in x, as a gradient in the scaled coordinates."""
        gradient = gradient if self.scale is None else transform(gradient, self.scale, transposed=True)
        return gradient if self.root is None else self.root.pull(gradient)

    def evaluate(self, x: Tensor, node: Node) -> PathState:
        lam = node["lam"]
        value, gradient = value_and_gradient(lambda y: self.system.potential(y, lam), x, through=needs_graph(x, lam))
        # Behind a wall there is no force. Any rule would do: the weights account for the kernel as it is.
        force = zero_unless_finite(-self.system.beta * gradient)
        return {"x": x, "energy": self.system.beta * value.double(), "force": self.pull(force)}

    def as_chains_need(self, x: Tensor, node: Node) -> PathState:
        """`evaluate`, but with a force of 0 where the true one would take differences."""
        if self.system.has_forces:
            return self.evaluate(x, node)
        with torch.no_grad():
            return {"x": x, "energy": self.system.reduced(x, node["lam"]), "force": torch.zeros_like(x)}

    def tangent(self, state: PathState, vector: Tensor) -> Tensor:
        return vector

    def log_density(self, state: PathState) -> Tensor:
        """The equilibrium's log-density, up to its constant."""
        return -state["energy"]

    def move(
        self, state: PathState, displacement: Tensor, here: Node, there: Node
    ) -> tuple[PathState, Tensor, Tensor | None]:
        """The state reached, the displacement that would lead back, and which moves failed, if any can."""
        return self.evaluate(state["x"] + self.stretch(displacement), there), -displacement, None

    def displacement(self, state: PathState, other: PathState) -> Tensor:
        """The displacement that `move` turns into the step from `state` to `other`."""
        return self.tangent(state, self.shrink(other["x"] - state["x"]))
