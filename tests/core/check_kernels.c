/* Checks every vector kernel and the k-d tree against plain scalar C, where Python cannot go:
 * cross-compiled under an emulator. Arrays have their exact sizes, for the sanitizers' sake. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "kdtree.h"
#include "tiling.h"

#define EACH(i, n) for (int i = 0; i < (n); i++)
#define NEW(type, n) ((type *)keep(calloc((n), sizeof(type))))

enum { SQ_LAPLACIAN, SQ_GAUSSIAN }; /* the first two of profiles.h */
enum { MOST_DIM = 3, PATCH_NODES = 9, COLUMNS = 2, BLOCK = 1 + COLUMNS * COLUMNS, K = 7, QUERIES = 37 };
static const double TIGHT = 1e-11;

static char context[80];
static long n_checks, n_failures;
static void *blocks[256];
static int n_blocks;

static void *keep(void *block) { return blocks[n_blocks++] = block; }

static void release(void)
{
    while (n_blocks)
        free(blocks[--n_blocks]);
}

static double uniform(void)
{
    static uint64_t state = 1;
    state = state * 6364136223846793005u + 1442695040888963407u;
    return (double)(state >> 11) * 0x1p-53;
}

static double *randoms(int n, double low, double high)
{
    double *x = NEW(double, n);
    EACH(i, n) x[i] = low + (high - low) * uniform();
    return x;
}

static void expect(const char *what, double found, double wanted, double tolerance)
{
    n_checks++;
    if (!(fabs(found - wanted) <= tolerance * (1 + fabs(wanted))) && n_failures++ < 20)
        printf("%s: %s is %.17g, not %.17g\n", context, what, found, wanted);
}

/* A point or a place, as weighted nodes. */
typedef struct {
    int n;
    double x[27][MOST_DIM], weight[27];
} shape;

static shape shape_of(const sq_correlations *c, int support, const double *features, ptrdiff_t stride)
{
    shape s = {.n = support == SQ_POINT ? 1 : support == SQ_BOX ? pow(3, c->dim) : PATCH_NODES};
    EACH(node, s.n) {
        const double *at = features + (support == SQ_PATCH ? node * (c->dim + 1) * stride : 0);
        s.weight[node] = support == SQ_PATCH ? at[c->dim * stride] : 1;
        for (int axis = 0, rest = node; axis < c->dim; axis++, rest /= 3) {
            s.x[node][axis] = at[axis * stride];
            if (support == SQ_BOX) {
                s.x[node][axis] += (rest % 3 - 1) * sqrt(0.15) * c->step[axis];
                s.weight[node] *= rest % 3 == 1 ? 8 / 18. : 5 / 18.;
            }
        }
    }
    return s;
}

static shape place(const sq_correlations *c, int j)
{
    return shape_of(c, c->support, c->features + j, c->padded);
}

typedef struct {
    double k, slope[MOST_DIM + SQ_TIME_SLOPES];
} entry;

static entry correlation(const sq_correlations *c, shape a, shape b)
{
    entry sum = {0};
    EACH(i, a.n) EACH(j, b.n) {
        double squares[MOST_DIM], r2 = 0;
        EACH(axis, c->dim) {
            double gap = a.x[i][axis] - b.x[j][axis];
            r2 += squares[axis] = gap * gap;
        }
        double r = sqrt(r2), e = exp(c->kernel == SQ_GAUSSIAN ? -r2 / 2 : -r);
        double value[] = {1, 1, 1 + r, 1 + r + r2 / 3}, rate[] = {r ? 1 / r : 0, 1, 1, (1 + r) / 3};
        e *= a.weight[i] * b.weight[j];
        sum.k += e * value[c->kernel];
        EACH(axis, c->dim) sum.slope[c->slopes > 1 ? axis : 0] += e * rate[c->kernel] * squares[axis];
    }
    return sum;
}

/* Places on a grid of 9 cells a side (in one dimension, a line), shuffled, some of them twice. */
enum { SIDE = 9 };

