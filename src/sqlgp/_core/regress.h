/* Many small regressions at once, one in each lane: the inner loop of the Vecchia solver.
 *
 * Rows 0..k-1 of a problem are the neighbours and row k is the response. A further row for each
 * column y carries the neighbours' values through the same elimination, so one Cholesky sweep
 * yields L, L^-1 k and L^-1 y. Rows are packed one after another, each up to its diagonal. */
#ifndef SQ_REGRESS_H
#define SQ_REGRESS_H

#include "occasions.h"

/* An empty slot is a neighbour so noisy that its weight vanishes. */
#define EMPTY_NOISE 1e60

typedef struct {
    ptrdiff_t k;
    vec *features;   /* (width, k + 1) */
    vec *directions; /* (n_directions, k + 1) */
    vec *L;          /* packed rows; the diagonal holds reciprocals once factored */
    slopes dk;       /* packed rows for each length scale */
    vec *errors;     /* (n_columns,) the response's values, and then those less their means */
    vec *change;     /* (k + 1,) */
    vec *whitened;   /* (directions and length scales, k + 1) */
    vec *room;       /* for `among_occasions` */
} batch;

INLINE int slope_count(const sq_correlations *c, const sq_local *job)
{
    return c->slopes + (job->occasions ? SQ_TIME_SLOPES : 0);
}

INLINE ptrdiff_t row_start(ptrdiff_t i) { return i * (i + 1) / 2; }
INLINE vec *column_row(const batch *b, int column) { return b->L + row_start(b->k + 1 + column); }

/* Fills the lanes with problems [first, first + LANES); spare lanes repeat the last one. */
static void assemble(const sq_correlations *c, const sq_local *job, ptrdiff_t first, batch *b)
{
    const sq_targets *t = job->responses ? NULL : job->targets;
    ptrdiff_t k = job->k, members = k + !t, problem[LANES], m = job->occasions ? job->occasions->n : c->m;
    vec *target_row = b->L + row_start(k), *diagonal = b->change;

    UNROLLED(lane, LANES) problem[lane] = MIN(first + lane, job->n - 1);
    for (ptrdiff_t i = 0; i < members; i++) {
        indices at;
        vec empty = splat(0);
        UNROLLED(lane, LANES) {
            at[lane] = i < k ? job->neighbors[problem[lane] * k + i] : job->responses[problem[lane]];
            if (at[lane] < 0) {
                at[lane] = 0;
                empty[lane] = EMPTY_NOISE;
            }
        }
        if (job->occasions) /* an empty slot repeats the response, so that it adds no place */
            UNROLLED(lane, LANES) b->features[i][lane] = empty[lane] ? job->responses[problem[lane]] : at[lane];
        for (int f = 0; !job->occasions && f < c->width; f++)
            b->features[f * (k + 1) + i] = gather(c->features + f * c->padded, at);
        diagonal[i] = gather(job->diagonal, at) + empty;
        for (int column = 0; column < job->n_columns; column++) {
            vec *entry = i < k ? column_row(b, column) + i : b->errors + column;
            if (job->has_own_column)
                UNROLLED(lane, LANES) (*entry)[lane] = job->columns[problem[lane] * (k + 1) + i];
            else
                *entry = gather(job->columns + column * m, at);
        }
        for (int d = 0; job->with_gradient && d < job->n_directions; d++)
            b->directions[d * (k + 1) + i] = gather(job->directions + d * m, at);
    }
    for (int f = 0; t && f < (t->are_points ? c->dim : c->width); f++)
        UNROLLED(lane, LANES) b->features[f * (k + 1) + k][lane] = target_feature(c, t, problem[lane], f);

    operand rows = {b->features, k + 1};
    if (job->occasions)
        among_occasions(c, job->occasions, b->features, members, b->L, b->dk, b->room);
    for (ptrdiff_t i = 0; i < members; i++) {
        slopes dk = {b->dk.at ? b->dk.at + row_start(i) : NULL, b->dk.stride};
        if (!job->occasions)
            correlate(c, from_vector(rows, i), 0, rows, i + 1, b->L + row_start(i), dk);
        b->L[row_start(i) + i] += diagonal[i];
    }
    if (t)
        correlate(c, from_vector(rows, k), t->are_points, rows, k, target_row, NO_SLOPES);
    for (int lane = 0; t && t->member_of && lane < LANES; lane++) {
        int32_t place = t->member_of[problem[lane]];
        for (ptrdiff_t i = 0; place >= 0 && i < k; i++)
            if (job->neighbors[problem[lane] * k + i] == place)
                target_row[i][lane] += t->effects[place];
    }
}

