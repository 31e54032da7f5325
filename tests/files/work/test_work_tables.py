import gzip
import io
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from neuralfe.errors import InputError
from neuralfe.files.work import source
from neuralfe.files.work.collect import read_file
from neuralfe.files.work.values import Request

WORK = [1.25, -2.5, 30.0]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("work") / "w.dat"

    def read(content, **request):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_file(path, Request(**request))

    return read


def saved(save, *arrays, **named):
    file = io.BytesIO()
    save(file, *arrays, **named)
    return file.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        "1.25\n-2.5\n30",
        "# made today\n\n 1.25 # first\n% x\n−2.5\n   \n3.0D+01\n",
        "// a\n1.25\n // b\n-2.5\n30\n",
        "80 fast switches\nwork\n1.25\n-2.5\n30\n",
        "work\n1.25\n-2.5\nwork\n30\n",
        "work\n1,25\n-2,5\n30\n",
        "a/dhdl1.xvg 1.25\na/dhdl2.xvg\t-2.5\na/dhdl3.xvg   30\n",
        "Work values\n18_1 1.25\n18_2 -2.5\n18_3 30\n",
        "a,b/1.xvg 1.25\na,b/2.xvg -2.5\na,b/3.xvg 30\n",
        "# step work (kT)\n1 1.25\n2 -2.5\n3 30\n",
        "My runs,,\n,,\nrun,Work,seed\n1,1.25,7\n,,\n2,-2.5,8\n3,30,9\n",
        "Temperature,298\nrun,work\na,1.25\nb,-2.5\nc,30\n",
        "sep=;\nrun;W;\n1;1,25;\n2;-2,5;\n3;30;\n",
        'run,work\n"a, #1","1,25"\n"b","-2,5"\n"c","30"\n',
        "run,work\n,kT\n1,1.25\n2,-2.5\n3,30\n",
        "run\twork\tnote\n1\t1.25\t\n2\t-2.5\ta b\n3\t30\t\n",
        '"work"\n"1" 1.25\n"2" -2.5\n"3" 30\n',
        "forward,reverse\n1.25,0\n-2.5,0\n30,0\n",
        "é 1.25\nè -2.5\nê 30\n".encode("cp1252"),
        saved(np.save, WORK),
        saved(np.save, np.array([WORK], ">f4").T),
        saved(np.savez_compressed, forward=WORK, reverse=[0.0]),
        gzip.compress(saved(np.savez, WORK), mtime=0),
    ],
    ids=lambda content: repr(content[:24]),
)
def test_files_as_people_save_them_give_the_same_work(read, content):
    file = read(content)
    assert file.values.tolist() == WORK
    assert not file.warnings


@given(
    work=st.lists(st.floats(allow_nan=False, min_value=-1e300), min_size=1, max_size=20),
    separator=st.sampled_from(",;\t "),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
    above=st.sampled_from(["", "A title of the table\n", "# note\n"]),
    pack=st.sampled_from([bytes, gzip.compress]),
)
def test_what_is_written_is_read_back(read, work, separator, newline, encoding, above, pack):
    rows = "".join(f"{index}{separator}{value!r}\n" for index, value in enumerate(work))
    rows = rows.replace(".", ",") if separator == ";" else rows
    content = pack(f"{above}run{separator}energy\n{rows}".replace("\n", newline).encode(encoding))
    assert read(content, column="Energy").values.tolist() == read(content, column="2").values.tolist() == work


PIECES = ["1", "2.5", "-", ",", ";", "\t", " ", "\n", "\n", "\n", '"', "#", "work", "kT", "@ title ", "#! FIELDS "]


