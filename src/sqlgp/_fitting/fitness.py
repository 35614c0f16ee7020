"""Whether a fitted model plainly fails its own table, judged by leaving each part out."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sqlgp._data.pooling import Runs
from sqlgp._fitting.calibration import Totals
from sqlgp._model import Conditioned, Model
from sqlgp._predictor import Predictor

# A fault is both large and beyond chance, which is this many standard errors.
_WRONG_TOTAL, _LEAST_COVERAGE, _BEYOND_CHANCE = 0.12, 0.8, 4.0


class Fitness(NamedTuple):
    observed: float  # the table's total
    predicted: float  # that of its places, each from the others
    faults: list[str]  # each with its cause and a remedy


def fitness_of(model: Model, arguments: Mapping[str, Any], roughly: bool = False) -> Fitness:
    """The remedies depend on the estimator's `arguments`."""
    given = model.table.conditioned.roughly() if roughly else model.table.conditioned
    totals = Totals(given)
    predicted = totals.predicted(model.predictor.calibrated)
    faults = _wrong_total(model.predictor, arguments, totals, predicted) + _too_narrow(
        given, arguments
    )
    return Fitness(totals.observed, predicted, faults)


def _held(arguments: Mapping[str, Any], *names: str) -> str:
    """A remedy, if the user holds any of these."""
    held = [name for name in names if arguments[name] is not None]
    return f"Let {' and '.join(held)} be learned." if held else ""


def _wrong_total(
    predictor: Predictor, arguments: Mapping[str, Any], totals: Totals, predicted: float
) -> list[str]:
    miss, lone = predicted - totals.observed, totals.of_lone_places
    if predictor.places.is_extended:  # the map has those effects
        miss, lone = miss + lone, 0.0
    if not abs(miss) > max(_WRONG_TOTAL * totals.size, 1e-9 * abs(totals.observed)):
        return []
    if not abs(miss) > _BEYOND_CHANCE * totals.error(predictor.calibrated):
        return []
    if abs(miss + lone) < abs(miss) / 2:
        cause = (
            "A few places stand out alone from their neighbours, and predict leaves their effects "
            "off the map. Use predict_groups for those, or hold nugget to put them on it."
        )
    elif not predictor.form.averages:
        cause = "method='sql' is biased where values are small. Use method='refined'."
    else:
        cause = _held(arguments, "prior_mean", "amplitude", "length_scale", "nugget") or (
            "The values may be too skewed for the family, or go with their counts. Try another "
            "family, or a covariate such as the logarithm of the count."
        )
    return [
        f"The model does not fit its table: predicted from one another, the places add up to "
        f"{predicted:.4g}, but the table has {totals.observed:.4g}. {cause} "
        "sqlgp.diagnostics.check lists the rows that disagree most."
    ]


def _too_narrow(given: Conditioned, arguments: Mapping[str, Any]) -> list[str]:
    """By deviances, which are far cheaper than exact quantiles."""
    n, cavity = len(given.sites.s), given.cavities()
    misfit = given.evidence.likelihood.misfit(cavity.mean, Runs(np.arange(n)))
    variance = cavity.variance + misfit.noise(given.values.dispersion) + given.latent.jitter
    covered = float(np.mean(misfit.departure**2 <= 1.96**2 * variance))
    if covered >= min(_LEAST_COVERAGE, 0.95 - (_BEYOND_CHANCE * math.sqrt(0.0475 * n) + 1) / n):
        return []
    remedy = _held(arguments, "dispersion", "nugget", "amplitude", "length_scale") or (
        "Check that count is the number of independent observations, or an effective sample size, "
        "and that variance is that of single observations."
    )
    return [
        f"The model does not fit its table: only {covered:.0%} of the groups lie in the 95% "
        f"interval that the others give them, so they scatter more than it allows. {remedy}"
    ]
