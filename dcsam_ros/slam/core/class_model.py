"""Class names, and what a detector's label says about the true class."""

from collections.abc import Sequence

import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.slam.config import ObjectConfig

# Detectors trained on COCO often send these by their zero-based number.
COCO_NAMES = (  # noqa: SIM905
    "person,bicycle,car,motorcycle,airplane,bus,train,truck,boat,traffic light,fire hydrant,"
    "stop sign,parking meter,bench,bird,cat,dog,horse,sheep,cow,elephant,bear,zebra,giraffe,"
    "backpack,umbrella,handbag,tie,suitcase,frisbee,skis,snowboard,sports ball,kite,baseball bat,"
    "baseball glove,skateboard,surfboard,tennis racket,bottle,wine glass,cup,fork,knife,spoon,"
    "bowl,banana,apple,sandwich,orange,broccoli,carrot,hot dog,pizza,donut,cake,chair,couch,"
    "potted plant,bed,dining table,toilet,tv,laptop,mouse,remote,keyboard,cell phone,microwave,"
    "oven,toaster,sink,refrigerator,book,clock,vase,scissors,teddy bear,hair drier,toothbrush"
).split(",")


class ClassModel:
    """A confusion model: a label is right at a given rate, and otherwise any other class."""

    def __init__(self, config: ObjectConfig) -> None:
        self.names = config.classes
        count = len(self.names)
        wrong = (1 - config.label_accuracy) / max(count - 1, 1)
        confusion = np.where(np.eye(count, dtype=bool), config.label_accuracy, wrong)
        self._excess = confusion - 1 / count  # over a blind guess
        named = {name.strip().casefold(): i for i, name in enumerate(self.names)}
        numbered = {str(n): named[name] for n, name in enumerate(COCO_NAMES) if name in named}
        self._indices = numbered | named

    def index(self, label: str) -> int | None:
        """The class that a label names, or None if it is not one to map."""
        return self._indices.get(label.strip().casefold())

    def evidence(self, indices: Sequence[int], confidences: Array) -> Array:
        """Log p(label | class), a row for each label. One with no confidence says nothing."""
        excess = confidences[:, None] * self._excess.take(indices, axis=0)
        return np.log(1 / len(self.names) + excess)
