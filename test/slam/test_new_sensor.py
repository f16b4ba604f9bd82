"""The contributors' example goes through the window, the global graph and the map file."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from slam.scenes import feed, straight

from dcsam_ros.errors import InputError
from dcsam_ros.slam import SemanticSlam
from dcsam_ros.slam.factors.pose_measurement import KINDS


@pytest.fixture
def example():
    yield runpy.run_path(str(Path(__file__).parents[2] / "examples/position_fix.py"))
    del KINDS["position_fixes"]


def test_position_fixes_bound_the_error_and_come_back_from_a_saved_map(example, caplog):
    errors = example["main"]()
    assert not caplog.records
    assert errors["odometry"] > 10
    assert errors["online"] < 1.5
    assert errors["final"] < 0.7
    assert errors["change on reloading"] < 0.02


@pytest.mark.parametrize(("x", "sigma", "field"), [(np.nan, 1.0, "position"), (0, np.inf, "sigma")])
def test_a_measurement_that_is_not_finite_is_refused(example, x, sigma, field):
    slam, fix = SemanticSlam(), example["PositionFix"]
    with pytest.raises(InputError, match=f"the {field} of a PositionFix is not finite"):
        slam.add_measurement(0.0, fix(0, np.array([x, 0.0, 0.0]), np.zeros(3), sigma))
    slam.add_measurement(0.0, fix(0, np.zeros(3), np.zeros(3), 1.0))
    feed(slam, straight(40), [(20.0, 4.0, 0.0)])
    result = slam.finish()
    assert len(result.map.landmarks) == 1 and "updates undone" not in result.counts
