"""Whether a fitted model fits its own table."""

from dataclasses import dataclass

import numpy as np

from sqlgp._api.estimator import SummaryGP
from sqlgp._diagnostics.granularity import fitted_model
from sqlgp._fitting import fitness_of
from sqlgp._runtime.errstate import allow_underflow
from sqlgp._runtime.threads import limit_threads
from sqlgp._runtime.types import Floats, Integers

_LISTED = 10


@dataclass(frozen=True, eq=False)
class Check:
    """The result of `check`. Printing it gives a report.

    Attributes
    ----------
    observed_total : float
        The sum of value times count. A wild row has its reduced count, and if any row is bounded,
        the values are the smoothed ones.
    predicted_total : float
        The same, with each place, in each of any periods, predicted from the others.
    coverage : float
        The share of the groups that lie in the 95% interval which the others give them.
    residuals : ndarray of shape (rows,)
        How far each row's group is from what the others say, as a standard normal if the model
        holds, or nearer 0 where events are few. NaN where the count is 0.
    worst_rows : ndarray of int
        Up to ten rows of the table, by position, with the largest residual first.
    problems : tuple of str
        What is plainly wrong, with causes and remedies. These are the warnings of `fit`.
    """

    observed_total: float
    predicted_total: float
    coverage: float
    residuals: Floats
    worst_rows: Integers
    problems: tuple[str, ...]

    def __str__(self) -> str:
        worst = (f"{row} ({self.residuals[row]:+.1f})" for row in self.worst_rows[:5])
        lines = [
            f"total, observed          {self.observed_total:.6g}",
            f"total, places left out   {self.predicted_total:.6g}",
            f"groups covered at 95%    {self.coverage:.1%}",
            f"rows that disagree most  {', '.join(worst)}",
        ]
        return "\n".join([*lines, *(self.problems or ["Nothing is plainly wrong."])])


def check(gp: SummaryGP) -> Check:
    """Predict each part of a fitted model's table from the rest, and report how that went.

    The hyperparameters stay as fitted, so nothing is fitted again.

    Examples
    --------
    >>> import numpy as np
    >>> import sqlgp
    >>> x = np.arange(30.0)[:, None]
    >>> y = np.sin(x[:, 0] / 3) + 5 * (x[:, 0] == 17)
    >>> int(sqlgp.diagnostics.check(sqlgp.SummaryGP(dispersion=0.01).fit(x, y)).worst_rows[0])
    17
    """
    model, scorer = fitted_model(gp), gp._scorer()
    with limit_threads(scorer.n_threads), allow_underflow():
        fitness, scores = fitness_of(model, gp._arguments), model.table.residuals(False)[1]
        # Ties broken at random give the right coverage, but would rank ordinary zeros as worst.
        coverage = float(np.mean(np.abs(model.table.residuals()[1]) <= 1.96))
    of_row, has_data = model.fit.grouping.of_row, model.fit.summary.count > 0
    residuals = np.full(len(of_row), np.nan)
    has_data = has_data & (of_row < len(scores))
    residuals[has_data] = scores[of_row[has_data]]
    worst = np.argsort(-np.abs(residuals), kind="stable")[: min(_LISTED, has_data.sum())]
    return Check(*fitness[:2], coverage, residuals, worst, tuple(fitness.faults))
