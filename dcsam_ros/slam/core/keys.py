"""The continuous variables of the factor graph."""

import gtsam

# Drift per metre (3), turn gain, scale and misalignment (3), each in units of its prior sigma.
BIAS_SIZE = 8


def pose_key(keyframe: int) -> int:
    return gtsam.symbol("x", keyframe)


def landmark_key(landmark: int) -> int:
    return gtsam.symbol("l", landmark)


def track_key(track: int) -> int:
    """Where an object appeared to be during one pass."""
    return gtsam.symbol("t", track)


def bias_key(segment: int) -> int:
    return gtsam.symbol("b", segment)


def tilt_key(segment: int) -> int:
    """Corrections to the vehicle's up axis and to the world's."""
    return gtsam.symbol("u", segment)


def keyframe_of(key: int) -> int | None:
    """None if the variable is no pose."""
    symbol = gtsam.Symbol(key)
    return symbol.index() if symbol.chr() == ord("x") else None