static sq_correlations make_places(int kernel, int support, int dim, int slopes, int m)
{
    int padded = (m + SQ_PAD - 1) / SQ_PAD * SQ_PAD;
    int width = support == SQ_PATCH ? PATCH_NODES * (dim + 1) + 2 : dim;
    double *features = NEW(double, width * padded);
    sq_correlations c = {kernel, support, dim, width, slopes, m, padded, features,
                  randoms(dim, -1, 1), randoms(dim, 0.5, 2), {0.3, 0.4, 0.25}};

    EACH(j, m) EACH(axis, dim) {
        double centre = floor(SIDE * uniform()) * c.step[axis];
        features[axis * padded + j] = centre;
        EACH(node, support == SQ_PATCH ? PATCH_NODES : 0) {
            features[(node * (dim + 1) + axis) * padded + j] = centre + 0.2 * uniform();
            features[(node * (dim + 1) + dim) * padded + j] = (node + 1) / 45.;
        }
    }
    EACH(f, width) for (int j = m; j < padded; j++)
        features[f * padded + j] = features[f * padded + m - 1];
    return c;
}

/* A table too small for the grid, so that both its entries and the way round it are used. */
static void add_table(const sq_kernels *run, sq_correlations *c)
{
    int side = SIDE - 3, size = pow(side, c->dim);
    sq_correlations offsets = make_places(c->kernel, SQ_BOX, c->dim, c->slopes, size);
    double *at = (double *)offsets.features, *table = NEW(double, (1 + c->slopes) * offsets.padded);

    EACH(j, size) for (int axis = c->dim - 1, rest = j; axis >= 0; axis--, rest /= side)
        at[axis * offsets.padded + j] = rest % side * c->step[axis];
    expect("status", run->tabulate(&offsets, 1, 0, offsets.padded, table), SQ_OK, 0);
    EACH(j, size) {
        entry wanted = correlation(c, place(&offsets, 0), place(&offsets, j));
        expect("tabulate", table[j], wanted.k, TIGHT);
        EACH(p, c->slopes)
            expect("tabulated slope", table[(1 + p) * offsets.padded + j], wanted.slope[p], TIGHT);
    }
    c->table = table;
    c->table_size = offsets.padded;
    EACH(axis, c->dim) c->table_shape[axis] = side;
}

static void add_grid_lines(sq_correlations *c)
{
    double *grid_lines = NEW(double, c->dim * SIDE);
    int32_t *start = NEW(int32_t, c->dim + 1), *of = NEW(int32_t, c->m * c->dim);

    EACH(axis, c->dim) {
        start[axis + 1] = (axis + 1) * SIDE;
        EACH(t, SIDE) grid_lines[start[axis] + t] = t * c->step[axis];
        EACH(j, c->m)
            of[j * c->dim + axis] = start[axis] + lround(c->features[axis * c->padded + j] / c->step[axis]);
    }
    c->grid_lines = grid_lines, c->line_start = start, c->line_of = of;
}

static void check_dense(const sq_kernels *run, const sq_correlations *c, const entry *among)
{
    int m = c->m, ld = c->padded;
    double *A = NEW(double, m * ld), *diagonal = NEW(double, ld), *sums = NEW(double, c->slopes);
    double *inverse = randoms(m * ld, -1, 1), *alpha = randoms(ld, -1, 1), wanted[MOST_DIM] = {0};

    memset(alpha + m, 0, (ld - m) * sizeof(double));
    expect("status", run->diagonal(c, diagonal), SQ_OK, 0);
    expect("status", run->fill(c, A, ld, 0, 13) | run->fill(c, A, ld, 13, m), SQ_OK, 0);
    EACH(j, m) {
        expect("diagonal", diagonal[j], among[j * m + j].k, TIGHT);
        for (int i = j; i < m; i++) {
            double G = (alpha[i] * alpha[j] - inverse[j * ld + i]) / (i == j ? 2 : 1);
            expect("fill", A[j * ld + i], among[j * m + i].k, TIGHT);
            EACH(p, c->slopes) wanted[p] += G * among[j * m + i].slope[p];
        }
    }
    double *layers = NEW(double, (1 + c->slopes) * m * ld);
    expect("status", run->fill_slopes(c, layers, ld, m * ld, 0, 13) | run->fill_slopes(c, layers, ld, m * ld, 13, m),
           SQ_OK, 0);
    EACH(j, m) for (int i = j; i < m; i++) {
        expect("fill with slopes", layers[j * ld + i], among[j * m + i].k, TIGHT);
        EACH(p, c->slopes) expect("filled slope", layers[((1 + p) * m + j) * ld + i], among[j * m + i].slope[p], TIGHT);
    }
    double *products = randoms(c->slopes * c->padded, 0, 0);
    expect("status", run->contract(c, inverse, ld, alpha, 0, 13, sums, products), SQ_OK, 0);
    expect("status", run->contract(c, inverse, ld, alpha, 13, m, sums, products), SQ_OK, 0);
    EACH(p, c->slopes) expect("contract", sums[p], wanted[p], TIGHT);
}

