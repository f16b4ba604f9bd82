"""What a receiver reports."""

import math
from dataclasses import dataclass

from dcsam_ros.errors import InputError

# Metres, for a receiver that does not say: a plain one under an open sky.
USUAL_SIGMA = 2.5
VERTICAL_RATIO = 2.0  # satellites stand on one side only
MIN_SIGMA, MAX_SIGMA = 0.005, 1e5
MAX_ALTITUDE, MAX_ANTENNA = 1e5, 1e3


@dataclass(frozen=True)
class GnssFix:
    """A position in WGS 84. None stands for what the receiver does not know."""

    latitude: float  # degrees
    longitude: float
    altitude: float | None = None  # metres above the ellipsoid
    sigma_horizontal: float | None = None  # metres, on each axis
    sigma_vertical: float | None = None
    antenna: tuple[float, ...] = (0.0, 0.0, 0.0)  # in the body frame

    def __post_init__(self) -> None:
        limits = {"latitude": 90, "longitude": 360, "altitude": MAX_ALTITUDE}
        for name, limit in limits.items():
            if (value := getattr(self, name)) is not None and not abs(value) <= limit:
                raise InputError(f"the {name} {value} is not between -{limit:g} and {limit:g}")
        if self.latitude == self.longitude == 0:
            raise InputError("latitude and longitude are 0, as from a receiver that has no fix")
        for name in ("sigma_horizontal", "sigma_vertical"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise InputError(f"{name} is {value}, but must be positive and finite")
        if len(self.antenna) != 3 or not all(abs(x) < MAX_ANTENNA for x in self.antenna):
            raise InputError(f"the antenna needs x, y and z in metres, not {self.antenna}")

    @property
    def sigmas(self) -> tuple[float, float]:
        """Horizontal and vertical, with the usual ones for those that are missing."""
        horizontal = self.sigma_horizontal or USUAL_SIGMA
        vertical = self.sigma_vertical or VERTICAL_RATIO * horizontal
        return min(max(horizontal, MIN_SIGMA), MAX_SIGMA), min(max(vertical, MIN_SIGMA), MAX_SIGMA)
