/* The vector kernels as Cython sees them. kernels.c is compiled once for each instruction set,
 * and each build exports one sq_kernels table.
 *
 * Everything here is a correlation on coordinates already divided by the length scale. Arrays
 * belong to the caller. A function that returns int gives SQ_OK or one of the other codes. */
#ifndef SQ_KERNELS_H
#define SQ_KERNELS_H

#include <stddef.h>
#include <stdint.h>

enum { SQ_OK, SQ_NO_MEMORY, SQ_NOT_POSITIVE };

/* What a group is, and so what its features are:
 * SQ_POINT  a point: its coordinates.
 * SQ_BOX    the average over one cell of a regular grid: the coordinates of its centre.
 * SQ_PATCH  a weighted average over any fixed number of nodes: each one's coordinates and weight,
 *           then the group's column and row, which only a table of correlations reads. */
enum { SQ_POINT, SQ_BOX, SQ_PATCH };

enum {
    SQ_PAD = 8,    /* arrays along the groups are padded to a multiple of this */
    SQ_PANEL = 24, /* rows in one panel of the packed inverse factor */
    SQ_BOX_DIM = 3 /* most dimensions of a box */
};

typedef struct {
    int kernel;              /* its place in the list of _covariance/profiles.h */
    int support;
    int dim;                 /* coordinates of a point */
    int width;               /* features of a group */
    int slopes;              /* length scales: 1 or dim */
    ptrdiff_t m, padded;     /* groups, without and with padding */
    const double *features;  /* (width, padded) */
    const double *centre;    /* (dim,) a query x stands at (x - centre) * scale */
    const double *scale;     /* (dim,) */
    double step[SQ_BOX_DIM]; /* sides of a box */

    /* Optional: the correlations and slopes between cells, (1 + slopes, size). Boxes index it by
     * their offset in cells. Patches index it by the lower row and the offsets in rows and columns. */
    const double *table;
    ptrdiff_t table_shape[SQ_BOX_DIM], table_size;

    /* Optional for a kernel that factors by axis: the distinct coordinates, axis after axis. */
    const double *grid_lines;
    const int32_t *line_start; /* (dim + 1,) */
    const int32_t *line_of;    /* (m, dim) */
} sq_correlations;

/* What to predict: n query points, as positions, or n groups of the same support, as features. */
typedef struct {
    ptrdiff_t n;
    int are_points;
    const double *rows;       /* (n, dim) or (n, width) */
    const int32_t *member_of; /* optional (n,): the group whose effect each one shares, or -1 */
    const double *effects;    /* (m,) the variance of each group's effect; needed with member_of */
} sq_targets;

/* Small regressions, each of one response on its own k neighbours, under A = K + diag(diagonal). */
typedef struct {
    ptrdiff_t n, k;
    const int32_t *neighbors;  /* (n, k) groups; -1 marks an empty place */
    const int32_t *responses;  /* (n,) groups; if NULL, the responses are the targets */
    const sq_targets *targets;
    const double *diagonal;    /* (m,) */
    int n_columns;
    const double *columns;     /* (n_columns, m) the values to regress, B */
    int n_directions;
    const double *directions;  /* (n_directions, m) changes of the diagonal to take slopes along */
    double min_pivot;

    /* Results; each may be NULL. Where a pivot falls under min_pivot, `explained` is NaN. */
    double *means;     /* (n_columns, n) */
    double *explained; /* (n,) by how much the neighbours reduce the response's variance */
    double *weights;   /* (n, k) */
    double *squares;   /* (n,) y' inverse(A) y among the neighbours, for the first column y */

    /* Needs `responses`; added to. Each block of 1 + n_columns^2 entries holds these terms' share
     * of log det A and of B' inverse(A) B. With the gradient, a block follows for each direction
     * and each log length scale, with the slope of the former and a matrix M for which the slope
     * of the latter is -(M + M'). */
    double *sums;
    int with_gradient;
} sq_local;

typedef struct {
    /* Columns [begin, end) of the lower triangle of the groups' correlations; A is column-major. */
    int (*fill)(const sq_correlations *, double *A, ptrdiff_t ld, ptrdiff_t begin, ptrdiff_t end);
    /* Adds those columns' share of sum((alpha alpha' - inverse) * dK) / 2 to `sums`, for the slope
     * dK by each log length scale. Overwrites the diagonal of `inverse`. */
    int (*contract)(const sq_correlations *, double *inverse, ptrdiff_t ld, const double *alpha,
                    ptrdiff_t begin, ptrdiff_t end, double *sums);
    /* (n, padded) correlations of n targets with the groups, without effects. */
    int (*gram)(const sq_correlations *, const sq_targets *, double *out);
    /* (1 + slopes, rows, length): in each row, the correlations and slopes of group row * stride
     * with the `length` groups from itself on. Both numbers are multiples of SQ_PAD. */
    int (*tabulate)(const sq_correlations *, ptrdiff_t rows, ptrdiff_t stride, ptrdiff_t length, double *out);
    /* (padded,) correlation of each group with itself. */
    int (*diagonal)(const sq_correlations *, double *out);
    /* (n_columns, n) k' alpha for alpha of shape (n_columns, padded) and, when `packed` is given,
     * |L^-1 k|^2, where k is a target's covariance with the groups. */
    int (*predict)(const sq_correlations *, const sq_targets *, int n_columns, const double *alpha,
                   const double *packed, double *means, double *explained);
    int (*regress)(const sq_correlations *, const sq_local *);
    /* exp(-x) in place for 0 <= x <= 69; n is a multiple of SQ_PAD. */
    void (*decay)(double *x, ptrdiff_t n);
    int n_kernels;
} sq_kernels;

enum { SQ_BASELINE, SQ_AVX2, SQ_AVX512 };

/* The table for an instruction set, or NULL if this CPU or this build lacks it. */
const sq_kernels *sq_kernels_for(int instruction_set);

#endif
