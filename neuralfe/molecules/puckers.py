"""A density of the angles of one system of rings, with a component or a few for each conformer that has been found.

Closure ties a ring's dihedrals and bond angles together, and differently in each conformer, so every component has a
full covariance. It is Student's t, whose tails reach into the next conformer.
"""

import math

import torch
from torch import Tensor, nn

from neuralfe.molecules.torsions import wrapped
from neuralfe.runtime.noise import normal

_FREEDOM = 24
_RADIUS = 0.28  # The RMS difference of the dihedrals, in radians, beyond which a sample needs a component of its own.
_MOST_COMPONENTS = 160
_GAINS = 2.0, 0.02, 0.15  # Of the logits, the means and the shapes, so that all learn about as fast.


class PuckerMixture(nn.Module):
    """Angles come as (size, paths), and the first `soft` of them tell the conformers apart."""

    whitening: Tensor

    def __init__(self, size: int, soft: int, components: int) -> None:
        super().__init__()
        self.size, self.soft = size, soft
        self._set(*(torch.zeros(components, *shape).float() for shape in ((), (size, 1), (size, size), (size, size))))

    def _set(self, logits: Tensor, means: Tensor, shapes: Tensor, whitening: Tensor) -> None:
        self.logits, self.means, self.shapes = map(nn.Parameter, (logits, means, shapes))
        self.register_buffer("whitening", whitening)

    @torch.no_grad()
    def cover(self, angles: Tensor) -> None:
        """Adds components, fitted by EM, for those of these samples that are far from all that there are."""
        angles, reach = angles.float(), _RADIUS**2 * self.soft

        def distances(centres: Tensor) -> Tensor:
            return wrapped(angles - centres)[:, : self.soft].square().sum(1)

        if len(self.means):
            angles = angles[:, distances(_GAINS[1] * self.means).amin(0) > reach / 4]
        nearest, centres = torch.full_like(angles[0], math.inf), list[Tensor]()
        while (nearest > reach).any() and len(centres) < (
            _MOST_COMPONENTS // 4 if len(self.means) else _MOST_COMPONENTS
        ):
            centres.append(angles[:, (nearest > reach).int().argmax()][:, None])
            nearest = nearest.minimum(distances(centres[-1][None])[0])
        if angles.shape[1] <= 2 * self.size:
            return
        means, eye = torch.stack(centres), torch.eye(self.size).to(angles)
        scores = -distances(means) / 0.02
        for _ in range(4):
            members = scores.softmax(0)[:, None]
            counts = members.sum(2, keepdim=True) + 1e-3
            means = means + (members * wrapped(angles - means)).sum(2, keepdim=True) / counts
            offsets = wrapped(angles - means)
            scatter = (members * offsets) @ offsets.mT
            # A rare conformer borrows the shape of the others.
            prior = self.size * (scatter.sum(0) / counts.sum() + 2e-4 * eye)
            root = torch.linalg.cholesky((scatter + prior) / (counts + self.size))
            whitening = torch.linalg.solve_triangular(root, eye, upper=False)
            scores = _log_student(whitening, offsets) + counts[:, 0].log()
        logits = (counts.flatten() / counts.sum()).log() / 2
        logits += (_GAINS[0] * self.logits).logsumexp(0) - logits.logsumexp(0) - 3 if len(self.means) else 0
        new = logits / _GAINS[0], means / _GAINS[1], torch.zeros_like(whitening), whitening
        self._set(*map(torch.cat, zip((self.logits, self.means, self.shapes, self.whitening), new, strict=True)))

    def _whitening(self) -> Tensor:
        shapes = _GAINS[2] * self.shapes
        return (shapes.tril(-1) + shapes.diagonal(dim1=1, dim2=2).exp().diag_embed()) @ self.whitening

    def log_density(self, angles: Tensor) -> Tensor:
        scores = _log_student(self._whitening(), wrapped(angles - _GAINS[1] * self.means))
        return (scores + (_GAINS[0] * self.logits).log_softmax(0)[:, None]).logsumexp(0)

    @torch.no_grad()
    def sample(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """The angles, and ln p, which is +∞ for a draw more than half a turn from its component."""
        picks = torch.multinomial((_GAINS[0] * self.logits).softmax(0), count, True, generator=generator)
        noise, spread = normal((self.size + _FREEDOM, count), self.means, generator).split([self.size, _FREEDOM])
        roots = torch.linalg.inv(self._whitening()).index_select(0, picks)
        offsets = (roots * (noise * spread.square().mean(0).rsqrt()).T[:, None]).sum(2).T
        angles = (_GAINS[1] * self.means[picks, :, 0].T + offsets).contiguous()
        return angles, torch.where(offsets.abs().amax(0) < math.pi, self.log_density(angles), math.inf)


def _log_student(whitening: Tensor, offsets: Tensor) -> Tensor:
    """(components, size, size), lower triangular, and (components, size, paths) → (components, paths)."""
    size = offsets.shape[1]
    power = (_FREEDOM + size) / 2
    constant = math.lgamma(power) - math.lgamma(_FREEDOM / 2) - size / 2 * math.log(_FREEDOM * math.pi)
    scales = whitening.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True) + constant
    return scales - power * (1 + (whitening @ offsets).square().sum(1) / _FREEDOM).log()
