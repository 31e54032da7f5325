"""A density that another library computes, with its gradient."""

from abc import abstractmethod

from torch import Tensor

from neuralfe.geometry.euclidean import needs_graph
from neuralfe.posteriors.density import Density
from neuralfe.result import Array
from neuralfe.systems.black_box import black_box


class CompiledDensity(Density):
    @abstractmethod
    def evaluate(self, u: Array, power: float) -> Array:
        """`log_density`."""

    @abstractmethod
    def differentiate(self, u: Array, power: float) -> tuple[Array, Array]:
        """`log_density` and its gradient."""

    def log_density(self, u: Tensor, power: float) -> Tensor:
        if not len(u):
            return u.sum(-1)
        if needs_graph(u):
            return -black_box(self._as_energy)(u, power)
        return black_box(self.evaluate, forces=False)(u, power)

    def _as_energy(self, u: Array, power: float) -> tuple[Array, Array]:
        value, gradient = self.differentiate(u, power)
        return -value, gradient
