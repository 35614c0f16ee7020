"""The integrals of expectation propagation; see tilted.h."""

import numpy as np

include "buffers.pxi"


cdef extern from "tilted.h" nogil:
    enum:
        SQ_SIDE_NODES, SQ_DENSITIES

    ctypedef struct sq_tilted:
        int density
        double y, n, mean, variance

    void sq_prepare_densities()
    void sq_tilted_moments(const sq_tilted *, double, int, const double *, const double *,
                           double *)


sq_prepare_densities()
_nodes, _weights = np.polynomial.legendre.leggauss(SQ_SIDE_NODES)
_nodes, _weights = (_nodes + 1) / 2, _weights / 2


def tilted_moments(int density, const double[:, :] groups not None, bint on_data_scale,
                   double[:, ::1] out not None):
    """For each row (y, n, cavity mean, cavity variance, start), write the four results."""
    cdef const double *nodes = reals(_nodes, SQ_SIDE_NODES)
    cdef const double *weights = reals(_weights, SQ_SIDE_NODES)
    cdef sq_tilted t
    cdef Py_ssize_t i
    require(0 <= density < SQ_DENSITIES, "there is no such density")
    require(groups.shape[1] == 5 and out.shape[1] == 4, "expected five inputs and four outputs")
    require(groups.shape[0] == out.shape[0], "the output does not fit")
    t.density = density
    with nogil:
        for i in range(groups.shape[0]):
            t.y, t.n, t.mean, t.variance = groups[i, 0], groups[i, 1], groups[i, 2], groups[i, 3]
            sq_tilted_moments(&t, groups[i, 4], on_data_scale, nodes, weights, &out[i, 0])
