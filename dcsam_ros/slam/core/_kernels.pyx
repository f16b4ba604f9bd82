# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Twins of the functions marked `@compiled`, whose numpy code says what they compute.

Their matrices are so small that numpy spends its time between the operations.
"""

from libc.math cimport (
    INFINITY, M_PI, acos, atan2, copysign, cos, exp, fabs, fmax, fmin, log, log1p, sin, sqrt
)
from libc.string cimport memcpy

import numpy as np
from scipy.optimize import linear_sum_assignment

cdef extern from *:
    const long long CHECKSUM  # of these sources, from setup.py

BUILT_FROM = CHECKSUM

cdef enum:  # as in filter_steps.py
    STATIC = 0
    MOVING = 1
    SUMMARY = 2
    FILTERS = 3
    HEIGHT = 3
    DEPTH = 4
    SHOWN = 5
    VELOCITY = 5
    BIAS = 8
    BIAS_SIZE = 8
    SIZE = 16
    UNMATCHED = -1

cdef double MIN_STRETCH = 0.05, GATE = 16.27, MIN_SIGMA = 1e-4, AT_REST = 1e-9

include "kernels/geometry.pxi"
include "kernels/odometry.pxi"
include "kernels/calibration.pxi"
include "kernels/sightings.pxi"
include "kernels/tracking.pxi"
include "kernels/association.pxi"
include "kernels/hindsight.pxi"
