"""The `dcsam` command: picks a subcommand, and turns errors into one line."""

import argparse
import atexit
import gc
import logging
import os
import sys
from collections.abc import Sequence
from importlib import import_module, util

from dcsam_ros.errors import one_line

# Each is a module here with `add_arguments(parser)` and `run(args)`, loaded only when it is chosen.
COMMANDS = {
    "check": "Say what a log or a bag holds, what is wrong with it, and what to run next.",
    "run": "Map a log, a KITTI folder or a bag, without ROS.",
    "simulate": "Write a log of a simulated town or room.",
    "objects": "List the objects of a saved map, by class and place.",
    "report": "Draw a saved map in 3D, as a page that opens offline.",
    "merge": "Join the saved maps of several robots into one.",
    "export": "Write a log or a KITTI folder as a ROS 2 bag.",
    "pgo": "Optimise a pose graph, rejecting false loop closures.",
    "register": "Find the rigid transform between two point clouds.",
}
INTERRUPTED = 130  # as shells report Ctrl-C
YOUNG_OBJECTS = 10_000  # between searches for garbage; at Python's 700 they find next to none


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line and return its exit status."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    # The matrices are small: further BLAS threads only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Python's last search for garbage would take 0.2 s, to free what the exit frees anyway.
    atexit.register(gc.freeze)
    thresholds = gc.get_threshold()
    logger, handler = logging.getLogger("dcsam_ros"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("dcsam: warning: %(message)s"))
    handler.setLevel(logging.WARNING)
    logger.addHandler(handler)
    try:
        args = _parser(arguments[0] if arguments else "").parse_args(arguments)
        gc.set_threshold(YOUNG_OBJECTS)
        gc.freeze()  # Searches for garbage need not visit the libraries again and again.
        return import_module(f"dcsam_ros.cli.{args.command}").run(args) or 0
    except BrokenPipeError:
        return 1
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        print("dcsam: error:", one_line(error), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return INTERRUPTED
    finally:
        logger.removeHandler(handler)
        gc.unfreeze()
        gc.set_threshold(*thresholds)


def _parser(chosen: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dcsam", description="Semantic SLAM and discrete-continuous optimisation."
    )
    version = "" if chosen in COMMANDS else f"dcsam {_version()}"
    parser.add_argument("--version", action="version", version=version)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose in COMMANDS.items():
        # An abbreviated option would stop working once a similar one is added.
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if name == chosen:
            _defer_numpy_tools()
            import_module(f"dcsam_ros.cli.{name}").add_arguments(command)
    return parser


def _defer_numpy_tools() -> None:
    """SciPy touches every part of NumPy as it loads. These two take 0.1 s, and are never used."""
    numpy = import_module("numpy")
    for name in ("f2py", "testing"):
        if f"numpy.{name}" not in sys.modules and (spec := util.find_spec(f"numpy.{name}")):
            assert spec.loader
            spec.loader = util.LazyLoader(spec.loader)
            sys.modules[spec.name] = module = util.module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(numpy, name, module)


def _version() -> str:
    from importlib import metadata  # slow to load

    try:
        return metadata.version("dcsam_ros")
    except metadata.PackageNotFoundError:
        return "(not installed)"
