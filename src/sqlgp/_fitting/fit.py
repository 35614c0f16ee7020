"""From a problem to a model, with a warning for whatever the user should know."""

import numpy as np

from sqlgp._fitting import stretch
from sqlgp._fitting.members import doubts_about_members, optimize_with_members
from sqlgp._fitting.noise import local_noise
from sqlgp._likelihoods import Sites
from sqlgp._model import (
    Calibration,
    Model,
    Problem,
    doubts_about,
    fitness_of,
    matching_mean,
    propagate,
)
from sqlgp._parameters import Values
from sqlgp._runtime.loops import any_ran_out
from sqlgp._runtime.progress import Advance
from sqlgp._runtime.warnings import (
    BoundaryWarning,
    ConvergenceWarning,
    JitterWarning,
    SqlgpWarning,
    warn,
)
from sqlgp._solvers import Solver

_MOST_ELONGATED = 100


def make_model(
    problem: Problem,
    sites: Sites,
    values: Values,
    converged: bool,
    calibration: Calibration | None,
    slope_error: float,
    solver: Solver | None = None,
) -> Model:
    noise = local_noise(problem, values["dispersion"])
    return Model(problem, sites, values, converged, noise, calibration, slope_error, solver)


def _level_of_cells(problem: Problem, values: Values) -> float | None:
    """The level that a held prior mean implies for whole cells, if that is another.

    The prior mean is that of f at a point, and a cell's latent value is the link of its mean g(f).
    """
    family, level = problem.settings.family, problem.settings.prior_mean
    if level is None or family.is_linear or not problem.support.is_extended:
        return None
    total = values["amplitude"] + values["nugget"]
    inner = problem.inner_variance(values)
    return matching_mean(family, level, total * family.stretch(inner), total - inner)


def fit(problem: Problem, advance: Advance) -> Model:
    """`advance` is told of each evaluation of the objective."""
    if n_moved := problem.likelihood.n_moved:
        warn(
            f"{n_moved} of the values have no finite link and were moved by half an "
            "event, which biases small counts. method='refined' uses them as they are.",
            BoundaryWarning,
        )
    for doubt in doubts_about(problem.summary, problem.groups, problem.settings):
        warn(doubt, SqlgpWarning)
    locations = problem.summary.locations[problem.summary.count > 0]
    if (ratio := problem.covariance.elongation(locations)) > _MOST_ELONGATED:
        warn(
            f"One axis of the locations spans {ratio:.3g} times as much as another, but they share "
            "one length scale. If their units differ, set anisotropic=True.",
            SqlgpWarning,
        )
    with np.errstate(under="ignore"):
        problem, (sites, values, converged, solver) = optimize_with_members(problem, advance)
        if (level := _level_of_cells(problem, values)) is not None:
            problem = problem.with_mean(problem.mean._replace(level=level))
            sites, settled = propagate(problem, solver, sites, values, 1e-6, 200)
            converged &= settled
        error = stretch.slope_error(problem, sites, values)
        model = make_model(problem, sites, values, converged, None, error, solver)
        doubts = doubts_about_members(problem)
        if problem.settings.refined and not problem.settings.holds_variances:
            doubts += fitness_of(model, roughly=True).faults
    for doubt in doubts:
        warn(doubt, SqlgpWarning)
    if any_ran_out():
        converged = model.converged = False
    if not converged:
        warn(
            "The fit stopped before it converged; the best values found are kept. Try holding "
            "a hyperparameter fixed, or a rougher kernel.",
            ConvergenceWarning,
        )
    if model.jitter:
        warn(
            f"The covariance is singular to rounding, so a jitter of {model.jitter:.3g} was added "
            "to its diagonal. Let the nugget be learned, or pool groups that coincide.",
            JitterWarning,
        )
    return model
