"""A user's own control and start, as parts of a sampler."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Transform

from neuralfe.dynamics.processes import physical_kernel
from neuralfe.errors import InputError
from neuralfe.samplers.maps import StartMap
from neuralfe.systems.calculus import watching
from neuralfe.systems.problem import Problem

Control = Callable[[Tensor, Tensor], Tensor]
_NEWTON_STEPS = 40
_FORMS = "Give a torch Transform, a sampler's start_map, or a function of z that returns x, or x and ln|det ∇x|."


class _Function(nn.Module):
    def __init__(self, function: Control) -> None:
        super().__init__()
        self.forward = function


@torch.no_grad()
def as_control(system: Problem, control: Control, physical: bool = True) -> nn.Module:
    """Checked on a few paths, where its parameters are."""
    if not callable(control):
        raise InputError(f"control is a {type(control).__name__}; give an nn.Module that is called as control(x, t).")
    module = control if isinstance(control, nn.Module) else _Function(control)
    x = system.unflatten(system.examples[:1].repeat(7, 1)).to(device_of(module, system))
    size = physical_kernel(system, 1).control_size if physical else system.dim
    try:
        push = module(x, x.new_zeros(()))
    except Exception as error:
        raise InputError(
            f"control(x, t) raised {error!r}. It gets x of shape {tuple(x.shape)} and dtype {x.dtype}, and a 0-d time."
        ) from error
    if not isinstance(push, Tensor) or push.shape[:1] != x.shape[:1] or push[0].numel() != size:
        raise InputError(
            f"control(x, t) returned {getattr(push, 'shape', type(push).__name__)} for x of shape {tuple(x.shape)}. "
            f"It must return {size} number(s) for each path."
        )
    return module


def device_of(module: object, system: Problem) -> torch.device:
    return (
        next(module.parameters(), system.examples).device if isinstance(module, nn.Module) else system.examples.device
    )


def as_start_map(system: Problem, start: Any) -> StartMap:
    if not system.has_equilibrium:
        raise InputError("A PathFunctional's paths all begin at its own start, which no map may move. Leave start out.")
    if isinstance(start, StartMap):
        return start
    if not callable(start):
        raise InputError(f"start is a {type(start).__name__}, and not a map of the first state's samples. {_FORMS}")
    if not system.geometry().euclidean or system.bounds is not None:
        raise InputError(
            "A map of your own would not respect this system's level sets, bounds, box or symmetries. Give the "
            "start_map of a sampler that train() made for it, or none."
        )
    return GivenStart(system, start)


class GivenStart(StartMap):
    """x = start(z), in the user's shape. What it does not give is derived: ln|det| by autograd, and z by Newton."""

    def __init__(self, system: Problem, start: Callable[[Tensor], Any]) -> None:
        super().__init__(system)
        self.system, self.start = system, start

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        x, log_det = self._mapped(z)
        return x, torch.linalg.slogdet(self._jacobian(z))[1] if log_det is None else log_det

    def inverse(self, x: Tensor) -> tuple[Tensor, Tensor]:
        undo = self.start.inv if isinstance(self.start, Transform) else getattr(self.start, "inverse", None)
        if undo is None:
            z = self._solved(x)
        else:
            found = undo(self.system.unflatten(x))
            z = (found[0] if isinstance(found, tuple) else found).reshape(x.shape)
        return z, -self(z)[1]

    def _mapped(self, z: Tensor) -> tuple[Tensor, Tensor | None]:
        positions = self.system.unflatten(z)
        try:
            found = self.start(positions)
            if isinstance(self.start, Transform):
                found = found, self.start.log_abs_det_jacobian(positions, found)
            x, log_det = found if isinstance(found, tuple) else (found, None)
            if log_det is not None:
                log_det = torch.as_tensor(log_det).to(z)
                log_det = log_det.expand(len(z)) if log_det.numel() == 1 else log_det.reshape(len(z), -1).sum(-1)
            return x.reshape(z.shape).to(z), log_det
        except Exception as error:
            raise InputError(f"start(z) failed for z of shape {tuple(positions.shape)}: {error!r}. {_FORMS}") from error

    def _jacobian(self, z: Tensor) -> Tensor:
        through = torch.is_grad_enabled()
        with watching(z, through=through) as point:
            x = self._mapped(point)[0]
            if not x.requires_grad:
                raise InputError(f"start(z) cannot be differentiated in z, so its Jacobian is unknown. {_FORMS}")
            options: dict[str, Any] = {"retain_graph": True, "create_graph": through, "materialize_grads": True}
            return torch.stack([torch.autograd.grad(column.sum(), point, **options)[0] for column in x.T], 1)

    def _solved(self, x: Tensor) -> Tensor:
        """One last step with gradients gives those of the root, by the implicit function theorem."""
        with torch.no_grad():
            z, size = x.clone(), torch.ones_like(x[:, :1])
            miss, tolerance = self._mapped(z)[0] - x, 1e-4 * (x.std(0).nan_to_num() + 1e-2 * x.abs().mean(0))
            for _ in range(_NEWTON_STEPS):
                jacobian = self._jacobian(z)
                if (miss.abs() <= tolerance).all():
                    break
                tried = z - size * torch.linalg.solve_ex(jacobian, miss)[0]
                missed = self._mapped(tried)[0] - x
                better = missed.norm(dim=-1, keepdim=True) <= miss.norm(dim=-1, keepdim=True)
                z, miss, size = z.where(~better, tried), miss.where(~better, missed), (size / 2).where(~better, 1.0)
            if (miss.abs() > tolerance).any(-1).double().mean() > 0.05:
                raise InputError("start(z) could not be inverted. Give it an inverse(x) method, or make it one-to-one.")
        return z - torch.linalg.solve_ex(jacobian, self._mapped(z)[0] - x)[0]
