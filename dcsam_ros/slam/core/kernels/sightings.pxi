# The twins of frontend/boxes.py and frontend/sensor_model.py, and of the labels' evidence.

def overlapping_boxes(const double[:, :] corners, double share):
    cdef double width, height, areas
    cdef int a, b
    pairs = []
    for a in range(corners.shape[0]):
        for b in range(a):
            width = fmin(corners[a, 2], corners[b, 2]) - fmax(corners[a, 0], corners[b, 0])
            height = fmin(corners[a, 3], corners[b, 3]) - fmax(corners[a, 1], corners[b, 1])
            areas = (corners[a, 2] - corners[a, 0]) * (corners[a, 3] - corners[a, 1])
            areas += (corners[b, 2] - corners[b, 0]) * (corners[b, 3] - corners[b, 1])
            if width > 0 and height > 0 and width * height > share * (areas - width * height):
                pairs.append([a, b])
    return pairs


def label_evidence(const double[:, :] excess, indices, confidences):
    result = np.empty((len(indices), excess.shape[0]))
    cdef double[:, ::1] evidence = result
    cdef double confidence
    cdef int row, index, i
    for row in range(evidence.shape[0]):
        index, confidence = indices[row], confidences[row]
        for i in range(excess.shape[0]):
            evidence[row, i] = log(1.0 / excess.shape[0] + confidence * excess[index, i])
    return result


def with_label(const double[:] known, const double[:] evidence, int count, int independent):
    result = np.empty(known.shape[0])
    cdef double[::1] fused = result
    cdef int i
    for i in range(known.shape[0]):
        fused[i] = known[i] + (
            (independent * evidence[i] - known[i]) / count if count > independent else evidence[i]
        )
    return result


def ray_covariances(const double[:, :] points, list variances):
    result = np.empty((points.shape[0], 3, 3))
    cdef double[:, :, ::1] covariances = result
    cdef double a, b
    cdef int row, i, j
    for row in range(points.shape[0]):
        a, b = variances[row]
        for i in range(3):
            for j in range(3):
                covariances[row, i, j] = a * (i == j) + b * points[row, j] * points[row, i]
    return result


def moved_geometry(sightings, const double[:, :] new_T_old):
    cdef Pose pose = as_pose(new_T_old)
    cdef const double[:, :] points = sightings.points, axes = sightings.axes
    cdef const double[:, :, ::1] covariances = sightings.covariances
    cdef const double[:] origin = sightings.origin
    cdef int count = points.shape[0], row, i, j, k
    # One block holds them all: the points, the origin, the axes and the covariances.
    block = np.zeros((4 * count + 4, 3))
    cdef double[:, ::1] out = block
    for i in range(3):
        for row in range(count + 1):
            out[row, i] = pose.position[i]
        for k in range(3):
            for row in range(count):
                out[row, i] += pose.rotation[3 * i + k] * points[row, k]
            out[count, i] += pose.rotation[3 * i + k] * origin[k]
            for j in range(3):
                out[count + 1 + i, j] += pose.rotation[3 * i + k] * axes[k, j]
    for row in range(count):
        transform(pose.rotation, &covariances[row, 0, 0], &out[count + 4 + 3 * row, 0], 3, 3)
    spreads = block[count + 4:].reshape(count, 3, 3)
    return block[:count], spreads, block[count], block[count + 1:count + 4]
