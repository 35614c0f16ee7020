#include "kdtree.h"

#include <math.h>

/* Splitting at multiples of 8 makes each vector of consecutive points compact. */
static inline ptrdiff_t middle(ptrdiff_t begin, ptrdiff_t end)
{
    return begin + ((end - begin + 7) / 8 + 1) / 2 * 8;
}

static inline int precedes(double a, int32_t i, double b, int32_t j)
{
    return (a < b) | ((a == b) & (i < j));
}

ptrdiff_t sq_tree_nodes(ptrdiff_t m)
{
    return m <= SQ_LEAF ? 2 : 2 * sq_tree_nodes(middle(0, m));
}

/* Quickselect. The pivot comes from a fixed pseudo-random stream, as sorted input is the rule. */
static void select_nth(const double *key, int dim, int32_t *order, ptrdiff_t n, ptrdiff_t nth)
{
    uint64_t state = 1;

    for (ptrdiff_t low = 0, high = n - 1; low < high;) {
        state = state * 6364136223846793005u + 1442695040888963407u;
        int32_t pivot = order[low + (ptrdiff_t)(state >> 33) % (high - low + 1)];
        double value = key[(ptrdiff_t)pivot * dim];
        ptrdiff_t i = low, j = high;
        while (i <= j) {
            while (precedes(key[(ptrdiff_t)order[i] * dim], order[i], value, pivot))
                i++;
            while (precedes(value, pivot, key[(ptrdiff_t)order[j] * dim], order[j]))
                j--;
            if (i <= j) {
                int32_t held = order[i];
                order[i++] = order[j];
                order[j--] = held;
            }
        }
        if (j < nth)
            low = i;
        if (nth < i)
            high = j;
    }
}

void sq_spatial_order(const double *points, ptrdiff_t m, int dim, int32_t *order)
{
    if (m <= 8)
        return;
    int widest = 0;
    double extent = -1;
    for (int axis = 0; axis < dim; axis++) {
        double low = INFINITY, high = -INFINITY;
        for (ptrdiff_t i = 0; i < m; i++) {
            double x = points[(ptrdiff_t)order[i] * dim + axis];
            low = x < low ? x : low;
            high = x > high ? x : high;
        }
        if (high - low > extent) {
            extent = high - low;
            widest = axis;
        }
    }
    ptrdiff_t half = middle(0, m);
    select_nth(points + widest, dim, order, m, half);
    sq_spatial_order(points, half, dim, order);
    sq_spatial_order(points, m - half, dim, order + half);
}

static inline double *box_of(const sq_tree *t, ptrdiff_t node) { return t->boxes + 2 * node * t->dim; }

static void widen(double *box, int dim, const double *x)
{
    for (int axis = 0; axis < dim; axis++) {
        box[axis] = x[axis] < box[axis] ? x[axis] : box[axis];
        box[dim + axis] = x[axis] > box[dim + axis] ? x[axis] : box[dim + axis];
    }
}

static void bound(sq_tree *t, ptrdiff_t node, ptrdiff_t begin, ptrdiff_t end)
{
    double *box = box_of(t, node);

    for (int axis = 0; axis < t->dim; axis++) {
        box[axis] = INFINITY;
        box[t->dim + axis] = -INFINITY;
    }
    if (end - begin <= SQ_LEAF) {
        for (ptrdiff_t i = begin; i < end; i++)
            widen(box, t->dim, t->points + i * t->dim);
        return;
    }
    bound(t, 2 * node, begin, middle(begin, end));
    bound(t, 2 * node + 1, middle(begin, end), end);
    for (int corner = 0; corner < 4; corner++)
        widen(box, t->dim, box_of(t, 2 * node) + corner * t->dim);
}

void sq_tree_bound(sq_tree *t) { bound(t, 1, 0, t->m); }

static inline double to_point(const sq_tree *t, const double *x, ptrdiff_t i)
{
    const double *z = t->points + i * t->dim;
    if (t->dim == 2)
        return (x[0] - z[0]) * (x[0] - z[0]) + (x[1] - z[1]) * (x[1] - z[1]);
    double sum = 0;
    for (int axis = 0; axis < t->dim; axis++)
        sum += (x[axis] - z[axis]) * (x[axis] - z[axis]);
    return sum;
}

static inline double to_box(const sq_tree *t, const double *x, ptrdiff_t node)
{
    const double *box = box_of(t, node);
    double sum = 0;

    for (int axis = 0; axis < t->dim; axis++) {
        double inside = x[axis] > box[axis] ? x[axis] : box[axis];
        inside = inside < box[t->dim + axis] ? inside : box[t->dim + axis];
        sum += (x[axis] - inside) * (x[axis] - inside);
    }
    return sum;
}

typedef struct {
    sq_tree *tree;
    double *gap;       /* squared distance to the ordered points; -1 once ordered */
    int32_t *farthest; /* each node's point of largest gap */
    int32_t chosen;
} ordering;

