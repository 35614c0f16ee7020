"""From a problem to a model, with a warning for whatever the user should know."""

import numpy as np

from sqlgp._fitting.strategy import optimize
from sqlgp._model import Model, Problem
from sqlgp._runtime.progress import Advance
from sqlgp._runtime.warnings import BoundaryWarning, ConvergenceWarning, JitterWarning, warn


def fit(problem: Problem, advance: Advance) -> Model:
    """`advance` is told of each evaluation of the objective."""
    if n_moved := problem.likelihood.n_moved:
        warn(
            f"{n_moved} of the values have no finite link and were moved by half an "
            "event, which biases small counts. method='refined' uses them as they are.",
            BoundaryWarning,
        )
    with np.errstate(under="ignore"):
        sites, values, converged, solver = optimize(problem, advance)
    model = Model(problem, sites, values, converged, solver)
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
