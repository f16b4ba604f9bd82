"""A recorded drive as arrays."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial.transform import Rotation

from dcsam_ros.arrays import Array, Mask, Rows
from dcsam_ros.slam.core.geometry import transposed
from dcsam_ros.slam.frontend.calibrator import MAX_STRETCH


@dataclass(frozen=True, eq=False)
class Rays:
    """Sightings in stamp order, one a row, in the body frame."""

    frames: Rows  # the detector's, numbered in their order
    stamps: Array
    origins: Array  # of the sensor
    vectors: Array  # from the sensor to the object
    classes: Rows
    from_box: Mask

    def __len__(self) -> int:
        return len(self.stamps)

    def __getitem__(self, rows: Rows | Mask) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def with_heights(self, factors: Array) -> Self:
        """As if the height of each class were so many times as large."""
        lengthened = np.where(self.from_box, factors[self.classes], 1.0)
        return replace(self, vectors=lengthened[:, None] * self.vectors)

    @cached_property
    def ranges(self) -> Array:
        return lengths(self.vectors)

    @property
    def directions(self) -> Array:
        return self.vectors / self.ranges[:, None]


@dataclass(frozen=True, eq=False)
class Steps:
    """The odometry as one motion for each interval between its stamps, in the body frame."""

    stamps: Array  # one more than there are steps
    turns: Array  # rotation vectors
    moves: Array
    bridged: Mask  # over a gap or a jump, and so no sample of the usual noise

    @classmethod
    def between(cls, stamps: Array, odom_T_body: Array, bridged: Mask) -> Self:
        body_R_odom = transposed(odom_T_body[:-1, :3, :3])
        turns = Rotation.from_matrix(body_R_odom @ odom_T_body[1:, :3, :3]).as_rotvec()
        moves = transformed(body_R_odom, np.diff(odom_T_body[:, :3, 3], axis=0))
        return cls(stamps, turns, moves, bridged)

    @cached_property
    def amounts(self) -> Array:
        """What noise grows with: metres, radians, and the squared jitter of each (4 x step)."""
        return np.r_[lengths(np.array([self.moves, self.turns])), lengths(self._changes) ** 2]

    @cached_property
    def white_noise(self) -> Array:
        """The summed variance of the noise that the moves and the turns carry (2 x axis).

        It makes each change of the steps undo half of the last. Real motion is smoother than that.
        Noise of the poses, which does not add up, also shows two steps later and is taken off.
        """
        changes = self._changes
        next_, later = ((changes[:, lag:] * changes[:, :-lag]).sum(axis=1) for lag in (1, 2))
        return np.maximum(-next_ - 4 * np.maximum(later, 0), 0)

    @cached_property
    def _changes(self) -> Array:
        seconds, motions = np.diff(self.stamps)[:, None], np.array([self.moves, self.turns])
        stretch = np.minimum(seconds[1:] / seconds[:-1], MAX_STRETCH)
        return motions - np.concatenate([motions[:, :1], stretch * motions[:, :-1]], axis=1)

    def turns_by_second(self) -> Array:
        """Over a second, vibration averages out and turns do not."""
        seconds = np.union1d(np.floor(self.stamps), np.ceil(self.stamps))
        return np.diff([self.total(turn, seconds) for turn in self.turns.T]).T

    def total(self, amounts: Array, stamps: Array) -> Array:
        """The sum of an amount for each step, from the start until each stamp."""
        return np.interp(stamps, self.stamps, np.r_[0.0, np.cumsum(amounts)])


def lengths(vectors: Array) -> Array:
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))


def transformed(matrices: Array, vectors: Array) -> Array:
    return np.einsum("nij,nj->ni", matrices, vectors)
