"""The work distributions of the two directions, and Crooks's plot."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from neuralfe.errors import InputError
from neuralfe.plots.profile import draw_profile, draw_stretches
from neuralfe.result import Array, Result, quantity, with_error


def work_figure(result: Result) -> Figure:
    """The densities p_F(W) and p_R(−W), which cross at ΔF, and with both directions ln(p_F/p_R) against W.

    Where `result.diagnostics` has "beta", the line β(W − ΔF) that the points should follow is drawn too. So is the
    profile, for files that held the work along the way. Where a control or a map makes −ln(w)/β differ from the work,
    that takes the place of W, and the labels say so.
    """
    if result.record is None:
        raise InputError("This result keeps no values of single paths, as a loaded one never does. Run it again.")
    is_work = result.record.is_work
    name, symbol = ("work", "W") if is_work else ("−ln(w)/β",) * 2
    legends = ("forward, W", "reverse, −W") if is_work else ("forward", "reverse")
    sides = {
        label: values
        for label, values in zip(legends, (result.record.forward, result.record.reverse), strict=True)
        if values is not None and np.isfinite(values).any()
    }
    both = len(sides) == 2
    profile = result.profile if "stretches" in result.diagnostics else None
    count = 1 + both + (profile is not None)
    figure = Figure(figsize=(2 + 4 * count, 4), layout="constrained")
    panels = list(figure.subplots(1, count, squeeze=False)[0])
    if profile is not None:
        draw_profile(
            panels[-1], profile, result.diagnostics.get("axis", "λ"), f" ({result.unit})" if result.unit else ""
        )
        draw_stretches(panels.pop(), result)
    draw_densities(panels[0], list(sides.items()))
    if both:
        _draw_crooks(panels[1], *sides.values(), result=result, symbol=symbol)
    for axes in panels:
        if math.isfinite(result.delta_f):
            axes.axvline(result.delta_f, color="black", linewidth=1, label="ΔF")
        axes.set_xlabel(f"{name} ({result.unit})" if result.unit else name, parse_math=False)
        axes.locator_params(axis="x", nbins=6)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(frameon=False)
    figure.suptitle(headline(result), parse_math=False)
    return figure


def headline(result: Result) -> str:
    estimate = f"{with_error(result.delta_f, result.stderr)} {result.unit or ''}".strip()
    said = f"{quantity(result)} = {estimate}"
    if "parameters" in result.diagnostics:
        said = f"ln Z = {with_error(result.log_z, result.stderr)}"
    return f"{said} ({'reliable' if result.reliable else 'NOT RELIABLE'})"


def _span(values: Array) -> tuple[float, float]:
    """The range of the finite values, less any so far out that the rest would fill one bin."""
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, [0.05, 0.95], method="nearest")
    return float(max(finite.min(), low - 3 * (high - low))), float(min(finite.max(), high + 3 * (high - low)))


def _edges(low: float, high: float, count: int) -> Array:
    if high - low <= 1e-12 * abs(high):
        margin = 0.01 * abs(high) or 0.5
        low, high = low - margin, high + margin
    return np.linspace(low, high, int(np.clip(2 * math.cbrt(count), 5, 60)) + 1)


def draw_densities(axes: Axes, sides: list[tuple[str, Array]]) -> None:
    for label, values in sides:
        edges = _edges(*_span(values), len(values))
        counts = np.histogram(values, edges)[0]
        hidden = len(values) - counts.sum()
        legend = f"{label} ({hidden:,} off the scale)" if hidden else label
        density = counts / len(values) / np.diff(edges)
        colour = "#0072b2" if label.startswith("forward") else "#d55e00"
        axes.stairs(density, edges, fill=True, alpha=0.55, color=colour, label=legend)
    axes.set_ylabel("density")


def _draw_crooks(axes: Axes, forward: Array, reverse: Array, *, result: Result, symbol: str) -> None:
    axes.set_ylabel("ln(forward density / reverse density)")
    lows, highs = zip(_span(forward), _span(reverse), strict=True)
    if max(lows) > min(highs):
        axes.text(0.25, 0.5, "no overlap", transform=axes.transAxes, horizontalalignment="center")
        return
    edges = _edges(max(lows), min(highs), min(len(forward), len(reverse)) // 4)
    there, back = np.histogram(forward, edges)[0], np.histogram(reverse, edges)[0]
    shared = (there > 0) & (back > 0)
    there, back, centres = there[shared], back[shared], (edges[1:] + edges[:-1])[shared] / 2
    ratio = np.log(there / len(forward) * len(reverse) / back)
    axes.errorbar(centres, ratio, np.sqrt(1 / there + 1 / back), fmt="o", markersize=4, color="#444444", label="paths")
    if (beta := result.diagnostics.get("beta")) is not None:
        ends = edges[[0, -1]]
        axes.plot(ends, beta * (ends - result.delta_f), color="#009e73", label=f"Crooks: β({symbol} − ΔF)")
