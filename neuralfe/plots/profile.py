"""A profile of free energy."""

import numpy as np
from matplotlib.axes import Axes

from neuralfe.result import Profile, Result

_BLUE, _RED = "#0072b2", "#d55e00"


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


def draw_stretches(axes: Axes, result: Result) -> None:
    """Adds what `analyze` knows of its profile: the cumulant, and the stretches that are not reliable."""
    assert result.profile is not None
    found = result.diagnostics
    axes.plot(result.profile.at, found["cumulant_profile"], "--", color="#444444", label="second-order cumulant")
    for index, stretch in enumerate(one for one in found["stretches"] if not one["reliable"]):
        label = None if index else "not reliable"
        axes.axvspan(stretch["from"], stretch["to"], color=_RED, alpha=0.15, linewidth=0, label=label)
    axes.legend(frameon=False)
