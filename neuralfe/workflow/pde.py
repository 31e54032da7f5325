"""The optimal sampler of a system in one or two dimensions, and the exact variance of any other."""

from typing import Any

import numpy as np
import torch

from neuralfe.dynamics.physical import PhysicalKernel
from neuralfe.dynamics.processes import physical_kernel
from neuralfe.errors import InputError, whole
from neuralfe.exact.feynman_kac import FeynmanKac
from neuralfe.exact.kolmogorov import Kolmogorov
from neuralfe.exact.moments import Control
from neuralfe.exact.second_moment import Spread, weight_spread
from neuralfe.result import Array
from neuralfe.runtime.threads import on_free_cores
from neuralfe.samplers.optimal import OptimalControl, OptimalStart
from neuralfe.samplers.sampler import Sampler
from neuralfe.systems.alchemical import System
from neuralfe.systems.functional import PathFunctional
from neuralfe.workflow.opening import need_two_states, steps_for

_TIMES = 64


class PDESolution(FeynmanKac):
    """A `FeynmanKac` solution that also makes and judges samplers."""

    def sampler(self, steps: int) -> Sampler:
        """Paths from μ₀* under u*. Their weights are unbiased, and all equal but for the errors of step and grid."""
        kernel = physical_kernel(self.system, whole("steps", steps, 1), OptimalControl(self))
        return Sampler(kernel, OptimalStart(self))

    @torch.no_grad()
    def spread(self, sampler: Sampler | None = None) -> Spread:
        """The exact SD of the paper's weight over its mean, for a physical sampler's control and start, as dt → 0.

        Without a sampler, that of plain Jarzynski.
        """

        def log_start(x: Array) -> Array:
            if sampler is None or not sampler.moves_start:
                return -self.landscape.reduced(x, 0.0)
            origin = sampler.start_map.inverse(torch.as_tensor(x).to(sampler.kernel.times))
            z, log_det = (part.double().cpu().numpy() for part in origin)
            return log_det - self.landscape.reduced(z, 0.0)

        return weight_spread(self, None if sampler is None else self._control_of(sampler), log_start)

    @torch.no_grad()
    def control_error(self, sampler: Sampler) -> float:
        """‖u − u*‖/‖u*‖ for a physical sampler's control, where ‖u‖² = E∫|u|² dt along the optimal paths."""
        control, x, squares = self._control_of(sampler), self.grid.points, np.zeros(2)
        for fraction in (np.arange(_TIMES) + 0.5) / _TIMES:
            best = self.control_on_grid(fraction)
            miss = best if control is None else best - control(x, fraction)
            squares += np.square([miss, best]).sum(-1) @ self.mass_on_grid(fraction)
        return float(np.sqrt(squares[0] / squares[1]))

    def _control_of(self, sampler: Sampler) -> Control | None:
        system, kernel = self.system, getattr(sampler, "kernel", None)
        if not isinstance(kernel, PhysicalKernel) or sampler.system is not system or getattr(kernel, "escort", None):
            raise InputError(
                "The PDE judges a physical sampler, without an escort, of the very system that was solved. For any "
                "other, read weight_sd from estimate(sampler)."
            )
        module, like = kernel.control, kernel.times
        if module is None:
            return None

        def control(x: Array, fraction: float) -> Array:
            u = module(system.unflatten(torch.as_tensor(x).to(like)), like.new_tensor(fraction * system.duration))
            return u.reshape(len(x), -1).double().cpu().numpy()

        return control


class FunctionalSolution(Kolmogorov):
    def sampler(self, steps: int | None = None) -> Sampler:
        """Paths under u*. The optimal steps also have another variance, which no force gives, so the weights differ."""
        return Sampler(physical_kernel(self.system, steps_for(self.system, steps), OptimalControl(self)))


@on_free_cores
def solve_pde(
    system: System | PathFunctional, *, cells: int | None = None, domain: Any = None
) -> PDESolution | FunctionalSolution:
    """Solves the Feynman–Kac equation of a `System` in one or two dimensions, for ΔF, g, U, u* and μ₀*.

    It finds its own `domain`, (low, high), and refines until `grid_error` is small, unless `cells` fixes the number of
    cells along each axis. For a `PathFunctional` it solves the equation of its own steps, for `log_z`, g, U and u*.
    """
    need_two_states(system, or_paths=True)
    if isinstance(system, PathFunctional):
        return FunctionalSolution(system, cells=cells, domain=domain)
    return PDESolution(system, cells=cells, domain=domain)
