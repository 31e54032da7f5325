import json

import numpy as np
import pytest
import torch
from click.testing import CliRunner
from openmm import app, unit
from skeletons import built

from neuralfe.cli import main
from neuralfe.molecules import Dihedral, dichloroethane, write_molecule

USUAL = ["pmf", "system.xml", "start.pdb", "--temperature", "300"]


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_molecule(dichloroethane(), "system.xml", "start.pdb")


def test_a_job_writes_its_profile_in_degrees_and_its_end_structures(tmp_path):
    words = ["--dihedral", "CL1,C1,2,CL2", "--between=180,140", "--unit", "kcal/mol", "--seconds", "2", "--seed", "0"]
    outcome = CliRunner().invoke(main, [*USUAL, *words, "--out", "job", "--json"], catch_exceptions=False)
    result = json.loads(outcome.stdout)
    assert result["unit"] == "kcal/mol"
    assert result["diagnostics"]["beta"] == pytest.approx(1 / 0.59616, rel=1e-4)
    table = np.loadtxt("job/profile.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(table[[0, -1], :2], [[180, 0], [140, result["delta_f"]]])
    np.testing.assert_allclose(table[:, 0], result["profile"]["at"])
    assert (tmp_path / "job/summary.png").read_bytes().startswith(b"\x89PNG")
    x = app.PDBFile("job/end_state.pdb").getPositions(asNumpy=True, frame=3).value_in_unit(unit.nanometer)
    assert Dihedral(dichloroethane(), 0, 1, 2, 3)(torch.tensor(x)[None]).rad2deg().item() == pytest.approx(140, abs=0.3)


def test_two_dihedrals_give_a_map_and_its_contours(tmp_path):
    write_molecule(built("OCCF"), "system.xml", "start.pdb")
    words = ["--dihedral", "4,0,1,2", "--dihedral", "0,1,2,3", "--seconds", "2", "--out", "job"]
    assert CliRunner().invoke(main, [*USUAL, *words], catch_exceptions=False).exit_code == 0
    table = np.loadtxt("job/profile.csv", delimiter=",", skiprows=1)
    assert table.shape == (37 * 37, 4) and table[:, 2].min() == 0
    np.testing.assert_array_equal(table[[0, 1, -1], :2], [[-180, -180], [-180, -170], [180, 180]])
    assert (tmp_path / "job/summary.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--between=0,90", "No coordinates"),
        ("--between=0,90 --angle 0,1,2 --distance 0,1", "2 coordinates"),
        ("--between=0,90 --dihedral 0,1,2,8", "out of range"),
        ("--between=0,90 --dihedral 0,1,2", "4 different atoms"),
        ("--angle 0,1,2", "--between=A,B"),
        ("--dihedral 0,1,2,3 --dihedral 4,1,2,6", "same bond"),
        ("--dihedral 0,1,2,3 --between=0,9 --between=0,9", "one for each"),
        ("--between=90 --dihedral 0,1,2,3", "two numbers"),
        ("--between=nan,1 --dihedral 0,1,2,3", "finite"),
        ("--between=90,190 --angle 0,1,2", "between 0 and 180"),
        ("--between=-1,1 --distance 0,3", "strictly inside"),
        ("--between=0,90 --dihedral 0,1,2,3 --solvent obc2", "no solvent can be added"),
    ],
)
def test_bad_input_is_explained(words, message):
    outcome = CliRunner().invoke(main, [*USUAL, *words.split()], catch_exceptions=False)
    assert outcome.exit_code == 2
    assert message in outcome.stderr
