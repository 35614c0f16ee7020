"""The paper's two baselines: sparse variational inference (Hensman et al.) in GPy."""

from __future__ import annotations

import math
import warnings

import numpy as np

from sqlgp._types import Floats

from .california import Split, cell_centres


def variational(data: Split, family: str, cell_size: float, trial: int, summarized: bool) -> Floats:
    """Fit on every training output and predict the test rows as g(posterior mean).

    With `summarized` the training inputs are first moved to their cell centres. All that the paper
    leaves at GPy's defaults is left so here: hyperparameters start at 1, the inducing points are
    learned, and L-BFGS-B stops after 1,000 evaluations.
    """
    import GPy

    moved = cell_centres(data.X, cell_size)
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
    latent: Floats = model.predict_noiseless(data.X_test)[0][:, 0]
    return np.exp(latent) if poisson else latent
