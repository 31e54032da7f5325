"""How well the verdict of `analyze` is calibrated, on work whose ΔF is known exactly. All in kT."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import click
import numpy as np
from result_tables import save_table
from scipy.signal import lfilter
from scipy.special import gammaincinv, logsumexp, ndtr, ndtri, softmax

from neuralfe.estimators.one_way import Direction
from neuralfe.result import Array
from neuralfe.workflow.analyze import analyze
from neuralfe.workflow.analyze_profile import with_profile


@dataclass(frozen=True)
class WorkDistribution:
    """Forward and reverse work that obey Crooks's relation, each as a function of standard normal values."""

    name: str
    delta_f: float
    forward: Callable[[Array], Array]
    reverse: Callable[[Array], Array]


def gaussian(sd: float) -> WorkDistribution:
    return WorkDistribution(
        f"Gaussian, SD {sd:g}", 3.0, lambda z: 3 + sd**2 / 2 + sd * z, lambda z: -3 + sd**2 / 2 + sd * z
    )


def gamma(shape: float, scale: float) -> WorkDistribution:
    """A harmonic well whose stiffness jumps by 1 + scale. Below zero, the weights' tail is Pareto with k = −scale."""
    return WorkDistribution(
        f"{'gamma' if scale > 0 else 'heavy tail'} ({shape:g}, {scale:g})",
        shape * math.log1p(scale),
        lambda z: scale * gammaincinv(shape, ndtr(z)),
        lambda z: -scale / (1 + scale) * gammaincinv(shape, ndtr(z)),
    )


def two_channels(rare: float, depth: float) -> WorkDistribution:
    """Unit Gaussians, of which a rare one lies `depth` lower."""
    log_fractions = np.log([rare, 1 - rare]) + np.array([depth, 0.0]) + 0.5

    def draw(z: Array, fraction: float) -> Array:
        u = ndtr(z)
        within = np.where(u < fraction, u / fraction, (u - fraction) / (1 - fraction))
        return ndtri(within) - depth * (u < fraction)

    return WorkDistribution(
        f"rare channel ({rare:g}, {depth:g})",
        -float(logsumexp(log_fractions)),
        lambda z: draw(z, rare),
        lambda z: 1 - draw(z, softmax(log_fractions)[0]),
    )


@dataclass(frozen=True)
class Case:
    """`memory` is the correlation of successive paths. `easy` lists the numbers of directions for which it is easy."""

    distribution: WorkDistribution
    paths: int
    easy: tuple[int, ...] = ()
    memory: float = 0.0


CASES = [
    Case(gaussian(0.01), 100, (1, 2)),
    Case(gaussian(0.5), 200, (1, 2)),
    Case(gaussian(1), 100, (2,)),
    Case(gaussian(1), 2000, (1, 2)),
    Case(gaussian(1.5), 1000, (2,)),
    Case(gaussian(1.5), 10_000, (1, 2)),
    Case(gaussian(2), 100, (2,)),
    Case(gaussian(2), 10_000, (2,)),
    Case(gaussian(3.5), 80),
    Case(gaussian(4), 1000, (2,)),
    Case(gaussian(6), 1000),
    Case(gaussian(10), 200),
    Case(gaussian(1), 5),
    Case(gaussian(0.3), 25),
    Case(gaussian(1), 25),
    Case(gaussian(2), 25),
    Case(gamma(0.5, 3), 200, (1, 2)),
    Case(gamma(5, 1), 2000, (1, 2)),
    Case(gamma(5, 3), 300, (2,)),
    Case(gamma(50, 0.5), 1000, (2,)),
    Case(gamma(1, -0.3), 1000, (2,)),
    Case(gamma(1, -0.5), 1000, (2,)),
    Case(gamma(1, -0.7), 1000, (2,)),
    Case(gamma(0.5, -0.9), 200, (2,)),
    Case(gamma(0.5, -0.9), 5000, (2,)),
    Case(two_channels(0.02, 3), 1000, (2,)),
    Case(two_channels(0.002, 6), 1000),
    Case(gaussian(1), 100, (), 0.3),
    Case(gaussian(1), 200, (), 0.8),
    Case(gaussian(1), 2000, (2,), 0.5),
    Case(gaussian(0.5), 5000, (1, 2), 0.9),
    Case(gaussian(2), 5000, (2,), 0.9),
    Case(gaussian(0.5), 1000, (), 0.99),
    Case(gamma(5, 1), 2000, (2,), 0.8),
]


