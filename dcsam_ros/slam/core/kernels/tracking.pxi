# The twins of frontend/filter_steps.py.

cdef inline double stretch(double fraction, const double *state) noexcept:
    return fmax(1 + fraction * state[HEIGHT], MIN_STRETCH)


def started(sightings, list columns, double shared_sigma, double speed_sigma, double fraction):
    cdef const double[:, :] points = sightings.points
    cdef const double[:, :, :] noise = sightings.covariances
    cdef const double[:] origin = sightings.origin, heights = sightings.heights
    cdef const unsigned char[:] from_box = sightings.from_box
    shape = len(columns), <int>FILTERS, <int>SIZE
    results = np.zeros(shape), np.zeros(shape + (<int>SIZE,)), np.empty((len(columns), 3))
    cdef double[:, :, ::1] state = results[0]
    cdef double[:, :, :, ::1] covariance = results[1]
    cdef double[:, ::1] priors = results[2]
    cdef double ray[3]
    cdef double shift
    cdef double *p
    cdef int row, column, kind, i, j
    for row, column in enumerate(columns):
        priors[row, 0], priors[row, 1] = heights[column], fraction
        priors[row, 2] = fraction * from_box[column]
        for i in range(3):
            ray[i] = points[column, i] - origin[i]
        shift = 0 if from_box[column] else shared_sigma / sqrt(dot(ray, ray, 3) + 1e-12)
        for kind in range(FILTERS):
            p = &covariance[row, kind, 0, 0]
            for i in range(HEIGHT, SIZE):
                p[SIZE * i + i] = not VELOCITY <= i < BIAS
            for i in range(3):
                state[row, kind, i] = points[column, i]
                p[SIZE * i + DEPTH] = p[SIZE * DEPTH + i] = -shift * ray[i]
                for j in range(3):
                    p[SIZE * i + j] = shift * shift * ray[i] * ray[j] + noise[column, i, j]
        for i in range(VELOCITY, BIAS):
            covariance[row, MOVING, i, i] = speed_sigma * speed_sigma
    return results


def predicted(
    state, covariance, const double[:, :] priors, motion, double wander, double view_sigma
):
    state, covariance = state.copy(), covariance.copy()
    cdef double[:, :, ::1] means = state
    cdef double[:, :, :, ::1] spreads = covariance
    cdef const double[:, :] pose = motion.odom_T_body, drift = motion.drift
    cdef const double[:, :] by_bias = motion.by_bias
    cdef const double[:] start = motion.start, end = motion.end
    cdef double seconds = motion.seconds, metres = motion.metres, fraction, stretched, scale
    cdef double by_pose[3][6]
    cdef double moves[3][SIZE]  # the transition less the identity, in the rows of the position
    cdef double change[4]
    cdef double *x
    cdef double *p
    cdef int track, kind, i, j, k, a, b
    for track in range(means.shape[0]):
        fraction = priors[track, 2]
        for kind in range(FILTERS):
            x, p = &means[track, kind, 0], &spreads[track, kind, 0, 0]
            stretched = stretch(fraction, x)
            for i in range(3):
                a, b = (i + 1) % 3, (i + 2) % 3
                for j in range(3):
                    by_pose[i][j] = (
                        (x[a] - pose[a, 3]) * pose[b, j] - (x[b] - pose[b, 3]) * pose[a, j]
                    )
                    by_pose[i][3 + j] = -stretched * pose[i, j]
                for j in range(SIZE):
                    moves[i][j] = 0
                moves[i][HEIGHT], moves[i][VELOCITY + i] = fraction * (start[i] - end[i]), seconds
                for j in range(SIZE - BIAS):
                    for k in range(6):
                        moves[i][BIAS + j] += by_pose[i][k] * by_bias[k, j]
            if fraction > 0:
                for i in range(3):
                    change[i] = x[i] - start[i]
                change[HEIGHT] = stretched / fraction
                scale = fmin(metres * stretched / sqrt(dot(change, change, 3) + 1e-12), 1)
                for i in range(DEPTH):
                    for j in range(DEPTH):
                        p[SIZE * i + j] += view_sigma * view_sigma * scale * change[i] * change[j]
            for i in range(3):
                x[i] += dot(moves[i], x, SIZE)
                for k in range(HEIGHT, SIZE):
                    for j in range(SIZE):
                        p[SIZE * i + j] += moves[i][k] * p[SIZE * k + j]
            for i in range(SIZE):
                for j in range(3):
                    p[SIZE * i + j] += dot(moves[j], p + SIZE * i, SIZE)
            for i in range(3):
                for a in range(6):
                    scale = 0
                    for b in range(6):
                        scale += by_pose[i][b] * drift[b, a]
                    for j in range(3):
                        p[SIZE * i + j] += scale * by_pose[j][a]
        for i in range(VELOCITY, VELOCITY + 3):
            spreads[track, MOVING, i, i] += wander
    return state, covariance


