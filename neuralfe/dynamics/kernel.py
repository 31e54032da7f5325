"""Step kernels: what the path loop repeats."""

import math
from abc import ABC, abstractmethod
from functools import partial

import torch
from torch import Tensor, nn

from neuralfe.dynamics.gaussians import Gaussian
from neuralfe.geometry.euclidean import Geometry, Node, PathState
from neuralfe.geometry.matrices import dot
from neuralfe.runtime.compiler import Compiled
from neuralfe.runtime.noise import normal
from neuralfe.systems.problem import Problem


class Kernel(nn.Module, ABC):
    """The steps between the nodes `times`, (steps + 1,), at which λ is `lams`. They run in either direction.

    Besides what its geometry puts there, a state holds these sums along the path so far, in float64:

    - "log_ratio": Σ ln(density of the step back) − ln(density of the step taken); −∞ once a path has died;
    - "work", where the kernel follows the protocol: Σ V(x_k, λ_{k+1}) − V(x_k, λ_k);
    - "girsanov", where it adds a control to the physical process P: ln dP/dP̄.

    `step` must not branch on a tensor's value, and must return the keys that it got: it is traced and compiled.
    """

    times: Tensor
    lams: Tensor
    default_weight = "exact"  # Or "paper", where the exact weight keeps a variance that no step size removes.
    energy_calls = 1  # For each path and step.
    has_profile = True  # Whether a path up to node k is meant to sample the equilibrium at lams[k].

    def __init__(self, system: Problem, times: Tensor, lams: Tensor) -> None:
        super().__init__()
        self.system = system
        self.steps = len(times) - 1
        self.noise_dim = system.dim
        self.cost = system.dim  # Numbers that a step handles for each path: sets batch sizes, and when to compile.
        self.register_buffer("times", times.to(system.dtype))
        self.register_buffer("lams", lams.to(system.dtype))

    def compile_steps(self) -> dict[bool, Compiled]:
        """The step and its reverse. They freeze the energy as it is now, so the caller keeps them, not the kernel."""
        return {reverse: Compiled(partial(self.step, reverse=reverse)) for reverse in (False, True)}

    @property
    def geometry(self) -> Geometry:
        return self.system.geometry()

    def uncontrolled(self) -> "Kernel":
        """The same steps, without whatever only forward ones feel."""
        return self

    def nodes(self) -> Node:
        """Every node's values, stacked: each has steps + 1 rows."""
        return {"t": self.times, "lam": self.lams}

    def begin(self, x: Tensor, node: Node, generator: torch.Generator | None, reverse: bool) -> PathState:
        state = self.geometry.evaluate(x, node)
        return state | {"log_ratio": torch.zeros_like(state["energy"])}

    @abstractmethod
    def step(self, state: PathState, noise: Tensor, here: Node, there: Node, reverse: bool) -> PathState:
        """From node `here` to node `there`, with standard normal `noise`, (paths, noise_dim)."""

    def finish(self, state: PathState) -> PathState:
        """The last state, with whatever a path pays only at its end."""
        return state

    @abstractmethod
    def log_densities(self, trajectory: PathState) -> tuple[Tensor, Tensor]:
        """ln F_k and ln B_k of given paths under the present parameters, each (steps, paths).

        `trajectory` holds states stacked in forward order, (steps + 1, paths, ...).
        """


class Switch(Kernel):
    """Changes λ at once and leaves x where it is: free-energy perturbation, for a start map that does all the work."""

    has_profile = False

    def __init__(self, system: Problem) -> None:
        super().__init__(system, torch.tensor([0.0, system.duration]), system.between)
        self.noise_dim = 0

    def begin(self, x: Tensor, node: Node, generator: torch.Generator | None, reverse: bool) -> PathState:
        energy = self.system.reduced(x, node["lam"])
        return {"x": x, "energy": energy, "log_ratio": torch.zeros_like(energy), "work": torch.zeros_like(energy)}

    def step(self, state: PathState, noise: Tensor, here: Node, there: Node, reverse: bool) -> PathState:
        energy = self.system.reduced(state["x"], there["lam"])
        return state | {"energy": energy, "work": (energy - state["energy"]) / self.system.beta}

    def log_densities(self, trajectory: PathState) -> tuple[Tensor, Tensor]:
        nothing = torch.zeros_like(trajectory["energy"][1:])
        return nothing, nothing


