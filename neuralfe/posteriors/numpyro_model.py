"""A NumPyro model, batched and differentiated by JAX in float64."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralfe.errors import InputError, extra
from neuralfe.posteriors.compiled import CompiledDensity
from neuralfe.posteriors.density import FARTHEST, Parameter, discrete, edges_between, improper, joined
from neuralfe.result import Array

with extra("numpyro", "from_numpyro needs NumPyro"):
    import jax
    import jax.numpy as jnp
    from numpyro import distributions, handlers
    from numpyro.distributions import biject_to, constraints
    from numpyro.infer.util import constrain_fn, potential_energy
    from numpyro.primitives import Messenger

_SMALL, _LARGE = 32, 256  # Batches are padded to these sizes, since JAX compiles once for each.


class NumPyroModel(CompiledDensity):
    def __init__(self, model: Callable[..., Any], args: tuple, kwargs: dict[str, Any]) -> None:
        if not callable(model):
            raise InputError(f"model is a {type(model).__name__}. Give the function that calls numpyro.sample.")
        self.model, self.args, self.kwargs = model, args, kwargs
        try:
            with jax.enable_x64(True):
                sites = self._trace(_refuse_unfit, 0)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"The model raised {type(error).__name__}: {error}\nGive its data too: from_numpyro(model, x, y=y)."
            ) from error
        with jax.enable_x64(True):
            latent = (site for site in sites.values() if site["type"] == "sample" and not site["is_observed"])
            self.parameters = {site["name"]: _parameter(site) for site in latent}
        if not self.parameters:
            raise InputError("The model has no parameter: none of its numpyro.sample calls is without obs.")
        if not any(site.get("is_observed") for site in sites.values()):
            self.caveats = ("The model observes nothing, so Z is 1. Give from_numpyro the data after the model.",)
        self._evaluate = _batched(self._log_density)
        self._differentiate = _batched(jax.value_and_grad(self._log_density))
        self._values, self._draw, self._inverse = map(_batched, (self._named, self._drawn, self._given))

    def _trace(self, substitute: Callable[[dict], Any], seed: Any) -> dict[str, dict]:
        model = handlers.substitute(handlers.seed(self.model, seed), substitute_fn=substitute)
        return handlers.trace(model).get_trace(*self.args, **self.kwargs)

    def _by_name(self, u: Any) -> dict[str, Any]:
        parts = jnp.split(u, np.cumsum([parameter.size for parameter in self.parameters.values()])[:-1])
        return {name: part.reshape(one.shape) for (name, one), part in zip(self.parameters.items(), parts, strict=True)}

    def _log_density(self, u: Any, power: Any) -> Any:
        model = _Tempered(handlers.seed(self.model, 0), power)
        return -potential_energy(model, self.args, self.kwargs, self._by_name(u))

    def _named(self, u: Any, _: Any) -> dict[str, Any]:
        model = handlers.seed(self.model, 0)
        return constrain_fn(model, self.args, self.kwargs, self._by_name(u), return_deterministic=True)

    def _unbounded(self, sites: dict[str, dict]) -> Any:
        return jnp.concatenate(
            [biject_to(sites[n]["fn"].support).inv(sites[n]["value"]).ravel() for n in self.parameters]
        )

    def _drawn(self, seed: Any, _: Any) -> Any:
        return self._unbounded(self._trace(lambda site: None, jax.random.key(seed)))

    def _given(self, values: dict[str, Any], _: Any) -> Any:
        return self._unbounded(self._trace(lambda site: values.get(site["name"]), 0))

    def evaluate(self, u: Array, power: float) -> Array:
        return self._evaluate(u, power)

    def differentiate(self, u: Array, power: float) -> tuple[Array, Array]:
        return self._differentiate(u, power)

    def draw(self, count: int) -> Tensor:
        seeds = torch.randint(2**31, (max(count, _LARGE),)).numpy()
        return torch.tensor(self._draw(seeds)[:count]).nan_to_num(0.0, 30.0, -30.0)

    def values(self, u: Tensor) -> dict[str, Array]:
        found = self._values(u.detach().cpu().numpy())
        return {name: np.asarray(found[name], dtype=float) for name in (*self.parameters, *found)}

    def coordinates(self, values: Mapping[str, Array]) -> Tensor:
        return torch.tensor(joined([self._inverse({name: values[name] for name in self.parameters})]))


class _Tempered(Messenger):
    """Raises the likelihood to a power. NumPyro's Jacobians are factors too, which their names tell."""

    def __init__(self, model: Callable[..., Any], power: Any) -> None:
        super().__init__(model)
        self.power = power

    def process_message(self, site: dict) -> None:
        if site["type"] == "sample" and site["is_observed"] and not site["name"].endswith("_log_det"):
            site["fn"] = site["fn"].mask(self.power > 0)
            site["scale"] = self.power * (1.0 if site["scale"] is None else site["scale"])


def _refuse_unfit(site: dict) -> None:
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise InputError(f"The plate {site['name']!r} takes a subsample, so the likelihood is random. Use all data.")
    if site["type"] != "sample" or site["is_observed"]:
        return
    name, prior = site["name"], site["fn"]
    if prior.support.is_discrete:
        raise discrete(name)
    while prior is not None:
        masked = isinstance(prior, distributions.MaskedDistribution) and not np.all(prior._mask)
        if masked or isinstance(prior, distributions.ImproperUniform):
            raise improper(name)
        prior = getattr(prior, "base_dist", None)


def _parameter(site: dict) -> Parameter:
    if site["scale"] is not None and np.any(site["scale"] != 1):
        raise improper(site["name"], "is scaled")
    support = site["fn"].support
    shape = tuple(biject_to(support).inverse_shape(jnp.shape(site["value"])))
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if isinstance(support, type(constraints.simplex)):
        return Parameter(shape, (-FARTHEST, 30.0))
    sides = np.broadcast_arrays(getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf))
    lower, upper = zip(*map(edges_between, *(side.ravel().tolist() for side in sides)), strict=True)
    return Parameter(shape, (max(lower), min(upper)))


def _batched(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """`function(row, number)` over the rows of a tree of NumPy arrays."""
    compiled = jax.jit(jax.vmap(function, (0, None)))

    def call(rows: Any, number: float = 0.0) -> Any:
        count, parts = len(jax.tree.leaves(rows)[0]), []
        size = _SMALL if count <= 4 * _SMALL else _LARGE
        with jax.enable_x64(True):
            for first in range(0, count, size):
                picks = np.minimum(np.arange(first, first + size), count - 1)
                parts.append(jax.tree.map(np.asarray, compiled(jax.tree.map(lambda a, k=picks: a[k], rows), number)))
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)

    return call
