"""Independent populations of Markov chains, moved together by Hamiltonian Monte Carlo."""

import copy
import math
from collections.abc import Callable
from functools import partial
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from neuralfe.dynamics.kernel import rows, tame
from neuralfe.errors import InputError
from neuralfe.geometry.euclidean import Geometry, Node, PathState
from neuralfe.geometry.level_set import LevelSet
from neuralfe.mcmc.level_jumps import level_jumps
from neuralfe.mcmc.metric import natural_scale
from neuralfe.mcmc.proposals import differences, dilations
from neuralfe.runtime.compiler import Compiled
from neuralfe.runtime.noise import integers, normal, uniform
from neuralfe.runtime.run import Run
from neuralfe.systems.probes import NAN_REMEDY
from neuralfe.systems.problem import Problem

GROUPS = 32  # Chain i, and path i, belongs to population i % GROUPS. Populations never exchange anything.
_ACCEPTANCE = 0.75
_COMPILED: WeakKeyDictionary[Problem, Compiled] = WeakKeyDictionary()


def leapfrog(
    system: Problem,
    state: PathState,
    velocity: Tensor,
    size: Tensor,
    inverse_temperature: Tensor,
    scale: Tensor,
    here: Node,
    there: Node,
) -> tuple[PathState, Tensor, Tensor]:
    """One reversible, volume-preserving step of length `size`, (paths, 1): the new state and velocity, and failures."""
    geometry = system.geometry(scale)

    def kick(at: PathState) -> Tensor:
        return geometry.tangent(at, tame(size * inverse_temperature / 2 * at["force"], torch.full_like(size, 8.0)))

    reached, back, failed = geometry.move(state, size * (velocity + kick(state)), here, there)
    return (
        reached,
        kick(reached) - back / size,
        torch.zeros_like(size[:, 0], dtype=torch.bool) if failed is None else failed,
    )