class GaussianKernel(Kernel):
    """Steps x_{k+1} = move(x_k, mean + sd·r). A subclass gives the distribution of the displacement in each direction.

    With `persistence` ρ = 0, r is fresh noise and the dynamics is overdamped. Otherwise r is a velocity:
    r = ρ·r_in + √(1 − ρ²)·noise, where −r_in would have led back to x_{k−1}. With a physical mean this is the
    underdamped leapfrog step. The refresh is reversible for N(0, 1), so the weight's formula stays as it is.
    """

    persistence = 0.0

    def annotate(self, state: PathState, node: Node) -> PathState:
        """Whatever is costly in the two distributions at a state, to be computed once and kept in it."""
        return {}

    @abstractmethod
    def distribution(self, state: PathState, node: Node, reverse: bool) -> Gaussian:
        """The displacement from an annotated state to the next node, or with `reverse` to the one before."""

    def tally(
        self, state: PathState, reached: PathState, residual: Tensor, here: Node, there: Node, reverse: bool
    ) -> PathState:
        """Further sums along the path, after a step that `residual` drove. `reached` holds the new "log_ratio"."""
        return {}

    def begin(self, x: Tensor, node: Node, generator: torch.Generator | None, reverse: bool) -> PathState:
        state = super().begin(x, node, generator, reverse)
        if self.persistence:
            state["velocity"] = normal(x.shape, x, generator)
        return state | self.annotate(state, node)

    def step(self, state: PathState, noise: Tensor, here: Node, there: Node, reverse: bool) -> PathState:
        geometry = self.geometry
        if self.persistence:
            noise = self.persistence * state["velocity"] + math.sqrt(1 - self.persistence**2) * noise
        residual = geometry.tangent(state, noise)
        ahead = self.distribution(state, here, reverse)
        reached, back, failed = geometry.move(state, ahead.draw(residual), here, there)
        reached |= self.annotate(reached, there)
        behind = self.distribution(reached, there, not reverse)
        residual_back = behind.whiten(back - behind.mean)
        volume = ahead.log_volume(geometry.freedom) - behind.log_volume(geometry.freedom)
        gain = torch.add(volume, dot(residual, residual) - dot(residual_back, residual_back), alpha=0.5)
        log_ratio = state["log_ratio"] + gain.double()
        reached["log_ratio"] = log_ratio if failed is None else kill(log_ratio, failed | state["log_ratio"].isneginf())
        if self.persistence:
            reached["velocity"] = -residual_back
        return reached | self.tally(state, reached, residual, here, there, reverse)

    def log_densities(self, trajectory: PathState) -> tuple[Tensor, Tensor]:
        geometry, nodes = self.geometry, self.nodes()
        states = trajectory | self.annotate_all(trajectory, nodes)

        def log_density(state: PathState, other: PathState, node: Node, reverse: bool) -> Tensor:
            distribution = self.distribution(state, node, reverse)
            return distribution.log_density(
                distribution.whiten(geometry.displacement(state, other) - distribution.mean), geometry.freedom
            )

        early, late = slice(None, -1), slice(1, None)
        return (
            torch.vmap(partial(log_density, reverse=False))(
                rows(states, early), rows(states, late), rows(nodes, early)
            ),
            torch.vmap(partial(log_density, reverse=True))(rows(states, late), rows(states, early), rows(nodes, late)),
        )

    def annotate_all(self, trajectory: PathState, nodes: Node) -> PathState:
        """`annotate` at every node: mapped over them at once, or one by one where a user's module does not allow it."""
        try:
            return torch.vmap(self.annotate)(trajectory, nodes)
        except RuntimeError:
            return stack([self.annotate(rows(trajectory, k), rows(nodes, k)) for k in range(len(nodes["t"]))])


def kill(log_ratio: Tensor, dead: Tensor) -> Tensor:
    return log_ratio.masked_fill(dead, -math.inf)


def tame(push: Tensor, limit: Tensor) -> Tensor:
    """`push`, with each component kept within ±`limit`, so that a steep wall cannot throw a path to infinity."""
    return torch.clamp(push, -limit, limit)


def rows(table: dict[str, Tensor], index: int | slice | Tensor) -> dict[str, Tensor]:
    return {name: column[index] for name, column in table.items()}


def stack(states: list[PathState]) -> PathState:
    return {name: torch.stack([state[name] for state in states]) for name in states[0]}


def step_lengths(times: Tensor) -> Node:
    """The length of the step from each node to the next ("ahead") and to the one before ("behind")."""
    lengths = times.diff()
    return {"ahead": torch.cat([lengths, lengths[-1:]]), "behind": torch.cat([lengths[:1], lengths])}
