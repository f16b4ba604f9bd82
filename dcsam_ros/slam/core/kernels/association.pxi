# The twins of association/, core/attributes.py and core/marginal.py.

cdef class Beam:
    """The hypotheses of `beam_search` as a tree, so that they share the pairs that they have."""

    cdef const double[:, :, :, :] covariance
    cdef int size, count
    # For each node: its parent, query and landmark, the means given its pairs, and what its last
    # pair explains of each landmark's covariance. Node 0 has no pair.
    cdef Py_ssize_t[:, ::1] nodes
    cdef double[:, :, ::1] means
    cdef double[:, :, :, ::1] explained
    cdef double gap[3]
    cdef double spread[9]

    def __init__(self, marginal, int most):
        self.covariance, self.size, self.count = marginal.covariance, len(marginal.means), 1
        means = np.empty((most, self.size, 3))
        means[0] = marginal.means
        self.nodes, self.means = np.empty((most, 3), np.intp), means
        self.explained = np.empty((most, self.size, 3, 3))

    cdef bint condition(self, int node, int query, int target) noexcept:
        """Set the gap of a pair and its spread, given a node. False if the landmark is taken."""
        cdef double shared[9]
        cdef int i, j
        for i in range(3):
            self.gap[i] = self.means[node, target, i] - self.means[node, query, i]
            for j in range(3):
                self.spread[3 * i + j] = (
                    self.covariance[query, query, i, j] + self.covariance[target, target, i, j]
                    - self.covariance[query, target, i, j] - self.covariance[query, target, j, i]
                )
            self.spread[4 * i] += 1e-9
        while node:
            if self.nodes[node, 2] == target:
                return False
            self.difference(node, query, target, shared)
            for i in range(3):
                for j in range(3):
                    self.spread[3 * i + j] -= dot(shared + 3 * i, shared + 3 * j, 3)
            node = self.nodes[node, 0]
        return True

    cdef inline void difference(self, int node, int query, int target, double *out) noexcept:
        cdef double *a = &self.explained[node, target, 0, 0]
        cdef double *b = &self.explained[node, query, 0, 0]
        cdef int i
        for i in range(9):
            out[i] = a[i] - b[i]

    cdef double density(self, int node, int query, int target) noexcept:
        """The log density of one more pair, or -inf outside the gate."""
        cdef double precision[9]
        cdef double distance, found
        if not self.condition(node, query, target):
            return -INFINITY
        if dot(self.gap, self.gap, 3) >= GATE * (self.spread[0] + self.spread[4] + self.spread[8]):
            return -INFINITY
        found = log_density(self.gap, self.spread, precision, &distance)
        return found if distance < GATE else -INFINITY

    cdef int grow(self, int parent, int query, int target) except -1:
        """Return a new node with one more pair."""
        cdef int node = self.count, above = parent, row, i, j
        cdef double *gain = &self.explained[node, 0, 0, 0]
        cdef double *known
        cdef double *root = self.spread
        cdef double shared[9]
        self.count += 1
        self.nodes[node, 0], self.nodes[node, 1], self.nodes[node, 2] = parent, query, target
        for row in range(self.size):
            for i in range(3):
                for j in range(3):
                    gain[9 * row + 3 * i + j] = (
                        self.covariance[row, target, i, j] - self.covariance[row, query, i, j]
                    )
        while above:
            self.difference(above, query, target, shared)
            known = &self.explained[above, 0, 0, 0]
            for row in range(3 * self.size):
                for j in range(3):
                    gain[3 * row + j] -= dot(known + 3 * row, shared + 3 * j, 3)
            above = self.nodes[above, 0]
        self.condition(parent, query, target)
        for i in range(3):  # Cholesky, in place
            for j in range(i):
                root[3 * i + j] -= dot(root + 3 * i, root + 3 * j, j)
                root[3 * i + j] /= root[4 * j]
            root[4 * i] = sqrt(root[4 * i] - dot(root + 3 * i, root + 3 * i, i))
            if not root[4 * i] > 0:
                raise np.linalg.LinAlgError("Matrix is not positive definite")
        whiten(root, self.gap)
        known = &self.means[node, 0, 0]
        memcpy(known, &self.means[parent, 0, 0], 3 * self.size * sizeof(double))
        for row in range(3 * self.size):
            whiten(root, gain + 3 * row)
            known[row] -= dot(gain + 3 * row, self.gap, 3)
        return node


cdef inline void whiten(const double *root, double *vector) noexcept:
    cdef int i
    for i in range(3):
        vector[i] = (vector[i] - dot(root + 3 * i, vector, i)) / root[4 * i]


