"""The part of TF that a sensor's mounting and the way up need."""

from bisect import bisect_left
from collections import deque
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from dcsam_ros.arrays import Transform
from dcsam_ros.errors import InputError
from dcsam_ros.io.events import Vector
from dcsam_ros.io.msgs.decode import field, pose_matrix, seconds, xyz
from dcsam_ros.io.msgs.stamp_order import JUMP_SECONDS

# A camera that looks along the x axis of a body whose z is up (REP 103).
BODY_T_OPTICAL = np.array([[0.0, 0, 1, 0], [-1, 0, 0, 0], [0, -1, 0, 0], [0, 0, 0, 1]])

_UPRIGHT = ("base_link", "base_footprint")  # REP 103 gives these z up, whatever their prefix
_MAX_FRAMES = 10_000
_HISTORY = 500  # samples of each moving frame


def frame_name(frame_id: str) -> str:
    """ROS 1 often wrote a leading slash."""
    return frame_id.lstrip("/")


def unjoined_warning(body: str, sensor: str) -> str:
    return (
        f"TF does not join '{body}' to '{sensor}', so they are taken as one frame; "
        "if they are not, set the parameter 'mounting'"
    )


class TfTree:
    """Frames and their parents. Moving frames are interpolated, and held beyond their ends."""

    def __init__(self) -> None:
        self._parents: dict[str, str] = {}
        self._samples: dict[str, deque[tuple[float, Any]]] = {}
        self._moving: set[str] = set()
        self._upright: set[str] = set()

    def add(self, message: Any, static: bool = False) -> None:
        """Take a tf2_msgs/TFMessage."""
        for link in message.transforms:
            self.add_link(
                link.header.frame_id, link.child_frame_id, seconds(link), link.transform, static
            )

    def add_link(
        self, parent: str, child: str, stamp: float, transform: Any, static: bool = False
    ) -> None:
        """Take a geometry_msgs/Transform or Pose."""
        parent, child = frame_name(parent), frame_name(child)
        if child not in self._parents and len(self._parents) >= _MAX_FRAMES:
            return
        samples = self._samples.setdefault(child, deque(maxlen=_HISTORY))
        if static or self._parents.get(child) != parent or stamp < samples[0][0]:
            samples.clear()
        elif len(samples) > 1 and samples[-2][0] < stamp < samples[-1][0] - JUMP_SECONDS:
            samples.pop()  # a wrong, future stamp would shut out all that follow
        self._parents[child] = parent
        if static:
            self._upright.update(name for name in (parent, child) if name.endswith(_UPRIGHT))
        else:
            self._moving.add(child)
        if not samples or stamp > samples[-1][0]:
            samples.append((stamp, transform))

    def parent(self, frame: str) -> str | None:
        return self._parents.get(frame_name(frame))

    def lookup(self, target: str, source: str, stamp: float = np.inf) -> Transform | None:
        """`target_T_source`, or None if no chain of usable transforms joins the two."""
        if not (chains := self._chains(target, source)):
            return None
        try:
            common_T_target, common_T_source = (self._product(chain, stamp) for chain in chains)
        except InputError:
            return None
        return np.linalg.inv(common_T_target) @ common_T_source

    def path(self, first: str, second: str) -> list[str]:
        """The frames between two, with both ends. If they are not joined, all above the first."""
        above = self._ancestry(frame_name(first))
        if not (chains := self._chains(first, second)):
            return above
        return [*above[: len(chains[0]) + 1], *reversed(chains[1])]

    def newest(self, target: str, source: str) -> float:
        """The stamp up to which all that moves between two frames is known."""
        links = (frame for chain in self._chains(target, source) for frame in chain)
        return min((self._samples[f][-1][0] for f in links if f in self._moving), default=np.inf)

    def covers(self, target: str, source: str, stamp: float) -> bool:
        """Whether two frames move against each other, and this stamp lies within the record."""
        links = [f for chain in self._chains(target, source) for f in chain if f in self._moving]
        return bool(links) and all(
            self._samples[f][0][0] <= stamp <= self._samples[f][-1][0] for f in links
        )

    def is_stale(self, target: str, source: str, stamp: float) -> bool:
        """Whether a link that was in motion ends before this stamp."""
        for frame in (frame for chain in self._chains(target, source) for frame in chain):
            samples = self._samples[frame]
            ends_early = len(samples) > 1 and samples[-1][0] < stamp
            if ends_early and _values(samples[-1][1]) != _values(samples[-2][1]):
                return True
        return False

    def up(self, body: str) -> Vector | None:
        """The way up in a frame that is upright, or is fixed to one. A joint would change it."""
        if body.endswith(_UPRIGHT):
            return 0.0, 0.0, 1.0
        for frame in sorted(self._upright):
            chains = self._chains(body, frame)
            fixed = chains and self._moving.isdisjoint(chains[0] + chains[1])
            if fixed and (body_T_upright := self.lookup(body, frame)) is not None:
                return tuple(body_T_upright[:3, 2].round(9).tolist())
        return None

    def _chains(self, first: str, second: str) -> list[list[str]]:
        """From each of two frames up to, but without, their common ancestor; empty if none."""
        lines = self._ancestry(frame_name(first)), self._ancestry(frame_name(second))
        common = next((frame for frame in lines[0] if frame in lines[1]), None)
        return [] if common is None else [line[: line.index(common)] for line in lines]

    def _ancestry(self, frame: str) -> list[str]:
        line = {frame: None}
        while (frame := self._parents.get(frame, frame)) not in line:  # also ends a cycle
            line[frame] = None
        return list(line)

    def _product(self, frames: list[str], stamp: float) -> Transform:
        total = np.eye(4)
        for frame in frames:
            total = self._parent_T_child(frame, stamp) @ total
        return total

    def _parent_T_child(self, frame: str, stamp: float) -> Transform:
        samples = self._samples[frame]
        index = bisect_left(samples, stamp, key=lambda sample: sample[0])
        if index in (0, len(samples)):
            return _matrix(samples[min(index, len(samples) - 1)][1])
        (start, first), (end, second) = samples[index - 1], samples[index]
        before, share = _matrix(first), (stamp - start) / (end - start)
        step = np.linalg.inv(before) @ _matrix(second)
        turn = Rotation.from_matrix(step[:3, :3]).as_rotvec()
        step[:3, :3] = Rotation.from_rotvec(share * turn).as_matrix()
        step[:3, 3] *= share
        return before @ step


def _matrix(transform: Any) -> Transform:
    return pose_matrix(*_values(transform))


def _values(transform: Any) -> tuple[Vector, Vector]:
    turn = field(transform, "rotation", "orientation")
    return xyz(field(transform, "translation", "position")), (*xyz(turn), turn.w)
