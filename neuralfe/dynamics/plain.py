"""The uncontrolled process in Rⁿ, which most first runs use, and without the compiler."""

import math

import torch
from torch import Tensor

from neuralfe.dynamics.kernel import kill
from neuralfe.dynamics.physical import LARGEST_PUSH, PhysicalKernel
from neuralfe.geometry.euclidean import Node, PathState, zero_unless_finite
from neuralfe.runtime.compiler import is_tracing


class PlainKernel(PhysicalKernel):
    """The same step, written to pass over memory half as often: on a CPU that is what it costs.

    With p the force's push in noise SDs and r the noise, x′ = x + sd·(p + r), and the step back needs −(p + r + p′).
    """

    def step(self, state: PathState, noise: Tensor, here: Node, there: Node, reverse: bool) -> PathState:
        if torch.is_grad_enabled() or is_tracing() or not (noise.is_cpu and len(noise)):
            return super().step(state, noise, here, there, reverse)
        system, lam, sd = self.system, there["lam"], float(here["sd_behind" if reverse else "sd_ahead"])
        work = system.potential(state["x"], lam).to(torch.float64, copy=True)
        work.sub_(state["energy"], alpha=1 / system.beta).add_(state["work"])
        move = torch.add(noise, _tamed(state["force"], sd)[0], alpha=sd / 2)
        x = torch.add(state["x"], move, alpha=sd)
        with torch.enable_grad():
            value = system.potential(point := x.detach().requires_grad_(), lam)
            total = value.sum()
        if not total.requires_grad:  # The energy is flat, or steps from one level to the next.
            return super().step(state, noise, here, there, reverse)
        (force,) = torch.autograd.grad(total, point, total.new_full((), -system.beta), materialize_grads=True)
        push, force = _tamed(force, sd)
        move.add_(push, alpha=sd / 2)
        gain = move.mul_(move).addcmul_(noise, noise, value=-1)
        gain = (gain.view(-1) if system.dim == 1 else gain @ gain.new_ones(system.dim)).double()
        log_ratio = torch.add(state["log_ratio"], gain, alpha=-0.5, out=gain)
        energy = value.to(torch.float64, copy=True).mul_(system.beta)
        if not math.isfinite(total.item()):
            log_ratio = kill(log_ratio, energy.isposinf() | state["log_ratio"].isneginf())
        return {"x": x, "energy": energy, "force": force, "log_ratio": log_ratio, "work": work}


def _tamed(force: Tensor, sd: float) -> tuple[Tensor, Tensor]:
    """The force as a step feels it, and as a state keeps it. Looking first is cheaper than clamping."""
    limit, (low, high) = 2 * LARGEST_PUSH / sd, force.aminmax()
    if -limit <= low.item() and high.item() <= limit:
        return force, force
    force = zero_unless_finite(force)
    return force.clamp(-limit, limit), force
