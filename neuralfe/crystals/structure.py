"""Reading a structure, and refusing one that is no ordered, periodic crystal."""

import codecs
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
import torch
from ase import Atoms
from ase.constraints import FixAtoms, FixCartesian, FixScaled
from ase.io.formats import get_compression, open_with_compression
from ase.neighborlist import neighbor_list

from neuralfe.errors import InputError
from neuralfe.geometry.lattice import Lattice

_CLOSEST = 0.3  # Å. No bond is half as short.
_CONTACT = 4.5  # Å. The molecules of a molecular crystal come closer to each other than this.
_FULL = 1e-3  # How far an occupancy may be from 1.
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    "utf-8-sig": (codecs.BOM_UTF8,),
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
FOR_MOLECULES = (
    "For a molecule with a force field, use `neuralfe solvate`, `neuralfe pmf` or neuralfe.molecules. With an ASE "
    "calculator, wrap it in neuralfe.black_box, and call free_energy on neuralfe.State(energy, start=positions, "
    "beta=…, symmetries=('translation', 'rotation'))."
)


def read_structure(path: Path) -> Any:
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}. Name a structure, such as a CIF or POSCAR file.")
    try:
        with tempfile.TemporaryDirectory() as scratch:
            return ase.io.read(_without_mark(path, Path(scratch)), do_not_split_by_at_sign=True)
    except Exception as error:
        raise InputError(
            f"ASE cannot read {path} as a structure ({type(error).__name__}: {error}). Check the file, and give it the "
            "suffix of its format, such as .cif, .vasp or .extxyz."
        ) from error


def _without_mark(path: Path, scratch: Path) -> Path:
    """`path`, or a copy in `scratch` without the byte-order mark. It keeps the name, which tells ASE the format."""
    with open_with_compression(str(path), "rb") as file:
        head = file.read(4)
        encoding = next((name for name, marks in _MARKS.items() if head.startswith(marks)), None)
        if encoding is None:
            return path
        copy = scratch / get_compression(path.name)[0]
        copy.write_bytes((head + file.read()).decode(encoding, "replace").encode())
    return copy


def check_atoms(atoms: Any) -> None:
    """What a liquid and a crystal both need."""
    if not isinstance(atoms, Atoms):
        raise InputError(f"atoms is a {type(atoms).__name__}; give one ase.Atoms, as from ase.io.read(path).")
    if atoms.calc is None or type(atoms.calc).__name__.startswith("SinglePoint"):
        raise InputError("atoms has no calculator that can give new forces. Set one: atoms.calc = EMT().")
    if not (np.isfinite(atoms.positions).all() and np.isfinite(atoms.cell.array).all()):
        raise InputError("The structure's positions or cell hold NaN or infinity. Check the file that it came from.")
    _check_periodic(atoms)
    if len(atoms) < 2:
        raise InputError("The cell has fewer than two atoms, so nothing in it vibrates. Repeat it: atoms.repeat(4).")
    if any(_acts(constraint, atoms) for constraint in atoms.constraints):
        raise InputError("The structure has constraints, but every atom must move. Remove them: del atoms.constraints.")
    _check_occupancies(atoms)


def check_sites(atoms: Atoms) -> None:
    spacing = Lattice.without_translations(torch.tensor(atoms.positions), torch.tensor(atoms.cell.array)).spacing
    if spacing.min() < _CLOSEST:
        raise InputError(
            f"Atom {int(spacing.argmin())} is {spacing.min():.2g} Å from another. Remove atoms that are listed twice, "
            "as on opposite faces of the cell, and give lengths in Å."
        )
    reach = max(_CONTACT, 2 * float(spacing.median()))
    if not is_extended(atoms, reach):
        raise InputError(
            f"{atoms.get_chemical_formula()} is a molecule or cluster in an empty cell, not a crystal: over "
            f"{reach:.2g} Å of vacuum part it from its images, so it turns freely. {FOR_MOLECULES}"
        )


def _check_periodic(atoms: Atoms) -> None:
    if not atoms.pbc.any():
        raise InputError(
            f"{atoms.get_chemical_formula()} is not periodic, so it is a molecule or cluster, and a cell around it "
            f"will not make it a crystal. {FOR_MOLECULES} If it is a crystal that has lost its cell, use a format that "
            "keeps it (CIF, POSCAR, extended XYZ), or set atoms.cell and atoms.pbc = True."
        )
    if not atoms.pbc.all() or abs(np.linalg.det(atoms.cell.array)) < 1e-6:
        raise InputError(
            "The structure is not periodic along three axes. Use a format that keeps the cell (CIF, POSCAR, extended "
            "XYZ), or set atoms.cell and atoms.pbc = True."
        )


def _acts(constraint: Any, atoms: Atoms) -> bool:
    """A move_mask or selective dynamics that frees every atom is still read as a constraint."""
    return not isinstance(constraint, FixAtoms | FixCartesian | FixScaled) or constraint.get_removed_dof(atoms) > 0


def _check_occupancies(atoms: Atoms) -> None:
    """ASE puts the commonest element on a shared site, and keeps the fractions aside."""
    sites, found = atoms.info.get("occupancy"), dict[str, list[tuple[str, Any]]]()
    if isinstance(sites, dict):
        found["info['occupancy']"] = [
            pair for site in sites.values() if isinstance(site, dict) for pair in site.items()
        ]
    for name in ("occupancy", "occupancies"):
        if atoms.has(name) and atoms.arrays[name].any():  # Many programs write 0 throughout, for "not known".
            found[f"arrays['{name}']"] = list(zip(atoms.symbols, atoms.arrays[name].tolist(), strict=True))
    for place, pairs in found.items():
        partial = {
            f"{symbol} {part:g}": 0 for symbol, part in pairs if isinstance(part, int | float) and part < 1 - _FULL
        }
        if partial:
            raise InputError(
                f"The structure has partial occupancies ({', '.join(list(partial)[:4])}), but would be computed as "
                f"{atoms.get_chemical_formula()}, with every site full. Build an ordered supercell of the right "
                f"composition, such as a special quasirandom structure. If this is one already: del atoms.{place}."
            )


def is_extended(atoms: Atoms, reach: Any) -> bool:
    """Whether steps between neighbours lead from some atom to one of its own images.

    `reach` is the longest step in Å, or each atom's radius.
    """
    neighbours = defaultdict(list)
    for i, j, shift in zip(*neighbor_list("ijS", atoms, reach), strict=True):
        neighbours[i].append((j, shift))
    images: dict[int, Any] = {}
    for root in range(len(atoms)):
        waiting = [] if root in images else [root]
        images.setdefault(root, np.zeros(3, int))
        while waiting:
            i = waiting.pop()
            for j, shift in neighbours[i]:
                if j not in images:
                    images[j] = images[i] + shift
                    waiting.append(j)
                elif (images[j] != images[i] + shift).any():
                    return True
    return False