/* The inverse and log determinant of the covariance of some places, by Gauss-Jordan. */
static double invert(const sq_correlations *c, const entry *among, const double *diagonal,
                     const int32_t *members, int n, double B[K + 1][K + 1])
{
    double log_det = 0;

    EACH(i, n) EACH(j, n)
        B[i][j] = among[members[i] * c->m + members[j]].k + (i == j) * diagonal[members[i]];
    EACH(p, n) {
        double pivot = B[p][p];
        log_det += log(pivot);
        B[p][p] = 1;
        EACH(j, n) B[p][j] /= pivot;
        EACH(i, n) if (i != p) {
            double factor = B[i][p];
            B[i][p] = 0;
            EACH(j, n) B[i][j] -= factor * B[p][j];
        }
    }
    return log_det;
}

/* Adds `sign` times the sums that kernels.h lists, for the joint density of some places. In place
 * of each M stands (M + M') / 2. */
static void add_density(const sq_correlations *c, const entry *among, const sq_local *job,
                        const int32_t *members, int n, double sign, double *sums)
{
    double B[K + 1][K + 1], alpha[COLUMNS][K + 1] = {{0}};

    sums[0] += sign * invert(c, among, job->diagonal, members, n, B);
    EACH(x, COLUMNS) EACH(i, n) EACH(j, n) alpha[x][i] += B[i][j] * job->columns[x * c->m + members[j]];
    EACH(x, COLUMNS) EACH(y, COLUMNS) EACH(i, n)
        sums[1 + x * COLUMNS + y] += sign * alpha[x][i] * job->columns[y * c->m + members[i]];
    EACH(p, 1 + c->slopes) EACH(i, n) EACH(j, n) {
        double *block = sums + (1 + p) * BLOCK;
        double change = sign * (p ? among[members[i] * c->m + members[j]].slope[p - 1]
                                  : (i == j) * job->directions[members[i]]);
        block[0] += B[i][j] * change;
        EACH(x, COLUMNS) EACH(y, COLUMNS) block[1 + x * COLUMNS + y] += alpha[x][i] * change * alpha[y][j] / 2;
    }
}

/* Problem q is on the places after place q, with its last q % 3 places empty. */
static sq_local make_job(const sq_correlations *c)
{
    int32_t *neighbors = NEW(int32_t, QUERIES * K);

    EACH(q, QUERIES) EACH(i, K) neighbors[q * K + i] = i < K - q % 3 ? (q + 1 + i) % c->m : -1;
    return (sq_local){.n = QUERIES, .k = K, .neighbors = neighbors, .diagonal = randoms(c->m, 0.1, 1),
                      .n_columns = COLUMNS, .columns = randoms(COLUMNS * c->m, -1, 1),
                      .n_directions = 1, .directions = randoms(c->m, 0, 1), .min_pivot = 1e-12};
}

