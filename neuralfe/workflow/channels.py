"""Whether paths reach all of the level sets on their way. A channel that matters only there shows at neither end."""

import math

import numpy as np
import torch

from neuralfe.dynamics.constrained import ConstrainedKernel
from neuralfe.dynamics.level_transport import LevelKernel
from neuralfe.equilibrium.walkers import Walkers
from neuralfe.estimators.audit import LARGEST_UNSEEN, Verdict
from neuralfe.estimators.populations import SIGMAS
from neuralfe.result import Array, Profile
from neuralfe.workflow.measurement import Measurement

HIDDEN = "hidden_channel"  # The diagnostic which says that direct annealing misses the channel too.
_FEWEST_PATHS = 128


@torch.no_grad()
def audit_channels(verdict: Verdict, found: Measurement, profile: Profile, lost: Array) -> None:
    """Runs paths back from the scout's samples of level sets on the way: those annealed there, and those cooled there.

    The share of them that die, or weigh more than any forward path did there, is missing from the profile, which
    already allows for `lost` at each cut. A small share widens the profile's errors, and a large one fails the audit.
    """
    survey = found.survey
    if found.request.paper_weight or not isinstance(found.sampler.kernel, LevelKernel | ConstrainedKernel):
        return
    stops = survey.leg.stops
    annealed, cooled = (
        max((_missed(found, walkers, lost) for walkers in stations), default=(0.0, 0))
        for stations in (stops[len(stops) // 8 - 1 : -1 : len(stops) // 8], survey.cooled)
    )
    annealed, cooled = survey.run.team.agree((annealed, cooled))
    share, point = max(annealed, cooled)
    verdict.diagnostics["missed_on_the_way"] = share
    if share > max(LARGEST_UNSEEN, 2 * profile.stderr[point] * verdict.beta):
        verdict.diagnostics[HIDDEN] = cooled[0] > 2 * annealed[0]
        verdict.fail(
            f"Near z = {profile.at[point].round(6).tolist()} the paths miss {share:.0%} of the level set, so the "
            "profile is too high there. A slow motion across the coordinate may hide a second channel. Give more "
            "time, or add that motion to the coordinate."
        )
    profile.stderr[1:-1] = np.hypot(profile.stderr[1:-1], math.log1p(-min(share, 0.99)) / verdict.beta)


def _missed(found: Measurement, walkers: Walkers, lost: Array) -> tuple[float, int]:
    """The share of the walkers' level set that forward paths miss, and its point of the profile, if it has one."""
    lams, z = found.sampler.kernel.lams[found.cuts].reshape(len(found.cuts), -1), walkers.node["lam"]
    distances = (lams - z.reshape(-1)).norm(dim=-1)
    cut = int(distances.argmin())
    if distances[cut] > 1e-5 * (lams - lams[0]).norm(dim=-1).max():
        return 0.0, 0
    x = walkers.x[: max(found.forward.count // 16, _FEWEST_PATHS)]
    paths = found.sampler.run(x, found.run.stream("channels"), reverse=True, origin=found.cuts[cut])
    found.run.evaluations += len(x) * (found.cuts[cut] + 1)
    beyond = int((~(-paths.log_weight <= found.forward.largest[cut])).sum())
    # By chance, about as many are beyond as the heaviest forward path has of the sum.
    usual = len(x) * (lost[cut] + found.forward.largest_share[cut])
    return (beyond - usual) / len(x) if beyond > 1 + usual + SIGMAS * math.sqrt(usual) else 0.0, cut + 1
