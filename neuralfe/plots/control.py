"""Pictures of a control: its force, and how it compares with others."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from neuralfe.errors import InputError
from neuralfe.result import Array, Result
from neuralfe.samplers.sampler import Sampler

_GREY, _BLUE, _ORANGE = "#777777", "#0072b2", "#e69f00"
_COLOURS = {"none": _GREY, "linear ansatz": _ORANGE, "PDE": "black"}
_NETWORKS = (_BLUE, "#009e73", "#cc79a7")
_TIMES = {0.1: "#56b4e9", 0.5: _BLUE, 0.9: "#d55e00"}  # Fractions of the duration.
_LINES, _POINTS = 40, 300


def control_figure(sampler: Sampler, x: Tensor) -> Figure:
    """`x` holds flat paths, (times, paths, dim)."""
    figure = Figure(figsize=(9, 3.4))
    figure.subplots_adjust(0.08, 0.15, 0.98, 0.9, 0.25)
    (left, right), axis = figure.subplots(1, 2), _most_pushed(sampler, x)
    _draw_paths(left, sampler, x, axis, _BLUE, "Paths in training")
    _draw_force(right, sampler, x, axis, None)
    return figure


def comparison_figure(results: Mapping[str, Result], paths: Mapping[str, Tensor], solution: Any) -> Figure:
    """Of the network with the most even weights. With several coordinates, it shows the one that is pushed most."""
    networks = [name for name in results if name not in _COLOURS]
    colours = _COLOURS | dict(zip(networks, _NETWORKS, strict=True))
    best = min(networks, key=lambda name: (not results[name].reliable, results[name].weight_sd))
    sampler, x = results[best].sampler, paths[best]
    axis, moves_start = _most_pushed(sampler, x), sampler.moves_start
    figure = Figure(figsize=(13, 7.4), layout="constrained")
    panels = figure.subplot_mosaic("AABBCC;DDEEFF" if moves_start else "AABBCC;EEEFFF")
    panels["B"].sharey(panels["A"])
    _draw_paths(panels["A"], sampler, paths["none"], axis, _GREY, "Paths without a control")
    _draw_paths(panels["B"], sampler, x, axis, colours[best], f"Paths with the {best.replace(', ', ', by ')}")
    _draw_force(panels["C"], sampler, x, axis, solution)
    if moves_start:
        _draw_start(panels["D"], sampler, paths["none"][0], x[0], axis, colours[best], solution)
    _draw_weights(panels["E"], results, colours, results[best].delta_f)
    _draw_spreads(panels["F"], results, colours)
    for axes in panels.values():
        axes.spines[["top", "right"]].set_visible(False)
        axes.title.set_fontsize(13)
    return figure


def _coordinate(sampler: Sampler, x: Tensor, axis: int) -> Array:
    """In the user's own coordinates, for flat x of any leading shape."""
    flat = x.detach().reshape(-1, x.shape[-1]).to(sampler.system.examples)
    return sampler.system.unflatten(flat).reshape(x.shape)[..., axis].double().cpu().numpy()


def _label(sampler: Sampler, axis: int, letter: str = "x") -> str:
    index = ", ".join(map(str, np.unravel_index(axis, sampler.system.shape or (1,))))
    return letter if sampler.system.dim == 1 else f"{letter}[{index}]"


@torch.no_grad()
def _forces(sampler: Sampler, x: Tensor, fraction: float) -> tuple[Tensor, Tensor, Array]:
    """The time nearest to that fraction, where some of the paths are then, and the control there, (paths, k)."""
    assert sampler.control is not None
    step = min(round(fraction * sampler.steps), sampler.steps - 1)
    t, at = sampler.kernel.times[step], x[min(round(step / sampler.steps * len(x)), len(x) - 1, step), :_POINTS]
    at = at[at.isfinite().all(-1)].to(t)
    return t, at, sampler.control(sampler.system.unflatten(at), t).reshape(len(at), -1).double().cpu().numpy()


def _most_pushed(sampler: Sampler, x: Tensor) -> int:
    sizes = sum(np.abs(_forces(sampler, x, fraction)[2]).mean(0) for fraction in _TIMES)
    return int(np.argmax(np.atleast_1d(sizes)[: x.shape[-1]]))


