"""What every estimator returns."""

import copy
import inspect
import math
import pickle
import textwrap
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from neuralfe.errors import InputError, extra, whole

Array = NDArray[np.float64]
_ROWS_SHOWN = 24


def _digits(value: float, width: float, least: int) -> int:
    """The significant digits of `value` that show `width` to three of its own; without a width, three decimals."""
    if not 0 < abs(value) < math.inf:
        return least
    last = math.floor(math.log10(width)) - 2 if 0 < width < math.inf else -3
    return min(max(math.floor(math.log10(abs(value))) - last + 1, least), 17)


def from_to(low: float, high: float, digits: int = 8) -> str:
    """`low to high`, with more than `digits` where the distance between them needs it."""
    return " to ".join(f"{end:.{_digits(end, high - low, digits)}g}" for end in (low, high))


def with_error(value: float, error: float) -> str:
    """`value ± error`, both to the error's second digit."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.{_digits(value, 0.0, 6)}g} ± {error:.2g}"
    last = math.floor(math.log10(error)) - 1
    if -10 <= last <= 4:
        return f"{value:.{max(-last, 0)}f} ± {error:.{max(-last, 0)}f}"
    digits = max(math.floor(math.log10(max(abs(value), error))) - last, 1)
    return f"{value:.{digits}e} ± {error:.1e}"


def resampled(weights: Any, count: int, seed: int | None) -> NDArray[np.intp]:
    """Rows in a random order, each within 1 of `count` times its weight in number."""
    noise, sums = np.random.default_rng(seed), np.cumsum(np.asarray(weights, dtype=float))
    return np.searchsorted(sums, (noise.permutation(count) + noise.random()) / count * sums[-1], side="right")


def columns(values: dict[str, Any]) -> dict[str, Array]:
    """Each number of named arrays (count, ...), under a label such as theta[2]."""
    return {
        name + (f"[{','.join(map(str, index))}]" if index else ""): np.asarray(value)[:, *index]
        for name, value in values.items()
        for index in np.ndindex(tuple(value.shape[1:]))
    }


def _table(parameters: dict[str, list[float | None]]) -> list[str]:
    """Each row to the third digit of its spread."""
    rows = [["", "mean", "SD", "2.5%", "median", "97.5%"]]
    for label, figures in list(parameters.items())[:_ROWS_SHOWN]:
        numbers = [math.nan if figure is None else figure for figure in figures]
        width = (numbers[4] - numbers[2]) / 4
        rows.append([label, *(f"{number:.{_digits(number, width, 2)}g}" for number in numbers)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(["", row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
    hidden = len(parameters) - _ROWS_SHOWN
    return lines + [f"  and {hidden:,} more, in diagnostics['parameters']"] * (hidden > 0)


@dataclass(frozen=True)
class Estimate:
    """Another estimate of the same ΔF, in the energy's units."""

    delta_f: float
    stderr: float

    def __str__(self) -> str:
        return with_error(self.delta_f, self.stderr)


@dataclass(frozen=True, eq=False)
class Average:
    """The equilibrium average of an observable in the end state. Both fields have the observable's shape."""

    value: float | Array
    stderr: float | Array


@dataclass(frozen=True, eq=False)
class Profile:
    """F(at) − F(start). `at` is (points,), or (points, m) for a vector λ or coordinate; the others are (points,).

    In a sweep, `at` holds temperatures, and `delta_f` is F or G itself.
    """

    at: Array
    delta_f: Array
    stderr: Array

    def __str__(self) -> str:
        return self.table("at", "ΔF")

    def table(self, axis: str, name: str) -> str:
        rows = [
            f"{' '.join(f'{part:.6g}' for part in np.atleast_1d(at)):>16}  {with_error(delta_f, stderr)}"
            for at, delta_f, stderr in zip(self.at, self.delta_f, self.stderr, strict=True)
        ]
        return "\n".join([f"{axis:>16}  {name}", *rows])


@dataclass(frozen=True, eq=False)
class WeightedSamples:
    """Configurations `x`, (paths, *shape), that follow the end state's equilibrium under `weights`, which sum to 1.

    For a `Posterior`, `x` is a dict of such tensors by name.
    """

    x: Any
    weights: Any
    lam: Any = None  # Under a noisy protocol, the λ at which each path ended.


@dataclass(frozen=True, eq=False)
class Record:
    """Values of single paths, for plots: the first paths of a run, not all of them.

    `forward` and `reverse` are −ln(w)/β of the paths run in either direction, on one axis: the two densities cross at
    ΔF. For a physical process with no control or map that is the work, and minus the reverse work, and `is_work` says
    so. `running` is (points, 3): paths so far, ΔF and its standard error.
    """

    forward: Array
    reverse: Array | None = None
    work: Array | None = None
    running: Array | None = None
    is_work: bool = False


