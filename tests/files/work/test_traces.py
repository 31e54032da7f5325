"""Files that follow paths through time, as the programs write them. fixtures/work/README.md describes the systems."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neuralfe.errors import InputError
from neuralfe.workflow.analyze_files import analyze_files

FIXTURES = Path(__file__).resolve().parents[2] / "fixtures" / "work"
KJ, EV = {"unit": "kJ/mol", "temperature": 300}, {"unit": "eV", "temperature": 20}
PULL = {"temperature": 300, "pull_rate": 0.25}
TIME = np.linspace(0, 5, 51)


def bond(lam):
    return (1000 + 1000 * lam) * (0.2 * lam) ** 2 / 2


def lammps_integral(name):
    slope, lam = np.loadtxt(FIXTURES / "lammps" / name).T
    return np.trapezoid(slope, lam)


READ = [
    ("gromacs/up.xvg", {}, bond(1)),
    ("gromacs/energy.xvg", {}, bond(1)),
    ("gromacs/down.xvg", {"lambdas": "1,0"}, -bond(1)),
    ("gromacs/down_2019.xvg", {}, -bond(1)),
    ("gromacs/uneven.xvg", {}, bond(1)),
    ("gromacs/uneven_down.xvg", {}, -bond(1)),
    ("gromacs/xmgr.xvg", {}, -bond(1)),
    ("gromacs/uneven_neighbours.xvg", {"lambdas": "0 0.1 0.3 1"}, bond(1)),
    ("gromacs/components.xvg", {}, bond(1)),
    ("gromacs/half_way.xvg", {"lambdas": "0.5,1"}, bond(1) - bond(0.5)),
    ("gromacs/stops_short.xvg", {"lambdas": "0,0.72"}, bond(0.72)),
    ("gromacs/bare.xvg", {"lambdas": "0,1", **KJ}, bond(1)),
    ("gromacs/one_pullf.xvg", PULL, 1000 * 0.12**2),
    ("gromacs/bare_pullf.xvg", PULL | KJ, 1000 * 0.12**2),
    ("gromacs/back_pullf.xvg", PULL | {"pull_rate": -0.25}, -1000 * 0.12**2),
    # GROMACS averages the ten steps that end at each row, whose middle is half a step late.
    ("gromacs/average_pullf.xvg", PULL, 1000 * 0.12**2 * 241 / 240),
    ("gromacs/two_pullf.xvg", PULL | {"pull_rate": "0.25,0"}, 1000 * 0.12**2),
    ("gromacs/angle_pullf.xvg", PULL | {"pull_rate": "50deg"}, 100 * math.radians(24) ** 2),
    ("plumed/both.colvar", KJ, -4.74475),
    ("plumed/upper.colvar", KJ, -7.246),
    ("plumed/upper.colvar", KJ | {"column": "pull.work"}, -7.246),
    ("plumed/two.colvar", KJ, -7.246 + 5.27205),
    ("amber/one.txt", {"temperature": 300}, 25.5180142982),
    ("amber/two.txt", {"temperature": 300}, 27.3257463796),
    ("amber/jar.txt", {"paths_in": "columns", "column": "4", **KJ}, 24.19599),
    ("lammps/forward.dat", EV, lammps_integral("forward.dat")),
    ("lammps/backward.dat", EV, lammps_integral("backward.dat")),
    ("lammps/forward.dat", EV | {"scale": -1}, -lammps_integral("forward.dat")),
    ("lammps/untitled.dat", EV | {"lambda_column": "1"}, -lammps_integral("forward.dat")),
    ("lammps/avetime.dat", EV | {"column": "v_slope"}, -lammps_integral("forward.dat")),
]


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    folder = tmp_path_factory.mktemp("traces")

    def write(content, name="w.dat"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return [str(folder / name)]

    return write


def table(header, *columns, separator=" "):
    rows = np.column_stack([column if np.ndim(column) else np.full(len(TIME), column) for column in columns])
    return header + "".join(f"\n{separator.join(f'{cell:.6f}' for cell in row)}" for row in rows) + "\n"


@pytest.mark.parametrize(("name", "options", "work"), READ, ids=[case[0] for case in READ])
def test_a_programs_file_gives_its_work(name, options, work):
    result = analyze_files([str(FIXTURES / name)], **options)
    assert result.paths == 1
    # The trapezoid rule on 25 rows of a parabola is this far off.
    assert result.mean_work == pytest.approx(work, rel=2e-3 if name.startswith("gromacs") else 1e-5)
    assert (result.profile.delta_f[0], result.profile.delta_f[-1]) == pytest.approx((0, result.delta_f))


@given(
    case=st.sampled_from(READ),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    separator=st.sampled_from(["\t", ",", ";"]),
)
def test_other_line_ends_encodings_and_separators_change_nothing(write, case, newline, encoding, separator):
    name, options, _ = case
    lines = []
    for line in (FIXTURES / name).read_text().splitlines():
        row = separator.join(line.split())
        lines.append(line if line.startswith(("#", "@")) else row.replace(".", ",") if separator == ";" else row)
    saved = write((newline.join(lines) + newline).encode(encoding), Path(name).name)
    assert analyze_files(saved, **options).delta_f == analyze_files([str(FIXTURES / name)], **options).delta_f


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("gromacs/window.xvg", {}, "window.*alchemlyb"),
        ("gromacs/window.xvg", {"lambdas": "1,0"}, "window.*alchemlyb"),
        ("gromacs/window_state.xvg", {}, "window.*alchemlyb"),
        ("gromacs/window_2019.xvg", {}, "window.*alchemlyb"),
        ("gromacs/uneven_neighbours.xvg", {}, "spacing.*--lambdas"),
        ("gromacs/half_way.xvg", {}, "0.5.*--lambdas"),
        ("gromacs/half_way.xvg", {"lambdas": "0,1"}, "starts at an overall λ of 0.5"),
        ("gromacs/stops_short.xvg", {}, "does not end at λ = 1"),
        ("gromacs/bare.xvg", KJ, "--pull-rate.*--lambdas"),
        ("gromacs/bare_pullf.xvg", KJ | {"column": "2"}, "--pull-rate"),
        ("gromacs/up.xvg", PULL, "--pull-rate does not apply"),
        ("gromacs/energy.xvg", {"column": "2"}, "neither"),
        ("gromacs/one_pullf.xvg", KJ, "--pull-rate"),
        ("gromacs/one_pullf.xvg", PULL | {"pull_rate": 0}, "stands still"),
        ("gromacs/one_pullf.xvg", PULL | {"pull_rate": "fast"}, "give numbers"),
        ("gromacs/one_pullx.xvg", PULL, "no pull force"),
        ("gromacs/two_pullf.xvg", PULL, "one rate for each"),
        ("gromacs/angle_pullf.xvg", PULL, "radian"),
        ("plumed/upper_total.colvar", KJ, r"VERSE.*pull\.\*"),
        ("amber/one.txt", KJ, "kcal/mol"),
        ("amber/jar.txt", KJ, "--paths-in columns"),
        ("amber/jar.txt", KJ | {"column": "4"}, "--paths-in columns"),
        ("lammps/untitled.dat", EV, "--lambda-column"),
        ("lammps/untitled.dat", EV | {"column": "2"}, "--lambda-column"),
        ("lammps/avetime.dat", EV, "which column is dH/dλ"),
    ],
)
def test_what_a_header_leaves_open_is_refused_with_the_option(name, options, cause):
    with pytest.raises(InputError, match=cause):
        analyze_files([str(FIXTURES / name)], **options)


@pytest.mark.parametrize(
    ("there", "back", "options", "delta_f"),
    [
        ("up.xvg", "down.xvg", {}, bond(1)),
        ("up.xvg", "down_2019.xvg", {}, bond(1)),
        ("down_2019.xvg", "up.xvg", {}, -bond(1)),
        ("down.xvg", "up.xvg", {"lambdas": "1,0"}, -bond(1)),
        ("uneven.xvg", "uneven_down.xvg", {}, bond(1)),
        ("one_pullf.xvg", "back_pullf.xvg", PULL, 14.4),
    ],
)
def test_reverse_runs_go_back(there, back, options, delta_f):
    result = analyze_files(*([str(FIXTURES / "gromacs" / name)] for name in (there, back)), **options)
    assert result.delta_f == pytest.approx(delta_f, rel=2e-3)
    assert "protocols differ" not in result.diagnostics["failed"]
    at = result.profile.at
    exact = 1000 * at**2 if "pull" in there else bond(at) - bond(at[0])
    assert result.profile.delta_f == pytest.approx(exact, abs=0.08)


def test_an_assumption_is_said_aloud():
    assert "--lambdas" in " ".join(analyze_files([str(FIXTURES / "gromacs/up.xvg")]).warnings)
    assert "--lambdas" not in " ".join(analyze_files([str(FIXTURES / "gromacs/uneven.xvg")]).warnings)
    assert "--scale -1" in " ".join(analyze_files([str(FIXTURES / "lammps/forward.dat")], **EV).warnings)


def test_noisy_windows_of_an_old_release_are_not_taken_for_switches(write):
    header = '@ title "dH/d\\xl\\f{}"\n@ yaxis label "(kJ/mol)"\n@ subtitle "T = 300 (K) \\xl\\f{} = 1.0000"'
    noise = np.random.default_rng(0).normal(size=(30, 51))
    windows = [write(table(header, TIME, 5 + row), f"{index}.xvg")[0] for index, row in enumerate(noise)]
    with pytest.raises(InputError, match="alchemlyb"):
        analyze_files(windows)
    switches = [write(table(header, TIME, 2.5 + TIME + row), f"{index}.xvg")[0] for index, row in enumerate(noise)]
    assert analyze_files(switches).delta_f == pytest.approx(-5, abs=0.1)


def test_amber_without_its_footer_is_cut_short(write):
    cut = write((FIXTURES / "amber/one.txt").read_text().partition("# <>")[0])
    with pytest.raises(InputError, match="footer.*--duration 0.18"):  # noqa: RUF043
        analyze_files(cut, temperature=300)
    assert analyze_files(cut, temperature=300, duration=0.18).mean_work == pytest.approx(23.98471677)
    assert analyze_files([str(FIXTURES / "amber/one.txt")], temperature=300).profile.at[-1] == pytest.approx(6.0)


WORKS = np.array([1.0, 1.5, 0.7, 2.0])
SO_FAR = (
    np.outer(TIME / 5, WORKS) + np.random.default_rng(0).normal(size=(51, 4)) * np.sin(TIME * np.pi / 5)[:, None] / 20
)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (table("time,work0,work1,work2,work3", TIME, SO_FAR, separator=","), {}),
        (table("Time (ps);W_1;W_2;W_3;W_4", TIME, SO_FAR, separator=";").replace(".", ","), {}),
        (table("# distance run1 run2 run3 run4", 2 - TIME / 5, SO_FAR), {}),
        (table("step W1 W2 W3 W4", TIME[1:] * 1000, SO_FAR[1:]), {"paths_in": "columns"}),
        (table("work_1 work_2 work_3 work_4", SO_FAR), {}),
        (table("t work1 work2 work3 work4 mean_work", TIME, SO_FAR, SO_FAR.mean(1)), {}),
        (table("lambda work1 work2 work3 work4", (TIME / 5) ** 2, SO_FAR), {}),
        (table("", TIME, SO_FAR), {"paths_in": "columns"}),
        (table("time a b c d", TIME, np.tile(WORKS, (51, 1))), {"paths_in": "columns", "pull_rate": 0.2}),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_one_path_a_column_equals_a_list_of_the_totals(write, content, options):
    result = analyze_files(write(content), unit="kT", **options)
    assert (result.paths, result.delta_f) == pytest.approx((4, -np.log(np.exp(-WORKS).mean())))
    assert result.profile is not None


NOISE = np.random.default_rng(1).normal(size=51)


@pytest.mark.parametrize(
    "content",
    [
        table("", TIME, NOISE),
        table("", TIME, SO_FAR),
        table("", SO_FAR),
        table("", SO_FAR[:, 0]),
        table("", TIME * 10, 3.0),
        table("", TIME * 10, SO_FAR[:, 0]),
        table("", NOISE, (TIME / 5) ** 2),
        table("time,0,1,2,3", TIME, SO_FAR, separator=","),
        table("time force", TIME, NOISE),
        table("force", NOISE),
        table("# step dUdl", TIME * 10, NOISE),
        table("# time work", TIME, SO_FAR[:, 0]),
        table("# time work", TIME, 5 + SO_FAR[:, 0]),
        table("# step d x0_d W_spring", TIME * 1000, NOISE, TIME, SO_FAR[:, 1]),
        table("# lambda pe", TIME / 5, NOISE),
        table("# dE lambda", NOISE, 0.5),
        table("# dE lambda", NOISE, np.sin(TIME * np.pi / 5)),
        table('@ title "Work"', TIME, SO_FAR[:, 0]),
        "npy",
    ],
    ids=lambda content: repr(content[:30]),
)
def test_no_choice_of_column_reads_time_steps_as_paths(write, content):
    files = write(content)
    if content == "npy":
        np.save(files[0] + ".npy", np.column_stack([TIME, SO_FAR]))
        files = [files[0] + ".npy"]
    for column in None, "1", "2", "3", "4":
        try:
            assert analyze_files(files, unit="kT", column=column).paths <= 4
        except InputError as error:
            assert not re.search("--paths-in rows|row of its own", str(error))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (table("time work", TIME, 3 + NOISE), {}),
        (table("time dG", TIME, 3 + NOISE), {"column": "dG"}),
        (table("run lambda work", TIME * 10, 1.0, 3 + NOISE), {}),
        (table("step work", TIME * 10, np.sort(3 + NOISE)), {}),
        (table("", TIME * 10, 3 + NOISE), {"column": "2"}),
        (table("", TIME, 3 + NOISE), {"column": "2", "paths_in": "rows"}),
    ],
    ids=lambda value: value[:16] if isinstance(value, str) else "",
)
def test_whole_runs_beside_a_time_or_a_counter_are_still_paths(write, content, options):
    result = analyze_files(write(content), unit="kT", **options)
    assert (result.paths, result.mean_work) == pytest.approx((51, 3 + NOISE.mean()))


def test_columns_that_are_no_runs_are_refused(write):
    with pytest.raises(InputError, match="--paths-in columns"):
        analyze_files(write(table("time work_x work_y total_work", TIME, SO_FAR[:, :3])), unit="kT")
    gap = table("time,w1,w2,w3", TIME, SO_FAR[:, :2], separator=",").replace("\n", ",\n").replace("w3,", "w3")
    with pytest.raises(InputError, match="'w3' holds no numbers"):
        analyze_files(write(gap), unit="kT")


def test_a_counter_in_many_files_is_a_time(write):
    files = [write(table("", TIME * 10, NOISE), f"{index}.dat")[0] for index in range(3)]
    for some, column in (files[:1], None), (files, "2"):
        with pytest.raises(InputError, match="--pull-rate"):
            analyze_files(some, unit="kT", column=column)


def test_a_total_that_loses_one_variable_is_refused(write):
    with pytest.raises(InputError, match="VERSE"):
        analyze_files(write(table("#! FIELDS time r.work", TIME, TIME + TIME * (TIME < 3))), unit="kT")


def test_a_whole_last_line_needs_no_line_end(write):
    assert analyze_files(write((FIXTURES / "gromacs/energy.xvg").read_text().rstrip())).paths == 1


def test_energy_per_atom_needs_the_number_of_atoms(write):
    file = write(table("# dE [eV/atom] lambda", 0.01, TIME / 5))
    with pytest.raises(InputError, match="--scale"):
        analyze_files(file, temperature=300)
    assert analyze_files(file, temperature=300, scale=500).delta_f == pytest.approx(5)


def test_runs_of_other_protocols_are_not_mixed(write):
    def run(name, lam):
        return write(table("# dU/dl lambda", 2.0, lam), name)

    there = run("a.dat", TIME / 5)
    with pytest.raises(InputError, match="different protocols"):
        analyze_files(there + run("b.dat", 1 - TIME / 5), unit="kT")
    for lam, differ in (1 - TIME / 5, False), (1 - TIME / 10, True), (1 - (TIME / 5) ** 2, True):
        failed = analyze_files(there, run("b.dat", lam), unit="kT").diagnostics["failed"]
        assert ("protocols differ" in failed) == differ
