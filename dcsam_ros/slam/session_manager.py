"""Decides when and where a new session begins: on finding the saved map, a hint, or a fault."""

from dataclasses import replace

import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.errors import ConfigError, InputError
from dcsam_ros.slam.association.relocalization import Relocalizer
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.core.geometry import inverse
from dcsam_ros.slam.frontend.synchronizer import OdometrySample
from dcsam_ros.slam.map.pose_graph import SessionStart
from dcsam_ros.slam.map.saved_map import SavedMap
from dcsam_ros.slam.session import Session

# Sigmas of a pose, in radians and in units of `closure.coverage`:
HINT_SIGMAS = (0.2, 0.3)  # from a hint that gives none
RELOCALIZATION_SIGMAS = (0.05, 0.1)
RESUME_SIGMAS = (0.01, 0.03)  # from the odometry, over the keyframe at which a session ended


class SessionManager:
    def __init__(self, config: Config, saved: SavedMap | None, localize: bool) -> None:
        if saved is None and localize:
            raise ConfigError("localising needs a saved map")
        if saved and config.association.method == "paper":
            raise ConfigError("the method `paper` cannot go on from a saved map; use `tracks`")
        if saved and saved.classes != config.objects.classes:
            raise ConfigError(
                f"the map has the classes {', '.join(saved.classes)}, but objects.classes is "
                f"{', '.join(config.objects.classes)}"
            )
        self._config = config
        self.found_at: float | None = None
        self._saved = saved
        self._fixed = localize
        self._relocalizer = Relocalizer(saved, config) if saved else None
        self._hint: tuple[Transform, Array, OdometrySample | None] | None = None
        self._entry: SessionStart | None = None  # into the saved map

    @property
    def searching(self) -> bool:
        return self._saved is not None and self.found_at is None

    @property
    def first(self) -> int:
        """The first keyframe of this run."""
        return len(self._saved["keyframes"]) if self._saved and not self.searching else 0

    @property
    def unchanged(self) -> SavedMap | None:
        """The saved map, if this run has added nothing to it."""
        return self._saved if self.searching or self._fixed else None

    def configure(self, config: Config) -> None:
        self._config = config
        if self._saved and self.searching:
            self._relocalizer = Relocalizer(self._saved, config)

    def hint(
        self, world_T_body: Transform, covariance: Array | None, at: OdometrySample | None
    ) -> None:
        if self._saved is None:
            raise InputError("an initial pose needs a saved map to refer to")
        sure = self._covariance(HINT_SIGMAS)
        if covariance is not None:
            # RViz gives no variance for height, roll and pitch, which it does not know either.
            sure = covariance + np.diag(np.where(np.diag(covariance) > 0, 1e-6, np.diag(sure)))
        self._hint = world_T_body, sure, at

    def find(
        self, session: Session, sample: OdometrySample, world_T_odom: Transform
    ) -> SessionStart | None:
        """Where to go on in the saved map, if a hint or the latest objects have just told."""
        if self._hint:
            (map_T_body, covariance, at), self._hint = self._hint, None
            map_T_odom = map_T_body @ inverse((at or sample).odom_T_body)
            if self.searching:
                return self._enter(session, map_T_odom @ inverse(world_T_odom), {}, covariance)
            stored = session.stored()
            parent = stored.nearest_keyframe(map_T_body)
            return SessionStart(stored, self._fixed, map_T_odom, covariance, parent)
        if self.searching and self._relocalizer:
            found = self._relocalizer.find(session.mapper.estimate, self._config)
            if found:
                covariance = self._covariance(RELOCALIZATION_SIGMAS)
                return self._enter(session, found.map_T_world, found.same, covariance)
        return None

    def resume(self, session: Session, without_last: int) -> SessionStart:
        """Go on from the keyframes that the solver has accepted, but for the last so many."""
        stored = session.stored(without_last)
        lost = [e.covariance for e in session.poses.edges if e.end >= len(stored["keyframes"])]
        return _after(stored, session.poses.fixed, sum(lost, self._covariance(RESUME_SIGMAS)))

    def began(self, start: SessionStart | None, sample: OdometrySample) -> None:
        if start and start is self._entry:
            self.found_at, self._entry = sample.stamp, None

    def _enter(
        self, session: Session, map_T_world: Transform, same: dict[int, int], covariance: Array
    ) -> SessionStart:
        saved = self._saved
        assert saved is not None
        joined = saved.joined(session.stored().moved(map_T_world), same, covariance)
        if self._fixed:
            joined = replace(saved, tables=saved.tables | {"keyframes": joined["keyframes"]})
        else:
            covariance = self._covariance(RESUME_SIGMAS)
        self._entry = _after(joined, self._fixed, covariance)
        return self._entry

    def _covariance(self, sigmas: tuple[float, float]) -> Array:
        return np.diag(np.repeat([sigmas[0], sigmas[1] * self._config.closure.coverage], 3) ** 2)


def _after(stored: SavedMap, fixed: bool, covariance: Array) -> SessionStart:
    last = stored["keyframes"][-1]
    world_T_odom = last["world_T_body"] @ inverse(last["odom_T_body"])
    return SessionStart(stored, fixed, world_T_odom, covariance, len(stored["keyframes"]) - 1)
