"""An energy and its gradient, compiled once for every batch size and every caller.

A force field is some 600 operations, and takes far longer to compile than the step of a sampler around it. As one
opaque operator it is compiled once, adds nothing to any later compilation, and is as fast from eager code.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import make_fx

from neuralfe.runtime.compiler import machine_code

Energy = Callable[[Tensor, Sequence[Tensor]], Tensor]

# An operator takes only tensors and numbers, so it finds its kernel by number.
_KERNELS: WeakValueDictionary[int, "Kernel"] = WeakValueDictionary()
_NUMBERS = itertools.count()
# There is no pattern to find in a force field, and its indices were checked when it was read.
_OPTIONS = {"pattern_matcher": False, "assert_indirect_indexing": False}


class Kernel:
    """`energy(x, shares)` with `mixed` shares, for x like `example`. Other batches are cut or padded to its size."""

    def __init__(self, energy: Energy, example: Tensor, mixed: int) -> None:
        def with_gradient(x: Tensor, fractions: Tensor) -> tuple[Tensor, Tensor]:
            x = x.detach().requires_grad_()
            energies = energy(x, fractions.unbind())
            return energies.detach(), torch.autograd.grad(energies.sum(), x)[0]

        self.energy, self.example = energy, example
        inputs: list = [example, example.new_ones(mixed)]
        with torch.enable_grad():
            graph = make_fx(with_gradient)(*inputs)
        self.compiled = machine_code(graph, inputs, _OPTIONS)
        self.number = next(_NUMBERS)
        _KERNELS[self.number] = self

    def __reduce__(self) -> tuple:
        """Machine code cannot be copied or pickled: the copy of a compiled energy has no kernel."""
        return type(None), ()

    def serves(self, x: Tensor, fractions: Sequence[Tensor]) -> bool:
        return (
            (x.dtype, x.device) == (self.example.dtype, self.example.device)
            and len(x) > 0
            and not any(fraction.requires_grad for fraction in fractions)
            and not torch._C._are_functorch_transforms_active()
        )

    def __call__(self, x: Tensor, fractions: Sequence[Tensor]) -> Tensor:
        return _Differentiable.apply(x, torch.stack(tuple(fractions)) if fractions else x.new_ones(1), self)

    def run(self, x: Tensor, fractions: Tensor) -> tuple[Tensor, Tensor]:
        size = len(self.example)
        pieces = [
            self.compiled(piece if len(piece) == size else torch.cat([piece, self.example[len(piece) :]]), fractions)
            for piece in x.contiguous().split(size)
        ]
        energies, gradient = (torch.cat(parts)[: len(x)] for parts in zip(*pieces, strict=True))
        return energies, gradient


@torch.library.custom_op("neuralfe::force_field", mutates_args=())
def _force_field(x: Tensor, fractions: Tensor, number: int) -> tuple[Tensor, Tensor]:
    return _KERNELS[number].run(x, fractions)


@_force_field.register_fake
def _shapes(x: Tensor, fractions: Tensor, number: int) -> tuple[Tensor, Tensor]:
    return x.new_empty(x.shape[:1]), x.new_empty(x.shape)


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, fractions: Tensor, kernel: Kernel) -> Tensor:
        energies, gradient = _force_field(x, fractions, kernel.number)
        ctx.energy = kernel.energy
        ctx.save_for_backward(x, fractions, gradient)
        return energies

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        x, fractions, gradient = ctx.saved_tensors
        if torch.is_grad_enabled():  # A second derivative may follow, which only the plain operations have.
            (gradient,) = torch.autograd.grad(ctx.energy(x, fractions.unbind()).sum(), x, create_graph=True)
        return upstream[:, None, None] * gradient, None, None
