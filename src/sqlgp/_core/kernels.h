/* The vector kernels as Cython sees them. kernels.c is compiled once for each instruction set,
 * and each build exports one sq_kernels table.
 *
 * Everything here is a correlation on coordinates already divided by the length scale. Arrays
 * belong to the caller. A function that returns int gives SQ_OK or one of the other codes. */
#ifndef SQ_KERNELS_H
#define SQ_KERNELS_H

#include <stddef.h>
#include <stdint.h>

enum { SQ_OK, SQ_NO_MEMORY, SQ_NOT_POSITIVE, SQ_OUT_OF_RANGE };

/* What a place is, and so what its features are:
 * SQ_POINT  a point: its coordinates.
 * SQ_BOX    the average over one cell of a regular grid: the coordinates of its centre.
 * SQ_PATCH  a weighted average over any fixed number of nodes: each one's coordinates and weight,
 *           then the place's column and row, which only a table of correlations reads. */
enum { SQ_POINT, SQ_BOX, SQ_PATCH };

enum {
    SQ_PAD = 8,    /* arrays along the places are padded to a multiple of this */
    SQ_PANEL = 24, /* rows in one panel of the packed inverse factor */
    SQ_BOX_DIM = 3 /* most dimensions of a box */
};

/* The three-point Gauss-Legendre rule on a unit interval about 0. */
#define SQ_NODE 0.3872983346207417 /* sqrt(3 / 20) */
#define SQ_NODE_WEIGHTS {5 / 18., 8 / 18., 5 / 18.}

typedef struct {
    int kernel;              /* its position in the list of _covariance/profiles.h */
    int support;
    int dim;                 /* coordinates of a point */
    int width;               /* features of a place */
    int slopes;              /* length scales: 1 or dim; on turned axes, 3 */
    ptrdiff_t m, padded;     /* places, without and with padding */
    const double *features;  /* (width, padded) */
    const double *centre;    /* (dim,) a query x stands at (x - centre) * scale */
    const double *scale;     /* (dim,) */
    double step[SQ_BOX_DIM]; /* sides of a box */

    /* Turned axes, in the plane. The first coordinate gains `shear` times the second offset from
     * the centre, and so `skew` along the second side of a box. A third slope then has the product
     * of the two differences where the others have a square. */
    int is_turned;
    double shear, skew;

    /* Optional: the correlations and slopes between cells, (1 + slopes, size). Boxes index it by
     * their offset in cells; on turned axes the first runs 0, -1, 1, -2, ... for a second of 0 or
     * more. Patches index it by the lower row and the offsets in rows and columns. */
    const double *table;
    ptrdiff_t table_shape[SQ_BOX_DIM], table_size;

    /* Optional for a kernel that factors by axis: the distinct coordinates, axis after axis. */
    const double *grid_lines;
    const int32_t *line_start; /* (dim + 1,) */
    const int32_t *line_of;    /* (m, dim) */
} sq_correlations;

/* What to predict: n query points, as positions, or n places of the same support, as features. */
typedef struct {
    ptrdiff_t n;
    int are_points;
    const double *rows;       /* (n, dim) or (n, width) */
    const int32_t *member_of; /* optional (n,): the place whose effect each one shares, or -1 */
    const double *effects;    /* (m,) the variance of each place's effect; needed with member_of */
} sq_targets;

/* Occasions: places in periods. With C the correlation of two occasions' places, I whether those are
 * one place, and R = (1 + smooth a) exp(-a) for a = |t - t'| / unit, their covariance is
 * C (1 + moving_field R) + I (lasting + moving_place R). Its slopes go on from those of C with the
 * ones by lasting, moving_field, moving_place, log unit and smooth. */
enum { SQ_TIME_SLOPES = 5 };
typedef struct {
    ptrdiff_t n;
    const int32_t *place; /* (n,) */
    const double *time;   /* (n,) */
    double lasting, moving_field, moving_place, unit, smooth;
    int is_apart; /* whether a response is the field alone, without any term in I */
} sq_occasions;

/* Small regressions, each of one response on its own k neighbours, under A = K + diag(diagonal). */
typedef struct {
    ptrdiff_t n, k;
    const int32_t *neighbors;  /* (n, k) places; -1 marks an empty slot */
    const int32_t *responses;  /* (n,) places; if NULL, the responses are the targets */
    const sq_targets *targets;
    const sq_occasions *occasions; /* optional; they then stand for the places, and need `responses` */
    const double *diagonal;    /* (m,) */
    int n_columns;
    const double *columns;     /* (n_columns, m) the values to regress, B */
    int has_own_column;        /* `columns` is then (n, k + 1): one for each problem, its response last */
    int n_directions;
    const double *directions;  /* (n_directions, m) changes of the diagonal to take slopes along */
    double min_pivot;

    /* Results; each may be NULL. Where a pivot falls under min_pivot, `explained` is NaN. */
    double *means;     /* (n_columns, n) */
    double *explained; /* (n,) by how much the neighbours reduce the response's variance */
    double *weights;   /* (n, k) */

    /* Needs `responses`; added to. Each block of 1 + n_columns^2 entries holds these terms' share
     * of log det A and of B' inverse(A) B. With the gradient, a block follows for each direction
     * and each log length scale, with the slope of the former and a matrix M for which the slope
     * of the latter is -(M + M'). */
    double *sums;
    int with_gradient;
    /* Optional with the gradient; added to. The terms' Fisher information, which is square, by the
     * same directions and length scales. */
    double *information;
} sq_local;

