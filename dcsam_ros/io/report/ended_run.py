"""The end of a run, for the node and the command alike."""

from collections import Counter
from pathlib import Path
from typing import Any

from dcsam_ros.arrays import Array
from dcsam_ros.io.maps import MAP_FILE, write_map
from dcsam_ros.io.report.attempts import Attempts
from dcsam_ros.io.report.outputs import write_keyframes, write_outputs
from dcsam_ros.slam.estimator import Estimator


def run_folder(out: Path, earlier_runs: int) -> Path:
    return out / f"run-{earlier_runs + 1}" if earlier_runs else out


class EndedRun:
    """Finishes a run, and holds all that the estimator can still give of it."""

    def __init__(
        self, slam: Estimator, counts: Counter[str], detection_count: int, attempt: Attempts
    ) -> None:
        """`counts` are those made before the estimator, such as of dropped input."""
        self.result = attempt(slam.finish)
        self._saved = attempt(slam.snapshot)
        self._unfinished = None if self.result else attempt(slam.map)
        self._detection_count = detection_count
        if self.result:
            self.result.counts.update(counts + Counter(self.result.counts))

    def write(self, folder: Path, truth: Array | None, attempt: Attempts) -> dict[str, Any] | None:
        """Return the summary, if there is a result and all of it was written."""
        if self._saved:
            attempt(write_map, self._saved, folder / MAP_FILE)
        if self._unfinished:
            attempt(write_keyframes, self._unfinished, folder)
        if self.result:
            return attempt(write_outputs, self.result, folder, truth, self._detection_count)
        return None
