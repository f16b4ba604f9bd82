"""Parked and moving vehicles, and the frames in which they are in view."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.spatial import KDTree

from dcsam_ros.arrays import Array
from dcsam_ros.simulation.motion import LANE_OFFSET, Lane, Road, left_of
from dcsam_ros.simulation.routes import Route
from dcsam_ros.simulation.scenario import Scenario

CLASSES = ("car", "truck")
HEIGHTS = np.array([1.5, 2.8])
HALF_VIEW = np.radians(40.0)
MIN_DEPTH = 3.0

VEHICLE = np.dtype([("position", float, 3), ("kind", int), ("height", float), ("transient", bool)])
# `position` is in the body frame. `visit` is shared by one vehicle's sightings in one pass.
SIGHTING = np.dtype([("frame", int), ("object", int), ("visit", int), ("position", float, 3)])

SPACE_METRES = 7.0
KERB_METRES = 4.6
_JUNCTION_METRES = 11.0  # kept free of parked vehicles
_HEIGHT_SPREAD = 0.05
_VISIT_GAP_METRES = 40.0
_TRAFFIC_SECONDS = 8.0  # a moving vehicle is on the road this long before and after it is met
_FRAMES_AT_ONCE = 20_000


def park(route: Route, road: Road, scenario: Scenario, rng: Generator) -> np.ndarray:
    """Fill the spaces along both kerbs; some streets are busier than others."""
    spots = []
    for start, end in route.streets:
        length = float(np.linalg.norm(end - start))
        spaces = np.arange(_JUNCTION_METRES, length - _JUNCTION_METRES, SPACE_METRES)
        along, across = (axis.ravel() for axis in np.meshgrid(spaces, [-1, 1]))
        across = across * KERB_METRES
        if not route.regular:
            taken = rng.random(len(along)) < scenario.occupancy * rng.uniform(0.6, 1.4)
            along = along[taken] + rng.uniform(-1.1, 1.1, taken.sum())
            across = across[taken] + rng.normal(0, 0.25, taken.sum())
        direction = (end - start) / length
        spots.append(start + np.outer(along, direction) + np.outer(across, left_of(direction)))
    points = np.concatenate(spots)
    vehicles = draw_vehicles(len(points), scenario, rng)
    if route.regular:
        vehicles["kind"], vehicles["height"], vehicles["transient"] = 0, HEIGHTS[0], False
    vehicles["position"] = road.lift(points, vehicles["height"] / 2)
    return vehicles


def days_later(
    vehicles: np.ndarray, route: Route, road: Road, scenario: Scenario, rng: Generator
) -> np.ndarray:
    """Each day some leave, and as many arrive in spaces that were free, if there are enough."""
    for _ in range(scenario.day):
        offered = rng.permutation(park(route, road, replace(scenario, occupancy=1.0), rng))
        gaps = KDTree(vehicles["position"]).query(offered["position"])[0]
        arriving = offered[gaps > SPACE_METRES / 2][: round(scenario.daily_change * len(vehicles))]
        vehicles = np.concatenate([rng.permutation(vehicles)[len(arriving) :], arriving])
    return vehicles


def sight_parked(
    vehicles: np.ndarray, poses: Array, progress: Array, scenario: Scenario, rng: Generator
) -> np.ndarray:
    """Every sighting of a parked vehicle. A transient one is away for half of the passes."""
    tree = KDTree(vehicles["position"])
    parts = []
    for first in range(0, len(poses), _FRAMES_AT_ONCE):
        places = KDTree(poses[first : first + _FRAMES_AT_ONCE, :3, 3])
        near = places.sparse_distance_matrix(tree, scenario.max_range, output_type="ndarray")
        points = vehicles["position"][near["j"]]
        parts.append(_in_view(poses, first + near["i"], near["j"], points, scenario))
    seen = np.concatenate(parts)
    seen = seen[np.lexsort((seen["frame"], seen["object"]))]
    returned = np.diff(progress[seen["frame"]], prepend=0.0) > _VISIT_GAP_METRES
    starts = returned | (np.diff(seen["object"], prepend=-1) != 0)
    seen["visit"] = np.cumsum(starts) - 1
    away = vehicles["transient"][seen["object"][starts]] & (rng.random(starts.sum()) < 0.5)
    return seen[~away[seen["visit"]]]


def sight_traffic(
    road: Lane, poses: Array, progress: Array, scenario: Scenario, rng: Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Moving vehicles and their sightings. Most come the other way; some drive ahead."""
    vehicles = draw_vehicles(rng.poisson(scenario.traffic * progress[-1] / 1000), scenario, rng)
    reach = round(_TRAFFIC_SECONDS * scenario.rate)
    parts = [np.zeros(0, SIGHTING)]
    for index, height in enumerate(vehicles["height"]):
        met = int(rng.integers(len(poses)))
        frames = np.arange(max(met - reach, 0), min(met + reach, len(poses)))
        if rng.random() < 0.75:
            speed, left = -rng.uniform(4, 11), 2 * LANE_OFFSET
        else:
            speed, left = scenario.speed * rng.uniform(0.95, 1.15), 0.0
        along = progress[met] + 20.0 + speed * (frames - met) / scenario.rate
        on_road = (along > 0) & (along < road.length)
        points = road.lift(road.place(along[on_road], left), height / 2)
        parts.append(_in_view(poses, frames[on_road], index, points, scenario))
    seen = np.concatenate(parts)
    seen["visit"] = seen["object"]
    return vehicles, seen


def draw_vehicles(count: int, scenario: Scenario, rng: Generator) -> np.ndarray:
    vehicles = np.zeros(count, VEHICLE)
    vehicles["kind"] = rng.random(count) < scenario.trucks
    vehicles["height"] = HEIGHTS[vehicles["kind"]] * rng.normal(1, _HEIGHT_SPREAD, count)
    vehicles["transient"] = rng.random(count) < scenario.turnover
    return vehicles


def _in_view(
    poses: Array, frames: np.ndarray, objects: np.ndarray | int, points: Array, scenario: Scenario
) -> np.ndarray:
    seen = np.zeros(len(frames), SIGHTING)
    local = np.einsum("nji,nj->ni", poses[frames, :3, :3], points - poses[frames, :3, 3])
    seen["frame"], seen["object"], seen["position"] = frames, objects, local
    ahead = (local[:, 0] > MIN_DEPTH) & (abs(local[:, 1]) < np.tan(HALF_VIEW) * local[:, 0])
    return seen[ahead & (np.linalg.norm(local, axis=1) < scenario.max_range)]
