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
# A table goes under the first heading whose pattern its file name matches.
SECTIONS = {
    "The paper's examples": "comparison|control|paper|level_sets|processes",
    "Coupled systems": "coupled|flow|many_well|calibration",
    "Large states": "large",
    "Bayesian evidence": "posteriors",
    "Molecules": "molecule",
    "Crystals and costly energies": "crystal|materials|costly|few_evaluations",
    "Particles": "particle",
    "Work files": "analyze",
    "Speed": "speed|scale|shared_machine|ranks|.*_scale",
    "Other": "",
}

Tables = dict[str, dict]
Row = Sequence[str]


def markdown(columns: Row, rows: Iterable[Row]) -> str:
    def line(cells: Row) -> str:
        return "|" + "|".join(" ".join(cell.replace("|", r"\|").split()) for cell in cells) + "|"

    return "\n".join(map(line, [columns, ["---"] * len(columns), *rows]))


def page(tables: Tables) -> str:
    section = {name: next(title for title, start in SECTIONS.items() if re.match(start, name)) for name in tables}
    parts = []
    for title in SECTIONS:
        names = sorted(name for name in tables if section[name] == title)
        parts += [f"## {title}"] if names else []
        for table in map(tables.get, names):
            about = f"`{table['command']}` ({table['hardware']}). {table['note']}".strip()
            parts += [f"### {table['title']}", about, markdown(table["columns"], table["rows"])]
    return "\n\n".join(parts)


def records(tables: Tables, name: str) -> list[dict[str, str]]:
    """A table's rows by column name; none if it has not been measured."""
    return [dict(zip(tables[name]["columns"], row, strict=True)) for row in tables.get(name, {}).get("rows", [])]


def age(table: dict) -> str:
    """The commit that a table was measured at, in brackets, if that is older code."""
    found = re.search(r"Measured at (commit \w+)", table["note"])
    return f" ({found[1]})" if found else ""


def against_the_paper(tables: Tables) -> Iterator[Row]:
    """Each control has the learned start, or the optimal one, and the same steps and weight."""
    for system, title in (("example1", "The paper's Example 1"), ("example2", "Its Example 2")):
        rows = [row for row in records(tables, "comparison") if row["system"] == system and row["start"] != "μ₀"]
        sd = {row["control"]: row["SD I, median"] for row in rows}
        if "neural, cross-entropy" in sd:
            ansatz = min((value for control, value in sd.items() if control.startswith("ansatz")), key=float)
            peers = f"{ansatz}, the best linear ansatz; {sd['PDE']}, the PDE's, optimal for dt → 0"
            worst = next(row["worst"] for row in rows if row["control"] == "neural, cross-entropy")
            ours = f"{sd['neural, cross-entropy']}, neural control (the median seed; at worst {worst})"
            yield f"{title}: SD of a path's weight, with equal steps", ours, peers


PEERS = {
    "blackjax": "[BlackJAX](https://arxiv.org/abs/2402.10797)'s tempered SMC",
    "nautilus": "[nautilus](https://doi.org/10.1093/mnras/stad2441)",
}


def coupled(tables: Tables) -> Iterator[Row]:
    for row in records(tables, "coupled_ratios"):
        if row["method"] in PEERS:
            task = f"{tables['coupled_errors']['title']}: squared error over ours, geometric mean"
            task += age(tables["coupled_ratios"])
            yield (
                task,
                f"1, `free_energy`; ahead on {row['our wins']}",
                f"{row['squared error']}, {PEERS[row['method']]}",
            )


def molecules(tables: Tables) -> Iterator[Row]:
    rows = records(tables, "molecule_solvation")
    if rows and rows[-1]["molecule"] == "geometric mean":
        ratios = [row["its variance × time over ours"] for row in rows if row["replica exchange"]]
        task = f"Solvation of {len(ratios)} molecules: variance × time over ours, geometric mean"
        task += age(tables["molecule_solvation"])
        yield task, "1, learned density", f"{rows[-1]['its variance × time over ours']}, replica exchange in OpenMM"


def crystals(tables: Tables) -> Iterator[Row]:
    if sd := {row["method"]: row["SD of a run, kT"] for row in records(tables, "crystals_frenkel_ladd")}:
        peer = f"{sd['Frenkel–Ladd, both ways']}, our Frenkel–Ladd switch by calphy's recipe"
        yield f"{tables['crystals_frenkel_ladd']['title']}: SD in kT", f"{sd['neuralfe']}, harmonic windows", peer


def losses(tables: Tables) -> Iterator[Row]:
    """The coupled system on which a peer is furthest ahead, and then a loss that does not depend on the peers."""
    errors = [
        (row["system"], peer, *(row[method].split()[0] for method in ("free_energy", peer)))
        for row in records(tables, "coupled_errors")
        for peer in PEERS
        if row["size"] and row.get("free_energy") and row.get(peer)
    ]
    if lost := [entry for entry in errors if float(entry[2]) > float(entry[3]) > 0]:
        system, peer, ours, theirs = max(lost, key=lambda entry: float(entry[2]) / float(entry[3]))
        yield f"**A loss.** `{system}`: RMS error in kT", f"{ours}, `free_energy`", f"{theirs}, {PEERS[peer]}"
    if cost := {row["paths"]: row["seed 1"] for row in records(tables, "particles_variance_dimer")}:
        plain = f"{cost['underdamped, no escort, equal masses']}, the same steps with no learning"
        yield (
            "**A loss.** A dimer in a fluid (release 0.1.0): variance × time, ms",
            f"{cost['trained']}, learned escort",
            plain,
        )


def headlines(tables: Tables) -> str:
    rows = [row for part in (against_the_paper, coupled, molecules, crystals) for row in part(tables)]
    return markdown(["lower is better", "`neuralfe`", "compared with"], rows + list(losses(tables))[:1])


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
