/* Correlations of query points with boxes, at a fraction of the quadrature's cost.
 *
 * Away from a box the kernel is smooth, and its average is the Taylor series about the centre.
 * The series is kept to fourth order, where the Gauss-Legendre rule is exact, so the two agree to
 * 1e-5 at worst. Boxes within NEAR diagonals of the query get the rule itself. So does every box
 * under a kernel that has no series in profiles.h.
 *
 * Write the kernel phi(r^2 / 2), and g_j = (-1)^j phi^(j). With q_a = step_a^2 / 12, S = sum q_a,
 * and p_a = q_a times the squared cosine between the offset and axis a, the average is
 *     g0 - g1 S / 2 + g2 (S^2 + 0.8 sum q_a^2) / 8
 *        + r^2 g2 sum p_a / 2 - r^2 g3 sum p_a (S + 0.8 q_a) / 4
 *        + r^4 g4 ((sum p_a)^2 / 8 - sum p_a^2 / 20). */
#ifndef SQ_FAR_FIELD_H
#define SQ_FAR_FIELD_H

#include "correlate.h"

#define NEAR 2.25

typedef struct {
    double q[SQ_BOX_DIM], third[SQ_BOX_DIM];
    double radial[4];    /* the first line of the series, which has no direction */
    double planar[3][4]; /* in two dimensions, all of it, by power of the first squared cosine */
    double near_square;
    int n_nodes;
    double weight[27];
} box_series;

static box_series series_for(const sq_correlations *c)
{
    box_series s = {.n_nodes = 1, .weight = {1}};
    double S = 0, squares = 0;

    if (c->support != SQ_BOX)
        return s;
    for (int axis = 0; axis < c->dim; axis++) {
        s.q[axis] = c->step[axis] * c->step[axis] / 12;
        S += s.q[axis];
        squares += s.q[axis] * s.q[axis];
        for (int node = 3 * s.n_nodes - 1; node >= 0; node--)
            s.weight[node] = s.weight[node / 3] * node_weights[node % 3];
        s.n_nodes *= 3;
    }
    for (int axis = 0; axis < c->dim; axis++)
        s.third[axis] = s.q[axis] * (S + 0.8 * s.q[axis]) / 4;
    s.near_square = NEAR * NEAR * 12 * S;

    const double(*g)[4] = far_terms[c->kernel], x = s.q[0], y = s.q[1];
    for (int i = 0; i < 4; i++) {
        s.radial[i] = g[0][i] - g[1][i] * S / 2 + g[2][i] * (S * S + 0.8 * squares) / 8;
        s.planar[0][i] = s.radial[i] + g[3][i] * y / 2 - g[4][i] * s.third[1] + g[5][i] * 0.075 * y * y;
        s.planar[1][i] = g[3][i] * (x - y) / 2 - g[4][i] * (s.third[0] - s.third[1])
                         + g[5][i] * (y * (x - y) / 4 + y * y / 10);
        s.planar[2][i] = g[5][i] * ((x - y) * (x - y) / 8 - squares / 20);
    }
    return s;
}

/* Applies the rule to one vector of offsets from the centres. */
static vec near_average(const sq_correlations *c, const box_series *s, const vec *offset)
{
    vec k[27] ALIGNED, sum = splat(0);

    k[0] = splat(MIN_SQUARE);
    for (int axis = 0, n = 1; axis < c->dim; axis++, n *= 3) {
        for (int i = n - 1; i >= 0; i--) {
            vec so_far = k[i];
            UNROLLED(j, 3) {
                vec d = offset[axis] + nodes[j] * c->step[axis];
                k[3 * i + j] = d * d + so_far;
            }
        }
    }
    profile(c->kernel, k, NULL, s->n_nodes);
    for (int node = 0; node < s->n_nodes; node++)
        sum += s->weight[node] * k[node];
    return sum;
}

/* The same for the first n of a list of places in the row of results k. */
static void average_places(const sq_correlations *c, const box_series *s, const vec *x, operand boxes,
                           const int32_t *places, int n, double *k)
{
    vec offset[SQ_BOX_DIM];
    indices at, lane_of;

    UNROLLED(lane, LANES) at[lane] = places[MIN(lane, n - 1)];
    lane_of = at & (LANES - 1);
    for (int axis = 0; axis < c->dim; axis++)
        offset[axis] = gather((const double *)&x[axis], lane_of)
                       - gather((const double *)from_feature(boxes, axis).at, at);
    vec average = near_average(c, s, offset);
    UNROLLED(lane, LANES) k[at[lane]] = average[lane];
}