def _draw_paths(axes: Axes, sampler: Sampler, x: Tensor, axis: int, colour: str, title: str) -> None:
    values, times = _coordinate(sampler, x, axis), np.linspace(0, sampler.system.duration, len(x))
    axes.fill_between(times, *np.nanquantile(values, [0.05, 0.95], axis=1), color=colour, alpha=0.15, linewidth=0)
    axes.plot(times, values[:, :_LINES], color=colour, alpha=0.45, linewidth=0.6)
    axes.set(title=title, xlabel="t", ylabel=_label(sampler, axis), xlim=times[[0, -1]])


def _draw_force(axes: Axes, sampler: Sampler, x: Tensor, axis: int, solution: Any) -> None:
    """At the paths' own positions, which in one dimension make a curve."""
    curve, exact = sampler.system.dim == 1, False
    for fraction, colour in _TIMES.items():
        t, at, u = _forces(sampler, x, fraction)
        places = _coordinate(sampler, at, axis)
        order = places.argsort()
        if solution is not None:
            try:
                best, exact = solution.control(sampler.system.unflatten(at), float(t))[order, axis], True
                axes.plot(places[order], best, "-" if curve else "o", color=colour, linewidth=7, alpha=0.25)
            except InputError:  # A path has left the grid.
                pass
        axes.plot(places[order], u[order, axis], "-" if curve else ".", color=colour, ms=2.5, label=f"t = {t:.2g}")
    title = "The learned force" + ", and u* (pale)" * exact
    axes.set(title=title, xlabel=_label(sampler, axis), ylabel=_label(sampler, axis, "u"))
    low, high = axes.get_ylim()
    axes.set_ylim(low, high + (high - low) / 8)
    axes.legend(frameon=False, loc="upper center", ncols=3, columnspacing=1.0, handlelength=1.2)


def _draw_start(axes: Axes, sampler: Sampler, plain: Tensor, x: Tensor, axis: int, colour: str, solution: Any) -> None:
    for name, points, shade in (("μ₀", plain, _GREY), ("learned", x, colour)):
        axes.hist(_coordinate(sampler, points, axis), 30, density=True, color=shade, alpha=0.55, label=name)
    if solution is not None:
        grid, limits = solution.grid, axes.get_xlim()
        mass = np.moveaxis(solution.mass_on_grid(0.0).reshape(grid.shape), axis, 0).reshape(grid.cells, -1).sum(1)
        axes.plot(np.unique(grid.points[:, axis]), mass / grid.spacing[axis], color="black", label="μ₀*")
        axes.set_xlim(limits)
    axes.set(title="The start", xlabel=_label(sampler, axis), ylabel="density")
    axes.legend(frameon=False)


def _draw_weights(axes: Axes, results: Mapping[str, Result], colours: Mapping[str, str], delta_f: float) -> None:
    """Distribution functions, which show a wide law and a narrow one on one axis. The bars are their legend."""
    levels = np.linspace(0.002, 0.998, 250)
    for name, result in results.items():
        if result.record is not None:
            log_weights = np.nan_to_num(result.diagnostics["beta"] * (delta_f - result.record.forward), neginf=-np.inf)
            quantiles = np.quantile(log_weights, levels, method="nearest")
            axes.plot(quantiles, levels, ":" if name == "PDE" else "-", color=colours[name])
    axes.set_xscale("symlog", linthresh=1)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(title="The weights: the steeper, the better", xlabel="ln(weight / mean)", ylabel="fraction of paths below")


def _draw_spreads(axes: Axes, results: Mapping[str, Result], colours: Mapping[str, str]) -> None:
    spreads = np.array([result.weight_sd for result in results.values()])
    known = np.isfinite(spreads) & (spreads > 0)
    least = spreads[known].min() / 3 if known.any() else 1.0
    bars = axes.barh(
        list(results), np.where(known, spreads, least), color=[colours[name] for name in results], log=True
    )
    notes = ["" if result.reliable else ", flagged" for result in results.values()]
    labels = [
        f"{spread:.3g}{note}" if spread < np.inf else "no path counts"
        for spread, note in zip(spreads, notes, strict=True)
    ]
    axes.bar_label(bars, labels, padding=4)
    axes.set(title="SD of a weight, over the mean", xlim=(least, axes.get_xlim()[1] ** 1.4 / least**0.4))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    axes.invert_yaxis()
