/* Sums over the places of a grid, of rows that depend on the offset alone; see sq_lattice. */
#ifndef SQ_LATTICE_H
#define SQ_LATTICE_H

#include <string.h>

#include "dense.h"

static void over_lattice(const sq_lattice *job, double *out)
{
    memset(out, 0, (size_t)job->n * 8 * SQ_BOX_POINTS * sizeof(double));
    for (ptrdiff_t i = 0; i < job->n; i++) {
        for (ptrdiff_t j = 0; j < job->m; j++) {
            uint64_t row = 0, signs = 0;
            UNROLLED(a, 3) {
                int64_t cell = job->cells[3 * i + a], place = job->places[3 * j + a];
                uint64_t size = cell < place ? (uint64_t)place - (uint64_t)cell : (uint64_t)cell - (uint64_t)place;
                row = row * (uint64_t)job->shape[a] + MIN(size, (uint64_t)job->shape[a] - 1);
                signs = 2 * signs + (cell < place);
            }
            const vec *terms = (const vec *)(job->table + row * SQ_BOX_POINTS);
            vec *sum = (vec *)(out + (8 * i + signs) * SQ_BOX_POINTS), alpha = splat(job->alpha[j]);
            UNROLLED(v, SQ_BOX_POINTS / LANES) sum[v] += alpha * terms[v];
        }
    }
}

#endif
