"""The gradient of an autoregressive model's divergence, from the forces at its draws."""

from typing import Any

import torch
from torch import Tensor, nn

from neuralfe.models import fused
from neuralfe.models.autoregressive import Autoregressive
from neuralfe.models.clusters import clusters
from neuralfe.models.newton import Newton
from neuralfe.models.restarts import Restarts
from neuralfe.runtime.noise import uniform
from neuralfe.systems.calculus import value_and_gradient

_MEMBERS, _MOST_CLASSES = 24, 12  # The first is the least mean size of a class.
_OWN, _GUESS = 0.5, 0.3  # Factors on the rate: of a coordinate's own network, and of its guess.
_SLOW = 0.1  # The first, where nearly all coordinates have the very same regression as others, or most are bent.
_FADING = 0.7  # The part of an angle's residual force that its parents feel.
_NUMBERS = 2**17  # In one batch of forces.


class PathGradient:
    """Each network moves by its own steps, and by those that its class has in `common`.

    The classes are coordinates whose regressions look alike, so each learns from the samples of all. Unlike ones in a
    class cost only time. The model itself knows nothing of them.
    """

    def __init__(self, model: Autoregressive) -> None:
        self.model, self._own = model, model.conditionals().trained[:-1]
        slopes = (model.skip * model.reach * model.unit * model.pace).detach().flatten(1)
        traits = torch.cat([slopes, model.unit[:, 0], model.used, 3 * model.angular[:, None]], 1)
        classes = clusters(traits.double().nan_to_num().clamp(-3, 3), min(model.size // _MEMBERS, _MOST_CLASSES))
        bent = model.order[:0] if model.bent is None else model.bent.nonzero()[:, 0]
        self._pace = _SLOW if len(traits.unique(dim=0)) < model.size / 10 or len(bent) > model.size / 2 else _OWN
        self._newton, self._restarts = Newton(model, bent) if len(bent) else None, Restarts(model)
        self._members = nn.functional.one_hot(classes).T.float()
        self.common = [nn.Parameter(part.new_zeros(len(self._members), *part.shape[1:])) for part in self._own]
        self._applied = [part.detach().clone() for part in self.common]

    @property
    def paces(self) -> dict[nn.Parameter, float]:
        """All that is trained, with the factor on its rate."""
        own = dict.fromkeys(self.model.parameters(), self._pace) | {self.model.mixing: _GUESS}
        return own | dict.fromkeys(self.common, 1.0)

    @torch.no_grad()
    def apply_common(self) -> None:
        """After each step."""
        for own, common, applied in zip(self._own, self.common, self._applied, strict=True):
            own.view(len(own), -1).addmm_(self._members.T, (common - applied).flatten(1))
            applied.copy_(common)

    @torch.no_grad()
    def scored_draws(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """u and ∇ ln p in the model's coordinates, (draws, 2, size), and ln w, for the draws where all are finite.

        After `Restarts`, ln w is NaN, and so are the forces that must not be used.
        """
        model, noise = self.model, uniform((2, self.model.size, count), self.model.unit, generator)
        sites, draws = self._restarts.place(noise, generator)
        u, log_q = fused.explore(model.conditionals(), noise, model.periodic, model.tails[:, 0])
        self._restarts.follow(u)
        y, energy = model.decoded(u), model.chart.energy(model.system, model.end)
        parts = [value_and_gradient(energy, part, through=False) for part in y.split(max(_NUMBERS // model.size, 32))]
        value, slopes = map(torch.cat, zip(*parts, strict=True))
        slopes = slopes.double() @ model.inverse_axes if model.turned else slopes
        rows = torch.stack([u.T, (slopes[:, model.order] * -model.spread).float()], 1)
        log_weights = -value - log_q
        sound = (log_weights + rows.sum((1, 2))).isfinite() & model.chart.is_sorted(y)
        rows[draws[:, None], 1, self._restarts.families[sites]] = log_weights[draws] = torch.nan
        return rows[sound], log_weights[sound]

    @torch.no_grad()
    def step_bent(self, rows: Tensor, length: float) -> None:
        """A `Newton` step of that relative `length`, if any coordinates are bent."""
        if self._newton is None or len(rows) < 32:
            return
        rows = rows[len(rows) % 32 :]
        (table, values), forces = self.model.columns(rows[:, 0]), rows[:, 1].T.contiguous()
        known = forces.isfinite()
        fused.path_loss(self.model.conditionals(), table, values, forces, forces.new_zeros(len(rows)))
        self._newton.step(table, values, forces, known, length)

    def loss(self, rows: Tensor, gains: Tensor) -> Tensor:
        """Its gradient is −Σ ∇ ln(p/q)·∂u/∂θ over a multiple of 32 `rows`, where u keeps each of its quantiles.

        That estimates the gradient of KL(q‖p), and its noise ends at 0 where q = p (Roeder, Wu and Duvenaud, NeurIPS
        2017; Figurnov, Mohamed and Mnih, NeurIPS 2018). Forces say little about the odds of far wells, so those follow
        the `gains` too: each draw's ln w, as a standard normal score. The value is only the size of the signal.
        """
        table, values = self.model.columns(rows[:, 0])
        return fused.path_loss(self._tied(True), table, values, rows[:, 1].T.contiguous(), gains, _FADING)

    def likelihood_loss(self, u: Tensor) -> Tensor:
        """−Σ ln q, with a gradient in `common` alone."""
        return -fused.log_density(self._tied(False), *self.model.columns(u)).sum()

    def _tied(self, own: bool) -> fused.Conditionals:
        conditionals = self.model.conditionals()
        *networks, guesses = conditionals.trained if own else (part.detach() for part in conditionals.trained)
        tied = (_Tied.apply(*pair, self._members) for pair in zip(networks, self.common, strict=True))
        return conditionals._replace(trained=(*tied, guesses))


class _Tied(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, own: Tensor, common: Tensor, members: Tensor) -> Tensor:
        context.members = members
        return own.view_as(own)

    @staticmethod
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor, Tensor, None]:
        return upstream, (context.members @ upstream.flatten(1)).view(-1, *upstream.shape[1:]), None
