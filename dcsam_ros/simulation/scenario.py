"""The simulator's settings."""

from dataclasses import dataclass

from dcsam_ros.settings import Settings, setting

ROUTES = ("town", "no_loop", "laps", "street", "street_loop")
CAMERAS = ("handheld", "wheeled")


@dataclass(frozen=True)
class Scenario(Settings):
    """A drive through a town, with noise like that of stereo vision on KITTI.

    Each noise is a standard deviation on each axis.
    """

    seed: int = setting(0, "Equal settings and seeds give equal drives.")
    route: str = setting("town", "Which streets are driven.", choices=ROUTES)
    frames: int = setting(1500, "Length of the drive, except on the route laps.", low=2, high=1e7)
    laps: int = setting(3, "Laps of the block on the route laps.", low=1, high=1e4)
    speed: float = setting(8.0, "Mean speed, in m/s.", low=0.1, high=50)
    rate: float = setting(10.0, "Frames a second.", low=1, high=1000)
    boxes: bool = setting(False, "Report boxes, and poses in camera axes, instead of positions.")

    occupancy: float = setting(0.45, "Share of the parking spaces that are taken.", high=1)
    trucks: float = setting(0.12, "Share of the vehicles that are trucks.", high=1)
    turnover: float = setting(0.15, "Share of parked vehicles that come and go.", high=1)
    traffic: float = setting(10.0, "Moving vehicles met in a kilometre.", high=200)

    max_range: float = setting(35.0, "Reach of the detector, in m.", low=5, high=200)
    missed: float = setting(0.2, "Share of sightings that are missed, at mid range.", high=1)
    mislabelled: float = setting(0.05, "Share of sightings with the wrong class.", high=1)
    false_detections: float = setting(0.1, "Mean false detections in a frame.", high=100)
    pass_offset: float = setting(0.25, "Error shared by an object's sightings in a pass, in m.")
    position_noise: float = setting(0.1, "Error of a sighting at zero range, in m.")
    range_noise: float = setting(0.015, "Further error along the ray, as a share of range.")
    bearing_noise: float = setting(0.005, "Further error across the ray, as a share of range.")

    rotation_noise: float = setting(0.001, "White odometry noise, in rad per sqrt(m).")
    translation_noise: float = setting(0.04, "White odometry noise, in m per sqrt(m).")
    rotation_bias: float = setting(0.00015, "Odometry bias in rad/m, drawn once for a drive.")
    turn_gain_error: float = setting(0.005, "Relative error of turns, drawn once for a drive.")
    scale_error: float = setting(0.007, "Relative error of distance, drawn once for a drive.")

    gnss: bool = setting(False, "Add a GNSS fix each second, with multipath and outages.")
    day: int = setting(0, "The same route so many days later, with other noise.", high=1e4)
    daily_change: float = setting(0.2, "Share of parked vehicles that a day replaces.", high=1)

    @property
    def distance(self) -> float:
        """Metres that `frames` cover."""
        return self.frames * self.speed / self.rate


@dataclass(frozen=True)
class Room(Settings):
    """A camera in a furnished room. Each noise is a standard deviation on each axis."""

    seed: int = setting(0, "Equal settings and seeds give equal rooms.")
    camera: str = setting("handheld", "How the camera is moved.", choices=CAMERAS)
    frames: int = setting(2400, "Length of the recording.", low=2, high=1e5)
    speed: float = setting(0.5, "Speed, in m/s.", low=0.01, high=5)
    rate: float = setting(30.0, "Frames a second.", low=1, high=1000)

    missed: float = setting(0.1, "Share of the objects in view that are missed.", high=1)
    mislabelled: float = setting(0.05, "Share of boxes with the wrong class.", high=1)
    doubled: float = setting(0.03, "Share of boxes with a second one of another class.", high=1)
    false_detections: float = setting(0.1, "Mean false detections in a frame.", high=100)
    pixel_noise: float = setting(1.0, "Error of a box's edge, in pixels.")
    box_noise: float = setting(0.02, "Further error of an edge, as a share of the box's size.")

    rotation_noise: float = setting(0.01, "White odometry noise, in rad per sqrt(m).")
    translation_noise: float = setting(0.02, "White odometry noise, in m per sqrt(m).")
    rotation_bias: float = setting(0.003, "Odometry bias in rad/m, drawn once for a drive.")
    turn_gain_error: float = setting(0.005, "Relative error of turns, drawn once for a drive.")
    scale_error: float = setting(0.007, "Relative error of distance, drawn once for a drive.")
