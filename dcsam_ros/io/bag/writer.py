"""Writing an input as a ROS 2 bag."""

import os
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Final

import numpy as np
from rosbags.interfaces import Connection, Nodetype
from rosbags.rosbag2 import StoragePlugin, Writer

from dcsam_ros.errors import InputError
from dcsam_ros.io.bag.typestores import jazzy_types
from dcsam_ros.io.events import Event, StereoEvent
from dcsam_ros.io.files.atomic import make_folder
from dcsam_ros.io.msgs.decode import nanoseconds
from dcsam_ros.io.msgs.encode import EventEncoder

_BAG_VERSION: Final = 8  # Jazzy reads it, and so do later releases


def write_bag(
    events: Iterable[Event], path: Path, storage: str = "mcap", optical_axes: bool = True
) -> int:
    """Write a new bag folder, which appears only once it is whole. Return its message count."""
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise InputError(f"{path} exists already; a bag needs a new folder")
    path = path.resolve()
    scratch = make_folder(path.parent) / f".{os.getpid()}.{path.name}"
    store, count = jazzy_types(), 0
    connections: dict[str, Connection] = {}
    try:
        plugin = StoragePlugin[storage.upper()]
        with Writer(scratch / path.name, version=_BAG_VERSION, storage_plugin=plugin) as writer:
            for topic, message in _messages(events, EventEncoder(optical_axes)):
                kind = message.__msgtype__
                if topic not in connections:
                    connections[topic] = writer.add_connection(topic, kind, typestore=store)
                data = store.serialize_cdr(message, kind)
                stamped = getattr(message, "transforms", [message])[0]
                writer.write(connections[topic], nanoseconds(stamped), data)
                count += 1
        (scratch / path.name).replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror}") from None
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    return count


def new_message(kind: str, **fields: Any) -> Any:
    """A message of rosbags' kind. Fields are zero unless given; a dict fills an inner message."""
    store = jazzy_types()
    values = {}
    for name, (node, detail) in store.fielddefs[kind][1]:
        given = fields.pop(name, None)
        values[name] = _value(node, detail, given)
    if fields:
        raise TypeError(f"{kind} has no field {', '.join(fields)}")
    return store.types[kind](**values)


def _value(node: Nodetype, detail: Any, given: Any) -> Any:
    if node == Nodetype.NAME:
        return new_message(detail, **given or {}) if isinstance(given, dict | None) else given
    if node == Nodetype.BASE:
        return given or ("" if detail[0] == "string" else 0)
    (inner, inner_detail), length = detail
    if inner == Nodetype.NAME:
        return [_value(inner, inner_detail, item) for item in given or ()]
    empty = np.zeros(length if node == Nodetype.ARRAY else 0)
    return np.ravel(empty if given is None else given).astype(inner_detail[0], copy=False)


def _messages(events: Iterable[Event], encoder: EventEncoder) -> Iterator[tuple[str, Any]]:
    for event in events:
        for topic, (kind, fields) in encoder.messages(event):
            if isinstance(event, StereoEvent):
                name = "image_raw" if "image" in topic else "camera_info"
                topic = f"kitti/{fields['header']['frame_id']}/{name}"
            yield f"/{topic}", new_message(kind, **fields)
