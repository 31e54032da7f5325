"""What a state, an alchemical change and a reaction coordinate have in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.distributions import Distribution

from neuralfe.errors import InputError, positive
from neuralfe.geometry.bounds import Bounds
from neuralfe.geometry.euclidean import Geometry, needs_graph, zero_unless_finite
from neuralfe.result import Array, Result
from neuralfe.runtime.budget import Meter
from neuralfe.systems import probes
from neuralfe.systems.calculus import Differenced, value_and_gradient
from neuralfe.systems.material import Material
from neuralfe.systems.particles import Particles
from neuralfe.systems.protocols import Linear, as_protocol
from neuralfe.systems.starts import Samples, Start, as_positions, examples_of


@dataclass(frozen=True)
class Region:
    """The configurations that count, such as one isomer, where a system knows them; and how to search them."""

    holds: Callable[[Tensor], Tensor]  # From (paths, *shape) to whether each lies in it.
    start: Tensor
    scale: Tensor  # A first step along each coordinate, (dim,).
    heat: float  # The factor on the temperature at which its barriers are crossed, and its walls not yet.
    hot_steps: int  # The leapfrog steps that this takes.


class Problem(ABC):
    """Inside the library a batch is flat, (paths, dim), and `lam` stands for λ or for the coordinate's value z.

    With `bounds`, flat x holds the unbounded coordinates: `unflatten` gives the user's, and `flatten` takes them.
    """

    unit: str | None = None
    name: str | None = None  # Set for built-in systems, which a checkpoint may name.
    absolute = False  # Whether it is one state, whose own F is wanted. Both ends are then that state.
    has_equilibrium = True  # Whether it is about states at all, and not about paths alone.
    has_forces = True  # If not, a gradient is taken by differences, at the price of `dim` more evaluations.
    tempered: "Problem | None" = None  # prior·likelihood^λ, in the same flat coordinates, with the prior as its start.
    model: Any = None  # A subclass of `Model`, where the system knows one that suits it.
    material: Material | None = None  # Where it is declared a liquid, or has a pressure or several temperatures.
    region: "Region | None" = None
    ends_alike = False  # Whether one model can serve both ends.
    probe_evaluations = 0  # What the checks of the user's functions took.
    wants_profile = False  # Whether every point of the profile is the result, and is audited, not only the last.
    repeats = False  # Whether some shift of x changes nothing, although no symmetry was declared.
    profile_stretches = 16  # Between the points at which annealing reports. A multiple of 4.
    # A symmetric Monte Carlo proposal for (paths, *shape) that keeps volume and ξ, where the system knows a good one.
    jump: Callable[[Tensor, torch.Generator], Tensor] | None = None
    jumps_a_move = 3
    # Builds the `Escorting` of guided steps, where the system knows better features than its coordinates.
    steering: Callable[["Problem"], Any] | None = None

    def __init__(
        self,
        energy: Callable[..., Tensor],
        *,
        beta: float,
        start: Any,
        between: Any = (0.0, 1.0),
        duration: float = 1.0,
        protocol: Any = None,
        sigma: Callable[..., Tensor] | None = None,
        bounds: Any = None,
        box: Any,
        masses: Any,
        species: Any,
        symmetries: str | Sequence[str],
        max_heat: float,
    ) -> None:
        if not callable(energy):
            raise InputError(f"energy is a {type(energy).__name__}; give a function or an nn.Module.")
        self.energy, self.meter = energy, Meter()
        self.beta = positive("beta", beta, "It is 1/kT, in the inverse of the energy's units.")
        self.duration = positive("duration", duration)
        self.max_heat = positive("max_heat", max_heat)
        if self.max_heat < 1:
            raise InputError(f"max_heat is {max_heat}; it multiplies the temperature, so it must be at least 1.")
        self.sigma = sigma
        self.start: Start = start if isinstance(start, Samples | Distribution) else as_positions(start, "start")
        examples = examples_of(self.start)
        self.shape = tuple(examples.shape[1:])
        self.dim = math.prod(self.shape)
        self.dtype = examples.dtype
        self.bounds = None if bounds is None else Bounds(bounds, examples)
        self.examples = self.flatten(examples)
        self.particles = Particles.declared(self.shape, box, masses, species, symmetries)
        if self.bounds is not None and self.geometry().symmetric:
            raise InputError("bounds break the periodicity of a box, and any symmetry. Give one or the other.")
        self.protocol = as_protocol(protocol)
        self.between = self.protocol.ends(between, self.duration)

    @abstractmethod
    def energy_at(self, positions: Tensor, lam: Tensor) -> Tensor:
        """The user's energy, (paths,), at positions of the user's shape."""

    def potential(self, x: Tensor, lam: Tensor) -> Tensor:
        """V, (paths,), for flat x. Every call of the energy passes through here, and is counted."""
        bounds = self.bounds
        if not self.has_forces and needs_graph(x):
            steps = torch.finfo(x.dtype).eps ** (1 / 3) * self.widths.nan_to_num(posinf=1.0).to(x)
            return Differenced.apply(lambda at: self.potential(at, lam), x, steps)

        def within(at: Tensor) -> Tensor:
            self.meter.charge(at.shape[0])
            value = self.energy_at(self.unflatten(at), lam)
            return value if bounds is None else value - bounds.log_jacobian(at) / self.beta

        if bounds is None or lam.ndim == self.between.ndim:  # Paths that each have their own λ cannot be picked out.
            return within(x)
        return bounds.continued(within, x)

    @property
    def force_price(self) -> int:
        """The evaluations that one energy with its force takes."""
        return 1 if self.has_forces else 1 + self.dim

    def probed(self, lam: Tensor) -> Callable[[Tensor], Tensor]:
        """The energy alone, of flat coordinates in the user's shape, for the checks of `probes`."""

        def energy(x: Tensor) -> Tensor:
            self.meter.charge(len(x))
            return self.energy_at(self.unflatten(x.reshape(len(x), -1)), lam)

        return energy

    def probe_rows(self, count: int) -> Tensor:
        return self.examples[torch.arange(count) % len(self.examples)].reshape(count, *self.shape)

    @cached_property
    def widths(self) -> Tensor:
        """How far each coordinate moves from the start before βV changes by 1, (dim,)."""
        return probes.local_widths(self)

    @property
    def probe_widths(self) -> Tensor:
        """How far from the start the user's functions are tried, (dim,)."""
        return self.widths

    def identifying_values(self, x: Tensor, lams: Sequence[Tensor]) -> list[Tensor]:
        """What defines ΔF, at flat x."""
        return [self.potential(x, lam.to(x)) for lam in lams]

    def reduced(self, x: Tensor, lam: Tensor) -> Tensor:
        """βV in float64."""
        return self.beta * self.potential(x, lam).double()

    def pull(self, x: Tensor, t: Tensor, through: bool = False) -> Tensor:
        """A force towards where paths should end, for a control to use: that of the second state."""
        gradient = value_and_gradient(lambda y: self.potential(y, self.end(1, x)), x, through=through)[1]
        return zero_unless_finite(-gradient)

    def rounding(self, size: float) -> float:
        """The bias that rounding may leave in a ln Z, for energies of about `size` kT. Each coordinate adds its own."""
        return torch.finfo(self.dtype).eps * (size + 4 + self.dim) / 2

    @property
    def search_heat(self) -> float:
        return self.max_heat if self.region is None else self.region.heat

    def placed(self, x: Tensor, generator: torch.Generator) -> Tensor:
        """A model's draws, moved at random by whatever symmetry the model leaves out."""
        return x

    def geometry(self, scale: Tensor | None = None) -> Geometry:
        """Where x lives, in coordinates whose unit is `scale`."""
        return Geometry(self, scale)

    def unflatten(self, x: Tensor) -> Tensor:
        return (x if self.bounds is None else self.bounds.bounded(x)).reshape((x.shape[0], *self.shape))

    def flatten(self, positions: Tensor) -> Tensor:
        x = positions.reshape(-1, self.dim)
        return x if self.bounds is None else self.bounds.unbounded(x)

    def schedule(self, times: Tensor) -> Tensor:
        """λ at `times` in the physical process, in float64."""
        return self.protocol.schedule(times, self.between, self.duration)

    def route(self, fractions: Tensor) -> Tensor:
        """λ at `fractions` of the way, in float64, for methods that choose their own time scale.

        A vector follows the protocol's curve, along which a profile is wanted; one number goes straight.
        """
        curve = self.protocol if self.between[0].numel() > 1 else Linear()
        return curve.route(fractions * self.duration, self.between, self.duration)

    @property
    def profile_fractions(self) -> NDArray[np.float64]:
        return np.arange(self.profile_stretches + 1) / self.profile_stretches

    def end(self, index: int, like: Tensor) -> Tensor:
        return self.between[index].to(like)

    def observed(self, observable: Callable[[Any], Any]) -> Callable[[Tensor], Any]:
        """The user's observable, as a function of positions."""
        return observable

    def axis_name(self, axis: int) -> str:
        return f"coordinate {axis}"

    def from_hessian(self, sites: Array, cell: Array, hessian: Array) -> dict[str, Any]:
        """Diagnostics of a solid that floats, from its Hessian in the energy's units, (dim, dim)."""
        return {}

    def describe(self, result: Result) -> Result:
        """`result` with whatever this kind of system adds to it."""
        return result

    def fields_at(self, x: Tensor, lam: Tensor) -> list[Tensor]:
        """The value of each of the user's functions, at flat x."""
        return [self.potential(x, lam)]

    def works_on(self, device: torch.device) -> bool:
        """The user's functions have passed their checks where the start is, so any failure here is the device's."""
        moved = device != self.examples.device
        x = self.examples[:1].detach().to(device).requires_grad_(moved)
        try:
            with torch.enable_grad():
                values = self.fields_at(x, self.end(0, x))
                if moved and values[0].requires_grad:  # A backward pass may go through NumPy too.
                    torch.autograd.grad(values[0].sum(), x, allow_unused=True)
            return all(value.device.type == device.type for value in values)
        except Exception as error:
            if not (moved or isinstance(error, RuntimeError)):
                raise
            return False

    def coordinate_scales(self) -> Tensor:
        """1/√mass for each coordinate, (dim,), with the lightest at 1."""
        masses = self.particles.masses
        if masses is None:
            return torch.ones(self.dim, dtype=self.dtype)
        return (masses.min() / masses).sqrt().reshape(-1).repeat_interleave(self.dim // masses.numel()).to(self.dtype)
