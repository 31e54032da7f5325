"""Steps whose drift, fraction of the force and noise scale are all learned, in both directions."""

import torch
from torch import Tensor, nn

from neuralfe.dynamics.gaussians import Gaussian
from neuralfe.dynamics.kernel import GaussianKernel, step_lengths
from neuralfe.geometry.euclidean import Geometry, Node, PathState, transform
from neuralfe.systems.problem import Problem


class Steering(nn.Module):
    """What a transport kernel learns. All zeros must mean the kernel's own baseline."""

    cost = 0

    def nodes(self, fractions: Tensor) -> Node:
        """Whatever depends on time alone, for times scaled to [0, 1]: one row a node."""
        return {}

    def forward(self, state: PathState, node: Node) -> tuple[Tensor, Tensor, Tensor]:
        """Drift (in noise SDs), extra fraction of the force, and log noise scale; each (paths, 2, dim or 1).

        Index 0 of the second axis is for the forward step, 1 for the backward one. On a level set the noise scale must
        be (paths, 2, 1).
        """
        nothing = state["x"].new_zeros(1, 2, 1)
        return nothing, nothing, nothing


class TransportKernel(GaussianKernel):
    """mean = s·drift + (base_gain + gain)·tamed(s²/2·force),  sd = s·e^{scale},  with s the node's baseline SD."""

    base_gain = 0.0

    def __init__(self, system: Problem, times: Tensor, lams: Tensor, steering: Steering) -> None:
        super().__init__(system, times, lams)
        self.steering = steering
        self.cost += steering.cost

    def baseline(self) -> Node:
        """s at each node, for the step "ahead" and the step "behind"."""
        raise NotImplementedError

    def nodes(self) -> Node:
        return super().nodes() | self.baseline() | self.steering.nodes(self.times)

    def annotate(self, state: PathState, node: Node) -> PathState:
        drift, gain, scale = self.steering(state, node)
        sd = torch.stack([node["ahead"], node["behind"]]).reshape(2, -1)
        push = sd / 2 * state["force"][:, None]
        push = push.clamp(-1e6, 1e6)
        push = push * torch.rsqrt(1 + push * push / 9)  # Never more than three noise SDs.
        mean = sd * (drift + (self.base_gain + gain) * push)
        return {"mean": mean, "sd": (sd * torch.exp(2 * torch.tanh(scale / 2))).expand(mean.shape[0], -1, -1)}

    def distribution(self, state: PathState, node: Node, reverse: bool) -> Gaussian:
        return Gaussian(self.geometry.tangent(state, state["mean"][:, int(reverse)]), state["sd"][:, int(reverse)])


class GuidedKernel(TransportKernel):
    """Langevin steps that follow λ through every state on the way: for level sets, particles and profiles.

    `scale`, (dim,), is the length of a stable step along each coordinate. `sizes`, (steps, 1), multiplies it at
    each step; with `persistence`, and off level sets, it is (steps, dim). Overdamped steps learn a further factor.
    Underdamped ones must not: a loss on given paths cannot see the leapfrog's error grow, and lengthens them for ever.
    """

    base_gain = 1.0
    scale: Tensor
    sizes: Tensor

    def __init__(self, system: Problem, steps: int, persistence: float, steering: Steering) -> None:
        times = torch.linspace(0, 1, steps + 1, dtype=torch.float64)
        super().__init__(system, times, system.route(times), steering)
        self.persistence = persistence
        self.register_buffer("scale", torch.ones(system.dim, dtype=system.dtype))
        apart = persistence and not system.geometry().constrained
        self.register_buffer("sizes", torch.ones(steps, system.dim if apart else 1, dtype=system.dtype))
        self.log_step = nn.Parameter(torch.zeros(8, dtype=system.dtype), requires_grad=not persistence)

    @property
    def geometry(self) -> Geometry:
        return self.system.geometry(self.scale)

    def baseline(self) -> Node:
        sizes = nn.functional.interpolate(self.log_step[None, None], self.steps, mode="linear", align_corners=True)
        sizes = self.sizes * sizes[0].T.clamp(-3, 1).exp()
        return {"ahead": torch.cat([sizes, sizes[-1:]]), "behind": torch.cat([sizes[:1], sizes])}


