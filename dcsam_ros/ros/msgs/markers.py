"""The map as RViz markers."""

from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np
from geometry_msgs.msg import Vector3
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from dcsam_ros.arrays import Array, rigid_transform
from dcsam_ros.ros.msgs.cache import PerLandmark, thinned
from dcsam_ros.ros.msgs.conversion import point, pose
from dcsam_ros.slam.results import Landmark, SemanticMap

# A label or an ellipsoid is a marker of its own, which is slow to build and to draw.
MAX_DETAILED = 1000
SIGMAS_95 = 2.7955  # sqrt of chi-squared with three degrees of freedom
_CLASS_COLOURS = ("e69f00", "009e73", "56b4e9", "d55e00", "cc79a7", "f0e442")
_ODOMETRY, _SAVED, _ACCEPTED, _REJECTED = "a0a0a0", "88aadd", "ee3388", "666666"


class MarkerPainter:
    """Colours follow the order of the classes, and sizes their heights."""

    def __init__(self, classes: Sequence[str], heights: Sequence[float], up: Array) -> None:
        self._colours = {
            name: _CLASS_COLOURS[index % len(_CLASS_COLOURS)] for index, name in enumerate(classes)
        }
        self._size = float(min(heights))
        self._up = up
        self._dots = PerLandmark(lambda one: point(one.position))
        self._details = PerLandmark(lambda one: (self._label(one), self._ellipsoid(one)))

    def markers(self, header: Header, world: SemanticMap, odometry: Array) -> MarkerArray:
        """`odometry` holds uncorrected positions, to show the drift."""
        places = world.keyframes[:, :3, 3]
        dots = self._list("landmarks", Marker.SPHERE_LIST, [])
        palette = {name: _colour(code) for name, code in self._colours.items()}
        dots.points = self._dots(world.landmarks)
        dots.colors = [palette[x.class_name] for x in world.landmarks]
        markers = [dots, self._list("odometry", Marker.LINE_STRIP, thinned(odometry), _ODOMETRY)]
        saved = thinned(places[: world.first])
        markers.append(self._list("saved map", Marker.POINTS, saved, _SAVED))
        for name, accepted, colour in (
            ("loop closures", True, _ACCEPTED),
            ("rejected closures", False, _REJECTED),
        ):
            pairs = [(c.keyframe, c.old_keyframe) for c in world.closures if c.accepted == accepted]
            markers.append(self._list(name, Marker.LINE_LIST, self._arches(places, pairs), colour))
        markers = [marker for marker in markers if len(marker.points) > (marker is not dots)]

        offsets = np.reshape([x.position for x in world.landmarks], (-1, 1, 3)) - places[-1:]
        nearest = np.argsort((offsets**2).sum(axis=(1, 2)))[:MAX_DETAILED]
        markers += chain.from_iterable(self._details(world.landmarks[row] for row in nearest))
        # Landmarks merge and leave, so each message replaces all earlier markers.
        markers.insert(0, Marker(action=Marker.DELETEALL))
        for marker in markers:
            marker.header = header
        return MarkerArray(markers=markers)

    def _arches(self, places: Array, pairs: list[tuple[int, int]]) -> list[Array]:
        """A closure joins two poses at nearly one place; a straight line would not show."""
        points = []
        for new, old in pairs:
            top = (places[new] + places[old]) / 2 + 6 * self._size * self._up
            points += [places[new], top, top, places[old]]
        return points

    def _list(
        self, name: str, kind: int, points: Iterable[Array], colour: str = "ffffff"
    ) -> Marker:
        marker = Marker(ns=name, type=kind, points=list(map(point, points)), color=_colour(colour))
        if kind in (Marker.SPHERE_LIST, Marker.POINTS):
            marker.scale = Vector3(x=self._size, y=self._size, z=self._size)
        else:
            marker.scale.x = self._size / 4
        return marker

    def _label(self, landmark: Landmark) -> Marker:
        name = landmark.class_name
        marker = Marker(ns="labels", id=landmark.id, type=Marker.TEXT_VIEW_FACING)
        # RViz draws a space very wide.
        marker.text = f"{name}\n{landmark.probabilities[name]:.0%}"
        marker.pose.position = point(landmark.position + 1.5 * self._size * self._up)
        marker.scale.z = 0.7 * self._size
        marker.color = _colour(self._colours[name])
        return marker

    def _ellipsoid(self, landmark: Landmark) -> Marker:
        variances, axes = np.linalg.eigh(landmark.covariance)
        placed = rigid_transform(axes * np.sign(np.linalg.det(axes)), landmark.position)
        x, y, z = (2 * SIGMAS_95 * np.sqrt(variances.clip(1e-12))).tolist()
        return Marker(
            ns="covariance",
            id=landmark.id,
            type=Marker.SPHERE,
            pose=pose(placed),
            scale=Vector3(x=x, y=y, z=z),
            color=_colour(self._colours[landmark.class_name], alpha=0.12),
        )


def _colour(code: str, alpha: float = 1.0) -> ColorRGBA:
    r, g, b = (byte / 255 for byte in bytes.fromhex(code))
    return ColorRGBA(r=r, g=g, b=b, a=alpha)
