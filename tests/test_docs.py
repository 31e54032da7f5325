"""The manual's examples run as printed, and its tables say what the code and the saved results do."""

import json
import math
import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pytest
from checks import assert_right
from click.testing import CliRunner
from scipy.stats import multivariate_t

from neuralfe.cli import main
from neuralfe.diagnostics.audit import CHECKS

ROOT = Path(__file__).resolve().parents[1]
PAGES = ["README.md", "CONTRIBUTING.md", *(f"docs/{file.name}" for file in sorted(ROOT.glob("docs/*.md")))]
TABLES = runpy.run_path(str(ROOT / "scripts" / "benchmarks" / "tables.py"))


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


@pytest.fixture
def example(tmp_path, monkeypatch):
    """Runs a page's Python block of that number, and returns its names."""
    monkeypatch.chdir(tmp_path)

    def run(page, number=0):
        names = {"__name__": "__main__"}
        exec(re.findall(r"```python\n(.*?)```", read(page), re.DOTALL)[number], names)
        return names

    return run


def test_the_readmes_energy_gives_the_exact_answer(example, capsys):
    assert_right(example("README.md")["result"], -0.3442439170, cap=2e-5)
    assert "(reliable)" in capsys.readouterr().out


def test_the_readmes_control_is_trained_watched_loaded_and_used(tmp_path, monkeypatch, short_training):
    short_training(60)
    monkeypatch.chdir(tmp_path)
    train, estimate = re.findall(r"^neuralfe ((?:train|estimate) [^#\n]*)", read("README.md"), re.MULTILINE)
    assert CliRunner().invoke(main, shlex.split(re.sub(r"--seconds \d+", "--seed 0", train))).exit_code == 0
    assert [*Path(re.search(r"--logdir (\S+)", read("README.md"))[1]).rglob("events.*")]
    result = json.loads(CliRunner().invoke(main, [*shlex.split(estimate), "--seed", "1", "--json"]).stdout)
    assert result["reliable"] and abs(result["delta_f"] + 0.3442439) < 4 * result["stderr"] < 0.005


def test_the_readmes_posterior_gives_the_beta_function(example):
    assert_right(example("README.md", 1)["result"], math.lgamma(12) - math.lgamma(8) - math.lgamma(4), cap=0.005)


def test_the_readmes_molecule_and_crystal_are_reliable_and_sharp(example):
    """Their own tests have the independent references."""
    names = example("README.md", 2)
    for result, unit, cap in ((names["solvated"], "kJ/mol", 0.05), (names["copper"], "eV", 0.002)):
        assert result.reliable and result.unit == unit and result.stderr < cap


def test_the_readmes_work_files_give_their_free_energy(monkeypatch):
    monkeypatch.chdir(ROOT)
    words = shlex.split(re.search(r"^neuralfe (analyze .*)", read("README.md"), re.MULTILINE)[1])
    result = json.loads(CliRunner().invoke(main, [*words, "--json"]).stdout)
    assert result["reliable"] and abs(result["delta_f"] - 10) < 4 * result["stderr"] < 1


def test_the_bayes_factor_is_the_closed_forms_in_every_way_of_writing_the_model():
    names, (first, *others) = {}, re.findall(r"```python\n(.*?)```", read("docs/evidence.md"), re.DOTALL)
    exec(first, names)
    designs = (np.vander(names["t"], terms) for terms in (2, 3))
    line, parabola = (multivariate_t(shape=(np.eye(30) + x @ x.T) / 2, df=4).logpdf(names["y"]) for x in designs)
    assert_right(names["line"], -line, cap=0.01)
    assert_right(names["parabola"], -parabola, cap=0.01)
    assert abs(names["factor"].log_factor - parabola + line) < 4 * names["factor"].stderr
    assert len(others) == 3
    for block in others:
        exec(block, names)
        assert_right(names.pop("result"), -parabola, cap=0.01)


def test_the_guides_saved_sampler_gives_the_gaussian_integral(example):
    result = example("docs/guide.md")["result"]
    assert_right(result, -1.5 * math.log(math.pi / 2), cap=0.002)
    assert (np.abs(result.average.value - 0.25) < 4 * np.minimum(result.average.stderr, 0.003)).all()


def test_a_users_own_loop_brings_example_1_under_an_sd_of_8(example):
    weights = example("docs/control.md")["weights"]
    assert weights.std() < 8 and abs(weights.mean() - 5.5913434) < 4 * weights.std() / len(weights) ** 0.5


def test_the_work_values_give_their_free_energy(example):
    assert_right(example("docs/analyze.md")["result"], 3.0, cap=0.03)


def test_the_table_of_checks_has_every_check_and_no_other():
    rows = re.findall(r"^\|(`.*?`)\|", read("docs/method.md").partition("## Checks")[2], re.MULTILINE)
    listed = re.findall(r"`(\w+\.\w+)`", " ".join(rows))
    assert sorted(listed) == sorted(f"{check.__module__.rpartition('.')[2]}.{check.__name__}" for check in CHECKS)


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere_and_commands_have_their_flags(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)[^)]*\)", read(page))
    assert [target for target in targets if not ((ROOT / page).parent / target).exists()] == []
    for name, rest in re.findall(rf"\bneuralfe ({'|'.join(main.commands)}) ([^`\n]*)", read(page)):
        flags = {flag for option in main.commands[name].params for flag in option.opts + option.secondary_opts}
        assert set(re.findall(r"--[a-z-]+", rest)) <= flags


def test_a_result_of_any_name_reaches_the_page_with_its_cells_intact():
    table = {"title": "T", "command": "c", "hardware": "h", "note": "", "columns": ["|z|"], "rows": [["1"]]}
    text = TABLES["page"]({"unheard_of": table, "crystals_new": table})
    assert re.findall(r"^## (.*)", text, re.MULTILINE) == ["Crystals and liquids", "Other", "Saved results"]
    assert text.count("|\\|z\\||\n|---|\n|1|") == 2


def test_the_readmes_loss_is_the_largest_one():
    rows = [
        ["won", "2", "0.001 in 100", "0.5 in 100"],
        ["lost", "2", "0.03 in 100", "0.001 in 100"],
        ["close", "2", "0.2 in 100", "0.1 in 100"],
        ["geometric mean", "", "", ""],
    ]
    table = {"columns": ["model", "size", "neuralfe", "nautilus"], "rows": rows}
    assert "`lost`, without gradients|off by 0.03|off by 0.001 " in TABLES["headlines"]({"posteriors_calls": table})


@pytest.mark.parametrize("page", ["coordinates", "particles", "processes", "yardsticks", "molecules"])
def test_a_how_to_page_runs_as_printed_but_for_its_time(page, tmp_path, monkeypatch, short_training):
    """The methods' own tests have the references."""
    short_training(20)
    monkeypatch.chdir(tmp_path)
    text, names = read(f"docs/{page}.md"), {}
    for code in re.findall(r'^python -c "(.*)"$', text, re.MULTILINE):
        exec(code, {})
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(re.sub(r"seconds=\d+", "seconds=1", code), names)
    assert "system" in names


def test_the_large_state_gives_the_determinant(example):
    assert_right(example("docs/large.md")["result"], math.log(2001) / 2 - 1000 * math.log(2 * math.pi), cap=0.002)
