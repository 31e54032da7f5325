"""Independent populations of Markov chains."""

import copy
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from neuralfe.dynamics.kernel import rows
from neuralfe.geometry.euclidean import Node, PathState, transform
from neuralfe.geometry.roots import Root
from neuralfe.mcmc.hamiltonian import leapfrog
from neuralfe.mcmc.metric import Coupling, has_sparse_metric, natural_scale
from neuralfe.mcmc.tuning import GROUPS, tuning_for
from neuralfe.runtime.compiler import Compiled
from neuralfe.runtime.noise import normal, uniform
from neuralfe.runtime.run import Run
from neuralfe.systems.problem import Problem

__all__ = ["GROUPS", "Chains"]

_USUAL_STEPS = 12  # The most leapfrog steps in one move, unless a budget says otherwise.


class Chains:
    """Samples of e^{−b·βV(·, λ)}, with b = `inverse_temperature`, and the settings of their moves.

    A move replaces `state` and never changes it in place, so a `clone` is cheap.
    """

    def __init__(
        self, system: Problem, run: Run, x: Tensor, lam: Tensor, scale: Tensor, compiled: bool, root: Root | None = None
    ) -> None:
        self.system, self.run = system, run
        self.stream, self.generator = "chains", run.stream("chains")
        self.geometry = system.geometry(scale)
        self.geometry.root = root
        self.coupling = Coupling(run.evaluations) if has_sparse_metric(self.geometry) else None
        self.tuning = tuning_for(self.geometry)
        self.inverse_temperature = 1.0
        self.step, self.length = 0.5, float(self.tuning.leapfrog_steps[0])
        self.longest = _USUAL_STEPS if self.tuning.adapts_length else self.tuning.leapfrog_steps[1]  # That can be paid.
        self.met_wall = False
        # Kept here, so that it ends with the call: the energy may close over something that changes afterwards.
        self._compiled = Compiled(partial(_scaled_leapfrog, system)) if compiled else None
        self.node = {"lam": lam.to(x)}
        self.state = self.evaluate(x)
        self.centre = x.median(0).values
        self._served = 0

    @property
    def x(self) -> Tensor:
        return self.state["x"]

    def __len__(self) -> int:
        return len(self.x)

    def clone(self, stream: str = "chains", least: int = 0) -> "Chains":
        """A copy with noise from `stream`, in which each chain is repeated until there are about `least`."""
        twin = copy.copy(self)
        twin.stream, twin.generator, twin._served = stream, self.run.stream(stream), 0
        if least >= 2 * len(self):
            twin.state = rows(self.state, torch.arange(len(self), device=self.x.device).repeat(least // len(self)))
        return twin

    def moved_to(self, system: Problem, lam: Tensor, x: Tensor, stream: str) -> "Chains":
        """Chains at `x` in another system with the same coordinates, whose moves begin with these settings."""
        assert self.geometry.scale is not None
        twin = Chains(system, self.run, x, lam, self.geometry.scale, False, self.geometry.root).clone(stream)
        twin.coupling = self.coupling if system is self.system else twin.coupling
        twin.step, twin.length, twin.longest, twin.met_wall = self.step, self.length, self.longest, self.met_wall
        return twin

    def evaluate(self, x: Tensor, node: Node | None = None) -> PathState:
        return self.geometry.as_chains_need(x, node or self.node)

    def with_forces(self, x: Tensor) -> PathState:
        return self.geometry.evaluate(x, self.node)

    def log_density(self, state: PathState, inverse_temperature: float | None = None) -> Tensor:
        factor = self.inverse_temperature if inverse_temperature is None else inverse_temperature
        return self.geometry.log_density(state | {"energy": factor * state["energy"]})

    def fresh_velocity(self) -> Tensor:
        return self.geometry.tangent(self.state, normal(self.x.shape, self.x, self.generator))

    def leapfrog(
        self, state: PathState, velocity: Tensor, size: Tensor, there: Node
    ) -> tuple[PathState, Tensor, Tensor]:
        factor = size.new_full((), self.inverse_temperature)
        arguments = (state, velocity, size, factor, self.node, there)
        if self._compiled is None or self.geometry.root is not None:
            return leapfrog(self.geometry, *arguments)
        self.system.meter.charge(len(size) * self._compiled.active)
        return self._compiled(self.geometry.scale, *arguments)

    @torch.no_grad()
    def move(self, *, adapt: bool = True) -> None:
        """A chain that the moves would take out of the system's `region` stays where it was."""
        before, region = self.state, self.system.region
        for move in self.tuning.moves:
            move(self, adapt)
        if region is not None:
            self.accept(before, torch.where(region.holds(self.system.unflatten(self.x)), -math.inf, 0.0))

    def accept(self, proposal: PathState, log_ratio: Tensor) -> Tensor:
        """Metropolis's rule. Returns which chains have moved."""
        accepted = (uniform(log_ratio.shape, self.x, self.generator).log() < log_ratio) & (log_ratio < math.inf)
        self.state = {
            name: torch.where(accepted.reshape(-1, *[1] * (value.ndim - 1)), proposal[name], value)
            for name, value in self.state.items()
        }
        return accepted

    def offer(self, x: Tensor, log_ratio: Tensor) -> Tensor:
        return self.accept(self.evaluate(x), log_ratio)

    def retune(self, states: Sequence[PathState] = ()) -> None:
        """Takes the scale of the steps from the spread and the forces of the chains, or of their recent `states`."""
        self.centre = self.x[:1024].median(0).values
        if self.geometry.drifts:
            return
        pooled = {name: torch.cat([state[name] for state in states or [self.state]]) for name in self.state}
        if self.geometry.root is None:
            scale = natural_scale(self.system, self.geometry, pooled, self.inverse_temperature)
            if scale is not None:
                self.rescale(scale, states)
        if self.coupling is not None and (found := self.coupling.renewed(self, pooled["x"])) is not None:
            self.rescale(found[0], states, found[1])

    def rescale(self, scale: Tensor, states: Sequence[PathState] = (), root: Root | None = None) -> None:
        """Forces are kept in the scaled coordinates, so those of the chains, and of `states`, are converted."""
        old, self.geometry = self.geometry, self.system.geometry(scale)
        self.geometry.root = root
        if old.constrained:
            self.state = self.evaluate(self.x)
            return
        assert old.scale is not None
        inverse = 1 / old.scale.double() if old.scale.ndim < 2 else torch.linalg.inv(old.scale.double())

        def converted(state: PathState) -> Tensor:
            force = state["force"] if old.root is None else old.root.push(state["force"])
            force = transform(transform(force.double(), inverse, transposed=True), scale.double(), transposed=True)
            return (force if root is None else root.pull(force)).to(state["force"])

        self.state = self.state | {"force": converted(self.state)}
        for state in states:
            state["force"] = converted(state)

    def draw(self, count: int) -> Tensor:
        """`count` samples, (count, dim), in the populations' order. The chains move on before any is used again."""
        parts = []
        needed = -(-count // GROUPS) * GROUPS
        while needed:
            if self._served == len(self):
                self.move(adapt=False)
                self._served = 0
            parts.append(self.x[self._served : self._served + needed])
            self._served += len(parts[-1])
            needed -= len(parts[-1])
        return torch.cat(parts)[:count]


def _scaled_leapfrog(system: Problem, scale: Tensor, *arguments: Any) -> tuple[PathState, Tensor, Tensor]:
    """With the scale as an argument, so that compiled code outlasts a `retune`."""
    return leapfrog(system.geometry(scale), *arguments)
