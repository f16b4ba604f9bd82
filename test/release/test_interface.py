"""What version 0.1.0 made public is still there, unchanged. Additions are free."""

import pytest
from release import surface
from release.listing import assert_kept, released

from dcsam_ros.cli.main import main


@pytest.mark.parametrize("part", ["python", "commands", "presets", "launch_arguments"])
def test_the_interface_is_kept(part):
    assert_kept(released(f"{part}.txt"), getattr(surface, part)())


def write_all(folder):
    log, run, again = folder / "simulate", folder / "run", folder / "localize"
    truth = log / "truth" / "poses.txt"
    for command in (
        ["simulate", "--route", "laps", "--laps", 2, "--rate", 5, "--out", log],
        ["run", log, "--truth", truth, "--out", run],
        ["run", log, "--map", run / "map.dcsam", "--localize", "--out", again],
    ):
        assert main([str(word) for word in command]) == 0
    return [line for out in (log, run, again) for line in surface.outputs(out)]


def test_output_files_keep_their_columns_and_keys(tmp_path):
    assert_kept(released("outputs.txt"), write_all(tmp_path))