static void check_likelihood(const sq_kernels *run, const sq_correlations *c, const entry *among)
{
    sq_local job = make_job(c);
    int32_t *responses = NEW(int32_t, QUERIES);
    double wanted[(2 + MOST_DIM) * BLOCK] = {0};

    EACH(q, QUERIES) {
        int32_t members[K + 1] = {responses[q] = q};
        memcpy(members + 1, job.neighbors + q * K, K * sizeof(int32_t));
        add_density(c, among, &job, members, 1 + K - q % 3, 1, wanted);
        add_density(c, among, &job, members + 1, K - q % 3, -1, wanted);
    }
    job.responses = responses, job.sums = NEW(double, (2 + c->slopes) * BLOCK), job.with_gradient = 1;
    expect("status", run->regress(c, &job), SQ_OK, 0);
    EACH(p, 2 + c->slopes) {
        const double *found = job.sums + p * BLOCK;
        expect("log determinant", found[0], wanted[p * BLOCK], TIGHT);
        EACH(x, COLUMNS) EACH(y, COLUMNS)
            expect("cross product", (found[1 + x * COLUMNS + y] + found[1 + y * COLUMNS + x]) / 2,
                   wanted[p * BLOCK + 1 + x * COLUMNS + y], TIGHT);
    }
    /* The first column again, laid out for each problem. */
    double *own = NEW(double, QUERIES * (K + 1));
    EACH(q, QUERIES) EACH(i, K + 1) {
        int at = i < K ? job.neighbors[q * K + i] : q;
        own[q * (K + 1) + i] = at < 0 ? 0 : job.columns[at];
    }
    job.has_own_column = job.n_columns = 1, job.columns = own, job.sums = NEW(double, (2 + c->slopes) * 2);
    expect("status", run->regress(c, &job), SQ_OK, 0);
    EACH(p, 2 + c->slopes) EACH(i, 2) expect("own column", job.sums[2 * p + i], wanted[p * BLOCK + i], TIGHT);
    job.min_pivot = 10;
    expect("status of a small pivot", run->regress(c, &job), SQ_NOT_POSITIVE, 0);
}

/* The covariance of the occasions, with its slopes. Without `shares`, that of the field alone. */
static entry *among_occasions(const sq_correlations *c, const entry *among, const sq_occasions *o, int shares)
{
    entry *found = NEW(entry, o->n * o->n);

    EACH(i, o->n) EACH(j, o->n) {
        entry space = among[o->place[i] * c->m + o->place[j]], *e = found + i * o->n + j;
        double gap = fabs(o->time[i] - o->time[j]) / o->unit, R = (1 + o->smooth * gap) * exp(-gap);
        double same = shares && o->place[i] == o->place[j], *own = e->slope + c->slopes;
        e->k = space.k * (1 + o->moving_field * R) + same * (o->lasting + o->moving_place * R);
        EACH(p, c->slopes) e->slope[p] = space.slope[p] * (1 + o->moving_field * R);
        own[0] = same, own[1] = space.k * R, own[2] = same * R;
        double moving = o->moving_field * space.k + o->moving_place * same;
        own[3] = moving * gap * (R - o->smooth * exp(-gap)), own[4] = moving * gap * exp(-gap);
    }
    return found;
}

