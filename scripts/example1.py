"""Table 1 and the figures of §4.1 in Hartmann, Schütte and Zhang, with rows for learned samplers."""

import json
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import torch
from example1_figures import draw
from torch import Tensor
from torch.distributions import Normal

import neuralfe as nfe
from neuralfe.catalog.small import example1
from neuralfe.controls.maps import Shift
from neuralfe.dynamics.processes import physical_kernel
from neuralfe.result import Array
from neuralfe.runtime.compiler import repays
from neuralfe.training.paths import batch_size, profile_cuts
from neuralfe.workflow.pde import PDESolution

PAPER_STEPS, LEARNED_STEPS, RUNS = 2000, 32, 10
BASES = {"cells": nfe.Basis.cells(-1.3, 1.3, 30), "gaussians": nfe.Basis.gaussians([0.0, 1.2], [1.0, 1.5])}
LEARNED_STARTS = {"equilibrium": "identity", "learned shift": "shift", "learned flow": "flow"}
COLUMNS = {
    "start": ("start", ""),
    "control": ("control", ""),
    "mean_i": ("mean I", ".3f"),
    "sd_i": ("SD I", ".3g"),
    "exact_sd_i": ("exact SD I", ".4g"),
    "sd_delta_f": ("SD ΔF", ".1e"),
    "mean_work": ("mean W", ".3f"),
    "phi": ("Φ", ".4f"),
    "control_error": ("error of u", ".1%"),
    "steps": ("steps", ""),
    "paths": ("paths", ","),
    "training_seconds": ("training, s", ".0f"),
    "variance_time": ("variance × time, s", ".1e"),
}


@dataclass(frozen=True)
class Method:
    start: str
    control: str
    sampler: nfe.Sampler
    training_seconds: float
    weight: str = "exact"


@dataclass(frozen=True)
class Outcome:
    method: Method
    row: dict[str, Any]
    at: Array  # λ at each cut of the paths.
    profiles: Array  # ΔF(λ), (cuts, RUNS).
    work: Array | None
    shares: Array  # How much each path counts.


def timed(job: Callable[[], Any]) -> tuple[Any, float]:
    began = time.process_time()
    return job(), time.process_time() - began


def paper_methods(solution: PDESolution, solving: float, fit_ansatz: Callable[..., Any]) -> Iterator[Method]:
    system = solution.system
    yield Method("optimal", "optimal", solution.sampler(PAPER_STEPS), solving, "paper")
    shift = Shift(system)
    shift.shift.data.fill_(1.5)
    kernels = {}
    # The best coefficients do not depend on the start, so both rows share the fit from the better one.
    for name, basis in BASES.items():
        fit, seconds = timed(partial(fit_ansatz, basis, steps=200, start_map=shift))
        kernels[name] = physical_kernel(system, PAPER_STEPS, fit.sampler.control), seconds
    kernels["none"] = physical_kernel(system, PAPER_STEPS), 0.0
    for start, start_map in (("shifted", shift), ("equilibrium", None)):
        for name, (kernel, seconds) in kernels.items():
            yield Method(start, name, nfe.Sampler(kernel, start_map), seconds, "paper")


def learned_methods(train: Callable[..., nfe.Sampler], fit_ansatz: Callable[..., Any]) -> Iterator[Method]:
    trained = {}
    for start, start_map in LEARNED_STARTS.items():
        for objective in ("cross-entropy", "phi", "log-variance"):
            job = partial(train, kind="physical", objective=objective, start_map=start_map, steps=LEARNED_STEPS)
            trained[start, objective] = Method(start, objective, *timed(job))
            yield trained[start, objective]
    # The same flow under lesser controls shows what the start alone achieves.
    lender = trained["learned flow", "cross-entropy"]
    flow = lender.sampler.start_map
    for name, basis in BASES.items():
        fit, seconds = timed(partial(fit_ansatz, basis, steps=LEARNED_STEPS, start_map=flow))
        yield Method("learned flow", name, fit.sampler, lender.training_seconds + seconds)
    plain = nfe.Sampler(physical_kernel(lender.sampler.system, LEARNED_STEPS), flow)
    yield Method("learned flow", "none", plain, lender.training_seconds)
    yield Method("equilibrium", "transport", *timed(partial(train, kind="transport", steps=16)))
    yield Method("learned flow", "transport", *timed(partial(train, kind="transport", start_map="flow")))


def draw_starts(law: Normal, count: int, noise: torch.Generator, widened: bool) -> tuple[Tensor, Array]:
    """Samples for μ₀, and how much each counts in an average.

    A few plain samples miss the starts that make the variance, or meet one and overstate it. `widened` ones are
    stratified over a law twice as wide, and weighted back.
    """
    if not widened:
        return law.mean + law.stddev * torch.randn(count, 1, generator=noise), np.ones(count)
    normal = torch.special.ndtri((torch.randperm(count, generator=noise) + 0.5) / count)
    return law.mean + 2 * law.stddev * normal[:, None], 2 * (-1.5 * normal.double() ** 2).exp().numpy()


