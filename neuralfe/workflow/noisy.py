"""Jarzynski's equality under a noisy protocol, whose paths end at different λ."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from neuralfe.controls.sampler import Paths, Sampler
from neuralfe.equilibrium.scout import Survey
from neuralfe.equilibrium.walkers import GROUPS
from neuralfe.estimators.audit import Verdict, audit
from neuralfe.result import Array, Estimate, Result
from neuralfe.systems.fields import lam_scale
from neuralfe.training.paths import PathSource
from neuralfe.workflow.estimation import conclude
from neuralfe.workflow.measurement import Measurement, Request
from neuralfe.workflow.step_error import StepError
from neuralfe.workflow.verdict import audit_survey, in_units

_STATIONS, _PILOT_PATHS = 9, 288


class _Arrivals(Measurement):
    """Forward paths only. Each also switches from its own last λ to the nearest of `stations`, (count, *λ's shape).

    λ owes nothing to x, so the mean weight of a station's paths is e^{−βΔF} exactly there, however wide its bin is.
    """

    stations: Tensor | None = None

    def __init__(self, sampler: Sampler, survey: Survey, request: Request) -> None:
        super().__init__(sampler, survey, request)
        self.log_sums, self.counts = np.full((_STATIONS, GROUPS), -np.inf), np.zeros((_STATIONS, GROUPS))
        self.lams: list[Tensor] = []

    def _reverse_wanted(self, wanted: float) -> float:
        return 0

    def _add_parts(self, paths: Paths, log_weights: Array, used: int) -> None:
        super()._add_parts(paths, log_weights, used)
        if self.stations is None:
            return
        x, lam, energy = (paths.last[name][:used] for name in ("x", "lam", "energy"))
        if len(self.lams) < len(self.ends):
            self.lams.append(lam[: len(self.ends[-1][0])].cpu().clone())
        nearest = _distances(lam, self.stations, self.survey).argmin(1)
        switch = (energy - self.sampler.system.reduced(x, self.stations.to(x)[nearest])).cpu().numpy()
        cells = nearest.cpu().numpy(), np.arange(used) % GROUPS
        np.logaddexp.at(self.log_sums, cells, np.nan_to_num(log_weights + switch, nan=-np.inf, neginf=-np.inf))
        np.add.at(self.counts, cells, 1)

    def free_energies(self) -> tuple[Array, Array]:
        """At the stations, in kT, with standard errors over the independent groups."""
        log_sums, counts = (np.concatenate(self.run.team.gather(part), 1) for part in (self.log_sums, self.counts))
        with np.errstate(invalid="ignore", divide="ignore"):
            log_mean = np.logaddexp.reduce(log_sums, 1) - np.log(counts.sum(1))
            stderr = (np.exp(log_sums - log_mean[:, None]) - counts).std(1, ddof=1) / counts.mean(1)
        stderr = np.where((counts > 0).sum(1) >= GROUPS // 2, stderr / np.sqrt(counts.shape[1]), np.inf)
        return -log_mean, stderr * (1 + 100 * stderr**2)  # Where a few paths rule, their scatter shows too little.


def measure_noisy(sampler: Sampler, survey: Survey, request: Request) -> Result:
    """−ln E[e^{−βW}]/β, which is −ln E[e^{−βΔF(λ(T))}]/β, and as the profile ΔF over the values of λ(T) reached."""
    found = _Arrivals(sampler, survey, request)
    found.stations = stations = _choose_stations(sampler, survey)
    found.collect(survey.run.budget)
    step_error = StepError(found, survey.run.budget)
    verdict = audit(found.forward, None, sampler.system.beta, step_error.size)
    if found.forward.deaths.any():
        verdict.fail("Paths die at a wall, which this average cannot make up for. Use fluctuation_theorem().")
    delta_f, stderr = found.free_energies()
    stderr = np.hypot(stderr, step_error.size if request.paper_weight else 0.0)
    for index in (_distances(stations, sampler.system.between[1:], survey)[:, 0] == 0).nonzero()[:1, 0].tolist():
        _audit_second_end(verdict, Estimate(float(delta_f[index]), float(stderr[index])), survey)
    audit_survey(verdict, survey, found.energy_size)
    profile = in_units(stations.numpy(), delta_f, stderr, survey)
    result = conclude(verdict, found, "jarzynski, averaged over the protocol's random end", profile, step_error)
    assert result.samples is not None
    samples = dataclasses.replace(result.samples, lam=torch.cat(found.lams))
    return dataclasses.replace(result, samples=samples, sampler=None)


@torch.no_grad()
def _choose_stations(sampler: Sampler, survey: Survey) -> Tensor:
    """Ends of a pilot's paths, evenly spaced in rank. The second end of `between` is one, if paths get there."""
    lams = PathSource(sampler, survey, "pilot").draw(_PILOT_PATHS).last["lam"].double().cpu()
    widest = (lams / lam_scale(survey.system)).reshape(len(lams), -1)
    order = widest[:, widest.std(0).argmax()].argsort()
    stations = lams[order[torch.linspace(0.02 * len(lams), 0.98 * len(lams), _STATIONS).long()]]
    second = survey.system.between[1]
    if ((lams.amin(0) <= second) & (second <= lams.amax(0))).all():
        stations[_distances(stations, second[None], survey).argmin()] = second
    return survey.run.team.agree(stations)


def _distances(lams: Tensor, stations: Tensor, survey: Survey) -> Tensor:
    gaps = (lams[:, None] - stations.to(lams)) / lam_scale(survey.system).to(lams)
    return gaps.reshape(len(lams), len(stations), -1).norm(dim=-1)


def _audit_second_end(verdict: Verdict, reached: Estimate, survey: Survey) -> None:
    """No reverse path audits this average, so annealing audits the one point of the profile that it knows."""
    point = Verdict(reached, verdict.beta)
    point.compare("annealing", survey.run.team.agree(survey.route.end), "Switch more slowly, or use more paths.")
    for warning in point.warnings:
        verdict.fail(f"At the second end of `between` the paths miss part of the state. {warning}")