/* There are more occasions than places, and a problem has from one place to nearly K + 1. */
static void check_occasions(const sq_kernels *run, const sq_correlations *c, const entry *among)
{
    sq_correlations all = {.m = c->m + 9, .slopes = c->slopes + SQ_TIME_SLOPES};
    int32_t *place = NEW(int32_t, all.m), *responses = NEW(int32_t, QUERIES);
    sq_occasions o = {all.m, place, randoms(all.m, 0, 5), 0.2, 0.7, 0.3, 1.5, 0.6, 0};
    double wanted[(2 + MOST_DIM + SQ_TIME_SLOPES) * BLOCK] = {0};
    sq_local job = make_job(&all);

    EACH(i, all.m) place[i] = i < 10 ? c->m - 1 : uniform() * (i < 25 ? 3 : c->m);
    const entry *whole = among_occasions(c, among, &o, 1), *field = among_occasions(c, among, &o, 0);
    EACH(q, QUERIES) {
        int32_t members[K + 1] = {responses[q] = q};
        memcpy(members + 1, job.neighbors + q * K, K * sizeof(int32_t));
        add_density(&all, whole, &job, members, 1 + K - q % 3, 1, wanted);
        add_density(&all, whole, &job, members + 1, K - q % 3, -1, wanted);
    }
    job.occasions = &o, job.responses = responses;
    job.sums = NEW(double, (2 + all.slopes) * BLOCK), job.with_gradient = 1;
    expect("status", run->regress(c, &job), SQ_OK, 0);
    EACH(p, 2 + all.slopes) {
        const double *found = job.sums + p * BLOCK;
        expect("log determinant of occasions", found[0], wanted[p * BLOCK], TIGHT);
        EACH(x, COLUMNS) EACH(y, COLUMNS)
            expect("cross product of occasions", (found[1 + x * COLUMNS + y] + found[1 + y * COLUMNS + x]) / 2,
                   wanted[p * BLOCK + 1 + x * COLUMNS + y], TIGHT);
    }

    job.sums = NULL, job.with_gradient = 0, job.weights = NEW(double, QUERIES * K);
    for (o.is_apart = 0; o.is_apart < 2; o.is_apart++) {
        expect("status", run->regress(c, &job), SQ_OK, 0);
        EACH(q, QUERIES) {
            const int32_t *near = job.neighbors + q * K;
            int n = K - q % 3;
            double B[K + 1][K + 1];
            invert(&all, whole, job.diagonal, near, n, B);
            EACH(i, K) {
                double weight = 0;
                EACH(j, i < n ? n : 0) weight += B[i][j] * (o.is_apart ? field : whole)[q * all.m + near[j]].k;
                expect("weight of an occasion", job.weights[q * K + i], weight, TIGHT);
            }
        }
    }
}

/* Against the direct sums, which have been checked. */
static void check_tiles(const sq_kernels *run, const sq_correlations *c, const sq_targets *targets,
                        const double *alpha, const double *packed, const double *means, const double *explained)
{
    int panels = (c->m + SQ_PANEL - 1) / SQ_PANEL, size = panels * (panels + 1) / 2 * SQ_PANEL * SQ_PANEL;
    double *small = NEW(double, size), *inverse = NEW(double, size), shrunk = 1e-3;
    EACH(i, size) small[i] = shrunk * packed[i]; /* so that some variance is left */
    EACH(p, panels) run->invert(c->m, small, p, inverse);

    sq_tiling t = {c, {c->dim}};
    EACH(a, c->dim) t.chart.origin[a] = c->centre[a], t.chart.low[a] = -4, t.chart.high[a] = 8;
    expect("status", sq_make_tiling(&t), SQ_OK, 0);
    sq_expansion mean = {&t, 1, alpha, .order = {c->dim > 1 ? 20 : 24}};
    sq_expansion rest = {&t, COLUMNS - 1, alpha + c->padded, 1, inverse, targets->effects, .order = {c->dim > 1 ? 16 : 24}};
    EACH(i, 2) {
        expect("status", sq_make_expansion(i ? &rest : &mean, 1e9), SQ_OK, 0);
        expect("status", run->expand(i ? &rest : &mean, 0, 1), SQ_OK, 0);
    }
    double *found = NEW(double, COLUMNS * QUERIES), *norms = NEW(double, QUERIES);
    ptrdiff_t unanswered;
    expect("status", run->score(&mean, &rest, targets->rows, targets, found, norms, &unanswered), SQ_OK, 0);
    EACH(q, QUERIES) {
        expect("tiled mean", found[q], means[q], 1e-7);
        if (isnan(norms[q]) && targets->member_of[q] >= 0) { /* its own place is far */
            unanswered--;
            continue;
        }
        expect("tiled column", found[QUERIES + q], means[QUERIES + q], 1e-5);
        expect("tiled variance", norms[q], shrunk * shrunk * explained[q], 1e-4);
    }
    expect("unanswered", unanswered, 0, 0);
    sq_free_expansion(&mean);
    sq_free_expansion(&rest);
    sq_free_tiling(&t);
}

