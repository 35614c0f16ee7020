#include "tiling.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

/* A place is near if a node is within this many of the tile's radii from its centre. Then each
 * degree of a polynomial gains a factor of over 4, and a cell has only the 3 x 3 around it near. */
#define NEAR 2.25
#define WIDEST 45.0      /* degrees; on a wider tile of the sphere, every place is near */
#define SMALLEST 0x1p-24 /* of the root's side */
#define TIE 1e-7         /* the margin by which it is not rounding that shapes tiles, or chooses one */
#define PI 3.141592653589793

enum { LEAF_POINTS = 24, LEAF_CELLS = 9, TOO_MANY = -1 };

void sq_place_lattice(const sq_tiling *t, const double *x, int nx, const double *y, int ny,
                      double *out, ptrdiff_t stride)
{
    const sq_chart *chart = &t->chart;
    const double *centre = t->c->centre, *scale = t->c->scale;
    double east[SQ_MOST_ORDER][2];

    for (int i = 0; chart->radius && i < nx; i++) {
        double lon = (x[i] + chart->origin[0]) * (PI / 180);
        east[i][0] = cos(lon);
        east[i][1] = sin(lon);
    }
    for (int j = 0; j < ny; j++) {
        double lat = (y[j] + chart->origin[1]) * (PI / 180);
        double ring = chart->radius ? chart->radius * cos(lat) : 0;
        double height = chart->radius ? (chart->radius * sin(lat) - centre[2]) * scale[2] : 0;
        for (int i = 0; i < nx; i++, out++) {
            for (int a = 0; a < 2; a++) {
                if (chart->radius)
                    out[a * stride] = (ring * east[i][a] - centre[a]) * scale[a];
                else
                    out[a * stride] = a < chart->axes ? (a ? y[j] : x[i]) * scale[a] : 0;
            }
            out[0] += y[j] * t->c->shear;
            out[2 * stride] = height;
        }
    }
}

static int list_nodes(sq_tiling *t)
{
    static const double at[] = {-SQ_NODE, 0, SQ_NODE}, weights[] = SQ_NODE_WEIGHTS;
    const sq_correlations *c = t->c;

    t->n_nodes = c->support == SQ_PATCH ? (c->width - 2) / (c->dim + 1)
                 : c->support == SQ_BOX ? (c->dim == 1 ? 3 : 9)
                                        : 1;
    double *node = t->nodes = calloc((size_t)c->m * t->n_nodes * 4, sizeof(double));
    for (ptrdiff_t j = 0; node && j < c->m; j++) {
        for (int i = 0; i < t->n_nodes; i++, node += 4) {
            const double *feature = c->features + j;
            if (c->support == SQ_PATCH)
                feature += i * (c->dim + 1) * c->padded;
            node[3] = c->support == SQ_PATCH ? feature[c->dim * c->padded] : 1;
            for (int a = 0, rest = i; a < c->dim; a++, rest /= 3) {
                node[a] = feature[a * c->padded];
                if (c->support == SQ_BOX) {
                    node[a] += at[rest % 3] * c->step[a];
                    node[0] += a == 1 ? at[rest % 3] * c->skew : 0;
                    node[3] *= weights[rest % 3];
                }
            }
        }
    }
    return t->nodes ? SQ_OK : SQ_NO_MEMORY;
}

static int is_wide(const sq_tiling *t, const sq_tile *tile, int axis)
{
    return t->chart.radius && tile->high[axis] - tile->low[axis] > WIDEST;
}

