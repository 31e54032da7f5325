"""The paper's controlled process, by Euler steps."""

import copy

import torch
from torch import Tensor, nn

from neuralfe.dynamics.gaussians import Gaussian
from neuralfe.dynamics.kernel import GaussianKernel, kill, rows, step_lengths
from neuralfe.geometry.euclidean import Node, PathState
from neuralfe.geometry.matrices import dot
from neuralfe.runtime.compiler import is_tracing
from neuralfe.systems.problem import Problem

# The force's part of a step is capped at this many noise SDs. A step small enough to be stable rarely comes near it.
LARGEST_PUSH = 16.0


class InformedControl:
    """A control that uses the forces on its `system`. A kernel has one of them already, and keeps the other."""

    system: Problem

    def pull(self, x: Tensor, t: Tensor) -> Tensor:
        raise NotImplementedError

    def nodes(self, times: Tensor) -> Node:
        """Whatever depends on the time alone, with one row for each of the `times`."""
        raise NotImplementedError

    def push(self, x: Tensor, force: Tensor, pull: Tensor, nodes: Node) -> PathState:
        """The "control", from flat values at the times of `nodes`: each is (times, paths, dim).

        One that can also scale the noise adds "log_gain", along the axes that `turned` leads to.
        """
        raise NotImplementedError

    def turned(self, x: Tensor, back: bool = False) -> Tensor:
        raise NotImplementedError