/* Runs of one point each, against the results that the job holds. */
static void check_runs(const sq_kernels *run, const sq_correlations *c, sq_local job)
{
    const double *means = job.means, *explained = job.explained;
    int32_t *starts = NEW(int32_t, QUERIES + 1);

    EACH(q, QUERIES + 1) starts[q] = q;
    job.means = NEW(double, COLUMNS * QUERIES), job.explained = NEW(double, QUERIES);
    expect("status", run->regress_runs(c, &job, starts), SQ_OK, 0);
    EACH(q, QUERIES) {
        int is_covered = job.targets->member_of[q] < 0;
        EACH(i, K) is_covered |= job.neighbors[q * K + i] == job.targets->member_of[q];
        expect("whether a run is answered", !isnan(job.explained[q]), is_covered, 0);
        EACH(x, is_covered * COLUMNS) expect("mean of a run", job.means[x * QUERIES + q], means[x * QUERIES + q], TIGHT);
        EACH(x, is_covered) expect("variance of a run", job.explained[q], explained[q], TIGHT);
    }
}

static void check_queries(const sq_kernels *run, const sq_correlations *c, const entry *among, int are_points)
{
    int m = c->m, ld = c->padded, width = are_points ? c->dim : c->width;
    int panels = (m + SQ_PANEL - 1) / SQ_PANEL;
    sq_correlations outside = make_places(c->kernel, c->support, c->dim, c->slopes, QUERIES);
    double *rows = randoms(QUERIES * width, -1, 3), *k = NEW(double, QUERIES * ld);
    int32_t *member_of = NEW(int32_t, QUERIES);
    sq_targets targets = {QUERIES, are_points, rows, member_of, randoms(m, 0, 0.1)};

    EACH(q, are_points ? 0 : QUERIES) EACH(f, width)
        rows[q * width + f] = outside.features[f * outside.padded + q];
    expect("status", run->gram(c, &targets, k), SQ_OK, 0);
    EACH(q, QUERIES) {
        double x[MOST_DIM];
        EACH(axis, c->dim) x[axis] = (rows[q * width + axis] - c->centre[axis]) * c->scale[axis];
        shape query = are_points ? shape_of(c, SQ_POINT, x, 1) : place(&outside, q);
        EACH(j, m)
            expect("gram", k[q * ld + j], correlation(c, query, place(c, j)).k, TIGHT);
        /* From here on, k is the covariance that the predictions must follow from. */
        member_of[q] = q % 2 ? (q + 2) % m : -1;
        if (member_of[q] >= 0)
            k[q * ld + member_of[q]] += targets.effects[member_of[q]];
    }

    double *W = randoms(m * m, -1, 1), *alpha = randoms(COLUMNS * ld, -1, 1);
    double *packed = NEW(double, panels * (panels + 1) / 2 * SQ_PANEL * SQ_PANEL);
    double *means = NEW(double, COLUMNS * QUERIES), *alone = NEW(double, QUERIES), *explained = NEW(double, QUERIES);
    EACH(x, COLUMNS) memset(alpha + x * ld + m, 0, (ld - m) * sizeof(double));
    EACH(i, m) EACH(j, i + 1) {
        int p = i / SQ_PANEL;
        packed[(p * (p + 1) / 2 * SQ_PANEL + j) * SQ_PANEL + i % SQ_PANEL] = W[i * m + j];
    }
    expect("status", run->predict(c, &targets, COLUMNS, alpha, packed, means, explained), SQ_OK, 0);
    expect("status", run->predict(c, &targets, 1, alpha, NULL, alone, NULL), SQ_OK, 0);
    EACH(q, QUERIES) {
        double dot[COLUMNS] = {0}, norm = 0;
        EACH(i, m) {
            double z = 0;
            EACH(j, i + 1) z += W[i * m + j] * k[q * ld + j];
            norm += z * z;
            EACH(x, COLUMNS) dot[x] += alpha[x * ld + i] * k[q * ld + i];
        }
        EACH(x, COLUMNS) expect("predicted mean", means[x * QUERIES + q], dot[x], TIGHT);
        expect("mean alone", alone[q], dot[0], TIGHT);
        expect("explained variance", explained[q], norm, TIGHT);
    }

    if (are_points && c->dim <= 2)
        check_tiles(run, c, &targets, alpha, packed, means, explained);

    sq_local job = make_job(c);
    job.targets = &targets;
    job.means = means, job.explained = explained, job.weights = NEW(double, QUERIES * K);
    expect("status", run->regress(c, &job), SQ_OK, 0);
    EACH(q, QUERIES) {
        const int32_t *near = job.neighbors + q * K;
        int n = K - q % 3;
        double B[K + 1][K + 1], dot[COLUMNS] = {0}, norm = 0;
        invert(c, among, job.diagonal, near, n, B);
        EACH(i, K) {
            double weight = 0;
            EACH(j, i < n ? n : 0) weight += B[i][j] * k[q * ld + near[j]];
            expect("kriging weight", job.weights[q * K + i], weight, TIGHT);
            EACH(x, i < n ? COLUMNS : 0) dot[x] += weight * job.columns[x * m + near[i]];
            norm += i < n ? weight * k[q * ld + near[i]] : 0;
        }
        EACH(x, COLUMNS) expect("kriged mean", means[x * QUERIES + q], dot[x], TIGHT);
        expect("kriged variance", explained[q], norm, TIGHT);
    }
    if (are_points)
        check_runs(run, c, job);
}

