"""Small random worlds, from a desk to a town, with the settings to run them under.

Lengths are drawn in units of the spacing of the objects, so that all sizes are equally hard.
"""

from dataclasses import dataclass
from itertools import count

import gtsam
import numpy as np

from dcsam_ros.io.params.presets import load_config
from dcsam_ros.slam import Camera, Config, Detection

CLASSES = ("post", "crate", "cone")
CAMERA = Camera(200.0, 200.0, 320.0, 240.0, 640, 480)
FORWARD_T_OPTICAL = np.array([[0, 0, 1, 0], [-1, 0, 0, 0], [0, -1, 0, 0], [0, 0, 0, 1.0]])


@dataclass
class Frame:
    stamp: float
    world_T_body: np.ndarray
    odom_T_body: np.ndarray | None  # None in a gap
    step_covariance: np.ndarray | None
    detections: list[Detection] | None  # None if the detector did not run


class World:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.unit = self.spread(0.05, 20.0)
        self.period = self.spread(0.03, 1.5)
        self.radius = rng.uniform(1.2, 3.0) * self.unit
        self.reach = rng.uniform(1.3, 3.0) * self.unit
        self.half_view = rng.choice([0.7, 1.2, np.pi])
        self.noise = self.spread(0.005, 0.08) * self.unit
        self.drift = self.spread(0.002, 0.06)
        self.boxes = self.chance(0.2)
        # Half of the worlds are made to close loops, rightly or not, as often as they can.
        self.eager = self.chance(0.5)
        if self.eager:
            self.boxes, self.half_view = False, self.pick(1.2, np.pi)
            self.radius, self.reach = rng.uniform([2.0, 1.2], [3.0, 1.8]) * self.unit
            self.noise, self.drift = self.spread(0.01, 0.06) * self.unit, self.spread(0.02, 0.08)
        self.classes = CLASSES[: rng.integers(1, 4)]
        self.height = 0.3 * self.unit
        self.body_T_sensor = FORWARD_T_OPTICAL if self.boxes else None
        if not self.boxes and self.chance(0.3):
            offset = rng.normal(0, [0.3, 0.3, 0.3, *[0.05 * self.unit] * 3])
            self.body_T_sensor = gtsam.Pose3.Expmap(offset).matrix()
        self._clutter = self.pick(0, 0.2, 1)  # false detections in a frame
        self._place_objects()
        self._ids = count()

    def chance(self, probability):
        return bool(self.rng.random() < probability)

    def spread(self, low, high):
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def config(self, method):
        """Random settings for this method, or else the preset auto."""
        if method == "auto":
            # These drives are short, so most get more updates than one a second.
            interval = self.pick(1.0, *(frames * self.period for frames in (2, 3, 5)))
            return load_config("auto").updated({"keyframes.interval": interval})
        unit, noise, wrong = self.unit, self.noise, lambda: self.spread(0.3, 3.0)
        lap, turning = 2 * np.pi * self.radius, self.drift / unit**0.5 * wrong()
        settings = {
            "max_detection_delay": self.pick(0, 1, 5) * self.period,
            "keyframes.interval": self.pick(2, 3, 5) * self.period,
            "keyframes.min_distance": self.pick(0, 0.2, 1) * unit,
            "keyframes.min_angle": self.pick(0.0, 0.1, 1.0),
            "keyframes.window": self.pick(0.0, 0.1, 0.3, 0.6, 1.25),
            "odometry.rotation_sigma": (*[turning * self.pick(0.03, 1)] * 2, turning),
            "odometry.translation_sigma": (self.drift * unit**0.5 * wrong(),) * 3,
            "odometry.turn_distance": unit,
            "odometry.rotation_bias_sigma": (self.pick(0, 0.3) * self.drift / unit,) * 3,
            "odometry.turn_gain_sigma": self.pick(0.0, 0.05),
            "odometry.scale_sigma": self.pick(0.0, 0.02),
            "odometry.alignment_sigma": self.pick(0.0, 0.015),
            "odometry.jump_distance": self.pick(0, 1, 1) * unit,
            "odometry.slope_sigma": self.pick(0.0, 0.04),
            "objects.classes": self.classes,
            "objects.heights": (self.height,) * len(self.classes),
            "objects.max_range": self.reach * self.pick(0.8, 1.1, 3),
            "sightings.range_sigma": noise * wrong(),
            "sightings.lateral_sigma": noise * wrong(),
            "sightings.shared_sigma": noise * wrong(),
            "sightings.box_depth": 0.0,
            "sightings.outlier_probability": self.pick(0.0, 0.1, 0.1, 0.5),
            "tracking.min_sightings": self.pick(1, 2, 3),
            "tracking.max_gap": self.pick(1, 2, 6) * self.period,
            "tracking.speed_sigma": self.pick(0, 0.1, 0.3) * unit / self.period,
            "tracking.max_speed": self.pick(0.1, 1) * unit / self.period,
            "association.method": method,
            "association.new_density": self.spread(1e-4, 1.0) / unit**3,
            "association.tight_sigma": self.pick(0, 2 * noise, 4 * noise, 0.3 * unit, 3 * unit),
            "association.min_probability": self.pick(0.5, 0.9),
            "closure.pattern_size": self.pick(0, 4, 6, 6, 12, 12),
            "closure.pattern_length": lap * self.pick(0.2, 0.4, 0.8),
            "closure.min_loop": lap * self.pick(0.05, 0.3, 0.5),
            "closure.min_matches": self.pick(2, 2, 3, 4),
            "closure.min_margin": self.pick(0.0, 0.5, 3.0),
            "closure.confirm_odds": self.pick(0.0, 3.0, 8.0, 8.0, 50.0),
            "closure.fix_odds": self.pick(5.0, 15.0, 40.0),
            "closure.coverage": unit * self.pick(0.5, 2),
            "closure.max_radius": self.radius * self.pick(0.5, 3),
        }
        if self.eager:
            settings |= {
                "tracking.speed_sigma": self.pick(0, 0, 0.03) * unit / self.period,
                "tracking.min_sightings": self.pick(1, 1, 2),
                "association.new_density": self.spread(3e-3, 1.0) / unit**3,
                "association.tight_sigma": self.pick(4, 10, 30) * noise,
                "sightings.shared_sigma": self.pick(0.5, 1, 2) * noise,
                "closure.confirm_odds": self.pick(0.0, 3.0, 5.0, 50.0, 50.0),
                "closure.min_loop": lap * self.pick(0.3, 0.6),
                "keyframes.interval": self.pick(3, 5) * self.period,
                "tracking.max_gap": self.pick(0.5, 1, 1, 3) * self.period,
                "closure.pattern_length": lap * self.pick(0.3, 0.8),
                "closure.coverage": unit * self.pick(1, 2),
                "closure.pattern_size": self.pick(3, 4, 8),
                "closure.min_matches": self.pick(2, 2, 3),
                "closure.min_margin": self.pick(0.0, 0.5),
                "closure.max_radius": 3 * self.radius,
            }
        return Config().updated(settings)

    def drive(self, frames):
        """A drive of about two laps, with its own clock and its own odometry frame."""
        rng, unit = self.rng, self.unit
        stamp, odom_T_body = self.pick(0.0, 100.0, 1.7e9), np.eye(4)
        if self.chance(0.3):
            odom_T_body = gtsam.Pose3.Expmap(rng.normal(0, [1, 1, 1, *[50 * unit] * 3])).matrix()
        faults, reports = self.pick(0, 0, 0.02, 0.06), self.chance(0.3)
        dropout, missed = self.pick(0, 0, 0, 0.1, 0.5), self.pick(0, 0.1, 0.4)
        unrest = self.pick(0, 0.03, 0.08)  # how often objects are pushed about
        bias, previous, silent = rng.normal(0, self.drift / unit / 2), None, 0
        for index, world_T_body in enumerate(self._route(frames)):
            stamp += self.period * self.pick(1, 1, 1, rng.uniform(0.01, 2))
            if previous is not None:
                step = np.linalg.solve(previous, world_T_body)
                length = np.linalg.norm(step[:3, 3])
                sigmas = self.drift * (length / unit) ** 0.5 * np.r_[0.03, 0.03, 1, [unit] * 3]
                error = rng.normal([0, 0, bias * length, 0, 0, 0], sigmas)
                odom_T_body = odom_T_body @ step @ gtsam.Pose3.Expmap(error).matrix()
            previous, silent = world_T_body, max(silent - 1, 0)
            if index and self.chance(faults):
                jump = _planar(*rng.normal(0, self.pick(0.5, 30) * unit, 2), rng.normal(0, 0.5))
                odom_T_body = self.pick(np.eye(4), odom_T_body @ jump)
            if index and self.chance(faults):
                silent = rng.integers(2, 10)
            if self.chance(unrest):
                shifts = rng.normal(0, self.pick(2, 4, 15) * self.noise, self._points.shape)
                self._points = self._points + shifts * (rng.random((len(shifts), 1)) < 0.5)
            covariance = None
            if reports:
                covariance = np.diag(np.repeat([1, unit**2], 3)) * self.pick(0, 1e-6, 1e-4, 1e-4, 1)
            seen = None if self.chance(dropout) else self._see(world_T_body, index, missed)
            yield Frame(stamp, world_T_body, None if silent else odom_T_body, covariance, seen)

    def _place_objects(self):
        rng, unit = self.rng, self.unit
        number = int(2 * np.pi * self.radius / unit * (1.2 if self.eager else self.pick(0.2, 1, 2)))
        regular = self.chance(0.15)
        angles = np.linspace(0, 2 * np.pi, number, endpoint=False)
        angles = angles if regular else rng.uniform(0, 2 * np.pi, number)
        radii = self.radius + unit * (
            np.full(number, 0.5) if regular else rng.normal(0, 0.6, number)
        )
        heights = rng.normal(0, self.pick(0, 0.1) * unit, number)
        points = np.c_[radii * np.cos(angles), radii * np.sin(angles), heights]
        twins = points[rng.random(number) < self.pick(0, 0.3, 0.7)]
        twins = twins + rng.normal(0, self.pick(0, 2, 5) * self.noise, twins.shape) * [1, 1, 0]
        self._points = np.r_[points, twins]
        self._labels = rng.integers(len(self.classes), size=len(self._points))
        # Some objects wait and then move off, or creep to a place nearby.
        moves = rng.random(len(self._points)) < self.pick(0, 0.15, 0.4)
        self._departures = np.where(moves, rng.uniform(0, 60, len(moves)), np.inf)
        self._velocities = rng.normal(0, self.pick(0.01, 0.1) * unit, (len(moves), 3)) * [1, 1, 0]

    def _route(self, frames):
        rng = self.rng
        angle, hills = rng.uniform(0, 2 * np.pi), self.pick(0, 0, 0.03)
        pace = self.pick(-1, 1, 1) * rng.uniform(1.5, 2.8) * 2 * np.pi / frames
        facing, turn_back, waiting = np.sign(pace), self.chance(0.2) * frames // 2, 0
        for index in range(frames):
            waiting = rng.integers(3, 12) if self.chance(0.015) else max(waiting - 1, 0)
            angle += 0 if waiting else pace * (-1 if 0 < turn_back < index else 1)
            x, y = self.radius * np.cos(angle), self.radius * np.sin(angle)
            pose = _planar(x, y, angle + facing * np.pi / 2)
            pose[2, 3] = hills * self.radius * np.sin(angle)
            yield (
                pose
                @ gtsam.Pose3(gtsam.Rot3.Pitch(-facing * hills * np.cos(angle)), [0, 0, 0]).matrix()
            )

    def _see(self, world_T_body, index, missed):
        rng = self.rng
        points = self._points + self._velocities * np.maximum(index - self._departures, 0)[:, None]
        points = (points - world_T_body[:3, 3]) @ world_T_body[:3, :3]
        false = rng.normal(0, self.reach / 2, (rng.poisson(self._clutter), 3)) * [1, 1, 0.1]
        points, labels = np.r_[points, false], np.r_[self._labels, np.zeros(len(false), int)]
        visible = np.linalg.norm(points, axis=1) < self.reach
        visible &= np.abs(np.arctan2(points[:, 1], points[:, 0])) <= self.half_view
        visible &= rng.random(len(points)) >= missed
        points = points + rng.normal(0, self.noise, points.shape)
        if self.body_T_sensor is not None:
            points = (points - self.body_T_sensor[:3, 3]) @ self.body_T_sensor[:3, :3]
        detections = []
        for point, label in zip(points[visible], labels[visible], strict=True):
            name = self.pick(*CLASSES) if self.chance(0.05) else self.classes[label]
            where = {"position": point}
            if self.boxes:
                if point[2] < self.height:
                    continue
                u, v = CAMERA.fx * point[:2] / point[2] + (CAMERA.cx, CAMERA.cy)
                half = CAMERA.fy * self.height / point[2] / 2
                where = {"box": (u - half, v - half, u + half, v + half)}
            detections.append(Detection(name, rng.uniform(0.25, 1), id=next(self._ids), **where))
        return detections


def _planar(x, y, yaw):
    return gtsam.Pose3(gtsam.Rot3.Yaw(yaw), [x, y, 0.0]).matrix()