def normal_series(count: int, memory: float, generator: np.random.Generator) -> Array:
    """A stationary AR(1) series of unit variance."""
    noise = generator.normal(size=count)
    noise[1:] *= math.sqrt(1 - memory**2)
    return np.asarray(lfilter([1.0], [1.0, -memory], noise))


def tally(case: Case, directions: int, runs: int, generator: np.random.Generator, sign: int = 1) -> Array:
    """The counts of runs: all; reliable; reliable and covering; reliable and over 4 standard errors off."""
    counts = np.zeros(4)
    for _ in range(runs):
        forward, reverse = (normal_series(case.paths, case.memory, generator) for _ in range(2))
        back = sign * case.distribution.reverse(reverse) if directions == 2 else None
        result = analyze(case.distribution.forward(forward), back, beta=1.0)
        covers = result.interval[0] <= case.distribution.delta_f <= result.interval[1]
        wrong = abs(result.delta_f - case.distribution.delta_f) > 4 * result.stderr
        counts += [1, result.reliable, result.reliable and covers, result.reliable and wrong]
    return counts


def summary(counts: Array) -> list[str]:
    runs, reliable, covering, wrong = counts
    return [f"{reliable / runs:.1%}", f"{covering / reliable:.1%}" if reliable else "-", f"{wrong / runs:.2%}"]


def separate_runs(runs: int, generator: np.random.Generator) -> None:
    total, easy, rows = np.zeros((3, 4)), np.zeros((3, 4)), []

    def cells(counts: Array) -> list[str]:
        return [*summary(counts[0]), *summary(counts[1]), summary(counts[2])[2] if counts[2, 0] else "-"]

    for case in CASES:
        counts = np.array([tally(case, ways, runs, generator, sign) for ways, sign in [(1, 1), (2, 1), (2, -1)]])
        total += counts
        easy += counts * [[1 in case.easy], [2 in case.easy], [0]]
        rows.append([case.distribution.name, f"{case.paths:,}", f"{case.memory:g}", *cells(counts)])
    rows = [["all", "", "", *cells(total)], ["easy", "", "", *cells(easy)], *rows]
    columns = [f"{ways}: {what}" for ways in ("one way", "both") for what in ("reliable", "covers", "wrong")]
    note = (
        f'{runs} data sets a case. "covers": of the reliable results, those whose 95% interval holds ΔF. "wrong": of '
        'all, those that are reliable and over 4 errors off. "memory" is the correlation of successive paths.'
    )
    title = "The verdict of `analyze`, on work whose ΔF is known"
    save_table("analyze_coverage", title, ["work", "paths", "memory", *columns, "wrong sign: wrong"], rows, note=note)


def paired_cycles(runs: int, generator: np.random.Generator) -> None:
    rows, work = [], gaussian(1)
    for correlation in -0.9, -0.6, -0.3, 0.0, 0.3, 0.6, 0.9:
        counts = np.zeros((3, 2))
        for _ in range(runs):
            one, other = generator.normal(size=(2, 200))
            works = work.forward(one), work.reverse(correlation * one + math.sqrt(1 - correlation**2) * other)
            for tallies, paired in zip(counts, (True, None, False), strict=True):
                result = analyze(*works, beta=1.0, paired=paired)
                tallies += [result.interval[0] <= work.delta_f <= result.interval[1], result.reliable]
        rows.append([f"{correlation:g}", *(f"{count / runs:.1%}" for count in (*counts[:, 0], counts[1, 1]))])
    columns = ["correlation", "`paired=True`", "left out", "`paired=False`", "reliable, left out"]
    note = f"{runs:,} data sets a row, each of 200 cycles of Gaussian work with an SD of 1 kT."
    save_table("analyze_paired", "Paired cycles: how often the 95% interval holds ΔF", columns, rows, note=note)


