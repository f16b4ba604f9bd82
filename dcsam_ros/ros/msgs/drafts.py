"""rclpy's odometry, detections and images, built from the drafts of `io.msgs.encode`."""

from array import array
from importlib import import_module
from typing import Any

import numpy as np

from dcsam_ros.io.msgs.encode import Draft, Fields


def build(draft: Draft) -> Any:
    kind, fields = draft
    package, *_, name = kind.split("/")
    return _filled(getattr(import_module(f"{package}.msg"), name)(), fields)


def _filled(message: Any, fields: Fields) -> Any:
    for name, value in fields.items():
        blank = getattr(message, name)
        if isinstance(value, dict):
            value = _filled(blank, value)
        elif isinstance(blank, list):
            kind = message.get_fields_and_field_types()[name].removeprefix("sequence<")[:-1]
            value = [build((kind, item)) for item in value]
        elif isinstance(blank, array):  # any other type is checked item by item
            value = array(blank.typecode, np.asarray(value, blank.typecode).tobytes())
        elif isinstance(blank, np.ndarray):
            value = np.ravel(value).astype(blank.dtype)
        elif isinstance(blank, int | float):  # a number of another type would arrive as garbage
            value = type(blank)(value)
        setattr(message, name, value)
    return message