@dataclass(frozen=True, kw_only=True)
class Result:
    """A free-energy difference, or the free energy of one state, and whether to trust it.

    `delta_f`, `stderr`, `interval` (95%) and `mean_work` are in the energy's units. `weight_sd` is the standard
    deviation of one path's weight over the mean weight. `diagnostics` holds plain numbers and strings.

    It can be pickled. `sampler` holds the user's energy, and comes back as None where that cannot be, as a lambda.
    """

    delta_f: float
    stderr: float
    interval: tuple[float, float]
    reliable: bool
    method: str
    paths: int
    ess_fraction: float
    weight_sd: float
    warnings: tuple[str, ...] = ()
    seed: int | None = None
    energy_evaluations: int = 0
    diagnostics: dict[str, Any] = field(default_factory=dict)
    unit: str | None = None
    mean_work: float | None = None
    cross_checks: dict[str, Estimate] = field(default_factory=dict)
    profile: Profile | None = field(default=None, compare=False, repr=False)
    average: Average | None = field(default=None, compare=False)
    samples: WeightedSamples | None = field(default=None, compare=False, repr=False)
    record: Record | None = field(default=None, compare=False, repr=False)
    sampler: Any = field(default=None, compare=False, repr=False)

    @property
    def log_z(self) -> float:
        """ln Z = −βF of a state or a path functional, or ln(Z₁/Z₀) of two. Its standard error is β·`stderr`."""
        return -self.diagnostics["beta"] * self.delta_f + 0.0

    def draws(self, count: int, seed: int | None = None) -> Any:
        """Equally weighted draws of `samples`, as an array (count, ...); for a `Posterior`, a dict of them by name.

        They repeat where more are asked for than the result holds.
        """
        if self.samples is None:
            raise InputError("This result holds no samples. Take one from free_energy, or a Posterior's saved folder.")
        x, seed = self.samples.x, None if seed is None else whole("seed", seed, 0)
        rows = resampled(self.samples.weights, whole("count", count, 1), seed)
        return {name: np.asarray(x[name])[rows] for name in x} if isinstance(x, dict) else np.asarray(x)[rows]

    def to_arviz(self) -> Any:
        """ArviZ data with one chain of `draws`, as many as the samples are worth, and ln Z among its attributes."""
        with extra("posteriors", "to_arviz needs ArviZ"):
            import arviz
        worth = 1 if self.samples is None else round(1 / float(np.square(np.asarray(self.samples.weights)).sum()))
        draws = self.draws(min(worth, 4000), self.seed)
        group = {name: value[None] for name, value in (draws if isinstance(draws, dict) else {"x": draws}).items()}
        by_keyword = "posterior" in inspect.signature(arviz.from_dict).parameters  # Before ArviZ 1.
        data = arviz.from_dict(posterior=group) if by_keyword else arviz.from_dict({"posterior": group})
        error = self.diagnostics["beta"] * self.stderr
        data.posterior.attrs.update(log_z=self.log_z, log_z_stderr=error, reliable=int(self.reliable))
        return data

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self) | {"sampler": None}
        with suppress(Exception):  # The user's objects may raise anything.
            state["sampler"] = pickle.dumps(self.sampler)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(state["sampler"], bytes):
            vars(self)["sampler"] = None
            with suppress(Exception):  # The energy may not be defined in this process.
                vars(self)["sampler"] = pickle.loads(state["sampler"])

    # Copies would otherwise go through the pickled state, and lose the sampler.
    def __copy__(self) -> Self:
        return replace(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return replace(self, **copy.deepcopy(vars(self), memo))

    def __str__(self) -> str:
        with_log_z = quantity(self) == "F"
        unit = f" {self.unit}" if self.unit else ""
        verdict = "reliable" if self.reliable else "NOT RELIABLE"
        seed = "" if self.seed is None else f", seed {self.seed}"
        parameters = self.diagnostics.get("parameters")
        head = [
            f"{quantity(self)} = {with_error(self.delta_f, self.stderr)}{unit}  ({verdict})",
            f"  95% interval: {from_to(*self.interval)}",
            *([f"  ln Z = {with_error(self.log_z, self.diagnostics['beta'] * self.stderr)}"] if with_log_z else []),
        ]
        if parameters is not None:
            head = [
                f"ln Z = {with_error(self.log_z, self.stderr)}  ({verdict})",
                f"  95% interval: {from_to(-self.interval[1], -self.interval[0])}",
                *(_table(parameters) if parameters else ()),
            ]
        if self.profile is not None and self.diagnostics.get("absolute"):
            head = [self.profile.table("T (K)", f"{quantity(self)} ({self.unit})"), "", *head]
        lines = [
            *head,
            f"  {self.method}: {self.paths:,} paths, ESS {self.ess_fraction:.1%}, weight SD {self.weight_sd:.3g}{seed}",
            *(f"  {note}" for note in self.diagnostics.get("notes", ())),
            *(f"  check, {name}: {estimate}" for name, estimate in self.cross_checks.items()),
            *(textwrap.fill(text, 110, initial_indent="! ", subsequent_indent="  ") for text in self.warnings),
        ]
        return "\n".join(lines)


def quantity(result: Result) -> str:
    """What `delta_f` is."""
    if "parameters" in result.diagnostics:
        return "−ln Z"
    if "pressure" in result.diagnostics:
        return "G"
    return "F" if any(result.diagnostics.get(name) for name in ("absolute", "functional")) else "ΔF"
