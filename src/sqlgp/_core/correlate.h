/* Correlations between one vector of points or places and a run of vectors of places.
 *
 * Lanes never mix. A dense matrix puts one item in every lane of the first operand and
 * consecutive places in the second; the Vecchia solver gives each lane a problem of its own.
 *
 * The average over a box is the three-point Gauss-Legendre rule on each axis, on either side of
 * a correlation, which keeps every matrix positive semi-definite. */
#ifndef SQ_CORRELATE_H
#define SQ_CORRELATE_H

#include "profile.h"

enum { RUN = 32 }; /* most vectors in a run: its buffers stay in the L1 cache */

/* Feature f of the i-th vector is at[f * stride + i]. */
typedef struct {
    const vec *at;
    ptrdiff_t stride;
} operand;

INLINE vec feature(operand a, int f, ptrdiff_t i) { return a.at[f * a.stride + i]; }
INLINE operand from_feature(operand a, int f) { return (operand){a.at + f * a.stride, a.stride}; }
INLINE operand from_vector(operand a, ptrdiff_t i) { return (operand){a.at + i, a.stride}; }
INLINE operand places_of(const sq_correlations *c) { return (operand){(const vec *)c->features, c->padded / LANES}; }

/* Slope p of the i-th vector is at[p * stride + i]. Nothing is computed when `at` is NULL. */
typedef struct {
    vec *at;
    ptrdiff_t stride;
} slopes;

#define NO_SLOPES ((slopes){NULL, 0})

/* A rule on the unit interval, and the rule for the difference of two such nodes. */
static const double nodes[] = {-SQ_NODE, 0, SQ_NODE}, node_weights[] = SQ_NODE_WEIGHTS;
static const double gaps[] = {-2 * SQ_NODE, -SQ_NODE, 0, SQ_NODE, 2 * SQ_NODE};
static const double gap_weights[] = {25 / 324., 80 / 324., 114 / 324., 80 / 324., 25 / 324.};

INLINE void squared_distances(int dim, operand a, operand b, int n, vec *r2)
{
    int axis = 0;
    if (dim >= 2) {
        vec x = feature(a, 0, 0), y = feature(a, 1, 0);
        for (int i = 0; i < n; i++) {
            vec dx = x - feature(b, 0, i), dy = y - feature(b, 1, i);
            r2[i] = dy * dy + (dx * dx + MIN_SQUARE);
        }
        axis = 2;
    }
    for (; axis < dim; axis++) {
        vec x = feature(a, axis, 0);
        for (int i = 0; i < n; i++) {
            vec dx = x - feature(b, axis, i);
            r2[i] = dx * dx + (axis ? r2[i] : splat(MIN_SQUARE));
        }
    }
}

INLINE void clear(const sq_correlations *c, int n, vec *k, slopes dk)
{
    for (int i = 0; i < n; i++)
        k[i] = splat(0);
    for (int p = 0; dk.at && p < c->slopes; p++)
        for (int i = 0; i < n; i++)
            dk.at[p * dk.stride + i] = splat(0);
}

/* Sets, or with `weight` adds, the correlations and slopes between points. */
INLINE void between_points(const sq_correlations *c, operand a, operand b, int n, const vec *weight,
                           vec *k, slopes dk)
{
    vec term[RUN] ALIGNED, r2[RUN] ALIGNED, rate[RUN] ALIGNED;
    vec *value = weight ? term : k;

    squared_distances(c->dim, a, b, n, value);
    for (int i = 0; dk.at && i < n; i++)
        r2[i] = value[i];
    profile(c->kernel, value, dk.at ? rate : NULL, n);
    for (int i = 0; weight && i < n; i++)
        k[i] += weight[i] * term[i];
    for (int p = 0; dk.at && p < c->slopes; p++) {
        vec *out = dk.at + p * dk.stride;
        if (c->slopes > 1 && p < c->dim)
            squared_distances(1, from_feature(a, p), from_feature(b, p), n, r2);
        for (int i = 0; p == c->dim && i < n; i++) {
            vec product = (feature(b, 0, i) - feature(a, 0, 0)) * (feature(a, 1, 0) - feature(b, 1, i));
            r2[i] = -minimum(product, splat(max_square(c->kernel)));
        }
        for (int i = 0; i < n; i++) {
            vec slope = rate[i] * minimum(r2[i], splat(max_square(c->kernel)));
            out[i] = weight ? out[i] + weight[i] * slope : slope;
        }
    }
}

