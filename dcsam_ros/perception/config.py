"""The settings of odometry, detector and object depth."""

from dataclasses import dataclass, field

from dcsam_ros.errors import ConfigError
from dcsam_ros.settings import Settings, setting


@dataclass(frozen=True)
class OdometrySettings(Settings):
    features: int = setting(
        500, "Most corners to match in a frame, spread over a grid.", low=50, high=10_000
    )
    corner_threshold: int = setting(
        10, "Least contrast of a corner, in grey levels of the normalised image.", low=1, high=100
    )
    match_tolerance: float = setting(
        1.0, "Pixels by which a match may miss its start after circling four images.", positive=True
    )
    inlier_tolerance: float = setting(
        1.5, "Pixels of reprojection error up to which a match supports a motion.", positive=True
    )
    min_inliers: int = setting(20, "With fewer supporting matches, odometry is lost.", low=6)
    coast_time: float = setting(
        2.0, "Seconds for which lost odometry keeps its velocity and its last good frame."
    )
    self_calibration: bool = setting(
        True, "Estimate the offset and slope that calibration left in the disparities."
    )


@dataclass(frozen=True)
class DetectorSettings(Settings):
    model: str = setting(
        "yolo11n.pt", "A model's file or folder, or the name of one that ultralytics downloads."
    )
    device: str = setting("", "For example cpu, cuda:0 or intel:gpu. Empty: the best available.")
    confidence: float = setting(0.25, "Boxes with a lower score are left out.", high=1.0)
    overlap: float = setting(
        0.5, "Of two boxes with more intersection over union, the weaker is left out.", high=1.0
    )
    rate: float = setting(
        5.0, "Detector frames for each second of data. 0: every frame.", high=1000.0
    )


@dataclass(frozen=True)
class DepthSettings(Settings):
    min_range: float = setting(
        0.3, "Objects nearer than this many metres keep only their box.", positive=True
    )
    max_range: float = setting(
        100.0, "Objects beyond this many metres keep only their box.", positive=True
    )
    disparity_sigma: float = setting(
        0.4, "Pixels of error in a box's median disparity, for stereo.", positive=True
    )
    depth_sigma: float = setting(
        0.02, "Error of a depth image, as a share of the depth.", positive=True, high=0.1
    )
    classes: tuple[str, ...] = setting(
        ("car", "truck", "bus", "bicycle", "motorcycle", "bench"),
        "Classes of known size. Any other is taken to be as deep as it looks wide.",
    )
    lengths: tuple[float, ...] = setting(
        (4.0, 5.5, 11.0, 1.7, 2.1, 1.6), "Each class's usual length in metres.", positive=True
    )
    widths: tuple[float, ...] = setting(
        (1.7, 2.0, 2.5, 0.4, 0.7, 0.6), "Each class's usual width in metres.", positive=True
    )
    heights: tuple[float, ...] = setting(
        (1.5, 2.4, 3.1, 1.1, 1.2, 0.8), "Each class's usual height in metres.", positive=True
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("lengths", "widths", "heights"):
            if (count := len(getattr(self, name))) != len(self.classes):
                raise ConfigError(
                    f"{name} has {count} entries, but classes has {len(self.classes)}"
                )
        if self.min_range >= self.max_range:
            raise ConfigError(
                f"min_range ({self.min_range:g}) must be below max_range ({self.max_range:g})"
            )


@dataclass(frozen=True)
class PerceptionConfig(Settings):
    odometry: OdometrySettings = field(default_factory=OdometrySettings)
    detector: DetectorSettings = field(default_factory=DetectorSettings)
    depth: DepthSettings = field(default_factory=DepthSettings)