/* Entries [i, i + n) of column j, given the columns before it. */
INLINE void eliminate(vec *L, ptrdiff_t j, ptrdiff_t i, const int n)
{
    const vec *pivot_row = L + row_start(j);
    vec *row[CHAINS], sum[CHAINS];

    UNROLLED(u, n) {
        row[u] = L + row_start(i + u);
        sum[u] = row[u][j];
    }
    for (ptrdiff_t p = 0; p < j; p++) {
        vec entry = pivot_row[p];
        UNROLLED(u, n) sum[u] -= row[u][p] * entry;
    }
    UNROLLED(u, n) row[u][j] = sum[u] * pivot_row[j];
}

INLINE vec row_product(const vec *a, const vec *b, ptrdiff_t n)
{
    vec even = splat(0), odd = splat(0);
    ptrdiff_t i = 0;

    for (; i + 1 < n; i += 2) {
        even += a[i] * b[i];
        odd += a[i + 1] * b[i + 1];
    }
    return i < n ? even + odd + a[i] * b[i] : even + odd;
}

/* Factors k rows and carries the rest through. A lane whose pivot is too small turns to NaN. */
static void factor(vec *L, ptrdiff_t k, ptrdiff_t rows, double min_pivot)
{
    for (ptrdiff_t j = 0; j < k; j++) {
        vec *row = L + row_start(j), pivot = row[j] - row_product(row, row, j);
        if (any_below(pivot, splat(min_pivot)))
            pivot = blend((mask)(pivot < min_pivot), splat(NAN), pivot);
        root_and_inverse(pivot, &row[j]);
        ptrdiff_t i = j + 1;
        for (; i + CHAINS <= rows; i += CHAINS)
            eliminate(L, j, i, CHAINS);
        for (; i + 2 <= rows; i += 2)
            eliminate(L, j, i, 2);
        if (i < rows)
            eliminate(L, j, i, 1);
    }
}

/* x <- L^-T x */
static void back_substitute(const vec *L, ptrdiff_t k, vec *restrict x)
{
    for (ptrdiff_t i = k - 1; i >= 0; i--) {
        const vec *row = L + row_start(i);
        vec solved = x[i] *= row[i];
        for (ptrdiff_t p = 0; p < i; p++)
            x[p] -= row[p] * solved;
    }
}

/* x <- L^-1 x */
static void forward_substitute(const vec *L, ptrdiff_t k, vec *restrict x)
{
    for (ptrdiff_t i = 0; i < k; i++) {
        const vec *row = L + row_start(i);
        x[i] = (x[i] - row_product(row, x, i)) * row[i];
    }
}

/* A term's information is that of its variance, and that of its weights: with t = L^-1 D u over the
 * neighbours, (u' D u / d)^2 / 2 + t' t / d. */
static void add_information(const sq_local *job, batch *b, int p, int size, vec relative, vec precision)
{
    ptrdiff_t k = b->k;
    vec *t = b->whitened + p * (k + 1);
    for (ptrdiff_t i = 0; i < k; i++)
        t[i] = b->change[i];
    forward_substitute(b->L, k, t);
    t[k] = relative;
    for (int q = 0; q <= p; q++) {
        const vec *other = b->whitened + q * (k + 1);
        double sum = total(0.5 * relative * other[k] + row_product(t, other, k) * precision);
        job->information[p * size + q] += sum;
        job->information[q * size + p] += q < p ? sum : 0;
    }
}

/* t <- D u, for a symmetric D in packed rows. */
static void symmetric_product(const vec *D, const vec *u, ptrdiff_t n, vec *restrict t)
{
    for (ptrdiff_t i = 0; i < n; i++) {
        const vec *row = D + row_start(i);
        vec even = row[i] * u[i], odd = splat(0), entry = u[i];
        ptrdiff_t p = 0;
        for (; p + 1 < i; p += 2) {
            even += row[p] * u[p];
            odd += row[p + 1] * u[p + 1];
            t[p] += row[p] * entry;
            t[p + 1] += row[p + 1] * entry;
        }
        if (p < i) {
            even += row[p] * u[p];
            t[p] += row[p] * entry;
        }
        t[i] = even + odd;
    }
}

/* A term adds log d and e e' / d, for the response's errors e and their variance d. With
 * u = (-weights, 1) and a = (C^-1 y, 0) for each column, a change D in the matrix moves d by u' D u
 * and each e by -a' D u. `precision` is 1 / d, and 0 in the spare lanes. */
