"""A PyMC model, batched and differentiated by PyTensor."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import LKJCholesky

from neuralfe.errors import InputError, extra
from neuralfe.posteriors.compiled import CompiledDensity
from neuralfe.posteriors.density import FARTHEST, Parameter, discrete, edges_between, improper, joined
from neuralfe.result import Array

with extra("pymc", "from_pymc needs PyMC"):
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt
    from pymc.distributions.transforms import _default_transform
    from pymc.logprob.utils import local_check_parameter_to_ninf_switch
    from pymc.pytensorf import join_nonshared_inputs, rewrite_pregrad
    from pytensor.graph import rewrite_graph
    from pytensor.graph.rewriting.basic import in2out

    from neuralfe.posteriors.pytensor_batches import batched, quietly

_EDGES = {"log": edges_between(0, math.inf), "logodds": edges_between(0, 1), "simplex": (-FARTHEST / 4, FARTHEST / 4)}
_UNCOMPILED = pytensor.compile.Mode("py", "fast_compile")  # For what is called a few times.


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
            if isinstance(variable.owner.op, pm.Censored.rv_type):
                raise improper(variable.name, "is censored, so it has mass at a point and no density")
        if any(type(variable.owner.op).__name__.startswith("MinibatchRandom") for variable in model.observed_RVs):
            raise InputError("The model takes minibatches, so the likelihood is random. Use all data.")
        self.model, self.parameters = model, {}
        with quietly(), pytensor.config.change_flags(cxx=""):
            point = model.initial_point(random_seed=0)
            values = [model.rvs_to_values[variable] for variable in model.free_RVs]
            for variable, value in zip(model.free_RVs, values, strict=True):
                self._add(variable, point[value.name].shape)
            shown = model.replace_rvs_by_values([*model.free_RVs, *model.deterministics])
            lacking = sum(self._lacking_constant(variable) for variable in model.free_RVs)
            terms = [model.logp(model.free_RVs) + lacking, pt.as_tensor(model.datalogp), *shown]
            (prior, likelihood, *self._shown), self._u = join_nonshared_inputs(point, terms, values)
            self._power = pt.dscalar()
            total = prior + pt.switch(self._power > 0, self._power * likelihood, 0.0)
            total = rewrite_graph(total, include=(), custom_rewrite=in2out(local_check_parameter_to_ninf_switch))
            self._total = rewrite_pregrad(total)
            try:
                self._gradient = pt.specify_shape(pytensor.grad(self._total, self._u), len(self.of_each_axis()))
            except (NotImplementedError, pytensor.gradient.NullTypeGradError):
                self.has_forces = False
        self._first = np.nan_to_num(joined([point[value.name][None] for value in values]), posinf=0.0, neginf=0.0)

    def _add(self, variable: Any, shape: tuple[int, ...]) -> None:
        kind = getattr(self.model.rvs_to_transforms[variable], "name", "")
        usual = getattr(_default_transform(variable.owner.op, variable), "name", "")
        turn = (-math.pi, math.pi) if kind == "circular" else None
        self.parameters[variable.name] = Parameter(shape, _EDGES.get(kind, Parameter(()).edges), turn)
        if kind not in ("", usual):
            self.caveats += (
                f"{variable.name!r} has a transform of your own. If that cuts its prior, PyMC does not normalise it "
                "again, and ln Z is too low: by ln K! for K ordered components with one prior.",
            )

    def _lacking_constant(self, variable: Any) -> float:
        """PyMC 5 has the constant of the LKJ densities with the wrong sign, so they are compared with PyTorch's.

        That is done at the identity, where u is 0 and no form of the matrix has a Jacobian.
        """
        node, transform = variable.owner, self.model.rvs_to_transforms[variable]
        if "LKJ" not in type(node.op).__name__ or transform is None:
            return 0.0
        size, eta, *scales = node.op.dist_params(node)
        identity = transform.backward(pt.zeros(self.parameters[variable.name].shape), *node.inputs)
        theirs = pm.logp(variable, identity) - sum(pm.logp(each, pt.ones_like(each)).sum(-1) for each in scales)
        size, eta, theirs = pm.draw([size, eta, theirs], mode=_UNCOMPILED)
        ours = LKJCholesky(size.item(), torch.tensor(eta).double()).log_prob(torch.eye(size.item()).double())
        return float((ours.numpy() - theirs).sum())

    @cached_property
    def _evaluate(self) -> Callable[..., list[Array]]:
        return batched([self._u], [self._total], [self._power])

    @cached_property
    def _differentiate(self) -> Callable[..., list[Array]]:
        return batched([self._u], [self._total, self._gradient], [self._power])

    @cached_property
    def _values(self) -> Callable[..., list[Array]]:
        return batched([self._u], self._shown)

    @cached_property
    def _unbounded(self) -> list[Any]:
        pairs = ((variable, self.model.rvs_to_transforms[variable]) for variable in self.model.free_RVs)
        return [each if transform is None else transform.forward(each, *each.owner.inputs) for each, transform in pairs]

    @cached_property
    def _draw(self) -> Callable[[], list[Array]]:
        with quietly(), pytensor.config.change_flags(cxx=""):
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
            with quietly():
                u = np.concatenate([joined([np.asarray(part)[None] for part in self._draw()]) for _ in range(count)])
        except NotImplementedError:
            raise improper(self._undrawable(), "cannot be drawn from; a CustomDist needs random=") from None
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
        inverse = batched(self.model.free_RVs, self._unbounded)
        return torch.tensor(joined(inverse([values[name] for name in self.parameters])))
