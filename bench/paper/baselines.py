"""The paper's two baselines: sparse variational inference (Hensman et al.) in GPy."""

import math
import warnings

import numpy as np

from bench.data import Array, Split
from sqlgp._data.grid import Grid


def cell_centres(data: Split, cell_size: float) -> Array:
    """Move each training row to the centre of its cell."""
    grid = Grid(np.array(data.origin), np.full(2, cell_size))
    return grid.centres(grid.cells(data.X))


def variational(data: Split, family: str, cell_size: float, trial: int, summarized: bool) -> Array:
    """Fit on every training output and predict the test rows as g(posterior mean).

    With `summarized` the training inputs are first moved to their cell centres. All that the paper
    leaves at GPy's defaults is left so here: hyperparameters start at 1, the inducing points are
    learned, and L-BFGS-B stops after 1,000 evaluations.
    """
    import GPy

    moved = cell_centres(data, cell_size)
    centres = np.unique(moved, axis=0)
    n_inducing = math.isqrt(len(centres) ** 3 // len(data.y))
    inducing = np.random.default_rng(trial).choice(centres, n_inducing, replace=False)

    poisson = family == "poisson"
    prior_mean = GPy.mappings.Constant(2, 1, np.log(data.y.mean()) if poisson else data.y.mean())
    with warnings.catch_warnings():
        # The line search overflows now and then, and steps back.
        warnings.simplefilter("ignore", RuntimeWarning)
        model = GPy.core.SVGP(
            moved if summarized else data.X,
            data.y[:, None],
            inducing,
            GPy.kern.RBF(2) + GPy.kern.White(2),
            GPy.likelihoods.Poisson() if poisson else GPy.likelihoods.Gaussian(),
            mean_function=prior_mean,
        )
        prior_mean.fix()
        model.optimize()
    latent: Array = model.predict_noiseless(data.X_test)[0][:, 0]
    return np.exp(latent) if poisson else latent
