"""A posterior's marginal distributions, singly and in pairs."""

import logging
import warnings

import numpy as np
from matplotlib.figure import Figure

from neuralfe.errors import extra
from neuralfe.plots.work import headline
from neuralfe.result import Result, columns

with extra("posteriors", "The corner plot needs the package corner"), warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # It imports ArviZ, which announces its next release.
    import corner

_MOST, _DRAWS = 8, 10_000


def corner_figure(result: Result) -> Figure:
    """Of the first few numbers that vary, with single parameters before the entries of arrays."""
    draws = dict(sorted(result.draws(_DRAWS, 0).items(), key=lambda item: item[1].size))
    with np.errstate(all="ignore"):
        spans = {label: (column, np.quantile(column, [0.002, 0.998])) for label, column in columns(draws).items()}
        varying = [label for label, (_, (low, high)) in spans.items() if 1e-12 * abs(high) < high - low < 1e150]
    labels = varying[:_MOST]
    figure = Figure(figsize=(max(1.8 * len(labels), 5.0),) * 2)
    if labels:
        quiet = logging.root.manager.disable
        logging.disable(logging.WARNING)  # It reports each panel that has too few points for a contour.
        try:
            corner.corner(
                np.stack([spans[label][0] for label in labels], 1),
                range=[spans[label][1] for label in labels],
                labels=labels,
                label_kwargs={"parse_math": False},
                fig=figure,
                bins=32,
                color="#0072b2",
                quantiles=[0.025, 0.5, 0.975],
                max_n_ticks=4,
            )
        finally:
            logging.disable(quiet)
    figure.subplots_adjust(left=0.9 / figure.get_figwidth(), bottom=0.9 / figure.get_figheight(), top=0.93)
    shown = f"\n{len(labels)} of {len(varying)} parameters" if len(varying) > _MOST else ""
    figure.suptitle(headline(result) + shown, parse_math=False)
    return figure
