"""A control that is told the forces, and that has a small network for each axis beside one for all."""

import torch
from torch import Tensor, nn

from neuralfe.dynamics.physical import InformedControl
from neuralfe.geometry.euclidean import Node, PathState, needs_graph, transform
from neuralfe.samplers.frames import LARGEST_DENSE
from neuralfe.samplers.moving_control import POLYNOMIALS, MovingControl, chebyshev
from neuralfe.samplers.networks import Trunk, silu
from neuralfe.samplers.timetable import Timetable, interpolate
from neuralfe.systems.curvature import hessians_at, shared_axes
from neuralfe.systems.problem import Problem

_TIMES = 4  # Functions of time that the axes' networks see.
_OWN = 0.5  # The pace of an axis's own weights, beside those that all share.
_POINTS = 12  # At which the Hessian is taken.


class AxisControl(MovingControl, InformedControl):
    """u = offset(t) + network(y, t) + aᵢ + bᵢ·fᵢ + cᵢ·gᵢ along each axis i, with (a, b, c) = networkᵢ(yᵢ, fᵢ, gᵢ, t).

    y is x in the moving frame, f the present force and g the system's `pull`. In many dimensions most of an optimal
    control is such a function of each axis's own position and forces, which also tell of its neighbours. The axes share
    most of their weights, so that one path is an example for all of them. For a `PathFunctional` a fourth output
    scales the noise.
    """

    axes: Tensor  # Orthogonal, since the noise is the same in all directions; or all ones, for the user's own.
    sizes: Tensor  # (3, dim): the usual f and g along each axis, and its own control in `unit`s.

    def __init__(self, system: Problem, width: int, knots: int, hidden: int) -> None:
        MovingControl.__init__(self, system, width, system.dim, knots)
        dim, inputs = system.dim, 4 + _TIMES
        self.system, self.cost = system, width + hidden * dim // 4
        self.trunk = Trunk(dim, width, dim, depth=3 if dim <= 3 else 1)
        self.register_buffer("axes", (torch.eye(dim) if dim <= LARGEST_DENSE else torch.ones(dim)).to(system.dtype))
        self.register_buffer("sizes", torch.ones(3, dim, dtype=system.dtype))
        gains = torch.tensor([1.5, 0.5, 0.5, 1.0] + [0.4] * _TIMES)
        # Row 0 of each is shared, and the others are the axes' own.
        self.first = nn.Parameter(torch.cat([torch.randn(1, hidden, inputs) * gains, torch.zeros(dim, hidden, inputs)]))
        self.last = nn.Parameter(torch.zeros(1 + dim, 3 if system.has_equilibrium else 4, hidden))
        self.linear = nn.Parameter(torch.zeros(1 + dim, 3, POLYNOMIALS))
        for parameter in self.parameters():
            parameter.data = parameter.data.float()
        self.follow_protocol()

    def follow_protocol(self) -> None:
        """Tabulates the system's λ(t), for calls from outside a path."""
        times = torch.linspace(0, self.system.duration, 1025, dtype=torch.float64)
        self.lam = Timetable(times, self.system.schedule(times), self.system.dtype).to(self.axes.device)

    def turned(self, x: Tensor, back: bool = False) -> Tensor:
        return transform(x, self.axes, transposed=back)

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
            own, other = (_off_diagonal(axes @ changes @ axes.T) for axes in (identity, found))
            self.axes.copy_(found if other < own / 4 - 1e-4 * float(changes.square().sum()) else identity)
        forces = torch.stack([geometry.evaluate(x, node)["force"] / self.system.beta, self.pull(x, t)])
        sizes = self.turned(forces).abs().quantile(0.8, dim=1)
        self.sizes[:2] = torch.where(sizes > 0, sizes, self.unit)
        if not self.system.has_equilibrium:  # A rare event is one against the force.
            self.sizes[2] = (sizes[0] / self.unit).clamp(min=1.0)

    def pull(self, x: Tensor, t: Tensor) -> Tensor:
        return self.system.pull(x, t, through=needs_graph(x))

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        x, t = self.system.flatten(x), torch.as_tensor(t, device=x.device)
        force = self.system.geometry().evaluate(x, {"lam": self.lam(t)})["force"] / self.system.beta
        return self.push(x[None], force[None], self.pull(x, t)[None], self.nodes(t[None]))["control"][0]

    def nodes(self, times: Tensor) -> Node:
        fraction = (times / self.duration).float()
        polynomials, left = chebyshev(fraction), 1 - fraction
        # A control changes fastest just before the end.
        clock = [
            torch.ones_like(left),
            4 * left - 2,
            2 * polynomials[:, 2],
            3 * (-6 * left).exp(),
            3 * (-30 * left).exp(),
        ]
        return {
            "frame": interpolate(self.fractions, self.frames, fraction),
            "clock": torch.stack(clock, 1),
            "linear": (_of_each(self.linear) @ polynomials.T / 2).permute(2, 1, 0),
            "timing": self.clock(fraction),
            "offset": polynomials @ self.offset,
        }

    def push(self, x: Tensor, force: Tensor, pull: Tensor, nodes: Node) -> PathState:
        # Axes first and paths last, so that all the axes' networks are one batched product.
        (times, paths, dim), sizes = x.shape, self.sizes[..., None, None]
        y, f, g = (self._across(part).view(dim, times, paths) for part in (x, force, pull))
        (centre, spread), (slope, of_force, of_pull) = (
            nodes[name].permute(1, 2, 0)[..., None] for name in ("frame", "linear")
        )
        y = ((y - centre) / spread).float()
        f, g = (f / sizes[0]).float().clamp(-8, 8), (g / sizes[1]).float().clamp(-8, 8)
        inputs = torch.cat([torch.stack([y, f, g], 1), nodes["clock"].T[..., None].expand(dim, -1, -1, paths)], 1)
        hidden = silu(torch.bmm(_of_each(self.first), inputs.flatten(2)))
        a, b, c, *gain = torch.bmm(_of_each(self.last) / 8, hidden).unflatten(2, (times, paths)).unbind(1)
        own = (2 * a).addcmul(slope, y).addcmul(b + of_force, f).addcmul(c + of_pull, g)
        own = (own * sizes[2].float()).permute(1, 2, 0)
        u = torch.add(own, self.trunk(y.permute(1, 2, 0) / 2, nodes["timing"][:, None]), alpha=1 / self.damping)
        u = self.turned(u.to(x.dtype), back=True) + nodes["offset"][:, None]
        scaling = {"log_gain": (3 * gain[0]).permute(1, 2, 0).tanh().to(x.dtype)} if gain else {}
        return {"control": self.unit * u} | scaling

    def _across(self, rows: Tensor) -> Tensor:
        """Along the axes, (dim, count), from (..., dim)."""
        columns = rows.flatten(0, -2).T
        return self.axes @ columns if self.axes.ndim == 2 else columns.contiguous()

    @property
    def damping(self) -> float:
        """The noise of an update adds up over the outputs, so with many the dense network moves more slowly."""
        return self.system.dim**0.5


def _of_each(weights: Tensor) -> Tensor:
    return torch.add(weights[:1], weights[1:], alpha=_OWN)


def _off_diagonal(matrices: Tensor) -> float:
    """The sum of those elements' squares."""
    return float(matrices.square().sum() - matrices.diagonal(dim1=1, dim2=2).square().sum())
