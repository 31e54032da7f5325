"""Table 2 and the figures of §4.2 in Hartmann, Schütte and Zhang, with rows for controlled samplers."""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import click
import numpy as np
import torch
from example1 import as_table, timed
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import logsumexp

import neuralfe as nfe
from neuralfe.catalog.example2 import ANGLES, BETA, exact_profile, example2, radial_system
from neuralfe.catalog.example2_optimal import optimal_sampler, stretches
from neuralfe.estimators.weights import KEPT
from neuralfe.result import Array

CONTROLLED_STEPS, RUNS = 64, 10
PAPER_WORK = dict(zip(product((0.3, 0.6), (1.0, 0.6, 0.3)), (0.29, 0.05, -0.13, 2.14, 1.22, 0.46), strict=True))
COLUMNS = {
    "kappa": ("κ", ""),
    "tau": ("τ", ""),
    "control": ("control", ""),
    "steps": ("steps", ""),
    "mean_i": ("mean I", ".4f"),
    "sd_i": ("SD I", ".3g"),
    "exact_sd_i": ("exact SD I", ".3g"),
    "mean_delta_f": ("mean ΔF", ".4f"),
    "sd_delta_f": ("SD ΔF", ".1e"),
    "mean_work": ("mean W", ".3f"),
    "paper_work": ("paper's W", ".2f"),
    "profile_error": ("profile's error", ".1e"),
    "reliable": ("reliable", ""),
    "training_seconds": ("training, s", ".0f"),
}


@dataclass(frozen=True)
class Outcome:
    label: str
    result: nfe.Result
    row: dict[str, Any]
    runs: Array  # ΔF from each tenth of the paths.


def exact(at: Any, kappa: float = 0.6) -> Array:
    return exact_profile(torch.as_tensor(at, dtype=torch.float64), kappa).numpy()


def in_runs(estimate: Callable[..., nfe.Result], paths: int, seed: int) -> tuple[nfe.Result, Array]:
    """All paths' result, and each run's ΔF. Runs are parts of one call, as long as its record can hold them all."""
    if RUNS * paths <= KEPT:
        result = estimate(paths=RUNS * paths, seed=seed)
        parts = np.array_split(-BETA * result.record.forward, RUNS)
        return result, np.array([math.log(len(part)) - logsumexp(part) for part in parts]) / BETA
    results = [estimate(paths=paths, seed=RUNS * seed + run) for run in range(RUNS)]
    merged, first = nfe.merge(results), results[0]
    kept = {"record": first.record, "diagnostics": first.diagnostics, "profile": merged.profile or first.profile}
    work = float(np.mean([result.mean_work for result in results]))
    return replace(merged, mean_work=work, **kept), np.array([result.delta_f for result in results])


def outcome(result: nfe.Result, runs: Array, kappa: float, tau: float, control: str, **known: float) -> Outcome:
    mean = float(np.exp(-BETA * runs).mean())
    row = dict.fromkeys(COLUMNS) | known
    row |= {
        "kappa": kappa,
        "tau": tau,
        "control": control,
        "steps": result.diagnostics["steps"],
        "mean_i": mean,
        "sd_i": mean * result.weight_sd,
        "mean_delta_f": runs.mean(),
        "sd_delta_f": runs.std(ddof=1),
        "mean_work": result.mean_work,
        "profile_error": np.abs(result.profile.delta_f - exact(result.profile.at, kappa)).max(),
        "reliable": result.reliable,
    }
    click.echo(f"κ = {kappa}, τ = {tau}, control: {control}", err=True)
    return Outcome(f"τ = {tau}" if control == "none" else control, result, row, runs)


def uncontrolled(paths: int, steps: int, seed: int) -> Iterator[Outcome]:
    for index, ((kappa, tau), work) in enumerate(PAPER_WORK.items()):
        found = in_runs(partial(nfe.jarzynski, example2(kappa, tau), steps=steps, weight="paper"), paths, seed + index)
        solution = nfe.solve_pde(radial_system(kappa, tau))
        spread = solution.spread().weight_sd * math.exp(-BETA * solution.delta_f)
        yield outcome(*found, kappa, tau, "none", paper_work=work, exact_sd_i=spread)


