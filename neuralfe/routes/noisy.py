"""Jarzynski's equality under a noisy protocol, whose paths end at different λ."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from neuralfe.diagnostics.verdict import Verdict
from neuralfe.diagnostics.weights import unaudited
from neuralfe.mcmc.chains import GROUPS
from neuralfe.result import Array, Estimate, Result
from neuralfe.routes.measurement import Measurement, Request
from neuralfe.routes.report import audit_exploration, in_units
from neuralfe.routes.step_error import StepError
from neuralfe.routes.weighted_paths import conclude
from neuralfe.samplers.sampler import Paths, Sampler
from neuralfe.smc.exploration import Exploration
from neuralfe.systems.fields import lam_scale
from neuralfe.training.paths import PathSource

_STATIONS, _PILOT_PATHS = 9, 288


class _Arrivals(Measurement):
    """Forward paths only. Each also switches from its own last λ to the nearest of `stations`, (count, *λ's shape).

    λ owes nothing to x, so the mean weight of a station's paths is e^{−βΔF} exactly there, however wide its bin is.
    """

    stations: Tensor | None = None

    def __init__(self, sampler: Sampler, exploration: Exploration, request: Request) -> None:
        super().__init__(sampler, exploration, request)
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
        nearest = _distances(lam, self.stations, self.exploration).argmin(1)
        switch = (energy - self.sampler.system.reduced(x, self.stations.to(x)[nearest])).cpu().numpy()
        cells = nearest.cpu().numpy(), np.arange(used) % GROUPS
        np.logaddexp.at(self.log_sums, cells, np.nan_to_num(log_weights + switch, nan=-np.inf, neginf=-np.inf))
        np.add.at(self.counts, cells, 1)

    def free_energies(self) -> tuple[Array, Array]:
        """At the stations, in kT, with standard errors over the independent groups."""
        log_sums, counts = (np.concatenate(self.run.ranks.gather(part), 1) for part in (self.log_sums, self.counts))
        with np.errstate(invalid="ignore", divide="ignore"):
            log_mean = np.logaddexp.reduce(log_sums, 1) - np.log(counts.sum(1))
            stderr = (np.exp(log_sums - log_mean[:, None]) - counts).std(1, ddof=1) / counts.mean(1)
        stderr = np.where((counts > 0).sum(1) >= GROUPS // 2, stderr / np.sqrt(counts.shape[1]), np.inf)
        return -log_mean, stderr * (1 + 100 * stderr**2)  # Where a few paths rule, their scatter shows too little.


def measure_noisy(sampler: Sampler, exploration: Exploration, request: Request) -> Result:
    """−ln E[e^{−βW}]/β, which is −ln E[e^{−βΔF(λ(T))}]/β, and as the profile ΔF over the values of λ(T) reached."""
    found = _Arrivals(sampler, exploration, request)
    found.stations = stations = _choose_stations(sampler, exploration)
    found.collect(exploration.run.budget)
    step_error = StepError(found, exploration.run.budget)
    verdict = unaudited(found.forward, None, sampler.system.beta, step_error.size)
    if found.forward.deaths.any():
        verdict.fail("Paths die at a wall, which this average cannot make up for. Use fluctuation_theorem().")
    delta_f, stderr = found.free_energies()
    stderr = np.hypot(stderr, step_error.size if request.paper_weight else 0.0)
    for index in (_distances(stations, sampler.system.between[1:], exploration)[:, 0] == 0).nonzero()[:1, 0].tolist():
        _audit_second_end(verdict, Estimate(float(delta_f[index]), float(stderr[index])), exploration)
    audit_exploration(verdict, exploration, found.energy_size, forward=found.forward)
    profile = in_units(stations.numpy(), delta_f, stderr, exploration)
    result = conclude(verdict, found, "jarzynski, averaged over the protocol's random end", profile, step_error)
    assert result.samples is not None
    samples = dataclasses.replace(result.samples, lam=torch.cat(found.lams))
    return dataclasses.replace(result, samples=samples, sampler=None)


@torch.no_grad()
def _choose_stations(sampler: Sampler, exploration: Exploration) -> Tensor:
    """Ends of a pilot's paths, evenly spaced in rank. The second end of `between` is one, if paths get there."""
    lams = PathSource(sampler, exploration, "pilot").draw(_PILOT_PATHS).last["lam"].double().cpu()
    widest = (lams / lam_scale(exploration.system)).reshape(len(lams), -1)
    order = widest[:, widest.std(0).argmax()].argsort()
    stations = lams[order[torch.linspace(0.02 * len(lams), 0.98 * len(lams), _STATIONS).long()]]
    second = exploration.system.between[1]
    if ((lams.amin(0) <= second) & (second <= lams.amax(0))).all():
        stations[_distances(stations, second[None], exploration).argmin()] = second
    return exploration.run.ranks.agree(stations)


def _distances(lams: Tensor, stations: Tensor, exploration: Exploration) -> Tensor:
    gaps = (lams[:, None] - stations.to(lams)) / lam_scale(exploration.system).to(lams)
    return gaps.reshape(len(lams), len(stations), -1).norm(dim=-1)


def _audit_second_end(verdict: Verdict, reached: Estimate, exploration: Exploration) -> None:
    """No reverse path audits this average, so annealing audits the one point of the profile that it knows."""
    point = Verdict(reached, verdict.beta)
    point.compare(
        "annealing", exploration.run.ranks.agree(exploration.route.end), "Switch more slowly, or use more paths."
    )
    for warning in point.warnings:
        verdict.fail(f"At the second end of `between` the paths miss part of the state. {warning}")
