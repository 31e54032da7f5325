"""Learned steps from one level set to the next."""

import torch

from neuralfe.dynamics.transport import GuidedKernel
from neuralfe.geometry.euclidean import Node, PathState

# In units of `scale`. A loss on given, living paths sees neither unstable steps nor failed projections.
LARGEST_SD = 1.5


class LevelKernel(GuidedKernel):
    """Overdamped steps with mean = s·(drift ± escort) + (1 + gain)·tamed(sd²/2·force), and sd below LARGEST_SD.

    The escort carries one level set's equilibrium to the next, and changes its sign in the backward step.
    """

    def annotate(self, state: PathState, node: Node) -> PathState:
        heads, gain, scale = self.steering(state, node)
        baseline = torch.stack([node["ahead"], node["behind"]]).reshape(2, 1)
        sd = baseline * torch.exp(2 * torch.tanh(scale / 2))
        sd = sd * torch.rsqrt(1 + (sd / LARGEST_SD).square())
        # The force across the level set moves nothing, and may be far larger than that along it.
        push = (sd / 2 * self.geometry.tangent(state, state["force"])[:, None]).clamp(-1e6, 1e6)
        push = push * torch.rsqrt(1 + (push / 3).square().square()).sqrt()  # Never more than three noise SDs.
        escort, drift = heads.unbind(1)
        drifts = torch.stack([drift + escort, drift - escort], 1)
        return {"mean": baseline * drifts + sd * (1 + gain) * push, "sd": sd.expand(len(push), -1, -1)}
