"""The factors on keyframes alone: steps, slopes and priors."""

from typing import Any

import gtsam
import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.slam.graph import Graph, bias_key, pose_key, tilt_key
from dcsam_ros.slam.level import Slope
from dcsam_ros.slam.odometry import MIN_SIGMA, Step
from dcsam_ros.slam.saved import SavedMap
from dcsam_ros.slam.stretch import vector_prior


def anchor(
    keyframe: int, world_T_body: Transform, covariance: Array | None = None
) -> gtsam.PriorFactorPose3:
    noise = gtsam.noiseModel.Gaussian.Covariance(
        MIN_SIGMA**2 * np.eye(6) if covariance is None else covariance
    )
    return gtsam.PriorFactorPose3(pose_key(keyframe), gtsam.Pose3(world_T_body), noise)


class Backbone:
    """Keeps what each factor says, for the atlas and for a map file."""

    def __init__(self, graph: Graph, oldest: int) -> None:
        self.oldest = oldest  # keyframe in the live graph
        self.priors: list[Any] = []
        self.steps: dict[Any, Step] = {}  # by factor
        self.slopes: dict[Any, Slope] = {}
        self.live_steps: dict[Any, Step] = {}  # those that the atlas does not have
        self.live_slopes: dict[Any, Slope] = {}
        self._graph = graph
        self._first = oldest

    def add_prior(self, prior: Any) -> None:
        self.priors.append(prior)
        self._graph.add(prior)

    def add_step(self, step: Step) -> None:
        factor = step.factor()
        self.steps[factor] = self.live_steps[factor] = step
        self._graph.add(factor)

    def add_slope(self, slope: Slope) -> None:
        factor = slope.factor()
        self.slopes[factor] = self.live_slopes[factor] = slope
        self._graph.add(factor)
        if slope.keyframe < self.oldest:  # the way up was found late
            self._graph.shelve(factor)

    def restore(self, saved: SavedMap, fixed: bool) -> None:
        """Take the earlier sessions into the graph. A fixed map needs only a frame to lie in."""
        stretches, poses = saved["stretches"], saved["keyframes"]["world_T_body"]
        self.add_prior(anchor(0, poses[0]))
        for index, world_T_body in enumerate(poses[:1] if fixed else poses):
            self._graph.insert(pose_key(index), gtsam.Pose3(world_T_body))
        if fixed:
            return
        for number, row in enumerate(stretches):
            for name, key in (("bias", bias_key(number)), ("tilts", tilt_key(number))):
                self._graph.insert(key, row[name])
                self.add_prior(vector_prior(key, row[f"{name}_mean"], row[f"{name}_covariance"]))
        for step in saved["steps"].tolist():
            self.add_step(Step(*step))
        for index, number, sigma in saved["levels"].tolist():
            axes = stretches[number]["body_axes"], stretches[number]["world_axes"]
            self.add_slope(Slope(index, number, sigma, *axes))

    def live_stretches(self) -> set[int]:
        steps, slopes = self.live_steps.values(), self.live_slopes.values()
        return {step.stretch for step in steps} | {slope.stretch for slope in slopes}

    def noise_after(self, keyframe: int) -> Array:
        """The summed covariances of the steps that end after a keyframe."""
        later = (step for step in self.live_steps.values() if step.end > keyframe)
        return sum((step.covariance for step in later), np.zeros((6, 6)))

    def release(self, end: int) -> tuple[dict[Any, Step], list[Slope]]:
        """Shelve the factors on the keyframes before `end`, and return what they said."""
        steps = [factor for factor, step in self.live_steps.items() if step.end <= end]
        slopes = [factor for factor, slope in self.live_slopes.items() if slope.keyframe < end]
        self._graph.shelve(*steps, *slopes)
        return {f: self.live_steps.pop(f) for f in steps}, list(map(self.live_slopes.pop, slopes))

    def unfold(self) -> None:
        """Note that the live graph has every keyframe again."""
        self.oldest = self._first
        self.live_steps, self.live_slopes = dict(self.steps), dict(self.slopes)
