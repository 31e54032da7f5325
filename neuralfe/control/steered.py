"""The profile of a physical sampler that has a control or a start of its own."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from neuralfe.control.measurement import Measurement, Request
from neuralfe.control.paths import PathSource
from neuralfe.dynamics.kernel import rows
from neuralfe.dynamics.physical import PhysicalKernel
from neuralfe.estimators.weights import WeightSums
from neuralfe.geometry.euclidean import PathState
from neuralfe.mcmc.chains import GROUPS
from neuralfe.mcmc.exploration import Exploration
from neuralfe.result import Array
from neuralfe.samplers.sampler import Sampler, WeightedPaths

_PLAIN_FRACTION = 0.125  # Uncontrolled paths for each steered one.


def is_steered(sampler: Sampler) -> bool:
    return isinstance(sampler.kernel, PhysicalKernel) and (sampler.control is not None or sampler.moves_start)


class Steered(Measurement):
    """Paths that are steered for the end state can miss the states on the way, so uncontrolled ones run beside them.

    At each node a path counts by its own distribution's fraction of the two distributions' mixture (the balance
    heuristic of multiple importance sampling). Its weight is then at most that under either distribution, so whatever
    one of them visits is measured.
    """

    def __init__(self, sampler: Sampler, exploration: Exploration, request: Request) -> None:
        super().__init__(sampler, exploration, request)
        assert isinstance(sampler.kernel, PhysicalKernel)
        self.kernel = sampler.kernel
        self.plain = PathSource(Sampler(self.kernel.uncontrolled()), exploration, "uncontrolled")
        self.parts = [
            WeightSums(len(self.intermediates), GROUPS, exploration.exact_start) for _ in ("steered", "plain")
        ]
        self._girsanovs: list[Tensor] = []  # ln dP/dP̄ of the last batch of steered paths, up to each node.

    def at_intermediates(self) -> tuple[Array, Array, Array]:
        totals, *others = self.run.ranks.gather(self.parts)
        for parts in others:
            for total, part in zip(totals, parts, strict=True):
                total.add(part)
        log_mean = np.logaddexp(*(total.log_mean for total in totals))
        with np.errstate(invalid="ignore"):
            fractions = np.exp([total.log_mean - log_mean for total in totals])
            errors = np.where(
                fractions == 0, 0.0, fractions * [[t.stderr for t in totals], [t.tail_error for t in totals]]
            )
        # Starts that descend from the same populations may err together.
        stderr, tail_error = np.linalg.norm(errors, 2 if self.exploration.exact_start else 1, axis=1)
        return log_mean, stderr, tail_error

    def _draw(self, source: PathSource, count: int, **options: Any) -> WeightedPaths:
        start: list[Tensor] = []
        self._girsanovs = []

        def observe(index: int, state: PathState) -> None:
            if index == 0:
                start.append(self._start_ratio(state))
            elif index in self.intermediates:
                self._girsanovs.append(start[0] + state.get("girsanov", 0.0))

        return source.draw(count, observers=[observe], **options)

    def _start_ratio(self, state: PathState) -> Tensor:
        return self.kernel.geometry.log_density(state) - self.sampler.log_start(state)

    def _add_parts(self, paths: WeightedPaths, log_weights: Array, used: int) -> None:
        super()._add_parts(paths, log_weights, used)
        self._add_fractions(0, paths, self._girsanovs, used)
        self._add_plain(math.ceil(used * _PLAIN_FRACTION / GROUPS) * GROUPS)

    def _add_plain(self, count: int) -> None:
        kernel, nodes = self.kernel, self.kernel.nodes()
        found: list[Tensor] = []
        last: PathState = {}

        def observe(index: int, state: PathState) -> None:
            if index == 0:
                girsanov = self._start_ratio(state)
            elif kernel.control is None:
                girsanov = last["girsanov"]
            else:
                girsanov = last["girsanov"] + kernel.girsanov_between(last, state, rows(nodes, index - 1))
            last.update(state | kernel.annotate(state, rows(nodes, index)) | {"girsanov": girsanov})
            if index in self.intermediates:
                found.append(girsanov)

        paths = self.plain.draw(
            count, intermediates=self.intermediates, paper_intermediates=self.request.paper_weight, observers=[observe]
        )
        self._add_fractions(1, paths, found, count)

    def _add_fractions(self, part: int, paths: WeightedPaths, girsanovs: list[Tensor], used: int) -> None:
        assert paths.intermediates is not None
        odds = torch.stack(girsanovs).nan_to_num() + math.log(_PLAIN_FRACTION)  # Of the uncontrolled distribution.
        log_weights = paths.intermediates + logsigmoid(odds if part else -odds)
        self.parts[part].add(WeightSums.of(self._checked(log_weights[:, :used]), GROUPS))
