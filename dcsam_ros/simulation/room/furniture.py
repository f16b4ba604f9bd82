"""What stands in the room, and where. The room's frame has z up, from the middle of the floor."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.spatial.transform import Rotation

from dcsam_ros.arrays import Array, Transform, rigid_transform

TABLE_X = 1.9  # the two tables stand this far to either side of the middle
_WALLS = np.array([5.0, 3.1])  # how far out the things along the walls stand
_SIZE_SPREAD = 0.12  # within a class: once for the whole object, and half as much for each axis
_ATTEMPTS = 200


class Kind(NamedTuple):
    size: tuple[float, float, float]  # usual full extents, in metres
    shape: Literal["cuboid", "cylinder"]
    lookalike: str  # what a detector mistakes it for
    solid_share: float = 1.0  # of its height, from the top; one sees through between the legs


KINDS = {
    "dining table": Kind((1.3, 0.9, 0.72), "cuboid", "bench", solid_share=0.07),
    "chair": Kind((0.45, 0.45, 0.85), "cuboid", "couch"),
    "couch": Kind((1.7, 0.8, 0.8), "cuboid", "bed"),
    "refrigerator": Kind((0.65, 0.6, 1.6), "cuboid", "oven"),
    "suitcase": Kind((0.45, 0.25, 0.65), "cuboid", "backpack"),
    "potted plant": Kind((0.45, 0.45, 0.9), "cylinder", "vase"),
    "backpack": Kind((0.34, 0.24, 0.46), "cylinder", "handbag"),
    "tv": Kind((0.5, 0.12, 0.36), "cuboid", "laptop"),
    "laptop": Kind((0.33, 0.24, 0.22), "cuboid", "tv"),
    "keyboard": Kind((0.42, 0.14, 0.03), "cuboid", "remote"),
    "book": Kind((0.23, 0.16, 0.04), "cuboid", "laptop"),
    "teddy bear": Kind((0.22, 0.17, 0.3), "cylinder", "handbag"),
    "vase": Kind((0.13, 0.13, 0.26), "cylinder", "bottle"),
    "bowl": Kind((0.17, 0.17, 0.07), "cylinder", "cup"),
    "bottle": Kind((0.08, 0.08, 0.25), "cylinder", "vase"),
    "cup": Kind((0.09, 0.09, 0.11), "cylinder", "vase"),
}
# The largest come first, while there is space.
_ON_TABLES = (
    ("tv", "keyboard", "book", "bottle", "cup", "cup"),
    ("laptop", "teddy bear", "book", "bowl", "vase", "bottle", "cup"),
)
_ALONG_WALLS = ("couch", "refrigerator", "chair", *("potted plant", "suitcase") * 2, "backpack")


@dataclass(frozen=True, eq=False)
class Solid:
    """An upright cuboid or elliptic cylinder."""

    class_name: str
    size: Array
    room_T_object: Transform  # at its centre

    @property
    def kind(self) -> Kind:
        return KINDS[self.class_name]

    @property
    def radius(self) -> float:
        """Of a circle round its footprint."""
        halves = self.size[:2] / 2
        return float(np.hypot(*halves) if self.kind.shape == "cuboid" else halves.max())


def furnish(rng: Generator) -> list[Solid]:
    """Two tables with chairs and with things on them, and more furniture along the walls."""
    solids: list[Solid] = []
    for x, names in zip((-TABLE_X, TABLE_X), _ON_TABLES, strict=True):
        table = _stand("dining table", _draw_size("dining table", rng), np.array([x, 0, 0]), rng)
        solids.append(table)
        solids += _scatter(("chair", "chair"), partial(_beside, table, rng), rng)
        solids += _scatter(names, partial(_on_top, table, rng), rng)
    return solids + _scatter(_ALONG_WALLS, partial(_by_a_wall, rng), rng)


def _scatter(names: tuple[str, ...], spot: Callable[[Array], Array], rng: Generator) -> list[Solid]:
    """Stand objects on random spots, clear of each other. One that finds no space is left out."""
    placed: list[Solid] = []
    for name in names:
        size = _draw_size(name, rng)
        for _ in range(_ATTEMPTS):
            solid = _stand(name, size, spot(size), rng)
            if not any(_touch(solid, other) for other in placed):
                placed.append(solid)
                break
    return placed


def _touch(first: Solid, second: Solid) -> bool:
    gap = first.room_T_object[:2, 3] - second.room_T_object[:2, 3]
    return bool(np.hypot(*gap) < first.radius + second.radius)


def _draw_size(name: str, rng: Generator) -> Array:
    usual = np.array(KINDS[name].size)
    spread = _SIZE_SPREAD * (rng.normal() + rng.normal(size=3) / 2).clip(-2, 2)
    if KINDS[name].shape == "cylinder" and usual[0] == usual[1]:
        spread[1] = spread[0]
    # Tables vary less, so that chairs and the camera always fit round them.
    return usual * np.exp(spread / 3 if name == "dining table" else spread)


def _stand(name: str, size: Array, foot: Array, rng: Generator) -> Solid:
    heading = Rotation.from_rotvec([0, 0, rng.uniform(-np.pi, np.pi)]).as_matrix()
    return Solid(name, size, rigid_transform(heading, foot + np.array([0, 0, size[2] / 2])))


def _on_top(table: Solid, rng: Generator, size: Array) -> Array:
    x, y = rng.uniform(-1, 1, 2) * (table.size[:2] - size[:2].max()) / 2
    return (table.room_T_object @ [x, y, table.size[2] / 2, 1])[:3]


def _beside(table: Solid, rng: Generator, size: Array) -> Array:
    """On the floor, at one of the table's long sides."""
    x = rng.uniform(-0.4, 0.4) * table.size[0]
    y = rng.choice([-1, 1]) * (table.size[1] + np.hypot(*size[:2])) / 2
    return (table.room_T_object @ [x, y, -table.size[2] / 2, 1])[:3]


def _by_a_wall(rng: Generator, size: Array) -> Array:
    place = rng.uniform(-_WALLS, _WALLS)
    axis = int(rng.random() < _WALLS[0] / _WALLS.sum())
    place[axis] = np.copysign(_WALLS[axis] + size[:2].max() / 4, place[axis])
    return np.append(place, 0.0)