/* Appends the parent's near places that are near this tile too. */
static void keep_near(sq_tiling *t, sq_tile *tile)
{
    double lines[2][3], at[3][9], reach = 0;

    for (int a = 0; a < 2; a++)
        for (int i = 0; i < 3; i++)
            lines[a][i] = tile->low[a] + (tile->high[a] - tile->low[a]) * i / 2;
    sq_place_lattice(t, lines[0], 3, lines[1], 3, at[0], 9);
    for (int i = 0; i < 9; i++) {
        double x = at[0][i] - at[0][4], y = at[1][i] - at[1][4], z = at[2][i] - at[2][4];
        reach = fmax(reach, NEAR * NEAR * (x * x + y * y + z * z));
    }
    if (is_wide(t, tile, 0) || is_wide(t, tile, 1))
        reach = INFINITY;

    const sq_tile *parent = t->tiles + tile->parent;
    tile->first = t->n_near;
    for (ptrdiff_t i = parent->first; i < parent->first + parent->n; i++) {
        const double *node = t->nodes + (ptrdiff_t)t->near[i] * t->n_nodes * 4;
        int is_near = 0;
        for (int k = 0; k < t->n_nodes && !is_near; k++, node += 4) {
            double x = node[0] - at[0][4], y = node[1] - at[1][4], z = node[2] - at[2][4];
            is_near = x * x + y * y + z * z < reach;
        }
        t->near[t->n_near] = t->near[i];
        t->n_near += is_near;
    }
    tile->n = (int32_t)(t->n_near - tile->first);
}

/* Across the longer side, or -1 for a leaf. Halving a short side alone would shed no places. */
static int axis_to_split(const sq_tiling *t, const sq_tile *tile, ptrdiff_t most_near)
{
    const sq_chart *chart = &t->chart;
    double length[2] = {0, 0};
    int can[2] = {0, 0};

    if (tile->n <= most_near)
        return -1;
    for (int a = 0; a < chart->axes; a++) {
        double side = tile->high[a] - tile->low[a];
        can[a] = side > 1.5 * chart->cell[a] && side > SMALLEST * (chart->high[a] - chart->low[a]);
        length[a] = side * (chart->radius ? 1 : hypot(t->c->scale[a], a * t->c->shear));
        if (can[a] && is_wide(t, tile, a))
            return a;
    }
    if (chart->radius) {
        double south = tile->low[1] + chart->origin[1], north = tile->high[1] + chart->origin[1];
        length[0] *= cos(fmax(fmax(south, -north), 0) * (PI / 180));
    }
    int longer = length[1] > length[0] * (1 + TIE);
    return can[longer] ? longer : can[!longer] && length[!longer] > length[longer] * (0.5 + TIE) ? !longer : -1;
}

/* Makes room for two more tiles, and their lists. */
static int reserve(sq_tiling *t, ptrdiff_t *room)
{
    if (t->n_tiles + 2 > room[0]) {
        room[0] = 2 * room[0] + 64;
        sq_fork *forks = realloc(t->forks, (size_t)room[0] * sizeof(sq_fork));
        t->forks = forks ? forks : t->forks;
        sq_tile *tiles = realloc(t->tiles, (size_t)room[0] * sizeof(sq_tile));
        t->tiles = tiles ? tiles : t->tiles;
        if (!forks || !tiles)
            return SQ_NO_MEMORY;
    }
    if (t->n_near + 2 * t->c->m >= room[1]) {
        room[1] = 2 * room[1] + 4 * t->c->m;
        int32_t *near = realloc(t->near, (size_t)room[1] * sizeof(int32_t));
        if (!near)
            return SQ_NO_MEMORY;
        t->near = near;
    }
    return SQ_OK;
}

/* Depth first, so that tiles with near numbers are near. */
static int split(sq_tiling *t, int32_t i, ptrdiff_t most_near, ptrdiff_t *room)
{
    sq_tile tile = t->tiles[i];
    ptrdiff_t m = t->c->m, listed = t->n_near;
    int32_t first = t->n_tiles;
    int axis = axis_to_split(t, &tile, most_near), status;

    t->forks[i] = (sq_fork){NAN, i, 0};
    if (axis < 0) {
        t->most_near = tile.n > t->most_near ? tile.n : t->most_near;
        return SQ_OK;
    }
    if (first + 2 > SQ_TILES_A_PLACE * m || listed + 2 * m > SQ_NEAR_A_PLACE * m)
        return TOO_MANY;
    if ((status = reserve(t, room)))
        return status;
    double half = (tile.high[axis] - tile.low[axis]) / 2, cell = t->chart.cell[axis];
    double edge = tile.low[axis] + (cell ? floor(half / cell + 0.25) * cell : half);
    t->forks[i] = (sq_fork){edge - TIE * (cell ? cell : half / 1024), first, axis};
    for (int upper = 0; upper < 2; upper++) {
        sq_tile *child = t->tiles + t->n_tiles++;
        *child = tile;
        child->parent = i;
        (upper ? child->low : child->high)[axis] = edge;
        keep_near(t, child);
    }
    for (int upper = 0; upper < 2 && !status; upper++)
        status = split(t, first + upper, most_near, room);
    if (t->shared_by)
        t->n_near = listed;
    return status;
}