def pull(centres: Array, paths: int, generator: np.random.Generator, moves: int) -> tuple[Array, Array]:
    """The work so far, (points, paths), of a spring that drags a particle over a barrier, and the exact profile."""

    def energy(x: Array, centre: float) -> Array:
        return np.asarray(4 * (x**2 - 1) ** 2 + x + 10 * (x - centre) ** 2)

    grid = np.linspace(-3, 3, 6001)
    x = generator.choice(grid, paths, p=softmax(-energy(grid, centres[0])))
    work = [np.zeros(paths)]
    for before, after in pairwise(centres):
        middle = (before + after) / 2
        first = energy(x, middle) - energy(x, before)
        for _ in range(moves):
            moved = x + 0.1 * generator.normal(size=paths)
            x = np.where(generator.exponential(size=paths) > energy(moved, middle) - energy(x, middle), moved, x)
        work.append(work[-1] + first + energy(x, after) - energy(x, middle))
    exact = np.array([-logsumexp(-energy(grid, centre)) for centre in centres])
    return np.array(work), exact - exact[0]


def profiles(runs: int, generator: np.random.Generator) -> None:
    rows, centres = [], np.linspace(-1.2, 1.2, 201)
    for moves, paths in (1, 200), (4, 20), (4, 200), (32, 20), (32, 200):
        there, exact = pull(centres, runs * paths, generator, moves)
        back, _ = pull(centres[::-1], runs * paths, generator, moves)
        counts, cumulant = np.zeros((2, 4)), 0
        for forward, reverse in zip(np.hsplit(there[::20], runs), np.hsplit(back[::20], runs), strict=True):
            low, high = Direction("forward", forward[-1]).cumulant_interval
            cumulant += low <= exact[-1] <= high
            for tallies, opposite in zip(counts, (None, reverse), strict=True):
                result = analyze(forward[-1], None if opposite is None else opposite[-1], beta=1.0)
                result = with_profile(result, centres[::20], forward, opposite)
                misses = np.abs(result.profile.delta_f - exact[::20])[1:] / result.profile.stderr[1:]
                reliable = np.array([stretch["reliable"] for stretch in result.diagnostics["stretches"]])
                tallies += [len(misses), reliable.sum(), (misses[reliable] < 2).sum(), (misses[reliable] > 4).sum()]
        rows.append(
            [f"{there[-1].std():.1f}", paths, *summary(counts[0]), *summary(counts[1]), f"{cumulant / runs:.0%}"]
        )
    columns = [f"{ways}: {what}" for ways in ("one way", "both") for what in ("reliable", "covers", "wrong")]
    note = (
        f'{runs} data sets a row, of a spring that drags a particle over a barrier of 4 kT. "reliable": of all '
        'stretches. "covers": of those, the ones within 2 errors. "wrong": of all, those reliable, over 4 errors off.'
    )
    columns = ["work SD (kT)", "paths", *columns, "cumulant's interval holds ΔF"]
    save_table("analyze_profiles", "Profiles from steered runs", columns, rows, note=note)


TABLES = {"separate": separate_runs, "paired": paired_cycles, "profiles": profiles}


@click.command(help=__doc__)
@click.argument("table", type=click.Choice(list(TABLES)), default="separate")
@click.option("--runs", default=400, show_default=True, help="For each case.")
@click.option("--seed", default=0, show_default=True)
def main(table: str, runs: int, seed: int) -> None:
    TABLES[table](runs, np.random.default_rng(seed))


if __name__ == "__main__":
    main()
