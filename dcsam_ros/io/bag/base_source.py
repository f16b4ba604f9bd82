"""What the kinds of bag share."""

from collections.abc import Iterator
from typing import Any

from dcsam_ros.errors import InputError
from dcsam_ros.io.bag.reader import Bag
from dcsam_ros.io.bag.topic_selection import TopicChooser
from dcsam_ros.io.events import GnssEvent, Source
from dcsam_ros.io.msgs.nav_sat import decode_fix
from dcsam_ros.io.msgs.tf_tree import TfTree
from dcsam_ros.io.msgs.types import FIXES, TRANSFORMS


class BagSource(Source):
    kind = "bag"

    def __init__(self, bag: Bag, chooser: TopicChooser) -> None:
        super().__init__(bag.path)
        self._bag, self._tree = bag, TfTree()
        static = [topic for topic in chooser.of_type(TRANSFORMS) if topic.endswith("tf_static")]
        self.uses = dict.fromkeys(static, "frames")  # what each topic that is read is for
        for _, _, message in self._messages(*static):
            self._tree.add(message, static=True)
        named = chooser.named("gnss_topic", FIXES)
        self._fix_topics = [named] if named else chooser.of_type(FIXES)
        if len(self._fix_topics) > 1:
            listed, self._fix_topics = ", ".join(self._fix_topics), []
            self.warn_once("gnss", f"no GNSS is used; choose one of {listed} with --gnss-topic")
        self.uses |= dict.fromkeys(self._fix_topics, "GNSS")

    def close(self) -> None:
        self._bag.close()

    def _fixes(self, message: Any, body: str) -> Iterator[GnssEvent]:
        """The message's fix, if it has one that can be used."""
        try:
            if event := decode_fix(message, self._tree, body, self.antenna, self.warn_once):
                yield event
            else:
                self.counts["GNSS messages with no fix"] += 1
        except InputError as error:
            self.drop("unusable fix", f"{self._fix_topics[0]}: {error}")

    def _messages(self, *topics: str) -> Iterator[tuple[str, float, Any]]:
        for topic, time, message in self._bag.messages(topics):
            if message is None:
                self.drop("damaged message", f"{topic}: the message at {time:.3f} s is damaged")
            else:
                yield topic, time, message
