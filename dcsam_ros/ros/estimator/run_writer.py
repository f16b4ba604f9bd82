"""The SLAM node's `out` folder: saved maps, and the results of each run."""

import shutil
import tempfile
from pathlib import Path

from dcsam_ros.errors import InputError, one_line
from dcsam_ros.io.files.atomic import make_folder, replacing
from dcsam_ros.io.maps import MAP_FILE, write_map
from dcsam_ros.io.params.node_settings import SlamNodeSettings
from dcsam_ros.io.report.attempts import Attempts
from dcsam_ros.io.report.ended_run import EndedRun, run_folder
from dcsam_ros.io.report.evaluation import TruthFile
from dcsam_ros.ros.estimator.protocol import Outcome
from dcsam_ros.slam import SavedMap

PREVIOUS_FILE = "map.previous.dcsam"


class RunWriter:
    """Each run has a folder of its own. One that cannot be written is kept until it can."""

    def __init__(self, settings: SlamNodeSettings) -> None:
        # A folder that cannot be made must show now, not when the drive is over.
        self._out = make_folder(Path(settings.out).expanduser()) if settings.out else None
        self._truth = TruthFile(Path(settings.truth).expanduser()) if settings.truth else None
        self.unwritten: list[tuple[EndedRun, Path]] = []
        self._runs = 0  # that have ended
        self._claimed: set[Path] = set()

    @property
    def folder(self) -> Path | None:
        """Of the current run."""
        return self._out and run_folder(self._out, self._runs)

    def save(self, saved: SavedMap) -> Path:
        if self.folder is None:
            raise InputError("there is nowhere to save; set the parameter 'out' to a folder")
        self._claim(self.folder)
        write_map(saved, self.folder / MAP_FILE)
        return self.folder / MAP_FILE

    @property
    def has_saved(self) -> bool:
        return self.folder in self._claimed

    def add(self, run: EndedRun) -> None:
        """Take the current run, for `flush` to write."""
        if self.folder:
            self.unwritten.append((run, self.folder))

    def next_run(self) -> None:
        self._runs += 1

    def flush(self, last: bool) -> list[Outcome]:
        """Write the runs that have ended. At the `last` chance, any folder is better than none."""
        runs, self.unwritten, outcomes = self.unwritten, [], []
        for run, folder in runs:
            try:
                outcomes.append(Outcome(True, self._write(run, folder)))
            except Exception as error:  # whatever the cause, the run must not be lost
                self.unwritten += [] if last else [(run, folder)]
                advice = self._rescue(run) if last else "the run is kept; call ~/finish to retry"
                outcomes.append(Outcome(False, f"{one_line(error)}; {advice}"))
        return outcomes

    def _rescue(self, run: EndedRun) -> str:
        try:
            return f"instead it was {self._write(run, Path(tempfile.mkdtemp(prefix='dcsam-')))}"
        except Exception as error:
            return f"nor can a temporary folder take it: {one_line(error)}"

    def _write(self, run: EndedRun, folder: Path) -> str:
        self._claim(folder)
        poses, remark, attempt = None, "", Attempts()
        try:
            poses = self._truth.at(run.result.stamps) if self._truth and run.result else None
        except InputError as error:  # as when the run was cut short
            remark = f"; it is not scored, because {error}"
        run.write(folder, poses, attempt)
        attempt.check()
        return f"written to {folder}{remark}"

    def _claim(self, folder: Path) -> None:
        """A node that is started again after a crash must not save over the last good map."""
        if folder in self._claimed:
            return
        for scratch in folder.glob(f".[0-9]*.{MAP_FILE}"):
            scratch.unlink()
        if (folder / MAP_FILE).is_file():
            with replacing(folder / PREVIOUS_FILE) as copy:
                shutil.copyfile(folder / MAP_FILE, copy)
        self._claimed.add(folder)
