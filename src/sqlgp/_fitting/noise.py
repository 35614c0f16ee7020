"""The dispersion from place to place: a second, gamma-family model of the groups' variances."""

import numpy as np

from sqlgp._covariance import KERNELS, PeriodModel
from sqlgp._data.summary import Summary
from sqlgp._fitting.strategy import optimize_roughly
from sqlgp._likelihoods import FAMILIES
from sqlgp._model import Fit
from sqlgp._parameters import Held
from sqlgp._predictor import Rules
from sqlgp._problem import Problem
from sqlgp._runtime.loops import watching_loops
from sqlgp._settings import Settings

_NEIGHBORS = 10
_PRIOR_DOF = 0.1  # at the typical dispersion, so that a variance of 0 is small and not impossible


def fit_local_noise(problem: Problem, dispersion: float) -> Fit | None:
    """None if the table has no scatter within its groups, or one dispersion is to hold for all."""
    within, is_held = problem.likelihood.within, problem.held.dispersion is not None
    if within is None or not within.own.any() or not problem.method.distrusts_table or is_held:
        return None
    dof, squares = map(problem.groups.by_place.sums, (within.own_dof, within.own_dof * within.own))
    if isinstance(problem.covariance, PeriodModel):
        dof, squares = map(problem.covariance.series.sums, (dof, squares))
    ratio = (squares / dispersion + _PRIOR_DOF) / (dof + _PRIOR_DOF)
    table = Summary(problem.covariance.places.locations, ratio, np.where(dof > 1e-9, dof / 2, 0))
    form = problem.form._replace(
        kernel=KERNELS["laplacian"],
        family=FAMILIES["gamma"],
        solver="vecchia",
        n_neighbors=_NEIGHBORS,
        is_tiled=True,
    )
    with watching_loops():  # a rough search is all that this needs
        ratios = Problem(table, Settings({}, form, "refined", Held(dispersion=1.0), None))
        # The level's prior is centred on the typical dispersion, which no wild group moves.
        ratios = ratios.with_mean(ratios.mean.at_level(0.0))
        sites, values = optimize_roughly(ratios)
    return Fit.of(table, ratios.decided(), sites, values, True, Rules())
