"""The base of every measurement on one keyframe. docs/contributing.md shows how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar, Self, TypeAlias

from dcsam_ros.arrays import Table, Transform
from dcsam_ros.slam.factors.null_hypothesis import RobustFactor

Columns: TypeAlias = list[tuple[Any, ...]]  # as NumPy's structured arrays take them

#: Every subclass, by the name of its table in the map file.
KINDS: dict[str, type["PoseMeasurement"]] = {}


@dataclass(frozen=True, eq=False)
class PoseMeasurement(ABC):
    """The sliding window, the global graph and the map file take any subclass."""

    TABLE: ClassVar[str]
    COLUMNS: ClassVar[Columns]  # one for each field that is saved, in their order
    #: Whether it measures lengths, so that the graph may estimate the odometry's scale.
    OBSERVES_SCALE: ClassVar[bool] = False
    #: Whether its keyframe stays a variable of the global graph. That suits rare measurements.
    KEEPS_KEYFRAME: ClassVar[bool] = False

    keyframe: int

    def __init_subclass__(cls) -> None:
        KINDS[cls.TABLE] = cls

    @abstractmethod
    def make_factor(self) -> RobustFactor: ...

    @abstractmethod
    def moved(self, keyframe: int, keyframe_T_body: Transform) -> Self:
        """The same measurement on another keyframe, to which its own body frame is fixed."""

    @cached_property
    def factor(self) -> RobustFactor:
        return self.make_factor()

    def row(self) -> tuple[Any, ...]:
        return tuple(getattr(self, field.name) for field in fields(self)[: len(self.COLUMNS)])

    @classmethod
    def from_row(cls, row: tuple[Any, ...], tables: Mapping[str, Table]) -> Self:
        return cls(*row)
