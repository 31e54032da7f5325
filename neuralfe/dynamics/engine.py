"""The one path loop."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import torch
from torch import Tensor

from neuralfe.dynamics.kernel import Kernel
from neuralfe.geometry.euclidean import PathState
from neuralfe.runtime.compiler import Compiled
from neuralfe.runtime.noise import BulkNormals, normal

Observer = Callable[[int, PathState], None]  # Called with each node's index and state, the first included.


def simulate(
    kernel: Kernel,
    x: Tensor,
    generator: torch.Generator | None,
    *,
    reverse: bool = False,
    origin: int | None = None,
    observers: Sequence[Observer] = (),
    compiled: Mapping[bool, Compiled] | None = None,
) -> tuple[PathState, PathState]:
    """Runs paths from flat `x`, (paths, dim), and returns their first and last states.

    Reverse paths begin at the node `origin`, by default the last. `compiled` is from `kernel.compile_steps()`.
    Only the present state is kept, so memory does not grow with the steps. Nothing here waits for the device.
    """
    # Once it has freed a block this large, glibc stops returning each step's memory to the system and faulting it in.
    torch.empty(2**24, dtype=torch.uint8)
    table = kernel.nodes()
    order = range(origin or kernel.steps, -1, -1) if reverse else range(kernel.steps + 1)
    step = compiled[reverse] if compiled else partial(kernel.step, reverse=reverse)
    draw = BulkNormals(generator) if compiled and x.is_cpu else partial(normal, generator=generator)
    meter = kernel.system.meter
    here = {name: column[order[0]] for name, column in table.items()}
    first = state = kernel.begin(x, here, generator, reverse)
    for index in order:
        if index != order[0]:
            there = {name: column[index] for name, column in table.items()}
            counted = meter.count
            state = step(state, draw((len(x), kernel.noise_dim), x), here, there)
            if meter.count == counted:  # Machine code called the energy.
                meter.charge(len(x) * kernel.energy_calls)
            state, here = kernel.finish(state) if index == order[-1] else state, there
        for observe in observers:
            observe(index, state)
    return first, state
