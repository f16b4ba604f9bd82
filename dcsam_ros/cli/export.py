"""`dcsam export`: write a log or a KITTI folder as a ROS 2 bag."""

import argparse
from pathlib import Path

from dcsam_ros.cli.progress import with_progress
from dcsam_ros.errors import InputError
from dcsam_ros.io.bag.writer import write_bag
from dcsam_ros.io.sources import open_input


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, metavar="INPUT", help="a log or a KITTI folder")
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="the new bag's folder"
    )
    parser.add_argument(
        "--storage", choices=("mcap", "sqlite3"), default="mcap", help="(default: mcap)"
    )


def run(args: argparse.Namespace) -> None:
    with open_input(args.input) as source:
        if source.kind == "bag":
            raise InputError(f"{source.path} is a bag already; rosbags-convert changes its format")
        count = write_bag(with_progress(source), args.out, args.storage, source.optical_axes)
    print(f"Wrote {count} messages. Play them with: ros2 bag play --clock 100 {args.out}")
