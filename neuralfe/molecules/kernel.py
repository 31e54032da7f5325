"""A force field's tables as the arguments of one compiled function, which serves every molecule.

As an opaque operator it adds nothing to the compilation of a sampler's step, and is as fast from eager code.
"""

import ctypes
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from neuralfe.molecules.terms import Angles, Bonds, BornSolvent, Pairs, Term, Torsions
from neuralfe.runtime.compiler import is_tracing, is_transformed
from neuralfe.runtime.native import library

Energy = Callable[[Tensor, Sequence[Tensor]], Tensor]
_KINDS = [Bonds, Angles, Torsions, Pairs, BornSolvent]  # In the order of kernel.c.


@functools.cache
def evaluator() -> Callable[..., int]:
    """The function `evaluate` of kernel.c. Raises OSError where it cannot be built."""
    evaluate = library(Path(__file__).with_name("kernel.c")).evaluate
    evaluate.argtypes = [ctypes.c_int64, ctypes.c_int, ctypes.c_int, *[ctypes.c_void_p] * 7]
    return evaluate


class Kernel:
    """The sum of `terms`, which mix this many force `fields`, for float32 on the processor."""

    def __init__(self, terms: Sequence[Term], fields: int) -> None:
        evaluator()
        plan, starts = [], torch.zeros(3, dtype=torch.int64)
        atoms, constants, coefficients = [], [], []
        for term in terms:
            chains, values = term.columns()
            atoms.append(chains.flatten())
            constants.append(values.flatten())
            coefficients.append(term.coefficients.flatten(1).expand(fields, -1))
            plan.append([_KINDS.index(type(term)), term.coefficients.shape[-2], term.periods, *starts.tolist()])
            starts += torch.tensor([chains.numel(), values.numel(), coefficients[-1].shape[1]])
        plan.append([0, 0, 0, *starts.tolist()])
        self.tables = torch.tensor(plan).int(), torch.cat(atoms).int().cpu(), torch.cat(constants).float().cpu()
        self.coefficients = torch.cat(coefficients, 1).cpu()

    def serves(self, x: Tensor, fractions: Sequence[Tensor]) -> bool:
        return (
            (x.dtype, x.device.type) == (torch.float32, "cpu")
            and not any(fraction.requires_grad for fraction in fractions)
            and not is_transformed()
        )

    def __call__(self, x: Tensor, fractions: Sequence[Tensor], plain: Energy) -> Tensor:
        """`plain` is the same energy in PyTorch's operations, for second derivatives."""
        mixed = torch.stack(tuple(fractions)).double() @ self.coefficients if fractions else self.coefficients[0]
        tables = (*self.tables, mixed.float())
        if torch.is_grad_enabled() and x.requires_grad:
            return _Differentiable.apply(x, tables, lambda y: plain(y, fractions))
        return (_operator if is_tracing() else _evaluate)(x, *tables, False)[0]


def _evaluate(
    x: Tensor, plan: Tensor, atoms: Tensor, constants: Tensor, coefficients: Tensor, with_gradient: bool
) -> tuple[Tensor, Tensor]:
    inputs = [part.contiguous() for part in (plan, atoms, constants, coefficients, x)]
    energies, gradient = _empty(x, plan, atoms, constants, coefficients, with_gradient)
    outputs = energies.data_ptr(), gradient.data_ptr() if with_gradient else None
    if evaluator()(len(x), x.shape[1], len(plan) - 1, *(part.data_ptr() for part in inputs), *outputs):
        raise MemoryError(f"No memory for the forces between {x.shape[1]} atoms.")
    return energies, gradient


def _empty(x: Tensor, *arguments: Any) -> tuple[Tensor, Tensor]:
    return x.new_empty(x.shape[:1]), x.new_empty(x.shape if arguments[-1] else (0,))


_operator = torch.library.custom_op("neuralfe::force_field", _evaluate, mutates_args=())
_operator.register_fake(_empty)


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, tables: tuple[Tensor, Tensor, Tensor, Tensor], plain: Callable[[Tensor], Tensor]
    ) -> Tensor:
        # The operator's first call imports PyTorch's compiler, which takes seconds.
        energies, gradient = (_operator if is_tracing() else _evaluate)(x, *tables, True)
        ctx.plain = plain
        ctx.save_for_backward(x, gradient)
        return energies

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        x, gradient = ctx.saved_tensors
        if torch.is_grad_enabled():  # A second derivative may follow, which only the plain operations have.
            (gradient,) = torch.autograd.grad(ctx.plain(x).sum(), x, create_graph=True)
        return upstream[:, None, None] * gradient, None, None
