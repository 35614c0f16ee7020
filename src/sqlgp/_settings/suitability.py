"""Whether a table suits a form of model."""

import numpy as np

from sqlgp._data.pooling import Pooled
from sqlgp._data.summary import Summary, cell_sizes, hidden_rows
from sqlgp._likelihoods import Bounds, check_bounds
from sqlgp._settings.settings import Form
from sqlgp._support import AreaGeometry


def check_table(summary: Summary, form: Form, values_name: str) -> None:
    """Raise unless a model of this form can be fitted on it."""
    metric = form.metric
    if not summary.count.any():
        raise ValueError("count is 0 in every row, so there is nothing to fit.")
    if summary._periods is not None and not form.averages:
        raise ValueError("method='sql' takes no periods. Use method='refined', the default.")
    _check_values(summary, form, values_name)
    metric.check_places(summary.locations, cell_sizes(summary), form.anisotropic)
    if form.is_rotated and not (metric.is_flat and summary.locations.shape[1] == 2):
        raise ValueError(
            "anisotropic='rotated' is for two planar axes. Project longitudes and latitudes "
            "first; with other numbers of axes, use anisotropic=True."
        )
    if summary.areas is not None:
        AreaGeometry(summary.areas._area_set, metric).check("the locations")
    metric.check_names(summary._provenance.names or ())


def _check_values(summary: Summary, form: Form, name: str) -> None:
    hidden = hidden_rows(summary)
    if summary.bounds is not None and not form.averages:
        raise ValueError("method='sql' takes no bounds. Use method='refined', the default.")
    if not (unused := (summary.count == 0) | hidden).all():
        form.family.check(summary.values, unused, name)
    if summary.bounds is not None:
        low, high = (end[hidden] for end in summary.bounds)
        bounds = Bounds(np.flatnonzero(hidden), low, high)
        check_bounds(form.family, Pooled(summary.values, summary.count, None), bounds)
