/* A binary tree of tiles over one or two axes, each with the places that are near it.
 *
 * Every other place is far: its correlation with a point is a smooth function over the tile. A
 * child's near places are some of its parent's. Tiles live on a chart, whose coordinates are the
 * user's less an origin, and a place is any fixed number of weighted nodes. */
#ifndef SQ_TILING_H
#define SQ_TILING_H

#include "kernels.h"

typedef struct {
    int axes;
    double origin[2], low[2], high[2]; /* the root is [low, high] on the chart */
    double cell[2];                    /* tiles are whole multiples of this; 0 for points */
    double radius;                     /* of the sphere, for longitude and latitude; else 0 */
} sq_chart;

/* A point goes on to tile child + (x[axis] >= split). A leaf is its own child, and splits at NaN. */
typedef struct {
    double split;
    int32_t child, axis;
} sq_fork;

typedef struct {
    double low[2], high[2];
    ptrdiff_t first; /* of its n near places, which are in ascending order */
    int32_t n, parent;
} sq_tile;

struct sq_tiling {
    const sq_correlations *c;
    sq_chart chart;
    /* 0 for an expansion. Else a leaf has at most so many near places, and no lists are kept. */
    ptrdiff_t shared_by;

    int n_nodes;   /* of a place */
    double *nodes; /* (m, n_nodes, 4) three scaled coordinates and a weight */
    int32_t n_tiles;
    sq_fork *forks;
    sq_tile *tiles; /* the root first, and each after its parent */
    ptrdiff_t n_near;
    int32_t *near;
    ptrdiff_t most_near; /* of any leaf */
};

enum { SQ_TILES_A_PLACE = 16, SQ_NEAR_A_PLACE = 1000 }; /* bounds on n_tiles and n_near */

/* Fills in what follows `shared_by`. Call sq_free_tiling whatever it returns. */
int sq_make_tiling(sq_tiling *);
/* Instead, makes room for `n_tiles` tiles and `n_near` entries, for the caller to fill in. */
int sq_blank_tiling(sq_tiling *);
void sq_free_tiling(sq_tiling *);

/* Each point's leaf, or n_tiles outside the root, and optionally (n, 2) its coordinates on the chart. */
void sq_find_leaves(const sq_tiling *, const double *locations, ptrdiff_t n, double *charted, int32_t *leaf);

/* (q, n) polynomials at points that sq_find_leaves has charted, or NaN where a tile's order is under
 * 1. Chebyshev's coefficients are (n_tiles, q, most, most), or (n_tiles, q, most) on one axis, and a
 * tile uses as many along each axis as its order, which is at most `most` and SQ_MOST_ORDER. */
void sq_evaluate_leaves(const sq_tiling *, const double *charted, const int32_t *leaf, ptrdiff_t n,
                        const int32_t *orders, const double *coefficients, int q, int most, double *out);

/* (3, stride) the scaled positions of a lattice on the chart, with x running fastest. */
void sq_place_lattice(const sq_tiling *, const double *x, int nx, const double *y, int ny,
                      double *out, ptrdiff_t stride);

enum { SQ_MOST_ORDER = 24, SQ_MOST_TERMS = 20 * 20 };

/* Functions of a point's correlations k with the places, as polynomials in each leaf for what the
 * far places add; see expand.h. Either k' column for one column, or that for any number of columns
 * together with k' inverse k. */
struct sq_expansion {
    const sq_tiling *tiling;
    int n_columns;
    const double *columns; /* (n_columns, padded) */
    int is_quadratic;
    const double *inverse; /* as `invert` leaves it; needed only until the last leaf is made */
    const double *effects; /* (m,) if quadratic */
    double nugget;
    double rounding[2]; /* the errors that the columns and the quadratic form start with */
    int order[2];       /* of the interpolation along each axis; the second follows the first */

    int most_terms;                      /* of a leaf's polynomials */
    uint8_t terms[SQ_MOST_TERMS][2];     /* their degrees on each axis, by total degree */
    double cosines[SQ_MOST_ORDER][32];   /* [node][degree] takes values to coefficients */
    double at_probes[SQ_MOST_ORDER][32]; /* [node][probe] */
    double abscissae[SQ_MOST_ORDER], probes[4];

    double **made; /* (n_tiles,) a leaf's polynomials, or another tile's values while in use */
    int is_borrowed; /* whether the leaves are the caller's */
    double (*errors)[2];
    uint8_t *is_coarse; /* (n_tiles,) whether a leaf inherited too much error for many of its points */
};

/* Fills in the rest, and sets `most_terms` so that the leaves take at most `bytes`. It is under 0
 * if they cannot. Call sq_free_expansion whatever it returns. */
int sq_make_expansion(sq_expansion *, double bytes);
void sq_free_expansion(sq_expansion *);

/* The head of a leaf's block. Then come (n,) the near places' correlations with one point of the
 * tile, if it is quadratic, and the functions' coefficients, [function / 4][term][function % 4],
 * where each near place is one more term. */
enum { SQ_N_TERMS, SQ_LEAST_VARIANCE, SQ_LEAF_HEAD };

static inline ptrdiff_t sq_leaf_functions(const sq_expansion *e, ptrdiff_t n)
{
    return e->is_quadratic ? (e->n_columns + 1 + n + 3) / 4 * 4 : 1;
}

static inline ptrdiff_t sq_leaf_size(const sq_expansion *e, ptrdiff_t n, ptrdiff_t n_terms)
{
    return SQ_LEAF_HEAD + e->is_quadratic * n + sq_leaf_functions(e, n) * (n_terms + n);
}

#endif