class TwoFrames(Geometry):
    """Standardised coordinates y, with x = centre + matrix·y. Early nodes use the first state's frame, late ones the
    second's, so that a bridge in y always joins two distributions of mean 0 and variance 1.
    """

    def __init__(self, system: Problem, centres: Tensor, matrices: Tensor, inverses: Tensor) -> None:
        super().__init__(system)
        self.centres, self.matrices, self.inverses = centres, matrices, inverses

    def evaluate(self, x: Tensor, node: Node) -> PathState:
        return self._with_y(x, transform(x - _of_end(self.centres, node), _of_end(self.inverses, node)), node)

    def at(self, y: Tensor, node: Node) -> PathState:
        return self._with_y(_of_end(self.centres, node) + transform(y, _of_end(self.matrices, node)), y, node)

    def _with_y(self, x: Tensor, y: Tensor, node: Node) -> PathState:
        state = super().evaluate(x, node)
        return state | {"y": y, "force": transform(state["force"], _of_end(self.matrices, node), transposed=True)}

    def move(
        self, state: PathState, displacement: Tensor, here: Node, there: Node
    ) -> tuple[PathState, Tensor, Tensor | None]:
        return self.at(state["y"] + displacement, there), -displacement, None

    def displacement(self, state: PathState, other: PathState) -> Tensor:
        return other["y"] - state["y"]


def _of_end(pair: Tensor, node: Node) -> Tensor:
    return torch.where(node["late"], pair[1], pair[0])


class BridgeKernel(TransportKernel):
    """A learned diffusion between the two ends, with variance `VARIANCE` a unit of time. It visits no λ in between:
    the first half of the time feels the first state's force, the rest the second's.
    """

    VARIANCE = 2.0
    has_profile = False
    centres: Tensor
    matrices: Tensor
    inverses: Tensor
    log_volume: Tensor

    def __init__(self, system: Problem, steps: int, dense: bool, steering: Steering) -> None:
        times = torch.linspace(0, 1, steps + 1)
        super().__init__(system, times, system.between[(times > 0.5).long()], steering)
        identity = (torch.eye(system.dim) if dense else torch.ones(system.dim)).to(system.dtype)
        self.register_buffer("centres", torch.zeros(2, system.dim, dtype=system.dtype))
        self.register_buffer("matrices", torch.stack([identity, identity]))
        self.register_buffer("inverses", torch.stack([identity, identity]))
        self.register_buffer("log_volume", torch.zeros((), dtype=torch.float64))

    def adapt(self, times: Tensor, centres: Tensor, matrices: Tensor) -> None:
        """`centres` is (2, dim); `matrices` is (2, dim, dim), or (2, dim) for diagonal ones; in float64."""
        dense = matrices.ndim == 3
        volumes = torch.linalg.slogdet(matrices)[1] if dense else matrices.log().sum(-1)
        self.times.copy_(times)
        self.lams.copy_(self.system.between[(self.times > 0.5).long().cpu()])
        self.centres.copy_(centres)
        self.matrices.copy_(matrices)
        self.inverses.copy_(torch.linalg.inv(matrices) if dense else 1 / matrices)
        self.log_volume.copy_(volumes[1] - volumes[0])

    @property
    def geometry(self) -> TwoFrames:
        return TwoFrames(self.system, self.centres, self.matrices, self.inverses)

    def baseline(self) -> Node:
        return {side: (self.VARIANCE * length).sqrt() for side, length in step_lengths(self.times).items()}

    def nodes(self) -> Node:
        return super().nodes() | {"late": self.times > 0.5}

    def begin(self, x: Tensor, node: Node, generator: torch.Generator | None, reverse: bool) -> PathState:
        state = super().begin(x, node, generator, reverse)
        # The change of frame half way is a map, and its Jacobian is part of the ratio.
        return state | {"log_ratio": state["log_ratio"] + (-self.log_volume if reverse else self.log_volume)}

    def log_densities(self, trajectory: PathState) -> tuple[Tensor, Tensor]:
        forward, backward = super().log_densities(trajectory)
        return forward - self.log_volume / self.steps, backward
