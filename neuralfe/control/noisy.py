"""Jarzynski's equality under a noisy protocol, whose paths end at different λ."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from neuralfe.control.measurement import Measurement, Request
from neuralfe.control.paths import PathSource
from neuralfe.control.step_error import StepError
from neuralfe.control.weighted_paths import forward_only
from neuralfe.diagnostics.evidence import Evidence
from neuralfe.mcmc.chains import GROUPS
from neuralfe.mcmc.exploration import Exploration
from neuralfe.result import Array, Estimate, Profile
from neuralfe.samplers.sampler import Sampler, WeightedPaths
from neuralfe.systems.fields import lam_scale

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

    def _add_parts(self, paths: WeightedPaths, log_weights: Array, used: int) -> None:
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


def measure_noisy(sampler: Sampler, exploration: Exploration, request: Request) -> Evidence:
    """−ln E[e^{−βW}]/β, which is −ln E[e^{−βΔF(λ(T))}]/β, and as the profile ΔF over the values of λ(T) reached."""
    found, beta = _Arrivals(sampler, exploration, request), sampler.system.beta
    found.stations = stations = _choose_stations(sampler, exploration)
    found.collect(exploration.run.budget)
    step_error = StepError(found, exploration.run.budget)
    evidence = forward_only(found, "jarzynski, averaged over the protocol's random end", step_error)
    delta_f, stderr = found.free_energies()
    stderr = np.hypot(stderr, step_error.size if request.paper_weight else 0.0)

    # No reverse path audits this average, so annealing audits the one point of the profile that it knows.
    second = (_distances(stations, sampler.system.between[1:], exploration)[:, 0] == 0).nonzero()[:1, 0].tolist()
    points = [(Estimate(float(delta_f[index]), float(stderr[index])), exploration.route.end) for index in second]
    walls = "WeightedPaths die at a wall, which this average cannot make up for. Use fluctuation_theorem()."
    fields = {
        "profile": Profile(stations.numpy(), delta_f / beta, stderr / beta),
        "samples": dataclasses.replace(evidence.fields["samples"], lam=torch.cat(found.lams)),
        "sampler": None,
    }
    return dataclasses.replace(
        evidence,
        uncorrected=walls if found.forward.deaths.any() else evidence.uncorrected,
        second_end=points,
        fields={**evidence.fields, **fields},
        profile_ends_in_estimate=False,
    )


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
