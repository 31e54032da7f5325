"""What the alchemical and the reaction-coordinate case share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.distributions import Distribution

from neuralfe.errors import InputError, positive
from neuralfe.geometry.euclidean import Geometry
from neuralfe.systems.particles import Particles
from neuralfe.systems.protocols import Linear, as_protocol
from neuralfe.systems.starts import Samples, Start, as_positions, examples_of


class Problem(ABC):
    """Inside the library a batch is flat, (paths, dim), and `lam` stands for λ or for the coordinate's value z."""

    unit: str | None = None
    name: str | None = None  # Set for built-in systems, which a checkpoint may name.
    widths: Tensor  # (dim,): how far each coordinate moves from the start before βV changes by 1.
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
        between: Any,
        duration: float,
        protocol: Any,
        sigma: Callable[..., Tensor] | None,
        box: Any,
        masses: Any,
        species: Any,
        symmetries: str | Sequence[str],
        max_heat: float,
    ) -> None:
        if not callable(energy):
            raise InputError(f"energy is a {type(energy).__name__}; give a function or an nn.Module.")
        self.energy = energy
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
        self.examples = examples.reshape(-1, self.dim)
        self.particles = Particles.declared(self.shape, box, masses, species, symmetries)
        self.protocol = as_protocol(protocol)
        self.between = self.protocol.ends(between, self.duration)

    @abstractmethod
    def potential(self, x: Tensor, lam: Tensor) -> Tensor:
        """V, (paths,), for flat x."""

    def reduced(self, x: Tensor, lam: Tensor) -> Tensor:
        """βV in float64."""
        return self.beta * self.potential(x, lam).double()

    def geometry(self, scale: Tensor | None = None) -> Geometry:
        """Where x lives, in coordinates whose unit is `scale`."""
        return Geometry(self, scale)

    def unflatten(self, x: Tensor) -> Tensor:
        return x.reshape((x.shape[0], *self.shape))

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

    def works_on(self, device: torch.device) -> bool:
        x = self.examples[:1].to(device)
        try:
            return self.potential(x, self.end(0, x)).device.type == device.type
        except RuntimeError:
            return False

    def coordinate_scales(self) -> Tensor:
        """1/√mass for each coordinate, (dim,), with the lightest at 1."""
        masses = self.particles.masses
        if masses is None:
            return torch.ones(self.dim, dtype=self.dtype)
        return (masses.min() / masses).sqrt().reshape(-1).repeat_interleave(self.dim // masses.numel()).to(self.dtype)