def beam_search(marginal, const double[:, :] log_priors, int width, double depth):
    cdef int queries = log_priors.shape[0], query, target, node, i
    cdef Beam beam = Beam(marginal, queries * width + 1)
    cdef double score, extended, least
    # Each is its negated score, its rank among equals, its node, and the landmark to add to that.
    cdef list best = [(0.0, 0, 0, UNMATCHED)], ranked
    for query in range(queries):
        ranked, least = list(best), -best[0][0] - depth
        for cost, _, node, _ in best:
            score = -cost
            for target in range(beam.size):
                if log_priors[query, target] > -INFINITY:
                    extended = score + beam.density(node, query, target) + log_priors[query, target]
                    if extended > least:
                        ranked.append((-extended, len(ranked), node, target))
                        least = fmax(least, extended - depth)
        ranked.sort()
        best = []
        for cost, _, node, target in ranked[:width]:
            if -cost > least:
                node = node if target == UNMATCHED else beam.grow(node, query, target)
                best.append((cost, len(best), node, UNMATCHED))
    result = np.full((len(best), queries), UNMATCHED, np.intp)
    cdef Py_ssize_t[:, ::1] matches = result
    for _, i, node, _ in best:
        while node:
            matches[i, beam.nodes[node, 1]] = beam.nodes[node, 2]
            node = beam.nodes[node, 0]
    means = np.asarray(beam.means)[[one[2] for one in best]]
    return result, np.array([-one[0] for one in best]), means


def gated_pairs(marginal, const unsigned char[:, :] possible, double max_sigma):
    cdef Beam beam = Beam(marginal, 1)
    result = np.zeros((possible.shape[0], possible.shape[1]), bool)
    cdef unsigned char[:, ::1] kept = result
    cdef double precision[9]
    cdef double distance
    cdef int query, target
    for query in range(possible.shape[0]):
        for target in range(possible.shape[1]):
            if possible[query, target]:
                beam.condition(0, query, target)
                log_density(beam.gap, beam.spread, precision, &distance)
                if distance < 2 * GATE:
                    kept[query, target] = largest_eigenvalue(beam.spread) <= max_sigma * max_sigma
    return result


def on_mapped_ground(const double[:, :, :] means, int size, double coverage):
    result = np.zeros((means.shape[0], size), bool)
    cdef unsigned char[:, ::1] covered = result
    cdef double gap[3]
    cdef int row, query, other, i
    for row in range(means.shape[0]):
        for query in range(size):
            for other in range(size, means.shape[1]):
                for i in range(3):
                    gap[i] = means[row, query, i] - means[row, other, i]
                if dot(gap, gap, 3) < coverage * coverage:
                    covered[row, query] = True
                    break
    return result


def pair_frames(const double[:, :] start, const double[:, :] end, const double[:, :] up):
    result = np.zeros((start.shape[0], 4, 4))
    cdef double[:, :, ::1] frames = result
    cdef double axes[3][3]
    cdef double length
    cdef int row, i, j
    for row in range(start.shape[0]):
        for i in range(3):
            axes[0][i], axes[2][i] = end[row, i] - start[row, i], up[row % up.shape[0], i]
            frames[row, i, 3] = (start[row, i] + end[row, i]) / 2
        cross(axes[2], axes[0], axes[1])
        cross(axes[0], axes[1], axes[2])
        for j in range(3):
            length = fmax(sqrt(dot(axes[j], axes[j], 3)), 1e-12)
            for i in range(3):
                frames[row, i, j] = axes[j][i] / length
        frames[row, 3, 3] = 1
    return result


cdef double[:, ::1] class_probabilities(const double[:, :] evidence):
    cdef double[:, ::1] weights = np.empty((evidence.shape[0], evidence.shape[1]))
    cdef double best, total
    cdef int row, i
    for row in range(evidence.shape[0]):
        best, total = evidence[row, likeliest(evidence, row)], 0
        for i in range(evidence.shape[1]):
            weights[row, i] = exp(evidence[row, i] - best)
            total += weights[row, i]
        for i in range(evidence.shape[1]):
            weights[row, i] /= total
    return weights


def likeness(ones, others, double odd_class, double odd_height, double height_sigma):
    cdef double[:, ::1] a = class_probabilities(ones.class_evidence)
    cdef double[:, ::1] b = class_probabilities(others.class_evidence)
    if a.shape[1] != b.shape[1]:
        raise ValueError("the objects differ in their number of classes")
    cdef const double[:, :] own = ones.heights, theirs = others.heights
    result = np.empty((a.shape[0], b.shape[0]))
    cdef double[:, ::1] out = result
    cdef double ratio, by_class
    cdef int i, j
    for i in range(a.shape[0]):
        for j in range(b.shape[0]):
            by_class = fmax(dot(&a[i, 0], &b[j, 0], a.shape[1]), odd_class)
            ratio = own[i, 1] * theirs[j, 0] - theirs[j, 1] * own[i, 0]
            ratio /= fmax(own[i, 0] * theirs[j, 0], 1) * height_sigma
            out[i, j] = log(by_class * fmax(exp(-0.5 * ratio * ratio), odd_height))
    return result
