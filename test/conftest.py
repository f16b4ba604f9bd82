import os
from pathlib import Path

import pytest

# Keep ultralytics and OpenVINO off the network, here and in every process that a test starts.
os.environ.update(YOLO_OFFLINE="true", YOLO_AUTOINSTALL="false", OPENVINO_TELEMETRY_OPTOUT="1")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "shared" in item.fixturenames:
            item.add_marker("real_data")


@pytest.fixture(scope="session")
def require():
    """Skip a test whose prerequisite is missing; in CI that is a failure."""

    def check(present, reason):
        if not present:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)

    return check


@pytest.fixture(scope="session")
def shared(require):
    """The folder of real test data and scoring tools beside the checkout."""
    folder = Path(__file__).parents[2] / "shared"
    require((folder / "data").is_dir(), "the real test data is not in ../shared")
    return folder
