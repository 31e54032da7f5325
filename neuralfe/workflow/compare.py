"""The paper's comparison of controls, on any system."""

import csv
import io
import os
import textwrap
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from neuralfe.control.functional import ControlledPaths
from neuralfe.control.measurement import Request
from neuralfe.control.objectives import OBJECTIVES
from neuralfe.control.paths import Ends, PathSource
from neuralfe.control.weighted_paths import measure
from neuralfe.dynamics.processes import physical_kernel
from neuralfe.errors import InputError, positive
from neuralfe.files.folder import save_figure
from neuralfe.mcmc.ends import KeptEnds
from neuralfe.mcmc.exploration import Exploration, explore
from neuralfe.plots.control import comparison_figure
from neuralfe.result import Result, with_error
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.run import Run
from neuralfe.runtime.storage import write_atomically
from neuralfe.runtime.threads import on_free_cores
from neuralfe.samplers.general_basis import Polynomials
from neuralfe.samplers.sampler import Sampler
from neuralfe.systems.functional import PathFunctional
from neuralfe.systems.problem import Problem
from neuralfe.workflow.ansatz import fit_in
from neuralfe.workflow.opening import need_two_states, open_run
from neuralfe.workflow.pde import FunctionalSolution, PDESolution, solve_pde
from neuralfe.workflow.report import report
from neuralfe.workflow.train import Choices, lack_of_gain, train_in

FILES = ("comparison.txt", "comparison.csv", "comparison.png", "comparison.pdf")
_EXPLORING, _TRAINING, _MEASURING = 0.08, 0.7, 0.95  # Each of the time that is left; training is of four controls.
_ITERATIONS, _FEWEST_PATHS, _MOST_PATHS = 5, 256, 50_000  # Of the ansatz.
_HEAT = 8.0  # At which that of a PathFunctional begins.
_SHOWN = 2048  # Paths in the figure.
_REMEDY = "Give more seconds."