/* Shrinks the gaps that the newly chosen point shortens. */
static void shorten(const ordering *o, ptrdiff_t node, ptrdiff_t begin, ptrdiff_t end)
{
    sq_tree *t = o->tree;
    const double *x = t->points + (ptrdiff_t)o->chosen * t->dim;
    int32_t rank = t->rank[o->chosen], best = (int32_t)begin;
    int holds_chosen = begin <= o->chosen && o->chosen < end;

    if (rank > 0 && !holds_chosen && to_box(t, x, node) >= o->gap[o->farthest[node]])
        return;
    if (rank == 0)
        t->first_rank[node] = INT32_MAX;
    if (holds_chosen && rank < t->first_rank[node])
        t->first_rank[node] = rank;
    if (end - begin <= SQ_LEAF) {
        for (ptrdiff_t i = begin; i < end; i++) {
            double distance = to_point(t, x, i);
            o->gap[i] = distance < o->gap[i] ? distance : o->gap[i];
            best = o->gap[i] > o->gap[best] ? (int32_t)i : best;
        }
    } else {
        shorten(o, 2 * node, begin, middle(begin, end));
        shorten(o, 2 * node + 1, middle(begin, end), end);
        int32_t left = o->farthest[2 * node], right = o->farthest[2 * node + 1];
        best = o->gap[right] > o->gap[left] ? right : left;
    }
    o->farthest[node] = best;
}

void sq_tree_max_min(sq_tree *t, int32_t start, double *gap, int32_t *farthest, int32_t *order)
{
    ordering o = {t, gap, farthest, start};

    for (ptrdiff_t i = 0; i < t->m; i++)
        gap[i] = INFINITY;
    for (int32_t rank = 0; rank < t->m; rank++) {
        order[rank] = o.chosen;
        t->rank[o.chosen] = rank;
        if (t->gaps)
            t->gaps[rank] = gap[o.chosen];
        gap[o.chosen] = -1;
        shorten(&o, 1, 0, t->m);
        o.chosen = farthest[1];
    }
}

typedef struct {
    const sq_tree *tree;
    const double *x;
    int k;
    int32_t skip, before;
    double *distance; /* with `found`, a heap that has the worst candidate on top */
    int32_t *found;
    /* Points under rank `taken`, up to `last` at distance `reach`, belong to an earlier search. */
    int32_t taken, last;
    double reach;
} search;

static inline void replace_worst(const search *s, double distance, int32_t point)
{
    int at = 0;

    for (int child = 1; child < s->k; at = child, child = 2 * at + 1) {
        if (child + 1 < s->k)
            child += precedes(s->distance[child], s->found[child], s->distance[child + 1], s->found[child + 1]);
        if (!precedes(distance, point, s->distance[child], s->found[child]))
            break;
        s->distance[at] = s->distance[child];
        s->found[at] = s->found[child];
    }
    s->distance[at] = distance;
    s->found[at] = point;
}

static void visit(const search *s, ptrdiff_t node, ptrdiff_t begin, ptrdiff_t end, double away)
{
    const sq_tree *t = s->tree;

    if (!precedes(away, (int32_t)begin, s->distance[0], s->found[0]))
        return;
    if (s->before >= 0 && t->first_rank[node] >= s->before)
        return;
    if (end - begin <= SQ_LEAF) {
        for (int32_t i = (int32_t)begin; i < end; i++) {
            double distance = to_point(t, s->x, i);
            int allowed = (i != s->skip) & (s->before < 0 || t->rank[i] < s->before);
            if (!(allowed & precedes(distance, i, s->distance[0], s->found[0])))
                continue;
            if (!s->taken || t->rank[i] >= s->taken || precedes(s->reach, s->last, distance, i))
                replace_worst(s, distance, i);
        }
        return;
    }
    ptrdiff_t edges[] = {begin, middle(begin, end), end};
    double aways[] = {to_box(t, s->x, 2 * node), to_box(t, s->x, 2 * node + 1)};
    int near = aways[1] < aways[0], far = !near;
    visit(s, 2 * node + near, edges[near], edges[near + 1], aways[near]);
    visit(s, 2 * node + far, edges[far], edges[far + 1], aways[far]);
}

static void run(search s)
{
    for (int i = 0; i < s.k; i++) {
        s.distance[i] = INFINITY;
        s.found[i] = -1;
    }
    if (s.k > 0)
        visit(&s, 1, 0, s.tree->m, 0);
}

void sq_tree_nearest(const sq_tree *t, const double *x, int k, int32_t skip, int32_t before,
                     double *distance, int32_t *found)
{
    run((search){t, x, k, skip, before, distance, found, 0, 0, 0});
}

void sq_tree_surrounding(const sq_tree *t, const double *x, int k, double *distance, int32_t *found)
{
    sq_tree_nearest(t, x, 1, -1, -1, distance, found);
    int32_t wide = 0; /* how many points have a wide gap; gaps shrink with the rank */
    for (int32_t end = (int32_t)t->m; wide < end;) {
        int32_t rank = wide + (end - wide) / 2;
        if (t->gaps[rank] >= distance[0] / 16)
            wide = rank + 1;
        else
            end = rank;
    }
    int half = k / 2 < wide ? k / 2 : wide;
    sq_tree_nearest(t, x, half, -1, wide, distance, found);
    run((search){t, x, k - half, -1, -1, distance + half, found + half, half ? wide : 0, found[0], distance[0]});
}