@given(st.lists(st.lists(st.sampled_from(PIECES), max_size=25).map("".join), min_size=10, max_size=10))
def test_any_text_is_read_or_refused_by_name(read, contents):
    for content in contents:
        try:
            assert len(read(content).values) > 0
        except InputError as error:
            assert "w.dat" in str(error)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1\n\n# c\nnan\n2\n", "line 4.*NaN"),
        ("NaN\n1\n2\n", "line 1.*NaN"),
        ("1\n-inf\n", "line 2.*−∞"),
        ("n/a\n1\n2\n", "line 1.*not a number"),
        ("1.2.3\n1\n2\n", "line 1.*not a number"),
        ("work\noops\n1\n2\n", "line 2.*not a number"),
        ("1\n#DIV/0!\n2\n", "line 2.*not a number"),
        ("1\n1_0\n2\n", "line 2.*not a number"),
        ('work\n1\n""\n2\n', "line 3.*missing"),
        ("d1.xvg\nd2.xvg 1\nd3.xvg 2\n", "line 1.*cut short"),
        ("a 1\nb 2\nc 3\nd", "line 4.*cut short"),
        ("run,work\n1,2.5\n2,3,5\n3,4.5\n4,1.5\n", "line 3.*3 cell"),
        ("a 1\nb 2\nc\nd 3 4\ne 5\nf 6\ng 7\n", "line 3.*1 cell"),
        ("id,W\n1,\n2,\n", "line 2.*missing"),
        ("id\n1\n2\n3\n4\n5\n", "counts the rows"),
        ("run,work\na,1\nb,2\nTotal,3\n", "line 4.*sums up"),
        ('run,work\n"a\nb",1\nc,2\n', "line 2.*quote"),
        ("1,25\n-2,5\n", "line 1.*--decimal-comma"),
        ("a 1,25\nb -2,5\n", "line 1.*--decimal-comma"),
        ("work\n1,250\n2,500\n", "line 2.*thousands"),
        ("run;work\na;1.250\nb;2,5\n", "line 3.*thousands"),
        ("1 2.5\n2 3.5\n", "line 1.*--column"),
        ("work (meV)\n1\n", "meV"),
        ("", "no work values"),
        ("1.5\n" * 50_000 + "x\n", "line 50001"),
        ("1 " * 2**20, "1 MB"),
        (gzip.compress(b"1\n2\n" * 99, mtime=0)[:-9], "cut short"),
        (saved(np.save, WORK)[:-3], "cut short"),
        (saved(np.savez, WORK)[:-30], "cut short"),
        (saved(np.save, [1, np.nan]), "index 1.*NaN"),
        (saved(np.save, np.ones((3, 2))), "--column"),
        (saved(np.savez, a=WORK, b=WORK), "--column"),
        (saved(np.save, WORK).replace(b"(3,), }" + b" " * 10, b"(30000000000,), }"), "limit"),
        (pickle.dumps(WORK), "pickle"),
        (gzip.compress(pickle.dumps(WORK), mtime=0), "pickle"),
        (saved(np.save, np.array(WORK, object)), "pickle"),
        (saved(np.savez, np.array(WORK, object)), "pickle"),
        (saved(lambda file: torch.save(torch.tensor(WORK), file)), "pickle"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "bytes",
)
def test_a_doubtful_file_is_refused_with_its_place_and_cause(read, content, cause):
    with pytest.raises(InputError, match=f"w.dat.*{cause}"):
        read(content)


def test_options_settle_what_a_file_leaves_open(read):
    assert read("1,25\n-2,5\n30\n", decimal_comma=True).values.tolist() == WORK
    assert read("1,25\n2,5\n", column="2").values.tolist() == [25, 5]
    assert read(",0\n0,1.25\n1,-2.5\n2,30\n", column="2").values.tolist() == WORK
    assert read(saved(np.save, np.array([[0, 0, 0], WORK]).T), column="2").values.tolist() == WORK


def test_a_title_that_may_be_a_path_is_reported(read):
    assert "line 1" in read("about 0.5\n1.25\n-2.5\n30\n").warnings[0]


@pytest.mark.parametrize(
    ("content", "units", "temperature"),
    [
        ("heat (eV),work (kcal/mol)\n1,2\n", {"kcal/mol"}, None),
        ("# heat (eV) work\n1 2\n", set(), None),
        ("# Work in kJ/mol at 298.15 K\n1\n", {"kJ/mol"}, 298.15),
        ("Temperature (K);310,5\nrun;work\n;eV\na;1\n", {"eV"}, 310.5),
        ("# kT = 2.49, k = 1000 kJ/mol/nm^2\n1\n", set(), None),
    ],
)
def test_the_header_gives_the_unit_of_the_work_only(read, content, units, temperature):
    file = read(content)
    assert (file.units, file.temperature) == (units, temperature)


@pytest.mark.parametrize("limit", ["MOST_BYTES", "MOST_VALUES"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_input_beyond_the_limits_is_refused(read, monkeypatch, limit, pack):
    monkeypatch.setattr(source, limit, 1000)
    with pytest.raises(InputError, match="limit"):
        read(pack(b"1\n" * 5000))
