"""Bags as recorders really leave them: whole, or read in part with a warning that says how much."""

import os
import shutil
import sqlite3
import struct
from contextlib import closing

import pytest
import recordings as make
from rosbags.rosbag2 import CompressionFormat, CompressionMode
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from dcsam_ros.errors import InputError
from dcsam_ros.io.bag.reader import Bag
from dcsam_ros.io.bag.storage.compression import zstd
from dcsam_ros.io.bag.typestores import jazzy_types
from dcsam_ros.io.sources import open_input

ODOMETRY = "nav_msgs/msg/Odometry"


def poses(stamps):
    return [("/odom", make.odometry(stamp)) for stamp in stamps]


def stamps_in(path):
    with open_input(path) as source:
        return [event.stamp for event in source]


def warnings(caplog):
    return [text for text in caplog.messages if "has no detections" not in text]


def split_bag(folder, storage="sqlite3", parts=3):
    """Parts of four poses each, with no metadata."""
    (folder / "bag").mkdir()
    for part in range(parts):
        single = make.record(
            folder / f"part{part}", poses(range(4 * part + 1, 4 * part + 5)), storage
        )
        file = next(single.glob("part*"))
        yield file.rename(folder / f"bag/bag_{part}{file.suffix}")


def change(bag, *statements):
    with closing(sqlite3.connect(next(bag.glob("*.db3")))) as database, database:
        for statement in statements:
            database.execute(statement)


def unchunked_mcap(path, messages, other_encoding="unknown"):
    """(time, pose's stamp) pairs beside an undefined topic, with neither chunks nor a summary."""

    def record(opcode, body):
        return struct.pack("<BQ", opcode, len(body)) + body

    def texts(*words):
        return b"".join(struct.pack("<I", len(word)) + word.encode() for word in words)

    data = b"\x89MCAP0\r\n" + record(1, texts("ros2", ""))
    for id_, topic, kind, encoding in (
        (1, "/odom", ODOMETRY, ""),
        (2, "/x", "a/msg/B", other_encoding),
    ):
        data += record(3, struct.pack("<H", id_) + texts(kind, encoding, ""))
        data += record(4, struct.pack("<HH", id_, id_) + texts(topic, "cdr", ""))
    data += record(5, struct.pack("<HIQQ", 2, 0, 0, 0) + b"\0\1\0\0")
    for time, stamp in messages:
        payload = bytes(jazzy_types().serialize_cdr(make.odometry(stamp), ODOMETRY))
        data += record(5, struct.pack("<HIQQ", 1, 0, time, time) + payload)
    path.write_bytes(data + record(15, bytes(4)) + record(2, bytes(20)) + b"\x89MCAP0\r\n")
    return path


@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
def test_a_recorder_that_was_killed_while_compressing(tmp_path, storage, caplog):
    *finished, last = split_bag(tmp_path, storage)
    for part in finished:
        part.with_name(f"{part.name}.zstd").write_bytes(zstd.compress(part.read_bytes()))
        part.unlink()
    last.with_name(f"{last.name}.zstd").write_bytes(zstd.compress(last.read_bytes())[:50])
    assert (stamps_in(tmp_path / "bag"), warnings(caplog)) == (list(range(1, 13)), [])


def test_compressed_messages_need_no_metadata(tmp_path):
    compression = CompressionMode.MESSAGE, CompressionFormat.ZSTD
    bag = make.record(tmp_path / "bag", poses([1, 2]), "sqlite3", compression)
    (bag / "metadata.yaml").unlink()
    assert stamps_in(bag) == [1, 2]


@pytest.mark.parametrize("mode", ["WAL", "DELETE"])
def test_a_killed_recorders_journal_is_replayed_and_left_as_it_is(tmp_path, mode):
    bag = make.record(tmp_path / "bag", poses([1, 2, 3]), "sqlite3")
    with closing(sqlite3.connect(next(bag.glob("*.db3")), isolation_level=None)) as database:
        last = database.execute("SELECT * FROM messages WHERE id = 3").fetchone()
        database.execute("DELETE FROM messages WHERE id = 3")
        database.executescript(f"PRAGMA journal_mode = {mode}; PRAGMA cache_size = 1")
        database.execute("INSERT INTO messages VALUES (?, ?, ?, ?)", last)
        database.execute("BEGIN")  # and never committed
        database.execute("UPDATE messages SET data = zeroblob(100000)")
        killed = shutil.copytree(bag, tmp_path / "killed", ignore=shutil.ignore_patterns("*-shm"))
    before = {file: file.read_bytes() for file in killed.iterdir()}
    assert len(before) == 3
    assert stamps_in(killed) == [1, 2, 3]
    assert {file: file.read_bytes() for file in before} == before


