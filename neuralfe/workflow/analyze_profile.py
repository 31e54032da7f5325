"""The profile of free energy along a protocol, from the work so far."""

import dataclasses
from typing import Any

import numpy as np

from neuralfe.diagnostics.traces import failed_both_ways, stretches
from neuralfe.diagnostics.work import audit_one_way
from neuralfe.estimators.one_way import Direction
from neuralfe.estimators.two_way import minh_adib
from neuralfe.result import Array, Profile, Result


def with_profile(result: Result, at: Array, work: Array, opposite: Array | None = None) -> Result:
    """`result` with F(at) − F(at[0]), the second-order cumulant of it, and a verdict for each stretch.

    `work`, (points, paths), is the work so far at `at`. `opposite` is that of the reverse runs, in their own time.
    """
    beta, found = result.diagnostics["beta"], result.diagnostics
    name = "forward" if "forward_paths" in found else "reverse"
    sides = [Direction(name, beta * row) for row in work[1:]]
    verdicts = [audit_one_way(side, beta)[0] for side in sides]
    failed: list[Any] = [[], *(verdict.diagnostics["failed"] for verdict in verdicts)]

    def along(key: str | None) -> Array:
        estimates = [verdict.checks[key] if key else verdict.estimate for verdict in verdicts]
        return np.array([(0.0, 0.0), *((sides[0].sign * one.delta_f, one.stderr) for one in estimates)]).T / beta

    (delta_f, stderr), cumulant = along(None), along(f"Gaussian {name}")
    # A point has no interval of its own, so its error takes on the allowance for few paths and an unseen tail.
    stderr[1:-1] = np.maximum(stderr[1:-1], [np.ptp(side.interval) / (2 * 1.96 * beta) for side in sides[:-1]])
    if opposite is not None:
        values, errors, effective = minh_adib(
            beta * work, beta * opposite, beta * result.delta_f, paired=found["paired"]
        )
        inefficiency = max(found["forward_inefficiency"], found["reverse_inefficiency"])
        delta_f, stderr = values / beta, errors * inefficiency**0.5 / beta
        delta_f[-1], stderr[0], stderr[-1] = result.delta_f, 0.0, result.stderr
        failed = [failed_both_ways(found["failed"], *one) for one in zip(failed, effective / inefficiency, strict=True)]
    failed[-1] = found["failed"]

    spread, table = beta * work.std(1), []
    of_all = [check for check in found["failed"] if check in ("protocols differ", "sparse rows")]
    for first, last, widest in stretches(spread):
        checks = list(dict.fromkeys(failed[widest] + failed[last] + of_all))
        table.append(
            {
                "from": float(at[first]),
                "to": float(at[last]),
                "point": last,
                "reliable": not checks,
                "failed": checks,
                "work_sd_kT": float(spread[widest]),
            }
        )
    doubted = sum(not stretch["reliable"] for stretch in table)
    note = f"ΔF between the ends holds, but the profile is not reliable in {doubted} of its {len(table)} stretches."
    return dataclasses.replace(
        result,
        profile=Profile(at, delta_f, stderr),
        warnings=(*result.warnings, *[note] * (result.reliable and doubted > 0)),
        diagnostics=found
        | {"stretches": table, "cumulant_profile": cumulant[0].tolist(), "cumulant_stderr": cumulant[1].tolist()},
    )
