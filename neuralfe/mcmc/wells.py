"""Wells found by descent. A narrow one can hold most of Z and never be met by a chain."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from scipy.special import chdtri
from torch import Tensor

from neuralfe.mcmc.chains import Chains
from neuralfe.mcmc.descent import LARGEST, descend, local_roots, thermal_level
from neuralfe.mcmc.scatter import images, scattered
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.noise import integers, normal, uniform
from neuralfe.samplers.frames import LARGEST_DENSE

MOST_WELLS = 64  # That one search adds.
NEGLIGIBLE = 16.0  # A well whose ln Z is this far below the total does not count.
_NUMBERS = 2**21  # In the dense matrices of one batch of descents.
_ROUNDS, _OFTEN = 8, 8  # Of a search without a clock; and the descents into its rarest well that end one.
_AT_LEAST = 0.3  # Of a search's budget, however few wells it finds.
_SLOPE = 0.5  # A point with a draw this much lower is no minimum: descent has only stalled there.
_OUTSIDE = 1e-9  # The chance of so far a sample in a Gaussian well, below which a point lies outside it.
_FINE = 1e-4  # Newton's decrement at a confirmed minimum.
_HEAVIEST = 2.0  # Of a draw's ln w over the centre's, so that no one draw makes a well look heavy.
_MOST_IMAGES = 48  # Of wells, in one round of descents.
_DRAWS = 32  # That weigh one well.
_MOST_OF_Z = 0.5  # Wells that hold more of Z are a list of it, and others a sample.
_HELD = 0.5  # Of the chains. If the wells hold fewer, as the minima of funnels do, more of them are of little use.
SAMPLE = 6  # The fewest wells that make one.
_SEEN = 10.0  # A well in which this many chains lie, or should lie, can be judged by their number.


@dataclass(eq=False)
class Well:
    """A Gaussian, x = centre + root·z, about a minimum, and the number of descents that ended there.

    `draws` of it have `log_masses`, whose exponentials sum to the Z in the ellipsoid that holds 95% of the Gaussian.
    """

    centre: Tensor
    root: Tensor
    energy: float
    draws: Tensor
    log_masses: Tensor
    hits: int = 0

    @property
    def log_mass(self) -> float:
        return float(self.log_masses.logsumexp(0))

    def squares(self, x: Tensor) -> Tensor:
        """Mahalanobis's distance, squared."""
        return torch.linalg.solve_ex(self.root, (x - self.centre).double().T)[0].square().sum(0)


def weighty(wells: Sequence[Well], depth: float = NEGLIGIBLE) -> list[Well]:
    """Those whose ln Z is within `depth` of the first's, which is the heaviest."""
    return [well for well in wells if well.log_mass > wells[0].log_mass - depth]


def _squares(wells: Sequence[Well], x: Tensor) -> Tensor:
    return torch.stack([well.squares(x) for well in wells])


def energy_span(dim: int) -> float:
    """The most by which two usual energies of a state differ. In a funnel every coordinate may add a few kT."""
    return 2 * dim + NEGLIGIBLE


