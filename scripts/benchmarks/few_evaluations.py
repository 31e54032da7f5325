"""The coupled systems of up to 16 dimensions in 40,000 evaluations: few_evaluations.py ours|nautilus|report FILE.jsonl.

The first two add their runs to the file, and skip those that it holds.
"""

import json
import math
import sys
from pathlib import Path

import numpy as np
from result_tables import save_table

from neuralfe.catalog import built_in
from neuralfe.catalog.coupled import SUITE

EVALUATIONS = 40_000
NAMES = sorted((name for name in SUITE if SUITE[name].start.numel() <= 16), key=lambda name: SUITE[name].start.numel())


def ours(name, seed):
    import neuralfe as nfe

    if name in SUITE:
        state, exact, evaluations = SUITE[name].state(), -SUITE[name].log_z, EVALUATIONS
    else:
        state, exact, evaluations = built_in(name).system, built_in(name).exact, EVALUATIONS // 2
    result = nfe.free_energy(state, evaluations=evaluations, seed=seed)
    error, stderr = state.beta * (result.delta_f - exact), state.beta * result.stderr
    return {"error": error, "stderr": stderr, "reliable": result.reliable}


def nautilus(name, seed):
    """With 500 live points and one network, as in coupled_peers.py. A run takes several minutes."""
    from coupled_peers import checked_posterior
    from nautilus import Sampler

    target = SUITE[name]
    posterior, settings = checked_posterior(target, np), {"n_live": 500, "n_networks": 1, "vectorized": True}
    sampler = Sampler(posterior.from_unit, posterior.log_likelihood, n_dim=target.start.numel(), seed=seed, **settings)
    sampler.run(n_eff=np.inf, n_like_max=EVALUATIONS)
    return {"error": target.log_z - sampler.log_z, "stderr": sampler.n_eff**-0.5, "reliable": bool(sampler.explored)}


def report(runs):
    def summary(method, name):
        own = [run for run in runs if (run["method"], run["system"]) == (method, name)]
        if not own:
            return ["–"] * 3
        sizes = [math.sqrt(np.mean([run[key] ** 2 for run in own])) for key in ("stderr", "error")]
        return [f"{size:.4f}" for size in sizes] + [f"{sum(run['reliable'] for run in own)} of {len(own)}"]

    rows = [[name, *summary("ours", name), *summary("nautilus", name)] for name in ["example1", *NAMES]]
    note = "In kT. Example 1 has 20,000 evaluations. Each includes a gradient, which nautilus does not use."
    note += " It has 500 live points, one network and the prior, and is stopped at this count, so it has no ratio."
    methods = ("ours", "nautilus")[: 1 + any(run["method"] == "nautilus" for run in runs)]
    columns = [f"{who}: {what}" for who in methods for what in ("stated error", "RMS error", "reliable")]
    rows = [row[: 1 + len(columns)] for row in rows]
    save_table("few_evaluations", "40,000 evaluations", ["system", *columns], rows, note=note)


if __name__ == "__main__":
    method, file = sys.argv[1], Path(sys.argv[2])
    runs = [json.loads(line) for line in file.read_text().splitlines()] if file.exists() else []
    if method == "report":
        report(runs)
    wanted = {"ours": [(name, seed) for seed in (10, 11) for name in ["example1", *NAMES]], "report": []}
    for name, seed in wanted.get(method, [(name, 0) for name in NAMES]):
        if not any((run["method"], run["system"], run["seed"]) == (method, name, seed) for run in runs):
            row = {"method": method, "system": name, "seed": seed} | (ours if method == "ours" else nautilus)(
                name, seed
            )
            with file.open("a") as out:
                print(json.dumps(row), file=out)
