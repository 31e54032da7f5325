"""From unbounded coordinates to the support of a `torch.distributions` prior."""

import copy
import math
import weakref
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    MixtureSameFamily,
    TransformedDistribution,
    Uniform,
    VonMises,
    biject_to,
    constraints,
    transforms,
)

from neuralfe.errors import InputError
from neuralfe.posteriors.density import FARTHEST, Parameter, discrete, edges_between, improper


class _Wrapped(Distribution):
    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, base: Distribution, event_axes: int) -> None:
        while isinstance(base, Independent):
            base = base.base_dist
        if not isinstance(base, Distribution) or base.event_shape or len(base.batch_shape) < event_axes:
            example = "Normal(0.0, 1.0).expand([3])" if event_axes else "Uniform(0.0, 360.0)"
            raise InputError(f"{type(self).__name__} got {base!r}. Give independent numbers, such as {example}.")
        self.base, split = base, len(base.batch_shape) - event_axes
        super().__init__(base.batch_shape[:split], base.batch_shape[split:], validate_args=False)

    @property
    def support(self) -> Any:
        return self.base.support


class Ordered(_Wrapped):
    """K draws of one distribution, in ascending order along the last axis. Its density is K! times theirs.

    `base` holds the K copies, as `Normal(0.0, 1.0).expand([3])` does.
    """

    def __init__(self, base: Distribution) -> None:
        super().__init__(base, 1)
        if type(self.base) is TransformedDistribution or isinstance(self.base, Periodic) or _is_circular(self.base):
            raise InputError(
                f"Ordered got {base!r}. Angles have no order; and of a transformed distribution, order the base: "
                "TransformedDistribution(Ordered(base), transforms)."
            )

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.base.sample(sample_shape).sort(-1).values

    def log_prob(self, value: Tensor) -> Tensor:
        log_prob = self.base.log_prob(value).sum(-1) + math.lgamma(self.event_shape[0] + 1)
        return log_prob.masked_fill((value.diff(dim=-1) < 0).any(-1), -math.inf)


