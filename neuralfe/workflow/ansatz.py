"""The paper's cross-entropy method: a linear ansatz, fitted by iteration."""

import copy
import math
import textwrap
from dataclasses import dataclass, field

import torch
from torch.distributions import Distribution

from neuralfe.control.linear import Equations, Gathering
from neuralfe.control.paths import Draws, batch_size
from neuralfe.dynamics.processes import physical_kernel
from neuralfe.errors import InputError, positive, whole
from neuralfe.mcmc.ends import KeptEnds
from neuralfe.mcmc.initial import ExactDraws, first_chains
from neuralfe.result import Array
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.run import Device, Run
from neuralfe.runtime.threads import on_free_cores
from neuralfe.samplers.ansatz import Basis, LinearControl
from neuralfe.samplers.maps import StartMap
from neuralfe.samplers.sampler import Sampler
from neuralfe.systems.functional import PathFunctional
from neuralfe.systems.problem import Problem
from neuralfe.systems.starts import Samples
from neuralfe.workflow.opening import need_two_states, open_run, steps_for

_SUMS_A_BATCH = 2**23
_LEAST_ESS = 100


@dataclass(frozen=True, eq=False)
class AnsatzFit:
    """`coefficients` is ω, (functions,). `empty` lists the functions that no path met in the last iteration, `rank` is
    that of its A, and `ess` holds each iteration's effective number of paths.
    """

    sampler: Sampler = field(repr=False)
    coefficients: Array
    empty: tuple[int, ...]
    rank: int
    ess: tuple[float, ...]
    warnings: tuple[str, ...]
    seed: int

    def __str__(self) -> str:
        lines = [
            f"Linear ansatz: {len(self.coefficients)} functions, rank {self.rank}, seed {self.seed}",
            f"  effective paths in each iteration: {', '.join(f'{ess:,.0f}' for ess in self.ess)}",
            *(textwrap.fill(text, 110, initial_indent="! ", subsequent_indent="  ") for text in self.warnings),
        ]
        return "\n".join(lines)


@on_free_cores
@torch.no_grad()
def fit_ansatz(
    system: Problem,
    basis: Basis,
    *,
    steps: int | None = None,
    paths: int = 20_000,
    iterations: int = 3,
    heat: float = 1.0,
    start_map: StartMap | None = None,
    seed: int | None = None,
    device: Device = None,
) -> AnsatzFit:
    """Minimises KL(P* ‖ P_ω) over u = Σ ω_l φ_l, by solving Aω = R.

    Each iteration runs `paths` paths of `steps` steps under the last control. The first does so at `heat` times the
    temperature, which falls geometrically to the system's own in the last. `start_map`, such as a trained sampler's,
    moves the starts, and is kept as it is. Only a `PathFunctional` needs no `steps`.
    """
    need_two_states(system, or_paths=True)
    run = open_run(system, None, seed, device)
    if system.bounds is not None:
        raise InputError("bounds would replace the coordinates of the basis. Make the energy +inf outside instead.")
    if not isinstance(basis, Basis):
        raise InputError(f"basis is a {type(basis).__name__}; use Basis.cells, .gaussians, .potentials or .fields.")
    if not (start_map is None or isinstance(start_map, StartMap)):
        raise InputError(f"start_map is {start_map!r}; give a trained sampler's, train(...).start_map, or None.")
    steps, paths = steps_for(system, steps), whole("paths", paths, 2)
    iterations, heat = whole("iterations", iterations, 1), positive("heat", heat)
    if heat < 1 or (heat > 1 and iterations == 1):
        raise InputError(f"heat is {heat:g}; it must be at least 1, and above 1 it needs two iterations or more.")
    return fit_in(run, system, basis.control(system), copy.deepcopy(start_map), steps, paths, iterations, heat)


@torch.no_grad()
def fit_in(
    run: Run,
    system: Problem,
    control: LinearControl,
    start_map: StartMap | None,
    steps: int,
    paths: int,
    iterations: int,
    heat: float,
    starts: Draws | None = None,
) -> AnsatzFit:
    """`starts` are samples of the first state at the system's own temperature, if there are any."""
    sources: dict[float, tuple[Problem, Draws]] = {} if starts is None else {1.0: (system, starts)}
    ess = []
    for factor in (heat ** (left / max(iterations - 1, 1)) for left in reversed(range(iterations))):
        if factor not in sources:
            sources[factor] = _heated(system, factor, run)
        heated, source = sources[factor]
        sampler = Sampler(physical_kernel(heated, steps, control), start_map).to(run.device)
        equations = _gather(sampler, control, source, run, paths)
        coefficients, rank = equations.solve(control.coefficients, system.duration)
        control.coefficients.copy_(coefficients)
        ess.append(equations.ess)
    empty = tuple(equations.empty.flatten().nonzero()[:, 0].tolist())
    omega = coefficients.flatten().double().cpu().numpy()
    return AnsatzFit(sampler, omega, empty, rank, tuple(ess), _warnings(len(omega), empty, rank, ess[-1]), run.seed)


def _heated(system: Problem, factor: float, run: Run) -> tuple[Problem, Draws]:
    """The system at `factor` times its temperature, and samples of its first state."""
    if isinstance(system, PathFunctional):
        return system.heated(factor) if factor > 1 else system, KeptEnds(system, run).source(0, "ansatz")
    if factor > 1:
        system = copy.copy(system)
        system.beta, system.start = system.beta / factor, Samples(system.unflatten(system.examples))
    if isinstance(system.start, Distribution):
        return system, ExactDraws(system, system.start, run, "ansatz starts")
    return system, first_chains(system, run, 4096 if system.dim <= 16 else 512, Budget(None), compiled=False)


def _gather(sampler: Sampler, control: LinearControl, source: Draws, run: Run, paths: int) -> Equations:
    sums = control.coefficients.numel() * (control.coefficients.shape[1] + 1)
    largest = min(batch_size(sampler, run.device), max(_SUMS_A_BATCH // sums, 1))
    batches = math.ceil(paths / largest)
    gathering = Gathering(sampler, control)
    for index in range(batches):
        gathering.add(source.draw((paths + index) // batches), run.stream("ansatz"))
    return gathering.equations(run.ranks)


def _warnings(count: int, empty: tuple[int, ...], rank: int, ess: float) -> tuple[str, ...]:
    found = []
    if empty:
        listed = ", ".join(map(str, empty[:8])) + ", …" * (len(empty) > 8)
        found.append(
            f"No path met {len(empty)} of the {count} functions ({listed}), so their coefficients stay as they were, "
            "at first zero. Move the basis to where the paths go, or iterate from a higher `heat`."
        )
    if rank < count - len(empty):
        found.append(
            f"A is singular: the {count - len(empty)} functions that paths met span only {rank} dimensions there. The "
            "control is fitted, but other coefficients would give the same one. Drop the functions that repeat others."
        )
    if ess < _LEAST_ESS:
        found.append(
            f"The last iteration rests on {ess:.1f} effective paths, so the coefficients are noisy. Estimates stay "
            "unbiased. Use more `paths` or `iterations`, a higher `heat`, or a learned `start_map`."
        )
    return tuple(found)
