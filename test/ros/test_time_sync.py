"""One set of tests holds message_filters and the bag reader's pairing to the same behaviour."""

import numpy as np
import pytest
from sensor_msgs.msg import Image

from dcsam_ros.io.msgs.decode import seconds
from dcsam_ros.io.msgs.time_sync import ApproximateSynchronizer, RewindingSynchronizer
from dcsam_ros.ros.common.time_sync import FilterSynchronizer
from dcsam_ros.ros.msgs import conversion

NO_FILTERS = "message_filters comes only with a ROS installation"


@pytest.fixture(params=[ApproximateSynchronizer, FilterSynchronizer])
def kind(request):
    if request.param is FilterSynchronizer:
        pytest.importorskip("message_filters", reason=NO_FILTERS)
    return request.param


def pairs(sync, arrivals):
    found = (sync.add(side, Image(header=conversion.header(at))) for side, at in arrivals)
    return [tuple(map(seconds, pair)) for pair in found if pair]


@pytest.mark.parametrize(
    ("arrivals", "expected"),
    [
        pytest.param([(1, 1.0), (0, 1.0)], [(1.0, 1.0)], id="equal stamps"),
        pytest.param([(0, 1.0), (1, 1.004)], [(1.0, 1.004)], id="a few ms apart"),
        pytest.param([(0, 1.0), (1, 1.02)], [], id="as far apart as the slop"),
        pytest.param([(0, 1.0), (0, 1.01), (1, 1.009)], [(1.01, 1.009)], id="the nearest"),
        pytest.param([(0, 1.0), (1, 1.0), (1, 1.001)], [(1.0, 1.0)], id="each used once"),
        pytest.param([(0, 1.0), (0, 1.1), (1, 1.1)], [(1.1, 1.1)], id="one lost"),
        pytest.param([(0, 1.0), (0, 1.1), (0, 1.2), (1, 1.0)], [(1.0, 1.0)], id="one late"),
        pytest.param([(0, 1.0), (0, 1.1), (0, 1.2), (0, 1.3), (1, 1.0)], [], id="queue full"),
    ],
)
def test_pairs(kind, arrivals, expected):
    assert pairs(kind(3, 0.02), arrivals) == expected


def test_time_may_go_back(kind):
    arrivals = [(0, 9.0), (0, 9.1), (0, 9.2), (0, 1.0), (1, 1.0)]
    assert pairs(RewindingSynchronizer(lambda: kind(3, 0.02)), arrivals) == [(1.0, 1.0)]


def test_a_future_stamp_costs_only_its_own_pair(kind):
    arrivals = [(1, 1.0), (0, 900.0), (1, 1.1), (0, 1.1), (0, 1.2), (1, 1.2)]
    assert pairs(RewindingSynchronizer(kind), arrivals) == [(1.1, 1.1), (1.2, 1.2)]


@pytest.mark.parametrize("seed", range(5))
def test_both_agree_on_lossy_and_shuffled_streams(seed):
    pytest.importorskip("message_filters", reason=NO_FILTERS)
    random = np.random.default_rng(seed)
    sent = [(side, 5 + n / 30 + random.normal(0, 0.008)) for n in range(300) for side in (0, 1)]
    kept = [message for message in sent if random.random() > 0.1]
    arrivals = sorted(kept, key=lambda message: message[1] + random.exponential(0.1))
    expected = pairs(FilterSynchronizer(5, 0.02), arrivals)
    assert len(expected) > 100 and pairs(ApproximateSynchronizer(5, 0.02), arrivals) == expected
