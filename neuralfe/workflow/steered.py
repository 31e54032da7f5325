"""The profile of a physical sampler that has a control or a start of its own."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from neuralfe.controls.sampler import Paths, Sampler
from neuralfe.dynamics.kernel import rows
from neuralfe.dynamics.physical import PhysicalKernel
from neuralfe.dynamics.space import State
from neuralfe.equilibrium.scout import Survey
from neuralfe.equilibrium.walkers import GROUPS
from neuralfe.estimators.weights import WeightSums
from neuralfe.result import Array
from neuralfe.training.paths import PathSource
from neuralfe.workflow.measurement import Measurement, Request

_PLAIN_SHARE = 0.125  # Uncontrolled paths for each steered one.


def is_steered(sampler: Sampler) -> bool:
    return isinstance(sampler.kernel, PhysicalKernel) and (sampler.control is not None or sampler.moves_start)


class Steered(Measurement):
    """Paths that are steered for the end state can miss the states on the way, so uncontrolled ones run beside them.

    At each cut a path counts by its own law's share of the two laws' mixture (the balance heuristic of multiple
    importance sampling). Its weight is then at most that under either law, so whatever one of them visits is measured.
    """

    def __init__(self, sampler: Sampler, survey: Survey, request: Request) -> None:
        super().__init__(sampler, survey, request)
        assert isinstance(sampler.kernel, PhysicalKernel)
        self.kernel = sampler.kernel
        self.plain = PathSource(Sampler(self.kernel.uncontrolled()), survey, "uncontrolled")
        self.parts = [WeightSums(len(self.cuts), GROUPS, survey.exact_start) for _ in ("steered", "plain")]
        self._girsanovs: list[Tensor] = []  # ln dP/dP̄ of the last batch of steered paths, up to each cut.

    def at_cuts(self) -> tuple[Array, Array, Array]:
        totals, *others = self.run.team.gather(self.parts)
        for parts in others:
            for total, part in zip(totals, parts, strict=True):
                total.add(part)
        log_mean = np.logaddexp(*(total.log_mean for total in totals))
        with np.errstate(invalid="ignore"):
            shares = np.exp([total.log_mean - log_mean for total in totals])
            errors = np.where(shares == 0, 0.0, shares * [[t.stderr for t in totals], [t.tail_error for t in totals]])
        # Starts that descend from the same populations may err together.
        stderr, tail_error = np.linalg.norm(errors, 2 if self.survey.exact_start else 1, axis=1)
        return log_mean, stderr, tail_error

    def _draw(self, source: PathSource, count: int, **options: Any) -> Paths:
        start: list[Tensor] = []
        self._girsanovs = []

        def observe(index: int, state: State) -> None:
            if index == 0:
                start.append(self._start_ratio(state))
            elif index in self.cuts:
                self._girsanovs.append(start[0] + state.get("girsanov", 0.0))

        return source.draw(count, observers=[observe], **options)

    def _start_ratio(self, state: State) -> Tensor:
        return self.kernel.space.log_density(state) - self.sampler.log_start(state)

    def _add_parts(self, paths: Paths, log_weights: Array, used: int) -> None:
        super()._add_parts(paths, log_weights, used)
        self._add_shares(0, paths, self._girsanovs, used)
        self._add_plain(math.ceil(used * _PLAIN_SHARE / GROUPS) * GROUPS)

    def _add_plain(self, count: int) -> None:
        kernel, nodes = self.kernel, self.kernel.nodes()
        found: list[Tensor] = []
        last: State = {}

        def observe(index: int, state: State) -> None:
            if index == 0:
                girsanov = self._start_ratio(state)
            elif kernel.control is None:
                girsanov = last["girsanov"]
            else:
                girsanov = last["girsanov"] + kernel.girsanov_between(last, state, rows(nodes, index - 1))
            last.update(state | kernel.annotate(state, rows(nodes, index)) | {"girsanov": girsanov})
            if index in self.cuts:
                found.append(girsanov)

        paths = self.plain.draw(count, cuts=self.cuts, paper_cuts=self.request.paper_weight, observers=[observe])
        self._add_shares(1, paths, found, count)

    def _add_shares(self, part: int, paths: Paths, girsanovs: list[Tensor], used: int) -> None:
        assert paths.cuts is not None
        odds = torch.stack(girsanovs).nan_to_num() + math.log(_PLAIN_SHARE)  # Of the uncontrolled law.
        log_weights = paths.cuts + logsigmoid(odds if part else -odds)
        self.parts[part].add(WeightSums.of(self._checked(log_weights[:, :used]), GROUPS))
