"""The errors of a robot's odometry and detector, and their robust maximum-likelihood fit."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.optimize import nnls

from dcsam_ros.arrays import Array
from dcsam_ros.slam.tuning import dead_reckoning as part
from dcsam_ros.slam.tuning.dead_reckoning import CALIBRATION_SIZE
from dcsam_ros.slam.tuning.pairs import TRANSLATION_NOISES, Noise, Residuals
from dcsam_ros.slam.tuning.scene import Scene

DEGREES_OF_FREEDOM = 4.0  # of the Student-t noise
ROUNDS = 6
# A sighting is in several pairs, so a pair counts for this share of an independent one.
PAIR_WEIGHT = 0.25
BLOCKS = 12  # stretches of the drive, whose disagreement widens the standard errors
RESOLUTION = 2e-4  # no residual is expected to be smaller than this share of the reach
RIDGE = 1e-6  # for components that the data cannot tell apart


@dataclass(frozen=True, eq=False)
class ErrorModel:
    calibration: Array
    covariance: Array  # of the calibration
    variances: Array  # of each `Noise`
    variance_covariance: Array
    floor: float  # of a residual's variance

    @classmethod
    def prior(cls, scene: Scene) -> Self:
        """Wide enough for any robot that is worth mapping with."""
        reach = scene.reach
        sigmas, noise = np.zeros(CALIBRATION_SIZE), np.zeros(len(Noise))
        sigmas[[part.TURN_GAIN, part.SCALE]] = 0.2, 0.1
        sigmas[[part.TIME_OFFSET, part.DISTORTION]] = 0.15, 0.5
        sigmas[part.DRIFT], sigmas[part.MOUNTING] = 0.1 / reach, 0.1
        # Boxes show no speed, and so no offset of it.
        sigmas[part.TURN_RATE], sigmas[part.VELOCITY] = 0.005, 0.003 * reach * (1.001 - scene.boxes)
        noise[[Noise.RANGE, Noise.LATERAL]] = 0.003 * reach
        noise[[Noise.RANGE_FRACTION, Noise.BEARING]] = 0.02, 0.005
        noise[[Noise.YAW_PER_METRE, Noise.YAW_PER_RADIAN]] = 0.03 / np.sqrt(reach), 0.03
        noise[Noise.HEIGHT_FRACTION] = 0.5
        noise[Noise.TRANSLATION] = 0.01 * np.sqrt(reach)
        floor, unknown = (RESOLUTION * reach) ** 2, np.diag(2 * noise**2) ** 2
        covariance = np.diag(sigmas**2)
        if scene.planar:  # no residual would object to a tilt
            for turn in part.DRIFT, part.MOUNTING, part.TURN_RATE:
                about_up = np.outer(scene.up, scene.up) + RIDGE * np.eye(3)
                covariance[turn, turn] = covariance[turn, turn] @ about_up
        return cls(np.zeros_like(sigmas), covariance, noise**2, unknown, floor)

    def distances(self, residuals: Residuals) -> Array:
        """Squared Mahalanobis distances, which allow for the uncertain calibration."""
        spread = residuals.loadings @ self.variances + self.floor
        spread += ((residuals.jacobian @ self.covariance) * residuals.jacobian).sum(axis=2)
        return (residuals.values**2 / spread).sum(axis=1)

    def refitted(self, residuals: Residuals, prior: Self, scene: Scene) -> Self:
        """Alternate reweighted least squares with Fisher scoring of the variances.

        The residuals are those under this model's calibration, in the order of the drive.
        """
        axes = residuals.values.shape[1]
        jacobian = residuals.jacobian.reshape(-1, CALIBRATION_SIZE)
        loadings = residuals.loadings.reshape(-1, len(Noise))
        prior_information = np.linalg.inv(prior.covariance)
        calibration, variances, values = self.calibration, self.variances, residuals.values.ravel()
        for _ in range(ROUNDS):
            spread = loadings @ variances + self.floor
            distances = (values**2 / spread).reshape(-1, axes).sum(axis=1).repeat(axes)
            weights = (DEGREES_OF_FREEDOM + axes) / (DEGREES_OF_FREEDOM + distances)

            weighted = jacobian * (PAIR_WEIGHT * weights / spread)[:, None]
            covariance = np.linalg.inv(weighted.T @ jacobian + prior_information)
            design = loadings / spread[:, None]
            gradient = values @ weighted + prior_information @ calibration
            gradient[part.SCALE] -= _attenuation(design, variances, scene)
            step = -covariance @ gradient
            calibration, values = calibration + step, values + jacobian @ step

            squares = (weights * values**2 - self.floor) / spread
            variances, unit_covariance = _nonnegative_fit(design, squares)

        misfits = squares - design @ variances
        return replace(
            self,
            calibration=calibration,
            covariance=covariance + _scatter(weighted * values[:, None], covariance),
            variances=variances,
            variance_covariance=2 / PAIR_WEIGHT * unit_covariance
            + _scatter(design * misfits[:, None], unit_covariance),
        )


def _attenuation(design: Array, variances: Array, scene: Scene) -> float:
    """The part of the gradient that a smaller scale earns by shrinking the odometry's own noise.

    Only noise that the steps carry counts, and not that of wheels which slip unnoticed. Boxes
    say nothing of the scale.
    """
    fitted = design[:, TRANSLATION_NOISES] @ variances[TRANSLATION_NOISES]
    carried = scene.white_share * design[:, Noise.TRANSLATION_JITTER]
    return (1 - scene.boxes) * PAIR_WEIGHT * float(np.minimum(fitted, carried).sum())


def _nonnegative_fit(design: Array, targets: Array) -> tuple[Array, Array]:
    """The solution by way of the small normal equations, and their inverse."""
    normal = design.T @ design
    scales = np.sqrt(normal.diagonal()) + 1e-12
    normal = normal / np.outer(scales, scales) + RIDGE * np.eye(len(scales))
    root = np.linalg.cholesky(normal)
    whitened = np.linalg.solve(root, targets @ design / scales)
    solution = nnls(root.T, whitened, maxiter=1000)[0]
    return solution / scales, np.linalg.inv(normal) / np.outer(scales, scales)


def _scatter(scores: Array, inverse_normal: Array) -> Array:
    """The sandwich covariance over blocks, which holds where neighbouring rows share errors."""
    sums = np.array([block.sum(axis=0) for block in np.array_split(scores, BLOCKS)])
    shifts = (sums - sums.mean(axis=0)) @ inverse_normal
    return shifts.T @ shifts
