/* A k-d tree with the two searches that a Vecchia approximation needs and SciPy's tree lacks:
 * the max-min ordering, and nearest neighbours among the points that come earlier in it.
 * Ties go to the lower index, so every result is unique. */
#ifndef SQ_KDTREE_H
#define SQ_KDTREE_H

#include <stddef.h>
#include <stdint.h>

enum { SQ_LEAF = 16 };

/* Node 1 covers all the points, and node i splits into 2 i and 2 i + 1. */
typedef struct {
    ptrdiff_t m;
    int dim;
    const double *points; /* (m, dim), best in the order that sq_spatial_order gives */
    double *boxes;        /* (nodes, 2, dim) */
    int32_t *rank;        /* (m,) position in the max-min ordering */
    int32_t *first_rank;  /* (nodes,) */
    double *gaps;         /* optional (m,) by rank: squared distance to the earlier points */
} sq_tree;

ptrdiff_t sq_tree_nodes(ptrdiff_t m);

/* Rearranges `order`, a permutation, so that every node and every run of 8 points is compact. */
void sq_spatial_order(const double *points, ptrdiff_t m, int dim, int32_t *order);

void sq_tree_bound(sq_tree *);

/* Orders the points, each the farthest from those before it, and sets the ranks.
 * `gap` (m,) and `farthest` (nodes,) are work space. */
void sq_tree_max_min(sq_tree *, int32_t start, double *gap, int32_t *farthest, int32_t *order);

/* The k points nearest to x, in no particular order and padded with -1. Leaves out point `skip`
 * and, unless `before` is negative, all of rank `before` or later. `distance` (k,) is work space. */
void sq_tree_nearest(const sq_tree *, const double *x, int k, int32_t skip, int32_t before,
                     double *distance, int32_t *found);

/* k points to predict x from. Half are the nearest among those whose gap is at least a quarter of
 * x's distance to the data, so that one tight cluster cannot take every slot. The rest are the
 * nearest others. Needs the gaps. */
void sq_tree_surrounding(const sq_tree *, const double *x, int k, double *distance, int32_t *found);

#endif
