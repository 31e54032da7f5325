"""Whether a state has an equilibrium at all, and waiting for chains to reach it."""

import math
import statistics

import torch
from torch import Tensor

from neuralfe.errors import InputError
from neuralfe.geometry.euclidean import Geometry
from neuralfe.geometry.matrices import axis_widths
from neuralfe.mcmc.chains import Chains
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.noise import normal
from neuralfe.systems.probes import near_start
from neuralfe.systems.problem import Problem

_MOST_WELLS = 1e4
_MOST_AXES = 512
_REMEDY = (
    "Add a term that confines every coordinate. For a periodic energy give `box`; for particles that may drift or "
    "turn as a whole, declare `symmetries`. A prior must be proper."
)


class UnconfinedError(InputError):
    """The partition function is infinite."""


def spread(chains: Chains) -> Tensor:
    """Each coordinate's interquartile range, (dim,)."""
    quartiles = chains.x[:1024].double().quantile(torch.tensor([0.25, 0.75]).double().to(chains.x.device), dim=0)
    return quartiles[1] - quartiles[0]


@torch.no_grad()
def check_flat_directions(system: Problem, device: torch.device) -> None:
    """Refuses a straight line along which the energy stays the same, as a symmetry that was not declared gives.

    Such a line is at right angles to every force, whatever its angle to the axes.
    """
    if not system.geometry().euclidean or system.dim > _MOST_AXES:
        return
    x, widths = near_start(system, 2 * system.dim + 8).to(device), system.widths.nan_to_num(posinf=1.0).to(device)
    reach = torch.finfo(system.dtype).eps ** -0.6  # Far, and yet rounding moves a point by little of a width.
    for lam in system.between[int(system.absolute) :].to(x):
        state = Geometry(system, widths).evaluate(x, {"lam": lam})
        line = torch.linalg.svd(state["force"].double(), full_matrices=False)[2][-1].to(x) * widths
        changes = [system.reduced(x + far * line, lam) - state["energy"] for far in (-reach, reach / 7, reach)]
        if (torch.stack(changes).abs().median(1).values < 0.1).all():
            raise UnconfinedError(
                f"At λ = {lam.tolist()} the energy stays the same along a straight line, so the partition function is "
                f"infinite and there is no free energy. {_REMEDY}"
            )


def check_bounded(chains: Chains) -> None:
    if not (chains.x.double().square().sum() < 1e60 and chains.state["energy"].abs().max() < 1e30):
        raise UnconfinedError(_runaway(chains))
    if chains.geometry.constrained and not chains.geometry.drifts:
        # No ray stays on a level set, so there the sign is a spread of thousands of wells.
        assert chains.geometry.scale is not None
        if (spread(chains) > _MOST_WELLS * axis_widths(chains.geometry.scale)).any():
            raise UnconfinedError(_runaway(chains))


def settle(chains: Chains, budget: Budget, rounds: int) -> None:
    """Moves the chains until their energy and their spread have stopped changing, for at most `rounds` rounds."""
    energy, size, calm, growths = math.inf, None, 0, []
    for done in range(rounds):
        for _ in range(3):
            chains.move()
        chains.retune()
        energies, new_size = chains.state["energy"], spread(chains)
        check_bounded(chains)
        change = float(energies.median()) - energy
        growth = math.inf if size is None else float((new_size / size).nan_to_num(1.0).max())
        growth = 1.0 if chains.geometry.drifts else growth
        growths.append(math.log(growth) if growth > 0 else 0.0)
        noise = 1e-3 + float(energies.std()) * (0.02 + 3 / math.sqrt(len(chains)))
        calm = calm + 1 if abs(change) <= noise and growth < 1.2 else 0
        energy, size = energy + change if done else float(energies.median()), new_size
        # On a level set nothing else would notice chains that have yet to fill a soft direction.
        late = budget.used(done, rounds) > 1 and done > 0 and not (chains.geometry.constrained and growth > 1.2)
        if calm == 2 or late:
            return
    if rounds >= 20 and statistics.median(growths[-7:]) > math.log(1.5):
        raise UnconfinedError(_runaway(chains))


def _runaway(chains: Chains) -> str:
    return (
        f"At {chains.node['lam'].tolist()} the samples run away without bound, so the partition function is infinite "
        f"and there is no free energy. {_REMEDY}"
    )


@torch.no_grad()
def rounding_warning(chains: Chains) -> str | None:
    """Moves the samples by their last bit. Those that have run away along a valley end up where that is a long way."""
    x, system = chains.x[:256], chains.system
    sides = normal(x.shape, x, chains.run.stream("rounding")).sign()
    changes = system.reduced(x.nextafter(sides * math.inf), chains.node["lam"]) - chains.state["energy"][:256]
    of_energy = torch.finfo(system.dtype).eps * chains.state["energy"].abs().median()  # Reported in its own right.
    if not changes.abs().nan_to_num(0.0, 0.0).quantile(0.75) > 0.1 + 8 * of_energy:
        return None
    return (
        f"The samples lie so far out, up to {float(x.abs().max()):.2g}, that {system.dtype} cannot resolve the wells. "
        f"If they belong there, move the origin or give a float64 start. If not, Z is infinite. {_REMEDY}"
    )


@torch.no_grad()
def escape_warning(chains: Chains) -> str | None:
    """Looks far beyond the samples, along rays, for an energy that rises too slowly for Z to be finite."""
    system = chains.system
    if not chains.geometry.euclidean:
        return None
    axes = torch.eye(min(system.dim, 256), system.dim).to(chains.x)
    assert chains.geometry.scale is not None
    lengths = torch.maximum(spread(chains).to(axes), axis_widths(chains.geometry.scale))
    rays = torch.cat([axes, -axes, normal((64, system.dim), chains.x, chains.generator)]) * lengths
    near, far, farthest = (system.reduced(chains.x[:1] + reach * rays, chains.node["lam"]) for reach in (1e3, 1e5, 1e7))
    # If βV grows as p·ln r, Z needs p > 1 along every ray, and p > dim along nearly all. The second stretch tells that
    # from the mouth of a funnel, which is only wide.
    rises = torch.stack([far - near, farthest - far]).nan_to_num(math.inf, math.inf, -math.inf)
    power = rises.amax(0) / math.log(100)
    power = power.masked_fill(far > chains.state["energy"].max() + 1e3, math.inf)  # So high a plateau is a clamp's.
    if not ((power < 1.02).any() or (power[-64:] < system.dim + 0.02).all() or far.isneginf().any()):
        return None
    return (
        f"At λ = {chains.node['lam'].tolist()} the energy levels off or falls far from the samples, so the partition "
        f"function is infinite. The estimate covers only the region that was visited. {_REMEDY}"
    )