/* Sums over every gap between a node of one box and a node of the other. */
static void over_gaps(const sq_correlations *c, operand a, operand b, int n, vec *k, slopes dk)
{
    vec moved[SQ_BOX_DIM] ALIGNED, weight[RUN] ALIGNED;
    int count = 1;

    for (int axis = 0; axis < c->dim; axis++)
        count *= 5;
    clear(c, n, k, dk);
    for (int node = 0; node < count; node++) {
        double w = 1;
        for (int axis = 0, rest = node; axis < c->dim; axis++, rest /= 5) {
            moved[axis] = feature(a, axis, 0) + gaps[rest % 5] * c->step[axis];
            w *= gap_weights[rest % 5];
        }
        moved[0] += gaps[node / 5 % 5] * c->skew;
        for (int i = 0; i < n; i++)
            weight[i] = splat(w);
        between_points(c, (operand){moved, 1}, b, n, weight, k, dk);
    }
}

/* Adds `weight` times the average along the first axis, for the squared distances `rest` on the
 * others. */
INLINE void along_first_axis(const int kernel, const vec *squares, vec rest, double weight, vec *sum)
{
    vec r2[3];
    radial apart;

    UNROLLED(u, 3) r2[u] = squares[u] + rest;
    measure(kernel, r2, &apart, 3);
    UNROLLED(u, 3) sum[u] += weight * kernel_value(kernel, &apart, u);
}

INLINE void nodes_loop(const int kernel, const sq_correlations *c, operand a, operand b, int n, vec *k)
{
    for (int i = 0; i < n; i++) {
        vec squares[SQ_BOX_DIM][3] = {{{0}}}, sum[3] = {{0}};
        UNROLLED(axis, SQ_BOX_DIM) UNROLLED(u, 3) if (axis < c->dim) {
            vec gap = (feature(a, axis, 0) + nodes[u] * c->step[axis]) - feature(b, axis, i);
            squares[axis][u] = gap * gap + MIN_SQUARE;
        }
        for (int z = 0; z < (c->dim > 2 ? 3 : 1); z++)
            for (int y = 0; y < (c->dim > 1 ? 3 : 1); y++)
                along_first_axis(kernel, squares[0], squares[1][y] + squares[2][z],
                                 (c->dim > 1 ? node_weights[y] : 1) * (c->dim > 2 ? node_weights[z] : 1), sum);
        k[i] = node_weights[0] * (sum[0] + sum[2]) + node_weights[1] * sum[1];
    }
}

INLINE void skewed_nodes_loop(const int kernel, const sq_correlations *c, operand a, operand b, int n, vec *k)
{
    for (int i = 0; i < n; i++) {
        vec squares[3], sum[3] = {{0}};
        for (int y = 0; y < 3; y++) {
            vec up = (feature(a, 1, 0) + nodes[y] * c->step[1]) - feature(b, 1, i);
            UNROLLED(u, 3) {
                vec gap = (feature(a, 0, 0) + (nodes[u] * c->step[0] + nodes[y] * c->skew)) - feature(b, 0, i);
                squares[u] = gap * gap + MIN_SQUARE;
            }
            along_first_axis(kernel, squares, up * up, node_weights[y], sum);
        }
        k[i] = node_weights[0] * (sum[0] + sum[2]) + node_weights[1] * sum[1];
    }
}

/* Correlations between a point and boxes. */
static void over_nodes(const sq_correlations *c, operand a, operand b, int n, vec *k)
{
    if (c->is_turned) {
        FOR_KERNEL(c->kernel, skewed_nodes_loop, c, a, b, n, k)
    } else {
        FOR_KERNEL(c->kernel, nodes_loop, c, a, b, n, k)
    }
}

INLINE int patch_nodes(const sq_correlations *c) { return (c->width - 2) / (c->dim + 1); }

/* Adds `share` times the correlations between a point and patches. */
static void add_over_patch(const sq_correlations *c, operand a, vec share, operand b, int n, vec *k,
                           slopes dk)
{
    vec weight[RUN] ALIGNED;

    for (int node = 0; node < patch_nodes(c); node++) {
        operand point = from_feature(b, node * (c->dim + 1));
        for (int i = 0; i < n; i++)
            weight[i] = share * feature(point, c->dim, i);
        between_points(c, a, point, n, weight, k, dk);
    }
}

