# The twins of core/geometry.py, and the small algebra that all kernels share.

cdef inline double dot(const double *a, const double *b, int size) noexcept:
    cdef double total = 0
    cdef int i
    for i in range(size):
        total += a[i] * b[i]
    return total


cdef double log_density(
    const double *residual, const double *spread, double *precision, double *distance
) noexcept:
    """Return the log density in 3D, and fill in the inverse and the Mahalanobis distance."""
    cdef int i, j, a, b, c, d
    for i in range(3):
        a, b = (i + 1) % 3, (i + 2) % 3
        for j in range(3):
            c, d = (j + 1) % 3, (j + 2) % 3
            precision[3 * j + i] = (
                spread[3 * a + c] * spread[3 * b + d] - spread[3 * a + d] * spread[3 * b + c]
            )
    cdef double determinant = (
        spread[0] * precision[0] + spread[1] * precision[3] + spread[2] * precision[6]
    )
    for i in range(9):
        precision[i] /= determinant
    distance[0] = 0
    for i in range(3):
        distance[0] += residual[i] * dot(precision + 3 * i, residual, 3)
    return -0.5 * (distance[0] + log(8 * M_PI * M_PI * M_PI * fabs(determinant)))


cdef inline void cross(const double *a, const double *b, double *out) noexcept:
    out[0] = a[1] * b[2] - a[2] * b[1]
    out[1] = a[2] * b[0] - a[0] * b[2]
    out[2] = a[0] * b[1] - a[1] * b[0]


cdef inline void skew(const double *vector, double *out) noexcept:
    out[0], out[1], out[2] = 0, -vector[2], vector[1]
    out[3], out[4], out[5] = vector[2], 0, -vector[0]
    out[6], out[7], out[8] = -vector[1], vector[0], 0


cdef inline void multiply(
    const double *a, const double *b, double *out, int rows, int inner, int columns
) noexcept:
    cdef int i, j, k
    for i in range(rows):
        for j in range(columns):
            out[columns * i + j] = 0
            for k in range(inner):
                out[columns * i + j] += a[inner * i + k] * b[columns * k + j]


cdef inline void transform(
    const double *a, const double *spread, double *out, int rows, int inner
) noexcept:
    """`a @ spread @ a.T`, for up to six columns."""
    cdef double half[6]
    cdef int i, j
    for i in range(rows):
        multiply(a + inner * i, spread, half, 1, inner, inner)
        for j in range(rows):
            out[rows * i + j] = dot(half, a + inner * j, inner)


cdef double largest_eigenvalue(const double *a) noexcept:
    """Of a symmetric 3x3 matrix, by the trigonometric solution of its cubic."""
    cdef double mean = (a[0] + a[4] + a[8]) / 3
    cdef double x = a[0] - mean, y = a[4] - mean, z = a[8] - mean, u = a[7], v = a[6], w = a[3]
    cdef double radius = sqrt((x * x + y * y + z * z + 2 * (u * u + v * v + w * w)) / 6)
    cdef double determinant = x * y * z + 2 * u * v * w - x * u * u - y * v * v - z * w * w
    cdef double cosine = determinant / (2 * radius * radius * radius)
    return mean + 2 * radius * cos(acos(fmin(fmax(cosine, -1), 1)) / 3)


cdef struct Pose:
    double rotation[9]
    double position[3]


cdef inline Pose as_pose(const double[:, :] matrix) noexcept:
    cdef Pose pose
    cdef int i, j
    for i in range(3):
        pose.position[i] = matrix[i, 3]
        for j in range(3):
            pose.rotation[3 * i + j] = matrix[i, j]
    return pose


