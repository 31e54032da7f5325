"""Writes docs/benchmarks.md below its marker, and the README's table, from scripts/results/*.json.

With --check it writes nothing, and fails if either is out of date.
"""

import argparse
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BEGIN, END = "<!-- Written by scripts/benchmarks/tables.py -->", "<!-- End -->"
LONGEST = 13  # Rows. A longer table stays in its file, as do those that back no claim of the README.
DETAILS = (
    "analyze|costly|crystals_(chgnet|co|frenkel)|flow|large_scale|level_sets|materials_speed|molecule|paper"
    "|posteriors_slow|processes"
)
# A table goes under the first heading whose pattern its file name matches. Each may lead with a figure of plots.py.
SECTIONS = {
    "The learned control": (
        "comparison|control",
        "![The scatter of the weights under the network, the ansatz and the PDE](figures/claim-control.png)",
    ),
    "Error bars": (
        "coupled|calibration",
        "![True errors over stated ones follow the normal law](figures/claim-calibration.png)",
    ),
    "Large states": ("large|ranks", "![Errors against two kinds of annealing](figures/claim-large.png)"),
    "Bayesian evidence": (
        "posteriors",
        "![Errors against nested samplers, at equal calls](figures/claim-evidence.png)",
    ),
    "Crystals and liquids": (
        "crystal|materials|costly|few_evaluations",
        "![A liquid's free energy against switching, at equal evaluations](figures/claim-liquid.png)",
    ),
    "Other": ("", ""),
}

Tables = dict[str, dict]
Row = Sequence[str]


def markdown(columns: Row, rows: Iterable[Row]) -> str:
    def line(cells: Row) -> str:
        return "|" + "|".join(" ".join(cell.replace("|", r"\|").split()) for cell in cells) + "|"

    return "\n".join(map(line, [columns, ["---"] * len(columns), *rows]))


def page(tables: Tables) -> str:
    section = {name: next(title for title, (start, _) in SECTIONS.items() if re.match(start, name)) for name in tables}
    shown = [name for name in sorted(tables) if len(tables[name]["rows"]) <= LONGEST and not re.match(DETAILS, name)]
    parts = []
    for title, (_, figure) in SECTIONS.items():
        names = [name for name in shown if section[name] == title]
        parts += [f"## {title}", figure] if names else []
        for table in map(tables.get, names):
            about = f"`{table['command']}` ({table['hardware']}). {table['note']}".strip()
            parts += [f"### {table['title']}", about, markdown(table["columns"], table["rows"])]
    rest = [[f"`{name}`", table["title"]] for name, table in sorted(tables.items()) if name not in shown]
    parts += ["## Saved results", markdown(["in `scripts/results/`", "table"], rest)]
    return "\n\n".join(filter(None, parts))


def records(tables: Tables, name: str) -> list[dict[str, str]]:
    """A table's rows by column name; none if it has not been measured."""
    return [dict(zip(tables[name]["columns"], row, strict=True)) for row in tables.get(name, {}).get("rows", [])]


def rounded(cell: str) -> str:
    return f"{float(cell.split()[0]):.2g}"


def control(tables: Tables) -> Iterator[Row]:
    """Each has the learned start, or the optimal one, and the same steps and weight."""
    rows = {
        row["control"]: row
        for row in records(tables, "comparison")
        if row["system"] == "example1" and row["start"] != "μ₀"
    }
    if rows:
        sd = {name: rounded(row["SD I, median"]) for name, row in rows.items()}
        ansatz = min((value for name, value in sd.items() if name.startswith("ansatz")), key=float)
        seconds = rows["neural, cross-entropy"]["training, s"]
        task = f"Scatter of one path's weight on the paper's Example 1, after {seconds} s of training"
        yield (
            task,
            sd["neural, cross-entropy"],
            f"{ansatz} with the best linear ansatz; {sd['PDE']} with the PDE's control",
        )


def lattice(tables: Tables) -> Iterator[Row]:
    for row in records(tables, "large_listed"):
        if row["state"] == "phi4-32":
            task = "Free energy of a φ⁴ field on 32 × 32 sites, in a minute"
            theirs = row["plain annealing's error bar"]
            yield task, f"± {float(row['our error bar']):.1g} kT", f"± {theirs} kT by annealing from a Gaussian"


def liquid(tables: Tables) -> Iterator[Row]:
    note = tables.get("materials", {}).get("note", "")
    if found := re.search(r"scatter by ([\d.]+) kT. Our error is ([\d.]+) kT", note):
        task = "Free energy of 256 atoms of liquid copper, from 3,000 evaluations"
        yield task, f"± {found[2]} kT", f"± {found[1]} kT by switching as calphy does, which takes less time"


def calibration(tables: Tables) -> Iterator[Row]:
    for row in records(tables, "calibration"):
        if row[""] == "all":
            task = f"How often a reliable result's 95% interval held, on {row['runs']} random states"
            yield task, f"{float(row['of those, interval holds'][:-1]):.0f}%", "the exact answers"


def loss(tables: Tables) -> Iterator[Row]:
    """The model on which nautilus is farthest ahead."""
    rows = [row for row in records(tables, "posteriors_calls") if row["size"]]
    ratios = [float(rounded(row["neuralfe"])) / float(rounded(row["nautilus"])) for row in rows]
    if max(ratios, default=0) > 1:
        row = rows[ratios.index(max(ratios))]
        task = f"**A loss.** ln Z of the model `{row['model']}`, without gradients"
        yield task, f"off by {rounded(row['neuralfe'])}", f"off by {rounded(row['nautilus'])} with nautilus"


def large_loss(tables: Tables) -> Iterator[Row]:
    for row in records(tables, "large_random")[-1:]:
        task = f"**A loss.** Random states of {int(row['size']):,} coordinates that get a reliable answer in a minute"
        yield task, f"{row['reliable']} of {row['states']}", "the exact answers; the rest are flagged"


def headlines(tables: Tables) -> str:
    rows = [row for part in (control, lattice, liquid, calibration, loss, large_loss) for row in part(tables)]
    return markdown(["what", "`neuralfe`", "against"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true")
    check, files = parser.parse_args().check, (ROOT / "scripts" / "results").glob("*.json")
    tables = {file.stem: json.loads(file.read_text(encoding="utf-8")) for file in files}
    for name, write in (("docs/benchmarks.md", page), ("README.md", headlines)):
        old = (ROOT / name).read_text(encoding="utf-8")
        new = f"{old[: old.index(BEGIN)]}{BEGIN}\n\n{write(tables)}\n\n{old[old.index(END) :]}"
        if check and new != old:
            raise SystemExit(f"{name} is not what the saved results give. Run python scripts/benchmarks/tables.py.")
        if new != old:
            (ROOT / name).write_text(new, encoding="utf-8")


if __name__ == "__main__":
    main()
