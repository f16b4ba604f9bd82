"""What the estimator reports: plain, immutable data that can cross threads and processes."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.slam.core.geometry import apply, rotated

GONE_BELOW = 0.5  # existence; such an object is not published


@dataclass(frozen=True, eq=False)
class Landmark:
    """A mapped object, in the world frame."""

    id: int
    position: Array
    covariance: Array  # 3x3
    probabilities: dict[str, float]  # of every class
    sightings: int
    #: Full extents along the object's own axes, of which z is up; None if nothing has shown them.
    size: Array | None = None
    size_sigma: Array | None = None
    orientation: Array | None = None  # world_R_object, 3x3; given whenever `size` is
    orientation_sigma: float = math.inf  # radians about its z; infinite if no heading shows
    existence: float = 1.0  # the probability that it is still there

    @property
    def class_name(self) -> str:
        return max(self.probabilities, key=self.probabilities.__getitem__)

    def moved(self, new_T_world: Transform) -> "Landmark":
        """The same object in another frame."""
        orientation = self.orientation
        return replace(
            self,
            position=apply(new_T_world, self.position),
            covariance=rotated(new_T_world, self.covariance),
            orientation=None if orientation is None else new_T_world[:3, :3] @ orientation,
        )


@dataclass(frozen=True)
class LoopClosure:
    """A pattern of objects that was recognised on a later visit."""

    keyframe: int  # where it was recognised; an index into `SemanticMap.keyframes`
    old_keyframe: int  # where it had been seen before
    landmarks: int  # how many objects support it
    probability: float  # of its switch being on
    accepted: bool


@dataclass(frozen=True, eq=False)
class SemanticMap:
    """The current estimate of the keyframes and objects."""

    stamps: Array  # of the keyframes
    keyframes: Array  # N x 4 x 4, world_T_body
    landmarks: list[Landmark]
    closures: list[LoopClosure]
    first: int = 0  # the first keyframe of this run; those before it came with a saved map
    earth_T_world: Transform | None = None  # into ECEF, once GNSS fixes have placed the map


@dataclass(frozen=True)
class Finding:
    """One thing that is wrong with a run, in a sentence or two that say what to change."""

    code: str  # docs/health.md lists them
    message: str
    severity: Literal["doubtful", "bad"] = "doubtful"


@dataclass(frozen=True, eq=False)
class Innovations:
    """How far an even sample of the mapped sightings lies from their landmarks in this map."""

    stamps: Array
    metres: Array
    ranges: Array  # of the sightings
    sigmas: Array  # the Mahalanobis distance, scaled so that the right noise gives a median of 1


@dataclass(frozen=True)
class Health:
    """Whether a run has worked, judged with no truth."""

    findings: tuple[Finding, ...] = ()  # causes before their symptoms
    innovations: Innovations | None = field(default=None, compare=False, repr=False)

    @property
    def verdict(self) -> Literal["good", "doubtful", "bad"]:
        if any(finding.severity == "bad" for finding in self.findings):
            return "bad"
        return "doubtful" if self.findings else "good"


@dataclass(frozen=True, eq=False)
class Result:
    """A whole run. The three trajectories are N x 4 x 4, one pose for each odometry pose."""

    stamps: Array
    odometry: Array  # as given, but for jumps; a new map's frame is the odometry's at the start
    trajectory: Array  # the final estimate
    online: Array  # what was known at each moment
    map: SemanticMap
    associations: dict[int, int]  # Detection.id to Landmark.id, for mapped detections only
    counts: dict[str, int]  # inputs used, and dropped by reason
    update_seconds: Array  # wall time of each map update, or of a longer step of learning after it
    localized_at: float | None = None  # the stamp at which the robot found itself in a saved map
    tuned: dict[str, Any] = field(default_factory=dict)  # what `learn` found, by dotted name
    health: Health = Health()
    update_stamps: Array | None = None  # when each of `update_seconds` was due
