# The twins of frontend/calibrator.py.

def dead_reckoned(const double[:, :] pose, const double[:] raw_twist, config, double seconds):
    cdef double twist[6]
    cdef double squared = 0, longest = 0, turn_gain = config.turn_gain, scale = config.scale
    cdef int i
    for i in range(3):
        squared += raw_twist[3 + i] * raw_twist[3 + i]
    for i in range(3):
        twist[i] = turn_gain * raw_twist[i] + <double>config.drift[i] * sqrt(squared)
        twist[3 + i] = scale * raw_twist[3 + i]
        longest = fmax(longest, fmax(fabs(twist[i]), fabs(twist[3 + i])))
    if longest > AT_REST:
        for i in range(6):
            twist[i] += <double>config.zero_offset[i] * seconds
    return as_matrix(advanced(as_pose(pose), twist))


def calibrated_geometry(sightings, config, const double[:, ::1] mounting):
    cdef const double[:, :] before = sightings.points, axes = sightings.axes
    cdef const double[:, :, ::1] covariances = sightings.covariances
    cdef const double[:] origin = sightings.origin
    cdef int count = before.shape[0], row, i, j, k
    results = np.empty((count, 3)), np.empty((count, 3, 3)), np.zeros((3, 3))
    cdef double[:, ::1] points = results[0], turned = results[2]
    cdef double[:, :, ::1] spreads = results[1]
    cdef double scale = config.range_scale, distortion = config.range_distortion, factor
    cdef double[3] view = config.view_axis
    cdef double ray[3]
    for row in range(count):
        for i in range(3):
            ray[i] = before[row, i] - origin[i]
        factor = scale * (1 + distortion * (1 - dot(ray, view, 3) / sqrt(dot(ray, ray, 3))))
        for i in range(3):
            points[row, i] = origin[i] + factor * dot(&mounting[i, 0], ray, 3)
        transform(&mounting[0, 0], &covariances[row, 0, 0], &spreads[row, 0, 0], 3, 3)
    for i in range(3):
        for j in range(3):
            for k in range(3):
                turned[i, j] += mounting[i, k] * axes[k, j]
    return results