int sq_make_tiling(sq_tiling *t)
{
    ptrdiff_t room[2] = {0, 0};

    if (list_nodes(t) || reserve(t, room))
        return SQ_NO_MEMORY;
    ptrdiff_t most_near = t->shared_by ? t->shared_by : t->n_nodes > 1 ? LEAF_CELLS : LEAF_POINTS;
    int status = TOO_MANY;
    for (; status == TOO_MANY; most_near *= 2) {
        t->tiles[0] = (sq_tile){.n = (int32_t)t->c->m};
        memcpy(t->tiles[0].low, t->chart.low, sizeof t->chart.low);
        memcpy(t->tiles[0].high, t->chart.high, sizeof t->chart.high);
        for (t->n_near = 0; t->n_near < t->c->m; t->n_near++)
            t->near[t->n_near] = (int32_t)t->n_near;
        t->n_tiles = 1;
        t->most_near = 0;
        status = split(t, 0, most_near, room);
    }
    if (t->shared_by) {
        free(t->nodes);
        free(t->near);
        t->nodes = NULL;
        t->near = NULL;
    }
    return status;
}

int sq_blank_tiling(sq_tiling *t)
{
    t->forks = calloc((size_t)t->n_tiles, sizeof(sq_fork));
    t->tiles = calloc((size_t)t->n_tiles, sizeof(sq_tile));
    t->near = calloc((size_t)t->n_near + 1, sizeof(int32_t));
    return !t->forks || !t->tiles || !t->near ? SQ_NO_MEMORY : t->shared_by ? SQ_OK : list_nodes(t);
}

void sq_find_leaves(const sq_tiling *t, const double *locations, ptrdiff_t n, double *charted, int32_t *leaf)
{
    const sq_chart *chart = &t->chart;
    enum { TOGETHER = 8 }; /* descents, which hide each other's latency */

    for (ptrdiff_t first = 0; first < n; first += TOGETHER) {
        double x[TOGETHER][2] = {{0}};
        int32_t at[TOGETHER] = {0}, moved = 1;
        int count = n - first < TOGETHER ? (int)(n - first) : TOGETHER;
        for (int u = 0; u < count; u++) {
            for (int a = 0; a < chart->axes; a++)
                x[u][a] = locations[(first + u) * chart->axes + a] - chart->origin[a];
            if (chart->radius && (x[u][0] < chart->low[0] || x[u][0] > chart->high[0]))
                x[u][0] -= 360 * floor((x[u][0] - chart->low[0]) / 360);
        }
        while (moved) {
            moved = 0;
            for (int u = 0; u < TOGETHER; u++) {
                const sq_fork *fork = t->forks + at[u];
                int32_t next = fork->child + (x[u][fork->axis] >= fork->split);
                moved |= next ^ at[u];
                at[u] = next;
            }
        }
        for (int u = 0; u < count; u++) {
            int inside = 1;
            for (int a = 0; a < 2; a++) {
                double slack = TIE * (chart->high[a] - chart->low[a]) / 1024;
                inside &= (x[u][a] >= chart->low[a] - slack) & (x[u][a] <= chart->high[a] + slack);
                if (charted)
                    charted[2 * (first + u) + a] = x[u][a];
            }
            leaf[first + u] = inside ? at[u] : t->n_tiles;
        }
    }
}

