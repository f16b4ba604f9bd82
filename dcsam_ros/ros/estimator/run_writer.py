"""The SLAM node's `out` folder: saved maps, and the results of each run."""

import shutil
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

from dcsam_ros.errors import InputError
from dcsam_ros.io.files.atomic import make_folder, replacing
from dcsam_ros.io.maps import MAP_FILE, write_map
from dcsam_ros.io.params.node_settings import SlamNodeSettings
from dcsam_ros.io.report.evaluation import TruthFile
from dcsam_ros.io.report.outputs import write_outputs
from dcsam_ros.ros.estimator.protocol import Outcome, one_line
from dcsam_ros.slam import Result
from dcsam_ros.slam.saved import SavedMap

PREVIOUS_FILE = "map.previous.dcsam"


@dataclass(frozen=True, eq=False)
class _EndedRun:
    folder: Path
    saved: SavedMap
    result: Result
    detection_count: int


class RunWriter:
    """Each run has a folder of its own. One that cannot be written is kept until it can."""

    def __init__(self, settings: SlamNodeSettings) -> None:
        # A folder that cannot be made must show now, not when the drive is over.
        self._out = make_folder(Path(settings.out).expanduser()) if settings.out else None
        self._truth = TruthFile(Path(settings.truth).expanduser()) if settings.truth else None
        self.unwritten: list[_EndedRun] = []
        self._runs = 0  # that have ended
        self._claimed: set[Path] = set()

    @property
    def folder(self) -> Path | None:
        """Of the current run."""
        return self._out / f"run-{self._runs + 1}" if self._out and self._runs else self._out

    def save(self, saved: SavedMap) -> Path:
        if self.folder is None:
            raise InputError("there is nowhere to save; set the parameter 'out' to a folder")
        return self._write_map(saved, self.folder)

    @property
    def has_saved(self) -> bool:
        return self.folder in self._claimed

    def add(self, saved: SavedMap, result: Result, detection_count: int) -> None:
        """Take the current run, for `flush` to write."""
        if self.folder:
            self.unwritten.append(_EndedRun(self.folder, saved, result, detection_count))

    def next_run(self) -> None:
        self._runs += 1

    def flush(self, last: bool) -> list[Outcome]:
        """Write the runs that have ended. At the `last` chance, any folder is better than none."""
        runs, self.unwritten, outcomes = self.unwritten, [], []
        for run in runs:
            try:
                outcomes.append(Outcome(True, self._write(run)))
            except Exception as error:  # whatever the cause, the run must not be lost
                self.unwritten += [] if last else [run]
                advice = self._rescue(run) if last else "the run is kept; call ~/finish to retry"
                outcomes.append(Outcome(False, f"{one_line(error)}; {advice}"))
        return outcomes

    def _rescue(self, run: _EndedRun) -> str:
        try:
            folder = Path(tempfile.mkdtemp(prefix="dcsam-"))
            return f"instead it was {self._write(replace(run, folder=folder))}"
        except Exception as error:
            return f"nor can a temporary folder take it: {one_line(error)}"

    def _write(self, run: _EndedRun) -> str:
        self._write_map(run.saved, run.folder)
        try:
            poses, remark = self._truth.at(run.result.stamps) if self._truth else None, ""
        except InputError as error:  # as when the run was cut short
            poses, remark = None, f"; it is not scored, because {error}"
        write_outputs(run.result, run.folder, poses, run.detection_count)
        return f"written to {run.folder}{remark}"

    def _write_map(self, saved: SavedMap, folder: Path) -> Path:
        path = folder / MAP_FILE
        if folder not in self._claimed:
            # A node that is started again after a crash must not save over the last good map.
            for scratch in folder.glob(f".[0-9]*.{MAP_FILE}"):
                scratch.unlink()
            if path.is_file():
                with replacing(folder / PREVIOUS_FILE) as copy:
                    shutil.copyfile(path, copy)
            self._claimed.add(folder)
        write_map(saved, path)
        return path