def nearest_tracks(const double[:, :, :] state, const double[:, :] priors, sightings, int most):
    cdef const double[:, :] points = sightings.points
    cdef const double[:] origin = sightings.origin, heights = sightings.heights
    cdef const unsigned char[:] from_box = sightings.from_box
    most = min(most, state.shape[0])
    rows = np.empty((most, points.shape[0]), np.intp)
    cdef Py_ssize_t[:, ::1] near = rows
    cdef double[::1] apart = np.empty(state.shape[0])
    cdef double ratio, total, offset
    cdef int column, track, kind, i, worst
    for column in range(points.shape[0]):
        for track in range(state.shape[0]):
            ratio = heights[column] / priors[track, 0] if from_box[column] else 1
            apart[track] = INFINITY
            for kind in range(SUMMARY):
                total = 0
                for i in range(3):
                    offset = (points[column, i] - origin[i]) / ratio
                    offset -= state[track, kind, i] - origin[i]
                    total += offset * offset
                apart[track] = fmin(apart[track], total)
            if track < most:
                near[track, column] = track
                continue
            worst = 0
            for i in range(most):
                if apart[near[i, column]] > apart[near[worst, column]]:
                    worst = i
            if apart[track] < apart[near[worst, column]]:
                for i in range(worst, most - 1):
                    near[i, column] = near[i + 1, column]
                near[most - 1, column] = track
    return rows


def compared(
    const double[:, :, ::1] state,
    const double[:, :, :, ::1] covariance,
    const double[:, :] priors,
    sightings,
    const Py_ssize_t[:, :] rows,
    double shared_sigma,
):
    cdef const double[:, :] points = sightings.points
    cdef const double[:, :, :] noise = sightings.covariances
    cdef const double[:] origin = sightings.origin, heights = sightings.heights
    cdef const unsigned char[:] from_box = sightings.from_box
    shape = rows.shape[0], rows.shape[1], <int>FILTERS
    results = tuple([np.empty(shape + end) for end in ((3,), (3, <int>SHOWN), (3, 3), (), ())])
    cdef double[:, :, :, ::1] residual = results[0]
    cdef double[:, :, :, :, ::1] jacobian = results[1], precision = results[2]
    cdef double[:, :, ::1] distances = results[3], densities = results[4]
    cdef double ratio, seen, own, stretched, gain, shift
    cdef double ray[3]
    cdef double spread[9]
    cdef double cross[SHOWN]
    cdef const double *x
    cdef double *h
    cdef int near, column, track, kind, i, j
    for near in range(rows.shape[0]):
        for column in range(rows.shape[1]):
            track = rows[near, column]
            ratio = heights[column] / priors[track, 0] if from_box[column] else 1
            seen, own = priors[track, 1] if from_box[column] else 0, priors[track, 2]
            for kind in range(FILTERS):
                x, h = &state[track, kind, 0], &jacobian[near, column, kind, 0, 0]
                stretched = stretch(own, x)
                gain = ratio * stretch(seen, x) / stretched
                for i in range(3):
                    ray[i] = x[i] - origin[i]
                shift = 0 if from_box[column] else shared_sigma / sqrt(dot(ray, ray, 3) + 1e-12)
                for i in range(3):
                    residual[near, column, kind, i] = (
                        points[column, i] - origin[i] - (gain + shift * x[DEPTH]) * ray[i]
                    )
                    for j in range(3):
                        h[SHOWN * i + j] = gain if i == j else 0
                    h[SHOWN * i + HEIGHT] = ratio * (seen - own) / (stretched * stretched) * ray[i]
                    h[SHOWN * i + DEPTH] = shift * ray[i]
                for i in range(3):
                    for j in range(SHOWN):
                        cross[j] = dot(&covariance[track, kind, j, 0], h + SHOWN * i, SHOWN)
                    for j in range(3):
                        spread[3 * j + i] = dot(h + SHOWN * j, cross, SHOWN) + noise[column, j, i]
                densities[near, column, kind] = log_density(
                    &residual[near, column, kind, 0],
                    spread,
                    &precision[near, column, kind, 0, 0],
                    &distances[near, column, kind],
                )
    return results


