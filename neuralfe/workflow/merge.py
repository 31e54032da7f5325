"""One result from separate jobs on the same system."""

import math
from collections.abc import Iterable
from itertools import combinations

import numpy as np
from scipy.special import logsumexp

from neuralfe.diagnostics.audit import audit
from neuralfe.diagnostics.evidence import Comparison, Evidence
from neuralfe.errors import InputError
from neuralfe.result import Array, Estimate, Profile, Result
from neuralfe.systems.fingerprint import difference


def merge(results: Iterable[Result]) -> Result:
    """The weighted mean of e^{−βΔF} over independent jobs.

    Jobs of one kind count by their paths, as if they had been one long job; unlike ones count by inverse variance. The
    result is reliable only if every job was, and if they agree.
    """
    jobs = list(results)
    seeds = _check(jobs)
    beta, paths = jobs[0].diagnostics["beta"], np.array([job.paths for job in jobs], dtype=float)
    errors = np.array([job.stderr for job in jobs]) * beta
    per_path = errors * np.sqrt(paths)
    alike = (
        len({(job.method, job.diagnostics.get("steps")) for job in jobs}) == 1 and per_path.max() < 3 * per_path.min()
    )
    fractions = paths if alike or not np.isfinite(errors).any() else 1 / np.maximum(errors, 1e-150) ** 2
    fractions = fractions / fractions.sum()
    delta_f, stderr = _pooled(np.array([job.delta_f for job in jobs]) * beta, errors, fractions)
    disagree = "The jobs disagree, so at least one misses part of a state."
    verdict = audit(
        Evidence(
            beta=beta,
            sampled=Estimate(float(delta_f), float(stderr)),
            freedom=31 * len(jobs),
            comparisons=[
                Comparison(f"job {number}", Estimate(job.delta_f * beta, job.stderr * beta), disagree)
                for number, job in enumerate(jobs, 1)
            ],
            warnings=[
                f"Job {number} (seed {job.seed}) is not reliable by itself. Leave it out, or run it for longer."
                for number, job in enumerate(jobs, 1)
                if not job.reliable
            ],
        )
    )
    low, high = verdict.interval
    weight_sd = math.sqrt(float((fractions**2 / paths) @ np.square([job.weight_sd for job in jobs]) * paths.sum()))
    works = [job.mean_work for job in jobs if job.mean_work is not None]
    return Result(
        delta_f=verdict.estimate.delta_f / beta,
        stderr=verdict.estimate.stderr / beta,
        interval=(low / beta, high / beta),
        reliable=verdict.reliable,
        warnings=tuple(verdict.warnings),
        method=f"{len(jobs)} merged jobs",
        paths=int(paths.sum()),
        ess_fraction=1 / (1 + weight_sd**2),
        weight_sd=weight_sd,
        energy_evaluations=sum(job.energy_evaluations for job in jobs),
        diagnostics={"beta": beta, "system": jobs[0].diagnostics["system"], "seeds": seeds}
        | {name: value for name, value in jobs[0].diagnostics.items() if name in ("absolute", "pressure", "atoms")}
        | ({"parameters": {}} if "parameters" in jobs[0].diagnostics else {}),
        unit=jobs[0].unit,
        mean_work=float(np.average(works, weights=paths)) if alike and len(works) == len(jobs) else None,
        cross_checks={f"job {number}": Estimate(job.delta_f, job.stderr) for number, job in enumerate(jobs, 1)},
        profile=_merged_profile(jobs, fractions, beta),
    )


def _check(jobs: list[Result]) -> list[int]:
    """The seeds of all jobs, those within merged ones included."""
    if len(jobs) < 2 or not all(isinstance(job, Result) and "system" in job.diagnostics for job in jobs):
        raise InputError(
            "Merging needs two or more results of simulations. For work values, analyze all the files together."
        )
    for one, other in combinations(jobs, 2):
        if found := difference(one.diagnostics["system"], other.diagnostics["system"]):
            raise InputError(
                f"These results are not of one system with one start: {found}. Merge only like jobs. The test points "
                "lie about the start, so a start that is drawn at random needs a fixed seed."
            )
    seeds = [seed for job in jobs for seed in job.diagnostics.get("seeds", [job.seed])]
    if repeated := {seed for seed in seeds if seeds.count(seed) > 1}:
        raise InputError(
            f"Two jobs have the same seed, {min(repeated)}, so they share their random numbers and the merged error "
            "would be too small. Run each with its own seed."
        )
    return seeds


def _pooled(delta_f: Array, stderr: Array, fractions: Array) -> tuple[Array, Array]:
    """In kT, over the first axis."""
    used = (fractions > 0) & np.isfinite(delta_f.reshape(len(fractions), -1)).all(1)
    terms = (np.log(fractions[used] / fractions[used].sum()) - delta_f[used].T).T
    total = logsumexp(terms, axis=0)
    return -total, np.sqrt(np.square(np.exp(terms - total) * stderr[used]).sum(0))


def _merged_profile(jobs: list[Result], fractions: Array, beta: float) -> Profile | None:
    profiles = [job.profile for job in jobs if job.profile is not None]
    if len(profiles) < len(jobs) or any(
        p.at.shape != profiles[0].at.shape or not np.allclose(p.at, profiles[0].at) for p in profiles
    ):
        return None
    values, errors = (np.array([getattr(p, name) for p in profiles]) * beta for name in ("delta_f", "stderr"))
    delta_f, stderr = _pooled(values, errors, fractions)
    return Profile(profiles[0].at, delta_f / beta, stderr / beta)
