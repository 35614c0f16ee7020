"""How unsure the slopes at points are, beyond those of the cells, under a link that stretches them.

The probit of a cell's mean moves by less than f does, by a factor that depends on how much f varies
within the cell. The table shows that only through the hyperparameters.
"""

import math

import numpy as np

from sqlgp._fitting.ascent import point_at
from sqlgp._fitting.starts import measure_scales, search_space
from sqlgp._likelihoods import Sites
from sqlgp._parameters import Values
from sqlgp._problem import Problem

_NEIGHBORS = 20


def slope_error(problem: Problem, sites: Sites, values: Values) -> float:
    """The standard deviation of that factor's logarithm, or 0 if there is none to speak of."""
    stretch = problem.form.family.stretch
    is_stretched = problem.support.is_extended and stretch(1.0) != 1
    if not is_stretched or problem.mean.slopes is None or problem.held.amplitude is not None:
        return 0.0
    space = search_space(problem, measure_scales(problem, sites))[0]
    x, pilot = space.coordinates(values.by_name()), problem.pilot(values, _NEIGHBORS)
    near = problem.neighborhoods(values, _NEIGHBORS)
    point = point_at(
        space, lambda *at: problem.objective(pilot, at[1], at[0], True, near), x, sites
    )

    inner = problem.inner_variance(values)
    moved = [problem.inner_variance(space.values(x + step)) for step in np.eye(len(x)) / 100]
    slope = 100 * (np.array(moved) - inner)
    variance = max(slope @ np.linalg.lstsq(point.information, slope, rcond=1e-14)[0], 0.0)
    # The cells' own variances scatter about it too, with at least a degree of freedom each.
    error = math.sqrt(variance + 2 * inner**2 / problem.m)
    return math.log(stretch(inner + error) / stretch(inner)) / 2