def controlled(paths: int, seconds: float, seed: int) -> Iterator[Outcome]:
    system = example2()

    def measured(control: str, sampler: nfe.Sampler, spent: float) -> Outcome:
        found = in_runs(partial(nfe.estimate, sampler), paths, seed + 1)
        return outcome(*found, 0.6, 1.0, control, training_seconds=spent)

    solution, spent = timed(partial(nfe.solve_pde, radial_system()))
    optimal = optimal_sampler(system, solution, CONTROLLED_STEPS)
    yield measured("PDE", optimal, spent)
    fit = partial(nfe.fit_ansatz, system, nfe.Basis.fields(stretches), steps=CONTROLLED_STEPS, seed=seed)
    for name, start_map in (("ansatz, from μ₀", None), ("ansatz, from μ₀*", optimal.start_map)):
        found, spent = timed(partial(fit, paths=8000, iterations=5, start_map=start_map))
        yield measured(name, found.sampler, spent)
    train = partial(nfe.train, system, seconds=seconds, seed=seed)
    for objective in ("cross-entropy", "phi", "log-variance"):
        yield measured(objective, *timed(partial(train, kind="physical", objective=objective, steps=CONTROLLED_STEPS)))
    yield measured("transport", *timed(train))


def draw_profiles(axes: Axes, outcomes: list[Outcome]) -> None:
    angles = np.linspace(*ANGLES, 100)
    axes.plot(angles, exact(angles), c="#bbbbbb", lw=5, label="exact")
    for index, part in enumerate(outcomes):
        profile = part.result.profile
        if part.row["control"] in ("none", "transport"):
            options = {"errorevery": (index, 4), "c": f"C{index}", "lw": 1, "label": part.label}
            axes.errorbar(profile.at, profile.delta_f, profile.stderr, **options)
    axes.set(title="ΔF(θ) at κ = 0.6, ± 1 standard error", xlabel="θ")
    axes.legend(frameon=False, fontsize=8)


def draw_runs(axes: Axes, outcomes: list[Outcome]) -> None:
    for index, part in enumerate(outcomes):
        axes.plot(part.runs - exact(ANGLES[1]), np.full(RUNS, index), ".", c=f"C{index}")
    axes.axvline(0, c="#bbbbbb", zorder=0)
    axes.set_xscale("symlog", linthresh=1e-2)
    axes.set_yticks(range(len(outcomes)), [part.label for part in outcomes], fontsize=8)
    axes.set(title="Each run's error in ΔF(π/2)", xlabel="linear within ±0.01, logarithmic beyond")


def draw_work(axes: Axes, outcomes: list[Outcome]) -> None:
    for index, part in enumerate(outcomes):
        if part.row["control"] in ("none", "PDE", "log-variance"):
            options = {"density": True, "histtype": "step", "color": f"C{index}", "label": part.label}
            axes.hist(part.result.record.work, np.linspace(-6.5, 6, 80), **options)
    axes.set(title="Work", xlabel="W", ylabel="density", ylim=(0, 0.8))
    axes.legend(frameon=False, fontsize=8, loc="upper left")


@click.command(help=__doc__)
@click.option("--quick", is_flag=True, help="Only the paper's rows.")
@click.option("--paths", type=click.IntRange(10), default=5000, help="In each of 10 runs: 5000; the paper's, 500000.")
@click.option("--steps", type=click.IntRange(1), default=500, help="Without a control: 500; the paper's, 10000.")
@click.option("--seconds", type=click.FloatRange(1), default=40, show_default=True, help="To train each network.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), default="runs/example2", show_default=True)
@click.option("--json", "as_json", is_flag=True, help="Print the rows as a JSON list.")
def main(quick: bool, paths: int, steps: int, seconds: float, seed: int, out: Path, as_json: bool) -> None:
    out.mkdir(parents=True, exist_ok=True)
    outcomes = list(uncontrolled(paths, steps, 100 * seed))
    outcomes += [] if quick else controlled(paths, seconds, 100 * seed + 10)
    rows = [part.row for part in outcomes]
    answers = ", ".join(f"{exact(ANGLES[1], kappa):.7f} at κ = {kappa}" for kappa in (0.3, 0.6))
    click.echo(json.dumps(rows, indent=1) if as_json else f"{as_table(rows, COLUMNS)}\n\nExact ΔF: {answers}")
    figure = Figure(figsize=(13, 4), layout="constrained")
    for axes, panel in zip(figure.subplots(1, 3), (draw_profiles, draw_runs, draw_work), strict=True):
        panel(axes, [part for part in outcomes if part.row["kappa"] == 0.6])
    figure.savefig(out / "example2.png", dpi=80)
    click.echo(f"The figures are in {out}.", err=True)


if __name__ == "__main__":
    main()
