"""Asking a map for objects by class and place."""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from dcsam_ros.errors import InputError
from dcsam_ros.slam.core import class_model
from dcsam_ros.slam.map.saved_map import SavedMap
from dcsam_ros.slam.map.serialization import as_loaded
from dcsam_ros.slam.results import Landmark, SemanticMap


def find_objects(
    world: SemanticMap | SavedMap | Iterable[Landmark],
    classes: str | Iterable[str] = (),
    near: ArrayLike | None = None,
    radius: float = math.inf,
) -> list[Landmark]:
    """The landmarks whose likeliest class is one of `classes`, or all of them if none is given.

    With `near`, they are those whose centre is within `radius` of it, the nearest first.
    """
    if isinstance(world, SavedMap):
        world = as_loaded(world)
    found = list(world.landmarks if isinstance(world, SemanticMap) else world)
    if wanted := set(
        map(class_model.class_name, [classes] if isinstance(classes, str) else classes)
    ):
        found = [one for one in found if class_model.class_name(one.class_name) in wanted]
    if near is None:
        if radius != math.inf:
            raise InputError("a radius needs a place to be near")
        return found
    place = np.asarray(near, dtype=float)
    if place.shape not in ((2,), (3,)) or not np.isfinite(place).all():
        raise InputError(f"the place {place.tolist()} is not two or three finite numbers")
    if not radius >= 0:
        raise InputError(f"the radius must be at least 0, not {radius}")
    within = (one for one in found if distance(one, place) <= radius)
    return sorted(within, key=lambda one: distance(one, place))


def distance(landmark: Landmark, place: ArrayLike) -> float:
    """From the landmark's centre to x, y, z; or to x, y, whatever the height."""
    coordinates = np.asarray(place)
    return math.dist(landmark.position[: len(coordinates)], coordinates)
