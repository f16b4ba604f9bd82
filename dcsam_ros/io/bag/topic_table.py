"""A bag's topics, as `dcsam check` lists them."""

from collections.abc import Mapping

from dcsam_ros.io.bag.reader import Bag
from dcsam_ros.io.msgs.detectors import ADAPTERS
from dcsam_ros.io.msgs.types import CAMERA_INFO, IMAGES, ODOMETRY

_FRAMED = {*ADAPTERS, *CAMERA_INFO, *IMAGES, *ODOMETRY}


def topic_table(bag: Bag, uses: Mapping[str, str]) -> list[dict[str, str]]:
    """The topics that are read come first. A rate is the mean over the whole recording."""
    seconds = bag.span[1] - bag.span[0]
    return [
        {
            "topic": topic,
            "type": bag.types[topic].replace("/msg/", "/"),
            "messages": str(count := bag.counts[topic]),
            "Hz": f"{count / seconds:.1f}" if seconds and count > 1 else "",
            "frame": _frame(bag, topic),
            "used as": uses.get(topic, ""),
        }
        for topic in sorted(bag.types, key=lambda topic: (topic not in uses, topic))
    ]


def _frame(bag: Bag, topic: str) -> str:
    if bag.types[topic] not in _FRAMED or not bag.is_defined(topic):
        return ""
    if not (messages := bag.sample(topic, 1)):
        return "(unreadable)"
    frames = [messages[0].header.frame_id]
    if bag.types[topic] in ODOMETRY:
        frames.append(messages[0].child_frame_id)
    return " -> ".join(frame or "(none)" for frame in frames)
