"""The map file: it opens whole, or says why not."""

import io
import json
import subprocess
import sys
import time
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from dcsam_ros.errors import InputError
from dcsam_ros.io import maps
from dcsam_ros.io.maps import read_map, write_map
from dcsam_ros.slam import SemanticSlam

# A short simulated drive for each format version. These files never change.
FIXTURES = Path(__file__).parents[1] / "data"
CURRENT = FIXTURES / f"map-v{maps.VERSION}.dcsam"


def assert_same(one, other):
    assert one.classes == other.classes
    assert one.tables.keys() == other.tables.keys()
    for name, rows in one.tables.items():
        np.testing.assert_array_equal(rows, other[name])


def rewritten(path, **members):
    """A copy of the current fixture with some members replaced."""
    with zipfile.ZipFile(CURRENT) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            target.writestr(name, members.get(name.partition(".")[0], source.read(name)))
    return path


def npy(rows):
    file = io.BytesIO()
    np.save(file, rows)
    return file.getvalue()


@pytest.mark.parametrize("version", range(1, maps.VERSION + 1))
def test_every_format_version_opens_whole(version):
    saved = read_map(FIXTURES / f"map-v{version}.dcsam")
    slam = SemanticSlam(saved=saved)
    slam.set_pose(np.eye(4))
    slam.add_odometry(0.0, np.eye(4))
    world = slam.finish().map
    assert (world.first, len(world.landmarks), len(world.closures)) == (23, 23, 1)
    assert sum(landmark.sightings for landmark in world.landmarks) == 700
    assert {landmark.class_name for landmark in world.landmarks} == {"car", "truck"}
    np.testing.assert_allclose(world.landmarks[-1].position, [-0.56, 21.837, -0.848], atol=0.02)


def test_a_map_is_written_as_it_was_read(tmp_path):
    write_map(read_map(CURRENT), tmp_path / "copy.dcsam")
    assert_same(read_map(tmp_path / "copy.dcsam"), read_map(CURRENT))


def test_a_truncated_map_is_refused(tmp_path):
    content, path = CURRENT.read_bytes(), tmp_path / "short.dcsam"
    for size in np.linspace(0, len(content) - 1, 40).astype(int):
        path.write_bytes(content[:size])
        with pytest.raises(InputError, match=r"short.dcsam: not a map, or a truncated"):
            read_map(path)


def test_a_damaged_map_is_refused_or_unharmed(tmp_path):
    rng, path, whole = np.random.default_rng(0), tmp_path / "damaged.dcsam", read_map(CURRENT)
    refused = 0
    for _ in range(150):
        content = bytearray(CURRENT.read_bytes())
        # Half the damage goes to the archive's index, which has no checksum.
        content[rng.integers(len(content) - 800 if rng.random() < 0.5 else 0, len(content))] ^= (
            1 << rng.integers(8)
        )
        path.write_bytes(content)
        try:
            assert_same(read_map(path), whole)
        except InputError:
            refused += 1
    assert refused > 75


def test_a_map_from_a_newer_version_says_so(tmp_path):
    header = json.dumps({"format": maps.FORMAT, "version": maps.VERSION + 1})
    with pytest.raises(InputError, match=f"format version {maps.VERSION + 1}.*upgrade"):
        read_map(rewritten(tmp_path / "new.dcsam", map=header))


@pytest.mark.parametrize(
    ("table", "column", "value", "cause"),
    [
        ("measurements", "keyframe", 10**6, "measurements.keyframe"),
        ("labels", "class", 7, "labels.class"),
        ("landmarks", "position", np.nan, "landmarks.position"),
        ("steps", "covariance", 0.0, "steps.covariance"),
        ("keyframes", "world_T_body", 0.0, "keyframes.world_T_body"),
        ("steps", "end", 0, "not all connected"),
        ("tracks", "landmark", 0, "landmarks were never seen"),
        ("landmarks", "id", 3, "ids do not rise"),
    ],
)
def test_impossible_content_is_named(tmp_path, table, column, value, cause):
    rows = read_map(CURRENT)[table]
    rows[column] = value
    with pytest.raises(InputError, match=cause):
        read_map(rewritten(tmp_path / "odd.dcsam", **{table: npy(rows)}))


def test_a_pickle_is_never_loaded(tmp_path):
    with pytest.raises(InputError, match="has other columns"):
        read_map(rewritten(tmp_path / "pickled.dcsam", steps=npy(np.array([{}], dtype=object))))


def test_a_map_that_unpacks_too_large_is_refused_unread(monkeypatch):
    monkeypatch.setattr(maps, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="the limit is 1000"):
        read_map(CURRENT)


def test_a_missing_map_is_named(tmp_path):
    with pytest.raises(InputError, match=r"nowhere.dcsam: No such file"):
        read_map(tmp_path / "nowhere.dcsam")


def writer(path, code):
    start = "import sys; from dcsam_ros.io.maps import *; "
    start += "saved, path = read_map(sys.argv[1]), sys.argv[2]\n"
    command = [sys.executable, "-c", start + code, CURRENT, path]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def test_a_write_that_runs_out_of_space_leaves_the_old_map(tmp_path):
    path = tmp_path / "map.dcsam"
    path.write_bytes(CURRENT.read_bytes())
    code = "import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (5000, 5000)); write_map(saved, path)"
    assert "map.dcsam: cannot write" in writer(path, code).communicate()[1]
    assert path.read_bytes() == CURRENT.read_bytes()
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("seconds", [0.0, 0.013, 0.031])
def test_the_last_save_opens_whole_after_a_kill(tmp_path, seconds):
    path = tmp_path / "map.dcsam"
    with writer(path, "while True: write_map(saved, path); print(flush=True)") as process:
        process.stdout.readline()
        time.sleep(seconds)
        process.kill()
    assert_same(read_map(path), read_map(CURRENT))


def test_an_optional_table_that_this_version_does_not_know_is_kept(tmp_path, caplog):
    saved, rows = read_map(CURRENT), np.array([(3, 1.5)], dtype=[("keyframe", "<i8"), ("x", "<f8")])
    write_map(replace(saved, tables=saved.tables | {"future": rows}), tmp_path / "more.dcsam")
    slam = SemanticSlam(saved=read_map(tmp_path / "more.dcsam"))
    assert "keeps, but cannot use: future" in caplog.text
    slam.set_pose(np.eye(4))
    slam.add_odometry(0.0, np.eye(4))
    slam.finish()
    assert len(slam.snapshot()["keyframes"]) > len(saved["keyframes"])
    np.testing.assert_array_equal(slam.snapshot()["future"], rows)


def test_a_map_that_has_lost_an_optional_table_is_refused(tmp_path):
    header = {"format": maps.FORMAT, "version": 1, "classes": ["car", "truck"]}
    path = rewritten(
        tmp_path / "less.dcsam", map=json.dumps(header | {"optional_tables": ["gone"]})
    )
    with pytest.raises(InputError, match=r"damaged.*gone"):
        read_map(path)
