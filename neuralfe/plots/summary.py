"""One picture of a job: training, the weights of both directions, the running estimate and the profile."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from neuralfe.plots.work import draw_densities, headline
from neuralfe.result import Profile, Result

_BLUE, _RED = "#0072b2", "#d55e00"


def summary_figure(result: Result, axis: str = "λ") -> Figure:
    """Only the panels that the result has something for. `axis` labels the profile's."""
    history = getattr(result.sampler, "history", None)
    record, profile = result.record, result.profile
    count = max(bool(history) + 2 * (record is not None) + (profile is not None), 1)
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
        axes.legend(frameon=False)
        _draw_running(panels.pop(0), np.empty((0, 3)) if record.running is None else record.running, energy)
    if profile is not None:
        draw_profile(panels.pop(0), profile, axis, energy)
    figure.suptitle(headline(result), parse_math=False)
    return figure


def _draw_training(axes: Axes, history: list[dict[str, float]]) -> None:
    reports = np.arange(1, len(history) + 1)
    ess = np.array([row["ess"] for row in history])
    axes.semilogy(reports, np.sqrt(np.maximum(1 / ess - 1, 1e-16)), color=_BLUE, label="weight SD")
    axes.semilogy(reports, [row["gradient_norm"] for row in history], color="grey", label="gradient norm")
    axes.semilogy(reports, [abs(row["loss"]) for row in history], color=_RED, label="|loss|")
    marked = reports[:: max(len(reports) // 6, 1)]
    axes.set_xticks(marked, [f"{history[index - 1]['update']:.0f}" for index in marked])
    axes.set(title="Training", xlabel="updates")
    axes.legend(frameon=False)


def _draw_running(axes: Axes, running: np.ndarray, energy: str) -> None:
    paths, delta_f, stderr = running[np.isfinite(running).all(1)].T
    axes.fill_between(paths, delta_f - 2 * stderr, delta_f + 2 * stderr, color=_BLUE, alpha=0.25, linewidth=0)
    axes.plot(paths, delta_f, color=_BLUE)
    axes.set(title="Running estimate, ± 2 standard errors", xlabel="paths", ylabel=f"ΔF{energy}")
    if len(paths):
        axes.set_xscale("log")


def draw_profile(axes: Axes, profile: Profile, axis: str, energy: str) -> None:
    at = profile.at if profile.at.ndim == 1 else profile.at[:, 0]
    if profile.at.ndim == 2 and profile.at.shape[1] > 1:
        at = np.append(0, np.linalg.norm(np.diff(profile.at, axis=0), axis=1).cumsum())
        axis = f"distance along the path of {axis}"
    errors = np.where(np.isfinite(profile.stderr), 2 * profile.stderr, np.nan)
    axes.errorbar(at, profile.delta_f, errors, fmt="o-", markersize=3, color=_BLUE)
    axes.set_title("Profile, ± 2 standard errors")
    axes.set_xlabel(axis, parse_math=False)
    axes.set_ylabel(f"F − F(start){energy}", parse_math=False)
