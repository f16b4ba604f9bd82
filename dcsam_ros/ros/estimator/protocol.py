"""What the SLAM node and the estimator's process say to each other."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.io.events import DetectionEvent, GnssEvent
from dcsam_ros.io.params.node_settings import SlamNodeSettings
from dcsam_ros.slam import Config, Correction, Health
from dcsam_ros.slam.frontend.synchronizer import OdometrySample


@dataclass(frozen=True)
class Setup:
    """The first message, which a `Report` with an outcome answers."""

    config: Config
    settings: SlamNodeSettings
    node_name: str
    namespace: str
    topics: dict[str, str]  # the map's, after remapping


@dataclass(frozen=True)
class Configure:
    """Change settings for the rest of the run."""

    changes: dict[str, object]


@dataclass(frozen=True, eq=False)
class InitialPose:
    """Where a user says that the robot is."""

    map_T_body: Transform
    covariance: Array | None  # rotation first, in the body frame
    needs_height: bool


@dataclass(frozen=True)
class Save:
    """Write the map as it is."""


@dataclass(frozen=True)
class Load:
    """Read the map in which later runs begin."""

    path: Path


@dataclass(frozen=True)
class EndRun:
    """End the run, write it if it is to be kept, and start afresh."""

    keep: bool
    last: bool  # there will be no further chance to write it
    detection_count: int = 0
    node_counts: Counter[str] = field(default_factory=Counter)  # drops, jumps and gaps


Command = Save | Load | EndRun  # each has an `Outcome`
Request = OdometrySample | DetectionEvent | GnssEvent | InitialPose | Configure | Command


class Outcome(NamedTuple):
    success: bool
    message: str = ""  # empty if there was nothing to do


@dataclass
class Report:
    """What has happened since the last report. Its size does not depend on the map's."""

    handled: int = 0  # requests
    correction: Correction | None = None
    health: Health | None = None
    config: Config | None = None  # the settings behind the correction, which may have been learnt
    metrics: dict[str, object] = field(default_factory=dict)
    drops: list[tuple[str, str]] = field(default_factory=list)  # reason and message
    faults: list[tuple[str, str, bool]] = field(default_factory=list)  # kind, message, is severe
    outcome: Outcome | None = None
