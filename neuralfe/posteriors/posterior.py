"""A Bayesian model as a state, whose Z is the evidence."""

import copy
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.nn.functional import logsigmoid

from neuralfe.errors import InputError
from neuralfe.geometry.bounds import Bounds
from neuralfe.posteriors.density import FARTHEST, Density
from neuralfe.posteriors.given import density_of_draws, read_draws
from neuralfe.posteriors.named import Named
from neuralfe.posteriors.summary import summarised
from neuralfe.posteriors.unit_cube import UnitCube
from neuralfe.result import Array, Result, WeightedSamples
from neuralfe.runtime.compiler import is_tracing
from neuralfe.runtime.noise import integers, seeded_globally
from neuralfe.systems import probes
from neuralfe.systems.problem import Problem
from neuralfe.systems.starts import Samples
from neuralfe.systems.state import State

_FIRST_DRAWS, _MOST_BATCHES = 48, 400  # In the search for a point of the prior that is possible.
_IMPOSSIBLE = -1e29  # A ln L below this stands for −∞, as nested samplers' −1e300 does.
_STRAY = 0.05  # The most of the evaluations that may be NaN.
_SEAM = 0.04  # The width, in periods, over which an angle's weight passes to its next turn.


class Posterior(State):
    """Z = ∫ likelihood × prior, the evidence. `free_energy` gives it as `log_z`, and the parameters as `draws`.

    `prior` maps each name to a torch `Distribution`, or to a function from a dict of the earlier parameters to one.
    `log_likelihood` gets a dict of float64 tensors with a leading batch axis, and returns (batch,). With
    `vectorized=False` it gets one point's NumPy values, and needs no gradient; `pool`, a number of processes or any
    object with `map`, then makes the calls. The likelihood must have all its constants.
    """

    jumps_a_move = 1

    def __init__(
        self,
        log_likelihood: Callable[[Any], Any],
        prior: Mapping[str, Any],
        *,
        vectorized: bool = True,
        pool: Any = None,
    ) -> None:
        self._build(Named(log_likelihood, prior, vectorized, pool))

    @classmethod
    def from_unit_cube(
        cls,
        log_likelihood: Callable[[Any], Any],
        prior_transform: Callable[[Any], Any],
        ndim: int,
        *,
        periodic: Sequence[int] = (),
        pool: Any = None,
    ) -> Self:
        """The two functions of one point that dynesty, nautilus and UltraNest take. `periodic` lists axes."""
        return cls.__new__(cls)._build(UnitCube(log_likelihood, prior_transform, ndim, periodic, pool))

    @classmethod
    def from_pymc(cls, model: Any) -> Self:
        """A PyMC model. Its potentials count as likelihood."""
        from neuralfe.posteriors.pymc_model import PyMCModel

        return cls.__new__(cls)._build(PyMCModel(model))

    @classmethod
    def from_numpyro(cls, model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Self:
        """A NumPyro model, with the arguments that give it its data. Its factors count as likelihood."""
        from neuralfe.posteriors.numpyro_model import NumPyroModel

        return cls.__new__(cls)._build(NumPyroModel(model, args, kwargs))

    @classmethod
    def from_draws(
        cls,
        draws: Any,
        log_density: Callable[[Any], Any],
        *,
        bounds: Any = None,
        vectorized: bool = True,
        pool: Any = None,
    ) -> Self:
        """Your own `draws`, and ln(likelihood × prior) with all its constants, called as `log_likelihood` is.

        For ArviZ data or a dict of arrays, `bounds` maps names to (low, high) or to a torch constraint. For an array,
        (draws, dim) or (chains, draws, dim), `log_density` gets rows of it, and `bounds` is (low, high).
        """
        values, chains, named = read_draws(draws)
        density, values = density_of_draws(values, named, log_density, bounds, vectorized, pool)
        return cls.__new__(cls)._build(density, _placed(density, values, chains))

    def with_draws(self, draws: Any) -> Self:
        """The same posterior, to begin from your `draws`: ArviZ data, or a dict of arrays (draws, ...) by name."""
        values, chains, _ = read_draws(draws)
        return copy.copy(self)._build(self.density, _placed(self.density, values, chains))

    def _build(self, density: Density, given: Samples | None = None) -> Self:
        self.density, self._notes, self._undefined, self._calls = density, list[str](), 0, 0
        axes = [parameter for _, parameter in density.of_each_axis()]
        self._edges = torch.tensor([parameter.edges for parameter in axes], dtype=torch.float64).T
        self._angles = [axis for axis, parameter in enumerate(axes) if parameter.turn]
        self._turns = torch.tensor([axes[axis].turn for axis in self._angles], dtype=torch.float64).reshape(-1, 2).T
        self.jump = self._another_turn if self._angles else None
        with seeded_globally(0):
            spread = density.draw(256) if given is None else given.tensor[:: len(given.tensor) // 4096 + 1]
            start = given or self._possible_point()
        quartiles = spread.quantile(spread.new_tensor([0.25, 0.75]), dim=0)
        self.widths = torch.where(quartiles[1] > quartiles[0], (quartiles[1] - quartiles[0]) / 1.35, 1.0)
        vars(self).pop("probe_widths", None)
        super().__init__(self._energy, start=start)
        self.tempered = _Tempered(self) if density.has_prior else None
        trials = 2 * _FIRST_DRAWS * density.in_pytorch  # Those of `Batched`.
        self.probe_evaluations, self._undefined, self._calls = self._calls + trials, 0, 0
        return self

    @torch.no_grad()
    def _possible_point(self) -> Tensor:
        """The best of some draws of the prior. Their likelihoods also show walls and plateaus."""
        for batches in range(1, _MOST_BATCHES + 1):
            u = self.density.draw(_FIRST_DRAWS)
            log_density, log_prior = self._guarded(u), self.log_density(u, 0.0)
            if (possible := log_density.isfinite()).any():
                values = (log_density - log_prior)[possible].sort().values
                tied = int((values.diff() <= 1e-13 * (values[1:].abs() + log_prior[possible].abs().max())).sum())
                parts = {
                    "is 0": 1 - len(values) / (batches * len(u)),
                    "has a plateau": (tied + 1) / len(u) * (tied > 1),
                }
                self._notes += [
                    f"The likelihood {what} on about {part:.0%} of the prior." for what, part in parts.items() if part
                ]
                return u[log_density.argmax()]
        raise InputError(
            f"The log-likelihood is {'NaN or ' * bool(self._undefined)}−inf at all of {self._calls:,} draws of the "
            "prior. Check it, or narrow the prior to where the data are possible."
        )

    def _guarded(self, u: Tensor) -> Tensor:
        try:
            return self.log_density(u, 1.0)
        except InputError:
            raise
        except Exception as error:
            if not self.density.in_pytorch:
                raise
            raise InputError(
                f"log_likelihood raised {type(error).__name__}: {error}\nIt gets float64 tensors with a leading batch "
                f"axis, here of {len(u)}, so compare with data as in p[name][:, None]. If it takes one point, give "
                "vectorized=False."
            ) from error

    def _probe(self) -> None:
        self.bounds = Bounds.of_unbounded(self._edges)
        with torch.no_grad():
            x = self.probe_rows(probes.probe_size(self))
            first, again = self._guarded(x[:1] if self.density.pointwise else x)[0], self._guarded(x[:1])[0]
        if not first.isfinite():
            raise InputError("The density is 0 or NaN at the first of the draws. Check that they are this model's.")
        if self.density.pointwise and not torch.isclose(first, again, rtol=1e-7, atol=1e-5):
            raise InputError(
                f"log_likelihood gave values {float((first - again).abs()):.3g} apart at one point. It must not be "
                "random: fix the seed of any simulation in it."
            )
        if not self.density.has_prior:
            self._check_all_enter(x[:1])
        self.has_forces = self.density.has_forces and self._is_differentiable(x)
        if self.density.in_pytorch:
            nearby, energy = probes.near_start(self, len(x)), self.probed(self.end(0, x))
            probes.check_paths_are_separate(energy, nearby, "log_likelihood")
            if self.has_forces:
                probes.check_gradient(energy, nearby, "log_likelihood")

    @torch.no_grad()
    def _check_all_enter(self, u: Tensor) -> None:
        """ArviZ data also hold derived quantities. Over those the density would be flat, and Z infinite."""
        names = [name for name, _ in self.density.of_each_axis()]
        moved = torch.tensor([[name == other for other in names] for name in self.density.parameters])
        shifts = moved * self.widths * torch.linspace(0.3, 0.7, self.dim)
        rows = torch.cat([u, u + shifts])
        log_likelihoods = self._guarded(rows) - self.log_density(rows, 0.0)
        for (name, parameter), value in zip(self.density.parameters.items(), log_likelihoods[1:], strict=True):
            if parameter.edges[1] >= FARTHEST and (value - log_likelihoods[0]).abs() < 1e-10:
                raise InputError(
                    f"log_density does not depend on {name!r}. If that is derived from the others, leave it out of the "
                    "draws, as data.posterior[['a', 'b']] does. If its prior is uniform, give its bounds."
                )

    def _is_differentiable(self, x: Tensor) -> bool:
        if not isinstance(self.density, Named):
            return True
        try:
            with torch.enable_grad():
                point = x.clone().requires_grad_()
                torch.autograd.grad(self.density.likelihood(self.density.forward(point)[0]).sum(), point)
        except Exception:  # It has passed the same call without gradients.
            self._notes.append("PyTorch finds no gradient of the likelihood, so none was used.")
            return False
        finally:
            self._calls += len(x)
        return True

    @cached_property
    def probe_widths(self) -> Tensor:
        return self.widths / 100

    def _energy(self, u: Tensor) -> Tensor:
        return -self.log_density(u, 1.0)

    def log_density(self, u: Tensor, power: float) -> Tensor:
        """ln(prior × likelihood^power) in the unbounded coordinates. NaN is counted, and is taken as impossible.

        An angle runs over the whole line, with a weight σ(t/s) − σ((t − 1)/s) at t turns. Over the copies of any one
        angle the weights sum to 1, so Z is that of one turn, and a mode that lies across its ends stays whole.
        """
        if is_tracing():
            raise RuntimeError("A posterior is not traced.")
        value = self.density.log_density(u.clamp(*self._edges.to(u)), power)
        if self._angles:
            low, high = self._turns.to(u)
            turns = (u[:, self._angles] - low) / (high - low)
            weights = logsigmoid(turns / _SEAM) + logsigmoid((1 - turns) / _SEAM) + math.log1p(-math.exp(-1 / _SEAM))
            value = value + weights.sum(-1)
        defined = value < math.inf
        if power:
            self._calls, self._undefined = self._calls + len(u), self._undefined + int((~defined).sum())
        return torch.where(defined & (value > _IMPOSSIBLE * (power or 1.0)), value, -math.inf)

    def _another_turn(self, u: Tensor, generator: torch.Generator) -> Tensor:
        low, high = self._turns.to(u)
        which, side = integers(len(low), (len(u), 1), generator), 2 * integers(2, (len(u), 1), generator) - 1
        return u.scatter_add(1, torch.tensor(self._angles, device=u.device)[which], side * (high - low)[which])

    def values(self, u: Tensor) -> dict[str, Array]:
        return self.density.values(u.clamp(*self._edges.to(u)))

    def observed(self, observable: Callable[[Any], Any]) -> Callable[[Tensor], Any]:
        return lambda u: observable({name: torch.tensor(value).to(u) for name, value in self.values(u).items()})

    def axis_name(self, axis: int) -> str:
        return repr(self.density.of_each_axis()[axis][0])

    def _unstated_bound(self, samples: WeightedSamples) -> str | None:
        """Draws that have missed a mode thin out before they end. At a bound they do not."""
        if self.density.has_prior or not isinstance(self.start, Samples):
            return None
        given = self.start.tensor
        for beyond in (samples.x - given.amax(0), given.amin(0) - samples.x):
            shares = samples.weights @ ((beyond > 0) & (beyond < self.widths / 4)).to(samples.weights)
            if shares.max() > 0.01 + 10 / len(given.unique(dim=0)):
                return (
                    f"The draws of {self.axis_name(int(shares.argmax()))} end where log_density goes on. If they have "
                    "a bound there, give it in `bounds`: without it, ln Z is too high."
                )
        return None

    def describe(self, result: Result) -> Result:
        notes, warnings, reliable = list(self._notes), [*result.warnings, *self.density.caveats], result.reliable
        (undefined, calls), self._undefined, self._calls = (self._undefined, self._calls), 0, 0
        said = (
            f"The log-likelihood was NaN or +inf at {undefined:,} of {calls:,} points, which were taken as impossible."
        )
        if undefined > _STRAY * calls:
            warnings, reliable = [*warnings, f"{said} If they are, return -inf there. If not, ln Z is too low."], False
        elif undefined:
            notes.append(said)
        if (samples := result.samples) and (
            fault := self.density.fault(samples.x, samples.weights) or self._unstated_bound(samples)
        ):
            warnings, reliable = [*warnings, fault], False
        diagnostics = result.diagnostics | {"notes": notes, "parameters": {}}
        result = dataclasses.replace(result, warnings=tuple(warnings), reliable=reliable, diagnostics=diagnostics)
        return summarised(result, self.values)


def _placed(density: Density, values: dict[str, Array], chains: Array | None) -> Samples:
    with seeded_globally(0):
        known = density.values(density.draw(2)) if density.has_prior else values
    for name in (name for name in density.parameters if name in known):
        if name not in values or values[name].shape[1:] != known[name].shape[1:]:
            raise InputError(f"The draws must hold {name!r}, with the shape {known[name].shape[1:]} in each.")
    u = density.coordinates(values)
    for axis, (name, parameter) in enumerate(density.of_each_axis()):
        u[:, axis].clamp_(*parameter.edges)
        if not u[:, axis].isfinite().all():
            raise InputError(f"Some draws of {name!r} are NaN, or lie outside its support. Check the draws and bounds.")
    return Samples(u, chains)


class _Prior(Distribution):
    support = constraints.real

    def __init__(self, density: Density, dim: int) -> None:
        super().__init__(event_shape=torch.Size([dim]), validate_args=False)
        self.density = density

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.density.draw(sample_shape[0])


class _Tempered(Problem):
    def __init__(self, posterior: Posterior) -> None:
        plain: dict[str, Any] = {"box": None, "masses": None, "species": None, "symmetries": (), "max_heat": 1.0}
        super().__init__(posterior.energy, beta=1.0, start=_Prior(posterior.density, posterior.dim), **plain)
        self.posterior, self.meter, self.bounds = posterior, posterior.meter, posterior.bounds
        self.has_forces, self.widths = posterior.has_forces, posterior.widths

    def energy_at(self, positions: Tensor, lam: Tensor) -> Tensor:
        return -self.posterior.log_density(positions, float(lam))

    def potential(self, x: Tensor, lam: Tensor) -> Tensor:
        """The prior alone costs no evaluation."""
        assert self.bounds is not None
        return super().potential(x, lam) if lam else self.bounds.continued(lambda u: self.energy_at(u, lam), x)
