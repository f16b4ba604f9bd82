"""A bag's odometry: a topic of its own, or else the link from `odom` on /tf."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from dcsam_ros.errors import InputError
from dcsam_ros.io.bag.reader import Bag
from dcsam_ros.io.bag.topic_selection import TopicChooser
from dcsam_ros.io.bag.writer import new_message
from dcsam_ros.io.events import OdometryEvent, Source
from dcsam_ros.io.msgs.decode import decode_odometry, decode_pose, seconds
from dcsam_ros.io.msgs.robot_frames import RobotFrames
from dcsam_ros.io.msgs.stamp_order import Predecessors
from dcsam_ros.io.msgs.tf_tree import frame_name
from dcsam_ros.io.msgs.types import ODOMETRY, TRANSFORMS

TF_SAMPLE = 200  # messages in which every link on /tf is expected to show


@dataclass(frozen=True)
class OdometryTopic:
    name: str
    body: str
    tf_parent: str = ""  # if the topic is /tf


def find_odometry(bag: Bag, chooser: TopicChooser) -> OdometryTopic | None:
    if topic := chooser.choose("odom_topic", ODOMETRY):
        return OdometryTopic(topic, frame_name(bag.first(topic).child_frame_id) or "base_link")
    found = {
        OdometryTopic(topic, frame_name(link.child_frame_id), frame_name(link.header.frame_id))
        for topic in chooser.of_type(TRANSFORMS)
        if not topic.endswith("tf_static")
        for message in bag.sample(topic, TF_SAMPLE)
        for link in message.transforms
        if link.header.frame_id.rpartition("/")[2] == "odom"
    }
    # Other nodes hang frames of their own below `odom`.
    found = {one for one in found if one.body.endswith(("base_link", "base_footprint"))} or found
    if len(found) > 1:
        links = ", ".join(sorted(f"'{one.tf_parent}' to '{one.body}'" for one in found))
        raise chooser.error(f"it has no Odometry topic, and TF has several odometries: {links}")
    return found.pop() if found else None


class OdometryReader:
    def __init__(self, topic: OdometryTopic, frames: RobotFrames, source: Source) -> None:
        self._topic, self._frames, self._drop = topic, frames, source.drop
        self._previous, self._is_lost = Predecessors[float](), False

    def read(self, message: Any, time: float) -> Iterator[OdometryEvent]:
        for odometry in self._links(message) if self._topic.tf_parent else [message]:
            if event := self._event(odometry, time):
                yield event

    def _links(self, message: Any) -> Iterator[Any]:
        for link in message.transforms:
            ends = frame_name(link.header.frame_id), frame_name(link.child_frame_id)
            if ends == (self._topic.tf_parent, self._topic.body):
                moved = link.transform
                pose = {"pose": {"position": moved.translation, "orientation": moved.rotation}}
                yield new_message(
                    ODOMETRY[0], header=link.header, child_frame_id=ends[1], pose=pose
                )

    def _event(self, message: Any, time: float) -> OdometryEvent | None:
        try:
            decode_pose(message.pose.pose)  # the stamp of a lost odometry must not count
        except InputError as error:
            self._drop("unusable odometry", f"{self._topic.name} at {time:.3f} s: {error}")
            self._is_lost = True
            return None
        try:
            self._frames.add_odometry(message)
        except InputError as error:
            self._drop("second odometry", f"{self._topic.name}: {error}")
            return None
        stamp, after_loss, self._is_lost = seconds(message), self._is_lost, False
        event = decode_odometry(message, self._previous.add(stamp, stamp))
        return replace(event, after_loss=True) if after_loss else event
