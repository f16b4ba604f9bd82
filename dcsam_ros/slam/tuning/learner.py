"""Fits an error model to a recorded drive, with no truth, no ids and no map."""

from dataclasses import dataclass, replace

import numpy as np

from dcsam_ros.arrays import Array, Rows
from dcsam_ros.slam.tuning.dead_reckoning import DeadReckoning
from dcsam_ros.slam.tuning.drive import Rays, Steps, lengths
from dcsam_ros.slam.tuning.error_model import ErrorModel
from dcsam_ros.slam.tuning.linking import link
from dcsam_ros.slam.tuning.pairs import Residuals, residuals
from dcsam_ros.slam.tuning.parallax import NO_STRETCHES, Stretches, without_heights
from dcsam_ros.slam.tuning.pausing import Pausing
from dcsam_ros.slam.tuning.scene import Scene, survey
from dcsam_ros.slam.tuning.tracks import LONG, Tracks

PASSES, HEIGHT_PASSES = 3, 2
MAX_SIGHTINGS, EXCERPTS = 8000, 24  # more are sampled, in so many runs
MIN_PAIRS, MAX_PAIRS = 30, 6000
SLACK = 0.25  # share of the prior's noise that the gates keep, so that moving objects are followed


@dataclass(frozen=True, eq=False)
class Findings:
    scene: Scene
    errors: ErrorModel
    heights: Array  # multiplies the height of each class
    height_spread: float
    rates: Array  # of `Steps.amounts`, each second on the move
    metres: float  # of the whole drive
    radians: float
    white_noise: Array  # summed variance of its moves and of its turns, on the noisiest axis
    period: float  # seconds from one sighting of an object to the next
    gap: float  # seconds unseen that nearly all tracks stay below
    track_size: float  # sightings in the track of a typical sighting
    has_clutter: bool
    in_traffic: bool  # so much moves that some of it will have passed for static
    moving: float  # share of the long tracks, less one that may be a fluke
    speed: float  # typical of those, in metres a second
    novelty: float  # how often ground that comes into view is new

    @property
    def motion(self) -> float:
        """Of the whole drive, in radians and reaches."""
        return self.radians + self.metres / self.scene.reach


def learn(steps: Steps, rays: Rays) -> Pausing[Findings]:
    """Alternate linking and fitting."""
    heights = np.ones(rays.classes.max() + 1)
    for _ in range(HEIGHT_PASSES if rays.from_box.any() else 0):
        yield
        stretches = yield from _stretches(steps, _sample(rays).with_heights(heights))
        heights /= stretches.by_class(len(heights))
    yield
    rays = rays.with_heights(heights)
    scene, sample = survey(steps, rays), _sample(rays)
    errors = prior = ErrorModel.prior(scene)
    in_traffic, stretches = False, NO_STRETCHES
    for _ in range(PASSES):
        yield
        placed = DeadReckoning(steps, sample, scene, errors.calibration)
        gates = replace(errors, variances=errors.variances + SLACK * prior.variances)
        tracks = Tracks(placed, (yield from link(placed, scene, gates)))
        in_traffic |= tracks.in_traffic  # tighter gates lose what moves, but it is still there
        first, second = tracks.static_pairs(in_traffic)
        if len(first) < MIN_PAIRS:
            break
        yield
        pairs, stretches = _compared(placed, tracks.of, (first, second), scene, errors)
        yield
        errors = errors.refitted(pairs, prior, scene)
    yield

    gaps, speeds = tracks.gaps, tracks.speeds()
    period, gap = np.quantile(gaps, [0.5, 0.99]).tolist() if len(gaps) else (1.0, 1.0)
    return Findings(
        scene=scene,
        errors=errors,
        heights=heights,
        height_spread=stretches.spread(),
        rates=_rates(steps),
        metres=float(steps.amounts[0].sum()),
        radians=float(lengths(steps.turns_by_second()).sum()),
        white_noise=steps.white_noise.max(axis=1),
        period=period,
        gap=gap,
        track_size=float(np.median(tracks.sizes[tracks.of])),
        has_clutter=tracks.has_clutter,
        in_traffic=in_traffic,
        moving=max(len(speeds) - 1, 0) / max(int((tracks.sizes >= LONG).sum()), 1),
        speed=float(np.median(speeds)) if len(speeds) else 0.0,
        novelty=_novelty(DeadReckoning(steps, rays, scene, errors.calibration), scene, gap),
    )


def _sample(rays: Rays) -> Rays:
    return rays[np.arange(len(rays)) * EXCERPTS % len(rays) < MAX_SIGHTINGS]


def _stretches(steps: Steps, rays: Rays) -> Pausing[Stretches]:
    """Until the heights are about right, every object seems to move, so all tracks count."""
    scene = survey(steps, rays)
    prior = ErrorModel.prior(scene)
    placed = DeadReckoning(steps, rays, scene, prior.calibration)
    tracks = Tracks(placed, (yield from link(placed, scene, prior)))
    yield
    pairs = tracks.pairs()
    return _compared(placed, tracks.of, pairs, scene, prior)[1] if len(pairs[0]) else NO_STRETCHES


def _compared(
    placed: DeadReckoning, tracks: Rows, pairs: tuple[Rows, Rows], scene: Scene, model: ErrorModel
) -> tuple[Residuals, Stretches]:
    first, second = (rows[:: len(rows) // MAX_PAIRS + 1] for rows in pairs)
    found, rays = residuals(placed, first, second, scene), placed.rays
    if not scene.boxes:
        return found, NO_STRETCHES
    tracks = np.where(rays.from_box[first] & rays.from_box[second], tracks[first], -1)
    return without_heights(found, tracks, rays.classes[first], model)


def _rates(steps: Steps) -> Array:
    amounts, seconds = steps.amounts[:, ~steps.bridged], np.diff(steps.stamps)[~steps.bridged]
    return amounts.sum(axis=1) / max(seconds[amounts[:2].any(axis=0)].sum(), 1e-9)


def _novelty(placed: DeadReckoning, scene: Scene, gap: float) -> float:
    """The cells that hold sightings, over the visits to them."""
    cells = np.rint(placed.points / (scene.reach / 2)).astype(int)
    order = np.lexsort(cells.T)
    is_new = np.diff(cells[order], axis=0).any(axis=1)
    is_visit = is_new | (np.diff(placed.rays.stamps[order]) > gap)
    return (1 + np.count_nonzero(is_new)) / (1 + np.count_nonzero(is_visit))
