"""How well the verdict of `analyze` is calibrated, on work whose ΔF is known exactly. All in kT."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import click
import numpy as np
from scipy.signal import lfilter
from scipy.special import gammaincinv, logsumexp, ndtr, ndtri, softmax

from neuralfe.result import Array
from neuralfe.workflow.analyze import analyze


@dataclass(frozen=True)
class Law:
    """Forward and reverse work that obey Crooks's relation, each as a function of standard normal values."""

    name: str
    delta_f: float
    forward: Callable[[Array], Array]
    reverse: Callable[[Array], Array]


def gaussian(sd: float) -> Law:
    return Law(f"Gaussian, SD {sd:g}", 3.0, lambda z: 3 + sd**2 / 2 + sd * z, lambda z: -3 + sd**2 / 2 + sd * z)


def gamma(shape: float, scale: float) -> Law:
    """A harmonic well whose stiffness jumps by 1 + scale. Below zero, the weights' tail is Pareto with k = −scale."""
    return Law(
        f"{'gamma' if scale > 0 else 'heavy tail'} ({shape:g}, {scale:g})",
        shape * math.log1p(scale),
        lambda z: scale * gammaincinv(shape, ndtr(z)),
        lambda z: -scale / (1 + scale) * gammaincinv(shape, ndtr(z)),
    )


def two_channels(rare: float, depth: float) -> Law:
    """Unit Gaussians, of which a rare one lies `depth` lower."""
    log_fractions = np.log([rare, 1 - rare]) + np.array([depth, 0.0]) + 0.5

    def draw(z: Array, fraction: float) -> Array:
        u = ndtr(z)
        within = np.where(u < fraction, u / fraction, (u - fraction) / (1 - fraction))
        return ndtri(within) - depth * (u < fraction)

    return Law(
        f"rare channel ({rare:g}, {depth:g})",
        -float(logsumexp(log_fractions)),
        lambda z: draw(z, rare),
        lambda z: 1 - draw(z, softmax(log_fractions)[0]),
    )


@dataclass(frozen=True)
class Case:
    """`memory` is the correlation of successive paths. `easy` lists the numbers of directions for which it is easy."""

    distribution: Law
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


def summary(counts: Array) -> str:
    runs, reliable, covering, wrong = counts
    coverage = f"{covering / reliable:.1%}" if reliable else "-"
    return f"{reliable / runs:>9.1%}{coverage:>9}{wrong / runs:>8.2%}"


@click.command(help=__doc__)
@click.option("--runs", default=400, show_default=True, help="For each case.")
@click.option("--seed", default=0, show_default=True)
def main(runs: int, seed: int) -> None:
    generator = np.random.default_rng(seed)
    print(f"{'':42}{'one direction':>26}{'two directions':>26}{'wrong sign':>12}")
    print(f"{'work':28}{'paths':>7}{'memory':>7}{' reliable   covers   wrong' * 2}{'wrong':>12}")
    total, easy = np.zeros((3, 4)), np.zeros((3, 4))

    def show(label: str, counts: Array) -> None:
        turned = f"{counts[2, 3] / counts[2, 0]:>12.2%}" if counts[2, 0] else ""
        print(f"{label:42}{summary(counts[0])}{summary(counts[1])}{turned}", flush=True)

    for case in CASES:
        counts = np.array([tally(case, ways, runs, generator, sign) for ways, sign in [(1, 1), (2, 1), (2, -1)]])
        total += counts
        easy += counts * [[1 in case.easy], [2 in case.easy], [0]]
        show(f"{case.distribution.name:28}{case.paths:>7}{case.memory:>7g}", counts)
    show("all", total)
    show("easy", easy)


if __name__ == "__main__":
    main()
