"""A Gaussian over poses and vectors, as a factor that stays true when all the poses move together.

Far from its start, a map is unsure by many metres as a whole and by centimetres within. A linear
factor in each pose's own coordinates would mix the two as soon as the poses left the values that it
was made at, and throw the map about.
"""

import gtsam
import numpy as np

from dcsam_ros.arrays import Array


def marginal_prior(
    poses: list[int], vectors: list[int], linear: gtsam.GaussianFactorGraph, at: gtsam.Values
) -> gtsam.CustomFactor:
    """`linear` is about the values `at`. The other poses are taken relative to the first."""
    keys = [*poses, *vectors]
    matrix, target = linear.jacobian(gtsam.Ordering(keys))
    sizes = at.dims()
    by_first, *blocks = np.hsplit(matrix, np.cumsum([sizes[key] for key in keys[:-1]]))
    by_others, by_vectors = blocks[: len(poses) - 1], blocks[len(poses) - 1 :]
    world_T_first = at.atPose3(poses[0])
    others_T_first = [at.atPose3(key).between(world_T_first) for key in poses[1:]]
    for block, other_T_first in zip(by_others, others_T_first, strict=True):
        by_first += block @ other_T_first.AdjointMap()  # a view, so `matrix` changes too
    target = target + matrix[:, 6 * len(poses) :] @ np.concatenate([*map(at.atVector, vectors)])

    def residual(_: object, values: gtsam.Values, jacobians: list[Array] | None) -> Array:
        first = values.atPose3(poses[0])
        first_T_others = [first.between(values.atPose3(key)) for key in poses[1:]]
        changes = [
            world_T_first.between(first),
            *map(gtsam.Pose3.compose, others_T_first, first_T_others),
        ]
        tangents = [gtsam.Pose3.Logmap(change) for change in changes]
        if jacobians is not None:
            derivatives = map(gtsam.Pose3.LogmapDerivative, tangents)
            own, *rest = map(np.matmul, [by_first, *by_others], derivatives)
            for jacobian, first_T_other in zip(rest, first_T_others, strict=True):
                own -= jacobian @ first_T_other.inverse().AdjointMap()
            for index, jacobian in enumerate([own, *rest, *by_vectors]):
                jacobians[index] = jacobian
        return matrix @ np.concatenate([*tangents, *map(values.atVector, vectors)]) - target

    return gtsam.CustomFactor(gtsam.noiseModel.Unit.Create(len(target)), keys, residual)
