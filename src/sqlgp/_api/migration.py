"""Bringing the contents of an earlier model file up to the present format."""

from typing import Any

import numpy as np

from sqlgp._data.summary import Summary
from sqlgp._runtime.types import Floats

FITTED_COLUMNS = {1: 2, 2: 4, 3: 5}  # that follow the summary's, in each format


def migrate(
    version: int, fitted: dict[str, Any], columns: Floats, summary: Summary, family: str | None
) -> tuple[dict[str, Any], Floats]:
    """The header's entry `fitted`, and the columns that the fit added."""
    if version < 2:
        # Those models held their level, had no outlying effects, and pooled no rows at points.
        fitted = fitted | {"level": fitted["prior_mean"], "level_variance": 0, "early": True}
        columns = np.vstack([columns, 0 * columns[1], np.arange(len(summary))])
    if version < 3:
        # They were not calibrated. A group could be wild whatever its neighbours, but only by its
        # variance or by its rows at a point, and in neither of these two families.
        at_points = summary.cell_size is None and summary.areas is None
        calm = (at_points or summary.variance is not None) and family not in ("bernoulli", None)
        fitted = fitted | {"ceiling": None, "tilt": 0, "slope_error": 0}
        columns = np.vstack([columns, np.full(len(summary), calm)])
    return fitted, columns
