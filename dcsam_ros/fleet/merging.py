"""Merges saved maps: align, solve with each overlap under a switch, fuse, and solve again."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcsam_ros.arrays import Rows, Table
from dcsam_ros.errors import InputError
from dcsam_ros.fleet.alignment import Group, align, why_apart
from dcsam_ros.fleet.drives import Drives
from dcsam_ros.fleet.fusion import fuse_duplicates
from dcsam_ros.fleet.joint_solve import overlap_factor, solve_drives, with_covariances
from dcsam_ros.fleet.layout import Layout, all_classes
from dcsam_ros.fleet.overlaps import Overlap, find_overlaps
from dcsam_ros.slam import SavedMap
from dcsam_ros.slam.factors.null_hypothesis import INLIER, NULL
from dcsam_ros.slam.map.saved_map import REQUIRED, table
from dcsam_ros.slam.map.serialization import as_loaded

MERGED_TABLES = {*REQUIRED, "extents"}
MAX_ROUNDS = 3  # of fusing and solving; each solve may bring further duplicates together


@dataclass(frozen=True)
class Link:
    """An overlap that the solver was given."""

    maps: tuple[int, int]
    landmarks: int  # that both maps have there
    score: float  # log odds over chance
    accepted: bool


@dataclass(frozen=True, eq=False)
class Merged:
    """The inputs are known by their place in the list, from 0."""

    map: SavedMap  # in the frame of the first input that it holds
    keyframes: dict[int, slice]  # which of its keyframes are those of each such input
    left_out: dict[int, str]  # the other inputs, each with the reason
    links: list[Link]


def merge_maps(maps: Sequence[SavedMap]) -> Merged:
    """Join the largest group of maps that overlap, with no hint of how they lie."""
    if not maps:
        raise InputError("there are no maps to merge")
    for number, saved in enumerate(maps, start=1):
        if unknown := sorted(n for n in saved.tables.keys() - MERGED_TABLES if len(saved[n])):
            raise InputError(f"map {number} has tables that cannot be merged: {', '.join(unknown)}")
    names = all_classes([saved.classes for saved in maps])
    layouts = [Layout.of(w.landmarks, w.keyframes, names) for w in map(as_loaded, maps)]
    overlaps, links = find_overlaps(layouts), list[Link]()
    while True:
        group = align(layouts, overlaps)[0]
        drives, decided = _solve_overlaps(maps, group)
        # The maps were laid out by the clear overlaps, and may part if one of those has failed.
        if not (failed := [one for one in group.agreeing if one.is_clear and not decided[one]]):
            break
        links += [_link(overlap, False) for overlap in failed]
        overlaps = [overlap for overlap in overlaps if overlap not in failed]
    members = list(group.world_T_map)
    starts = np.cumsum([0] + [len(maps[number]["keyframes"]) for number in members]).tolist()
    return Merged(
        _fused(drives).saved if len(members) > 1 else maps[members[0]],
        dict(zip(members, map(slice, starts, starts[1:]), strict=False)),
        {n: why_apart(n, layouts[n], overlaps) for n in range(len(maps)) if n not in members},
        [_link(*item) for item in decided.items()] + links,
    )


def _solve_overlaps(maps: Sequence[SavedMap], group: Group) -> tuple[Drives, dict[Overlap, bool]]:
    """The group's drives, and whether each overlap holds."""
    drives = Drives.join([maps[n].moved(pose) for n, pose in group.world_T_map.items()])
    if not (overlaps := group.agreeing + group.contradicting):
        return drives, {}
    counts = [len(maps[number]["landmarks"]) for number in group.world_T_map]
    first_rows = dict(zip(group.world_T_map, np.cumsum(counts) - counts, strict=True))
    pairs = {one: one.pairs + [first_rows[number] for number in one.maps] for one in overlaps}
    factors = {one: overlap_factor(drives, pairs[one], one.score) for one in overlaps}
    guess = {factors[one].switch: NULL for one in group.contradicting}
    drives, solution = solve_drives(drives, list(factors.values()), guess)
    odds = {one: solution.probabilities(factors[one].switch)[INLIER] for one in overlaps}
    closures = [_closure(drives.saved, pairs[one], odds[one]) for one in overlaps]
    drives = drives.with_tables(closures=np.concatenate([drives.saved["closures"], *closures]))
    return drives, {one: bool(odds[one] > 0.5) for one in overlaps}


def _fused(drives: Drives) -> Drives:
    fused = fuse_duplicates(drives)
    for _ in range(MAX_ROUNDS):
        drives, solution = solve_drives(fused)
        fused = fuse_duplicates(drives)
        if len(fused.saved["landmarks"]) == len(drives.saved["landmarks"]):
            break
    return with_covariances(drives, solution)


def _closure(saved: SavedMap, pairs: Rows, probability: float) -> Table:
    """An overlap as a loop closure, between keyframes that saw its best pair."""
    tracks = saved["tracks"]
    old, new = sorted(tracks["last"][tracks["landmark"] == row][0] for row in pairs[0])
    return table("closures", [(new, old, len(pairs), probability, probability > 0.5)])


def _link(overlap: Overlap, accepted: bool) -> Link:
    return Link((min(overlap.maps), max(overlap.maps)), len(overlap.pairs), overlap.score, accepted)
