"""Street plans, and the order in which their junctions are driven."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, pairwise

import numpy as np
from numpy.random import Generator

from dcsam_ros.arrays import Array
from dcsam_ros.simulation.scenario import Scenario

Junction = tuple[int, int]

_BLOCK_METRES = (60.0, 100.0)
_JUNCTION_SHIFT_METRES = 8.0
_MARGIN = 1.15  # rounded corners make a drive shorter than its streets
_OPENING_METRES = 1180.0  # a town route has closed a loop in each direction by here
_NEW_STREET_WEIGHT = 3.0


@dataclass(frozen=True, eq=False)
class Route:
    corners: Array  # N x 2, in the order driven
    streets: Array  # M x 2 x 2, the two ends of each street that has parking
    regular: bool = False  # identical cars at even spacing


def plan_route(scenario: Scenario, rng: Generator) -> Route:
    if scenario.route in ("street", "street_loop"):
        return _regular_street(scenario)
    blocks = math.ceil(_MARGIN * scenario.distance / _BLOCK_METRES[0]) + 1
    if scenario.route == "laps":
        grid = _Grid(2, rng)
        junctions = [(0, 0), (1, 0), (1, 1), (0, 1)] * scenario.laps + [(0, 0)]
    elif scenario.route == "no_loop":
        grid = _Grid(blocks + 1, rng)
        east = np.cumsum(rng.integers(2, size=blocks)).tolist()
        junctions = [(0, 0), *((x, step + 1 - x) for step, x in enumerate(east))]
    else:
        # The town has about as much street as the route is long, so revisits stay as frequent.
        grid = _Grid(max(4, round(math.sqrt(0.5 * blocks))), rng)
        opening = _opening(grid, rng)
        junctions = opening + list(islice(_wander(grid, opening, rng), blocks))
    streets = sorted({tuple(sorted(ends)) for ends in pairwise(junctions)})
    return Route(grid.locate(junctions), np.array([grid.locate(list(ends)) for ends in streets]))


class _Grid:
    """Unevenly spaced streets, whose junctions are each shifted a little."""

    def __init__(self, side: int, rng: Generator) -> None:
        self.side = side
        self._lines = np.cumsum(rng.uniform(*_BLOCK_METRES, size=(2, side)), axis=1)
        self._rng = rng
        self._places: dict[Junction, Array] = {}

    def locate(self, junctions: list[Junction]) -> Array:
        for junction in junctions:
            if junction not in self._places:
                shift = self._rng.uniform(-_JUNCTION_SHIFT_METRES, _JUNCTION_SHIFT_METRES, 2)
                self._places[junction] = self._lines[(0, 1), junction] + shift
        return np.array([self._places[junction] for junction in junctions])

    def neighbours(self, junction: Junction) -> list[Junction]:
        x, y = junction
        around = [(x + 1, y), (x, y + 1), (x - 1, y), (x, y - 1)]
        return [other for other in around if min(other) >= 0 and max(other) < self.side]


def _wander(grid: _Grid, start: list[Junction], rng: Generator) -> Iterator[Junction]:
    """Drive on at random, with no U-turns and a liking for new streets."""
    driven = set(map(frozenset, pairwise(start)))
    previous, here = start[-2:]
    while True:
        options = [other for other in grid.neighbours(here) if other != previous]
        new = np.array([frozenset((here, other)) not in driven for other in options])
        weights = np.where(new, _NEW_STREET_WEIGHT, 1.0)
        previous, here = here, options[rng.choice(len(options), p=weights / weights.sum())]
        driven.add(frozenset((previous, here)))
        yield here


def _opening(grid: _Grid, rng: Generator) -> list[Junction]:
    """Draw routes until one drives a street again in the same and in the opposite direction."""
    first = grid.side // 2 - 1
    start = [(first, first), (first + 1, first)]
    while True:
        junctions = start + list(islice(_wander(grid, start, rng), 20))
        lengths = np.linalg.norm(np.diff(grid.locate(junctions), axis=0), axis=1)
        junctions = junctions[: 1 + np.searchsorted(np.cumsum(lengths), _OPENING_METRES)]
        streets = list(pairwise(junctions))
        same = any(street in streets[:index] for index, street in enumerate(streets))
        if same and any(street[::-1] in streets for street in streets):
            return junctions


def _regular_street(scenario: Scenario) -> Route:
    """A straight street. The detour of `street_loop` has no cars, so nothing tells places apart."""
    if scenario.route == "street":
        corners = np.array([[0.0, 0.0], [_MARGIN, 0.0]])
    else:
        corners = np.array([[0, 0], [0.35, 0], [0.35, 0.08], [0.15, 0.08], [0.15, 0], [0.6, 0]])
    corners *= max(scenario.distance, 400.0)
    return Route(corners, corners[None, [0, -1]], regular=True)