class PhysicalKernel(GaussianKernel):
    """dx = (−∇V + u) dt + √(2/β) dw, with u = control(x, t). Backward steps have no control.

    With dw the simulated noise, the Girsanov log-ratio is ln dP/dP̄ = −√(β/2)∫u·dw − (β/4)∫|u|² dt.
    """

    energy_calls = 2

    def __init__(self, system: Problem, steps: int, control: nn.Module | None = None) -> None:
        times = torch.linspace(0, system.duration, steps + 1, dtype=torch.float64)
        super().__init__(system, times, self.schedule(system, times))
        self.control = control
        self.control_size = system.dim
        self.energy_calls += isinstance(control, InformedControl)
        self.cost += getattr(control, "cost", 0)

    @staticmethod
    def schedule(system: Problem, times: Tensor) -> Tensor:
        return system.schedule(times)

    def coarsened(self) -> "PhysicalKernel":
        """The same process on every second node."""
        twin = copy.copy(self)
        kept = [*range(0, self.steps, 2), self.steps]
        twin._buffers = self._buffers | {"times": self.times[kept], "lams": self.lams[kept]}
        twin.steps = len(kept) - 1
        return twin

    def uncontrolled(self) -> "PhysicalKernel":
        twin = copy.copy(self)
        twin._modules = self._modules | {"control": None}
        return twin

    def stiffness(self, x: Tensor, end: int) -> float:
        """The fastest rate of relaxation along an axis, from samples of one end: E[V″] = β·E[V′²]."""
        state = self.geometry.evaluate(x, rows(self.nodes(), -end))
        return float(self.geometry.tangent(state, state["force"]).double().square().mean(0).max()) / self.system.beta

    def nodes(self) -> Node:
        lengths = step_lengths(self.times)
        # Tabulated, or a compiled step would take these roots anew for every few paths.
        sds = {f"sd_{side}": (2 * length / self.system.beta).sqrt() for side, length in lengths.items()}
        return super().nodes() | lengths | sds | ({} if self._informed is None else self._informed.nodes(self.times))

    def begin(self, x: Tensor, node: Node, generator: torch.Generator | None, reverse: bool) -> PathState:
        state = super().begin(x, node, generator, reverse)
        sums = ("work",) if self.control is None else ("work", "girsanov")
        return state | {name: torch.zeros_like(state["energy"]) for name in sums}

    def annotate(self, state: PathState, node: Node) -> PathState:
        if self.control is None:
            return {}
        x = state["x"]
        if (informed := self._informed) is not None:
            pull, force = informed.pull(x, node["t"]), state["force"] / self.system.beta
            alone = {name: value[None] for name, value in node.items()}
            return rows(informed.push(x[None], force[None], pull[None], alone), 0) | {"pull": pull}
        u = self.control(self.system.unflatten(x), node["t"]).reshape(x.shape[0], -1).to(x.dtype)
        return {"control": self.adopt(state, u)}

    def annotate_all(self, trajectory: PathState, nodes: Node) -> PathState:
        if (informed := self._informed) is None or "pull" not in trajectory:
            return super().annotate_all(trajectory, nodes)
        force = trajectory["force"] / self.system.beta
        return informed.push(trajectory["x"], force, trajectory["pull"], nodes)

    @property
    def _informed(self) -> InformedControl | None:
        """The control, if it was made for this system or for a heated copy of it."""
        control = self.control
        return (
            control if isinstance(control, InformedControl) and control.system.between is self.system.between else None
        )

    def adopt(self, state: PathState, u: Tensor) -> Tensor:
        """A control's value, (paths, control_size), as a state keeps it. Linear in u."""
        return u

    def distribution(self, state: PathState, node: Node, reverse: bool) -> Gaussian:
        sd = node["sd_behind" if reverse else "sd_ahead"]
        mean = sd * (sd / 2 * state["force"]).clamp(-LARGEST_PUSH, LARGEST_PUSH)
        if self.control is not None and not reverse:
            mean = mean + node["ahead"] * state["control"]
        return Gaussian(self.geometry.tangent(state, mean), sd)

    def shift(self, state: PathState, node: Node) -> Tensor:
        """How far the control moves a forward step, in units of its noise."""
        # Only the tangent part of a control moves the path; the rest would add noise to the weight.
        return self.geometry.tangent(state, state["control"]) * (node["sd_ahead"] * self.system.beta / 2)

    def log_ratio(self, state: PathState, node: Node) -> Tensor:
        """ln dP/dP̄ of the step from an annotated `state`, which holds the "surprise" that it is without a control."""
        shift = self.shift(state, node)
        return dot(shift, shift / 2 - state["surprise"])

    def shift_by(self, state: PathState, u: Tensor, node: Node) -> Tensor:
        """The same for any value `u` of a control."""
        return self.shift(state | {"control": self.adopt(state, u)}, node)

    def surprise(self, state: PathState, reached: PathState, node: Node) -> Tensor:
        """The standard normal noise that drives a forward step from an annotated `state` to `reached`."""
        distribution = self.distribution(state, node, False)
        return distribution.whiten(self.geometry.displacement(state, reached) - distribution.mean)

    def step_work(self, state: PathState, reached: PathState, here: Node, there: Node) -> Tensor:
        # A protocol that stands still must do no work, to the last bit. Compiled, that takes two like calls.
        x, system = state["x"], self.system
        if is_tracing():
            return system.potential(x, there["lam"]) - system.potential(x, here["lam"])
        return (system.reduced(x, there["lam"]) - state["energy"]) / system.beta

    def tally(
        self, state: PathState, reached: PathState, residual: Tensor, here: Node, there: Node, reverse: bool
    ) -> PathState:
        change = self.step_work(state, reached, here, there)
        # One mask after the other: their union compiles to much slower code.
        log_ratio = kill(kill(reached["log_ratio"], reached["energy"].isposinf()), state["log_ratio"].isneginf())
        sums = {"work": state["work"] + change, "log_ratio": log_ratio}
        if self.control is not None:
            sums["girsanov"] = state["girsanov"] + self._girsanov(state, reached, residual, here, there, reverse)
        return sums

    def girsanov_between(self, state: PathState, reached: PathState, here: Node) -> Tensor:
        """ln dP/dP̄ of a given forward step from an annotated `state`."""
        return self._girsanov(state, reached, self.surprise(state, reached, here), here, here, False)

    def _girsanov(
        self, state: PathState, reached: PathState, residual: Tensor, here: Node, there: Node, reverse: bool
    ) -> Tensor:
        """One step's ln dP/dP̄; in reverse, minus that of the forward step that would undo it."""
        if reverse:
            return -self.girsanov_between(reached, state, there)
        shift = self.shift(state, here)
        return -dot(shift, residual + shift / 2)
