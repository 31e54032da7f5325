"""The figures of `example1.py`. Whatever was learned is drawn over the paper's curves, dashed."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.integrate import cumulative_trapezoid

from neuralfe.catalog.entry import by_quadrature
from neuralfe.result import Array
from neuralfe.samplers.sampler import Sampler
from neuralfe.workflow.pde import PDESolution

X, TIMES, WORK_EDGES = np.linspace(-2, 2, 401), np.linspace(0, 1, 5), np.linspace(-4.5, 2, 86)
FLOW = "learned flow"
STARTS = {"optimal": "μ₀*", "shifted": "shifted", "equilibrium": "μ₀", "learned shift": "learned shift", FLOW: "flow"}
COLOURS = {
    "optimal": "black",
    "cells": "#0072b2",
    "gaussians": "#009e73",
    "none": "#888888",
    "cross-entropy": "#d55e00",
    "phi": "#cc79a7",
    "log-variance": "#e69f00",
    "transport": "#56b4e9",
}
NEURAL = [(FLOW, objective) for objective in ("cross-entropy", "phi", "log-variance")]
SHIFTED, PLAIN = ([(start, name) for name in ("cells", "gaussians", "none")] for start in ("shifted", "equilibrium"))
OPTIMAL = ("optimal", "optimal")


@dataclass(frozen=True)
class Outcome:
    """One row of the table, and all that the figures show of it.

    `arrays` has "at", the λ at each node of the paths; "profiles", ΔF(λ) as (nodes, runs); and what `curves` gives.
    """

    row: dict[str, Any]
    arrays: dict[str, Array]

    def save(self, file: Path) -> None:
        unfinished = file.with_suffix(".part.npz")
        np.savez(unfinished, row=json.dumps(self.row), **self.arrays)
        unfinished.replace(file)

    @classmethod
    def load(cls, file: Path) -> "Outcome":
        with np.load(file) as stored:
            arrays = dict(stored)
        return cls(json.loads(str(arrays.pop("row"))), arrays)


Key = tuple[str, str]  # Start and control.
Outcomes = dict[Key, Outcome]


def curves(sampler: Sampler, work: Array, fractions: Array) -> dict[str, Array]:
    """A physical sampler's starting density on X, its density of work, and its control as (TIMES, X)."""
    x = torch.tensor(X).float()[:, None]
    z, log_det = sampler.start_map.inverse(x)
    found = {
        "start": (sampler.system.start.log_prob(z)[:, 0] + log_det).exp().numpy(),
        "work": np.histogram(work, WORK_EDGES, weights=fractions / fractions.sum())[0] / np.diff(WORK_EDGES),
    }
    if sampler.control is not None:
        found["control"] = np.stack([sampler.control(x, torch.tensor(t).float())[:, 0].numpy() for t in TIMES])
    return found


@torch.no_grad()
def draw(solution: PDESolution, outcomes: Outcomes, folder: Path) -> None:
    pages = {
        "potentials": (potential, value, optimal_potentials, gaussian_potentials),
        "controls": (g_at_start, controls, starts),
        "work": (work_from_good_starts, work_from_equilibrium),
        "estimates": (profiles, runs),
    }
    for name, panels in pages.items():
        rows, columns = (2, 2) if len(panels) == 4 else (1, len(panels))
        figure = Figure(figsize=(12 if columns == 3 else 10, 3.7 * rows), layout="constrained")
        for axes, panel in zip(figure.subplots(rows, columns).flat, panels, strict=True):
            panel(axes, solution, outcomes)
            if axes.get_legend_handles_labels()[0]:
                axes.legend(frameon=False, fontsize=8)
        figure.savefig(folder / f"example1-{name}.png", dpi=80)


def styled(outcomes: Outcomes, keys: list[Key]) -> list[tuple[Outcome, dict[str, str]]]:
    """Those of `keys` that were run, each with the style of its curve."""
    found = []
    for start, name in filter(outcomes.__contains__, keys):
        line = "-" if outcomes[start, name].row["weight"] == "paper" else "--"
        found.append((outcomes[start, name], {"label": f"{STARTS[start]}, {name}", "c": COLOURS[name], "ls": line}))
    return found


def energy(solution: PDESolution, t: float) -> Array:
    return solution.system.potential(torch.tensor(X)[:, None], torch.tensor(t)).numpy()


def potential(axes: Axes, solution: PDESolution, outcomes: Outcomes) -> None:
    for t in TIMES:
        axes.plot(X, energy(solution, t), label=f"λ = {t:g}")
    axes.set(title="V(x, λ)", xlabel="x", ylim=(-0.6, 3))


def value(axes: Axes, solution: PDESolution, outcomes: Outcomes) -> None:
    times = np.linspace(0, 1, 51)
    filled = axes.contourf(X, times, [solution.value(X, t) for t in times], 16)
    axes.figure.colorbar(filled, ax=axes)
    axes.set(title="U(x, t) = −ln g/β", xlabel="x", ylabel="t")


