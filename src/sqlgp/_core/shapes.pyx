"""Irregular areas: which polygon holds a point, points all over one, and a few nodes for many."""

cimport cython
from libc.math cimport floor
from libc.stdint cimport int64_t

import numpy as np

include "buffers.pxi"

cdef double TIE = 1e-9  # the margin by which it is not rounding that makes a choice


cdef inline Py_ssize_t bin_of(double x, double low, double gain, Py_ssize_t n) noexcept nogil:
    cdef double at = (x - low) * gain
    return <Py_ssize_t>min(at, n - 1.0) if at > 0 else 0


cdef int check_starts(const int64_t[::1] starts, Py_ssize_t n, Py_ssize_t end) except -1:
    cdef Py_ssize_t i
    require(starts.shape[0] == n + 1 and starts[0] == 0 and starts[n] == end, "bad starts")
    for i in range(n):
        require(starts[i] <= starts[i + 1], "bad starts")
    return 0


@cython.final
cdef class PolygonIndex:
    """Polygons that a grid lists by cell, each with its edges listed by horizontal slab.

    A frame is (low x, low y, bins for a unit of x, of y). A polygon has a box (low x, low y,
    high x, high y), and `slab_gain` slabs for a unit of y. An edge is (x, y, x, y), lower end
    first. Each cell's polygons are in the order of their `ranks`.
    """

    cdef const double[::1] frame, slab_gain
    cdef const double[:, ::1] boxes, edges
    cdef const int64_t[::1] cell_starts, listed, ranks, first_slab, slab_starts
    cdef Py_ssize_t side

    def __init__(self, frame, side, cell_starts, listed, boxes, ranks, slab_gain, first_slab,
                 slab_starts, edges):
        cdef Py_ssize_t i, n = len(boxes)
        self.frame, self.side, self.cell_starts, self.listed = frame, side, cell_starts, listed
        self.boxes, self.ranks, self.slab_gain, self.edges = boxes, ranks, slab_gain, edges
        self.first_slab, self.slab_starts = first_slab, slab_starts
        require(len(frame) == boxes.shape[1] == edges.shape[1] == 4, "expected four numbers")
        require(side > 0 and len(ranks) == len(slab_gain) == n, "the sizes do not fit")
        check_starts(self.cell_starts, self.side * self.side, len(listed))
        check_starts(self.first_slab, n, len(slab_starts) - 1)
        check_starts(self.slab_starts, len(slab_starts) - 1, len(edges))
        for i in range(n):
            require(self.first_slab[i] < self.first_slab[i + 1], "a polygon has no slab")
        for i in range(len(listed)):
            require(0 <= self.listed[i] < n, "an index is out of range")

    cdef int holds(self, Py_ssize_t j, double x, double y) noexcept nogil:
        """Adds 1 if the point is inside, the left and lower edges counted, and 2 if on any edge."""
        cdef const double *box = &self.boxes[j, 0]
        cdef const double *edge
        cdef Py_ssize_t i, slab, n = self.first_slab[j + 1] - self.first_slab[j]
        cdef double side
        cdef int found = 0
        if not (box[0] <= x <= box[2] and box[1] <= y <= box[3]):
            return 0
        slab = self.first_slab[j] + bin_of(y, box[1], self.slab_gain[j], n)
        for i in range(self.slab_starts[slab], self.slab_starts[slab + 1]):
            edge = &self.edges[i, 0]
            side = (edge[2] - edge[0]) * (y - edge[1]) - (x - edge[0]) * (edge[3] - edge[1])
            found ^= (edge[1] <= y) & (y < edge[3]) & (side > 0)
            if side == 0 and edge[1] <= y <= edge[3] and (x - edge[0]) * (x - edge[2]) <= 0:
                found |= 2
        return found

    def find(self, X, out, after=None):
        """Write the least rank that holds each point, or else has it on an edge, or else -1.

        With `after`, only a greater rank counts, and not by its edge.
        """
        cdef Py_ssize_t i, at, cell, n = len(out)
        cdef const double *points = reals(X, 2 * n)
        cdef const int64_t *least = NULL
        cdef int64_t *found = <int64_t *>address(out, False, sizeof(int64_t), n, True)
        cdef int64_t rank
        cdef double x, y
        cdef int held
        if after is not None:
            least = integers(after, n)
        with nogil:
            for i in range(n):
                x, y, found[i] = points[2 * i], points[2 * i + 1], -1
                if x != x or y != y:
                    continue
                cell = bin_of(x, self.frame[0], self.frame[2], self.side) * self.side
                cell += bin_of(y, self.frame[1], self.frame[3], self.side)
                for at in range(self.cell_starts[cell], self.cell_starts[cell + 1]):
                    rank = self.ranks[self.listed[at]]
                    if least != NULL and rank <= least[i]:
                        continue
                    held = self.holds(self.listed[at], x, y)
                    if held & 1 or (held and least == NULL and found[i] < 0):
                        found[i] = rank
                    if held & 1:
                        break


