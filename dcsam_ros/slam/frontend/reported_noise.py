"""Tells the steps that an odometry doubts from the covariance that it always reports.

Most drivers publish a constant that someone once typed, which can be far above the real noise.
"""

from collections import deque
from statistics import median

from dcsam_ros.arrays import Array

UNUSUAL = 10.0  # times the median variance
STEPS, REFRESH = 2000, 50  # that the median is taken over, and after which it is taken again


class ReportedNoise:
    def __init__(self) -> None:
        self._sizes: deque[tuple[float, float]] = deque(maxlen=STEPS)
        self._usual: tuple[float, float] | None = None
        self._count = 0

    def is_unusual(self, covariance: Array | None, has_moved: bool) -> bool:
        """Only motion shows what is usual: at rest a driver may claim to be exact, or be lost."""
        variances = [0.0] * 6 if covariance is None else covariance.diagonal().tolist()
        size = max(variances[:3]), max(variances[3:])
        if has_moved:
            self._sizes.append(size)
            self._count += 1
            if self._count < REFRESH or self._count % REFRESH == 0:
                self._usual = median(s[0] for s in self._sizes), median(s[1] for s in self._sizes)
        turn, move = self._usual = self._usual or size
        return size[0] > UNUSUAL * turn or size[1] > UNUSUAL * move
