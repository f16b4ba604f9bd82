"""From overlaps to groups of maps, and to where each map lies in its group."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import gtsam
import numpy as np

from dcsam_ros.arrays import Rows, Transform
from dcsam_ros.fleet.layout import Layout
from dcsam_ros.fleet.overlaps import MIN_OBJECTS, Overlap
from dcsam_ros.fleet.placement import LEVER, rigid_fits
from dcsam_ros.slam.core.geometry import apply, inverse

# Drift explains no more disagreement between overlaps than this: in radians, and as a share of the
# extents of the maps that lead to them.
MAX_TURN, MAX_DRIFT = 0.5, 0.15


@dataclass(frozen=True, eq=False)
class Group:
    """Maps that overlaps connect, laid out rigidly in the frame of the first."""

    world_T_map: dict[int, Transform]
    agreeing: list[Overlap]
    contradicting: list[Overlap]  # those that the stronger ones put too far apart


def align(
    layouts: Sequence[Layout],
    overlaps: Sequence[Overlap],
    earth_T_map: Mapping[int, Transform] | None = None,
) -> list[Group]:
    """Each map is in one group. The group of most maps comes first, then that of most objects.

    The maps that have an `earth_T_map` are in one group, with or without overlaps.
    """
    fits = {overlap: _fit(overlap, layouts) for overlap in overlaps if overlap.is_likely}
    ranked = sorted(fits, key=lambda one: -one.score)
    edges = [(*one.maps, fits[one]) for one in ranked if one.is_clear]
    on_earth = pairwise((earth_T_map or {}).items())
    edges += [(a, b, inverse(earth_T_b) @ earth_T_a) for (a, earth_T_a), (b, earth_T_b) in on_earth]
    groups: list[Group] = []
    for root in range(len(layouts)):
        if any(root in group.world_T_map for group in groups):
            continue
        poses, way = {root: np.eye(4)}, {root: {root}}
        while edge := next((x for x in edges if (x[0] in poses) != (x[1] in poses)), None):
            a, b, b_T_a = edge
            new, old, old_T_new = (b, a, inverse(b_T_a)) if a in poses else (a, b, b_T_a)
            poses[new], way[new] = poses[old] @ old_T_new, way[old] | {new}
        groups.append(group := Group(dict(sorted(poses.items())), [], []))
        for overlap in (one for one in ranked if poses.keys() >= set(one.maps)):
            a, b = overlap.maps
            loop = sum(layouts[number].extent for number in (way[a] ^ way[b]) | {a, b})
            error = inverse(poses[a]) @ poses[b] @ fits[overlap]
            if _is_drift(error, layouts[a], overlap.pairs[:, 0], loop):
                group.agreeing.append(overlap)
            elif overlap.is_clear:
                group.contradicting.append(overlap)
    return sorted(
        groups, key=lambda x: (-len(x.world_T_map), -sum(len(layouts[n]) for n in x.world_T_map))
    )


def why_apart(number: int, layout: Layout, overlaps: Sequence[Overlap]) -> str:
    """Why a map is not in the first group."""
    own = [overlap for overlap in overlaps if number in overlap.maps and overlap.is_strong]
    if len(layout) < MIN_OBJECTS:
        return f"it has {len(layout)} objects, and an overlap takes at least {MIN_OBJECTS}"
    if any(overlap.is_clear for overlap in own):
        return "it overlaps only maps that are left out too"
    if own:
        return "its overlap is ambiguous: the same objects fit in several ways"
    return "it shares too few objects with any other map"


def _fit(overlap: Overlap, layouts: Sequence[Layout]) -> Transform:
    """From the frame of its first map to that of its second."""
    (a, b), (own, other) = (layouts[number] for number in overlap.maps), overlap.pairs.T
    lever = LEVER * float(np.median(a.spacing[own]))
    levelled = rigid_fits(a.points[own], b.points[other], np.ones(len(own)), lever)
    return inverse(b.level_T_map) @ levelled @ a.level_T_map


def _is_drift(error: Transform, layout: Layout, rows: Rows, loop: float) -> bool:
    """Whether a loop of this length explains such an error, in a map's frame, at these objects."""
    middle = apply(inverse(layout.level_T_map), layout.points[rows].mean(0))
    turn = abs(gtsam.Rot3(error[:3, :3]).axisAngle()[1])
    return bool(
        turn < MAX_TURN and np.linalg.norm(apply(error, middle) - middle) < MAX_DRIFT * loop
    )
