"""Several saved maps in one set of tables, each drive with the noise that it was mapped with."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dcsam_ros.arrays import Array, Rows
from dcsam_ros.fleet.layout import all_classes
from dcsam_ros.slam import Config, SavedMap
from dcsam_ros.slam.config import SightingConfig
from dcsam_ros.slam.core.attributes import ODD_CLASS
from dcsam_ros.slam.core.class_model import class_name, class_settings
from dcsam_ros.slam.frontend.tracker import TrackSummary
from dcsam_ros.slam.map.saved_map import table

# A map file must be connected by steps. These ties say next to nothing: their sigmas are a radian,
# and the size of the map that they lead to.
MIN_TIE_SIGMA = 1.0  # metres


@dataclass(frozen=True, eq=False)
class Drives:
    saved: SavedMap
    noise: list[SightingConfig]  # of each input
    keyframe_maps: Rows  # the input that each keyframe is from
    shared_sigmas: Array  # of each track
    ties: Rows  # the steps that lead from one input to another

    @classmethod
    def join(cls, maps: Sequence[SavedMap]) -> Self:
        """The maps are in one frame already. Their landmarks stay apart, and keep their order."""
        classes = all_classes([one.classes for one in maps])
        saved, *others = (_with_classes(one, classes) for one in maps)
        ties = []
        for other in others:
            size = np.linalg.norm(np.ptp(other["keyframes"]["world_T_body"][:, :3, 3], axis=0))
            sigmas = np.repeat([1.0, max(size, MIN_TIE_SIGMA)], 3)
            saved = saved.joined(other, {}, np.diag(sigmas**2))
            ties.append(len(saved["steps"]) - 1)
        noise = list(map(_sighting_noise, maps))
        shared = [
            TrackSummary(0, attributes, 0, extents=extents).shared_sigma(own)
            for one, own in zip(maps, noise, strict=True)
            for attributes in [one.track_attributes()]
            for extents in one.track_extents()
        ]
        keyframe_maps = np.repeat(np.arange(len(maps)), [len(one["keyframes"]) for one in maps])
        saved = replace(saved, detections={}, tuned=_settings(maps, classes))
        return cls(saved, noise, keyframe_maps, np.array(shared), np.array(ties, int))

    @property
    def track_maps(self) -> Rows:
        return self.keyframe_maps[self.saved["tracks"]["last"]]

    def with_tables(self, **tables: np.ndarray) -> Self:
        return replace(self, saved=replace(self.saved, tables=self.saved.tables | tables))

    def with_owners(self, owners: Rows) -> Self:
        """Give each track the landmark of this row, and drop the landmarks that have none left."""
        tracks = self.saved["tracks"].copy()
        kept, tracks["landmark"] = np.unique(owners, return_inverse=True)
        return self.with_tables(tracks=tracks, landmarks=self.saved["landmarks"][kept])


def _sighting_noise(saved: SavedMap) -> SightingConfig:
    """A map that has learnt no settings still shows its shared error.

    That error over the number of passes is the least variance that a landmark can have, and those
    near the first pose come close to it.
    """
    noise = Config().updated(saved.tuned).sightings
    if "sightings.shared_sigma" in saved.tuned or not len(saved["landmarks"]):
        return noise
    least = np.linalg.eigvalsh(saved["landmarks"]["covariance"])[:, 0]
    passes = np.bincount(saved["tracks"]["landmark"])
    return replace(noise, shared_sigma=float(np.sqrt((passes * least).min())))


def _with_classes(saved: SavedMap, classes: tuple[str, ...]) -> SavedMap:
    """A track is unlikely to be of a class that its map did not have."""
    if saved.classes == classes:
        return saved
    own = saved.track_attributes().class_evidence
    unlikely = np.minimum(own.min(axis=1), own.max(axis=1) + np.log(ODD_CLASS))
    evidence, names = np.repeat(unlikely[:, None], len(classes), 1), list(map(class_name, classes))
    evidence[:, [names.index(class_name(name)) for name in saved.classes]] = own
    labels = table("labels", [(*place, value) for place, value in np.ndenumerate(evidence)])
    return replace(saved, classes=classes, tables=saved.tables | {"labels": labels})


def _settings(maps: Sequence[SavedMap], classes: tuple[str, ...]) -> dict[str, object]:
    """Those of the first map that has learnt any, with every map's classes at their own heights."""
    learnt = [one.tuned for one in maps if one.tuned]
    if not learnt:
        return {}
    heights = {
        class_name(name): height
        for objects in (Config().updated(tuned).objects for tuned in reversed(learnt))
        for name, height in zip(objects.classes, objects.heights, strict=True)
    }
    known = replace(Config().objects, classes=tuple(heights), heights=tuple(heights.values()))
    return learnt[0] | class_settings(known, classes)
