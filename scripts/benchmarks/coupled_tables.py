"""The tables of `coupled.py report`. A run's `error` and `interval` are relative to the exact answer."""

import math
from collections import defaultdict
from statistics import fmean, geometric_mean

from result_tables import save_table

from neuralfe.catalog.coupled import SUITE

Runs = list[dict]


def grouped(runs: Runs, key: str) -> dict[str, Runs]:
    groups = defaultdict(list)
    for run in runs:
        groups[run[key]].append(run)
    return dict(groups)


def mean_square(runs: Runs, key: str) -> float:
    """Over the runs that gave a number, reliable or not. Infinite if none did."""
    values = [run[key] ** 2 for run in runs if math.isfinite(run.get(key, math.nan))]
    return fmean(values) if values else math.inf


def accuracy(runs: Runs) -> str:
    if not runs:
        return ""
    flagged = sum(not run.get("reliable") for run in runs)
    count = f"{len(runs)}, {flagged} flagged" if flagged else f"{len(runs)}"
    return f"{mean_square(runs, 'error') ** 0.5:.2g} / {mean_square(runs, 'stderr') ** 0.5:.2g} ({count})"


def comparison(ours: dict[str, Runs], other: dict[str, Runs]) -> list[str] | None:
    """Ratios are the other method's over ours. A system on which either gave no number is in no mean."""
    names = [name for name in SUITE if name in ours and name in other]
    errors, variances = (
        {name: mean_square(other[name], key) / mean_square(ours[name], key) for name in names}
        for key in ("error", "stderr")
    )
    means = [[ratio for ratio in ratios.values() if 0 < ratio < math.inf] for ratios in (errors, variances)]
    if not all(means):
        return None
    worst = min((name for name in names if not math.isnan(variances[name])), key=variances.get)
    losses = [f"{name} ({errors[name]:.2g})" for name in names if not errors[name] > 1]
    return [
        *(f"{geometric_mean(ratios):.3g}" for ratios in means),
        f"{variances[worst]:.2g} ({worst})",
        f"{len(names) - len(losses)} of {len(names)}",
        ", ".join(losses) or "none",
    ]


def rate(flags: list[bool]) -> str:
    return f"{fmean(flags):.1%} of {len(flags)}" if flags else ""


def calibration(runs: Runs, seconds: float) -> list[str]:
    """A run is right if it lies within 4 of its standard errors of the truth."""
    answered = [run for run in runs if "error" in run]
    right = [run for run in answered if abs(run["error"]) <= 4 * run["stderr"]]
    return [
        str(len(runs)),
        rate([run["interval"][0] <= 0 <= run["interval"][1] for run in answered if run["reliable"]]),
        rate([run["reliable"] and run not in right for run in answered]),
        rate([not run["reliable"] for run in right if run["budget"] == seconds]),
        str(len(runs) - len(answered)),
    ]


def save_tables(runs: Runs, ours: str, seconds: float, note: str) -> None:
    runs = list({(run["method"], run["system"], run["budget"], run["seed"]): run for run in runs}.values())
    timed = grouped([run for run in runs if run["budget"] == seconds and run["system"] in SUITE], "method")
    methods = {method: grouped(timed[method], "system") for method in sorted(timed, key=lambda m: (m != ours, m))}
    compiling = [run["compile_seconds"] for run in timed.get("blackjax", [])]
    peers = f"BlackJAX's time includes compiling, {fmean(compiling):.1f} s on average. " if compiling else ""
    if "nautilus" in timed:
        peers += "nautilus has 500 live points and one network, and is flagged where it was stopped while exploring. "
    save_table(
        "coupled_errors",
        f"Coupled systems in {seconds:g} s",
        ["system", "size", *methods],
        [
            *(
                [
                    name,
                    target.start.numel(),
                    *(accuracy(systems.get(name, [])) for systems in methods.values()),
                ]
                for name, target in SUITE.items()
            ),
            ["mean seconds", "", *(f"{fmean(run['seconds'] for run in timed[method]):.1f}" for method in methods)],
        ],
        note=f"RMS error / RMS stated error, in kT (runs). {peers}{note}".strip(),
    )
    unfinished = ["nautilus"] if not all(run["reliable"] for run in timed.get("nautilus", [])) else []
    rows = [
        [method, *row]
        for method in methods
        if method not in (ours, *unfinished) and (row := comparison(methods.get(ours, {}), methods[method]))
    ]
    left_out = "".join(f"{peer} did not finish, so it has no ratio. " for peer in unfinished)
    if rows:
        save_table(
            "coupled_ratios",
            f"Other methods over {ours}, in {seconds:g} s",
            ["method", "squared error", "stated variance", "least variance ratio", "our wins", "our losses"],
            rows,
            note=f"Geometric means over systems; above 1, {ours} is ahead. Wins are by squared error. "
            f"{left_out}{note}".strip(),
        )
    today = [run for run in runs if run["method"].removesuffix(" (state)") in ("free_energy", "anneal")]
    if today:
        budgets = [run["budget"] for run in today]
        groups = {**grouped([run for run in today if run["method"] == ours], "system"), **grouped(today, "method")}
        save_table(
            "coupled_calibration",
            f"Calibration on the coupled systems and the traps, at {min(budgets):g} to {max(budgets):g} s",
            [
                "",
                "runs",
                "reliable: interval holds",
                "reliable and wrong",
                f"right but flagged, {seconds:g} s",
                "refused",
            ],
            [[name, *calibration(group, seconds)] for name, group in groups.items()],
            note=f"The interval is 95%. Right means within 4 standard errors of the exact answer. {note}".strip(),
        )