/* A linear trend at n targets with p covariates each, which is uncertain in q directions. With x a
 * target's covariates less the centre, its mean gains slopes . x, and its variance becomes
 * unit * (variance + |at_centre + gains x - kriged|^2). Steps are in entries. */
typedef struct {
    ptrdiff_t n;
    int p, q;
    const double *covariates; /* (n, p); one beyond `limit` in size, or NaN, is SQ_OUT_OF_RANGE */
    ptrdiff_t covariate_steps[2];
    const double *centre, *slopes; /* (p,) */
    const double *at_centre;       /* (q,) */
    const double *gains;           /* (q, p) */
    const double *kriged;          /* rows of q: each target's own, or those that `index` lists */
    ptrdiff_t kriged_steps[2];
    const int64_t *index;
    double unit, limit;
} sq_trend;

/* For each of n cells of a grid on three axes, the sum over m places of alpha times the table's row
 * for their offset. The table is by the offset's size, so there is a sum for each pattern of signs:
 * bit 2 - axis is set where the offset is negative. An offset beyond the table counts as its last. */
enum { SQ_BOX_POINTS = 64 };
typedef struct {
    ptrdiff_t n, m, shape[3];
    const int64_t *cells, *places; /* (n, 3) and (m, 3) */
    const double *alpha;           /* (m,) */
    const double *table;           /* (shape, SQ_BOX_POINTS) */
} sq_lattice;

typedef struct sq_tiling sq_tiling; /* see tiling.h */
typedef struct sq_expansion sq_expansion;

typedef struct {
    /* Columns [begin, end) of the lower triangle of the places' correlations; A is column-major. */
    int (*fill)(const sq_correlations *, double *A, ptrdiff_t ld, ptrdiff_t begin, ptrdiff_t end);
    /* The same with each slope, which lies `layer` entries after the last; a multiple of SQ_PAD. */
    int (*fill_slopes)(const sq_correlations *, double *A, ptrdiff_t ld, ptrdiff_t layer, ptrdiff_t begin,
                       ptrdiff_t end);
    /* Adds those columns' share of sum((alpha alpha' - inverse) * dK) / 2 to `sums`, for the slope
     * dK by each log length scale. Overwrites the diagonal of `inverse`. Their share of each dK alpha
     * is added to `products`, (slopes, padded). */
    int (*contract)(const sq_correlations *, double *inverse, ptrdiff_t ld, const double *alpha,
                    ptrdiff_t begin, ptrdiff_t end, double *sums, double *products);
    /* (n, padded) correlations of n targets with the places, without effects. */
    int (*gram)(const sq_correlations *, const sq_targets *, double *out);
    /* (1 + slopes, rows, length): in each row, the correlations and slopes of place row * stride
     * with the `length` places from itself on. Both numbers are multiples of SQ_PAD. */
    int (*tabulate)(const sq_correlations *, ptrdiff_t rows, ptrdiff_t stride, ptrdiff_t length, double *out);
    /* (padded,) correlation of each place with itself. */
    int (*diagonal)(const sq_correlations *, double *out);
    /* (n_columns, n) k' alpha for alpha of shape (n_columns, padded) and, when `packed` is given,
     * |L^-1 k|^2, where k is a target's covariance with the places. */
    int (*predict)(const sq_correlations *, const sq_targets *, int n_columns, const double *alpha,
                   const double *packed, double *means, double *explained);
    int (*regress)(const sq_correlations *, const sq_local *);
    /* The same where targets [starts[i], starts[i + 1]), points on up to three axes, share the i-th
     * neighbours. It gives `means` and `explained` alone, with an entry a target. They are NaN where
     * a pivot is too small or a target's own place is not a neighbour. */
    int (*regress_runs)(const sq_correlations *, const sq_local *, const int32_t *starts);
    /* One block of SQ_PANEL columns of A^-1, from the packed L^-1. Both arrays have the same size. */
    void (*invert)(ptrdiff_t m, const double *packed, ptrdiff_t block, double *inverse);
    /* Makes a tile's children, or every tile below it, and frees its own values. Any but the root
     * must itself have been made. */
    int (*expand)(const sq_expansion *, int32_t tile, int to_leaves);
    /* As `predict` at points, from leaves; `rest` may be NULL. A first mean or an explained variance
     * that they cannot vouch for is NaN, and is counted. */
    int (*score)(const sq_expansion *mean, const sq_expansion *rest, const double *locations,
                 const sq_targets *, double *means, double *explained, ptrdiff_t *unanswered);
    /* `variance` may be NULL. */
    int (*add_trend)(const sq_trend *, double *mean, double *variance);
    /* (n, 8, SQ_BOX_POINTS): see sq_lattice. */
    void (*over_lattice)(const sq_lattice *, double *out);

    /* exp(-x) in place for 0 <= x <= 69; n is a multiple of SQ_PAD. */
    void (*decay)(double *x, ptrdiff_t n);
    int n_kernels;
} sq_kernels;

enum { SQ_BASELINE, SQ_AVX2, SQ_AVX512 };

/* The table for an instruction set, or NULL if this CPU or this build lacks it. */
const sq_kernels *sq_kernels_for(int instruction_set);

#endif
