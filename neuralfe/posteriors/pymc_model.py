"""A PyMC model, batched and differentiated by PyTensor."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralfe.errors import InputError, extra
from neuralfe.posteriors.compiled import CompiledDensity
from neuralfe.posteriors.density import FARTHEST, Parameter, discrete, edges_between, improper, joined
from neuralfe.result import Array

with extra("pymc", "from_pymc needs PyMC"):
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt
    from pymc.logprob.utils import local_check_parameter_to_ninf_switch
    from pymc.pytensorf import join_nonshared_inputs, rewrite_pregrad
    from pytensor.graph import rewrite_graph, vectorize_graph
    from pytensor.graph.rewriting.basic import in2out

_EDGES = {"log": edges_between(0, math.inf), "logodds": edges_between(0, 1), "simplex": (-FARTHEST / 4, FARTHEST / 4)}
_UNCOMPILED = pytensor.compile.Mode("py", "fast_compile")  # For what is called a few times.
_ROWS = 256


class PyMCModel(CompiledDensity):
    def __init__(self, model: Any) -> None:
        if not isinstance(model, pm.Model):
            raise InputError(f"model is a {type(model).__name__}. Give the object of `with pymc.Model() as model`.")
        if not model.free_RVs:
            raise InputError("The model has no parameter: all its variables are observed.")
        for variable in model.free_RVs:
            if variable.dtype not in ("float32", "float64"):
                raise discrete(variable.name)
            if isinstance(variable.owner.op, (pm.Flat.rv_type, pm.HalfFlat.rv_type)):
                raise improper(variable.name)
        if any(type(variable.owner.op).__name__.startswith("MinibatchRandom") for variable in model.observed_RVs):
            raise InputError("The model takes minibatches, so the likelihood is random. Use all data.")
        self.model, self.parameters = model, {}
        with _quietly():
            point = model.initial_point(random_seed=0)
            values = [model.rvs_to_values[variable] for variable in model.free_RVs]
            for variable, value in zip(model.free_RVs, values, strict=True):
                self._add(variable, point[value.name].shape)
            shown = model.replace_rvs_by_values([*model.free_RVs, *model.deterministics])
            terms = [model.logp(model.free_RVs), pt.as_tensor(model.datalogp), *shown]
            (prior, likelihood, *self._shown), self._u = join_nonshared_inputs(point, terms, values)
            self._power = pt.dscalar()
            total = prior + pt.switch(self._power > 0, self._power * likelihood, 0.0)
            total = rewrite_graph(total, include=(), custom_rewrite=in2out(local_check_parameter_to_ninf_switch))
            self._total = rewrite_pregrad(total)
            try:
                self._gradient = pytensor.grad(self._total, self._u)
            except (NotImplementedError, pytensor.gradient.NullTypeGradError):
                self.has_forces = False
        self._first = joined([point[value.name][None] for value in values])

    def _add(self, variable: Any, shape: tuple[int, ...]) -> None:
        kind = getattr(self.model.rvs_to_transforms[variable], "name", "")
        turn = (-math.pi, math.pi) if kind == "circular" else None
        self.parameters[variable.name] = Parameter(shape, _EDGES.get(kind, Parameter(()).edges), turn)
        if kind in ("ordered", "chain", "sumto1"):
            self.caveats += (
                f"The transform of {variable.name!r} cuts its prior, which PyMC does not normalise again. ln Z is that "
                "of the model as written; for K ordered components with one prior, add ln K!.",
            )

    @cached_property
    def _evaluate(self) -> Callable[..., list[Array]]:
        return _batched([self._u], [self._total], [self._power])

    @cached_property
    def _differentiate(self) -> Callable[..., list[Array]]:
        return _batched([self._u], [self._total, self._gradient], [self._power])

    @cached_property
    def _values(self) -> Callable[..., list[Array]]:
        return _batched([self._u], self._shown, mode=_UNCOMPILED)

    @cached_property
    def _unbounded(self) -> list[Any]:
        pairs = ((variable, self.model.rvs_to_transforms[variable]) for variable in self.model.free_RVs)
        return [each if transform is None else transform.forward(each, *each.owner.inputs) for each, transform in pairs]

    @cached_property
    def _draw(self) -> Callable[[], list[Array]]:
        with _quietly():
            return pm.compile([], self._unbounded, random_seed=0, mode=_UNCOMPILED)

    def evaluate(self, u: Array, power: float) -> Array:
        return self._evaluate([u], power)[0]

    def differentiate(self, u: Array, power: float) -> tuple[Array, Array]:
        value, gradient = self._differentiate([u], power)
        return value, gradient

    def draw(self, count: int) -> Tensor:
        noise = np.random.default_rng(int(torch.randint(2**62, ())))
        for generator in self._draw.get_shared():  # type: ignore[attr-defined]
            if isinstance(generator.get_value(borrow=True), np.random.Generator):
                generator.set_value(noise.spawn(1)[0], borrow=True)
        try:
            with _quietly():
                u = np.concatenate([joined([np.asarray(part)[None] for part in self._draw()]) for _ in range(count)])
        except NotImplementedError:
            raise improper(self._undrawable(), "cannot be drawn from, as an improper one cannot") from None
        # A draw need not obey a transform such as `ordered`.
        return torch.tensor(np.where(np.isfinite(u), u, self._first + noise.normal(size=u.shape)))

    def _undrawable(self) -> str:
        for variable in self.model.free_RVs:
            try:
                pm.draw(variable, mode=_UNCOMPILED)
            except NotImplementedError:
                break
        return variable.name

    def values(self, u: Tensor) -> dict[str, Array]:
        names = [variable.name for variable in (*self.model.free_RVs, *self.model.deterministics)]
        return dict(zip(names, (part.astype(float) for part in self._values([u.detach().cpu().numpy()])), strict=True))

    def coordinates(self, values: Mapping[str, Array]) -> Tensor:
        inverse = _batched(self.model.free_RVs, self._unbounded, mode=_UNCOMPILED)
        return torch.tensor(joined(inverse([values[name] for name in self.parameters])))


def _batched(
    inputs: Sequence[Any], outputs: Sequence[Any], numbers: Sequence[Any] = (), mode: Any = None
) -> Callable[..., list[Array]]:
    """`outputs` for each row of the `inputs`. Where PyTensor cannot vectorise the graph, the rows are taken in turn."""
    batches = [pt.tensor(dtype=one.dtype, shape=(None, *one.type.shape)) for one in inputs]
    options = {"mode": mode, "on_unused_input": "ignore", "allow_input_downcast": True}
    with _quietly():
        try:
            graph = vectorize_graph(list(outputs), dict(zip(inputs, batches, strict=True)))
            function, whole = pytensor.function([*batches, *numbers], graph, **options), True
        except Exception:  # Each operation that has no rule raises its own kind.
            function, whole = pytensor.function([*inputs, *numbers], list(outputs), **options), False

    def call(arrays: Sequence[Array], *values: float) -> list[Array]:
        parts, size = [], _ROWS if whole else 1
        with np.errstate(all="ignore"):
            for first in range(0, len(arrays[0]), size):
                rows = [array[first : first + size] for array in arrays]
                found = function(*(rows if whole else [row[0] for row in rows]), *values)
                shapes = [
                    (len(rows[0]), *np.shape(one)[np.ndim(one) - out.ndim :])
                    for one, out in zip(found, outputs, strict=True)
                ]
                parts.append([np.broadcast_to(one, shape) for one, shape in zip(found, shapes, strict=True)])
        return [np.concatenate(column) for column in zip(*parts, strict=True)]

    return call


def _quietly() -> Any:
    """Far points overflow, which is no news to the user."""
    return warnings.catch_warnings(action="ignore", category=RuntimeWarning)
