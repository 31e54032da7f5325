import gzip
import json
import re
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner

from neuralfe.cli import main

XVG = r"""# GROMACS
@    title "dH/d\xl\f{}"
@    yaxis  label "dH/d\xl\f{} (kJ/mol [\xl\f{}]\S-1\N)"
@ subtitle "T = 300 (K) START"
@ s0 legend "Total Energy (kJ/mol)"
@ s1 legend "dH/d\xl\f{}"
"""
COLVAR = "#! FIELDS time d pull.d_work pull.work\n#! SET min_d 0\n"


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*words):
    outcome = CliRunner().invoke(main, ["analyze", *map(str, words), "--json"], catch_exceptions=False)
    assert outcome.exit_code in (0, 2)
    return outcome.stderr if outcome.exit_code else json.loads(outcome.stdout)


def write(name, text):
    with (gzip.open if name.endswith(".gz") else open)(name, "wt") as file:
        file.write(text)
    return name


def xvg(work, start=""):
    """A trace whose dH/dλ is linear, with the mean `work`."""
    return XVG.replace("START", start) + "".join(f"{100 + step:.4f} -9.0 {work + step - 5:.5f}\n" for step in range(11))


def colvar(work):
    return COLVAR + "".join(f" {step:.3f} 1.0 0.0 {work * step / 10:.6f}\n" for step in range(11))


@pytest.mark.parametrize(
    ("name", "expected", "error", "overlap"),
    [
        ("water", (-8.849253, -7.677978, -9.048813), 0.33072, 0.5818),
        ("protein", (-13.464264, -8.040513, -16.901310), 0.90743, 0.1492),
    ],
)
def test_pmx_work_gives_pymbar_s_estimates_and_only_with_the_right_sign(shared_data, name, expected, error, overlap):
    files = [shared_data / "pmx" / f"{name}_integ{end}.dat" for end in (0, 1)]
    words = ["--forward", files[0], "--reverse", files[1], "--unit", "kJ/mol", "--temperature", 298]
    result, wrong = run(*words, "--reverse-negated"), run(*words)
    one_way = [result["cross_checks"][f"Jarzynski {way}"]["delta_f"] for way in ("forward", "reverse")]
    assert (result["delta_f"], *one_way) == pytest.approx(expected, abs=1e-6)
    assert (result["stderr"], result["diagnostics"]["overlap"]) == pytest.approx((error, overlap), abs=1e-4)
    assert result["reliable"]
    assert not wrong["reliable"]
    assert "--reverse-negated" in wrong["warnings"][0]


def test_real_traces_integrate_by_the_trapezoid_rule(shared_data):
    forward, reverse = (shared_data / "pmx" / f"water_{way}_dhdl1.xvg" for way in ("forward", "reverse"))
    assert run("--forward", forward)["mean_work"] == pytest.approx(-7.549748, abs=1e-6)
    assert run("--forward", reverse)["mean_work"] == pytest.approx(10.922655, abs=1e-6)
    assert run("--reverse", reverse)["delta_f"] == pytest.approx(-10.922655, abs=1e-6)


@pytest.mark.parametrize("kind", ["xvg", "xvg with its λ", "xvg negated", "colvar"])
def test_many_traces_equal_a_table_of_their_work(kind):
    forward, reverse = np.random.default_rng(0).normal([[5], [-3]], 2.2, (2, 30)).round(3)
    start = r"\xl\f{} = 1.0000" if "λ" in kind else ""
    for index, (there, back) in enumerate(zip(forward, reverse, strict=True)):
        write(f"f{index}.gz", colvar(there) if kind == "colvar" else xvg(there))
        write(f"r{index}", colvar(back) if kind == "colvar" else xvg(-back, start))
    np.savez("work.npz", forward=forward, reverse=reverse)
    units = ["--unit", "kJ/mol", "--temperature", 300]
    table = run("--forward", "work.npz", "--reverse", "work.npz", *units)
    flags = {"colvar": units, "xvg negated": ["--reverse-negated"]}.get(kind, [])
    traces = run("--forward", *sorted(f"f{index}.gz" for index in range(30)), "--reverse", "r*", *flags)
    assert traces["unit"] == "kJ/mol"
    assert (traces["delta_f"], *traces["interval"]) == pytest.approx((table["delta_f"], *table["interval"]))


def without_last_line(text):
    return "".join(text.splitlines(keepends=True)[:-1])


@pytest.mark.parametrize(
    ("whole", "damaged", "cause"),
    [
        (xvg(1), without_last_line(xvg(1)), "cut short"),
        (xvg(1), xvg(1)[:-4], "line 17: the file ends within a number"),
        (xvg(1), xvg(1)[:-10], "line 17.*cut short"),
        (xvg(1), XVG, "cut short"),
        (xvg(1), xvg(1) + xvg(1), "restart"),
        (xvg(1), xvg(1).replace("110.0000", "190.0000"), "missing"),
        (xvg(1), xvg(1).replace("6.00000", "nan"), "line 17.*NaN"),
        (xvg(1), xvg(1, r"\xl\f{} = 0.5000"), "window"),
        (xvg(1), xvg(1, r"\xl\f{} = 1.0000"), "opposite"),
        (xvg(1), xvg(1).replace("dH/d", "Pull force "), "--pull-rate"),
        (xvg(1), xvg(1).replace("dH/d", "RMSD "), "no dH/dλ"),
        (xvg(1), xvg(1).replace("T = 300", "T = 310"), "310 K"),
        (colvar(1), without_last_line(colvar(1)), "cut short"),
        (colvar(1), colvar(1)[:-4], "cut short"),
        (colvar(1), colvar(1).replace(" 5.000", COLVAR + " 5.000"), "restart"),
    ],
    ids=lambda text: text[-12:],
)
def test_a_damaged_trace_is_never_integrated(whole, damaged, cause):
    message = run("--forward", write("a.xvg", whole), write("b.xvg", damaged), "--unit", "kJ/mol", "--temperature", 300)
    assert "b.xvg" in message
    assert re.search(cause, message)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--forward a.xvg --unit kcal/mol", "a.xvg says that its unit is kJ/mol"),
        ("--forward a.xvg --temperature 298", "300 K"),
        ("--forward a.xvg --duration 20", "cut short"),
        ("--forward a.xvg --reverse w.txt", "--unit"),
        ("--forward w.txt --unit eV", "--temperature"),
        ("--forward w.txt ./w.txt --unit kT", "twice"),
        ("--forward w.txt --unit kT --reverse-negated", "--reverse"),
        ("--forward w.txt --unit kT --column 2", "no column '2'"),
        ("--forward w.txt --unit kT --plot w.txt", "--plot"),
        ("--forward absent.txt --unit kT", "absent.txt"),
        ("--forward . --unit kT", "folder"),
        ("--unit kT", "--forward"),
    ],
)
def test_mistakes_exit_with_their_cause(words, cause):
    write("a.xvg", xvg(1))
    write("w.txt", "1\n2\n")
    assert cause in run(*words.split())


def test_a_dead_path_stays_dead_when_the_sign_is_turned():
    result = run("--reverse", write("r.txt", "2\ninf\n"), "--unit", "kT", "--reverse-negated")
    assert result["delta_f"] == pytest.approx(2 - np.log(2))


def test_the_command_draws_without_loading_torch(tmp_path):
    words = ["analyze", "--forward", write("w.txt", "1\n2\n"), "--unit", "kT", "--plot", "w.png"]
    code = f"import sys, neuralfe.cli as c; c.main({words}, standalone_mode=False); sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
    assert (tmp_path / "w.png").read_bytes().startswith(b"\x89PNG")
