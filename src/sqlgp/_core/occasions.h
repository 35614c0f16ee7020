/* The covariance among a few occasions, one set in each lane; see sq_occasions.
 *
 * They lie at fewer places, whose correlations are worked out once and then looked up. */
#ifndef SQ_OCCASIONS_H
#define SQ_OCCASIONS_H

#include "correlate.h"

/* The vectors of work space for n occasions. */
INLINE ptrdiff_t occasions_room(const sq_correlations *c, ptrdiff_t n, int n_slopes)
{
    return (1 + n_slopes) * n * n + (c->width + 5) * n;
}

/* `members` has n vectors of their numbers, the response last. The rows of `out` and of each
 * slope are packed up to the diagonal. */
static void among_occasions(const sq_correlations *c, const sq_occasions *o, const vec *members, ptrdiff_t n,
                            vec *out, slopes dk, vec *room)
{
    int n_slopes = dk.at ? c->slopes : 0, q = 0;
    vec *time = room, *number = time + n, *gap = number + n, *features = gap + n;
    int32_t(*slot)[LANES] = (void *)(features + c->width * n), (*place)[LANES] = slot + n;
    vec *square = features + (c->width + 2) * n;

    for (ptrdiff_t i = 0; i < n; i++)
        UNROLLED(lane, LANES) place[i][lane] = 0;
    for (int lane = 0; lane < LANES; lane++) {
        int found = 0;
        for (ptrdiff_t i = 0; i < n; i++) {
            int32_t member = (int32_t)members[i][lane], own = o->place[member], at = 0;
            while (at < found && place[at][lane] != own)
                at++;
            place[at][lane] = own;
            found += at == found;
            slot[i][lane] = at;
            number[i][lane] = at;
            time[i][lane] = o->time[member];
        }
        q = found > q ? found : q;
    }
    for (int i = 0; i < q; i++) {
        indices at;
        UNROLLED(lane, LANES) at[lane] = place[i][lane];
        for (int f = 0; f < c->width; f++)
            features[f * n + i] = gather(c->features + f * c->padded, at);
    }
    operand rows = {features, n};
    for (int i = 0; i < q; i++) {
        slopes own = {n_slopes ? square + (q + i) * q : NULL, q * q};
        correlate(c, from_vector(rows, i), 0, rows, i + 1, square + i * q, own);
        for (int p = 0; p <= n_slopes; p++)
            for (int j = 0; j < i; j++)
                square[(p * q + j) * q + i] = square[(p * q + i) * q + j];
    }

    for (ptrdiff_t i = 0, entry = 0; i < n; i++) {
        vec shares = splat(!(o->is_apart && i == n - 1));
        for (ptrdiff_t j = 0; j <= i; j++)
            gap[j] = minimum(absolute(time[i] - time[j]) * (1 / o->unit), splat(60));
        ptrdiff_t j = 0;
        for (; j + 4 <= i + 1; j += 4)
            decay(gap + j, out + entry + j, 4);
        for (; j <= i; j++)
            decay(gap + j, out + entry + j, 1);
        for (j = 0; j <= i; j++, entry++) {
            indices at;
            UNROLLED(lane, LANES) at[lane] = (slot[i][lane] * q + slot[j][lane]) * LANES + lane;
            vec space = gather((const double *)square, at), by_smooth = out[entry] * gap[j];
            vec R = out[entry] + o->smooth * by_smooth, gain = 1 + o->moving_field * R;
            vec same = blend((mask)(number[i] == number[j]), shares, splat(0));
            out[entry] = space * gain + same * (o->lasting + o->moving_place * R);
            if (!dk.at)
                continue;
            for (int p = 0; p < n_slopes; p++)
                dk.at[p * dk.stride + entry] = gather((const double *)(square + (1 + p) * q * q), at) * gain;
            vec *own = dk.at + n_slopes * dk.stride + entry;
            own[0] = same;
            own[dk.stride] = space * R;
            own[2 * dk.stride] = same * R;
            by_smooth *= o->moving_field * space + o->moving_place * same;
            own[3 * dk.stride] = by_smooth * (1 + o->smooth * (gap[j] - 1));
            own[4 * dk.stride] = by_smooth;
        }
    }
}

#endif
