"""Fitting the slopes of covariates that vary within areas, under a link that is not the identity.

An area's latent value, the link of its members' mean of g(f), is then not linear in the slopes. So
it is replaced by its tangent at the fitted slopes, as in the Gauss-Newton method.
"""

import numpy as np

from sqlgp._data.area_set import plain
from sqlgp._fitting.strategy import Optimum, optimize
from sqlgp._mean import Tangent
from sqlgp._model import Conditioned
from sqlgp._objective import Damping
from sqlgp._problem import Problem
from sqlgp._runtime.progress import Advance
from sqlgp._runtime.types import Floats
from sqlgp._support import AreaPlaces, Points

_TOLERANCE = 1e-3  # standard deviations of an area's latent value
_REFIT = 0.3  # the same, beyond which the hyperparameters are learned again
_MOST_STEPS, _MOST_FITS = 100, 4


def tangent_at(problem: Problem, slopes: Floats, centre: Floats, field: Floats) -> Tangent:
    """`field` is each area's latent value at the covariates `centre`."""
    assert isinstance(problem.support, AreaPlaces)
    area_set, family = problem.support.geometry.area_set, problem.form.family
    assert area_set.covariates is not None
    runs, weights, x = area_set.runs, area_set.weights, np.nan_to_num(area_set.covariates - centre)
    f = np.clip(runs.spread(field) + x @ slopes, -300, 300)
    link = family.finite_link(runs.sums(weights * family.inverse_link(f)))
    pull = weights * family.steepness(f) / runs.spread(family.steepness(link))
    effective = runs.sums(pull * x.T).T
    for factor in area_set.legend.factors:  # what all classes share must act as the level does
        shares = runs.sums(weights * x[:, factor.columns].T).T
        effective[:, factor.columns] += shares * (1 - runs.sums(pull))[:, None]
    offsets = np.where(area_set.is_uniform, 0, link - field - effective @ slopes)
    return Tangent(np.where(area_set.is_uniform[:, None], np.nan, centre + effective), offsets)


def _settle(problem: Problem, optimum: Optimum) -> tuple[Problem, Optimum, float]:
    """Move the tangent and the sites together. Also says how far the areas moved in all."""
    sites, values, converged, solver, _ = optimum
    places, damping, share, last, total = problem.support, Damping(), 1.0, np.inf, 0.0
    assert isinstance(places, AreaPlaces)
    for _ in range(_MOST_STEPS):
        given = Conditioned.by(solver, problem, sites, values)
        latent, old = given.latent, problem.mean.tangent
        assert old is not None
        field = np.zeros(len(places.geometry))
        others = np.setdiff1d(np.arange(len(field)), places.index)
        field[places.index] = given.fitted.mean
        if problem.has_periods:
            field[others] = given.fitted.mean.mean()
        elif len(others):
            field[others] = latent.field(
                Points(places.metric, places.geometry.locations[others])
            ).mean
        slopes, error = latent.slopes, 0.0
        new = tangent_at(problem, slopes.mean, latent.centre, field)
        turned = np.nan_to_num(new.covariates - old.covariates)
        moved = np.abs(turned @ slopes.mean + new.offsets - old.offsets)
        moved += np.abs(turned) @ np.sqrt(slopes.variance) / 10
        deviations = np.sqrt(given.cavities().variance[problem.groups.by_place.starts])
        change = float(np.max(moved[places.index] / deviations))
        if problem.likelihood.is_iterative:
            sweep = problem.likelihood.sweep(sites, given.cavities(), values.dispersion)
            sites, error = damping.take(sweep), sweep.error
        share, last, total = (
            share / 2 if change > last else min(1.2 * share, 1),
            change,
            max(total, change),
        )
        mixed = Tangent(*(a + share * (b - a) for a, b in zip(old, new, strict=True)))
        problem = problem.with_mean(problem.mean._replace(tangent=mixed))
        if max(change, error) < _TOLERANCE:
            return problem, Optimum(sites, values, converged, solver), total
    return problem, Optimum(sites, values, False, solver), 0.0


def doubts_about_members(problem: Problem) -> list[str]:
    """A warning if a slope makes a few extreme members speak for their area, and it for all."""
    places, tangent = problem.support, problem.mean.tangent
    if tangent is None or not isinstance(places, AreaPlaces) or problem.m < 10:
        return []
    area_set = places.geometry.area_set
    areas = np.unique(places.index[~area_set.is_uniform[places.index]])
    assert area_set.mean_covariates is not None
    means = area_set.mean_covariates[areas]
    if not len(areas):
        return []
    pulled = (tangent.covariates[areas] - means) * area_set.legend.are_numbers(means.shape[1])
    squares = (pulled - np.median(pulled, axis=0)) ** 2
    rest = squares.sum(axis=0) - squares + len(areas) * means.var(axis=0)
    names = area_set.legend.column_names
    return [
        f"The slope of column {names[column] if names else column!r} of the members' covariates "
        f"rests on the most extreme members of the area {plain(area_set.labels[areas])[at]!r}, and "
        "their own answers may be far off. Fit on the column's logarithm, or clip it."
        for at, column in np.argwhere(squares > rest + 1e-18 * means**2)[:1].tolist()
    ]


def optimize_with_members(problem: Problem, advance: Advance) -> tuple[Problem, Optimum]:
    """As `optimize`, with the problem that has the final tangent."""
    if problem.mean.tangent is None or problem.form.family.is_linear:
        return problem, optimize(problem, advance)
    for _ in range(_MOST_FITS):
        problem, optimum, moved = _settle(problem, optimize(problem, advance))
        if moved < _REFIT:
            return problem, optimum
    return problem, optimum._replace(converged=False)