def controlled_potentials(axes: Axes, solution: PDESolution, solid: Outcome, dashed: Outcome | None) -> None:
    """V − ∫u dx, with the constant that makes it V + 2U at x = 0."""
    for index, t in enumerate(TIMES):
        for outcome, style in ((solid, {"label": f"t = {t:g}"}), (dashed, {"ls": "--"})):
            if outcome is not None:
                added = -cumulative_trapezoid(outcome.arrays["control"][index], X, initial=0)
                added += 2 * solution.value([0.0], t)[0] - added[len(X) // 2]
                axes.plot(X, energy(solution, t) + added, c=f"C{index}", **style)
    axes.set(xlabel="x")


def optimal_potentials(axes: Axes, solution: PDESolution, outcomes: Outcomes) -> None:
    controlled_potentials(axes, solution, outcomes[OPTIMAL], outcomes.get(NEURAL[0]))
    axes.set(title="V + 2U" + "; dashed: learned by cross-entropy" * (NEURAL[0] in outcomes))


def gaussian_potentials(axes: Axes, solution: PDESolution, outcomes: Outcomes) -> None:
    controlled_potentials(axes, solution, outcomes["shifted", "gaussians"], None)
    axes.set(title="Controlled potential of the Gaussian ansatz")


def g_at_start(axes: Axes, solution: PDESolution, outcomes: Outcomes) -> None:
    axes.semilogy(X, solution.g(X), c="black", label="PDE")
    for outcome, style in styled(outcomes, NEURAL):
        # μ₀* = μ₀·g/I, so a learned start is an estimate of g.
        ratio = outcome.arrays["start"] / outcomes[PLAIN[-1]].arrays["start"]
        axes.semilogy(X, outcome.row["mean_i"] * ratio, **style)
    axes.set(title="g(x, 0)", xlabel="x")


def controls(axes: Axes, solution: PDESolution, outcomes: Outcomes) -> None:
    for outcome, style in styled(outcomes, [OPTIMAL, *SHIFTED[:2], *NEURAL]):
        axes.plot(X, outcome.arrays["control"][0], **style | {"label": outcome.row["control"]})
    axes.set(title="Controls at t = 0", xlabel="x")


def starts(axes: Axes, solution: PDESolution, outcomes: Outcomes) -> None:
    axes.plot(X, solution.density(X), c="black", label="μ₀*")
    shown = [(PLAIN[-1], "#888888"), (SHIFTED[-1], "#0072b2"), (("learned shift", NEURAL[0][1]), "#009e73")]
    for key, colour in [*shown, (NEURAL[0], COLOURS["cross-entropy"])]:
        for outcome, style in styled(outcomes, [key]):
            axes.plot(X, outcome.arrays["start"], **style | {"label": STARTS[key[0]], "c": colour})
    axes.set(title="Starting densities", xlabel="x", ylim=(0, 1.25))


def work_densities(axes: Axes, outcomes: Outcomes, keys: list[Key], low: float, high: float) -> None:
    for outcome, style in styled(outcomes, keys):
        axes.plot((WORK_EDGES[1:] + WORK_EDGES[:-1]) / 2, outcome.arrays["work"], **style)
    axes.set(xlim=(low, high), xlabel="W", ylabel="density")


def work_from_good_starts(axes: Axes, solution: PDESolution, outcomes: Outcomes) -> None:
    work_densities(axes, outcomes, [OPTIMAL, *SHIFTED, *NEURAL[:2]], -4.5, 1.5)
    axes.set(title="Work from moved starts")


def work_from_equilibrium(axes: Axes, solution: PDESolution, outcomes: Outcomes) -> None:
    work_densities(axes, outcomes, [*PLAIN, *(("equilibrium", name) for _, name in NEURAL[:2])], -2.5, 2)
    axes.set(title="Work from μ₀")


def profiles(axes: Axes, solution: PDESolution, outcomes: Outcomes) -> None:
    lams = np.linspace(0, 1, 21)
    axes.plot(lams, [by_quadrature(solution.system, -8, 8, lam) for lam in lams], c="#bbbbbb", lw=4, label="exact")
    for outcome, style in styled(outcomes, [OPTIMAL, SHIFTED[1], *PLAIN[1:], NEURAL[0]]):
        mean, spread = outcome.arrays["profiles"].mean(1), outcome.arrays["profiles"].std(1, ddof=1)
        axes.errorbar(outcome.arrays["at"], mean, spread, lw=1, capsize=2, **style)
    axes.set(title="ΔF(λ): mean and SD of 10 runs", xlabel="λ")


def runs(axes: Axes, solution: PDESolution, outcomes: Outcomes) -> None:
    shown = styled(outcomes, [*PLAIN[::-1], *SHIFTED[::-1], (FLOW, "cells"), *NEURAL, OPTIMAL, (FLOW, "transport")])
    for index, (outcome, style) in enumerate(shown):
        errors = outcome.arrays["profiles"][-1] - solution.delta_f
        axes.plot(errors, np.full(len(errors), index), ".", c=style["c"])
    axes.axvline(0, c="#bbbbbb", zorder=0)
    axes.set_xscale("symlog", linthresh=1e-3)
    axes.set_yticks(range(len(shown)), [style["label"] for _, style in shown], fontsize=8)
    axes.set(title="Each run's error in ΔF", xlabel="linear within ±0.001, logarithmic beyond")
