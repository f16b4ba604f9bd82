"""The compiled kernels give what their numpy code gives, on every call of whole runs."""

import gc
import sys
from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import gtsam
import numpy as np
import pytest

from dcsam_ros.io.params.presets import load_config
from dcsam_ros.simulation import Room, Scenario, simulate
from dcsam_ros.slam import Config, SemanticSlam
from dcsam_ros.slam.core import compiled, garbage
from dcsam_ros.slam.core.compiled import REPLACED
from dcsam_ros.slam.core.geometry import interpolated, tangent_between
from dcsam_ros.slam.factors.odometry import odometry_residual
from dcsam_ros.slam.frontend.filter_steps import Innovations, assigned


def feed(slam, log):
    for stamp, pose, detections in zip(log.stamps, log.odometry, log.detections, strict=True):
        slam.add_odometry(stamp, pose)
        slam.add_detections(stamp, detections, log.camera)
    return slam


def with_depth(detection, camera):
    x1, y1, x2, y2 = detection.box
    ray = [(x1 + x2) / 2 - camera.cx, (y1 + y2) / 2 - camera.cy, camera.fx]
    return replace(detection, position=np.multiply(ray, 0.5 / (y2 - y1)))


def test_each_kernel_agrees_with_its_numpy_code(monkeypatch, require):
    require(bool(REPLACED), "the compiled kernels were not built")
    calls, errors = Counter(), Counter()

    def checked(kernel, reference):
        def both(*arguments):
            found, expected = kernel(*arguments), reference(*arguments)
            is_several = isinstance(found, tuple)
            for a, b in zip(found, expected, strict=True) if is_several else [(found, expected)]:
                assert np.shape(a) == np.shape(b)
                if np.size(b):
                    error = abs(np.subtract(a, b, dtype=float)).max() / max(np.abs(b).max(), 1)
                    errors[reference.__name__] = np.max([errors[reference.__name__], error])
                    calls[reference.__name__] += 1
            return found

        return both

    for module in [m for name, m in sys.modules.items() if name.startswith("dcsam_ros.slam.")]:
        for kernel, reference in REPLACED.items():
            if getattr(module, reference.__name__, None) is kernel:
                monkeypatch.setattr(module, reference.__name__, checked(kernel, reference))

    street = simulate(Scenario(route="laps", laps=2)).log
    room, auto = simulate(Room(frames=80, rate=10)).log, load_config("auto")
    frames = [[with_depth(d, room.camera) if d.id % 3 else d for d in f] for f in room.detections]
    late = Config().updated({"calibration.time_offset": 0.01, "calibration.range_distortion": 0.1})
    late = late.updated({"calibration.mounting": [0, 0.01, 0], "calibration.drift": [1e-5] * 3})
    for config, log in (late, street), (auto, room), (auto, replace(room, detections=frames)):
        assert "updates undone" not in feed(SemanticSlam(config), log).finish().counts
    assert set(calls) == {reference.__name__ for reference in REPLACED.values()}
    assert all(error < 1e-7 for error in errors.values()), errors


def test_the_compiled_assignment_is_the_best_in_any_crowd(require):
    require(bool(REPLACED), "the compiled kernels were not built")
    rng = np.random.default_rng(0)
    for tracks, sightings in rng.integers(1, 12, (200, 2)):
        rows = np.arange(tracks)[:, None].repeat(sightings, axis=1)
        distances, densities = rng.uniform(0, 30, (2, tracks, sightings, 3))
        innovations = Innovations(rows, None, None, None, distances, densities - 15)
        labels = list(rng.random((tracks, 2))), rng.random((sightings, 2))
        arguments = innovations, [(0.0, -1.0)] * tracks, *labels, 3.0
        assert assigned(*arguments) == REPLACED[assigned](*arguments)


def test_each_kernel_is_right_for_turns_of_any_size(require):
    require(bool(REPLACED), "the compiled kernels were not built")
    rng = np.random.default_rng(0)
    for scale in np.repeat([0, 1e-6, 1e-3, 0.02, 1, 3], 20):
        a, b = (gtsam.Pose3.Expmap(rng.normal(0, [scale] * 3 + [5] * 3)).matrix() for _ in "ab")
        for kernel, arguments in {
            tangent_between: (a, b),
            interpolated: (a, b, 0.3),
            odometry_residual: (a, np.ones(8), b, np.ones((6, 8))),
        }.items():
            found, expected = kernel(*arguments), REPLACED[kernel](*arguments)
            for one, other in zip(found, expected, strict=True):
                assert one == pytest.approx(other, abs=1e-5)


def test_kernels_from_other_sources_are_not_used(monkeypatch, caplog):
    monkeypatch.setattr(compiled, "import_module", lambda _: SimpleNamespace(BUILT_FROM=1))
    assert compiled._load() is None
    assert "out of date" in caplog.text


def test_a_long_run_is_kept_from_the_garbage_collector_until_it_is_let_go(monkeypatch):
    monkeypatch.setattr(garbage, "UPDATES", 5)
    gc.unfreeze()
    slam = feed(SemanticSlam(), simulate(Scenario(frames=80)).log)
    assert gc.get_freeze_count() > 0
    del slam
    assert gc.get_freeze_count() == 0