INLINE vec cubic(const double *a, vec t) { return ((a[3] * t + a[2]) * t + a[1]) * t + a[0]; }

/* It is capped because t stops shrinking where the correlation levels off. */
INLINE vec squared_cosine(vec difference, vec t)
{
    vec cosine = difference * t;
    return minimum(cosine * cosine, splat(1));
}

INLINE void far_step(const int kernel, const int dim, const box_series *s, const vec *x, operand b,
                     const vec *r2, vec *k, int i, const int n)
{
    radial at;

    measure(kernel, r2 + i, &at, n);
    UNROLLED(u, n) {
        vec t = at.t[u], sum;
        if (dim == 2) {
            vec c = squared_cosine(x[0] - feature(b, 0, i + u), t);
            sum = (cubic(s->planar[2], t) * c + cubic(s->planar[1], t)) * c + cubic(s->planar[0], t);
        } else {
            vec P = splat(0), third = splat(0), squares = splat(0);
            for (int axis = 0; axis < dim; axis++) {
                vec c = squared_cosine(x[axis] - feature(b, axis, i + u), t), p = s->q[axis] * c;
                P += p;
                third += s->third[axis] * c;
                squares += p * p;
            }
            const double(*g)[4] = far_terms[kernel];
            sum = cubic(s->radial, t) + cubic(g[3], t) * (0.5 * P) - cubic(g[4], t) * third
                  + cubic(g[5], t) * (0.125 * P * P - 0.05 * squares);
        }
        k[i + u] = times_far_factor(kernel, sum, &at, u);
    }
}

INLINE void far_loop(const int kernel, int dim, const box_series *s, const vec *x, operand b,
                     const vec *r2, vec *restrict k, int n)
{
    if (!has_far_series(kernel))
        return;
    if (dim == 2)
        IN_CHAINS(n, far_step, kernel, 2, s, x, b, r2, k);
    else
        for (int i = 0; i < n; i++)
            far_step(kernel, dim, s, x, b, r2, k, i, 1);
}

/* The places of near boxes are packed into a list, so that the rule runs on full vectors. */
static void point_to_boxes(const sq_correlations *c, const box_series *s, operand a, operand boxes,
                           ptrdiff_t count, vec *k)
{
    vec x[SQ_BOX_DIM], offset[SQ_BOX_DIM], r2[RUN] ALIGNED;
    int32_t places[(RUN + 1) * LANES];
    int n_places = 0;

    for (int axis = 0; axis < c->dim; axis++)
        x[axis] = feature(a, axis, 0);
    if (!has_far_series(c->kernel)) {
        for (ptrdiff_t i = 0; i < count; i++) {
            for (int axis = 0; axis < c->dim; axis++)
                offset[axis] = x[axis] - feature(boxes, axis, i);
            k[i] = near_average(c, s, offset);
        }
        return;
    }
    for (ptrdiff_t start = 0; start < count; start += RUN) {
        int n = (int)MIN(count - start, RUN), near[RUN], n_near = 0;
        operand b = from_vector(boxes, start);
        squared_distances(c->dim, (operand){x, 1}, b, n, r2);
        for (int i = 0; i < n; i++) {
            near[n_near] = i;
            n_near += any_below(r2[i], splat(s->near_square)) != 0;
        }
        FOR_KERNEL(c->kernel, far_loop, c->dim, s, x, b, r2, k + start, n)
        for (int j = 0; j < n_near; j++) {
            UNROLLED(lane, LANES) {
                places[n_places] = (int32_t)((start + near[j]) * LANES + lane);
                n_places += r2[near[j]][lane] < s->near_square;
            }
        }
        for (; n_places >= LANES; n_places -= LANES)
            average_places(c, s, x, boxes, places + n_places - LANES, LANES, (double *)k);
    }
    if (n_places)
        average_places(c, s, x, boxes, places, n_places, (double *)k);
}

/* Correlations of queries, which are points or groups, with `count` vectors of groups. */
INLINE void from_queries(const sq_correlations *c, const box_series *s, operand a, int is_point, operand b,
                         ptrdiff_t count, vec *k)
{
    if (is_point && c->support == SQ_BOX)
        point_to_boxes(c, s, a, b, count, k);
    else
        correlate(c, a, is_point, b, count, k, NO_SLOPES);
}

#endif
