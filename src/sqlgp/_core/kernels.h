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
enum { SQ_LAPLACIAN, SQ_GAUSSIAN, SQ_MATERN32, SQ_MATERN52 };

/* What a group is, and so what its features are:
 * SQ_POINT  a point: its coordinates.
 * SQ_BOX    the average over one cell of a regular grid: the coordinates of its centre.
 * SQ_PATCH  a weighted average over SQ_PATCH_NODES points of a cell on a sphere: each one's
 *           coordinates and weight, then the cell's column (longitude) and row (latitude). */
enum { SQ_POINT, SQ_BOX, SQ_PATCH };

enum {
    SQ_PAD = 8,    /* arrays along the groups are padded to a multiple of this */
    SQ_PANEL = 24, /* rows in one panel of the packed inverse factor */
    SQ_PATCH_NODES = 9,
    SQ_BOX_DIM = 3 /* most dimensions of a box */
};

typedef struct {
    int kernel, support;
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

    /* Optional for the Gaussian kernel: the distinct coordinates, axis after axis. */
    const double *ticks;
    const int32_t *tick_start; /* (dim + 1,) */
    const int32_t *tick_of;    /* (m, dim) */
} sq_field;

/* Small regressions, each of one target on its own k neighbours. */
typedef struct {
    ptrdiff_t n, k;
    const int32_t *neighbors; /* (n, k) groups; -1 marks an empty place */
    const int32_t *targets;   /* (n,) groups of the field; if NULL, see `others` */
    const double *others;     /* (n, width) features, or (n, dim) query points */
    int others_are_points;
    const int32_t *own;       /* optional (n,): the group whose nugget a target shares */
    const double *noise;      /* (m,) */
    const double *values;     /* (m,) */
    double nugget;
    double min_pivot;

    /* Results; each may be NULL. */
    double *mean;      /* (n,) */
    double *explained; /* (n,) the share of the target's variance that the neighbours remove */
    double *weights;   /* (n, k) */
    double *sums;      /* needs `targets`; added to, at the indices below */
    int with_gradient;
} sq_local;

/* With G = (alpha alpha' - inverse(A)) / 2: log det A, r' alpha, trace G, the trace of G times
 * diag(noise), then the sum of G times the slope of the correlations for each length scale. */
enum { SQ_LOG_DET, SQ_QUADRATIC, SQ_TRACE, SQ_NOISE_TRACE, SQ_SLOPES };

typedef struct {
    /* Columns [begin, end) of the lower triangle of the groups' correlations; A is column-major. */
    int (*fill)(const sq_field *, double *A, ptrdiff_t ld, ptrdiff_t begin, ptrdiff_t end);
    /* Adds those columns' share of the slopes of Q to `sums`. Overwrites the diagonal of A^-1. */
    int (*contract)(const sq_field *, double *inverse, ptrdiff_t ld, const double *alpha,
                    ptrdiff_t begin, ptrdiff_t end, double *sums);
    /* (n, padded) correlations of n points or outside groups with the field's groups. */
    int (*gram)(const sq_field *, const double *others, ptrdiff_t n, int are_points, double *out);
    /* (1 + slopes, rows, length): in each row, the correlations and slopes of group row * stride
     * with the `length` groups from itself on. Both numbers are multiples of SQ_PAD. */
    int (*tabulate)(const sq_field *, ptrdiff_t rows, ptrdiff_t stride, ptrdiff_t length, double *out);
    /* (padded,) correlation of each group with itself. */
    int (*diagonal)(const sq_field *, double *out);
    /* k' alpha and, when `packed` is given, |L^-1 k|^2 for n points or outside groups. */
    int (*predict)(const sq_field *, const double *others, ptrdiff_t n, int are_points,
                   const int32_t *own, double nugget, const double *alpha, const double *packed,
                   double *mean, double *explained);
    int (*regress)(const sq_field *, const sq_local *);
    /* exp(-x) in place for 0 <= x <= 69; n is a multiple of SQ_PAD. */
    void (*decay)(double *x, ptrdiff_t n);
} sq_kernels;

enum { SQ_BASELINE, SQ_AVX2, SQ_AVX512 };

/* The table for an instruction set, or NULL if this CPU or this build lacks it. */
const sq_kernels *sq_kernels_for(int instruction_set);

#endif
