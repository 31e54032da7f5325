"""A free-energy map over two coordinates."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from neuralfe.result import Result

_HIGHEST = 14  # kT above the lowest point.


def contour_figure(result: Result, labels: Sequence[str]) -> Figure:
    """F with a line at every kT, and its standard error. The profile's points form a grid, the last axis fastest."""
    profile, kt = result.profile, 1 / result.diagnostics["beta"]
    assert profile is not None
    shape = (-1, int((profile.at[:, 0] == profile.at[0, 0]).sum()))
    first, second, free, errors = (part.reshape(shape) for part in (*profile.at.T, profile.delta_f, profile.stderr))
    free = np.nan_to_num(free, nan=1e3 * kt).clip(max=1e3 * kt)
    levels, figure = kt * np.arange(_HIGHEST + 1), Figure(figsize=(11, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    filled = left.contourf(first, second, free, levels)
    left.contour(first, second, free, levels, colors="black", linewidths=0.3)
    figure.colorbar(filled, label=f"F − F(lowest) ({result.unit})", format="%.1f")
    shown = right.pcolormesh(first, second, np.where(free <= levels[-1], errors, np.nan), cmap="magma_r", vmin=0)
    figure.colorbar(shown, label=f"standard error ({result.unit})")
    for axes in (left, right):
        axes.set_xlabel(labels[0], parse_math=False)
    left.set_ylabel(labels[1], parse_math=False)
    figure.suptitle(f"Free energy, with a line at every kT ({'reliable' if result.reliable else 'NOT RELIABLE'})")
    return figure
