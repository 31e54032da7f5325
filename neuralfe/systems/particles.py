"""What a system declares about its box, masses and symmetries."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralfe.errors import InputError, one_of

SYMMETRIES = ("translation", "rotation")


@dataclass(frozen=True, eq=False)
class Particles:
    """For configurations of shape (particles, d): `box` is (d,), `masses` and `species` are (particles,).

    Particles of one species are interchangeable; without `species`, no two are. A `box` alone suits any shape, and
    makes the last axis periodic.
    """

    box: Tensor | None
    masses: Tensor | None
    species: Tensor | None
    symmetries: tuple[str, ...]

    @classmethod
    def declared(
        cls, shape: tuple[int, ...], box: Any, masses: Any, species: Any, symmetries: str | Sequence[str]
    ) -> "Particles":
        names = (symmetries,) if isinstance(symmetries, str) else tuple(symmetries)
        for name in names:
            one_of("A name in symmetries", name, SYMMETRIES)
        if len(shape) != 2 and (names or species is not None):
            raise InputError(f"symmetries and species need configurations of shape (particles, d); start has {shape}.")
        if box is not None and "rotation" in names:
            raise InputError("A periodic box breaks the symmetry under rotation. Leave 'rotation' out of symmetries.")
        if species is not None:
            labels = np.asarray(species.cpu() if isinstance(species, Tensor) else species)
            if labels.shape != shape[:1]:
                raise InputError(f"species has shape {labels.shape}; it must hold one label a particle, {shape[:1]}.")
            species = torch.as_tensor(np.unique(labels, return_inverse=True)[1])
        return cls(_positive("box", box, shape[-1:]), _positive("masses", masses, shape[:1]), species, names)


def _positive(name: str, value: Any, shape: tuple[int, ...]) -> Tensor | None:
    if value is None:
        return None
    try:
        tensor = torch.as_tensor(value, dtype=torch.float64).detach().cpu().expand(shape).clone()
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be one number, or numbers of shape {shape}; it is {value!r}.") from None
    if not ((tensor > 0) & tensor.isfinite()).all():
        raise InputError(f"{name} must be positive and finite; it is {value!r}.")
    return tensor
