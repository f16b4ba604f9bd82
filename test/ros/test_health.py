"""The run's health on /diagnostics, while it goes on."""

import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from nav_msgs.msg import Odometry
from ros import checks, scenes
from std_srvs.srv import Trigger
from vision_msgs.msg import Detection3DArray


@pytest.mark.parametrize(
    ("fault", "code", "named"),
    [
        ({"name": "automobile"}, "unknown_classes", "'automobile'"),
        ({"start": 1.8e9}, "clock_mismatch", "stamped 18000000"),
    ],
)
def test_a_finding_is_shown_until_the_run_ends(bench, fault, code, named):
    node = bench.start("dcsam_node", out="out")
    odom = bench.publisher(Odometry, "/odom")
    objects = bench.publisher(Detection3DArray, "/detections_3d")
    for step in range(40):
        bench.send(odom, scenes.odometry(step / 10))
        bench.send(objects, scenes.positions(step / 10, **fault))
    bench.wait(lambda: f"health bad, {code}" in bench.status().message)
    assert bench.status().level == DiagnosticStatus.WARN and named in bench.status().message

    assert bench.call(Trigger, "/dcsam/finish").success
    assert checks.summary(bench.folder / "out")["health"]["findings"][0]["code"] == code
    bench.wait(lambda: "health" not in bench.status().message)
    assert node.output.count(f"health bad, {code}") == 1
    assert "the run's health is bad" in node.output