def assigned(innovations, list odds, list evidence, const double[:, :] labels, double penalty):
    cdef const Py_ssize_t[:, :] rows = innovations.rows
    cdef const double[:, :, :] distances = innovations.distances, densities = innovations.densities
    cdef const double[:, :] known = np.array(evidence)
    cdef double[:, ::1] gains = np.zeros((known.shape[0], labels.shape[0]))
    cdef double score, total
    cdef int near, column, track, kind
    for near in range(rows.shape[0]):
        for column in range(rows.shape[1]):
            track, total = rows[near, column], -INFINITY
            for kind in range(SUMMARY):
                if distances[near, column, kind] < GATE:
                    score = densities[near, column, kind] + <double>odds[track][kind]
                    total = fmax(total, score) + log1p(exp(-fabs(total - score)))
            total -= penalty * (likeliest(known, track) != likeliest(labels, column))
            gains[track, column] = fmax(total, 0)
    matches = []
    tracks, columns = linear_sum_assignment(gains, maximize=True)
    for track, column in zip(tracks.tolist(), columns.tolist()):
        for near in range(rows.shape[0]):
            if gains[track, column] > 0 and rows[near, column] == track:
                score = densities[near, column, STATIC] - densities[near, column, MOVING]
                matches.append((track, column, near, score))
    return matches


cdef inline int likeliest(const double[:, :] evidence, int row) noexcept:
    cdef int best = 0, i
    for i in range(evidence.shape[1]):
        if evidence[row, i] > evidence[row, best]:
            best = i
    return best


def corrected(state, covariance, innovations, list matches):
    state, covariance = state.copy(), covariance.copy()
    cdef double[:, :, ::1] means = state
    cdef double[:, :, :, ::1] spreads = covariance
    cdef const double[:, :, :, ::1] residual = innovations.residual
    cdef const double[:, :, :, :, ::1] jacobian = innovations.jacobian
    cdef const double[:, :, :, :, :] precision = innovations.precision
    cdef double cross[SIZE][3]
    cdef double gain[SIZE][3]
    cdef double *p
    cdef int near, column, track, kind, i, j, k
    for track, column, near, _ in matches:
        for kind in range(FILTERS):
            p = &spreads[track, kind, 0, 0]
            for i in range(SIZE):
                for j in range(3):
                    cross[i][j] = dot(p + SIZE * i, &jacobian[near, column, kind, j, 0], SHOWN)
                for j in range(3):
                    gain[i][j] = 0
                    for k in range(3):
                        gain[i][j] += cross[i][k] * precision[near, column, kind, k, j]
                means[track, kind, i] += dot(gain[i], &residual[near, column, kind, 0], 3)
            for i in range(SIZE):
                for j in range(i + 1):
                    p[SIZE * i + j] = p[SIZE * j + i] = 0.5 * (
                        p[SIZE * i + j] - dot(gain[i], cross[j], 3)
                        + p[SIZE * j + i] - dot(gain[j], cross[i], 3)
                    )
    return state, covariance
