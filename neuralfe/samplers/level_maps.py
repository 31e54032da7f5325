"""Starting distributions on a level set: invertible maps of the first level set onto itself."""

import math

import torch
from torch import Tensor, nn

from neuralfe.geometry.euclidean import PathState, needs_graph
from neuralfe.geometry.level_set import LevelSet, combine, invert, pairings
from neuralfe.geometry.matrices import times
from neuralfe.samplers.maps import StartMap
from neuralfe.samplers.networks import zeroed
from neuralfe.systems.calculus import watching
from neuralfe.systems.coordinate import CoordinateSystem

_NEWTON_STEPS = 12
_LEAST_DET = 0.1  # For each free direction.


class LevelShift(StartMap):
    """T⁻¹(x) = x + v(x) + ∇ξ(x)c, with c such that ξ keeps its value; T follows by Newton's method. Here v is constant.

    ln|det| refers to the measure δ(ξ − z₀)dx. Where the map is not one to one it is −∞, so that the path dies.
    """

    centre: Tensor
    unit: Tensor

    def __init__(self, system: CoordinateSystem) -> None:
        super().__init__(system)
        self.system = system
        self.cost = 8 * system.dim**2
        self.register_buffer("centre", torch.zeros(system.dim, dtype=system.dtype))
        self.register_buffer("unit", torch.ones(system.dim, dtype=system.dtype))
        self.shift = nn.Parameter(torch.zeros(system.dim, dtype=system.dtype))

    def field(self, y: Tensor) -> Tensor:
        """v at y = (x − centre)/unit, in the same units."""
        return self.shift.expand_as(y)

    @torch.no_grad()
    def adapt(self, source: Tensor, target: Tensor) -> None:
        spread = source.double().std(0).to(source)
        # A coordinate that the level set pins has no spread of its own.
        self.unit.copy_(torch.maximum(spread, self.system.widths.to(spread) / 4))
        self.centre.copy_(target.mean(0))
        self.shift.copy_((source.mean(0) - self.centre) / self.unit)
        for _ in range(8):
            if self.inverse(target[:256])[1].isfinite().all():
                return
            self.shift.div_(2)
        self.shift.zero_()

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        x, jacobian, found = self._preimage(z)
        if needs_graph(self.shift):
            # The implicit function's derivative, from one Newton step of length zero.
            image = self._image(x)[0]
            x = x - self.unit * _solve(jacobian, (image - image.detach()) / self.unit)
            jacobian = self._image(x)[1]
        return x, (-torch.linalg.slogdet(jacobian)[1]).masked_fill(~found, -math.inf)

    def inverse(self, x: Tensor) -> tuple[Tensor, Tensor]:
        z, jacobian, sound = self._image(x)
        if needs_graph(self.shift):
            # For a loss. It goes on falling through zero, where ln|det| would rise again and reward a fold.
            det = torch.linalg.det(jacobian)
            least = _LEAST_DET ** min(self.system.dim - self.system.constraints, 8)
            log_det = det.clamp(min=least).log() + (det / least - 1).clamp(max=0)
            return z, log_det.masked_fill(~sound, -math.inf)
        again, _, found = self._preimage(z)  # A weight counts only if `forward` leads here.
        sound = sound & found & ((again - x).abs() <= 0.01 * self.unit + 8 * self._rounding(x)).all(-1)
        return z, torch.linalg.slogdet(jacobian)[1].masked_fill(~sound, -math.inf)

    def _image(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """T⁻¹(x); the Jacobian, (paths, dim, dim), of its extension that keeps any ξ; and where it exists."""
        geometry, through = LevelSet(self.system, self.unit), needs_graph(x, self.shift)
        state = {"x": x} | geometry.constraint(x)
        push = self.field((x - self.centre) / self.unit)
        z, arrived = self._slide(state, push)
        multiplier = times(state["dual"], (z - x) / self.unit - push)
        with watching(x.clone(), through=through) as point:
            y = (point - self.centre) / self.unit
            moved = y + self.field(y) + combine(geometry.constraint(point)["gradient"], multiplier)
            columns = moved.sum(0)
            held = [torch.autograd.grad(part, point, retain_graph=True, create_graph=through)[0] for part in columns]
        free = torch.stack(held, 1) * self.unit
        before, after = state["gradient"], geometry.constraint(z)["gradient"]
        jacobian = free + before.mT @ invert(pairings(after, before))[0] @ (before - after @ free)
        sound = arrived & jacobian.isfinite().flatten(1).all(1)
        return z, torch.where(sound[:, None, None], jacobian, torch.eye(x.shape[1]).to(x)), sound

    @torch.no_grad()
    def _preimage(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """T(z), the Jacobian of T⁻¹ there, and where it was found. Elsewhere, z itself."""
        geometry, x = LevelSet(self.system, self.unit), z
        for steps_left in range(_NEWTON_STEPS, -1, -1):
            image, jacobian, sound = self._image(x)
            found = sound & ((image - z).abs() <= self._rounding(z)).all(-1)
            if found.all() or not steps_left:
                break
            step = _solve(jacobian, (z - image) / self.unit)
            step = step * (4 / step.abs().amax(-1, keepdim=True)).clamp(max=1)
            x = torch.where(found[:, None], x, self._slide({"x": x} | geometry.constraint(x), step)[0])
        return torch.where(found[:, None], x, z), jacobian, found

    def _slide(self, state: PathState, push: Tensor) -> tuple[Tensor, Tensor]:
        geometry, level = LevelSet(self.system, self.unit), self.system.end(0, push)
        x, arrived = geometry.project(state, geometry.tangent(state, push), level, level)
        return torch.where(arrived[:, None], x, state["x"]), arrived

    def _rounding(self, x: Tensor) -> Tensor:
        size = (x / self.unit).abs().amax(-1, keepdim=True) + 10
        return 32 * torch.finfo(x.dtype).eps * size * self.unit


class LevelAffine(LevelShift):
    def __init__(self, system: CoordinateSystem) -> None:
        super().__init__(system)
        self.matrix = nn.Parameter(torch.zeros(system.dim, system.dim, dtype=system.dtype))

    def field(self, y: Tensor) -> Tensor:
        # Many entries move each component at once, so each moves it less.
        return self.shift + y @ self.matrix / math.sqrt(y.shape[-1])


class LevelFlow(LevelAffine):
    """v is affine plus a small network."""

    def __init__(self, system: CoordinateSystem, width: int = 32) -> None:
        super().__init__(system)
        self.hidden = nn.Linear(system.dim, width, dtype=system.dtype)
        self.last = zeroed(nn.Linear(width, system.dim, dtype=system.dtype))

    def field(self, y: Tensor) -> Tensor:
        return super().field(y) + self.last(self.hidden(y).tanh()) / 4


def _solve(matrix: Tensor, vector: Tensor) -> Tensor:
    return torch.linalg.solve_ex(matrix, vector[..., None])[0][..., 0].nan_to_num(0.0, 0.0, 0.0)


LEVEL_MAPS: dict[str, type[StartMap]] = {
    "identity": StartMap,
    "shift": LevelShift,
    "affine": LevelAffine,
    "flow": LevelFlow,
}
