"""Class names, and what a detector's label says about the true class."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.slam.config import EVERY_CLASS, ObjectConfig
from dcsam_ros.slam.core.compiled import compiled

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
_ANIMALS = "animal", *COCO_NAMES[14:24]  # bird to giraffe
LIVING = frozenset({"person", "pedestrian", "cyclist", *_ANIMALS})
# Rough guesses in metres, for boxes whose class has been given no height.
_USUAL_HEIGHTS = {
    0.04: "fork,knife,spoon,mouse,remote,frisbee,donut,hot dog,carrot",
    0.1: "cup,bowl,banana,apple,orange,sandwich,broccoli,pizza,cake,keyboard,cell phone,scissors",
    0.2: "bottle,wine glass,book,toaster,sink,sports ball,toothbrush,hair drier,skateboard",
    0.3: "handbag,laptop,microwave,clock,vase,teddy bear,baseball glove",
    0.5: "backpack,potted plant,tv,tie",
    0.8: "traffic light,fire hydrant,stop sign,bench,suitcase,chair,couch,bed,dining table,toilet",
    1.1: "bicycle,motorcycle",
    1.46: "car,parking meter",
    1.7: "person,refrigerator",
    2.4: "truck",
    3.2: "bus,train",
}
USUAL_HEIGHTS = {name: h for h, names in _USUAL_HEIGHTS.items() for name in names.split(",")}
UNKNOWN_HEIGHT = 1.0
_NUMBERED = {str(number): name for number, name in enumerate(COCO_NAMES)}


def class_name(label: str) -> str:
    """One spelling for all the labels that name a class."""
    return _NUMBERED.get(label.strip(), label.strip().casefold())


def class_settings(objects: ObjectConfig, names: Sequence[str]) -> dict[str, Any]:
    """The changes that map these classes, each with its configured height or else a usual one."""
    heights = USUAL_HEIGHTS | dict(
        zip(map(class_name, objects.classes), objects.heights, strict=True)
    )
    other = heights.get(EVERY_CLASS, UNKNOWN_HEIGHT)
    return {
        "objects.classes": tuple(names),
        "objects.heights": tuple(heights.get(class_name(name), other) for name in names),
    }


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

    def evidence(self, indices: Sequence[int], confidences: Sequence[float]) -> Array:
        """Log p(label | class), a row for each label. One with no confidence says nothing."""
        return label_evidence(self._excess, indices, confidences)


@compiled
def label_evidence(excess: Array, indices: Sequence[int], confidences: Sequence[float]) -> Array:
    return np.log(1 / len(excess) + np.array(confidences)[:, None] * excess.take(indices, axis=0))
