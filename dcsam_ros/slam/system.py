"""Semantic SLAM: odometry and detections in, poses and a map of objects out."""

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.estimator import Estimator
from dcsam_ros.slam.frontend.jump_filter import OdometryJumpFilter
from dcsam_ros.slam.map.saved_map import SavedMap


class SemanticSlam(Estimator):
    """The estimator. Its result depends on the inputs' stamps, not on when they arrive.

    Given a `saved` map, it looks for itself in that map and then extends it or, with `localize`,
    leaves it as it is. Unusable input raises `InputError` and the estimator goes on.
    """

    def __init__(
        self, config: Config | None = None, saved: SavedMap | None = None, localize: bool = False
    ) -> None:
        super().__init__(config, saved, localize)
        self._jump_filter = OdometryJumpFilter(self.config)

    def add_odometry(
        self, stamp: float, odom_T_body: Transform, step_covariance: Array | None = None
    ) -> None:
        """Take a pose, and any further noise of the step to it (6x6, rotation first)."""
        jump_filter, jumps = self._jump_filter, self._jump_filter.jumps
        jump_filter.config = self.config
        self.add_sample(jump_filter.filter(stamp, odom_T_body, step_covariance))
        for name, count in ("gaps", jump_filter.gaps), ("jumps", jump_filter.jumps):
            if count or f"odometry {name}" in self._counts:
                self._counts[f"odometry {name}"] = count
        if jump_filter.jumps != jumps and self.correction:
            self._publish()

    def note_odometry_loss(self) -> None:
        """The odometry has said that it is lost, so the step to its next pose is not trusted."""
        self._jump_filter.note_loss()

    def _publish(self) -> None:
        super()._publish()
        if self.correction:
            self.correction = self.correction.rebased(self._jump_filter.smooth_T_odom)
