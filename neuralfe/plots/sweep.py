"""Free energies against temperature."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from neuralfe.result import Array, Result

_BLUE, _RED = "#0072b2", "#d55e00"
Curve = tuple[Array, Array, Array]  # Temperatures, values and errors.


def _band(axes: Axes, curve: Curve, color: str, label: str | None = None) -> None:
    at, value, error = (part[np.argsort(curve[0])] for part in curve)
    axes.fill_between(at, value - 2 * error, value + 2 * error, color=color, alpha=0.25, linewidth=0)
    axes.plot(at, value, "o-" if len(at) < 20 else "-", markersize=3, color=color, label=label)
    axes.set_xlabel("temperature (K)")


def sweep_figure(result: Result, name: str) -> Figure:
    """The band is thinner than a line on the curve itself, so a second panel shows it alone."""
    assert result.profile is not None
    figure, atoms = Figure(figsize=(10, 4), layout="constrained"), result.diagnostics["atoms"]
    whole, alone = figure.subplots(1, 2)
    at, value, error = result.profile.at, result.profile.delta_f / atoms, result.profile.stderr / atoms
    _band(whole, (at, value, error), _BLUE)
    _band(alone, (at, 0 * value, 1e3 * error), _BLUE)
    whole.set_ylabel(f"{name} (eV per atom)")
    alone.set_ylabel("± 2 standard errors (meV per atom)")
    figure.suptitle(f"{name} of {atoms} atoms ({'reliable' if result.reliable else 'NOT RELIABLE'})")
    return figure


def transition_figure(first: Curve, second: Curve, temperature: float, title: str) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    both, gap = figure.subplots(1, 2)
    _band(both, first, _BLUE, "first")
    _band(both, second, _RED, "second")
    _band(gap, (first[0], 1e3 * (second[1] - first[1]), 1e3 * np.hypot(first[2], second[2])), _RED)
    both.set_ylabel("G (eV per atom)")
    both.legend(frameon=False)
    gap.set(ylabel="second − first (meV per atom)", title="± 2 standard errors")
    gap.axhline(0, color="grey", linewidth=0.8)
    if math.isfinite(temperature):
        gap.axvline(temperature, color="grey", linewidth=0.8)
    figure.suptitle(title)
    return figure