static void over_patches(const sq_correlations *c, operand a, operand b, int n, vec *k, slopes dk)
{
    clear(c, n, k, dk);
    for (int node = 0; node < patch_nodes(c); node++) {
        operand point = from_feature(a, node * (c->dim + 1));
        add_over_patch(c, point, feature(point, c->dim, 0), b, n, k, dk);
    }
}

/* One index into the table of correlations; see sq_correlations. */
INLINE vec table_index(const sq_correlations *c, int axis, operand a, operand b, int i)
{
    if (c->support == SQ_BOX && c->is_turned && axis == 0) {
        vec up = ((feature(a, 1, 0) - feature(b, 1, i)) * (1 / c->step[1]) + 0x1.8p52) - 0x1.8p52;
        vec across = ((feature(a, 0, 0) - feature(b, 0, i) - up * c->skew) * (1 / c->step[0]) + 0x1.8p52) - 0x1.8p52;
        return 2.0 * absolute(across) - blend((mask)(across * up < 0), splat(1), splat(0));
    }
    if (c->support == SQ_BOX) {
        vec cells = absolute(feature(a, axis, 0) - feature(b, axis, i)) * (1 / c->step[axis]);
        return (cells + 0x1p52) - 0x1p52;
    }
    int f = c->width - (axis < 2 ? 1 : 2);
    vec x = feature(a, f, 0), y = feature(b, f, i);
    return axis == 0 ? minimum(x, y) : absolute(x - y);
}

/* The table answers where it reaches, and quadrature elsewhere. */
static void between_cells(const sq_correlations *c, operand a, operand b, int n, vec *k, slopes dk)
{
    vec entry[RUN] ALIGNED, excess[RUN] ALIGNED;
    int beyond = !c->table;

    for (int i = 0; i < n; i++)
        entry[i] = excess[i] = splat(0);
    for (int axis = 0; c->table && axis < c->dim; axis++) {
        double size = (double)c->table_shape[axis];
        for (int i = 0; i < n; i++) {
            vec index = table_index(c, axis, a, b, i);
            vec within = minimum(absolute(index), splat(size - 1));
            excess[i] += absolute(index - within);
            entry[i] = entry[i] * size + within;
        }
    }
    for (int i = 0; i < n; i++)
        beyond |= any_below(splat(0), excess[i]);
    if (beyond)
        (c->support == SQ_BOX ? over_gaps : over_patches)(c, a, b, n, k, dk);
    for (int p = 0; c->table && p <= (dk.at ? c->slopes : 0); p++) {
        vec *out = p ? dk.at + (p - 1) * dk.stride : k;
        for (int i = 0; i < n; i++) {
            vec found = gather(c->table + p * c->table_size, __builtin_convertvector(entry[i], indices));
            out[i] = beyond ? blend((mask)(excess[i] > 0), out[i], found) : found;
        }
    }
}

/* Correlations of the points or places `a` with any number of vectors of places `b`. Slopes are
 * by log length scale, and only between places. */
static void correlate(const sq_correlations *c, operand a, int is_point, operand b, ptrdiff_t count,
                      vec *k, slopes dk)
{
    for (; count > 0; count -= RUN) {
        int n = (int)MIN(count, RUN);
        if (c->support == SQ_POINT) {
            between_points(c, a, b, n, NULL, k, dk);
        } else if (!is_point) {
            between_cells(c, a, b, n, k, dk);
        } else if (c->support == SQ_BOX) {
            over_nodes(c, a, b, n, k);
        } else {
            clear(c, n, k, dk);
            add_over_patch(c, a, splat(1), b, n, k, dk);
        }
        if (count > RUN) {
            b = from_vector(b, RUN);
            k += RUN;
            dk.at = dk.at ? dk.at + RUN : NULL;
        }
    }
}

/* Feature f of the i-th target. */
INLINE double target_feature(const sq_correlations *c, const sq_targets *t, ptrdiff_t i, int f)
{
    if (!t->are_points)
        return t->rows[i * c->width + f];
    double scaled = (t->rows[i * c->dim + f] - c->centre[f]) * c->scale[f];
    return f == 0 && c->is_turned ? scaled + (t->rows[2 * i + 1] - c->centre[1]) * c->shear : scaled;
}

#endif
