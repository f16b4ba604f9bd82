"""What the kinds of bag share."""

from collections.abc import Iterator
from typing import Any

from dcsam_ros.io.bag.reader import Bag
from dcsam_ros.io.bag.topic_selection import TopicChooser
from dcsam_ros.io.events import Source
from dcsam_ros.io.msgs.tf_tree import TfTree
from dcsam_ros.io.msgs.types import TRANSFORMS


class BagSource(Source):
    kind = "bag"

    def __init__(self, bag: Bag, chooser: TopicChooser) -> None:
        super().__init__(bag.path)
        self._bag, self._tree = bag, TfTree()
        static = [topic for topic in chooser.of_type(TRANSFORMS) if topic.endswith("tf_static")]
        self.uses = dict.fromkeys(static, "frames")  # what each topic that is read is for
        for _, _, message in self._messages(*static):
            self._tree.add(message, static=True)

    def close(self) -> None:
        self._bag.close()

    def _messages(self, *topics: str) -> Iterator[tuple[str, float, Any]]:
        for topic, time, message in self._bag.messages(topics):
            if message is None:
                self.drop("damaged message", f"{topic}: the message at {time:.3f} s is damaged")
            else:
                yield topic, time, message
