"""The box that holds a system's equilibrium at every λ of its protocol."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import ndimage

from neuralfe.errors import InputError
from neuralfe.exact.grid import lattice
from neuralfe.exact.landscape import DEPTH, Landscape
from neuralfe.result import Array

_STATIONS = np.linspace(0, 1, 17)
_SCAN_POINTS = {1: 1025, 2: 49}
_SCAN_REACHES = 4.0 ** np.arange(1, 7)  # In widths of the start's well.
_WELLS_A_SCAN = 8

Energy = Callable[[Array], Array]


def find_domain(landscape: Landscape) -> tuple[Array, Array]:
    """The corners of the smallest box outside which βV is at least DEPTH above its minimum, at each of 17 times."""
    system = landscape.system
    start = system.examples[0].double().cpu().numpy()
    if system.particles.box is not None:
        period = system.particles.box.expand(system.shape).reshape(-1).numpy()
        return start - period / 2, start + period / 2
    widths = system.widths.double().cpu().numpy()
    widths = np.where(np.isfinite(widths), widths, np.abs(start).max() or 1.0)
    boxes = np.array([_box(partial(_energy, landscape, fraction), start, widths) for fraction in _STATIONS])
    return boxes[:, 0].min(0), boxes[:, 1].max(0)


def _energy(landscape: Landscape, fraction: float, x: Array) -> Array:
    return np.nan_to_num(landscape.reduced(x, fraction), nan=np.inf, posinf=np.inf)


def _box(energy: Energy, start: Array, widths: Array) -> Array:
    """(2, dim): grows from the wells, one face at a time, until no face holds a low point."""
    wells = _wells(energy, start, widths)
    level = energy(wells).min() + DEPTH
    wells = wells[energy(wells) <= level]
    box = np.stack([wells.min(0), wells.max(0)])

    def is_low(side: int, axis: int, position: float) -> bool:
        axes = [np.linspace(low, high, 257) for low, high in box.T]
        axes[axis] = np.array([position])
        return bool(energy(lattice(axes)).min() <= level)

    for _ in range(200):
        before = box.copy()
        for side, axis in np.ndindex(box.shape):
            stride = (2 * side - 1) * widths[axis]
            box[side, axis] = _last_true(partial(is_low, side, axis), float(box[side, axis]), stride)
        if (np.abs(box - before) <= 0.01 * (box[1] - box[0])).all():
            return box
    raise _unconfined()


def _last_true(holds: Callable[[float], bool], position: float, stride: float) -> float:
    """Doubles the stride, then halves it: precisely, since a face that meets a wall must lie on it."""
    for _ in range(40):
        if not holds(position + stride):
            break
        position, stride = position + stride, 2 * stride
    else:
        raise _unconfined()
    for _ in range(20):
        stride /= 2
        position += stride * holds(position + stride)
    return position


def _wells(energy: Energy, start: Array, widths: Array) -> Array:
    """The lowest local minima of scans of growing reach, each refined by a pattern search, (wells, dim)."""
    dim = len(start)
    count = _SCAN_POINTS[dim]
    found, strides = [start[None]], [widths[None]]
    for reach in _SCAN_REACHES:
        x = start + reach * widths * lattice([np.linspace(-1, 1, count)] * dim)
        values = energy(x)
        minima = np.flatnonzero(values == ndimage.minimum_filter(values.reshape((count,) * dim), 3).ravel())
        found.append(x[minima[values[minima].argsort()[:_WELLS_A_SCAN]]])
        strides.append(np.tile(2 * reach * widths / count, (len(found[-1]), 1)))
    wells, stride = np.concatenate(found), np.concatenate(strides)
    pattern = lattice([np.array([0, -1, -0.5, 0.5, 1])] * dim)
    for _ in range(16):
        trials = wells[:, None] + stride[:, None] * pattern
        best = energy(trials.reshape(-1, dim)).reshape(len(wells), -1).argmin(1)
        wells, stride = trials[np.arange(len(wells)), best], stride / 2
    if (np.abs(wells[energy(wells).argmin()] - start) > _SCAN_REACHES[-1] * widths).any():
        raise _unconfined()
    return wells


def _unconfined() -> InputError:
    return InputError(
        "The energy does not rise in every direction around the start, so no grid holds the equilibrium. Add a term "
        "that confines every coordinate, declare `box` for a periodic energy, or give `domain=(low, high)`."
    )