@torch.no_grad()
def measure(method: Method, solution: PDESolution, paths: int, seed: int, widened: bool) -> Outcome:
    sampler, beta, physical = method.sampler, solution.system.beta, method.sampler.kind == "physical"
    batches = math.ceil(paths / batch_size(sampler, torch.device("cpu")))
    noise = torch.Generator().manual_seed(seed)
    points, shares = draw_starts(solution.system.start, batches * math.ceil(paths / batches), noise, widened)
    starts, shares = points.chunk(batches), shares[:paths]
    cuts, compiled = profile_cuts(sampler, 10), repays(None, paths * sampler.steps)
    run = partial(sampler.run, generator=noise, cuts=cuts, paper_cuts=method.weight == "paper", compiled=compiled)
    if compiled:
        run(starts[0])  # Compiling is left out of the time.
    parts, seconds = timed(lambda: [run(batch) for batch in starts])
    log_weights = torch.cat([part.cuts for part in parts], 1)[:, :paths].numpy()
    work = torch.cat([part.work for part in parts])[:paths].numpy() if physical else None
    weights = np.exp(log_weights)
    by_run = (weights * shares).reshape(len(cuts), RUNS, -1).sum(-1) / shares.reshape(RUNS, -1).sum(-1)
    profiles, mean = -np.log(by_run) / beta, partial(np.average, weights=shares)
    sd = math.sqrt(np.cov(weights[-1], aweights=shares))
    exact_sd = solution.spread(sampler).weight_sd * math.exp(-beta * solution.delta_f) if physical else None
    row = {
        "start": method.start,
        "control": method.control,
        "weight": method.weight,
        "mean_i": mean(weights[-1]),
        "sd_i": sd,
        "exact_sd_i": None if exact_sd == math.inf else exact_sd,
        "mean_delta_f": profiles[-1].mean(),
        "sd_delta_f": profiles[-1].std(ddof=1),
        "mean_work": mean(work) if physical else None,
        "phi": -mean(log_weights[-1]) / beta,
        "control_error": solution.control_error(sampler) if physical else None,
        "steps": sampler.steps,
        "paths": paths,
        "training_seconds": method.training_seconds,
    }
    # Samples understate a heavy tail, and the PDE knows nothing of the step, so the larger SD counts.
    row["variance_time"] = max(sd, row["exact_sd_i"] or 0.0) ** 2 * seconds / paths
    return Outcome(method, row, sampler.kernel.lams[cuts].numpy(), profiles, work, shares)


def as_table(rows: list[dict[str, Any]]) -> str:
    lines = [[title for title, _ in COLUMNS.values()]]
    lines += [
        ["" if row[key] is None else format(row[key], form) for key, (_, form) in COLUMNS.items()] for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.rjust, line, widths))} |" for line in lines)


@click.command(help=__doc__)
@click.option("--quick", is_flag=True, help="Only the paper's rows, from few paths whose starts are stratified.")
@click.option(
    "--paths", type=click.IntRange(2), help="In each of a row's 10 runs. Default 50000; the paper has 500000."
)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), default="runs/example1", show_default=True)
@click.option("--json", "as_json", is_flag=True, help="Print the rows as a JSON list.")
def main(quick: bool, paths: int | None, seed: int, out: Path, as_json: bool) -> None:
    out.mkdir(parents=True, exist_ok=True)
    system, options = example1().system, {"seed": seed, "device": "cpu"}
    fit_ansatz = partial(nfe.fit_ansatz, system, paths=20_000 if quick else 100_000, iterations=2, **options)
    solution, solving = timed(partial(nfe.solve_pde, system))
    sources = [paper_methods(solution, solving, fit_ansatz)]
    sources += [] if quick else [learned_methods(partial(nfe.train, system, **options), fit_ansatz)]
    outcomes, count = [], RUNS * (paths or (400 if quick else 50_000))
    for method in (method for source in sources for method in source):
        click.echo(f"{method.start}, {method.control}", err=True)
        widened = quick and method.start != "optimal"
        outcomes.append(measure(method, solution, count, 100 * seed + len(outcomes), widened))
    rows = [outcome.row for outcome in outcomes]
    exact = f"Exact: I = {math.exp(-system.beta * solution.delta_f):.4f}, {solution}"
    click.echo(json.dumps(rows, indent=1) if as_json else f"{as_table(rows)}\n\n{exact}")
    draw(solution, {(outcome.method.start, outcome.method.control): outcome for outcome in outcomes}, out)
    click.echo(f"The figures are in {out}.", err=True)


if __name__ == "__main__":
    main()
