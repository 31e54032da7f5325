"""The search for a molecule's conformers, which owes nothing to a model.

Chains are heated until rings flip and amines invert, and then cooled. Rigid turns cross the barriers of the rotors.
"""

import copy
import math

import torch
from torch import Tensor

from neuralfe.files.units import beta_in
from neuralfe.mcmc.chains import Chains
from neuralfe.mcmc.hamiltonian import hamiltonian
from neuralfe.mcmc.jumps import system_jumps
from neuralfe.molecules.isomer import Isomer
from neuralfe.routes.self_trained import Wells
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.run import Run
from neuralfe.systems.problem import Problem

_HOT = 2000.0  # Kelvin. A barrier of 80 kJ/mol is then crossed in a few picoseconds.
_STEP = 0.002  # nm, for the lightest atom at 300 K: where the tuning of the step begins.
_HEATING, _REHEATING, _COOLING, _SAMPLING = (16, 40), (4, 40), (14, 16), (12, 14)  # Moves, and their leapfrog steps.


def advance(chains: Chains, isomer: Isomer, adapt: bool, turns: bool = True) -> None:
    """One move. A chain that it would make another isomer stays where it was."""
    before = chains.state
    hamiltonian(chains, adapt)
    if turns:
        system_jumps(chains, adapt)
    chains.accept(before, torch.where(isomer.is_intact(chains.system.unflatten(chains.x)), -math.inf, 0.0))


@torch.no_grad()
def search(system: Problem, isomer: Isomer, end: int, count: int, run: Run, budget: Budget, audit: bool) -> Wells:
    """For an `audit` the chains are cooled once; otherwise the more often, the more conformers there may be."""
    assert system.unit is not None
    x = torch.as_tensor(isomer.positions).to(run.device, system.dtype).flatten().repeat(count, 1)
    scale = _STEP * math.sqrt(beta_in(system.unit, 300.0) / system.beta) * system.coordinate_scales().to(x)
    heated = Chains(system, run, x, system.between[end], scale, compiled=False).clone("audit" if audit else "search")
    hot = min(beta_in(system.unit, _HOT) / system.beta, 1.0)
    rotors = system.jumps_a_move // 2 if system.jump is not None else 0
    coolings = 1 if audit else min(1 + isomer.puckers**2 + isomer.puckers + rotors**3 // 40, 12)

    def stage(chains: Chains, moves: int, steps: int, time: Budget, first: float, last: float) -> list[Tensor]:
        """The inverse temperature goes from `first` to `last` in the first half. Returns x after every move."""
        chains.length, visited, used = steps, list[Tensor](), 0.0
        while used < 1 or len(visited) < min(moves, 4):
            used = max((len(visited) + 1) / moves, time.used(len(visited) + 1, moves))
            factor = first * (last / first) ** min(2 * used, 1)
            chains.step *= math.sqrt(chains.inverse_temperature / factor)
            chains.inverse_temperature = factor
            advance(chains, isomer, True, turns=len(visited) % 3 == 0)
            visited.append(chains.x)
        return visited

    warnings, samples = [], []
    done = len(stage(heated, *_HEATING, budget.part(0.55), hot, hot))
    if 2 * done < _HEATING[0] and isomer.puckers:
        warnings.append(
            "There was too little time to search for the conformers of the rings, so some may be missing. Give at "
            f"least {math.ceil(_HEATING[0] / done)} times the time."
        )
    for cooled in range(1, coolings + 1):
        clock, chains = budget.of(None), copy.copy(heated)
        stage(chains, *_COOLING, budget.part(0.6), hot, 1.0)
        samples += stage(
            chains, 1 if audit else max(_SAMPLING[0] // coolings, 5), _SAMPLING[1], budget.part(1), 1.0, 1.0
        )
        run.monitor.progress("search", (audit + cooled / coolings) / 2)
        if cooled == coolings or (budget.left or math.inf) < 1.5 * clock.elapsed:
            break
        stage(heated, *_REHEATING, budget.part(0.4), hot, hot)
    chains.length = 16
    return Wells(chains, torch.cat(samples), tuple(warnings))