void sq_evaluate_leaves(const sq_tiling *t, const double *charted, const int32_t *leaf, ptrdiff_t n,
                        const int32_t *orders, const double *coefficients, int q, int most, double *out)
{
    int flat = t->chart.axes == 1;
    ptrdiff_t size = flat ? most : most * most;
    for (ptrdiff_t i = 0; i < n; i++) {
        int order = leaf[i] < t->n_tiles ? orders[leaf[i]] : 0;
        double T[2][SQ_MOST_ORDER];
        order = order < most ? order : most;
        for (int a = 0; order > 0 && a < t->chart.axes; a++) {
            const sq_tile *tile = t->tiles + leaf[i];
            double u = (charted[2 * i + a] - tile->low[a]) * (2 / (tile->high[a] - tile->low[a])) - 1;
            T[a][0] = 1;
            T[a][1] = u;
            for (int k = 2; k < order; k++)
                T[a][k] = 2 * u * T[a][k - 1] - T[a][k - 2];
        }
        for (int f = 0; f < q; f++) {
            double along[SQ_MOST_ORDER] = {0}, value = order > 0 ? 0 : NAN;
            for (int j = 0; j < (flat ? order > 0 : order); j++) {
                const double *row = coefficients + ((ptrdiff_t)leaf[i] * q + f) * size + j * most;
                for (int k = 0; k < order; k++)
                    along[k] += (flat ? 1 : T[0][j]) * row[k];
            }
            for (int k = 0; k < order; k++)
                value += along[k] * T[!flat][k];
            out[f * n + i] = value;
        }
    }
}

void sq_free_tiling(sq_tiling *t)
{
    free(t->nodes);
    free(t->forks);
    free(t->tiles);
    free(t->near);
}

/* Chebyshev's nodes of the first kind. The probes are extremes of the first polynomial that is left
 * out, where the error of interpolation peaks. */
static void prepare_polynomials(sq_expansion *e)
{
    int flat = e->tiling->chart.axes == 1, p = e->order[0], n = 0;
    double angles[] = {PI, PI - PI * (2 * p / 5) / p, PI * (2 * p / 5) / p, 0};

    e->order[1] = flat ? 1 : p;
    for (int degree = 0; degree < 2 * p; degree++) {
        for (int j = 0; j < e->order[1]; j++) {
            if (j <= degree && degree - j < p) {
                e->terms[n][0] = (uint8_t)(degree - j);
                e->terms[n++][1] = (uint8_t)j;
            }
        }
    }
    memset(e->cosines, 0, sizeof e->cosines);
    memset(e->at_probes, 0, sizeof e->at_probes);
    for (int r = 0; r < 4; r++)
        e->probes[r] = cos(angles[r]);
    for (int i = 0; i < p; i++) {
        e->abscissae[i] = cos(PI * (i + 0.5) / p);
        for (int k = 0; k < p; k++) {
            e->cosines[i][k] = (k ? 2.0 : 1.0) / p * cos(PI * (k * (2 * i + 1) % (4 * p)) / (2 * p));
            for (int r = 0; r < 4; r++)
                e->at_probes[i][r] += e->cosines[i][k] * cos(k * angles[r]);
        }
    }
}

int sq_make_expansion(sq_expansion *e, double bytes)
{
    const sq_tiling *t = e->tiling;
    double fixed = 0, each_term = 0;

    prepare_polynomials(e);
    for (int32_t i = 0; i < t->n_tiles; i++) {
        if (t->forks[i].child == i) {
            fixed += (double)sq_leaf_size(e, t->tiles[i].n, 0);
            each_term += (double)sq_leaf_functions(e, t->tiles[i].n);
        }
    }
    double fitting = floor((bytes / sizeof(double) - fixed) / each_term);
    e->most_terms = (int)fmax(fmin(fitting, e->order[0] * e->order[1]), -1);
    e->made = calloc((size_t)t->n_tiles, sizeof *e->made);
    e->errors = calloc((size_t)t->n_tiles, sizeof *e->errors);
    e->is_coarse = calloc((size_t)t->n_tiles, 1);
    return e->made && e->errors && e->is_coarse ? SQ_OK : SQ_NO_MEMORY;
}

void sq_free_expansion(sq_expansion *e)
{
    for (int32_t i = 0; e->made && !e->is_borrowed && i < e->tiling->n_tiles; i++)
        free(e->made[i]);
    free(e->made);
    free(e->errors);
    free(e->is_coarse);
}