class Chains:
    """Samples of e^{−inverse temperature·βV(·, λ)}. Step sizes are drawn over several decades, so no one scale must be
    right.
    """

    def __init__(self, system: Problem, run: Run, x: Tensor, lam: Tensor, scale: Tensor, compiled: bool) -> None:
        self.system, self.run = system, run
        self.generator = run.stream("scout")
        self.inverse_temperature = 1.0
        self.step = 0.5
        self.met_wall = False
        self.compiled = compiled
        self.geometry: Geometry = system.geometry(scale)
        self.constrained = isinstance(self.geometry, LevelSet)
        self.drifting = system.geometry().symmetric or system.repeats  # Then their spread says nothing.
        # Stiff bonds and contacts limit the step, so particles need many steps to get anywhere.
        self.leaps = 16 if system.geometry().symmetric else 3 if self.constrained else 4
        self.node = {"lam": lam.to(x)}
        self.state = self.evaluate(x, self.node)
        self.centre = x.median(0).values
        self._served = 0

    @property
    def x(self) -> Tensor:
        return self.state["x"]

    def __len__(self) -> int:
        return len(self.x)

    def clone(self, stream: str = "scout") -> "Chains":
        twin = copy.copy(self)
        twin.generator = self.run.stream(stream)
        return twin

    def evaluate(self, x: Tensor, node: Node) -> PathState:
        return self.geometry.evaluate(x, node)

    def log_density(self, state: PathState, inverse_temperature: float | None = None) -> Tensor:
        inverse_temperature = self.inverse_temperature if inverse_temperature is None else inverse_temperature
        constraint = self.geometry.log_density(state | {"energy": torch.zeros_like(state["energy"])})
        return constraint - inverse_temperature * state["energy"]

    def leap(self, state: PathState, velocity: Tensor, size: Tensor, there: Node) -> tuple[PathState, Tensor, Tensor]:
        step: Callable[..., tuple[PathState, Tensor, Tensor]] = partial(leapfrog, self.system)
        if self.compiled and self.system not in _COMPILED:
            _COMPILED[self.system] = Compiled(partial(leapfrog, copy.copy(self.system)))
        arguments = (
            state,
            velocity,
            size,
            size.new_full((), self.inverse_temperature),
            self.geometry.scale,
            self.node,
            there,
        )
        return (_COMPILED[self.system] if self.compiled else step)(*arguments)

    def fresh_velocity(self) -> Tensor:
        return self.geometry.tangent(self.state, normal(self.x.shape, self.x, self.generator))

    @torch.no_grad()
    def move(self, *, adapt: bool = True) -> None:
        sizes, usual = self._step_sizes()
        state, velocity = self.state, self.fresh_velocity()
        log_ratio = velocity.square().sum(-1) / 2 - self.log_density(state)
        failed = torch.zeros_like(usual)
        for leap in range(self.leaps):
            state, velocity, failed_now = self.leap(state, velocity, sizes, self.node)
            failed = failed | failed_now
            if leap == 0:
                self._inspect(state["energy"][usual & ~failed])
        log_ratio = log_ratio + self.log_density(state) - velocity.square().sum(-1) / 2
        accepted = self._accept(state, log_ratio.masked_fill(failed, -math.inf))
        if adapt:
            fraction = float(accepted[usual].float().mean())
            self.step *= math.exp(fraction - _ACCEPTANCE) if fraction > 0.1 else 0.3
        if not self.drifting:
            self._jump()
        for _ in range(0 if self.system.jump is None else self.system.jumps_a_move):
            self.own_jump()

    def _step_sizes(self) -> tuple[Tensor, Tensor]:
        """Most near the tuned step; the rest up to 100 times shorter, or 30 times longer."""
        pick, within = uniform((2, len(self)), self.x, self.generator)
        local = self.constrained or self.system.geometry().symmetric
        shorter, longer = pick < 0.1, pick > (1.0 if local else 0.88)
        factor = torch.where(shorter, 0.01**within, torch.where(longer, 30**within, 0.5 + 0.75 * within))
        return (self.step * factor)[:, None], ~(shorter | longer)

    def _inspect(self, energy: Tensor) -> None:
        """Energies one ordinary step from equilibrium. Farther out, NaN may be overflow, and is only rejected."""
        if energy.isfinite().all():
            return
        if self.inverse_temperature == 1 and (energy.isnan() | energy.isneginf()).any():
            raise InputError(
                f"The energy is NaN or −inf near where the system goes, at {self.node['lam'].tolist()}. {NAN_REMEDY}"
            )
        self.met_wall = self.met_wall or bool(energy.isposinf().any())

    def _accept(self, proposal: PathState, log_ratio: Tensor) -> Tensor:
        accepted = (uniform(log_ratio.shape, self.x, self.generator).log() < log_ratio) & log_ratio.isfinite()
        self.state = {
            name: torch.where(accepted.reshape(-1, *[1] * (value.ndim - 1)), proposal[name], value)
            for name, value in self.state.items()
        }
        return accepted

    def offer(self, x: Tensor, log_ratio: Tensor) -> None:
        """Moves each chain to its row of `x` by Metropolis's rule."""
        self._accept(self.evaluate(x, self.node), log_ratio)

    def _jump(self) -> None:
        half = len(self) // GROUPS // 2
        moving = torch.arange(len(self), device=self.x.device) // GROUPS // half % 2 == integers(2, (), self.generator)
        if isinstance(self.geometry, LevelSet):
            proposal, log_volume = level_jumps(self.geometry, self.state, self.node, moving, GROUPS, self.generator)
            self._accept(proposal, self.inverse_temperature * (self.state["energy"] - proposal["energy"]) + log_volume)
            return
        dilated, log_volume = dilations(self.x, self.centre, self.generator)
        x = torch.where(moving[:, None], differences(self.x, moving, GROUPS, self.generator), dilated)
        proposal = self.evaluate(x, self.node)
        self._accept(proposal, self.log_density(proposal) - self.log_density(self.state) + log_volume * ~moving)

    def own_jump(self) -> None:
        """The system's proposal keeps volume, not area on a level set, so the energy alone decides."""
        assert self.system.jump is not None
        proposal = self.evaluate(self.system.jump(self.system.unflatten(self.x), self.generator).flatten(1), self.node)
        self._accept(proposal, self.inverse_temperature * (self.state["energy"] - proposal["energy"]))

    def retune(self) -> None:
        """Takes the scale of the steps from the chains' present spread and forces."""
        self.centre = self.x[:1024].median(0).values
        scale = (
            None if self.drifting else natural_scale(self.system, self.geometry, self.state, self.inverse_temperature)
        )
        if scale is not None:
            self.geometry = self.system.geometry(scale)
            self.state = self.evaluate(self.x, self.node)

    def resample(self, log_weights: Tensor) -> None:
        """Systematic resampling within each population. One that has died out is refilled from the living."""
        weights = log_weights.reshape(-1, GROUPS).T.softmax(-1)
        members = weights.shape[1]
        marks = (torch.arange(members, device=weights.device) + uniform((GROUPS, 1), weights, self.generator)) / members
        chosen = torch.searchsorted(weights.nan_to_num().cumsum(-1).contiguous(), marks).clamp(max=members - 1)
        index = (chosen * GROUPS + torch.arange(GROUPS, device=chosen.device)[:, None]).T.reshape(-1)
        dead = log_weights[index].isneginf()
        if dead.any():
            living = index[~dead]
            index = torch.where(dead, living[integers(len(living), index.shape, self.generator)], index)
        self.state = rows(self.state, index)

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
