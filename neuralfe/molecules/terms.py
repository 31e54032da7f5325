"""The terms of a force field, in kJ/mol, in PyTorch's operations. kernel.c holds the same, compiled.

Each term is linear in its coefficients. So a mixture of force fields is one term with mixed coefficients, and whatever
the force fields share is computed once.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from neuralfe.errors import InputError
from neuralfe.molecules.vectors import cross, dot, links

# A row's key holds its atoms and what else it depends on nonlinearly; its value holds its coefficients.
Table = dict[tuple, np.ndarray]

MOST_PERIODS = 12


class Term(nn.Module):
    """The rows `keys`, with `coefficients` of shape (force fields, rows, ...)."""

    coefficients: Tensor
    periods = 0  # The highest one of a Fourier series.

    def __init__(self, keys: Sequence[tuple], coefficients: np.ndarray, atoms: int) -> None:
        super().__init__()
        if (coefficients == coefficients[0]).all():
            coefficients = coefficients[:1]
        self.keep("coefficients", np.moveaxis(coefficients, 1, -1))

    def keep(self, name: str, values: np.ndarray | list) -> None:
        """Register constants, with a last axis that broadcasts over the paths."""
        self.register_buffer(name, torch.tensor(np.ascontiguousarray(values, np.float64))[..., None], persistent=False)

    def forward(self, x: Tensor, fractions: Sequence[Tensor]) -> Tensor:
        """(atoms, 3, paths) → (paths,). `fractions` weigh the force fields, and sum to one."""
        ends = self.coefficients.to(x)
        if len(ends) == 1:
            return self.energy(x, ends[0])
        mixed = sum(
            (fraction * end for fraction, end in zip(fractions[1:], ends[1:], strict=True)), fractions[0] * ends[0]
        )
        return self.energy(x, mixed)

    def energy(self, x: Tensor, coefficients: Tensor) -> Tensor:
        raise NotImplementedError

    def columns(self) -> tuple[Tensor, Tensor]:
        """The atoms and the constants, as kernel.c reads them."""
        raise NotImplementedError


class _Chains(Term):
    """A term whose keys are (chain of atoms, rest value)."""

    chains: Tensor
    rest: Tensor

    def __init__(self, keys: Sequence[tuple], coefficients: np.ndarray, atoms: int) -> None:
        super().__init__(keys, coefficients, atoms)
        chains = torch.tensor([chain for chain, _ in keys])
        if chains.min() < 0 or chains.max() >= atoms:
            raise InputError(f"A force names an atom outside 0 to {atoms - 1}, the system's atoms. Correct the system.")
        self.register_buffer("chains", chains.T.contiguous(), persistent=False)
        self.keep("rest", [rest for _, rest in keys])

    def columns(self) -> tuple[Tensor, Tensor]:
        return self.chains, self.rest


class Bonds(_Chains):
    """k (r − r₀)² / 2."""

    def energy(self, x: Tensor, coefficients: Tensor) -> Tensor:
        (bond,) = links(x, self.chains)
        return (coefficients / 2 * (dot(bond, bond).sqrt() - self.rest.to(x)).square()).sum(0)


class Angles(_Chains):
    """k (θ − θ₀)² / 2."""

    def energy(self, x: Tensor, coefficients: Tensor) -> Tensor:
        a, b = links(x, self.chains)
        limit = 1 - torch.finfo(x.dtype).eps  # The slope of acos is infinite at a straight angle.
        cosine = (-dot(a, b) * (dot(a, a) * dot(b, b)).rsqrt()).clamp(-limit, limit)
        return (coefficients / 2 * (cosine.acos() - self.rest.to(x)).square()).sum(0)


class Torsions(_Chains):
    """Σₙ aₙ cos nφ + bₙ sin nφ, from cos φ and sin φ alone. The coefficients are (a, b), for n = 0 … MOST_PERIODS."""

    def __init__(self, keys: Sequence[tuple], coefficients: np.ndarray, atoms: int) -> None:
        super().__init__(keys, coefficients, atoms)
        used = np.abs(coefficients).sum(axis=(0, 1))
        self.cosines, self.sines = (int(np.flatnonzero(row).max(initial=0)) for row in used)
        self.periods = max(self.cosines, self.sines)

    def energy(self, x: Tensor, coefficients: Tensor) -> Tensor:
        a, b, c = links(x, self.chains)
        near, far = cross(a, b), cross(b, c)
        # The floor gives three atoms in a line, where φ is undefined, a finite energy and force.
        scale = (dot(near, near) * dot(far, far) + 1e-24).rsqrt()
        cosine = dot(near, far) * scale
        first, second = _clenshaw(coefficients[0, 1 : self.cosines + 1], cosine)
        energy = coefficients[0, 0] + cosine * first - second
        if self.sines:
            sine = dot(a, far) * dot(b, b).sqrt() * scale
            energy = energy + sine * _clenshaw(coefficients[1, 1 : self.sines + 1], cosine)[0]
        return energy.sum(0)


def _clenshaw(series: Tensor, cosine: Tensor) -> tuple[Tensor | float, Tensor | float]:
    """(y₁, y₂) such that, over n ≥ 1, Σ sₙ cos nφ = y₁ cos φ − y₂ and Σ sₙ sin nφ = y₁ sin φ."""
    if not len(series):
        return 0.0, 0.0
    twice = 2 * cosine
    first: Tensor = series[-1]
    second: Tensor | float = 0.0
    for n in reversed(range(len(series) - 1)):
        first, second = series[n] + twice * first - second, first
    return first, second


class Pairs(_Chains):
    """Coulomb and Lennard-Jones, q/r − c₆/r⁶ + c₁₂/r¹², with coefficients (q, c₆, c₁₂)."""

    def energy(self, x: Tensor, coefficients: Tensor) -> Tensor:
        (pair,) = links(x, self.chains)
        inverse = dot(pair, pair).rsqrt()
        sixth = inverse.square() ** 3
        coulomb, attraction, repulsion = coefficients
        return (coulomb * inverse + (repulsion * sixth - attraction) * sixth).sum(0)


class BornSolvent(Term):
    """The generalized Born model of Onufriev, Bashford and Case (OBC), with a surface term.

        V = Σᵢⱼ qᵢⱼ / √(r² + BᵢBⱼ exp(−r²/4BᵢBⱼ)) + Σᵢ sᵢ / Bᵢ⁶,   1/Bᵢ = 1/ρᵢ − tanh(αψ − βψ² + γψ³) / (ρᵢ + offset),

    where ψ/ρᵢ is the integral of 1/4πr⁴ over the other atoms' scaled spheres. A key is (ρ, the scaled radii, (α, β, γ),
    whether an atom wholly inside another's sphere is corrected for), and the coefficients are q with s as a last row.
    """

    OFFSET = 0.009
    radii: Tensor
    scaled: Tensor
    diagonal: Tensor

    def __init__(self, keys: Sequence[tuple], coefficients: np.ndarray, atoms: int) -> None:
        super().__init__(keys, coefficients, atoms)
        self.models = [key[2:] for key in keys]
        self.keep("radii", [key[0] for key in keys])
        self.keep("scaled", [key[1] for key in keys])
        self.keep("diagonal", np.eye(atoms))

    def columns(self) -> tuple[Tensor, Tensor]:
        models = self.radii.new_tensor([[*model, corrects_engulfed] for model, corrects_engulfed in self.models])
        return self.radii.new_zeros(0).long(), torch.cat([self.radii[..., 0], self.scaled[..., 0], models], 1)

    def energy(self, x: Tensor, coefficients: Tensor) -> Tensor:
        between = [component[:, None] - component for component in x.unbind(1)]
        squared = dot(between, between)
        energies = []
        for row in range(len(self.models)):
            inverse = self._inverse_born_radii(squared, row)
            born = inverse.reciprocal()
            screening = (-0.25 * squared * (inverse[:, None] * inverse)).exp()
            polar = coefficients[:-1, :, row] * (squared + born[:, None] * born * screening).rsqrt()
            energies.append((polar.sum(1) + coefficients[-1, :, row] * inverse.square() ** 3).sum(0))
        return sum(energies[1:], energies[0])

    def _inverse_born_radii(self, squared: Tensor, row: int) -> Tensor:
        (alpha, beta, gamma), corrects_engulfed = self.models[row]
        radii, scaled, diagonal = (values.to(squared) for values in (self.radii[row], self.scaled[row], self.diagonal))
        own = radii[:, None]
        over_r = (squared + diagonal).rsqrt()
        r = (squared + diagonal) * over_r
        gap, reach = (r - scaled).abs(), r + scaled
        # Both limits stop at the atom's own surface, so that a sphere wholly inside it adds nothing.
        inner, outer = torch.where(gap > own, gap, own), torch.where(reach > own, reach, own)
        lower, upper = inner.reciprocal(), outer.reciprocal()
        shell = (lower - upper) * (1 - 0.25 * (r - scaled.square() * over_r) * (lower + upper))
        shell = shell + 0.5 * over_r * (inner * upper).log()
        if corrects_engulfed:
            shell = shell + torch.where(scaled - r > own, 2 * (own.reciprocal() - lower), 0)
        psi = 0.5 * radii * (shell * (1 - diagonal)).sum(1)
        return radii.reciprocal() - (psi * (alpha - psi * (beta - gamma * psi))).tanh() / (radii + self.OFFSET)
