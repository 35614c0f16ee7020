/* Correlations of query points with boxes, at about a quarter of the quadrature's cost.
 *
 * Away from a box the kernel is smooth, and its average is the Taylor series about the centre.
 * The series is kept to fourth order, where the Gauss-Legendre rule is exact, so the two agree to
 * about 1e-6. Boxes within NEAR diagonals of the query get the rule itself. So does every box
 * under the Gaussian kernel, whose matrices are too ill-conditioned for the series.
 *
 * With x the offset from the centre, q_a = step_a^2 / 12, p_a = q_a x_a^2, S = sum q_a,
 * P = sum p_a and g as in profile.h, the average is
 *     g0 - g1 S / 2 + g2 (P / 2 + (S^2 + 0.8 sum q_a^2) / 8)
 *        - g3 sum p_a (S + 0.8 q_a) / 4 + g4 (P^2 / 8 - sum p_a^2 / 20). */
#ifndef SQ_FAR_FIELD_H
#define SQ_FAR_FIELD_H

#include "correlate.h"

#define NEAR 2.25

typedef struct {
    double q[SQ_BOX_DIM], third[SQ_BOX_DIM], first, second, near_square;
    int n_nodes;
    double weight[27];
} box_series;

static box_series series_for(const sq_field *c)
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
        s.third[axis] = (S + 0.8 * s.q[axis]) / 4;
    s.first = S / 2;
    s.second = (S * S + 0.8 * squares) / 8;
    s.near_square = c->kernel == SQ_GAUSSIAN ? INFINITY : NEAR * NEAR * 12 * S;
    return s;
}

static vec near_average(const sq_field *c, const box_series *s, const vec *x, operand b)
{
    vec k[27] ALIGNED, sum = splat(0);

    k[0] = splat(MIN_SQUARE);
    for (int axis = 0, n = 1; axis < c->dim; axis++, n *= 3) {
        vec dx = x[axis] - feature(b, axis, 0);
        for (int i = n - 1; i >= 0; i--) {
            vec so_far = k[i];
            UNROLLED(j, 3) {
                vec d = dx + nodes[j] * c->step[axis];
                k[3 * i + j] = d * d + so_far;
            }
        }
    }
    profile(c->kernel, k, NULL, s->n_nodes);
    for (int node = 0; node < s->n_nodes; node++)
        sum += s->weight[node] * k[node];
    return sum;
}

INLINE void far_step(const int kernel, const int dim, const box_series *s, const vec *x, operand b,
                     const vec *r2, vec *k, int i, const int n)
{
    vec g[5][CHAINS];

    derivatives(kernel, r2 + i, g, n);
    UNROLLED(u, n) {
        vec P = splat(0), third = splat(0), squares = splat(0);
        UNROLLED(axis, dim) {
            vec dx = x[axis] - feature(b, axis, i + u);
            vec p = s->q[axis] * minimum(dx * dx, splat(max_square(kernel)));
            P = axis ? P + p : p;
            third = axis ? third + s->third[axis] * p : s->third[axis] * p;
            squares = axis ? squares + p * p : p * p;
        }
        k[i + u] = g[0][u] - g[1][u] * s->first + g[2][u] * (0.5 * P + s->second) - g[3][u] * third
                   + g[4][u] * (0.125 * P * P - 0.05 * squares);
    }
}

INLINE void far_loop(const int kernel, int dim, const box_series *s, const vec *x, operand b,
                     const vec *r2, vec *restrict k, int n)
{
    if (dim == 2)
        IN_CHAINS(n, far_step, kernel, 2, s, x, b, r2, k);
    else
        for (int i = 0; i < n; i++)
            far_step(kernel, dim, s, x, b, r2, k, i, 1);
}

/* The groups come in spatial order, so few vectors hold a near box. */
static void point_to_boxes(const sq_field *c, const box_series *s, operand a, operand boxes,
                           ptrdiff_t count, vec *k)
{
    vec x[SQ_BOX_DIM], r2[RUN] ALIGNED;

    for (int axis = 0; axis < c->dim; axis++)
        x[axis] = minimum(-minimum(-feature(a, axis, 0), splat(1e100)), splat(1e100));
    for (ptrdiff_t start = 0; start < count; start += RUN) {
        int n = (int)MIN(count - start, RUN), near[RUN], n_near = 0;
        operand b = from_vector(boxes, start);
        squared_distances(c->dim, (operand){x, 1}, b, n, r2);
        for (int i = 0; i < n; i++) {
            near[n_near] = i;
            n_near += any_below(r2[i], splat(s->near_square)) != 0;
        }
        if (c->kernel != SQ_GAUSSIAN)
            FOR_KERNEL(c->kernel, far_loop, c->dim, s, x, b, r2, k + start, n)
        for (int j = 0; j < n_near; j++) {
            /* Only the near lanes change, so the result does not depend on the vector width. */
            int i = near[j];
            vec exact = near_average(c, s, x, from_vector(b, i));
            k[start + i] = blend((mask)(r2[i] < s->near_square), exact, k[start + i]);
        }
    }
}

/* Correlations of queries, which are points or groups, with `count` vectors of groups. */
INLINE void from_queries(const sq_field *c, const box_series *s, operand a, int is_point, operand b,
                         ptrdiff_t count, vec *k)
{
    if (is_point && c->support == SQ_BOX)
        point_to_boxes(c, s, a, b, count, k);
    else
        correlate(c, a, is_point, b, count, k, NO_SLOPES);
}

#endif