static void check_places(const sq_kernels *run, sq_correlations c)
{
    entry *among = NEW(entry, c.m * c.m);

    EACH(i, c.m) EACH(j, i + 1)
        among[i * c.m + j] = among[j * c.m + i] = correlation(&c, place(&c, i), place(&c, j));
    EACH(shortcuts, 2) {
        if (shortcuts && c.support == SQ_BOX)
            add_table(run, &c);
        if (shortcuts && c.support != SQ_PATCH && c.kernel == SQ_GAUSSIAN)
            add_grid_lines(&c);
        if (shortcuts && !c.table && !c.grid_lines)
            break;
        check_dense(run, &c, among);
        check_likelihood(run, &c, among);
        check_occasions(run, &c, among);
        EACH(are_points, 2) check_queries(run, &c, among, are_points);
    }
    release();
}

static void check_decay(const sq_kernels *run)
{
    enum { N = 8000 };
    double *x = NEW(double, N);

    EACH(i, N) x[i] = 69. * i / (N - 1);
    run->decay(x, N);
    EACH(i, N) expect("decay over exp", x[i] / exp(-(69. * i / (N - 1))), 1, 5e-15);
    release();
}

static double squared_distance(const double *a, const double *b, int dim)
{
    double sum = 0;
    EACH(axis, dim) sum += (a[axis] - b[axis]) * (a[axis] - b[axis]);
    return sum;
}

