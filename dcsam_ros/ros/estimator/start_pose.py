"""Where the robot starts in a saved map, and the note of where it last was."""

import json
import zlib
from pathlib import Path

import numpy as np

from dcsam_ros.arrays import Transform
from dcsam_ros.errors import InputError
from dcsam_ros.io.files.atomic import write_text
from dcsam_ros.io.files.text import read_text
from dcsam_ros.io.params.node_settings import SlamNodeSettings
from dcsam_ros.ros.estimator.protocol import InitialPose
from dcsam_ros.ros.msgs.conversion import map_T_level
from dcsam_ros.slam import SavedMap
from dcsam_ros.slam.core.geometry import inverse
from dcsam_ros.slam.inputs import checked_transform

LAST_POSE_FILE = "last_pose.json"


class LastPose:
    """A run may leave its map as it is, so the pose has a file of its own in `out`."""

    def __init__(self, out: str, saved: SavedMap) -> None:
        self.path = Path(out).expanduser() / LAST_POSE_FILE if out else None
        self._checksum = zlib.crc32(saved["keyframes"]["world_T_body"].tobytes())

    def write(self, map_T_body: Transform) -> None:
        if self.path:
            note = {"map": self._checksum, "map_T_body": map_T_body.tolist()}
            write_text(self.path, json.dumps(note) + "\n")

    def read(self) -> Transform | None:
        """None unless the note is about this very map."""
        if not (self.path and self.path.is_file()):
            return None
        text = read_text(self.path)
        try:
            note = json.loads(text)
            pose = checked_transform(note["map_T_body"], "the pose")
            return pose if note["map"] == self._checksum else None
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{self.path}: this is not a saved pose; delete it") from None


def start_pose(settings: SlamNodeSettings, saved: SavedMap) -> tuple[InitialPose, str]:
    """What the setting `start_pose` stands for, and that in words."""
    keyframes = saved["keyframes"]["world_T_body"]
    if settings.start_pose == "first":
        return InitialPose(keyframes[0], None, False), "where mapping began"
    if settings.start_pose == "last":
        note = LastPose(settings.out, saved)
        if (pose := note.read()) is not None:
            return InitialPose(pose, None, False), f"at the pose in {note.path}"
        return InitialPose(keyframes[-1], None, False), "where mapping ended"
    pose, is_flat = settings.start_numbers()
    level = map_T_level(settings.optical_axes) if is_flat else np.eye(4)
    return InitialPose(level @ pose @ inverse(level), None, is_flat), f"at {settings.start_pose}"
