"""A PyTensor graph of one point, as a function of batches."""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import node_rewriter, vectorize_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import Elemwise

from neuralfe.result import Array

_ROWS = 256
_OPTIONS = {"on_unused_input": "ignore", "allow_input_downcast": True}


@contextmanager
def quietly() -> Iterator[None]:
    """Far points overflow, and PyTensor logs each rewrite that fails on a batch. Neither is news to the user."""
    log = logging.getLogger("pytensor.graph.rewriting.basic")
    before, log.disabled = log.disabled, True
    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            yield
    finally:
        log.disabled = before


def batched(inputs: Sequence[Any], outputs: Sequence[Any], numbers: Sequence[Any] = ()) -> Callable[..., list[Array]]:
    """`outputs` for each row of the `inputs`, as `function(arrays, *numbers)`.

    Over a batch NumPy is about as fast as compiled code, which takes PyTensor up to a minute to make. So only a graph
    that NumPy cannot run whole is compiled, and its rows are taken in turn.
    """
    with quietly():
        whole = _in_numpy(inputs, outputs, numbers)
        function = whole or pytensor.function([*inputs, *numbers], list(outputs), **_OPTIONS)

    def together(rows: Sequence[Array], values: Sequence[float]) -> list[Array]:
        found = zip(function(*(rows if whole else [row[0] for row in rows]), *values), outputs, strict=True)
        return [_for_each(len(rows[0]), np.asarray(one), output.ndim) for one, output in found]

    def in_parts(rows: Sequence[Array], values: Sequence[float], size: int) -> list[Array]:
        parts = []
        for first in range(0, len(rows[0]), size):
            own = [row[first : first + size] for row in rows]
            try:
                parts.append(together(own, values))
            except ValueError:  # Linear algebra raises it at a singular matrix, for the whole batch.
                if size == 1 and any(None in output.type.shape for output in outputs):
                    raise
                undefined = (np.full((1, *output.type.shape), np.nan) for output in outputs)
                parts.append(in_parts(own, values, size // 4) if size > 1 else list(undefined))
        return [np.concatenate(column) for column in zip(*parts, strict=True)]

    def call(arrays: Sequence[Array], *values: float) -> list[Array]:
        with np.errstate(all="ignore"):
            return in_parts(arrays, values, _ROWS if whole else 1)

    return call


def _for_each(count: int, value: Array, axes: int) -> Array:
    """What does not depend on the inputs has no batch axis."""
    return np.broadcast_to(value, (count, *value.shape[value.ndim - axes :]))


def _in_numpy(inputs: Sequence[Any], outputs: Sequence[Any], numbers: Sequence[Any]) -> Any:
    batches = [pt.tensor(dtype=one.dtype, shape=(None, *one.type.shape)) for one in inputs]
    try:
        graph = vectorize_graph(list(outputs), dict(zip(inputs, batches, strict=True)))
        mode = pytensor.compile.Mode("py", "fast_run").excluding("fusion", "cxx_only", "BlasOpt", "inplace")
        with pytensor.config.change_flags(cxx=""):
            function = pytensor.function(
                [*batches, *numbers], graph, mode=mode.register((in2out(_as_ufuncs), 99.0)), **_OPTIONS
            )
    except Exception:  # Each operation that has no rule for batches raises its own kind.
        return None
    return None if any(map(_loops_in_python, function.maker.fgraph.apply_nodes)) else function


@node_rewriter([Elemwise])
def _as_ufuncs(_: Any, node: Any) -> list[Any] | None:
    kind, (x, *others) = type(node.op.scalar_op).__name__, node.inputs
    if kind in ("Add", "Mul") and len(others) > 1:
        return [reduce(node.op, node.inputs).astype(node.outputs[0].dtype)]
    if kind == "Softplus":
        return [pt.maximum(x, 0) + pt.log1p(pt.exp(-abs(x)))]
    if kind == "Cast" and node.outputs[0].dtype == "float64":
        return [x * np.float64(1.0)]
    return None


def _loops_in_python(node: Any) -> bool:
    operation = getattr(node.op, "core_op", node.op)
    by_element = isinstance(operation, Elemwise) and not getattr(operation.scalar_op, "nfunc_spec", None)
    return isinstance(operation, Scan) or (by_element and node.outputs[0].ndim > 1)
