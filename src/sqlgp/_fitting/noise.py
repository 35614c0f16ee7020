"""The dispersion from place to place: a second, gamma-family model of the groups' variances."""

import dataclasses

import numpy as np

from sqlgp._covariance import KERNELS
from sqlgp._data.summary import Summary
from sqlgp._fitting.strategy import optimize
from sqlgp._likelihoods import FAMILIES
from sqlgp._likelihoods.dispersion import Within
from sqlgp._model import Calibration, Model, Problem, Queries
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.progress import silent
from sqlgp._runtime.types import Floats
from sqlgp._support import Support

_NEIGHBORS = 10
_PRIOR_DOF = 0.1  # at the typical dispersion, so that a variance of 0 is small and not impossible


class LocalNoise:
    """It is fitted when it is first needed, from the table alone."""

    def __init__(self, problem: Problem, within: Within, dispersion: float) -> None:
        self._problem, self._within, self._dispersion = problem, within, dispersion

    @cached_property
    def _model(self) -> Model:
        problem, (_, _, own, own_dof, *_) = self._problem, self._within
        dof, squares = map(problem.groups.by_place.sums, (own_dof, own_dof * own))
        ratio = (squares / self._dispersion + _PRIOR_DOF) / (dof + _PRIOR_DOF)
        table = Summary(problem.support.locations, ratio, np.where(dof > 1e-9, dof / 2, 0))
        settings = dataclasses.replace(
            problem.settings,
            kernel=KERNELS["laplacian"],
            family=FAMILIES["gamma"],
            held={"dispersion": 1.0},
            prior_mean=None,
            solver="vecchia",
            n_neighbors=_NEIGHBORS,
            is_early=False,
        )
        variances = Problem(table, settings)
        # The level's prior is centred on the typical dispersion, which no wild group moves.
        variances = variances.with_mean(variances.mean._replace(level=0.0))
        with np.errstate(under="ignore"):
            sites, values, _, solver = optimize(variances, silent, roughly=True)
            return Model(variances, sites, values, True, None, Calibration(), solver=solver)

    @cached_property
    def of_places(self) -> Floats:
        with np.errstate(under="ignore"):
            return np.maximum(
                self._dispersion * self._model.table.smoothed()[0], self._within.least
            )

    def at(self, points: Support) -> Floats:
        """A fitted cell's own, and elsewhere that of the surface which the groups share."""
        group = np.full(len(points), -1) if points.member_of is None else points.member_of
        dispersion, outside = self.of_places[group], np.flatnonzero(group < 0)
        if len(outside):
            ratio = self._model.predict(Queries(points.locations[outside]), False)[0]
            dispersion[outside] = np.maximum(self._dispersion * ratio, self._within.least)
        return dispersion


def local_noise(problem: Problem, dispersion: float) -> LocalNoise | None:
    """None if the table has no scatter within its groups, or one dispersion is to hold for all."""
    within, settings = problem.likelihood.within, problem.settings
    if (
        within is None
        or not within.own.any()
        or not settings.refined
        or "dispersion" in settings.held
    ):
        return None
    return LocalNoise(problem, within, dispersion)
