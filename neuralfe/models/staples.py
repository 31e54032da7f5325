"""An autoregressive density for lattices of angles, gauge fields among them."""

from typing import Any, Self

import torch
from torch import Tensor

from neuralfe.errors import InputError
from neuralfe.models import fused
from neuralfe.models.autoregressive import NARROW_NETWORKS, Autoregressive, Rows
from neuralfe.models.charts import Chart
from neuralfe.models.phases import Terms, find_terms, integrate_out
from neuralfe.models.regression import class_mean
from neuralfe.systems.problem import Problem

_FEWEST = 16  # Coordinates. A network learns the turns of fewer by itself.
_STAPLES, _SEEN = 16, 3  # The most of one angle; and those that its network sees.
_SAMPLES = 256
_FLAT = 0.01  # A concentration.
_ASIDE = 1e-6  # As in the C file: it gives a direction to a sum of no staples.


class Staples(Autoregressive):
    """Each angle is measured from the direction of G = Σ w·e^{is}, where a staple s is a signed sum of earlier angles.

    For cosine couplings its density is about von Mises's, with the concentration |G|. The network sees ln(1 + |G|) and
    the strongest terms of G, turned so that G is real. So q has the rotations and gauge symmetries of the energy.
    """

    name, fitting_evaluations = "autoregressive on angles", 8
    members: Tensor  # (size, staples, angles): a coordinate; plus `size` if it is negated; or 2·`size` for none.

    def __init__(self, system: Problem, end: int, **layout: Any) -> None:
        super().__init__(system, end, **layout)
        self.register_buffer(
            "members", torch.full((self.size, layout["sources"] // 2, layout["members"]), 2 * self.size)
        )
        self.staple_length = layout["members"]
        self.register_load_state_dict_post_hook(_check_rows)

    @classmethod
    def suits_state(cls, system: Problem, end: int, x: Tensor) -> bool:
        """A chain or a tree has too few terms: one parent is all that each of its angles needs."""
        if system.particles.box is None or not system.has_forces or system.dim < _FEWEST:
            return False
        return sum(len(phase) - 1 for phase in _terms(system, end, x)) >= Chart(system).size

    @classmethod
    @torch.no_grad()
    def fitted(cls, system: Problem, end: int, x: Tensor) -> Self:
        size = Chart(system).size
        order, staples = zip(*integrate_out(_terms(system, end, x), size, _STAPLES), strict=True)
        place = {axis: index for index, axis in enumerate(order)}
        count, length = max(1, *map(len, staples)), max([1, *(len(phase) for own in staples for phase in own)])
        members = [[[place[axis] + size * (sign < 0) for axis, sign in phase] for phase in own] for own in staples]
        members = [
            _padded([_padded(one, length, 2 * size) for one in own], count, [2 * size] * length) for own in members
        ]
        weights = torch.tensor([_padded([*own.values()], count, 0j) for own in staples], dtype=torch.complex64)
        layout = {"inputs": 2 * min(count, _SEEN), "levelled": True, "sources": 2 * count, "members": length}
        model = cls(system, end, **layout, **NARROW_NETWORKS).to(x.device)
        model.order.copy_(torch.tensor(order))
        model.members.copy_(torch.tensor(members))
        model.source_counts.copy_(torch.tensor([2 * len(own) for own in staples]))
        model.slopes.copy_(torch.view_as_real(weights).flatten(1))
        model._start(x[:_SAMPLES], weights.abs().to(x.device))
        return model

    def _start(self, x: Tensor, strengths: Tensor) -> None:
        """Standardises the inputs, and gives each the width of von Mises's density, to first order in ln(1 + |G|)."""
        kinds, total = strengths.round(decimals=2).unique(dim=0, return_inverse=True)[1], strengths.sum(1, keepdim=True)
        self.unmixing.diagonal(dim1=1, dim2=2).copy_((strengths * total).sqrt().repeat_interleave(2, 1) / 4)

        def mean(values: Tensor) -> Tensor:
            return class_mean(values.mean(-1, keepdim=True), kinds)

        inputs = self.inputs(self.columns(self.encode(x)[0])[0], slice(None), self.guesses())
        self.means.copy_(mean(inputs))
        floor = 0.1 * torch.cat([total.expand(-1, inputs.shape[1] - 1) / 2, torch.ones_like(total)], 1)
        spread = (mean((inputs - self.means).square())[..., 0] + floor.square()).sqrt()
        used = torch.arange(inputs.shape[1], device=x.device) < self.source_counts[:, None]
        used[:, -1] = self.source_counts > 0
        self.whitening.copy_((used / spread.clamp(min=1e-6)).diag_embed())

        def log_width(level: Tensor) -> Tensor:
            """Of the cut Gaussian nearest to von Mises's density: σ²κ goes from 2.2 at small κ to 1 at large."""
            concentration = level.expm1().clamp(min=_FLAT)
            return ((1 + 1.2 / (1 + 0.35 * concentration**2)) / concentration).log() / 2

        below, above = (log_width(self.means[:, -1, 0] + side * spread[:, -1]) for side in (-1, 1))
        self.unit[:, 0, 0] = log_width(self.means[:, -1, 0]).exp()
        self.skip[:, 1, inputs.shape[1] - 1] = (above - below) / 2
        # With one mean, the components are all cut at the same place, and their sum has no jump.
        spaced = torch.linspace(-0.2, 0.2, self.components, device=x.device)
        self.last_bias[:, 2:, 0] = torch.cat(
            [0 * spaced, 0.2 * spaced * (-1) ** torch.arange(len(spaced)).to(spaced), spaced]
        )
        self.reach[..., : inputs.shape[1]] = 1.0

    def _turned(self, table: Tensor, rows: Rows, guesses: Tensor | None) -> tuple[Tensor, Tensor]:
        """The terms of G, turned, (rows, staples, count); and G, (rows, 1, count)."""
        assert guesses is not None
        phasors = torch.complex(table[: self.size], table[self.size :])
        staples = torch.cat([phasors, phasors.conj(), torch.ones_like(phasors[:1])])[self.members[rows]]
        terms = torch.view_as_complex(guesses[rows].unflatten(1, (-1, 2)))[..., None]
        for factor in staples.unbind(2):
            terms = terms * factor
        total = terms.sum(1, keepdim=True) + _ASIDE
        return terms * total.sgn().conj(), total

    def inputs(self, table: Tensor, rows: Rows, guesses: Tensor | None) -> Tensor:
        terms, total = self._turned(table, rows, guesses)
        seen = torch.view_as_real(terms[:, : self.parents.shape[1] // 2]).transpose(2, 3).flatten(1, 2)
        return torch.cat([seen, total.abs().log1p()], 1)

    def _heads(self, table: Tensor, rows: Rows, guesses: Tensor | None) -> tuple[Tensor, ...]:
        location, *rest = super()._heads(table, rows, guesses)
        return location + self._turned(table, rows, guesses)[1].angle(), *rest

    def _earlier(self) -> list[list[int]]:
        return [[row % self.size for row in own if row < 2 * self.size] for own in self.members.flatten(1).tolist()]

    def conditionals(self) -> fused.Conditionals:
        sizes, trained, (parents, anchor, _, *rest) = super().conditionals()
        return fused.Conditionals(sizes, trained, (parents, anchor, self.members, *rest))


def _terms(system: Problem, end: int, x: Tensor) -> Terms:
    chart = Chart(system)
    return find_terms(chart.energy(system, end), chart.encode(x[:1])[0][0])


def _padded(items: list[Any], length: int, filler: Any) -> list[Any]:
    return items + [filler] * (length - len(items))


def _check_rows(model: Staples, _: object) -> None:
    if (
        not (model.periodic and model.members.numel())
        or model.dense
        or ((model.members < 0) | (model.members > 2 * model.size)).any()
    ):
        raise InputError("The saved model refers to a coordinate that it lacks, so it is damaged. Train again.")
