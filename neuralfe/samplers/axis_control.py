"""A control that is told the forces, and that has a small network for each axis beside one for all."""

import torch
from torch import Tensor, nn

from neuralfe.dynamics.physical import InformedControl
from neuralfe.geometry.euclidean import needs_graph, transform
from neuralfe.samplers.frames import LARGEST_DENSE
from neuralfe.samplers.moving_control import POLYNOMIALS, MovingControl, chebyshev
from neuralfe.samplers.networks import Trunk, silu
from neuralfe.samplers.timetable import Timetable, interpolate
from neuralfe.systems.curvature import hessians_at, shared_axes
from neuralfe.systems.problem import Problem

_TIMES = 4  # Functions of time that the axes' networks see.
_OWN = 0.4  # The pace of an axis's own weights, beside those that all share.
_POINTS = 12  # At which the Hessian is taken.


class AxisControl(MovingControl, InformedControl):
    """u = offset(t) + network(y, t) + aᵢ + bᵢ·fᵢ + cᵢ·gᵢ along each axis i, with (a, b, c) = networkᵢ(yᵢ, fᵢ, gᵢ, t).

    y is x in the moving frame, f the present force and g the system's `pull`. In many dimensions most of an optimal
    control is such a function of each axis's own position and forces, which also tell of its neighbours. The axes share
    most of their weights, so that one path is an example for all of them.
    """

    axes: Tensor  # Orthogonal, since the noise is the same in all directions; or all ones, for the user's own.
    sizes: Tensor  # (2, dim): the usual f and g along each axis.

    def __init__(self, system: Problem, width: int, knots: int, hidden: int) -> None:
        MovingControl.__init__(self, system, width, system.dim, knots)
        dim, inputs = system.dim, 4 + _TIMES
        self.system, self.cost = system, width + hidden * dim // 4
        self.trunk = Trunk(dim, width, dim, depth=3 if dim <= 3 else 1)
        times = torch.linspace(0, system.duration, 1025, dtype=torch.float64)
        self.lam = Timetable(times, system.schedule(times), system.dtype)
        self.register_buffer("axes", (torch.eye(dim) if dim <= LARGEST_DENSE else torch.ones(dim)).to(system.dtype))
        self.register_buffer("sizes", torch.ones(2, dim, dtype=system.dtype))
        gains = torch.tensor([1.5, 0.5, 0.5, 1.0] + [0.4] * _TIMES)
        # Row 0 of each is shared, and the others are the axes' own.
        self.first = nn.Parameter(torch.cat([torch.randn(1, hidden, inputs) * gains, torch.zeros(dim, hidden, inputs)]))
        self.last = nn.Parameter(torch.zeros(1 + dim, 3, hidden))
        self.linear = nn.Parameter(torch.zeros(1 + dim, 3, POLYNOMIALS))
        for parameter in self.parameters():
            parameter.data = parameter.data.float()

    def turned(self, x: Tensor) -> Tensor:
        return transform(x, self.axes)

    @torch.no_grad()
    def adapt(self, x: Tensor, t: Tensor) -> None:
        """From flat points that paths pass, (count, dim), at about the time `t`.

        The axes are those along which the energy's curvature varies independently, where there are such.
        """
        geometry, node, dim = self.system.geometry(), {"lam": self.lam(t)}, x.shape[1]
        if 1 < dim <= LARGEST_DENSE:
            spread, identity = x.std(0).median(), torch.eye(dim, device=x.device).double()
            hessians = hessians_at(
                lambda at: geometry.evaluate((at * spread).to(x), node)["force"].double(),
                (x[:: len(x) // _POINTS + 1] / spread).double(),
            )
            # The mean is left in, or a quadratic energy's axes would be those of its rounding.
            changes, found = hessians - 0.9 * hessians.mean(0), shared_axes(hessians, identity)
            own, other = (_across(axes @ changes @ axes.T) for axes in (identity, found))
            self.axes.copy_(found if other < own / 4 else identity)
        forces = torch.stack([geometry.evaluate(x, node)["force"] / self.system.beta, self.pull(x, t)])
        sizes = self.turned(forces).abs().quantile(0.8, dim=1)
        self.sizes.copy_(torch.where(sizes > 0, sizes, self.unit))

    def pull(self, x: Tensor, t: Tensor) -> Tensor:
        return self.system.pull(x, t, through=needs_graph(x))

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        x, t = self.system.flatten(x), torch.as_tensor(t, device=x.device)
        force = self.system.geometry().evaluate(x, {"lam": self.lam(t)})["force"] / self.system.beta
        return self.push(x[None], force[None], self.pull(x, t)[None], t[None])[0]

    def push(self, x: Tensor, force: Tensor, pull: Tensor, t: Tensor) -> Tensor:
        (times, paths, dim), fraction = x.shape, (t / self.duration).float()
        frames = interpolate(self.fractions, self.frames, fraction)[:, :, None]
        y = ((self.turned(x) - frames[:, 0]) / frames[:, 1]).float()
        f, g = (
            (self.turned(part) / size).float().clamp(-8, 8)
            for part, size in zip((force, pull), self.sizes, strict=True)
        )
        polynomials, left = chebyshev(fraction), 1 - fraction
        clock = torch.stack([torch.ones_like(left), 4 * left - 2, 2 * polynomials[:, 2], *_near_end(left)])
        # Axes first, so that all their networks are one batched product.
        state = torch.stack([part.permute(2, 0, 1) for part in (y, f, g)], 1)
        inputs = torch.cat([state, clock[..., None].expand(dim, -1, -1, paths)], 1).flatten(2)
        outputs = (_of_each(self.last) @ silu(_of_each(self.first) @ inputs)).unflatten(2, (times, paths))
        linear = (_of_each(self.linear) @ polynomials.T)[..., None]
        own = torch.addcmul(outputs[:, 0] / 2, linear[:, 0], state[:, 0])
        own = own + ((outputs[:, 1:] / 4 + linear[:, 1:]) * state[:, 1:]).sum(1)
        u = (self.trunk(y / 2, self.clock(fraction)[:, None]) / self.damping + own.permute(1, 2, 0) / 2).to(x.dtype)
        return self.unit * (transform(u, self.axes, transposed=True) + (polynomials @ self.offset)[:, None].to(x.dtype))

    @property
    def damping(self) -> float:
        """The noise of an update adds up over the outputs, so with many the dense network moves more slowly."""
        return self.system.dim**0.5


def _near_end(left: Tensor) -> list[Tensor]:
    """A control changes fastest just before the end."""
    return [3 * (-rate * left).exp() for rate in (6, 30)]


def _of_each(weights: Tensor) -> Tensor:
    return torch.add(weights[:1], weights[1:], alpha=_OWN)


def _across(matrices: Tensor) -> float:
    """The sum of squares off the diagonals."""
    return float(matrices.square().sum() - matrices.diagonal(dim1=1, dim2=2).square().sum())