@pytest.mark.parametrize("padding", [0, 500])
def test_an_mcap_that_was_cut_short_is_read_as_far_as_it_is_whole(tmp_path, caplog, padding):
    filler = "/image", make.image(make.noise(shape=(1100, 1000)))  # ends a chunk
    bag = make.record(tmp_path / "bag", [*poses([1, 2]), filler, *poses([3]), filler, *poses([4])])
    data = (file := next(bag.glob("*.mcap"))).read_bytes()
    file.write_bytes(data[: len(data) * 3 // 4] + bytes(padding))
    assert stamps_in(bag) == [1, 2]
    assert "3 messages are whole, and its last 55" in warnings(caplog)[0]
    assert "lists 6 messages, but the files hold 3; 3 are missing" in warnings(caplog)[1]


def test_a_damaged_chunk_says_how_much_is_lost(tmp_path):
    filler = "/image", make.image(make.noise(shape=(1100, 1000)))
    compression = CompressionMode.STORAGE, CompressionFormat.ZSTD
    bag = make.record(
        tmp_path / "bag", [*poses([1, 2]), filler, *poses([3]), filler], "mcap", compression
    )
    data = (file := next(bag.glob("*.mcap"))).read_bytes()
    start = data.rindex(b"\x28\xb5\x2f\xfd")
    file.write_bytes(data[:start] + bytes(8) + data[start + 8 :])
    with closing(Bag(bag)) as opened, pytest.raises(InputError, match="of 3 messages are left out"):
        list(opened.messages(["/odom"]))


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (os.unlink, "1 of the parts 0 to 2 are missing"),
        (lambda part: os.truncate(part, 5000), "its 5000 bytes are left out"),
    ],
)
def test_a_lost_part_costs_only_itself(tmp_path, caplog, harm, message):
    harm(list(split_bag(tmp_path))[1])
    assert stamps_in(tmp_path / "bag") == [1, 2, 3, 4, 9, 10, 11, 12]
    (warning,) = warnings(caplog)
    assert message in warning


def test_one_part_of_several_is_read_with_a_warning(tmp_path, caplog):
    first, _, _ = split_bag(tmp_path)
    (tmp_path / "bag/metadata.yaml").touch()
    assert stamps_in(first) == [1, 2, 3, 4]
    assert "is 1 of 3 parts" in caplog.text


@pytest.mark.parametrize("encoding", ["unknown", ""])
def test_a_definition_that_the_recorder_did_not_find_does_no_harm(tmp_path, encoding):
    bag = make.record(tmp_path / "bag", [*poses([1]), ("/x", make.camera_info())], "sqlite3")
    change(bag, f"UPDATE message_definitions SET encoding = '{encoding}'")
    assert (
        stamps_in(bag) == stamps_in(unchunked_mcap(tmp_path / "a.mcap", [(5, 1)], encoding)) == [1]
    )


def test_an_unchunked_mcap_may_be_out_of_order(tmp_path, caplog):
    messages = [(10**9, 1), (2 * 10**9 + 50_000, 3), (2 * 10**9, 2), (4 * 10**9, 4)]
    assert stamps_in(unchunked_mcap(tmp_path / "a.mcap", messages)) == [1, 2, 3, 4]
    assert not warnings(caplog)


@pytest.mark.parametrize("name", ["run#1", "a%20b", "why?", "größe 2"])
def test_a_folder_may_have_any_name(tmp_path, name):
    bag = make.record(tmp_path / "bag", poses([1, 2]), "sqlite3")
    assert stamps_in(bag.rename(tmp_path / name)) == [1, 2]


def test_a_topic_that_changes_its_type_says_what_is_left_out(tmp_path, caplog):
    bag = make.record(tmp_path / "bag", [*poses([1, 2]), ("/x", make.camera_info())], "sqlite3")
    change(bag, "UPDATE topics SET name = '/odom'")
    assert stamps_in(bag) == [1, 2]
    (warning,) = warnings(caplog)
    assert "/odom: 1 messages of the type sensor_msgs/msg/CameraInfo are left out" in warning


@pytest.mark.parametrize("dimensions", [2, 3])
def test_foxys_detections(tmp_path, dimensions):
    """The fields are those of vision_msgs 2.0.0. Foxy's bags carry no definitions."""
    store, source = get_typestore(Stores.ROS2_FOXY), {2: "Image", 3: "PointCloud2"}[dimensions]
    for name, text in {
        "BoundingBox2D": "geometry_msgs/Pose2D center; float64 size_x; float64 size_y",
        "BoundingBox3D": "geometry_msgs/Pose center; geometry_msgs/Vector3 size",
        "ObjectHypothesisWithPose": "string id; float64 score; geometry_msgs/PoseWithCovariance p",
        "Entry": "std_msgs/Header header; ObjectHypothesisWithPose[] results; "
        f"BoundingBox{dimensions}D bbox; sensor_msgs/{source} source; bool is_tracking; string id",
        "Array": "std_msgs/Header header; Entry[] detections",
    }.items():
        store.register(get_types_from_msg(text.replace("; ", "\n"), f"foxy/msg/{name}"))

    def foxy(name, *fields):
        return store.types[f"foxy/msg/{name}"](*fields)

    placed = make.odometry(1.0, (7, 8, 9))
    if dimensions == 2:
        bbox = foxy("BoundingBox2D", store.types["geometry_msgs/msg/Pose2D"](30, 20, 0), 10, 8)
    else:
        bbox = foxy("BoundingBox3D", placed.pose.pose, placed.pose.pose.position)
    result = foxy("ObjectHypothesisWithPose", "car", 0.5, placed.pose)
    blank = make.new_message(f"sensor_msgs/msg/{source}")
    entry = foxy("Entry", placed.header, [result], bbox, blank, False, "")
    header = make.points(1.0, []).header
    data = store.serialize_cdr(foxy("Array", header, [entry, entry]), "foxy/msg/Array")
    kind = make.boxes(1, []) if dimensions == 2 else make.points(1, [])
    entries = [("/odom", placed), ("/info", make.camera_info()), ("/found", kind, data)]
    change(
        bag := make.record(tmp_path / "bag", entries, "sqlite3"), "DROP TABLE message_definitions"
    )
    with open_input(bag) as opened:
        _, event = opened
    found = [(d.class_name, d.confidence, *d.position, d.box) for d in event.detections]
    assert found == [("car", 0.5, 7, 8, 9, (25, 16, 35, 24) if dimensions == 2 else None)] * 2