def scatter(const double[:, ::1] edges not None, const int64_t[::1] edge_starts not None,
            const int64_t[::1] point_starts not None, double[:, ::1] out not None):
    """Write (x, y, weight) for points all over each polygon, whose edges are as in PolygonIndex.

    Each is on a level line of its own, and weighs that line's length within the polygon. Their
    places along the lines follow the golden ratio.
    """
    cdef Py_ssize_t j, i, e, at, n, count, polygons = edge_starts.shape[0] - 1
    cdef double low, high, x, y, length, along
    cdef double[::1] cuts = np.empty(edges.shape[0] + 1)
    require(edges.shape[1] == 4 and out.shape[1] == 3, "the shapes do not fit")
    check_starts(edge_starts, polygons, edges.shape[0])
    check_starts(point_starts, polygons, out.shape[0])
    with nogil:
        for j in range(polygons):
            low, high, n = 1e300, -1e300, point_starts[j + 1] - point_starts[j]
            for e in range(edge_starts[j], edge_starts[j + 1]):
                low, high = min(low, edges[e, 1]), max(high, edges[e, 3])
            for i in range(n):
                y, count, length = low + (high - low) * (i + 0.5) / n, 0, 0
                y = y if y < high else low  # a sliver may be only a few roundings high
                for e in range(edge_starts[j], edge_starts[j + 1]):
                    if edges[e, 1] <= y < edges[e, 3]:
                        along = (y - edges[e, 1]) / (edges[e, 3] - edges[e, 1])
                        x, at = edges[e, 0] + (edges[e, 2] - edges[e, 0]) * along, count
                        while at and cuts[at - 1] > x:
                            cuts[at] = cuts[at - 1]
                            at -= 1
                        cuts[at], count = x, count + 1
                for at in range(count // 2):
                    length += cuts[2 * at + 1] - cuts[2 * at]
                along = 0.5 + (i - (n - 1) / 2.0) * 0.6180339887498949
                along, at = (along - floor(along)) * length, 0
                while at + 3 < count and along > cuts[at + 1] - cuts[at]:
                    along -= cuts[at + 1] - cuts[at]
                    at += 2
                at, x = point_starts[j] + i, cuts[at] + along if count else 0
                out[at, 0], out[at, 1], out[at, 2] = x, y, length


cdef struct Crowd:
    const double *x  # (n, dim)
    const double *w
    int64_t *label
    Py_ssize_t n, dim
    double *nodes  # (k, dim + 1) each one's coordinates and weight
    double *squares  # (k,) about each node


cdef inline double squared_gap(const Crowd *c, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    cdef double total = 0, gap
    cdef Py_ssize_t a
    for a in range(c.dim):
        gap = c.x[i * c.dim + a] - c.nodes[j * (c.dim + 1) + a]
        total += gap * gap
    return total


cdef void move_nodes(Crowd *c, Py_ssize_t k) noexcept nogil:
    """To the centroids of their points. One without any stays at the origin."""
    cdef Py_ssize_t i, j, a, step = c.dim + 1
    for i in range(k * step):
        c.nodes[i] = 0
    for i in range(c.n):
        c.nodes[c.label[i] * step + c.dim] += c.w[i]
        for a in range(c.dim):
            c.nodes[c.label[i] * step + a] += c.w[i] * c.x[i * c.dim + a]
    for j in range(k):
        c.squares[j] = 0
        for a in range(c.dim if c.nodes[j * step + c.dim] > 0 else 0):
            c.nodes[j * step + a] /= c.nodes[j * step + c.dim]
    for i in range(c.n):
        c.squares[c.label[i]] += c.w[i] * squared_gap(c, i, c.label[i])


cdef void halve(Crowd *c, Py_ssize_t j, Py_ssize_t new, double *work) noexcept nogil:
    """Cut node j's points across their longest axis. `work` has dim (dim + 2) entries."""
    cdef Py_ssize_t i, a, b, _step, d = c.dim, longest = 0
    cdef const double *centre = c.nodes + j * (d + 1)
    cdef double *axis = work + d * d
    cdef double *image = axis + d
    cdef double along, gain = 1 / c.squares[j]
    for a in range(d * d):
        work[a] = 0
    for i in range(c.n):
        for a in range(d if c.label[i] == j else 0):
            along = gain * c.w[i] * (c.x[i * d + a] - centre[a])
            for b in range(d):
                work[a * d + b] += along * (c.x[i * d + b] - centre[b])
    for a in range(d):
        longest = a if work[a * d + a] > work[longest * d + longest] * (1 + TIE) else longest
    for a in range(d):
        axis[a] = a == longest
    for _step in range(12):
        for a in range(d):
            image[a] = 0
            for b in range(d):
                image[a] += work[a * d + b] * axis[b]
        for a in range(d):
            axis[a] = image[a] / image[longest]
    for i in range(c.n):
        along = 0
        for a in range(d if c.label[i] == j else 0):
            along += axis[a] * (c.x[i * d + a] - centre[a])
        if along > 0 and along * along * gain * centre[d] > TIE * TIE:
            c.label[i] = new


cdef bint reassign(Crowd *c, Py_ssize_t k) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double least, gap
    cdef bint moved = False
    for i in range(c.n):
        least = squared_gap(c, i, c.label[i])
        for j in range(k):
            gap = squared_gap(c, i, j)
            if gap < least * (1 - TIE) and c.nodes[j * (c.dim + 1) + c.dim] > 0:
                least, c.label[i], moved = gap, j, True
    return moved


def cluster(const double[:, ::1] offsets not None, const double[::1] weights not None,
            const int64_t[::1] starts not None, int rounds, double[:, :, ::1] out not None):
    """Write k nodes for each run of weighted points about the origin, by k-means.

    It starts by halving the widest cluster k - 1 times. A node that is not needed has weight 0.
    """
    cdef Py_ssize_t run, i, j, used, widest, _round, k = out.shape[1], dim = offsets.shape[1]
    cdef int64_t[::1] labels = np.zeros(offsets.shape[0] + 1, dtype=np.int64)
    cdef double[::1] work = np.empty(k + dim * (dim + 2))
    cdef double negligible
    cdef Crowd c
    require(k > 0 and dim > 0 and out.shape[2] == dim + 1, "the output does not fit")
    require(weights.shape[0] == offsets.shape[0], "expected a weight for each point")
    check_starts(starts, out.shape[0], offsets.shape[0])
    c.dim, c.squares = dim, &work[0]
    with nogil:
        for run in range(out.shape[0]):
            i = starts[run]
            c.x, c.w, c.label, c.n = &offsets[i, 0], &weights[i], &labels[i], starts[run + 1] - i
            c.nodes, used = &out[run, 0, 0], 1
            move_nodes(&c, k)
            negligible = 1e-20 * c.squares[0] + 1e-290
            while used < k:
                widest = 0
                for j in range(used):
                    widest = j if c.squares[j] > c.squares[widest] * (1 + TIE) else widest
                if c.squares[widest] <= negligible:
                    break
                halve(&c, widest, used, &work[k])
                used += 1
                move_nodes(&c, used)
            for _round in range(rounds):
                if not reassign(&c, used):
                    break
                move_nodes(&c, used)
