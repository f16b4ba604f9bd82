"""The listings of what has been released: one promise on each line."""

from pathlib import Path


def released(name):
    lines = Path(__file__).with_name(name).read_text().splitlines()
    return [line for line in lines if line and not line.startswith("#")]


def assert_kept(promises, offered):
    """Additions pass; a line that has gone or changed does not."""
    offered = set(offered)
    broken = [line for line in promises if line not in offered]
    assert promises and not broken, "\n".join(["released, but gone or changed:", *broken])
