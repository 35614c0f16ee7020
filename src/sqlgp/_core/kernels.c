/* One source for every instruction set: the build names each copy's table through SQ_TABLE. */
#include "expand.h"
#include "lattice.h"
#include "shared.h"
#include "trend.h"

static void decay_array(double *x, ptrdiff_t n)
{
    for (vec *at = (vec *)x; at < (vec *)(x + n); at++)
        decay(at, at, 1);
}

const sq_kernels SQ_TABLE = {fill, fill_slopes, contract, gram, tabulate, diagonal, predict, regress, regress_runs,
                             invert, expand, score, add_trend, over_lattice, decay_array, N_KERNELS};
