"""The mathematics of sqlgp in plain numpy, written to be read beside the paper.

Nothing here is tuned and no input is checked. The compiled code is tested against these functions.
`default_fit` is the whole default method, from a table to its predictions; start there.

The symbols are those of Shikuri (2025), "Learning from Summarized Data: Gaussian Process
Regression with Sample Quasi-Likelihood", arXiv:2412.17455. The subscript ``f`` stands for the n raw
rows, ``u`` for the m groups and ``s`` (the paper's star) for the new points. Every ``K`` is a
covariance, with its amplitude and any nugget included, and the prior mean has already been
subtracted from ``s`` and ``y``.
"""

from sqlgp.reference._areas import area_nodes
from sqlgp.reference._cells import (
    cell_effect,
    expectation_propagation,
    leave_one_out,
    quadrature,
    turn,
)
from sqlgp.reference._default import default_fit
from sqlgp.reference._paper import (
    E,
    L,
    Q,
    asymptotic_posterior,
    complete_posterior,
    gradient,
    gram,
    gram_gradient,
    posterior,
)
from sqlgp.reference._periods import period_covariance
from sqlgp.reference._refined import (
    crowded_sites,
    level_posterior,
    local_dispersion_table,
    log_prior,
    outlying_variance,
    point_variance,
    points_of_cell,
    typical_dispersion,
)
from sqlgp.reference._rows import (
    class_prior,
    dispersion_within_places,
    range_probability,
    slope_posterior,
    slope_prior,
)
from sqlgp.reference._vecchia import (
    pool_blocks,
    tile_centre,
    vecchia_likelihood,
    vecchia_neighbors,
    vecchia_posterior,
)

__all__ = [
    "E",
    "L",
    "Q",
    "area_nodes",
    "asymptotic_posterior",
    "cell_effect",
    "class_prior",
    "complete_posterior",
    "crowded_sites",
    "default_fit",
    "dispersion_within_places",
    "expectation_propagation",
    "gradient",
    "gram",
    "gram_gradient",
    "leave_one_out",
    "level_posterior",
    "local_dispersion_table",
    "log_prior",
    "outlying_variance",
    "period_covariance",
    "point_variance",
    "points_of_cell",
    "pool_blocks",
    "posterior",
    "quadrature",
    "range_probability",
    "slope_posterior",
    "slope_prior",
    "tile_centre",
    "turn",
    "typical_dispersion",
    "vecchia_likelihood",
    "vecchia_neighbors",
    "vecchia_posterior",
]
