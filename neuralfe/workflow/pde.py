"""The optimal sampler of a system in one or two dimensions, and the exact variance of any other."""

from typing import Any

import numpy as np
import torch

from neuralfe.controls.optimal import OptimalControl, OptimalStart
from neuralfe.controls.sampler import Sampler
from neuralfe.dynamics.physical import PhysicalKernel
from neuralfe.dynamics.processes import physical_kernel
from neuralfe.errors import InputError, whole
from neuralfe.exact.feynman_kac import FeynmanKac
from neuralfe.exact.second_moment import Spread, weight_spread
from neuralfe.result import Array
from neuralfe.systems.alchemical import System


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
        system = self.system
        if sampler is None:
            return weight_spread(self, None, lambda x: -self.landscape.reduced(x, 0.0))
        kernel = getattr(sampler, "kernel", None)
        if not isinstance(kernel, PhysicalKernel) or sampler.system is not system or getattr(kernel, "escort", None):
            raise InputError(
                "The second moment's PDE needs a physical sampler, without an escort, of the very system that was "
                "solved. For any other, read weight_sd from estimate(sampler)."
            )
        module, like = kernel.control, kernel.times

        def control(x: Array, share: float) -> Array:
            assert module is not None
            u = module(system.unflatten(torch.as_tensor(x).to(like)), like.new_tensor(share * system.duration))
            return u.reshape(len(x), -1).double().cpu().numpy()

        def log_start(x: Array) -> Array:
            if not sampler.moves_start:
                return -self.landscape.reduced(x, 0.0)
            z, log_det = (
                part.double().cpu().numpy() for part in sampler.start_map.inverse(torch.as_tensor(x).to(like))
            )
            return np.nan_to_num(log_det - self.landscape.reduced(z, 0.0), nan=-np.inf, neginf=-np.inf)

        return weight_spread(self, None if module is None else control, log_start)


def solve_pde(system: System, *, cells: int | None = None, domain: Any = None) -> PDESolution:
    """Solves the Feynman–Kac equation of a `System` in one or two dimensions, for ΔF, g, U, u* and μ₀*.

    It finds its own `domain`, (low, high), and refines until `grid_error` is small, unless `cells` fixes the number of
    cells along each axis.
    """
    return PDESolution(system, cells=cells, domain=domain)
