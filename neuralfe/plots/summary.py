"""One picture of a job: training, the weights of both directions, the running estimate and the profile."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from neuralfe.plots.profile import draw_profile
from neuralfe.plots.sweep import sweep_figure
from neuralfe.plots.work import draw_densities, headline
from neuralfe.result import Estimate, Result, quantity

_BLUE, _RED = "#0072b2", "#d55e00"


def summary_figure(result: Result, axis: str = "λ") -> Figure:
    """Only the panels that the result has something for. `axis` labels the profile's."""
    if result.profile is not None and result.diagnostics.get("absolute"):
        return sweep_figure(result, quantity(result))
    history = getattr(result.sampler, "history", None)
    record, profile = result.record, result.profile
    running = None if record is None else record.running
    count = max(bool(history) + sum(part is not None for part in (record, running, profile)), 1)
    figure = Figure(figsize=(10, 7) if count == 4 else (1.5 + 4.5 * count, 4), layout="constrained")
    panels = list(figure.subplots(*((2, 2) if count == 4 else (1, count)), squeeze=False).flat)
    energy = f" ({result.unit})" if result.unit else ""
    if history:
        _draw_training(panels.pop(0), history)
    if record is not None:
        axes = panels.pop(0)
        sides = {"forward": record.forward, "reverse": record.reverse}
        draw_densities(axes, [(name, v) for name, v in sides.items() if v is not None and np.isfinite(v).any()])
        axes.set(title="Weights", xlabel=f"−ln(w)/β{energy}")
        axes.locator_params(axis="x", nbins=5)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(frameon=False)
    if running is not None:
        _draw_running(panels.pop(0), running, quantity(result) + energy)
    if profile is not None:
        draw_profile(panels.pop(0), profile, axis, energy)
    if panels:
        _draw_estimates(panels.pop(0), result, quantity(result) + energy)
    figure.suptitle(headline(result), parse_math=False)
    return figure


def _draw_training(axes: Axes, history: list[dict[str, float]]) -> None:
    updates, ess = (np.array([row[name] for row in history]) for name in ("update", "ess"))
    axes.semilogy(updates, np.sqrt(np.maximum(1 / ess - 1, 1e-16)), color=_BLUE, label="weight SD")
    axes.semilogy(updates, [row["gradient_norm"] for row in history], color="grey", label="gradient norm")
    axes.semilogy(updates, [abs(row["loss"]) for row in history], color=_RED, label="|loss|")
    axes.set(title="Training", xlabel="updates")
    axes.legend(frameon=False)


def _draw_running(axes: Axes, running: np.ndarray, label: str) -> None:
    paths, delta_f, stderr = running[np.isfinite(running).all(1)].T
    axes.fill_between(paths, delta_f - 2 * stderr, delta_f + 2 * stderr, color=_BLUE, alpha=0.25, linewidth=0)
    axes.plot(paths, delta_f, color=_BLUE)
    axes.set(title="Running estimate, ± 2 standard errors", xlabel="paths")
    axes.set_ylabel(label, parse_math=False)
    if len(paths):
        axes.set_xscale("log")


def _draw_estimates(axes: Axes, result: Result, label: str) -> None:
    """For a result that keeps nothing else to draw."""
    estimates = {result.method: Estimate(result.delta_f, result.stderr), **result.cross_checks}
    values, errors = np.array([(one.delta_f, 2 * one.stderr) for one in estimates.values()]).T
    rows = -np.arange(len(values))
    axes.errorbar(values, rows, xerr=np.where(np.isfinite(errors), errors, np.nan), fmt="o", color=_BLUE)
    axes.set_yticks(rows, list(estimates), parse_math=False)
    axes.set_title("Estimates, ± 2 standard errors")
    axes.set_xlabel(label, parse_math=False)
