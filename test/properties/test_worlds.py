"""The estimator keeps its invariants in random worlds.

DCSAM_WORLDS=2000 runs more of them, and DCSAM_WORLDS=36:37 one alone; `pytest -s` shows the counts.
"""

import os
import traceback
from collections import Counter

from properties.trial import run_world

SEEDS = range(*map(int, os.environ.get("DCSAM_WORLDS", "70").split(":")))
NEEDED = (
    "closures accepted",
    "landmarks merged or withdrawn",
    "landmarks withdrawn as moving",
    "maps extended",
    "maps localised in",
    "odometry gaps",
    "odometry jumps",
    "runs of auto",
    "runs of paper",
    "runs repeated",
    "updates with a past outside the window",
)


def test_a_map_saved_under_an_undecided_closure_keeps_objects_of_one_frame_apart(tmp_path):
    assert run_world(1738, tmp_path / "map.dcsam")["maps extended"]


def test_no_world_breaks_an_invariant(tmp_path):
    events, failures = Counter(), []
    for seed in SEEDS:
        try:
            events += run_world(seed, tmp_path / "map.dcsam")
        except Exception:
            failures.append(f"world {seed}: {traceback.format_exc(limit=-3)}")
    print(f"\n{len(failures)} of {len(SEEDS)} worlds failed", *sorted(events.items()), sep="\n")
    assert not failures, "\n".join(failures)
    if len(SEEDS) >= 70:
        assert [name for name in NEEDED if not events[name]] == [], "the worlds are too tame"
