"""The semantic bearing-range factor (equations 21 and 22)."""

from collections.abc import Mapping

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from dcsam_ros.solver.errors import SolverError, names
from dcsam_ros.solver.factors import Component, Discrete, DiscreteFactor, MaxMixture


def semantic_bearing_range(
    pose: int,
    landmarks: Mapping[int, Discrete],
    bearing: gtsam.Rot2 | gtsam.Unit3,
    distance: float,
    noise: gtsam.noiseModel.Base,
    class_likelihood: ArrayLike,
    null_cost: float | None = None,
) -> MaxMixture:
    """Return a sighting from `pose` of one of the `landmarks`.

    `landmarks` maps the key of each candidate's position to its class variable, and mode j of the
    result's `variable` means the j-th of them. A `Rot2` bearing makes it a factor on Pose2 and
    Point2, a `Unit3` on Pose3 and Point3. `noise` lists the bearing first. `class_likelihood` is
    the probability of the detector's output under each true class. With a `null_cost`, a last
    mode says at that cost that the sighting is of none of them.
    """
    if not landmarks:
        raise SolverError(f"the sighting from {names([pose])} needs a candidate landmark")
    planar = isinstance(bearing, gtsam.Rot2)
    geometric = gtsam.BearingRangeFactor2D if planar else gtsam.BearingRangeFactor3D
    components = [Component(geometric(pose, key, bearing, distance, noise)) for key in landmarks]
    if null_cost is not None:
        components.append(Component(cost=null_cost))
    mixture = MaxMixture(components)

    # One small table for each candidate: a joint one would be exponential in their number.
    likelihood = np.asarray(class_likelihood, dtype=float)
    for mode, label in enumerate(landmarks.values()):
        table = np.ones((len(components), likelihood.size))
        table[mode] = likelihood
        mixture.tables += (DiscreteFactor([mixture.variable, label], table),)
    return mixture
