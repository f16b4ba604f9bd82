"""Where the odometry puts the sightings under a calibration, and how that moves them."""

import numpy as np
from scipy.spatial.transform import Rotation

from dcsam_ros.arrays import Array, Rows
from dcsam_ros.slam.core.geometry import IDENTITY, skew
from dcsam_ros.slam.tuning.drive import Rays, Steps, transformed
from dcsam_ros.slam.tuning.scene import Scene

# The parts of a calibration vector. All are zero for a perfect robot.
TURN_GAIN, SCALE, TIME_OFFSET, DISTORTION = range(4)
DRIFT, MOUNTING = slice(4, 7), slice(7, 10)
TURN_RATE, VELOCITY = slice(10, 13), slice(13, 16)  # zero offsets
CALIBRATION_SIZE = VELOCITY.stop


class DeadReckoning:
    """Its arrays have a row for each sighting, in the frame of the first pose."""

    def __init__(self, steps: Steps, rays: Rays, scene: Scene, calibration: Array) -> None:
        self.rays = rays
        metres, seconds = steps.amounts[0], np.diff(steps.stamps) * steps.amounts[:2].any(axis=0)
        turns = (1 + calibration[TURN_GAIN]) * steps.turns + np.outer(metres, calibration[DRIFT])
        turns += np.outer(seconds, calibration[TURN_RATE])
        moves = (1 + calibration[SCALE]) * steps.moves + np.outer(seconds, calibration[VELOCITY])
        rotations = _running_product(_matrices(turns))
        path = _running_sum(transformed(rotations[:-1], moves))

        stamps, numbers = rays.stamps + calibration[TIME_OFFSET], np.arange(len(steps.stamps))
        at = np.interp(stamps, steps.stamps, numbers)
        step = np.minimum(at.astype(int), len(turns) - 1)
        self.odom_R_body = rotations[step] @ _matrices((at - step)[:, None] * turns[step])
        self.amounts = _interpolated(_running_sum(steps.amounts.T), at)
        self.bridges = steps.total(steps.bridged.astype(float), stamps)
        self._positions = _interpolated(path, at)

        # The distortion leaves the mean range alone, and so the map's scale.
        self._off_axis = scene.mean_cosine - rays.directions @ scene.view_axis
        vectors = rays.vectors @ _matrices(calibration[MOUNTING]).T
        vectors *= 1 + calibration[DISTORTION] * self._off_axis[:, None]
        self.origins = self._positions + transformed(self.odom_R_body, rays.origins)
        self.points = self.origins + transformed(self.odom_R_body, vectors)

        # For each error of the turns: the rotation gathered so far, and its moment.
        by_amount = (amount[:, None, None] * IDENTITY for amount in (metres, seconds))
        spins = rotations[1:] @ np.dstack([steps.turns, *by_amount])
        self._slides = _interpolated(_running_sum(seconds[:, None, None] * rotations[:-1]), at)
        self._spins = _interpolated(_running_sum(spins), at)
        self._moments = _interpolated(_running_sum(skew(path[1:]) @ spins), at)

        # A velocity from one step alone would share that step's noise with the residual.
        span = 2 * np.median(np.diff(steps.stamps))
        before, after = (np.interp(stamps + s, steps.stamps, numbers) for s in (-span, span))
        headings = _running_sum(transformed(rotations[1:], turns))
        turn, move = (_interpolated(x, after) - _interpolated(x, before) for x in (headings, path))
        self._velocities = (move + np.cross(turn, self.points - self._positions)) / (2 * span)

    def jacobian(self, first: Rows, second: Rows) -> Array:
        """How the calibration moves each second point against its first (pair x 3 x size).

        It is taken at the pair's middle. At the two points themselves it would hold their noise,
        and the fit would shrink the world to shrink that.
        """
        middle = (self.points[first] + self.points[second]) / 2
        return self._jacobian(second, middle) - self._jacobian(first, middle)

    def _jacobian(self, rows: Rows, points: Array) -> Array:
        jacobian, rays = np.empty((len(rows), 3, CALIBRATION_SIZE)), points - self.origins[rows]
        swing = self._moments[rows] - skew(points) @ self._spins[rows]
        jacobian[..., TURN_GAIN], jacobian[..., DRIFT] = swing[..., 0], swing[..., 1:4]
        jacobian[..., TURN_RATE], jacobian[..., VELOCITY] = swing[..., 4:], self._slides[rows]
        jacobian[..., SCALE] = self._positions[rows]
        jacobian[..., TIME_OFFSET] = self._velocities[rows]
        jacobian[..., DISTORTION] = self._off_axis[rows, None] * rays
        jacobian[..., MOUNTING] = -skew(rays) @ self.odom_R_body[rows]
        return jacobian


def _matrices(rotation_vectors: Array) -> Array:
    return Rotation.from_rotvec(rotation_vectors).as_matrix()


def _running_product(rotations: Array) -> Array:
    """The identity and then the products so far, by a parallel scan."""
    products, stride = np.concatenate([IDENTITY[None], rotations]), 1
    while stride < len(products):
        products[stride:] = products[:-stride] @ products[stride:]
        stride *= 2
    return products


def _running_sum(values: Array) -> Array:
    return np.concatenate([np.zeros_like(values[:1]), np.cumsum(values, axis=0)])


def _interpolated(values: Array, at: Array) -> Array:
    """The rows at fractional indices."""
    row = np.minimum(at.astype(int), len(values) - 2)
    share = (at - row).reshape(-1, *[1] * (values.ndim - 1))
    return values[row] + share * (values[row + 1] - values[row])
