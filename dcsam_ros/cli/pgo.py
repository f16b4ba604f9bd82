"""`dcsam pgo`: robust pose-graph optimisation."""

import argparse
from pathlib import Path

import numpy as np

from dcsam_ros.io.files.csv_tables import write_table
from dcsam_ros.io.g2o import read_g2o, write_g2o
from dcsam_ros.problems import optimize_pose_graph


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("graph", type=Path, metavar="IN.g2o", help="a g2o or TORO file, 2D or 3D")
    parser.add_argument(
        "--out", type=Path, required=True, metavar="OUT.g2o", help="all vertices and the kept edges"
    )
    parser.add_argument(
        "--closures",
        type=Path,
        metavar="FILE.csv",
        help="where to list each closure's inlier probability (default: OUT.closures.csv)",
    )


def run(args: argparse.Namespace) -> None:
    graph = read_g2o(args.graph)
    result = optimize_pose_graph(graph)
    write_g2o(result.graph, args.out)

    closures, rows = np.flatnonzero(~graph.is_odometry), []
    for edge in closures:
        ends = (graph.ids[vertex] for vertex in graph.ends[edge])
        rows.append([*ends, int(result.kept[edge]), f"{result.inlier_probabilities[edge]:.4f}"])
    report = args.closures or args.out.with_suffix(".closures.csv")
    write_table(report, ["from", "to", "kept", "inlier_probability"], rows)
    print(
        f"{len(graph.ids)} poses, {len(graph.ends)} edges; "
        f"kept {result.kept[closures].sum()} of {len(closures)} loop closures; "
        f"chi2/2 is {result.graph.error():.3f}\nWrote {args.out} and {report}"
    )
