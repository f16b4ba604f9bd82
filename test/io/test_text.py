"""Files as people save them give the clean file's numbers."""

import csv
import os

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dcsam_ros.errors import InputError
from dcsam_ros.io.files.atomic import replacing, write_text
from dcsam_ros.io.files.csv_tables import read_table, write_table
from dcsam_ros.io.files.text import read_numbers, read_text

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=150,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


@st.composite
def saved(draw, header=False):
    """A table of numbers, and the bytes that some program might save it as."""
    width = draw(st.integers(1 + header, 8))
    row = st.lists(st.floats(-1e6, 1e6), min_size=width, max_size=width)
    rows = draw(st.lists(row, min_size=1, max_size=5))
    dialects = [(" ", "."), ("\t", "."), (",", "."), (", ", "."), (";", ".")]
    separator, mark = draw(st.sampled_from([*dialects, (";", ","), ("\t", ","), (" ", ",")]))
    lines = [separator.join(f"{value:.16e}".replace(".", mark) for value in row) for row in rows]
    if header:
        case = draw(st.sampled_from([str.lower, str.upper, str.title]))
        lines.insert(0, separator.join(case(f"col_{index}") for index in range(width)))
    for extra in draw(st.lists(st.sampled_from(["", "  ", "# größe; 1,5", ";;;", "// 1 2"]))):
        lines.insert(draw(st.integers(0, len(lines))), extra)
    lines[:0] = draw(st.sampled_from([[], ["Fahrt über Land, run 5"], ["sep=;"]]))
    end = draw(st.sampled_from(["\n", "\r\n", "\r"]))
    text = end.join(lines) + draw(st.sampled_from(["", end]))
    return np.array(rows), text.encode(draw(st.sampled_from(ENCODINGS)))


@seeded
@given(saved())
def test_rows_of_numbers_survive_any_dialect(tmp_path, case):
    rows, data = case
    (tmp_path / "file").write_bytes(data)
    assert np.array_equal(read_numbers(tmp_path / "file", [rows.shape[1]])[0], rows)


@seeded
@given(saved(header=True))
def test_tables_survive_any_dialect(tmp_path, case):
    rows, data = case
    (tmp_path / "file").write_bytes(data)
    columns = [f"col_{index}" for index in range(rows.shape[1])]
    assert np.array_equal(read_table(tmp_path / "file", columns).numbers(*columns), rows)


@seeded
@given(st.binary(max_size=60) | st.text('019.,;e-"# \t\nab', max_size=60).map(str.encode))
def test_any_bytes_give_numbers_or_one_line_that_names_the_file(tmp_path, data):
    path = tmp_path / "file"
    path.write_bytes(b"a,b\n" + data)
    for read in (lambda: read_numbers(path)[0], lambda: read_table(path, "ab").numbers("a", "b")):
        try:
            assert np.isfinite(read()).all()
        except InputError as error:
            assert str(error).startswith(str(path))
            assert "\n" not in str(error)


@seeded
@given(st.text("=+-@'\",;#é car2", min_size=1).filter(lambda name: name == name.strip()))
def test_names_stay_text_and_come_back(tmp_path, name):
    write_table(tmp_path / "file", ["x", "name"], [[-1.5, name]])
    with (tmp_path / "file").open(encoding="utf-8") as file:
        number, cell = list(csv.reader(file))[1]
    assert number == "-1.5"
    assert cell[0] not in "=+-@"
    assert read_table(tmp_path / "file", ["name"]).texts("name") == [name]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# note\n1 2 3\n\n4 5\n", "line 4: expected 3 numbers, found 2"),
        ("1 2 3\n4 x 6\n", "line 2: 'x' is not a finite number"),
        ("1 2 3\n4 nan 6\n", "line 2: 'nan' is not a finite number"),
        ("1 2 3\n4 1_0 6\n", "line 2: '1_0' is not a finite number"),
        ("1,2,3\n4,,6\n", "line 2: '' is not a finite number"),
        ("l.0 2 3\n4 5 6\n", "line 1: 'l.0' is not a finite number"),
        ("1,2,3\n#REF!,5,6\n", "line 2: '#REF!,5,6' begins with a spreadsheet's error"),
        ("only a title\n", "no rows of numbers"),
    ],
)
def test_faults_in_rows_name_their_line(tmp_path, text, message):
    (tmp_path / "file").write_text(text)
    with pytest.raises(InputError, match=message):
        read_numbers(tmp_path / "file")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b'a,b\n"1,234",0.5\n', "line 2: a '1,234' is ambiguous"),
        (b"a;b\n1.234;0,5\n", "line 2: a '1.234' is ambiguous"),
        (b"a,b\n1,5,0,5\n", "line 2: expected 2 cells, found 4"),
        (b"title\n\na,c\n1,2\n", "line 3: the header has no column b"),
        (b'a,b\n1,x\n\n2,"y\n3,z\n', "line 4: .*check the quotes"),
        (b"a,b\n#REF!,2\n", "line 2: a '#REF!' is not a finite number"),
        (b"a,b,A\n1,2,3\n", "two columns named a"),
        (b"a,b\n1,caf\xe9\n", "line 2: b .* is not UTF-8"),
    ],
)
def test_ambiguous_tables_name_the_cause(tmp_path, data, message):
    (tmp_path / "file").write_bytes(data)
    with pytest.raises(InputError, match=message):
        table = read_table(tmp_path / "file", ["a", "b"])
        table.numbers("a")
        table.texts("b")


@pytest.mark.parametrize(
    "text", ["# a,b\n1,2\n", "# columns a and b\na,b\n1,2\n", "a,b,\n1,2,\na,b,\n", ",a,b\n0,1,2\n"]
)
def test_headers_of_numpy_pandas_and_joined_files(tmp_path, text):
    (tmp_path / "file").write_text(text)
    assert read_table(tmp_path / "file", ["a", "b"]).numbers("a", "b").tolist() == [[1, 2]]


@pytest.mark.parametrize("cell", ["1,234.5", "1.234,5", "1\xa0234,5", "1'234.5", "\uff11234.5"])
def test_clear_spellings_of_a_number_and_of_an_accent(tmp_path, cell):
    (tmp_path / "file").write_text(f"```\na;b\n{cell};Mu\u0308ll\n```", encoding="utf-8")
    table = read_table(tmp_path / "file", ["a", "b"])
    assert (table.numbers("a").item(), table.texts("b")) == (1234.5, ["Müll"])


def test_a_binary_file_is_refused(tmp_path):
    (tmp_path / "file").write_bytes(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR")
    with pytest.raises(InputError, match="not a text file"):
        read_text(tmp_path / "file")


def test_a_failed_write_leaves_the_old_file_and_no_scratch(tmp_path):
    write_text(tmp_path / "file", "old")
    with pytest.raises(InputError, match="file: cannot write"), replacing(tmp_path / "file") as new:
        new.write_text("half")
        (new / "below a file").write_text("")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("file", "old")]


def test_a_pipe_or_device_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        write_text(pipe, "through")
        assert (reader.read(), pipe.is_fifo()) == ("through", True)
