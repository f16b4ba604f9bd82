"""`dcsam simulate`: write a simulated log with its truth."""

import argparse
from pathlib import Path

from dcsam_ros.errors import InputError
from dcsam_ros.simulation import Scenario, simulate, write_drive


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the log's folder")
    for name, default, rule in Scenario().parameters():
        option = "--" + name.replace("_", "-")
        if isinstance(default, bool):
            parser.add_argument(option, action="store_true", help=rule.description)
        else:
            parser.add_argument(
                option,
                type=type(default),
                default=default,
                choices=rule.choices or None,
                metavar=None if rule.choices else "N",
                help=f"{rule.description} (default: {default})",
            )


def run(args: argparse.Namespace) -> None:
    scenario = Scenario(**{name: getattr(args, name) for name, _, _ in Scenario().parameters()})
    if (args.out / "odometry.txt").exists() and not (args.out / "truth/landmarks.csv").exists():
        raise InputError(f"{args.out} holds a log that was not simulated; choose another folder")
    drive = simulate(scenario)
    write_drive(drive, args.out)
    frames, detections = len(drive.log.stamps), drive.log.detection_count
    print(f"Simulated {frames} frames with {detections} detections in {args.out}")
