"""`dcsam run`: SLAM without ROS on a log, a KITTI folder or a bag."""

import argparse
import gc
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path
from typing import Any

from dcsam_ros.cli.main import INTERRUPTED
from dcsam_ros.errors import InputError
from dcsam_ros.io.bag.topic_selection import Topics


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, metavar="INPUT", help="a log, a KITTI folder or a bag")
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    add(
        "--config",
        default="kitti",
        metavar="NAME_OR_FILE",
        help="a preset (default: kitti) or a parameter file",
    )
    add("--model", metavar="PATH", help="the YOLO model, for an input with images")
    add("--device", help="where the model runs, such as cpu or cuda:0")
    add("--truth", type=Path, metavar="POSES", help="true poses (KITTI or TUM), to report errors")
    add("--map", type=Path, metavar="FILE", help="a saved map to find the robot in and extend")
    add("--localize", action="store_true", help="leave the map of --map as it is")
    group = parser.add_argument_group("topics of a bag", "Needed only where several would fit.")
    for name, _, rule in Topics().parameters():
        option = "--" + name.replace("_", "-")
        group.add_argument(option, default="", metavar="TOPIC", help=rule.description)


@contextmanager
def _collecting(enabled: bool) -> Iterator[None]:
    """Loading and saving make many objects and no garbage, so searching for it is wasted there."""
    before = gc.isenabled()
    (gc.enable if enabled else gc.disable)()
    try:
        yield
    finally:
        (gc.enable if before else gc.disable)()


@_collecting(False)
def run(args: argparse.Namespace) -> int:
    # GTSAM and SciPy load here, so that --help answers at once.
    from dcsam_ros.cli.mapping import Mapping, map_events
    from dcsam_ros.cli.progress import with_progress
    from dcsam_ros.io.files.atomic import make_folder
    from dcsam_ros.io.logs import write_log
    from dcsam_ros.io.maps import MAP_FILE, read_map, write_map
    from dcsam_ros.io.params.node_settings import SlamNodeSettings
    from dcsam_ros.io.params.presets import SLAM_NODE, load_config, load_perception, load_settings
    from dcsam_ros.io.report.evaluation import TruthFile
    from dcsam_ros.io.report.outputs import write_outputs
    from dcsam_ros.io.sources import open_input
    from dcsam_ros.slam import SemanticSlam

    if args.localize and not args.map:
        raise InputError("--localize needs a map: give one with --map")
    config = load_config(args.config)
    saved = read_map(args.map) if args.map else None
    node = load_settings(SlamNodeSettings(), args.config, SLAM_NODE, beside=config)
    topics = Topics(**{name: getattr(args, name) for name, _, _ in Topics().parameters()})
    truth = TruthFile(args.truth) if args.truth else None

    given = {"detector.model": args.model, "detector.device": args.device}
    perception = load_perception(args.config).updated({k: v for k, v in given.items() if v})

    def start() -> Mapping:
        return Mapping(source, SemanticSlam(config, saved, args.localize), perception, node.depth)

    @_collecting(False)
    def save(mapping: Mapping, earlier_runs: int) -> None:
        folder = args.out / f"run-{earlier_runs + 1}" if earlier_runs else args.out
        if mapping.recording and mapping.slam.counts["odometry"]:
            write_log(mapping.recording.log(), folder / "log")
        result, poses = mapping.finish(), None
        if not mapping.slam.localized:
            source.warn_once(
                "no fix",
                f"no place was recognised in {args.map}; the results are in the odometry's frame",
            )
        try:
            write_map(mapping.slam.snapshot(), folder / MAP_FILE)
            poses = truth.at(result.stamps) if truth else None
        finally:  # neither of those may cost the results
            _report(write_outputs(result, folder, poses, mapping.detection_count), folder)

    with open_input(
        args.input, topics, node.body_T_sensor(), prefer_images=bool(args.model)
    ) as source:
        if args.model and not source.has_images:
            source.warn_once("model", f"{source.path} has no stereo images; --model is not used")
        if truth and source.stamps is not None:
            truth.bind(source.stamps)
        if source.has_images and (args.out / "log").resolve() == source.path.resolve():
            raise InputError(f"{source.path}: the saved log would replace this input's files")
        make_folder(args.out)
        gc.freeze()  # the modules and the input stay to the end
        with _collecting(True), _deferred_interrupt() as interrupted:
            events = takewhile(lambda _: not interrupted.is_set(), with_progress(source))
            map_events(source, events, start, save)
    return INTERRUPTED if interrupted.is_set() else 0


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """The first Ctrl-C only sets the event, so that results are written. A second one stops."""
    interrupted = threading.Event()

    def note(*_: object) -> None:
        interrupted.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    previous = signal.signal(signal.SIGINT, note)
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, previous)


def _report(summary: dict[str, Any], folder: Path) -> None:
    print(
        f"{summary['poses']} poses, {summary['landmarks']} landmarks, "
        f"{summary['loop_closures']['accepted']} loop closures"
    )
    if "localized_at" in summary:
        print(f"Found itself in the map at {summary['localized_at']:.3f} s")
    dropped = {name: n for name, n in summary["counts"].items() if name.startswith("dropped: ")}
    if dropped:
        print(
            "Left out:",
            ", ".join(f"{name.partition(': ')[2]} ({n})" for name, n in dropped.items()),
        )
    for name, error in summary.get("errors", {}).items():
        print(f"Error of {name + ':':9} {error['ate_m']:7.2f} m {error['ate_deg']:6.2f} degrees")
    print(f"Results are in {folder}")
