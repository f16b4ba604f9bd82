"""The contributors' example goes through the window, the global graph and the map file."""

import runpy
from pathlib import Path

from dcsam_ros.slam.factors.pose_measurement import KINDS


def test_position_fixes_bound_the_error_and_come_back_from_a_saved_map(caplog):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/position_fix.py"))
    try:
        errors = example["main"]()
    finally:
        del KINDS["position_fixes"]
    assert not caplog.records
    assert errors["odometry"] > 10
    assert errors["online"] < 1.5
    assert errors["final"] < 0.7
    assert errors["change on reloading"] < 0.02
