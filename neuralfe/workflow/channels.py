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
    annealed = stops[len(stops) // 4 - 1 : -1 : len(stops) // 4]
    stations = zip(annealed, survey.cooled or annealed, strict=True)
    missed = [_missed(found, pair, lost) for pair in stations]
    shares, point = survey.run.team.agree(max(missed, key=lambda part: max(part[0])))
    share = max(0.0, *shares)
    verdict.diagnostics["missed_on_the_way"] = share
    if share > max(LARGEST_UNSEEN, 2 * profile.stderr[point] * verdict.beta):
        verdict.diagnostics[HIDDEN] = shares[1] > 2 * shares[0]
        verdict.fail(
            f"Near z = {profile.at[point].round(6).tolist()} the paths miss {share:.0%} of the level set, so the "
            "profile is too high there. A slow motion across the coordinate may hide a second channel. Give more "
            "time, or add that motion to the coordinate."
        )
    profile.stderr[1:-1] = np.hypot(profile.stderr[1:-1], math.log1p(-min(share, 0.99)) / verdict.beta)


def _missed(found: Measurement, samples: tuple[Walkers, Walkers], lost: Array) -> tuple[list[float], int]:
    """The share of each set of samples that forward paths miss, and their point of the profile, if they have one."""
    lams = found.sampler.kernel.lams[found.cuts].reshape(len(found.cuts), -1)
    distances = (lams - samples[0].node["lam"].reshape(-1)).norm(dim=-1)
    cut = int(distances.argmin())
    if distances[cut] > 1e-5 * (lams - lams[0]).norm(dim=-1).max():
        return [0.0, 0.0], 0
    count = min(max(found.forward.count // 16, _FEWEST_PATHS), len(samples[0]))
    x = torch.cat([walkers.x[:count] for walkers in samples])
    paths = found.sampler.run(x, found.run.stream("channels"), reverse=True, origin=found.cuts[cut])
    found.run.evaluations += len(x) * (found.cuts[cut] + 1)
    beyond = (~(-paths.log_weight <= found.forward.largest[cut])).reshape(2, -1).sum(1).tolist()
    # By chance, about as large a share is beyond as the heaviest forward path has of the sum.
    usual = count * float(lost[cut] + found.forward.largest_share[cut])
    return [(seen - usual) / count * (seen > 1 + usual + SIGMAS * math.sqrt(usual)) for seen in beyond], cut + 1
