"""The state of a track's three Kalman filters, and their steps for all tracks at once.

In STATIC the object stands still and in MOVING it keeps its velocity; their likelihoods tell the
two apart. SUMMARY is like STATIC, but forgets the position whenever that has been handed to the
graph for good, so that no sighting is used twice.

Errors that a track's sightings share are part of the state, so they never average out.

A track that begins with a box keeps its apparent position: where the object would be if it had its
class's height. As the camera moves, that slides by as much as the height is wrong. This is linear
in the height's error however large it is, so parallax finds the range from any start.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from dcsam_ros.arrays import Array, Mask, Rows, Transform
from dcsam_ros.slam.core.compiled import compiled
from dcsam_ros.slam.core.geometry import GATE, IDENTITY, point_jacobian, transposed
from dcsam_ros.slam.core.keys import BIAS_SIZE
from dcsam_ros.slam.frontend.sensor_model import Sightings

STATIC, MOVING, SUMMARY = range(3)
POSITION, VELOCITY = slice(0, 3), slice(5, 8)
# The shared errors, each in units of its prior sigma:
HEIGHT = 3  # of the object, which scales the ranges of its boxes
DEPTH = 4  # a constant error along the ray, as when the surface is taken for the centre
BIAS = slice(8, 8 + BIAS_SIZE)  # of the odometry
SIZE = BIAS.stop
SHOWN = slice(0, DEPTH + 1)  # the states that a sighting depends on

MIN_STRETCH = 0.05  # beyond which an object is as good as infinitely far


class Motion(NamedTuple):
    """From one frame to the next."""

    seconds: float
    metres: float
    odom_T_body: Transform  # at its end
    start: Array  # the sensor's position
    end: Array
    drift: Array  # the odometry's covariance
    by_bias: Array  # the step's Jacobian


class Innovations(NamedTuple):
    """How sightings differ from the nearest tracks, indexed by neighbour, sighting and filter."""

    rows: Rows  # of those tracks
    residual: Array
    jacobian: Array  # of the predicted sighting by the SHOWN states
    precision: Array  # of the residual
    distances: Array  # squared Mahalanobis
    densities: Array  # log


# A track's row, its sighting's column, which of that one's neighbours the track is, and the log
# odds that the sighting gives STATIC over MOVING.
Match = tuple[int, int, int, float]


@compiled
def started(
    sightings: Sightings,
    columns: list[int],
    shared_sigma: float,
    speed_sigma: float,
    fraction: float,
) -> tuple[Array, Array, Array]:
    """The state, covariance and priors of a new track for each of these sightings."""
    points, from_box = sightings.points[columns], sightings.from_box[columns]
    shared = np.tile(np.eye(SIZE)[:, np.r_[HEIGHT, DEPTH, BIAS]], (len(points), 3, 1, 1))
    shared[..., POSITION, 1] = -_by_depth(points - sightings.origin, from_box, shared_sigma)[
        :, None
    ]
    covariance = shared @ transposed(shared)
    covariance[..., POSITION, POSITION] += sightings.covariances[columns, None]
    covariance[:, MOVING, VELOCITY, VELOCITY] = speed_sigma**2 * IDENTITY
    state = np.zeros((len(points), 3, SIZE))
    state[..., POSITION] = points[:, None]
    fractions = np.full(len(points), fraction)
    priors = np.column_stack([sightings.heights[columns], fractions, fractions * from_box])
    return state, covariance, priors


@compiled
def predicted(
    state: Array, covariance: Array, priors: Array, motion: Motion, wander: float, view_sigma: float
) -> tuple[Array, Array]:
    """Let the objects move, and let the odometry's errors make them seem to.

    A velocity gains the variance `wander`, and a height `view_sigma` squared for each radian.
    """
    fractions = priors[:, 2, None]
    by_pose = point_jacobian(state[..., POSITION], motion.odom_T_body)
    by_pose[..., 3:] *= stretch(fractions, state)[..., None, None]
    transition = np.tile(np.eye(SIZE), (*state.shape[:2], 1, 1))
    transition[..., POSITION, VELOCITY] = motion.seconds * IDENTITY
    transition[..., POSITION, HEIGHT] = fractions[..., None] * (motion.start - motion.end)
    transition[..., POSITION, BIAS] = by_pose @ motion.by_bias
    covariance, change = covariance.copy(), view_sigma * _view_change(state, fractions, motion)
    covariance[..., :DEPTH, :DEPTH] += change[..., None] * change[..., None, :]
    covariance = transition @ covariance @ transposed(transition)
    covariance[..., POSITION, POSITION] += by_pose @ motion.drift @ transposed(by_pose)
    covariance[:, MOVING, VELOCITY, VELOCITY] += wander * IDENTITY
    return (transition @ state[..., None])[..., 0], covariance


@compiled
def nearest_tracks(state: Array, priors: Array, sightings: Sightings, most: int) -> Rows:
    """The tracks to compare each sighting with (neighbour x sighting), in their own order."""
    if len(state) <= most:
        return np.arange(len(state))[:, None].repeat(len(sightings), axis=1)
    rays = (sightings.points - sightings.origin) / _height_ratios(priors, sightings)[..., None]
    offsets = state[:, :SUMMARY, None, POSITION] - sightings.origin - rays[:, None]
    apart = np.einsum("tfsi,tfsi->tfs", offsets, offsets).min(axis=1)
    return np.sort(np.argpartition(apart, most - 1, axis=0)[:most], axis=0)


@compiled
def compared(
    state: Array,
    covariance: Array,
    priors: Array,
    sightings: Sightings,
    rows: Rows,
    shared_sigma: float,
) -> tuple[Array, Array, Array, Array, Array]:
    """The `Innovations` of these rows."""
    ratios = _height_ratios(priors, sightings)[rows, np.arange(len(sightings)), None]
    state, priors = state[..., SHOWN].take(rows, axis=0), priors.take(rows, axis=0)
    seen, own = priors[..., 1:2] * sightings.from_box[:, None], priors[..., 2:]
    stretched, rays = stretch(own, state), state[..., POSITION] - sightings.origin
    gain = (ratios * stretch(seen, state) / stretched)[..., None]
    shift = _by_depth(rays, sightings.from_box[:, None], shared_sigma)
    expected = sightings.origin + gain * rays + shift * state[..., DEPTH, None]
    residual = sightings.points[:, None] - expected
    jacobian = np.empty((*residual.shape, SHOWN.stop))
    jacobian[..., POSITION], jacobian[..., DEPTH] = gain[..., None] * IDENTITY, shift
    jacobian[..., HEIGHT] = (ratios * (seen - own) / stretched**2)[..., None] * rays
    covariance = covariance[..., SHOWN, SHOWN].take(rows, axis=0)
    spread = jacobian @ covariance @ transposed(jacobian) + sightings.covariances[:, None]
    precision = np.linalg.inv(spread).astype(float, copy=False)
    distances = np.einsum("...i,...ij,...j", residual, precision, residual)
    densities = -0.5 * (distances + np.log((2 * np.pi) ** 3 * np.linalg.det(spread)))
    return residual, jacobian, precision, distances, densities


@compiled
def assigned(
    innovations: Innovations,
    odds: list[tuple[float, float]],
    evidence: list[Array],
    labels: Array,
    penalty: float,
) -> list[Match]:
    """The most likely one-to-one match of tracks and sightings.

    `odds` are each track's against a new one, as STATIC and as MOVING. A pair pays the `penalty`
    if the track's class `evidence` and the sighting's `labels` favour different classes.
    """
    near, densities = innovations.rows, innovations.densities
    scores = densities[..., :SUMMARY] + np.array(odds).take(near, axis=0)
    scores[innovations.distances[..., :SUMMARY] >= GATE] = -np.inf
    gains = np.zeros((len(odds), len(labels)))
    gains[near, np.arange(len(labels))] = np.logaddexp(scores[..., STATIC], scores[..., MOVING])
    gains -= penalty * (np.argmax(evidence, axis=1)[:, None] != labels.argmax(axis=1))
    rows, columns = linear_sum_assignment(np.maximum(gains, 0), maximize=True)
    matched = gains[rows, columns] > 0
    rows, columns = rows[matched], columns[matched]
    neighbours = (near.take(columns, axis=1) == rows).argmax(axis=0)
    ratios = (densities[..., STATIC] - densities[..., MOVING])[neighbours, columns]
    return list(zip(*(x.tolist() for x in (rows, columns, neighbours, ratios)), strict=True))


@compiled
def corrected(
    state: Array, covariance: Array, innovations: Innovations, matches: list[Match]
) -> tuple[Array, Array]:
    """Update tracks with their sightings."""
    rows, columns, neighbours = np.array([match[:3] for match in matches], int).reshape(-1, 3).T
    pairs, state, covariance = (neighbours, columns), state.copy(), covariance.copy()
    cross = covariance[rows][..., SHOWN] @ transposed(innovations.jacobian[pairs])
    gain = cross @ innovations.precision[pairs]
    state[rows] += (gain @ innovations.residual[pairs][..., None])[..., 0]
    left = covariance[rows] - gain @ transposed(cross)
    covariance[rows] = (left + transposed(left)) / 2
    return state, covariance


def stretch(fractions: Array, state: Array) -> Array:
    """The apparent range over the true one."""
    return np.maximum(1 + fractions * state[..., HEIGHT], MIN_STRETCH)


def _by_depth(rays: Array, from_box: Mask, shared_sigma: float) -> Array:
    """How far DEPTH moves a sighting."""
    distance = np.sqrt((rays * rays).sum(-1) + 1e-12)
    return (~from_box * shared_sigma / distance)[..., None] * rays


def _height_ratios(priors: Array, sightings: Sightings) -> Array:
    """A box of another class has taken the same object for one of another height."""
    return np.where(sightings.from_box, sightings.heights / priors[:, :1], 1.0)


def _view_change(state: Array, fractions: Array, motion: Motion) -> Array:
    """From another side an object shows another height, although it stays where it is."""
    rays, stretched = state[..., POSITION] - motion.start, stretch(fractions, state)
    by_height = np.divide(stretched, fractions, np.zeros_like(stretched), where=fractions > 0)
    change = np.concatenate([rays * (fractions > 0)[..., None], by_height[..., None]], axis=-1)
    radians = np.minimum(motion.metres * stretched / np.sqrt((rays * rays).sum(-1) + 1e-12), 1)
    return change * np.sqrt(radians)[..., None]
