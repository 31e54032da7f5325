"""A likelihood of named parameters, with priors from `torch.distributions`."""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from neuralfe.errors import InputError
from neuralfe.posteriors.batched import Batched
from neuralfe.posteriors.density import Density, Parameter, improper
from neuralfe.posteriors.pointwise import Pointwise
from neuralfe.posteriors.supports import Support, check_precision, in_float64
from neuralfe.result import Array
from neuralfe.runtime.noise import seeded_globally

_TRIALS = (7, 11)  # Sizes of a batch. An axis that has each in turn is the batch's.
_BATCHES = (
    "It gets a dict of the earlier parameters, each with a leading batch axis, and must keep that axis first, as in "
    'lambda p: Normal(p["mu"][:, None], p["tau"][:, None] * torch.ones(8)).'
)


@contextmanager
def unvalidated() -> Iterator[None]:
    """Otherwise one far point of a batch, where a scale underflows, raises for all. New tensors are in float64."""
    validates, dtype = Distribution._validate_args, torch.get_default_dtype()
    Distribution.set_default_validate_args(False)
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(validates)
        torch.set_default_dtype(dtype)


class Named(Density):
    """`examples` of each parameter's values take the place of draws, for priors that only state a support."""

    def __init__(
        self,
        log_likelihood: Callable[[Any], Any],
        prior: Mapping[str, Any],
        vectorized: bool,
        pool: Any,
        examples: Mapping[str, Array] | None = None,
    ) -> None:
        if not callable(log_likelihood):
            raise InputError(f"log_likelihood is a {type(log_likelihood).__name__}; give a function of the parameters.")
        if not (isinstance(prior, Mapping) and prior and all(isinstance(name, str) for name in prior)):
            raise InputError(f"prior is {prior!r}. Give a dict from each parameter's name to a torch Distribution.")
        if vectorized and pool is not None:
            raise InputError("A pool calls the likelihood at one point at a time. Give vectorized=False, or no pool.")
        self.log_likelihood, self.has_prior = Batched(log_likelihood), examples is None
        self.priors = {name: _fixed_or_function(name, one, [*prior][:k]) for k, (name, one) in enumerate(prior.items())}
        self.parameters, self._batched, self.shapes = {}, dict.fromkeys(prior, True), dict[str, tuple[int, ...]]()
        with seeded_globally(0), unvalidated():
            trials: list[dict[str, Tensor]] = [{} for _ in _TRIALS]
            for name in prior:
                try:
                    self._inspect(name, trials, examples)
                except InputError:
                    raise
                except Exception as error:
                    remedy = "" if isinstance(prior[name], Distribution) else f"\n{_BATCHES}"
                    raise InputError(f"The prior of {name!r} raised {type(error).__name__}: {error}{remedy}") from error
                check_precision(name, prior[name], trials[-1][name])
        self._fixed = {name: Support(name, one) for name, one in self.priors.items() if isinstance(one, Distribution)}
        self.has_forces = self.in_pytorch = vectorized
        if not vectorized:
            self.pointwise = Pointwise(log_likelihood, partial(_by_name, self.shapes), pool)

    def _inspect(self, name: str, trials: list[dict[str, Tensor]], examples: Mapping[str, Array] | None) -> None:
        """Adds the parameter to `parameters`, and draws of it to the `trials`."""
        priors = [self._prior(name, earlier) for earlier in trials]
        shapes = [prior.batch_shape + prior.event_shape for prior in priors]
        self._batched[name] = shapes[0] != shapes[1]
        if self._batched[name] and (tuple(shape[0] for shape in shapes) != _TRIALS or shapes[0][1:] != shapes[1][1:]):
            raise InputError(f"The prior of {name!r} has shape {tuple(shapes[0])} for a batch of 7. {_BATCHES}")
        for prior, earlier, count in zip(priors, trials, _TRIALS, strict=True):
            support = Support(name, prior)
            try:
                value = self._drawn(name, prior, count) if examples is None else torch.tensor(examples[name][:count])
            except NotImplementedError:
                raise improper(name, "cannot be drawn from, as an improper one cannot") from None
            if not value.isfinite().any():
                raise improper(name)
            self.parameters[name], self.shapes[name] = support.describe(value), tuple(value.shape[1:])
            earlier[name] = support.value(_held(support.coordinates(value), self.parameters[name]))[0]

    def _prior(self, name: str, earlier: dict[str, Tensor]) -> Distribution:
        prior = self.priors[name]
        if isinstance(prior, Distribution):
            return prior
        if not isinstance(made := prior(dict(earlier)), Distribution):
            raise InputError(f"The prior of {name!r} returned a {type(made).__name__}; it must return a Distribution.")
        return in_float64(made)

    def _drawn(self, name: str, prior: Distribution, count: int) -> Tensor:
        return prior.sample(() if self._batched[name] else (count,)).double()

    def forward(self, u: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """The values, and ln of the prior's density in u."""
        values, log_prior = dict[str, Tensor](), u.new_zeros(len(u))
        with unvalidated():
            for name, part in self.split(u).items():
                support = self._fixed.get(name) or Support(name, self._prior(name, values))
                values[name], term = support.value(part)
                log_prior = log_prior + term
        return values, log_prior

    def log_density(self, u: Tensor, power: float) -> Tensor:
        values, log_prior = self.forward(u)
        if power == 0:
            return log_prior
        if self.pointwise is not None:
            found = self.pointwise(torch.cat([value.reshape(len(u), -1) for value in values.values()], 1))
        else:
            found = self.likelihood(values)
        return torch.where(log_prior > -math.inf, log_prior + power * found, -math.inf)

    def likelihood(self, values: dict[str, Tensor]) -> Tensor:
        with unvalidated():
            return self.log_likelihood(values)

    def draw(self, count: int) -> Tensor:
        values, parts = dict[str, Tensor](), []
        with unvalidated():
            for name, parameter in self.parameters.items():
                support = Support(name, prior := self._prior(name, values))
                parts.append(_held(support.coordinates(self._drawn(name, prior, count)), parameter))
                values[name] = support.value(parts[-1])[0]
        return torch.cat([part.reshape(count, -1) for part in parts], 1)

    @torch.no_grad()
    def values(self, u: Tensor) -> dict[str, Array]:
        return {name: value.cpu().numpy() for name, value in self.forward(u)[0].items()}

    def coordinates(self, values: Mapping[str, Array]) -> Tensor:
        earlier, parts = dict[str, Tensor](), []
        with unvalidated():
            for name in self.parameters:
                support, value = Support(name, self._prior(name, earlier)), torch.tensor(values[name])
                part = support.coordinates(value)
                # Some inverses clamp what lies outside the support. Draws in float32 sum to 1 only roughly.
                back = torch.isclose(support.value(part)[0], value, rtol=1e-4, atol=1e-5) | bool(support.turn)
                parts.append(
                    torch.where(back.reshape(len(part), -1).all(1, True), part.reshape(len(part), -1), math.nan)
                )
                earlier[name] = value
        return torch.cat(parts, 1)


def _fixed_or_function(name: str, prior: Any, earlier: list[str]) -> Any:
    """A function may take the dict of the earlier parameters, or some of them by name."""
    if isinstance(prior, Distribution):
        return in_float64(prior)
    if isinstance(prior, type) or not inspect.isroutine(getattr(prior, "func", prior)):
        raise InputError(
            f"The prior of {name!r} is {prior!r}. Give a torch Distribution, such as Normal(0.0, 1.0), or a function "
            "from the earlier parameters to one."
        )
    needed = [key for key, value in inspect.signature(prior).parameters.items() if value.default is value.empty]
    return partial(_with_names, prior, needed) if set(needed) <= set(earlier) else prior


def _with_names(prior: Callable[..., Any], names: list[str], earlier: dict[str, Tensor]) -> Any:
    """With one argument that has a parameter's name, the function may still mean the dict."""
    try:
        return prior(**{name: earlier[name] for name in names})
    except (IndexError, TypeError):
        if len(names) != 1:
            raise
        return prior(earlier)


def _held(u: Tensor, parameter: Parameter) -> Tensor:
    """A draw of a vague prior may underflow onto its bound."""
    return u.nan_to_num(0.0, 30.0, -30.0).clamp(*parameter.edges)


def _by_name(shapes: dict[str, tuple[int, ...]], row: Array) -> dict[str, Any]:
    parts = np.split(row, np.cumsum([math.prod(shape) for shape in shapes.values()])[:-1])
    return {name: part.reshape(shape)[()] for (name, shape), part in zip(shapes.items(), parts, strict=True)}
