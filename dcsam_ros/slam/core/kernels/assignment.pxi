# What `scipy.optimize.linear_sum_assignment` does, whose package takes 0.1 s to load.

cdef Py_ssize_t[::1] best_partners(const double[:, :] gains):
    """The column of each row for the greatest total gain, or UNMATCHED. No gain is negative.

    Each row in turn enters by a shortest augmenting path. It also has a column of no gain.
    """
    cdef int rows = gains.shape[0], real = gains.shape[1], columns = real + rows
    cdef Py_ssize_t[:, ::1] links = np.empty((4, columns), np.intp)
    cdef double[:, ::1] numbers = np.zeros((3, columns))
    cdef Py_ssize_t *partner = &links[0, 0]
    cdef Py_ssize_t *owner = &links[1, 0]
    cdef Py_ssize_t *via = &links[2, 0]
    cdef Py_ssize_t *reached = &links[3, 0]
    cdef double *row_price = &numbers[0, 0]
    cdef double *price = &numbers[1, 0]
    cdef double *distance = &numbers[2, 0]
    cdef double least, cost
    cdef int start, row, column, nearest
    for column in range(columns):
        partner[column] = owner[column] = UNMATCHED
    for start in range(rows):
        for column in range(columns):
            distance[column], reached[column] = INFINITY, False
        row, least = start, 0
        while row != UNMATCHED:
            nearest = real + start
            for column in range(columns):
                if reached[column]:
                    continue
                cost = least - row_price[row] - price[column]
                cost -= gains[row, column] if column < real else 0
                if cost < distance[column] and (column < real or column == real + row):
                    distance[column], via[column] = cost, row
                if distance[column] < distance[nearest]:
                    nearest = column
            reached[nearest], least, row = True, distance[nearest], owner[nearest]
        row_price[start] = least
        for column in range(columns):
            if reached[column] and owner[column] != UNMATCHED:
                row_price[owner[column]] += least - distance[column]
                price[column] -= least - distance[column]
        while nearest != UNMATCHED:
            row = owner[nearest] = via[nearest]
            nearest, partner[row] = partner[row], nearest
    for row in range(rows):
        if partner[row] >= real:
            partner[row] = UNMATCHED
    return links[0, :rows]
