"""Perception on one host and SLAM on another: two network namespaces, joined only to each other."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from ros.harness import PATIENCE


def test_slam_outlasts_a_dead_detector_and_a_cut_link(workspace, shared, model, require, tmp_path):
    require(os.geteuid() == 0, "making network namespaces needs root")
    require(
        all(map(shutil.which, ("ip", "unshare", "nsenter"))), "iproute2 or util-linux is missing"
    )
    require(not subprocess.call(["unshare", "--net", "true"]), "network namespaces are not allowed")
    # A process of its own, because DDS lists the network's interfaces only once.
    built = json.dumps({"programs": str(workspace.programs), "environment": workspace.environment})
    script = [sys.executable, "-m", "ros.two_hosts", built, tmp_path, shared, model]
    subprocess.run(
        ["unshare", "--net", *script],
        cwd=Path(__file__).parents[1],
        timeout=3 * PATIENCE,
        check=True,
    )
