import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dcsam_ros.errors import InputError
from dcsam_ros.io.clouds import read_cloud

POINTS = [[1.5, -2.0, 3.0], [0.25, 5.0, 6.0]]
HEADER = """ply
format {} 1.0
comment a camera comes first
element camera 1
property short view
element vertex 3
property uchar red
property float x
property double y
property float32 z
element face 1
property list uchar int vertex_indices
end_header
"""
TEXT_PLY = HEADER.format("ascii") + "7\n255 1.5 -2 3\n0 nan nan nan\n9 0.25 5 6\n3 0 1 2\n"


def binary_ply(order, name):
    layout = np.dtype("u1, f4, f8, f4").newbyteorder(order)
    rows = np.array([(10, *POINTS[0]), (13, *[np.nan] * 3), (0, *POINTS[1])], layout)
    return HEADER.format(f"binary_{name}_endian").encode() + b"\n\0" + rows.tobytes()


def read(folder, data):
    (folder / "cloud").write_bytes(data.encode() if isinstance(data, str) else data)
    return read_cloud(folder / "cloud")


@pytest.mark.parametrize(
    "data",
    [
        "1.5 -2 3\n0.25 5 6",
        "X,Y,Z,intensity\r\n1.5,-2,3,80\r\n0.25,5,6,90\r\n",
        "// scan 4\n1,5;-2;3\n\n0,25;5;6\n".encode("utf-16"),
        TEXT_PLY,
        TEXT_PLY.replace("\n", "\r\n").encode("utf-8-sig"),
        binary_ply("<", "little"),
        binary_ply(">", "big"),
    ],
    ids=range(7),
)
def test_every_form_gives_the_same_points(tmp_path, data):
    assert read(tmp_path, data).tolist() == POINTS


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("1 2\n3 4", "line 1: a point needs 3 numbers"),
        ("1 2 3\n4 nan 6", "line 2: 'nan'"),
        (TEXT_PLY.replace("9 0.25", "0.25"), "line 17: a vertex needs 4 numbers"),
        (TEXT_PLY.replace("float x", "real x"), "line 8: 'property real x'"),
        (TEXT_PLY.replace("float x", "float w"), "no vertices with x, y and z"),
        (TEXT_PLY.replace("vertex 3", "vertex 30"), "ends before its 30 vertices"),
        (TEXT_PLY.replace("end_header", ""), "no end_header"),
        (binary_ply("<", "little")[:-1], "ends before its 3 vertices"),
    ],
    ids=range(8),
)
def test_faults_are_named(tmp_path, data, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, data)


@settings(max_examples=150, derandomize=True, database=None, deadline=None)
@given(
    st.sampled_from([TEXT_PLY.encode(), binary_ply("<", "little")]),
    st.integers(0, 280),
    st.integers(0, 25),
    st.binary(max_size=4),
)
def test_a_damaged_file_gives_finite_points_or_is_refused(tmp_path_factory, data, at, cut, patch):
    with contextlib.suppress(InputError):
        points = read(tmp_path_factory.getbasetemp(), data[:at] + patch + data[at + cut :])
        assert points.shape[1] == 3
        assert np.isfinite(points).all()
