"""A starting distribution and a kernel: all that is needed to make weighted paths."""

import copy
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from neuralfe.dynamics.engine import Observer, simulate
from neuralfe.dynamics.kernel import Kernel, rows, stack
from neuralfe.geometry.euclidean import PathState
from neuralfe.runtime.compiler import Compiled
from neuralfe.samplers.maps import StartMap

_SUMS = ("log_ratio", "work", "girsanov", "velocity")


@dataclass(frozen=True)
class WeightedPaths:
    """A batch of paths. Each tensor is (paths,) in float64, unless it says otherwise.

    `log_weight` is for the direction in which they ran: its exponential has mean e^{−βΔF} forward and e^{+βΔF} in
    reverse, times the fraction of the opposite paths that survive. `work` is done on the system in that direction too.
    """

    log_weight: Tensor
    work: Tensor | None
    girsanov: Tensor | None  # ln dP/dP̄, the start's ratio included.
    last: PathState
    intermediates: Tensor | None = None  # (nodes, paths): the log-weight of the path up to each of the nodes asked for.
    trajectory: PathState | None = None  # (steps + 1, paths, ...), in forward order.


class Sampler(nn.Module):
    """Paths start at x₀ = start_map(z), with z ~ μ₀, and move by `kernel`. Their weight is exact:

    ln w = βV(z, λ₀) + ln|det ∇T(z)| − βV(x_K, λ_K) + Σ ln B_k(x_k | x_{k+1}) − ln F_k(x_{k+1} | x_k).
    """

    def __init__(self, kernel: Kernel, start_map: StartMap | None = None, kind: str = "physical") -> None:
        super().__init__()
        self.kernel = kernel
        self.start_map = StartMap(kernel.system) if start_map is None else start_map
        self.kind = kind
        self.system = kernel.system
        self.architecture: dict[str, Any] | None = None  # What rebuilds it from a checkpoint.
        self.history: list[dict[str, float]] = []  # Training curves, one row a report.
        self.progress: dict[str, Any] = {}  # How far training has got: its stage, the fraction of it, the updates.

    @property
    def steps(self) -> int:
        return self.kernel.steps

    @property
    def control(self) -> nn.Module | None:
        """u(x, t) of a physical sampler."""
        return getattr(self.kernel, "control", None)

    @property
    def moves_start(self) -> bool:
        return type(self.start_map) is not StartMap

    @property
    def description(self) -> str:
        if self.kind == "physical":
            return "physical sampler" if getattr(self.kernel, "escort", None) is None else "escorted sampler"
        return "transport sampler" if self.steps > 1 else "transport sampler (flow)"

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Writes a checkpoint, which `neuralfe.load` reads. Only with `overwrite` does it replace another sampler's."""
        from neuralfe.samplers.checkpoints import save  # It imports this module, to rebuild samplers.

        save(self, folder, overwrite)

    def run(
        self,
        starts: Tensor,
        generator: torch.Generator | None,
        *,
        reverse: bool = False,
        origin: int | None = None,
        intermediates: Sequence[int] = (),
        paper_intermediates: bool = False,
        keep: bool = False,
        observers: Sequence[Observer] = (),
        compiled: Mapping[bool, Compiled] | bool = False,
    ) -> WeightedPaths:
        """Paths from flat samples of μ₀, or with `reverse` of μ₁.

        With `paper_intermediates`, the weights on the way are e^{−βW}·dP/dP̄.
        `compiled` is from `kernel.compile_steps()`, or True to compile for this call alone.
        """
        log_density = self.kernel.geometry.log_density
        kept: list[PathState] = []
        intermediate: list[Tensor] = []

        def observe(index: int, state: PathState) -> None:
            if keep:
                kept.append({name: value for name, value in state.items() if name not in _SUMS})
            if index in intermediates and paper_intermediates:
                log_weight = state.get("girsanov", 0.0) - self.system.beta * state["work"]
                intermediate.append(log_weight.masked_fill(state["log_ratio"].isneginf(), -torch.inf))
            elif index in intermediates:
                dead = state["log_ratio"].isneginf()
                intermediate.append((log_density(state) + state["log_ratio"]).masked_fill(dead, -torch.inf))

        x, log_det = (starts, None) if reverse or not self.moves_start else self.start_map(starts)
        watchers = [observe, *observers]
        steps = self.kernel.compile_steps() if compiled is True else compiled
        first, last = simulate(
            self.kernel, x, generator, reverse=reverse, origin=origin, observers=watchers, compiled=steps or None
        )
        if reverse:
            begin, end = log_density(first), self.log_start(last)
        else:
            begin = log_density(first) if log_det is None else self._log_mapped(first, starts) - log_det
            end = log_density(last)
        girsanov = last.get("girsanov")
        start_ratio = end - log_density(last) if reverse else log_density(first) - begin
        if self.moves_start:
            girsanov = start_ratio + (0.0 if girsanov is None else girsanov)
        return WeightedPaths(
            log_weight=(end + last["log_ratio"] - begin).masked_fill(last["log_ratio"].isneginf(), -torch.inf),
            work=last.get("work"),
            girsanov=girsanov,
            last=last,
            intermediates=torch.stack(intermediate)
            + (start_ratio.nan_to_num(neginf=-torch.inf) if paper_intermediates else -begin)
            if intermediate
            else None,
            trajectory=stack(kept[::-1] if reverse else kept) if keep else None,
        )

    def with_kernel(self, kernel: Kernel) -> "Sampler":
        """A twin that shares the start, the history and the progress."""
        twin = copy.copy(self)
        twin._modules = self._modules | {"kernel": kernel}
        return twin

    def default_log_weight(self, paths: WeightedPaths) -> Tensor:
        """The exact one, or the paper's where that is the kernel's default."""
        if self.kernel.default_weight == "exact" or paths.work is None:
            return paths.log_weight
        log_weight = (0.0 if paths.girsanov is None else paths.girsanov) - self.system.beta * paths.work
        return log_weight.masked_fill(paths.log_weight.isneginf(), -torch.inf)

    def replay(self, trajectory: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Given paths under the present parameters, with gradients, and without a derivative of the force.

        Returns the forward log-weights up to nodes 1 … K, (steps, paths), and the log-density of the whole paths.
        """
        states = dict(trajectory)
        forward, backward = self.kernel.log_densities(states)
        begin = self.log_start(rows(states, 0))
        reached = self.kernel.geometry.log_density(rows(states, slice(1, None)))
        return reached + (backward - forward).double().cumsum(0) - begin, begin + forward.sum(0)

    def log_start(self, state: PathState) -> Tensor:
        """ln(Z₀·q) at a state of node 0."""
        if not self.moves_start:
            return self.kernel.geometry.log_density(state)
        z, log_det = self.start_map.inverse(state["x"])
        return self._log_mapped(state, z) + log_det

    def _log_mapped(self, state: PathState, z: Tensor) -> Tensor:
        """−βV(z, λ₀), as a density in the geometry's measure at `state`, to which z was mapped."""
        return self.kernel.geometry.log_density(state | {"energy": self.system.reduced(z, self.kernel.lams[0])})
