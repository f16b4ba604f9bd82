"""A GNSS receiver whose errors last, with bursts of multipath and outages."""

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from dcsam_ros.arrays import Array, Transform, rigid_transform
from dcsam_ros.io.events import GnssEvent
from dcsam_ros.slam import GnssFix
from dcsam_ros.slam.core.datum import earth_T_local, geodetic

PLACE = 47.0, 8.0, 400.0
ANTENNA = (-1.0, 0.0, 0.5)
SIGMAS = np.array([1.5, 1.5, 3.0])
CORRELATION_SECONDS = 30.0
# The mean seconds from one to the next, and the shortest and longest.
BURSTS, OUTAGES = (80.0, 3, 10), (500.0, 20, 60)
MULTIPATH_SIGMA = 20.0


def place_town(rng: Generator) -> Transform:
    """`earth_T_town`, with any heading."""
    turn = Rotation.from_euler("z", rng.uniform(-np.pi, np.pi)).as_matrix()
    return earth_T_local(*PLACE) @ rigid_transform(turn, np.zeros(3))


def receive(
    stamps: Array,
    town_T_body: Array,
    body_T_pose: Transform,
    earth_T_town: Transform,
    rng: Generator,
) -> tuple[GnssEvent, ...]:
    """A fix each second. The log's poses are of the frame `pose`."""
    frames = np.unique(np.searchsorted(stamps, np.arange(stamps[0], stamps[-1])))
    count, kept = len(frames), np.exp(-1 / CORRELATION_SECONDS)
    shocks = rng.normal(size=(count, 3)) * SIGMAS
    shocks[1:] *= np.sqrt(1 - kept**2)
    errors, received = lfilter([1.0], [1.0, -kept], shocks, axis=0), np.ones(count, bool)
    for burst in _spells(count, *BURSTS, rng):
        errors[burst] += rng.normal(0, MULTIPATH_SIGMA, 3)
    for outage in _spells(count, *OUTAGES, rng):
        received[outage] = False
    places = geodetic(earth_T_town, town_T_body[frames, :3] @ [*ANTENNA, 1.0] + errors)
    antenna = tuple(np.linalg.solve(body_T_pose, [*ANTENNA, 1.0])[:3].tolist())
    return tuple(
        GnssEvent(stamp, GnssFix(north, east, up, SIGMAS[0].item(), SIGMAS[2].item(), antenna))
        for stamp, (north, east, up) in zip(
            stamps[frames][received].tolist(), places[received].tolist(), strict=True
        )
    )


def _spells(count: int, period: float, shortest: int, longest: int, rng: Generator) -> list[slice]:
    starts = rng.integers(count, size=rng.poisson(count / period))
    return [slice(start, start + rng.integers(shortest, longest + 1)) for start in starts]
