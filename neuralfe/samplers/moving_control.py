"""A control whose network sees x from a frame that moves with the optimal paths."""

import math

import torch
from torch import Tensor, nn

from neuralfe.dynamics.kernel import rows
from neuralfe.dynamics.physical import PhysicalKernel
from neuralfe.geometry.euclidean import PathState
from neuralfe.samplers.networks import Clock, Trunk
from neuralfe.samplers.timetable import interpolate
from neuralfe.systems.calculus import watching
from neuralfe.systems.problem import Problem

POLYNOMIALS = 10


def chebyshev(fraction: Tensor) -> Tensor:
    """(..., POLYNOMIALS), for times in [0, 1]."""
    orders = torch.arange(POLYNOMIALS, device=fraction.device)
    return ((2 * fraction.float() - 1).clamp(-1, 1).acos()[..., None] * orders).cos()


class MovingControl(nn.Module):
    """u(x, t) = offset(t) + network((x − centre(t))/spread(t), t): (paths, *shape) and a 0-d time, to (paths, outputs).

    Paths may travel many times their width. In one fixed frame, a network must learn that journey before it can see
    the differences between paths, which are all that a control can act on.
    """

    fractions: Tensor
    frames: Tensor  # (knots, 2, dim): centre and spread.

    def __init__(self, system: Problem, width: int, outputs: int, knots: int) -> None:
        super().__init__()
        self.duration, self.cost = system.duration, width
        # Half of this moves a path as far as the noise does in the whole duration.
        self.unit = 2 * math.sqrt(2 / (system.beta * system.duration))
        self.register_buffer("fractions", torch.linspace(0, 1, knots), persistent=False)
        self.register_buffer("frames", torch.ones(knots, 2, system.dim, dtype=system.dtype))
        self.clock = Clock(2 * width)
        self.trunk = Trunk(system.dim, width, outputs, depth=3)
        self.offset = nn.Parameter(torch.zeros(POLYNOMIALS, outputs).float())

    def turned(self, x: Tensor, back: bool = False) -> Tensor:
        """Flat x along the axes of the frame; or from those, `back` to the user's."""
        return x

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        fraction = torch.as_tensor(t, device=x.device) / self.duration
        centre, spread = interpolate(self.fractions, self.frames, fraction)
        y = ((x.reshape(x.shape[0], -1) - centre) / (2 * spread)).float()
        return self.unit * (self.trunk(y, self.clock(fraction)) + chebyshev(fraction) @ self.offset).to(x.dtype)


class FirstGuess:
    """An observer of reverse paths, which by Crooks's relation are the optimal ones. It gives `control` their frame,
    and the force that is best among those that depend on time alone: the mean of the noise that would explain them.
    """

    def __init__(self, kernel: PhysicalKernel, control: MovingControl) -> None:
        self.kernel, self.control, self.nodes = kernel.uncontrolled(), control, kernel.nodes()
        self.frames: list[Tensor] = []
        self.forces: list[Tensor] = []
        self.later: PathState = {}

    def __call__(self, index: int, state: PathState) -> None:
        kernel, later, self.later = self.kernel, self.later, state
        alive = state["log_ratio"].isfinite() & state["energy"].isfinite()
        x = self.control.turned(kernel.system.unflatten(state["x"]).flatten(1)).double()
        x = x[alive] if alive.sum() > 1 else x.nan_to_num(0.0, 0.0, 0.0)
        self.frames.insert(0, torch.stack([x.mean(0), x.std(0)]))
        if later:
            node = rows(self.nodes, index)
            surprise = kernel.surprise(state, later, node)
            with watching(surprise.new_zeros(len(surprise), kernel.control_size)) as u:
                (pull,) = torch.autograd.grad(kernel.shift_by(state, u, node), u, surprise)
            self.forces.insert(0, pull[alive].mean(0).nan_to_num() * 2 / (kernel.system.beta * node["ahead"]))
        if index == 0:
            self._adapt()

    def _adapt(self) -> None:
        control, system = self.control, self.kernel.system
        fractions = self.kernel.times / system.duration
        centres, spreads = torch.stack(self.frames).unbind(1)
        # A coordinate that a level set pins has no spread, and must not magnify the error of interpolation.
        stride = centres.diff(dim=0).abs().amax(0) * max(len(centres) / len(control.fractions), 1)
        floor = torch.maximum(
            stride / 2, 1e-3 * control.turned(system.widths.nan_to_num(posinf=1.0).to(control.frames)).abs()
        )
        frames = torch.stack([centres, spreads.maximum(floor)], 1)
        control.frames.copy_(torch.stack([interpolate(fractions, frames, at) for at in control.fractions]))
        basis = chebyshev(fractions[:-1])[:, : max(len(self.forces) // 4, 1)]
        control.offset[: basis.shape[1]] = basis.pinverse() @ torch.stack(self.forces).float() / control.unit
