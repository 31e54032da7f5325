"""Draws the figures of docs/benchmarks.md from the saved results."""

import json
import math
from collections.abc import Iterable
from statistics import fmean

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from result_tables import read_rows
from scipy.stats import norm
from tables import ROOT, records

RESULTS = ROOT / "scripts" / "results"
STYLES = [("#0072B2", "o"), ("#E69F00", "s"), ("#009E73", "^"), ("#777777", "x")]


def table(name: str) -> list[dict[str, str]]:
    return records({name: json.loads((RESULTS / f"{name}.json").read_text(encoding="utf-8"))}, name)


def runs(name: str) -> list[dict]:
    return read_rows([RESULTS / "rows" / f"{name}.jsonl"])


def dots(axes: Axes, cases: Iterable[str], series: dict[str, list[float]], label: str) -> None:
    """A line for each case, with a mark for each method on a logarithmic axis."""
    cases = list(cases)
    for (name, values), (colour, marker) in zip(series.items(), STYLES, strict=False):
        axes.plot(values, cases, marker, color=colour, label=name, markerfacecolor="none", markeredgewidth=1.8, ms=8)
    axes.set(xscale="log", xlabel=label, ylim=(len(cases) - 0.5, -0.5))
    axes.grid(axis="y", color="0.9")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def control(axes: Axes) -> None:
    rows = [row for row in table("comparison") if row["start"] != "μ₀"]
    systems = dict.fromkeys(row["system"] for row in rows)

    def best(system: str, kind: str) -> float:
        own = (row for row in rows if row["system"] == system and row["control"].startswith(kind))
        return min((float(row["SD I, median"]) for row in own), default=math.nan)

    kinds = {
        "network, cross-entropy": "neural, cross",
        "best linear ansatz": "ansatz",
        "PDE": "PDE",
        "no force": "none",
    }
    series = {name: [best(system, kind) for system in systems] for name, kind in kinds.items()}
    dots(axes, systems, series, "SD of one path's weight, from a learned or optimal start")


def calibration(axes: Axes) -> None:
    scores = np.array([row["error"] / row["stderr"] for row in runs("calibration") if row.get("reliable")])
    grid = np.linspace(-5, 5, 200)
    axes.hist(scores.clip(-5, 5), np.linspace(-5, 5, 31), density=True, color=STYLES[0][0], label="reliable results")
    axes.plot(grid, norm.pdf(grid), color="black", label="an exact error bar")
    axes.set(xlabel="true error over stated error; the end bins hold all beyond", ylabel="density")
    axes.legend(frameon=False)


def large(axes: Axes) -> None:
    rows = [row for row in runs("large") if row["kind"] == "listed" and not math.isnan(row["exact"])]
    names = dict.fromkeys(row["name"] for row in rows)

    def error(name: str, method: str) -> float:
        own = (row for row in rows if (row["name"], row["method"]) == (name, method))
        return math.sqrt(fmean((row["value"] - row["exact"]) ** 2 for row in own))

    methods = {"neuralfe": "neuralfe", "plain annealing": "plain", "BlackJAX's SMC": "smc"}
    series = {label: [error(name, method) for name in names] for label, method in methods.items()}
    dots(axes, names, series, "distance from the exact answer after a minute, kT")


def evidence(axes: Axes) -> None:
    rows = [row for row in table("posteriors_calls") if row["size"]]
    series = {
        name: [float(row[name].replace("unfinished", "nan").split()[0]) for row in rows]
        for name in ("neuralfe", "nautilus", "dynesty")
    }
    dots(axes, (row["model"] for row in rows), series, "distance from the exact ln Z")


def liquid(axes: Axes) -> None:
    switches, ours = (row for row in runs("materials") if row["kind"] == "switching")
    values = np.array(switches["values"])
    axes.plot(values - values.mean(), np.ones_like(values), "s", color=STYLES[1][0], markerfacecolor="none")
    axes.errorbar(0, 0, xerr=2 * ours["stderr"], fmt="o", color=STYLES[0][0], capsize=5)
    axes.set(xlabel="F of 256 copper atoms from 3,000 evaluations, about each method's mean, kT", ylim=(1.7, -0.7))
    axes.set_yticks([0, 1], ["neuralfe, ± 2 errors", "single switches"])


if __name__ == "__main__":
    for draw in (control, calibration, large, evidence, liquid):
        figure = Figure(figsize=(8, 2 if draw is liquid else 3), layout="constrained")
        draw(panel := figure.subplots())
        panel.spines[["top", "right"]].set_visible(False)
        figure.savefig(ROOT / "docs" / "figures" / f"claim-{draw.__name__}.png", dpi=110)