static void add_gradient(const sq_correlations *c, const sq_local *job, batch *b, vec precision)
{
    ptrdiff_t k = b->k;
    int n = job->n_columns;
    vec *u = b->L + row_start(k), *Du = b->change;

    for (int column = 0; column < n; column++)
        back_substitute(b->L, k, column_row(b, column));
    for (ptrdiff_t i = 0; i < k; i++)
        u[i] = -u[i];
    u[k] = splat(1);
    for (int p = 0; p < job->n_directions + slope_count(c, job); p++) {
        double *sums = job->sums + (1 + p) * (1 + n * n);
        for (ptrdiff_t i = 0; p < job->n_directions && i <= k; i++)
            Du[i] = b->directions[p * (k + 1) + i] * u[i];
        if (p >= job->n_directions)
            symmetric_product(b->dk.at + (p - job->n_directions) * b->dk.stride, u, k + 1, Du);
        vec relative = row_product(u, Du, k + 1) * precision;
        sums[0] += total(relative);
        if (job->information)
            add_information(job, b, p, job->n_directions + slope_count(c, job), relative, precision);
        for (int y = 0; y < n; y++) {
            vec moved = (0.5 * relative * b->errors[y] + row_product(column_row(b, y), Du, k)) * precision;
            for (int x = 0; x < n; x++)
                sums[1 + x * n + y] += total(b->errors[x] * moved);
        }
    }
}

static int solve_batch(const sq_correlations *c, const sq_local *job, ptrdiff_t first, batch *b)
{
    ptrdiff_t k = job->k;
    int lanes = (int)MIN(LANES, job->n - first), n = job->n_columns, status = SQ_OK;
    vec *z = b->L + row_start(k);

    assemble(c, job, first, b);
    factor(b->L, k, k + 1 + n, job->min_pivot);
    vec explained = row_product(z, z, k);
    for (int column = 0; column < n; column++) {
        vec mean = row_product(z, column_row(b, column), k);
        for (int lane = 0; job->means && lane < lanes; lane++)
            job->means[column * job->n + first + lane] = mean[lane];
        if (job->responses)
            b->errors[column] -= mean;
    }
    if (job->weights || job->with_gradient)
        back_substitute(b->L, k, z);
    for (int lane = 0; lane < lanes; lane++) {
        if (isnan(explained[lane]))
            status = SQ_NOT_POSITIVE;
        if (job->explained)
            job->explained[first + lane] = explained[lane];
        for (ptrdiff_t i = 0; job->weights && i < k; i++)
            job->weights[(first + lane) * k + i] = z[i][lane];
    }
    if (!job->sums || status)
        return status;

    vec d = z[k] - explained, precision = splat(0);
    if (any_below(d, splat(job->min_pivot)))
        return SQ_NOT_POSITIVE;
    for (int lane = 0; lane < lanes; lane++) {
        job->sums[0] += log(d[lane]);
        precision[lane] = 1;
    }
    precision /= d;
    for (int x = 0; x < n; x++)
        for (int y = 0; y < n; y++)
            job->sums[1 + x * n + y] += total(b->errors[x] * b->errors[y] * precision);
    if (job->with_gradient)
        add_gradient(c, job, b, precision);
    return SQ_OK;
}

static int regress(const sq_correlations *c, const sq_local *job)
{
    ptrdiff_t k = job->k, triangle = row_start(k + 1 + job->n_columns);
    ptrdiff_t n_slopes = job->with_gradient ? slope_count(c, job) : 0;
    ptrdiff_t rows = c->width + 2 * job->n_directions + n_slopes + 1;
    ptrdiff_t room = job->occasions ? occasions_room(c, k + 1, job->with_gradient * c->slopes) : 0;
    void *block;
    batch b = {.k = k, .L = allocate((1 + n_slopes) * triangle + rows * (k + 1) + job->n_columns + room, &block)};
    if (!b.L)
        return SQ_NO_MEMORY;
    b.dk = (slopes){n_slopes ? b.L + triangle : NULL, triangle};
    b.change = b.L + (1 + n_slopes) * triangle;
    b.features = b.change + k + 1;
    b.directions = b.features + c->width * (k + 1);
    b.whitened = b.directions + job->n_directions * (k + 1);
    b.errors = b.whitened + (job->n_directions + n_slopes) * (k + 1);
    b.room = b.errors + job->n_columns;
    /* A failure spoils the sums, but otherwise only its own problem. */
    int status = SQ_OK;
    for (ptrdiff_t first = 0; first < job->n && !(status && job->sums); first += LANES)
        status |= solve_batch(c, job, first, &b);
    free(block);
    return status;
}

#endif