class Periodic(_Wrapped):
    """A distribution on an interval whose two ends are one point, such as `Uniform(0.0, 2 * math.pi)` for a phase."""

    def __init__(self, base: Distribution) -> None:
        super().__init__(base, 0)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.base.sample(sample_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.base.log_prob(value)


def in_float64(thing: Any, copies: dict[int, Any] | None = None) -> Any:
    """A copy of a distribution, with all its parameters in float64. `copies` gets what was replaced, by its id."""
    copies = {} if copies is None else copies
    if id(thing) in copies:  # A transform and its inverse refer to each other.
        return copies[id(thing)]
    if isinstance(thing, Tensor) and thing.is_floating_point() and thing.dtype != torch.float64:
        return copies.setdefault(id(thing), thing.double())
    if type(thing) in (list, tuple):
        return type(thing)(in_float64(part, copies) for part in thing)
    if not isinstance(thing, Distribution | transforms.Transform):
        return thing
    twin = copies[id(thing)] = copy.copy(thing)
    # A weak reference to the original's inverse is left out.
    vars(twin).update(
        {
            key: None if isinstance(value, weakref.ref) else in_float64(value, copies)
            for key, value in vars(thing).items()
        }
    )
    if isinstance(twin, Distribution):
        twin._validate_args = False
    return twin


def check_precision(name: str, prior: Any, draws: Tensor) -> None:
    """PyTorch has rounded Python's numbers to float32 already, which ruins a narrow prior far from 0, as of a date."""
    in_float64(prior, copies := dict[int, Any]())
    rounding = torch.finfo(torch.float32).eps * draws.abs().amin(0)
    narrow = (rounding > 1e-2 * (draws.amax(0) - draws.amin(0))) & (draws != draws[0]).any(0)
    if narrow.any() and any(isinstance(part, Tensor) for part in copies.values()):
        raise InputError(
            f"The prior of {name!r} is in float32, which cannot resolve its width so far from 0. Give its numbers as "
            "torch.tensor(number, dtype=torch.float64), or subtract an origin."
        )


def _is_circular(prior: Any) -> bool:
    inner = getattr(prior, "base", None) or getattr(prior, "component_distribution", None)
    return isinstance(prior, VonMises) or (inner is not None and _is_circular(inner))


class Support:
    """The map from u to one prior's values. All tensors have the batch as their first axis."""

    def __init__(self, name: str, prior: Distribution) -> None:
        self.name, self.prior, self.after = name, prior, list[transforms.Transform]()
        # A transformed distribution claims its last transform's whole range, so its base is used.
        while isinstance(self.prior, Independent) or (
            type(self.prior) is TransformedDistribution and all(part.bijective for part in self.prior.transforms)
        ):
            self.after = [*getattr(self.prior, "transforms", ()), *self.after]
            self.prior = self.prior.base_dist
        try:
            support: Any = self.prior.support
        except NotImplementedError:
            support = None
        if support is None:
            raise InputError(f"The prior of {name!r} states no support. Give its class one from torch's constraints.")
        if support.is_discrete:
            raise discrete(name)
        while hasattr(support, "base_constraint"):
            support = support.base_constraint
        self.constraint, self.ordered, self.turn = support, isinstance(self.prior, Ordered), None
        if hasattr(support, "lower_bound") and hasattr(support, "upper_bound"):
            low, high = self._limits()
            if (
                isinstance(self.prior, MixtureSameFamily)
                and low.ndim
                and isinstance(self.prior.component_distribution, Uniform)
            ):
                low, high = low.amin(-1), high.amax(-1)
            support = constraints.greater_than(low) if high.isposinf().all() else constraints.interval(low, high)
            self.constraint = support
        if isinstance(self.prior, Periodic) or _is_circular(self.prior):
            self.turn = self._turn()
        try:
            self.onto = biject_to(constraints.real if self.turn else support)
        except NotImplementedError:
            raise InputError(
                f"The prior of {name!r} has the support {support}, for which there is no transform. For a covariance, "
                "use LKJCholesky and positive scales."
            ) from None
        # The one transform that descends.
        self.sign = -1 if hasattr(support, "upper_bound") and not hasattr(support, "lower_bound") else 1

    def _limits(self) -> tuple[Tensor, Tensor]:
        sides = (("lower_bound", -math.inf), ("upper_bound", math.inf))
        low, high = (torch.as_tensor(getattr(self.constraint, side, end), dtype=torch.float64) for side, end in sides)
        return low, high

    def _turn(self) -> tuple[float, float]:
        if _is_circular(self.prior):
            return -math.pi, math.pi
        low, high = (side.detach().unique() for side in self._limits())
        if len(low) + len(high) > 2 or not (high - low).isfinite():
            raise InputError(f"The periodic prior of {self.name!r} must lie on one fixed interval, as Uniform does.")
        return float(low), float(high)

    def describe(self, value: Tensor) -> Parameter:
        """From draws of the prior."""
        if self.ordered:
            base = self.prior.base  # type: ignore[attr-defined]
            if not torch.allclose(base.log_prob(value), base.log_prob(value.roll(1, -1)).roll(-1, -1), equal_nan=True):
                raise InputError(f"The ordered components of {self.name!r} differ in their priors. Give all the same.")
        low, high = self._limits()
        between = hasattr(self.constraint, "upper_bound") and hasattr(self.constraint, "lower_bound")
        if between and not (high - low).isfinite().all():
            raise improper(self.name)
        shape = tuple(self.coordinates(value).shape[1:])
        if self.turn or self.ordered:
            return Parameter(shape, turn=self.turn)
        if self.constraint is constraints.simplex:
            return Parameter(shape, (-FARTHEST, 30.0))
        if self.constraint is constraints.corr_cholesky:
            return Parameter(shape, (-15.0, 15.0))
        pairs = torch.stack(torch.broadcast_tensors(low, high), -1).reshape(-1, 2).tolist()
        lower, upper = zip(*(edges_between(*pair) for pair in pairs), strict=True)
        return Parameter(shape, (max(lower), min(upper)))

    def value(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The value at u, and ln of the prior's density in u, (count,)."""
        terms = []
        if self.ordered:
            terms.append(u[..., 1:])
            u = torch.cat([u[..., :1], self.sign * u[..., 1:].exp()], -1).cumsum(-1)
        if self.turn:
            low, high = self.turn
            value = (low + (u - low).remainder(high - low)).clamp(max=math.nextafter(high, low))
        elif self.constraint is constraints.real:
            value = u
        else:
            terms.append(self.onto.log_abs_det_jacobian(u, value := self.onto(u)))
        terms.append(self.prior.log_prob(value))
        for transform in self.after:
            value = transform(value)
        return value, sum(term if term.ndim == 1 else term.flatten(1).sum(1) for term in terms)  # type: ignore[return-value]

    def coordinates(self, value: Tensor) -> Tensor:
        for transform in reversed(self.after):
            value = transform.inv(value)
        u = self.onto.inv(value)
        return torch.cat([u[..., :1], (self.sign * u.diff(dim=-1)).log()], -1) if self.ordered else u
