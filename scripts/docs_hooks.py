"""For MkDocs: formulas as MathML, which needs no script or network, and the API page's list of names."""

import json
import re
from pathlib import Path

from latex2mathml.converter import convert

# The tests hold this list to the exports, and reading it imports neither PyTorch nor an extra.
SURFACE = Path(__file__).resolve().parents[1] / "tests" / "fixtures" / "public_surface.json"
UNLISTED = ["neuralfe.InputError", "neuralfe.Sampler"]
# The other attributes of these classes are internal.
MEMBERS = {
    "Basis": ["cells", "gaussians", "potentials", "fields"],
    "Molecule": ["from_openmm"],
    "Result": ["log_z"],
    "Sampler": ["save"],
}


def on_page_markdown(markdown: str, **_: object) -> str:
    markdown = re.sub(r"^```math\n(.*?)\n```", _formula, markdown, flags=re.DOTALL | re.MULTILINE)
    return re.sub(r"^::: (neuralfe\S*)$", _package, markdown, flags=re.MULTILINE)


def _formula(match: re.Match[str]) -> str:
    return f'<div style="overflow-x: auto; padding: 0.5em 0">{convert(match[1], display="block")}</div>'


def _package(match: re.Match[str]) -> str:
    entries = [f"## {match[1]}"]
    for path in sorted({*json.loads(SURFACE.read_text(encoding="utf-8")), *UNLISTED}):
        package, _, name = path.rpartition(".")
        if package == match[1]:
            entries.append(f"::: {path}\n    options: {{heading_level: 3, members: {MEMBERS.get(name, [])}}}")
    return "\n\n".join(entries)
