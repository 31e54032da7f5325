"""The physical process with a noise matrix, a flux and an escort."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from neuralfe.dynamics.gaussians import CorrelatedGaussian, Gaussian, lower_root, unmix
from neuralfe.dynamics.kernel import rows, stack, tame
from neuralfe.dynamics.physical import LARGEST_PUSH, PhysicalKernel
from neuralfe.geometry.euclidean import Geometry, Node, PathState, needs_graph
from neuralfe.geometry.matrices import times
from neuralfe.systems.alchemical import System
from neuralfe.systems.calculus import divergence, watching

Escort = Callable[[Tensor, Tensor, Tensor], Tensor]  # v(x, lam, t), in the shape of x.


class Medium(Geometry):
    """Rⁿ with the system's coefficients in each state: "flux", and what `noise` gives where σ differs between paths."""

    system: System

    def evaluate(self, x: Tensor, node: Node) -> PathState:
        system, lam = self.system, node["lam"]
        through, found = needs_graph(x, lam), {}
        with watching(x, through=through) as point:
            if system.flux is not None:
                found["flux"] = system.apply(system.flux, point, lam).reshape(x.shape).to(x)
            if "sigma" not in node:
                found |= self.noise(point, lam)
            if system.sigma_varies:
                found["div_a"] = divergence(found["sigma"] @ found["sigma"].mT, point, through=through)
        return super().evaluate(x, node) | {name: part if through else part.detach() for name, part in found.items()}

    def noise(self, x: Tensor, lam: Tensor) -> PathState:
        """The matrices "sigma", (paths, n, k), and "root", (paths, n, n), with root·rootᵀ = σσᵀ; neither for σ = 1."""
        if self.system.sigma is None:
            return {}
        sigma = self.system.apply(self.system.sigma, x, lam).to(x)
        return {"sigma": sigma, "root": lower_root(sigma)}


class GeneralKernel(PhysicalKernel):
    """dx = (J + v − a∇V + ∇·a/β + σu) dt + √(2/β) σ dw, with a = σσᵀ, u = control(x, t) and v = escort(x, λ, t).

    Backward steps take −J and −v, and no control. The work is the escorted one, which adds ∫(v·∇V − ∇·v/β) dt.
    Girsanov's ratio is that of the paths of x, so the part of u that a non-square σ discards adds no noise to it.
    """

    system: System

    def __init__(
        self, system: System, steps: int, control: nn.Module | None = None, escort: Escort | None = None
    ) -> None:
        super().__init__(system, steps, control)
        self.escort = escort
        self.cost += getattr(escort, "cost", 0)
        self.shares_sigma = system.sigma is not None and not system.sigma_varies
        if system.sigma is not None:
            self.control_size = self.geometry.noise(system.examples[:1], system.end(0, system.examples))["sigma"].shape[
                -1
            ]
        if system.sigma_varies:
            self.default_weight = "paper"
            self.cost += system.dim * self.control_size

    @property
    def geometry(self) -> Medium:
        return Medium(self.system)

    def nodes(self) -> Node:
        if not self.shares_sigma:
            return super().nodes()
        anywhere = self.system.examples[:1].to(self.lams)
        return super().nodes() | stack([self.geometry.noise(anywhere, lam) for lam in self.lams])

    def stiffness(self, x: Tensor, end: int) -> float:
        """The same with σ, and with the rate at which the flux turns a path."""
        node = rows(self.nodes(), -end)
        state = self.geometry.evaluate(x, node)
        root = (node | state).get("root")
        force, flux = state["force"], self.system.beta * state.get("flux", torch.zeros_like(x))
        if root is not None:
            force, flux = times(root.mT, force), unmix(root, flux)
        return float((force.double().square() + flux.double().square()).mean(0).max()) / self.system.beta

    def annotate(self, state: PathState, node: Node) -> PathState:
        found = super().annotate(state, node)
        return found if self.escort is None else found | {"escort": self._escort_at(state["x"], node)}

    def distribution(self, state: PathState, node: Node, reverse: bool) -> Gaussian:
        length, sign = (node["behind"], -1) if reverse else (node["ahead"], 1)
        sd = node["sd_behind" if reverse else "sd_ahead"]
        root = (node | state).get("root")
        force = state["force"] if root is None else times(root, times(root.mT, state["force"]))
        drift = (force + state.get("div_a", 0.0)) / self.system.beta + sign * state.get("flux", 0.0)
        mean = tame(length * drift, LARGEST_PUSH * (sd if root is None else sd * root.norm(dim=-1)))
        if self.escort is not None:
            mean = mean + sign * length * state["escort"]
        if self.control is not None and not reverse:
            mean = mean + length * self._push(state, node)
        return Gaussian(mean, sd) if root is None else CorrelatedGaussian(mean, sd, root)

    def shift(self, state: PathState, node: Node) -> Tensor:
        push, root = node["ahead"] * self._push(state, node), (node | state).get("root")
        return (push if root is None else unmix(root, push)) / node["sd_ahead"]

    def tally(
        self, state: PathState, reached: PathState, residual: Tensor, here: Node, there: Node, reverse: bool
    ) -> PathState:
        sums = super().tally(state, reached, residual, here, there, reverse)
        if self.escort is not None:
            through = needs_graph(state["x"], state["escort"])
            with watching(state["x"], through=through) as point:
                spreading = divergence(self._escort_at(point, here), point, through=through)
            power = -((state["escort"] * state["force"]).sum(-1) + spreading) / self.system.beta
            sums["work"] = sums["work"] + (there["t"] - here["t"]) * power  # Time runs back in reverse: that is −v.
        return sums

    def _push(self, state: PathState, node: Node) -> Tensor:
        sigma = (node | state).get("sigma")
        return state["control"] if sigma is None else times(sigma, state["control"])

    def _escort_at(self, x: Tensor, node: Node) -> Tensor:
        escort = self.escort
        assert escort is not None
        return self.system.apply(lambda y, lam: escort(y, lam, node["t"]), x, node["lam"]).reshape(x.shape).to(x)
