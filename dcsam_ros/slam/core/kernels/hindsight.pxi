# The twins of hindsight/pose_beam.py.

def carried(const double[:, :, ::1] covariance, const double[:, :] step, const double[:, :] noise):
    result = np.empty((covariance.shape[0], 6, 6))
    cdef double[:, :, ::1] spread = result
    cdef double adjoint[36]
    cdef int row, i, j
    inverse_adjoint(as_pose(step), adjoint)
    for row in range(covariance.shape[0]):
        transform(adjoint, &covariance[row, 0, 0], &spread[row, 0, 0], 6, 6)
        for i in range(6):
            for j in range(6):
                spread[row, i, j] += noise[i, j]
    return result


def sighted_from(beam, const double[:] point, const double[:, :] noise):
    cdef const double[:, :, :] poses = beam.world_T_body
    cdef const double[:, :, ::1] before = beam.covariance
    shape = (poses.shape[0],)
    results = tuple([np.empty(shape + end) for end in ((3,), (6, 3), (6, 6), (3, 3), (), ())])
    cdef double[:, ::1] points = results[0]
    cdef double[:, :, ::1] gain = results[1], after = results[2], precision = results[3]
    cdef double[::1] sigmas = results[4], peaks = results[5]
    cdef double local[3]
    cdef double lever[9]
    cdef double own[9]
    cdef double turned[9]
    cdef double spread[9]
    cdef double in_body[18]
    cdef double jacobian[18]
    cdef double shared[18]
    cdef double zero[3]
    cdef double distance
    cdef Pose pose
    cdef int row, i, j
    for i in range(3):
        local[i], zero[i] = -point[i], 0
    skew(local, lever)
    for i in range(3):
        for j in range(3):
            own[3 * i + j] = noise[i, j]
            in_body[6 * i + j], in_body[6 * i + j + 3] = lever[3 * i + j], i == j
    for row in range(poses.shape[0]):
        pose = as_pose(poses[row])
        multiply(pose.rotation, in_body, jacobian, 3, 3, 6)
        transform(pose.rotation, own, turned, 3, 3)
        for i in range(6):
            for j in range(3):
                shared[3 * i + j] = dot(&before[row, i, 0], jacobian + 6 * j, 6)
        multiply(jacobian, shared, spread, 3, 6, 3)
        for i in range(9):
            spread[i] += turned[i]
        for i in range(3):
            points[row, i] = pose.position[i] - dot(pose.rotation + 3 * i, local, 3)
        peaks[row] = log_density(zero, spread, &precision[row, 0, 0], &distance)
        sigmas[row] = sqrt(largest_eigenvalue(spread))
        multiply(shared, &precision[row, 0, 0], &gain[row, 0, 0], 6, 3, 3)
        for i in range(6):
            for j in range(i + 1):
                after[row, i, j] = after[row, j, i] = 0.5 * (
                    before[row, i, j] - dot(&gain[row, i, 0], shared + 3 * j, 3)
                    + before[row, j, i] - dot(&gain[row, j, 0], shared + 3 * i, 3)
                )
    return results


def corrected_poses(
    beam, sighted, parents, const double[:, :] targets, const unsigned char[:] used
):
    results = beam.world_T_body.take(parents, 0), beam.covariance.take(parents, 0)
    cdef const Py_ssize_t[:] rows = parents
    cdef double[:, :, ::1] poses = results[0], covariance = results[1]
    cdef const double[:, :] points = sighted.points
    cdef const double[:, :, ::1] gain = sighted.gain, after = sighted.covariance
    cdef double residual[3]
    cdef double tangent[6]
    cdef Pose pose
    cdef int row, i, j
    for row in range(rows.shape[0]):
        if not used[row]:
            continue
        memcpy(&covariance[row, 0, 0], &after[rows[row], 0, 0], 36 * sizeof(double))
        for i in range(3):
            residual[i] = targets[row, i] - points[rows[row], i]
        multiply(&gain[rows[row], 0, 0], residual, tangent, 6, 3, 1)
        pose = as_pose(poses[row])
        for i in range(3):
            poses[row, i, 3] += dot(pose.rotation + 3 * i, tangent + 3, 3)
        pose = advanced(pose, tangent)
        for i in range(3):
            for j in range(3):
                poses[row, i, j] = pose.rotation[3 * i + j]
    return results


def distinct_rows(const double[:, :, :] poses, double resolution, double lever):
    cdef double total, offset
    cdef int row, earlier, i, j
    rows = []
    for row in range(poses.shape[0]):
        for earlier in range(row):
            total = 0
            for i in range(3):
                for j in range(4):
                    offset = (poses[row, i, j] - poses[earlier, i, j]) * (lever if j < 3 else 1)
                    total += offset * offset
            if total < resolution * resolution:
                break
        else:
            rows.append(row)
    return np.array(rows, np.intp)
