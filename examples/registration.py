"""Registration of two simulated, noisy scans that share only part of a surface.

Usage: python examples/registration.py [PICTURE.png]
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

from dcsam_ros.problems import register_clouds

rng = np.random.default_rng(0)


def scan(start, stop, count=6000):
    """Sample a stretch of a knotted tube."""
    along, around = rng.uniform(start, stop, count), rng.normal(size=(count, 3))
    x, y = np.sin(along) + 2 * np.sin(2 * along), np.cos(along) - 2 * np.cos(2 * along)
    centres = np.column_stack([x, y, -np.sin(3 * along)])
    return centres + 0.15 * around / np.linalg.norm(around, axis=1, keepdims=True)


turn, shift = Rotation.from_euler("xyz", [5, -4, 12], degrees=True), np.array([0.4, -0.2, 0.1])
source, target = scan(0.0, 5.0), turn.apply(scan(1.2, 6.2)) + shift

result = register_clouds(source, target)
rotation, translation = result.target_T_source[:3, :3], result.target_T_source[:3, 3]
angle = np.degrees((Rotation.from_matrix(rotation) * turn.inv()).magnitude())
print(f"Error: {angle:.1f} degrees and {np.linalg.norm(translation - shift):.3f} m")

figure = Figure(figsize=(9, 5.2), layout="constrained")
before, after = figure.subplots(1, 2, sharex=True, sharey=True)
aligned, matched = source @ rotation.T + translation, result.matches >= 0
for axes, title in ((before, "As scanned"), (after, "Registered")):
    axes.plot(*target[:, :2].T, ".", color="#999999", markersize=1.5, label="target")
    axes.set(title=title, aspect="equal", xlabel="x (m)", ylabel="y (m)")
before.plot(*source[:, :2].T, ".", color="#0072b2", markersize=1)
after.plot(*aligned[matched, :2].T, ".", color="#0072b2", markersize=1, label="source")
after.plot(*aligned[~matched, :2].T, ".", color="#d55e00", markersize=1, label="source, outlier")
figure.legend(
    *after.get_legend_handles_labels(), markerscale=8, loc="outside lower center", ncols=3
)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "registration.png", dpi=100)
