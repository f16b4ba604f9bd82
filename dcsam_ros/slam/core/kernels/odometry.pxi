# The twins of factors/odometry.py.

def step_errors(const double[:, :] start, const double[:, :] end, config):
    cdef Pose step = between(as_pose(start), as_pose(end))
    cdef double tangent[6]
    cdef double ahead[3]
    cdef double turn[9]
    cdef double slide[9]
    logarithm(step, tangent)
    multiply(step.position, step.rotation, ahead, 1, 3, 3)
    skew(tangent, turn)
    skew(ahead, slide)
    results = np.zeros((6, 6)), np.zeros((6, <int>BIAS_SIZE))
    cdef double[:, ::1] covariance = results[0], by_bias = results[1]
    cdef double distance = sqrt(dot(tangent + 3, tangent + 3, 3)), sigma
    cdef double length = distance + <double>config.turn_distance * sqrt(dot(tangent, tangent, 3))
    cdef double alignment = config.alignment_sigma
    cdef tuple sigmas = config.rotation_sigma + config.translation_sigma
    cdef int i, j
    for i in range(6):
        covariance[i, i] = MIN_SIGMA * MIN_SIGMA
        if config.planar and i in (0, 1, 5):
            continue
        sigma = sigmas[i]
        covariance[i, i] += sigma * sigma * length
        if i < 3:
            by_bias[i, i] = distance * <double>config.rotation_bias_sigma[i]
            by_bias[i, 3] = tangent[i] * <double>config.turn_gain_sigma
        else:
            by_bias[i, 4] = ahead[i - 3] * <double>config.scale_sigma
        for j in range(3):
            by_bias[i, 5 + j] = alignment * (turn[3 * i + j] if i < 3 else slide[3 * i - 9 + j])
    return results


cdef void logarithm_derivative(const double *tangent, double *out) noexcept:
    """The inverse of the right Jacobian, as a polynomial in the tangent's adjoint."""
    cdef double turn[9]
    cdef double slide[9]
    cdef double adjoint[36]
    cdef double square[36]
    cdef double squared = dot(tangent, tangent, 3), half = sqrt(squared) / 2, alpha, beta
    cdef double second = 1.0 / 12, fourth = -1.0 / 720
    cdef int i, j
    if half > 0.01:
        alpha, beta = half * cos(half) / sin(half), half * half / (sin(half) * sin(half))
        second = (2 * (1 - alpha) + (alpha - beta) / 2) / squared
        fourth = (1 - alpha + (alpha - beta) / 2) / (squared * squared)
    skew(tangent, turn)
    skew(tangent + 3, slide)
    for i in range(3):
        for j in range(3):
            adjoint[6 * i + j] = adjoint[6 * i + j + 21] = turn[3 * i + j]
            adjoint[6 * i + j + 3], adjoint[6 * i + j + 18] = 0, slide[3 * i + j]
    multiply(adjoint, adjoint, square, 6, 6, 6)
    multiply(square, square, out, 6, 6, 6)
    for i in range(36):
        out[i] = (i % 7 == 0) + adjoint[i] / 2 + second * square[i] + fourth * out[i]


def odometry_residual(
    const double[:, :] motion,
    const double[:] bias,
    const double[:, :] step,
    const double[:, :] by_bias,
):
    result = np.empty((13, 6))
    cdef double[:, ::1] rows = result
    cdef double *error = &rows[0, 0]
    cdef double adjoint[36]
    cdef double by_start[36]
    cdef double by_end[36]
    cdef int i, j
    logarithm(between(as_pose(step), as_pose(motion)), error)
    logarithm_derivative(error, by_end)
    inverse_adjoint(as_pose(motion), adjoint)
    multiply(by_end, adjoint, by_start, 6, 6, 6)
    for i in range(6):
        for j in range(6):
            rows[1 + j, i], rows[7 + j, i] = -by_start[6 * i + j], by_end[6 * i + j]
        for j in range(BIAS_SIZE):
            error[i] += by_bias[i, j] * bias[j]
    return result[0], result[1:7].T, result[7:].T