/* Whole coordinates make many ties, which must go to the lower index. */
static void check_tree(int m, int dim)
{
    int nodes = sq_tree_nodes(m);
    double *raw = randoms(m * dim, 0, 20), *points = NEW(double, m * dim), *gap = NEW(double, m);
    int32_t *order = NEW(int32_t, m), *seen = NEW(int32_t, m);

    snprintf(context, sizeof context, "tree of %d points in %d dimensions", m, dim);
    EACH(i, m) order[i] = i;
    sq_spatial_order(raw, m, dim, order);
    EACH(i, m) expect("repeats in the spatial order", seen[order[i]]++, 0, 0);
    EACH(i, dim == 1 ? m / 8 * 8 - 8 : 0)
        expect("runs in order on a line", raw[order[i]] < raw[order[i / 8 * 8 + 8]], 1, 0);
    EACH(i, m) EACH(axis, dim) points[i * dim + axis] = floor(raw[order[i] * dim + axis]);
    sq_tree tree = {m, dim, points, NEW(double, nodes * 2 * dim), NEW(int32_t, m), NEW(int32_t, nodes)};
    sq_tree_bound(&tree);
    sq_tree_max_min(&tree, m / 2, gap, NEW(int32_t, nodes), order);

    EACH(i, m) gap[i] = INFINITY;
    for (int rank = 0, next = m / 2; rank < m; rank++) {
        int chosen = next;
        expect("max-min order", order[rank], chosen, 0);
        gap[chosen] = -1;
        EACH(i, m) gap[i] = fmin(gap[i], squared_distance(points + i * dim, points + chosen * dim, dim));
        next = 0;
        EACH(i, m) next = gap[i] > gap[next] ? i : next;
    }
    EACH(earlier, 2) EACH(q, m) {
        int32_t found[K], before = earlier ? tree.rank[q] : -1;
        double distance[K];
        sq_tree_nearest(&tree, points + q * dim, K, q, before, distance, found);
        EACH(i, m) {
            int allowed = i != q && (!earlier || tree.rank[i] < before);
            gap[i] = allowed ? squared_distance(points + i * dim, points + q * dim, dim) : INFINITY;
        }
        int n_found = 0;
        EACH(j, K) n_found += found[j] >= 0;
        EACH(j, K) {
            int best = 0, hits = 0;
            EACH(i, m) best = gap[i] < gap[best] ? i : best;
            EACH(i, K) hits += found[i] == best;
            expect("nearest neighbour", j < n_found && hits == 1, isfinite(gap[best]) != 0, 0);
            gap[best] = INFINITY;
        }
    }
    release();
}

static void check_trend(const sq_kernels *run)
{
    enum { P = 5, Q = 3 };
    double *x = randoms(QUERIES * P, -1, 1), *kriged = randoms(Q * QUERIES, -1, 1);
    double *mean = NEW(double, QUERIES), *variance = NEW(double, QUERIES);
    sq_trend t = {QUERIES, P, Q, x, {P, 1}, randoms(P, -1, 1), randoms(P, -1, 1), randoms(Q, -1, 1),
                  randoms(Q * P, -1, 1), kriged, {1, QUERIES}, NULL, 2.5, 1};

    expect("status of the trend", run->add_trend(&t, mean, variance), SQ_OK, 0);
    EACH(i, QUERIES) {
        double added = 0, squares = 0;
        EACH(j, P) added += t.slopes[j] * (x[i * P + j] - t.centre[j]);
        EACH(a, Q) {
            double loading = t.at_centre[a] - kriged[a * QUERIES + i];
            EACH(j, P) loading += t.gains[a * P + j] * (x[i * P + j] - t.centre[j]);
            squares += loading * loading;
        }
        expect("trend", mean[i], added, TIGHT);
        expect("variance of the trend", variance[i], t.unit * squares, TIGHT);
    }
    x[QUERIES * P - 1] = NAN;
    expect("status with a NaN", run->add_trend(&t, mean, NULL), SQ_OUT_OF_RANGE, 0);
    release();
}

int main(void)
{
    for (int set = SQ_BASELINE; set <= SQ_AVX512; set++) {
        const sq_kernels *run = sq_kernels_for(set);
        if (!run)
            continue;
        printf("instruction set %d\n", set);
        snprintf(context, sizeof context, "set %d", set);
        check_decay(run);
        check_trend(run);
        EACH(kernel, run->n_kernels) EACH(support, 3) for (int dim = 1; dim <= MOST_DIM; dim++) {
            /* 261 places span more than one run of vectors, and more than one block of panels. */
            int m = support == SQ_POINT && dim == 2 ? 261 : 43, slopes = (kernel + dim) % 2 ? dim : 1;
            snprintf(context, sizeof context, "set %d, kernel %d, support %d, dim %d", set, kernel, support, dim);
            check_places(run, make_places(kernel, support, dim, slopes, m));
        }
    }
    const int sizes[] = {1, 5, 17, 300};
    EACH(i, 4) EACH(dim, MOST_DIM) check_tree(sizes[i], dim + 1);
    printf("%ld checks, %ld failures\n", n_checks, n_failures);
    return n_failures > 0;
}
