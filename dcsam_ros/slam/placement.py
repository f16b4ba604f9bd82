"""Decides when and where a new session begins: on finding the saved map, a hint, or a fault."""

import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.errors import ConfigError, InputError
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.geometry import inverse
from dcsam_ros.slam.keyframes import Start
from dcsam_ros.slam.mapper import TrackingMapper
from dcsam_ros.slam.relocalize import Relocalizer
from dcsam_ros.slam.saved import SavedMap
from dcsam_ros.slam.sequencer import Frame
from dcsam_ros.slam.session import Session

# Sigmas of a pose, in radians and in units of `closure.coverage`:
HINT_SIGMAS = (0.2, 0.3)  # from a hint that gives none
FIX_SIGMAS = (0.05, 0.1)  # from a matched pattern
RESUME_SIGMAS = (0.01, 0.03)  # from the odometry, over the keyframe at which a session ended


class Placement:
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
        self.first = 0  # the first keyframe of this run
        self.found_at: float | None = None
        self._config = config
        self._saved = saved
        self._fixed = localize
        self._relocalizer = Relocalizer(saved, config) if saved else None
        self._hint: tuple[Transform, Array, Frame | None] | None = None
        self._tried: set[int] = set()

    @property
    def searching(self) -> bool:
        return self._saved is not None and self.found_at is None

    @property
    def unchanged(self) -> SavedMap | None:
        """The saved map, if this run has added nothing to it."""
        return self._saved if self.searching or self._fixed else None

    def hint(self, world_T_body: Transform, covariance: Array | None, at: Frame | None) -> None:
        if self._saved is None:
            raise InputError("an initial pose needs a saved map to refer to")
        default = self._covariance(HINT_SIGMAS)
        if covariance is not None:
            # RViz gives no variance for height, roll and pitch, which it does not know either.
            default = covariance + np.diag(
                np.where(np.diag(covariance) > 0, 1e-6, np.diag(default))
            )
        self._hint = world_T_body, default, at

    def find(self, session: Session, frame: Frame) -> Start | None:
        """Where to go on in the saved map, if a hint or the latest objects have just told."""
        if not (self._hint or self.searching):
            return None
        world_T_odom = session.keyframes.correction().world_T_odom
        if self._hint:
            (map_T_body, covariance, at), self._hint = self._hint, None
            map_T_odom = map_T_body @ inverse((at or frame).odom_T_body)
            if not self.searching:
                stored = session.stored()
                parent = stored.nearest_keyframe(map_T_body)
                return Start(stored, self._fixed, map_T_odom, covariance, parent)
            return self._enter(session, frame, map_T_odom @ inverse(world_T_odom), {}, covariance)
        assert self._relocalizer and isinstance(session.mapper, TrackingMapper)
        pattern = session.mapper.pattern()
        if set(pattern.ids) <= self._tried:
            return None
        self._tried = set(pattern.ids)
        fix = self._relocalizer.find(pattern)
        return (
            self._enter(session, frame, fix.map_T_world, fix.same, self._covariance(FIX_SIGMAS))
            if fix
            else None
        )

    def resume(self, session: Session) -> Start:
        """Go on from the last keyframe that the solver accepted."""
        fixed = self._fixed and not self.searching
        stored = session.stored()
        refused = session.keyframes.backbone.noise_after(len(stored["keyframes"]) - 1)
        return _after(stored, fixed, self._covariance(RESUME_SIGMAS) + refused)

    def _enter(
        self,
        session: Session,
        frame: Frame,
        map_T_world: Transform,
        same: dict[int, int],
        covariance: Array,
    ) -> Start:
        saved = self._saved
        assert saved is not None
        self.first, self.found_at = len(saved["keyframes"]), frame.stamp
        joined = saved.joined(session.stored().moved(map_T_world), same, covariance)
        if self._fixed:
            return _after(saved.with_keyframes_of(joined), True, covariance)
        return _after(joined, False, self._covariance(RESUME_SIGMAS))

    def _covariance(self, sigmas: tuple[float, float]) -> Array:
        return np.diag(np.repeat([sigmas[0], sigmas[1] * self._config.closure.coverage], 3) ** 2)


def _after(stored: SavedMap, fixed: bool, covariance: Array) -> Start:
    last = stored["keyframes"][-1]
    world_T_odom = last["world_T_body"] @ inverse(last["odom_T_body"])
    return Start(stored, fixed, world_T_odom, covariance, len(stored["keyframes"]) - 1)
