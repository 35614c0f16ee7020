"""From a table to a model, with a warning for whatever the user should know."""

from sqlgp._covariance import axes_of
from sqlgp._data.summary import Summary
from sqlgp._fitting import stretch
from sqlgp._fitting.calibration import calibrate
from sqlgp._fitting.fitness import fitness_of
from sqlgp._fitting.members import doubts_about_members, optimize_with_members
from sqlgp._fitting.noise import fit_local_noise
from sqlgp._likelihoods import Sites, events_are_whole
from sqlgp._model import Conditioned, Fit, Model
from sqlgp._objective import propagate
from sqlgp._parameters import Values
from sqlgp._predictor import Calibration, Rules, matching_mean
from sqlgp._problem import Problem, doubts_about
from sqlgp._runtime.errstate import allow_underflow
from sqlgp._runtime.loops import any_ran_out, watching_loops
from sqlgp._runtime.progress import Advance, progress
from sqlgp._runtime.warnings import (
    BoundaryWarning,
    ConvergenceWarning,
    JitterWarning,
    SqlgpWarning,
    warn,
)
from sqlgp._settings import Settings

_MOST_ELONGATED = 100


def conclude(
    problem: Problem,
    sites: Sites,
    values: Values,
    converged: bool,
    calibration: Calibration,
    slope_error: float,
) -> Fit:
    """Make the last decisions, which are of how answers follow from the posterior."""
    groups, within = problem.groups, problem.likelihood.within
    noise = fit_local_noise(problem, values.dispersion)
    seen = (column[groups.seen] for column in groups.data[:2])
    is_linear_in_cells = problem.support.is_extended and problem.form.family.is_linear
    rules = Rules(
        calibration,
        problem.settings.prior_mean,
        slope_error,
        # Published rates may hide that their events are whole.
        is_discrete=bool(values.dispersion == 1 or events_are_whole(*seen)),
        scales_cells=is_linear_in_cells and problem.held.amplitude is None,
        least_dispersion=within.least if within else 0.0,
        covariate_ranges=groups.covariate_ranges,
    )
    return Fit.of(problem.summary, problem.decided(), sites, values, converged, rules, noise)


def _level_of_cells(problem: Problem, values: Values) -> float | None:
    """The level that a held prior mean implies for whole cells, if that is another.

    The prior mean is that of f at a point, and a cell's latent value is the link of its mean g(f).
    """
    family, level = problem.form.family, problem.settings.prior_mean
    if level is None or family.is_linear or not problem.support.is_extended:
        return None
    total = values.total
    inner = problem.inner_variance(values)
    return matching_mean(family, level, total * family.stretch(inner), total - inner)


def fit(summary: Summary, settings: Settings, values_name: str, verbose: bool) -> Model:
    with watching_loops():
        problem = Problem(summary, settings, values_name)
        with progress(verbose, "fit", "evaluations") as advance:
            return _fit(problem, advance)


def _fit(problem: Problem, advance: Advance) -> Model:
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
    with allow_underflow():
        problem, (sites, values, converged, solver, posterior) = optimize_with_members(
            problem, advance
        )
        if (level := _level_of_cells(problem, values)) is not None:
            problem = problem.with_mean(problem.mean.at_level(level))
            sites, settled = propagate(problem, solver, sites, values, 1e-6, 200)
            converged, posterior = converged and settled, None
        error = stretch.slope_error(problem, sites, values)
        if (final := solver.for_axes(axes_of(values))) is not solver or posterior is None:
            given = Conditioned.by(final, problem.decided(), sites, values)
        else:
            given = Conditioned.on(posterior, problem.decided(), sites, values)
        del solver, final  # with their work space
        calibration = calibrate(problem, given)
        converged = bool(converged and given.latent.converged and not any_ran_out())
        model = Model(conclude(problem, sites, values, converged, calibration, error), given)
        doubts = doubts_about_members(problem)
        if problem.method.distrusts_table and not problem.held.states_the_field:
            doubts += fitness_of(model, problem.settings.arguments, roughly=True).faults
    for doubt in doubts:
        warn(doubt, SqlgpWarning)
    if not converged:
        warn(
            "The fit stopped before it converged; the best values found are kept. Try holding "
            "a hyperparameter fixed, or a rougher kernel.",
            ConvergenceWarning,
        )
    if jitter := given.latent.jitter:
        warn(
            f"The covariance is singular to rounding, so a jitter of {jitter:.3g} was added "
            "to its diagonal. Let the nugget be learned, or pool groups that coincide.",
            JitterWarning,
        )
    return model