cdef as_matrix(Pose pose):
    result = np.zeros((4, 4))
    cdef double[:, ::1] matrix = result
    cdef int i
    for i in range(9):
        matrix[i // 3, i % 3], matrix[i // 3, 3] = pose.rotation[i], pose.position[i // 3]
    matrix[3, 3] = 1
    return result


cdef Pose between(Pose a, Pose b) noexcept:
    cdef Pose pose
    cdef double back[9]
    cdef int i, j
    for i in range(3):
        b.position[i] -= a.position[i]
        for j in range(3):
            back[3 * i + j] = a.rotation[3 * j + i]
    multiply(back, b.rotation, pose.rotation, 3, 3, 3)
    multiply(back, b.position, pose.position, 3, 3, 1)
    return pose


cdef void inverse_adjoint(Pose pose, double *out) noexcept:
    """It takes a tangent at the start of this motion to one at its end."""
    cdef double lever[9]
    cdef double moment[9]
    cdef int i, j
    skew(pose.position, lever)
    multiply(lever, pose.rotation, moment, 3, 3, 3)
    for i in range(3):
        for j in range(3):
            out[6 * i + j] = out[6 * i + j + 21] = pose.rotation[3 * j + i]
            out[6 * i + j + 3], out[6 * i + j + 18] = 0, moment[3 * j + i]


cdef void logarithm(Pose pose, double *tangent) noexcept:
    """By way of the quaternion, which is exact at any angle."""
    cdef double *r = pose.rotation
    cdef double once[3]
    cdef double twice[3]
    cdef double real = 1 + r[0] + r[4] + r[8], sine, angle, bend
    cdef int i = 0 if r[0] > fmax(r[4], r[8]) else 1 if r[4] > r[8] else 2
    cdef int j = (i + 1) % 3, k = (i + 2) % 3
    if real > 1:
        tangent[0], tangent[1], tangent[2] = r[7] - r[5], r[2] - r[6], r[3] - r[1]
    else:
        real, tangent[i] = r[3 * k + j] - r[3 * j + k], 1 + r[4 * i] - r[4 * j] - r[4 * k]
        tangent[j], tangent[k] = r[3 * i + j] + r[3 * j + i], r[3 * i + k] + r[3 * k + i]
    sine = sqrt(dot(tangent, tangent, 3))
    angle = 2 * atan2(sine, fabs(real))
    for i in range(3):
        tangent[i] *= copysign(angle / sine, real) if sine else 0
    bend = (1 - angle / 2 * fabs(real) / sine) / (angle * angle) if angle > 1e-3 else 1.0 / 12
    cross(tangent, pose.position, once)
    cross(tangent, once, twice)
    for i in range(3):
        tangent[3 + i] = pose.position[i] - once[i] / 2 + bend * twice[i]


cdef Pose advanced(Pose pose, const double *tangent) noexcept:
    """The pose after a steady motion, by Rodrigues' formula."""
    cdef double turn[9]
    cdef double once[9]
    cdef double twice[9]
    cdef double angle = sqrt(dot(tangent, tangent, 3))
    cdef double half = sin(angle / 2) / angle if angle else 0.5
    cdef double first = 2 * half * cos(angle / 2), second = 2 * half * half
    cdef double third = (1 - first) / (angle * angle) if angle > 1e-3 else 1.0 / 6
    cdef int i
    skew(tangent, turn)
    multiply(pose.rotation, turn, once, 3, 3, 3)
    multiply(once, turn, twice, 3, 3, 3)
    for i in range(9):
        pose.position[i // 3] += tangent[3 + i % 3] * (
            pose.rotation[i] + second * once[i] + third * twice[i]
        )
        pose.rotation[i] += first * once[i] + second * twice[i]
    return pose


def interpolated(const double[:, :] start, const double[:, :] end, double fraction):
    cdef double tangent[6]
    cdef int i
    logarithm(between(as_pose(start), as_pose(end)), tangent)
    for i in range(6):
        tangent[i] *= fraction
    return as_matrix(advanced(as_pose(start), tangent))


def tangent_between(const double[:, :] start, const double[:, :] end):
    result = np.empty(6)
    cdef double[::1] tangent = result
    logarithm(between(as_pose(start), as_pose(end)), &tangent[0])
    return result


def nearest_rigid(const double[:, :] matrix, double tolerance):
    cdef Pose pose = as_pose(matrix)
    cdef double *r = pose.rotation
    cdef double cofactors[9]
    cdef double determinant
    cdef int i
    for _ in range(4):  # Newton's iteration for the polar factor squares its error each time
        for i in range(3):
            cross(r + 3 * ((i + 1) % 3), r + 3 * ((i + 2) % 3), cofactors + 3 * i)
        determinant = dot(r, cofactors, 3)
        for i in range(9):
            r[i] = (r[i] + cofactors[i] / determinant) / 2
    if not fabs(determinant - 1) < 1e-6:
        return None
    for i in range(9):
        if not fabs(r[i] - matrix[i // 3, i % 3]) <= tolerance:
            return None
    return as_matrix(pose)


def widest_sigma(covariances):
    cdef int size = covariances.shape[covariances.ndim - 1], row, i, j
    cdef const double[:, :, :] spreads = covariances.reshape(-1, size, size)
    result = np.empty(spreads.shape[0])
    cdef double[::1] sigmas = result
    cdef double padded[9]
    cdef double variance
    for row in range(spreads.shape[0]):
        for i in range(3):
            for j in range(3):
                padded[3 * i + j] = spreads[row, i, j] if i < size and j < size else 0
        variance = largest_eigenvalue(padded)
        sigmas[row] = 0 if variance < 0 else sqrt(variance)
    return result.reshape(covariances.shape[:covariances.ndim - 2])[()]


def fused_points(
    const double[:, :, :] poses, const double[:, ::1] points, const double[:, :, ::1] covariances
):
    results = np.empty(3), np.empty((3, 3))
    cdef double[::1] mean = results[0]
    cdef double[:, ::1] covariance = results[1]
    cdef double total[9]
    cdef double weighted[3]
    cdef double point[3]
    cdef double spread[9]
    cdef double information[9]
    cdef double distance
    cdef Pose pose
    cdef int row, i
    total[:] = [0, 0, 0, 0, 0, 0, 0, 0, 0]
    weighted[:] = [0, 0, 0]
    for row in range(points.shape[0]):
        pose = as_pose(poses[row])
        for i in range(3):
            point[i] = pose.position[i] + dot(pose.rotation + 3 * i, &points[row, 0], 3)
        transform(pose.rotation, &covariances[row, 0, 0], spread, 3, 3)
        log_density(point, spread, information, &distance)
        for i in range(9):
            total[i] += information[i]
            weighted[i // 3] += information[i] * point[i % 3]
    log_density(weighted, total, &covariance[0, 0], &distance)
    multiply(&covariance[0, 0], weighted, &mean[0], 3, 3, 1)
    return results
