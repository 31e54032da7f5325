"""`free_energy` on curved level sets, against quadrature. All energies are in kT."""

import click
import numpy as np
from example1 import as_table

import neuralfe as nfe
from neuralfe.catalog import level_sets

CASES = {
    "radius, 3 dimensions": level_sets.radius(3),
    "radius, 10 dimensions": level_sets.radius(10),
    "ellipse": level_sets.ellipse(),
    "two coordinates": level_sets.two_coordinates(),
    "varying diffusion": level_sets.varying_diffusion(),
}
COLUMNS = {
    "case": ("case", ""),
    "method": ("method", ""),
    "stderr": ("largest stderr", ".1e"),
    "error": ("largest error", ".1e"),
    "sigmas": ("in standard errors", ".1f"),
    "reliable": ("reliable", ""),
}


@click.command(help=__doc__)
@click.option("--seconds", type=click.FloatRange(1), default=25, show_default=True, help="For each case.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
def main(seconds: float, seed: int) -> None:
    rows = []
    for name, case in CASES.items():
        # Only the physical process feels sigma.
        if case.system.sigma_varies:
            result = nfe.jarzynski(case.system, paths=20_000, steps=256, seed=seed)
        else:
            result = nfe.free_energy(case.system, seconds=seconds, seed=seed)
        profile = result.profile
        errors, stderr = np.abs(profile.delta_f - case.profile(profile.at).numpy())[1:], profile.stderr[1:]
        found = (name, result.method, stderr.max(), errors.max(), (errors / stderr).max(), result.reliable)
        rows.append(dict(zip(COLUMNS, found, strict=True)))
        click.echo(f"{name}: {result}", err=True)
    click.echo(as_table(rows, COLUMNS))


if __name__ == "__main__":
    main()
