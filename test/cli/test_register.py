import gtsam
import numpy as np
import pytest

from dcsam_ros.cli.main import main


def command(folder, pose):
    points = np.random.default_rng(0).uniform(0, [4, 2, 1], (300, 3))
    np.savetxt(folder / "source.xyz", points)
    np.savetxt(folder / "target.xyz", pose.transformFrom(points.T).T[::-1])
    return ["register", str(folder / "source.xyz"), str(folder / "target.xyz")]


def test_prints_only_the_transform(tmp_path, capsys):
    pose = gtsam.Pose3(gtsam.Rot3.Ypr(0.1, 0.05, -0.1), [7, 8, 9])
    assert main(command(tmp_path, pose)) == 0
    assert np.loadtxt(capsys.readouterr().out.splitlines()) == pytest.approx(
        pose.matrix(), abs=1e-6
    )


def test_starts_from_a_rounded_transform_and_refuses_other_matrices(tmp_path, capsys):
    pose = gtsam.Pose3(gtsam.Rot3.Ypr(2.5, 1, 0), [1, 0, 0])
    arguments = [*command(tmp_path, pose), "--initial", str(tmp_path / "start.txt")]
    np.savetxt(tmp_path / "start.txt", pose.matrix(), "%.2f")
    assert main(arguments) == 0
    assert np.loadtxt(capsys.readouterr().out.splitlines()) == pytest.approx(
        pose.matrix(), abs=1e-6
    )

    np.savetxt(tmp_path / "start.txt", 2 * np.eye(4))
    assert main(arguments) == 1
    assert "start.txt: this is not a 4x4 rigid transform" in capsys.readouterr().err
