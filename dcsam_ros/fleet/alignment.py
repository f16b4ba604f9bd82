"""From overlaps to groups of maps, and to where each map lies in its group."""

from collections.abc import Sequence
from dataclasses import dataclass

import gtsam
import numpy as np

from dcsam_ros.arrays import Transform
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


def align(layouts: Sequence[Layout], overlaps: Sequence[Overlap]) -> list[Group]:
    """Each map is in one group. The group of most maps comes first, then that of most objects."""
    fits = {overlap: _fit(overlap, layouts) for overlap in overlaps if overlap.is_likely}
    clear = sorted((one for one in fits if one.is_clear), key=lambda one: -one.score)
    groups: list[Group] = []
    for root in range(len(layouts)):
        if any(root in group.world_T_map for group in groups):
            continue
        poses, way = {root: np.eye(4)}, {root: {root}}
        while link := next(
            (x for x in clear if (x.maps[0] in poses) != (x.maps[1] in poses)), None
        ):
            (a, b), b_T_a = link.maps, fits[link]
            new, old, old_T_new = (b, a, inverse(b_T_a)) if a in poses else (a, b, b_T_a)
            poses[new], way[new] = poses[old] @ old_T_new, way[old] | {new}
        groups.append(group := Group(dict(sorted(poses.items())), [], []))
        for overlap in (one for one in fits if poses.keys() >= set(one.maps)):
            a, b = overlap.maps
            error = inverse(poses[a]) @ poses[b] @ fits[overlap]
            middle = apply(
                inverse(layouts[a].level_T_map), layouts[a].points[overlap.pairs[:, 0]].mean(0)
            )
            loop = sum(layouts[number].extent for number in (way[a] ^ way[b]) | {a, b})
            agrees = np.linalg.norm(apply(error, middle) - middle) < MAX_DRIFT * loop
            agrees &= abs(gtsam.Rot3(error[:3, :3]).axisAngle()[1]) < MAX_TURN
            if agrees:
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
