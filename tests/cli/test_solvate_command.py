import csv
import json
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from skeletons import built

from neuralfe.cli import main
from neuralfe.molecules import MolecularEnergy, read_molecule, write_molecule
from neuralfe.molecules.collection import Entry, Table
from neuralfe.molecules.solvent import solvated
from neuralfe.result import Result

FOLDER = ["solvate", "set", "--temperature", "300", "--out", "job"]


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("set").mkdir()
    write_molecule(built("F"), "set/=fluoride.xml", "set/=fluoride.pdb")


@pytest.fixture
def calls(monkeypatch):
    """The sampling is replaced, and a `KeyboardInterrupt` in the list is raised in its turn."""
    made = []

    def free_energy_in(run, system):
        if made and made[-1] is KeyboardInterrupt:
            raise made.pop()
        made.append(system.shape[0])
        numbers = {"paths": 1, "ess_fraction": 1, "weight_sd": 0, "stderr": 0.1, "interval": (0, 1), "seed": 0}
        return Result(delta_f=-system.shape[0], reliable=True, method="", unit=system.unit, **numbers)

    monkeypatch.setattr("neuralfe.workflow.free_energy.free_energy_in", free_energy_in)
    return made


def invoke(*words):
    return CliRunner().invoke(main, words, catch_exceptions=False)


def rows():
    with open("job/solvation.csv", encoding="utf-8", newline="") as file:
        return {row["name"]: row for row in csv.DictReader(file)}


def test_one_molecule_is_solvated_in_kilojoules():
    files = ["set/=fluoride.xml", "set/=fluoride.pdb"]
    result = json.loads(invoke("solvate", *files, "--temperature", "300", "--seconds", "2", "--json").stdout)
    dry = read_molecule(*files)
    wet, dry = (MolecularEnergy(form)(dry.positions[None]).item() for form in (solvated(dry, "obc2"), dry))
    assert result["unit"] == "kJ/mol"
    assert result["delta_f"] == pytest.approx(wet - dry, rel=0.03)  # A stiff bond hardly moves.


def test_a_folder_goes_on_past_bad_files_and_resumes(calls):
    Path("set/bad.prmtop").write_text("nonsense")
    Path("set/bad.inpcrd").write_text("nonsense")
    Path("set/orphan.inpcrd").write_text("nonsense")
    assert invoke(*FOLDER).exit_code == 0
    table = rows()
    assert (table["'=fluoride"]["delta_f"], table["'=fluoride"]["reliable"]) == ("-2", "true")
    assert "bad.prmtop" in table["bad"]["error"] and "no topology" in table["orphan"]["error"]

    write_molecule(built("O"), "set/water.xml", "set/water.pdb")
    calls.append(KeyboardInterrupt)
    assert invoke(*FOLDER).exit_code == 130
    assert rows().keys() == table.keys()
    listed = json.loads(invoke(*FOLDER, "--json").stdout)
    assert calls == [2, 3]
    assert {row["name"]: row["delta_f"] for row in listed} == {
        "'=fluoride": -2,
        "bad": None,
        "orphan": None,
        "water": -3,
    }


def test_a_row_does_not_outlive_its_files_or_settings(calls):
    invoke(*FOLDER)
    write_molecule(built("N"), "set/=fluoride.xml", "set/=fluoride.pdb")
    invoke(*FOLDER)
    assert rows()["'=fluoride"]["delta_f"] == "-4"
    outcome = invoke(*FOLDER, "--solvent", "obc1")
    assert outcome.exit_code == 2 and "made with the solvent obc2" in outcome.stderr
    assert invoke(*FOLDER, "--solvent", "obc1", "--overwrite").exit_code == 0
    assert calls == [2, 4, 4]


@given(st.text(min_size=1, max_size=8).filter(lambda name: "\0" not in name))
def test_any_name_stays_text_and_is_found_again(tmp_path_factory, name):
    folder, entry = tmp_path_factory.mktemp("table"), Entry(name, None, None)
    table = Table(folder, {}, False)
    table.add(entry, entry.digest, name, 1.0)
    table.save()
    (row,) = Table(folder, {}, False).rows.values()
    assert row["name"] == row["error"] == next(iter(table.rows)) and row["name"].removeprefix("'") == name
    assert row["name"].lstrip()[:1] not in tuple("=+-@")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("set --temperature 300", "--out DIR"),
        ("set --temperature -1 --out job", "kelvin"),
        ("set --temperature 300 --out job --solvent brine", "obc2"),
        ("empty --temperature 300 --out job", "holds no molecule"),
        ("set/=fluoride.xml --temperature 300", "no coordinates"),
        ("set/=fluoride.xml set/=fluoride.pdb --temperature 300 --solvent brine", "obc2"),
        ("set --temperature 300 --out taken", "--overwrite"),
    ],
)
def test_bad_input_is_explained(words, message):
    Path("empty").mkdir()
    Path("taken").mkdir()
    shutil.copy("set/=fluoride.pdb", "taken/solvation.csv")
    outcome = invoke("solvate", *words.split())
    assert outcome.exit_code == 2
    assert message in outcome.stderr