@torch.no_grad()
def find_wells(
    chains: Chains,
    starts: Tensor,
    budget: Budget,
    count: int,
    elsewhere: Tensor | None = None,
    known: Sequence[Well] = (),
    overlooked: Callable[[Tensor], Tensor] | None = None,
    overtime: Budget | None = None,
) -> tuple[list[Well], Tensor]:
    """Descends from `starts`, far around them and `elsewhere`, `count` at a time, until no well is met only rarely.

    Returns the wells heaviest first, with the `known` ones; and the points at which descents came down to the chains'
    energy. In a funnel those say more than the minimum does. Where `overlooked(x)` is given, only the new minima for
    which it holds are examined. A search that has met some well only rarely may go on into its `overtime`.
    """
    wells, dim, thermal = list(known), chains.system.dim, [starts[:0]]
    if not chains.geometry.euclidean:
        return wells, thermal[0]
    count, most = max(min(count, _NUMBERS // min(dim, LARGEST_DENSE) ** 2), 1), len(wells) + MOST_WELLS
    minima = starts[:0], starts.new_zeros(0).double()
    wanted_copies = min(count // 4, _MOST_IMAGES)
    before = {well: well.hits for well in wells}  # A second search must not stop on the strength of the first.
    for done in range(1, 4 * _ROUNDS):
        centres = [well.centre for well in weighty(wells)]
        clock, x = budget.of(None), scattered(chains, starts, centres, count)
        if wells:
            x[count // 2 : count // 2 + count // 8] = _hops(wells, count // 8, chains.generator)
        if alike := _alike(wells):
            widths = torch.stack([well.root.norm(dim=1).to(x) for well in alike])
            copies = images(torch.stack([well.centre for well in alike]), widths, wanted_copies, chains.generator)
            x[count - len(copies) :] = copies
        if elsewhere is not None:
            x[: count // 5] = elsewhere[integers(len(elsewhere), (count // 5,), chains.generator)]
        if len(wells) > 1 and not chains.system.has_forces:  # Dear descents should not begin in a known well.
            outside = starts[_squares(wells, starts).amin(0) > chdtri(dim, _OUTSIDE)]
            outside = outside[torch.randperm(len(outside), generator=chains.generator, device=x.device)[: count // 4]]
            x[count // 4 : count // 4 + len(outside)] = outside
        found = descend(chains, x, budget.part(0.8))
        deep = found.energy <= thermal_level(chains).clamp(max=found.energy.min() + NEGLIGIBLE / 2 + dim / 4)
        thermal.append(found.thermal[deep])
        energy, order = found.energy[found.rested].sort()
        x, energy = _unexplained(wells, found.x[found.rested][order], energy)
        if dim > LARGEST_DENSE:
            minima = torch.cat([minima[0], x]), torch.cat([minima[1], energy])
            x, energy, minima = _recurring(chains, *minima, bool(wells))
        if overlooked is not None and len(x):
            wanted = overlooked(x)
            _credit_nearest(wells, x[~wanted], energy[~wanted])
            x, energy = x[wanted], energy[wanted]
        new = _examine(chains, wells, *_unexplained(wells, *_confirmed(chains, x, energy, budget)), budget, most)
        wells.sort(key=lambda well: -well.log_mass)
        hits = [well.hits - before.get(well, 0) for well in weighty(wells)]
        # The more wells there are, the likelier is one whose basin is far smaller than any that has been met.
        often = min(hits, default=_OFTEN) >= _OFTEN * len(hits) ** 0.5
        enough = done * count >= 8 * _OFTEN and budget.used(done, _ROUNDS) > _AT_LEAST
        if (often and enough and not new) or len(wells) >= most:
            break
        if done == _ROUNDS if budget.left is None else budget.left < 0.7 * clock.elapsed:
            if overtime is None or not _more_are_likely(wells, starts, chains.system.has_forces):
                break
            budget, overtime = overtime, None
    return wells, torch.cat(thermal)


def _more_are_likely(wells: Sequence[Well], x: Tensor, has_forces: bool) -> bool:
    """Without forces descents are so few that no well need have been met often."""
    if has_forces:
        return bool(_alike(wells)) and held_by(wells, x, _OUTSIDE) > _HELD
    return bool(_alike(wells)) or _half_known(wells)


def held_by(wells: Sequence[Well], x: Tensor, chance: float) -> float:
    """The fraction of `x` in some well: within the ellipsoid that its Gaussian leaves with that `chance`."""
    return float((_squares(wells, x).amin(0) < chdtri(x.shape[1], chance)).double().mean())


def _recurring(chains: Chains, x: Tensor, energy: Tensor, known: bool) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor]]:
    """Those of a large state's minima that are worth a dense matrix, lowest first; and the others.

    They have been met twice, and there is more than one such well, with any that are `known`.
    """
    energy, order = energy.sort()
    x = x[order]
    y = chains.geometry.shrink(x - chains.centre).double()
    same = (torch.cdist(y, y).square() < x.shape[1] / 50) & ((energy - energy[:, None]).abs() < _SLOPE)
    twice = same.sum(1) > 1
    worth = twice & (x.shape[1] <= LARGEST and (known or not same[twice][:, twice].all()))
    return x[worth], energy[worth], (x[~worth], energy[~worth])


def _hops(wells: Sequence[Well], count: int, generator: torch.Generator) -> Tensor:
    """Points 2 to 30 widths from a well, above all from a rare one. A light well may be a dent in a heavy basin."""
    centres, draws = torch.stack([well.centre for well in wells]), torch.stack([well.draws for well in wells])
    chances = centres.new_tensor([1 / well.hits for well in wells])
    which = torch.multinomial(chances, max(count, 1), True, generator=generator)[:count]
    offsets = draws[which, integers(_DRAWS, (count,), generator)] - centres[which]
    return centres[which] + 2 * 15 ** uniform((count, 1), offsets, generator) * offsets


def _alike(wells: Sequence[Well]) -> list[Well]:
    """The heaviest wells, if they are few and of like weight. More such copies are then likely."""
    alike = weighty(wells, NEGLIGIBLE / 4)
    return alike if 1 < len(alike) < MOST_WELLS and are_few(alike) else []


def _half_known(wells: Sequence[Well]) -> bool:
    """Whether some of several heavy wells were met only once, but under two thirds of the descents ended in those."""
    hits = [well.hits for well in weighty(wells, NEGLIGIBLE / 4)]
    return 0 < hits.count(1) < sum(hits) * 2 / 3


def are_few(wells: Sequence[Well]) -> bool:
    """Where nearly every descent finds a new well, as on a lattice of double wells, no list of them is of use."""
    return max(well.hits for well in wells) > 3


def _unexplained(wells: Sequence[Well], x: Tensor, energy: Tensor) -> tuple[Tensor, Tensor]:
    """Counts the minima that lie in `wells`, and returns the others. A deeper one is a well within a well."""
    for well in sorted(wells, key=lambda well: well.energy):
        inside = (well.squares(x) < 2.25 + x.shape[1] / 4) & (energy > well.energy - 1 - x.shape[1] / 8)
        x, energy, well.hits = x[~inside], energy[~inside], well.hits + int(inside.sum())
    return x, energy


def _confirmed(chains: Chains, x: Tensor, energy: Tensor, budget: Budget) -> tuple[Tensor, Tensor]:
    """Descent may pause on a shoulder, so from a new minimum it starts afresh, to a finer tolerance. Lowest first."""
    if not len(x):
        return x, energy
    found = descend(chains, x, budget.part(0.4), _FINE)
    stays = found.rested | (found.energy > energy - _SLOPE)
    energy, order = found.energy[stays].sort()
    return found.x[stays][order], energy


def _credit_nearest(wells: Sequence[Well], x: Tensor, energy: Tensor) -> None:
    """A new minimum that a model reaches already counts as a descent into the nearest well, if it is as deep."""
    if wells and len(x):
        nearest = _squares(wells, x).argmin(0)
        for index, depth in zip(nearest.tolist(), energy.tolist(), strict=True):
            wells[index].hits += depth < wells[index].energy + 1


def _examine(chains: Chains, wells: list[Well], x: Tensor, energy: Tensor, budget: Budget, most: int) -> bool:
    """Makes wells of the minima, lowest first, for as long as there is time. Returns whether any of them counts."""
    heaviest, new = max((well.log_mass for well in wells), default=-math.inf), False
    while len(x) and len(wells) < most and (not wells or budget.used(0, 1) < 1.2):
        root = local_roots(chains, x[:1])[0]
        z = normal((_DRAWS, x.shape[1]), root, chains.generator)
        draws, squares = (x[0] + z @ root.T).to(x), z.square().sum(-1)
        log_volume = torch.linalg.slogdet(root)[1] + x.shape[1] / 2 * math.log(2 * math.pi) - math.log(_DRAWS)
        energies = chains.system.reduced(draws, chains.node["lam"]).nan_to_num(math.inf, math.inf, math.inf)
        log_masses = log_volume + (squares / 2 - energies).clamp(max=_HEAVIEST - float(energy[0]))
        well = Well(
            x[0], root, float(energy[0]), draws, log_masses.where(squares < chdtri(x.shape[1], 0.05), -math.inf)
        )
        well.hits = 1
        x, energy = _unexplained([well], x[1:], energy[1:])
        if energies.min() > well.energy - _SLOPE:
            wells.append(well)
            new |= well.log_mass > heaviest - NEGLIGIBLE
    return new


def blind_fraction(wells: Sequence[Well], log_z: float, overlooked: Callable[[Tensor], Tensor]) -> float:
    """The fraction of Z in those parts of the wells for which `overlooked(x)` holds."""
    if not wells:
        return 0.0
    x, log_masses = torch.cat([well.draws for well in wells]), torch.cat([well.log_masses for well in wells])
    counts = log_masses > log_z - 2 * NEGLIGIBLE
    return float((log_masses[counts][overlooked(x[counts])] - log_z).exp().sum()) if counts.any() else 0.0


def _shares(wells: Sequence[Well], log_z: float) -> Tensor:
    return torch.tensor([well.log_mass - log_z for well in wells], dtype=torch.float64).exp()


def _above_necks(wells: Sequence[Well], chains: Chains) -> list[Well]:
    """Without the places where descent has stalled in a neck, far below the energy of the `chains`."""
    lowest = float(chains.state["energy"].median()) - energy_span(chains.system.dim)
    return [well for well in wells if well.energy > lowest]


def blind_sample(wells: Sequence[Well], log_z: float, overlooked: Callable[[Tensor], Tensor], chains: Chains) -> float:
    """Where the wells that were found are a small sample of very many, the share of their mass in `overlooked` ones.

    Each is then a negligible part of Z, but stands for many like it. Only wells that lie wholly on one side count, and
    several must be reached: the minima of a few funnels hold little of Z too, and stand for nothing.
    """
    wells = _above_necks(wells, chains)
    shares = _shares(wells, log_z)
    if len(wells) <= SAMPLE or shares.sum() > _MOST_OF_Z:
        return 0.0
    parts = overlooked(torch.cat([well.draws for well in wells])).view(len(wells), -1).cpu()
    missed, reached = shares[parts.all(1)].sum(), shares[~parts.any(1)]
    return float(missed / (missed + reached.sum() + 1e-300)) if len(reached) >= SAMPLE else 0.0


def unseen_fraction(wells: Sequence[Well], log_z: float) -> float:
    """The fraction of Z in wells that descent met only once, which stand for those that it missed (Good, 1953).

    It is 0 where the wells that were found hold too little of Z to be what a sampler rests on.
    """
    shares = _shares(wells, log_z)
    once = torch.tensor([well.hits == 1 for well in wells], dtype=torch.bool)
    return float(shares[once].sum()) if len(wells) > 1 and shares.sum() > _MOST_OF_Z else 0.0


def missable_share(wells: Sequence[Well], chains: Chains) -> float:
    """Where descents still end in new wells often, the share of them that an unseen group of wells may draw.

    All of n descents miss a share of 3/n in one search of 20 (Hanley and Lippman-Hand, JAMA 249, 1743).
    """
    descents = sum(well.hits for well in wells)
    return 3 / descents if len(weighty(_above_necks(wells, chains))) > max(2, descents / 4) else 0.0


@dataclass(frozen=True)
class Census:
    """The `wells` that count, against the chains that lie in them."""

    wells: list[Well]
    hidden: list[Well]  # Those that hold far fewer chains than they should.
    log_z: float  # Of all that was sampled, roughly.
    unvisited: float  # The fraction of Z in wells that hold no chain, be it by chance.
    missed: float  # ln(1 + the hidden wells' Z over that of all that was sampled)


def census(chains: Chains, wells: Sequence[Well]) -> Census:
    inside = chdtri(chains.system.dim, 0.05)
    log_masses = torch.tensor([well.log_mass for well in wells], dtype=torch.float64)
    counts = torch.tensor([float((well.squares(chains.x) <= inside).sum()) for well in wells], dtype=torch.float64)
    # No distribution has more entropy than the Gaussian with its covariance, and each visited well measures Z too.
    samples = chains.x.double()
    covariance = torch.atleast_2d(samples.T.cov()) if len(samples) > 4 * samples.shape[1] else samples.var(0).diag()
    log_z = float(torch.linalg.slogdet(2 * math.pi * math.e * covariance)[1] / 2 - chains.state["energy"].mean())
    if (seen := (counts >= _SEEN) & log_masses.isfinite()).any():
        log_z = min(log_z, float(log_masses[seen].logsumexp(0) - (counts[seen].sum() / len(chains)).log()))
    expected = len(chains) * (log_masses - log_z).exp()
    hidden = (expected > _SEEN) & (counts < expected / 30)
    return Census(
        [well for well in wells if well.log_mass > log_z - NEGLIGIBLE],
        [well for well, is_hidden in zip(wells, hidden.tolist(), strict=True) if is_hidden],
        log_z,
        float(expected[counts == 0].sum()) / len(chains),
        float(torch.nn.functional.softplus(log_masses[hidden].logsumexp(0) - log_z)),
    )


def populated(chains: Chains, wells: Sequence[Well], count: int) -> Chains:
    """A copy whose first `count` chains lie in `wells`, by the roots of their masses. It is not in equilibrium."""
    chains, wells = chains.clone(), [well for well in wells if well.log_mass > -math.inf]
    if wells and count:
        chances = torch.cat([well.log_masses - well.log_mass / 2 for well in wells]).softmax(0)
        picks = torch.multinomial(chances, count, True, generator=chains.generator)
        chains.state = chains.evaluate(torch.cat([torch.cat([well.draws for well in wells])[picks], chains.x[count:]]))
    return chains
