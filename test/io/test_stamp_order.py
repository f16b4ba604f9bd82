"""Wrong stamps, pauses and clocks that go back."""

import pytest
import recordings as make

from dcsam_ros.io.msgs.decode import seconds
from dcsam_ros.io.msgs.stamp_order import StampOrder
from dcsam_ros.io.msgs.tf_tree import TfTree
from dcsam_ros.io.msgs.time_sync import ApproximateSynchronizer, RewindingSynchronizer

FUTURE = "stamp in the future"


def ordered(stamps):
    """The stamps of each run, and the reasons for all that were dropped."""
    runs, drops = [[]], []

    def restart(jump):
        if not jump:
            runs.pop()
        runs.append([])

    order = StampOrder(lambda stamp: runs[-1].append(stamp), drops.append, restart)
    for stamp in stamps:
        order.add(stamp, stamp)
    order.flush()
    return runs, drops


@pytest.mark.parametrize("period", [0.01, 0.1, 1, 10])
@pytest.mark.parametrize("place", range(7))
def test_a_stamp_far_in_the_future_costs_that_message_only(period, place):
    good = [100 + period * step for step in range(9)]
    assert ordered([*good[:place], 5000, *good[place:]]) == ([good], [FUTURE])


@pytest.mark.parametrize(
    "stamps",
    [[1, 1.1, 60, 60.1], [1, 1.1, 60], [1, 60, 60.1], [1, 1.1, 60, 900, 9000], [0, 2, 4, 6]],
)
def test_a_pause_costs_nothing(stamps):
    assert ordered(stamps) == ([stamps], [])


@pytest.mark.parametrize(
    ("stamps", "runs", "drops"),
    [
        ([1, 1.1, 900, 60, 60.1], [[1, 1.1, 60, 60.1]], [FUTURE]),
        ([1, 1.1, 60, 900, 60.1], [[1, 1.1, 60, 60.1]], [FUTURE]),
        ([1, 1.1, 900, 900, 1.2], [[1, 1.1, 1.2]], ["repeated stamp", FUTURE]),
        ([9, 9.1, 60, 2, 60.1], [[9, 9.1, 60, 60.1]], ["stamp out of order"]),
        ([9, 9.1, 60, 2, 2.1, 2.2], [[9, 9.1, 60], [2, 2.1, 2.2]], []),
        ([0, 100, 100.1], [[100, 100.1]], ["zero stamp"]),
    ],
)
def test_faults_next_to_a_pause(stamps, runs, drops):
    assert ordered(stamps) == (runs, drops)


def test_a_slow_stream_is_not_held_back():
    order = StampOrder(lambda _: None, pytest.fail, pytest.fail)
    for stamp in (10, 20, 30):
        order.add(stamp, None)
    assert order.held is None


@pytest.mark.parametrize("first", [0, 1])
def test_wrong_stamps_on_one_side_cost_only_their_own_pairs(first):
    sync, paired = RewindingSynchronizer(lambda: ApproximateSynchronizer(queue_size=3)), []
    for step in range(1, 30):
        for side in (first, 1 - first):
            wrong = 1000 * (side == 0 and step % 3 == 0)
            if sync.add(side, make.odometry(5 + step / 10 + wrong)):
                paired.append(step)
    assert paired == [step for step in range(1, 30) if step % 3]


def test_pairs_go_on_when_a_bag_loops():
    sync = RewindingSynchronizer(lambda: ApproximateSynchronizer(queue_size=2))
    arrivals = [(1, 9.0), (1, 9.1), (0, 8.0), (0, 1.0), (1, 1.0), (1, 1.1), (0, 1.1)]
    pairs = [sync.add(side, make.odometry(stamp)) for side, stamp in arrivals]
    assert [seconds(pair[0]) for pair in pairs if pair] == [1.0, 1.1]


def test_a_transform_from_the_future_does_not_shut_out_later_ones():
    tree = TfTree()
    for x, stamp in enumerate((1, 1000, 3, 4)):
        tree.add(make.transform("base", "head", (x, 0, 0), stamp=stamp))
    assert tree.lookup("base", "head", 3.5)[0, 3] == pytest.approx(2.5)