@dataclass(frozen=True, eq=False)
class Comparison:
    """`results` has one `Result` for each control, by name, with its `sampler`. All took the same steps.

    `solution` is that of the PDE, where there is one, and `notes` say what was left out.
    """

    results: Mapping[str, Result]
    solution: PDESolution | FunctionalSolution | None
    notes: tuple[str, ...]
    paths: Mapping[str, Tensor] = field(repr=False)  # Some of each control's, flat: (steps + 1, paths, dim).

    def __str__(self) -> str:
        first = next(iter(self.results.values()))
        in_z = not first.sampler.system.has_equilibrium
        rows = [["control", "ln Z" if in_z else "ΔF", "SD I/I", "effective", "paths", "verdict"]]
        for name, result in self.results.items():
            value = (
                (result.log_z, result.stderr * result.diagnostics["beta"]) if in_z else (result.delta_f, result.stderr)
            )
            figures = f"{result.weight_sd:.3g}", f"{result.ess_fraction:.1%}", f"{result.paths:,}"
            rows.append([name, with_error(*value), *figures, "reliable" if result.reliable else "NOT RELIABLE"])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        about = f"{first.sampler.steps} steps, seed {first.seed}. SD I/I is the SD of one path's weight over the mean."
        if self.solution is not None:
            about += (
                f" The PDE's own value is {self.solution.delta_f * (-first.diagnostics['beta'] if in_z else 1):.6g}."
            )
        flagged = [f"{name}: {result.warnings[0]}" for name, result in self.results.items() if not result.reliable]
        warnings = (textwrap.fill(text, 110, initial_indent="! ", subsequent_indent="  ") for text in flagged)
        return "\n".join([*lines, "", textwrap.fill(" ".join([about, *self.notes]), 110), *warnings])

    def figure(self) -> Figure:
        """Paths before and after, the force beside u*, the start beside μ₀*, and the weights."""
        return comparison_figure(self.results, self.paths, self.solution)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Writes comparison.txt, .csv, .png and .pdf, in place of any that are there."""
        text, table, *pictures = (Path(folder) / name for name in FILES)
        text.parent.mkdir(parents=True, exist_ok=True)
        columns, rows = ("delta_f", "stderr", "log_z", "weight_sd", "ess_fraction", "paths", "reliable"), io.StringIO()
        csv.writer(rows).writerow(["control", *columns])
        csv.writer(rows).writerows(
            [name, *(getattr(one, key) for key in columns)] for name, one in self.results.items()
        )
        write_atomically(text, f"{self}\n".encode())
        write_atomically(table, rows.getvalue().encode())
        figure = self.figure()
        for path in pictures:
            save_figure(figure, path, dpi=150)


@on_free_cores
def compare(system: Problem, *, seconds: float, steps: int | None = None, seed: int | None = None) -> Comparison:
    """No control, a linear ansatz, the network under each objective, and the PDE's control where a grid can hold it.

    All steer the system's physical process, in the same `steps`. The ansatz and each network are fitted for equally
    long, and the ansatz borrows the first network's start. Print the result, or `save` it with its figure.
    """
    return compare_in(open_run(system, positive("seconds", seconds), seed, None), system, steps)


def compare_in(
    run: Run,
    system: Problem,
    steps: int | None,
    logged: Callable[[str], AbstractContextManager[object]] = lambda objective: nullcontext(),
) -> Comparison:
    """Each network is trained within `logged(objective)`."""
    need_two_states(system, or_paths=True)
    choices, notes = [Choices("physical", objective, steps=steps) for objective in OBJECTIVES], list[str]()
    try:
        solution = solve_pde(system)  # type: ignore[arg-type]
    except InputError as error:
        solution = None
        notes.append(f"There is no PDE: {str(error).split('. ')[0]}.")
    exploration = explore(system, run, run.budget.part(_EXPLORING)) if system.has_equilibrium else None
    ends: Ends = exploration or KeptEnds(system, run)
    share, networks = _TRAINING * (run.budget.left or 0.0) / (len(choices) + 1), dict[str, Sampler]()
    for choice in choices:
        with logged(str(choice.objective)), run.within(run.budget.of(share)):
            networks[f"network, {choice.objective}"] = sampler = train_in(run, system, choice, explored=exploration)
            run.monitor.checkpoint(sampler)
        notes += [f"By {choice.objective}, training ended no better than it began."] * bool(lack_of_gain(sampler))
    first = next(iter(networks.values()))
    samplers = {"none": Sampler(physical_kernel(system, first.steps))}
    try:
        samplers["linear ansatz"] = _ansatz(first, ends, run.budget.of(share))
    except InputError as error:
        notes.append(f"There is no ansatz: {str(error).split('. ')[0]}.")
    samplers |= networks | ({} if solution is None else {"PDE": solution.sampler(first.steps)})
    results, paths = {}, {}
    for left, (name, sampler) in zip(range(len(samplers), 0, -1), samplers.items(), strict=True):
        if exploration is not None:  # One weight for all.
            sampler.kernel.default_weight = first.kernel.default_weight
        paths[name] = _some_paths(sampler.to(run.device), ends)
        results[name] = _measured(sampler, ends, run.budget.part(_MEASURING / left))
    return Comparison(results, solution, tuple(notes), paths)


@torch.no_grad()
def _some_paths(sampler: Sampler, ends: Ends) -> Tensor:
    count, kept = min(max(2**22 // (sampler.steps * sampler.system.dim), 64), _SHOWN), list[Tensor]()
    PathSource(sampler, ends, "figure").draw(count, observers=[lambda _, state: kept.append(state["x"].cpu())])
    return torch.stack(kept)


def _ansatz(network: Sampler, ends: Ends, budget: Budget) -> Sampler:
    """With as many paths as the `budget` pays for, going by a first iteration on few."""
    system, run, starts = network.system, ends.run, ends.source(0, "ansatz")
    if system.bounds is not None:
        raise InputError("bounds replace the coordinates of a basis")
    x = _some_paths(network, ends).flatten(0, 1)
    control = Polynomials(system, x[x.isfinite().all(-1)]).control(system)
    hot = system.heated(_HEAT) if isinstance(system, PathFunctional) else system
    heat, iterations = (1.0, _ITERATIONS) if hot is system else (_HEAT, 2 * _ITERATIONS)
    start_map, clock = network.start_map if network.moves_start else None, budget.of(None)
    fit_in(run, hot, control, start_map, network.steps, 2 * _FEWEST_PATHS, 1, 1.0, starts)
    affordable = 2 * _FEWEST_PATHS * (budget.left or 0.0) / clock.elapsed / iterations
    paths = run.ranks.agree(int(min(max(affordable, _FEWEST_PATHS), _MOST_PATHS)))
    return fit_in(run, system, control, start_map, network.steps, paths, iterations, heat, starts).sampler


def _measured(sampler: Sampler, ends: Ends, budget: Budget) -> Result:
    system, run = sampler.system, ends.run
    if isinstance(ends, Exploration):
        request = Request(paper_weight=sampler.kernel.default_weight == "paper")
        return system.describe(report(measure(sampler, ends, budget, request), system, run, _REMEDY))
    assert isinstance(system, PathFunctional)
    method = ControlledPaths(system, run, sampler=sampler)
    method.prepare(budget)
    method.extend(budget)
    evidence = method.evidence()
    assert evidence is not None
    return report(evidence, system, run, _REMEDY)
