"""Opening the model files of formats 1 and 2. No other module knows that they existed.

They hold a fit's sites and hyperparameters, but not its other decisions. Those are made again here,
by the rules of the release that wrote the file wherever they differ from today's.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from sqlgp._api.container import Parts, flag
from sqlgp._api.saved_fit import decode_solver, decode_values
from sqlgp._api.saved_mean import decode_mean, decode_nodes
from sqlgp._api.saved_summary import decode_summary
from sqlgp._data import checks
from sqlgp._data.pooling import Scatter
from sqlgp._data.summary import Summary
from sqlgp._fitting import conclude
from sqlgp._grouping import Groups, make_groups, number_places
from sqlgp._likelihoods import ExactFamily, Reading, Sites, Within
from sqlgp._likelihoods.dispersion import pooled_within
from sqlgp._model import Fit
from sqlgp._parameters import Prior
from sqlgp._predictor import Calibration
from sqlgp._problem import Problem, Published, Refined
from sqlgp._runtime.saved import Saved
from sqlgp._runtime.types import Floats, Integers
from sqlgp._settings import Settings
from sqlgp._support import Support, central_members, support_of

# After the summary's columns come each row's s and v. Format 2 adds the outlying variance of its
# place, and that place's number.
_FITTED_COLUMNS = {1: 2, 2: 4}


class _FirstRefined(Refined):
    """The method of format 1, which format 2 marks as "early".

    It had no priors, kept the rows at a point apart, put every variance in E, and had plug-in sites
    for the gamma family.
    """

    pools_points = Published.pools_points

    def scatter(self, groups: Groups) -> Scatter | None:
        return Published.scatter(self, groups)

    def _within(self, groups: Groups, scatter: Scatter) -> Within | None:
        family = self._family
        if scatter.is_given and family.median_variance:
            return None
        if family.has_within_term:
            return pooled_within(family, groups.data, scatter)
        return super()._within(groups, scatter)

    def read(self, groups: Groups) -> tuple[Reading, Within | None]:
        (reading, within), family = super().read(groups), self._family
        has_boundary = isinstance(family, ExactFamily) and family.has_boundary
        return reading._replace(is_propagated=has_boundary), within


class _SavedProblem(Problem):
    def __init__(
        self,
        summary: Summary,
        settings: Settings,
        fitted: dict[str, Any],
        saved: Saved,
        place: Floats,
    ) -> None:
        if not np.isin(place, np.arange(len(place))).all():
            raise ValueError("A row's place is not a whole number under the number of rows.")
        self._is_early, self._place = (
            flag(fitted, "early"),
            np.unique(place, return_inverse=True)[1],
        )
        self._nodes = decode_nodes(saved, summary, settings.form)
        self.values = decode_values(fitted, summary, settings.form)
        super().__init__(summary, settings)

    def _choose_method(self) -> Published:
        if self._is_early and self.settings.method == "refined":
            return _FirstRefined(self.summary, self.settings.form.family, self.held.dispersion)
        return super()._choose_method()

    def _make_groups(self) -> Groups:
        form = self.settings.form
        places = support_of(self.summary, form.metric, form.anisotropic, self._nodes)
        return make_groups(self.summary, places, form.anisotropic, self._numbering)

    def _numbering(
        self, places: Support, rows: Integers, number: Integers, count: Floats
    ) -> tuple[Integers, Integers]:
        """Format 2 took crowded points for one place, at the most central of them."""
        number, leaders = number_places(self.method.pools_points)(places, rows, number, count)
        if self._place.max() >= number[-1]:
            return number, leaders
        # By first appearance, so that how the file numbers them does not matter.
        _, first, number = np.unique(self._place[rows], return_index=True, return_inverse=True)
        number = np.argsort(np.argsort(first))[number]
        return number, central_members(places.take(rows).positions, number, count + 1e-300)

    def _find_lone_places(self) -> None:
        """A group could be wild whatever its neighbours, by its variance or its rows at a point."""
        summary, family = self.summary, self.settings.arguments["family"]
        at_points = summary.cell_size is None and summary.areas is None
        calm = (at_points or summary.variance is not None) and isinstance(family, str)
        if self._reading.dispersion:
            self._reading = self._reading._replace(dispersion=self.values.dispersion)
        self._read_table(
            np.full(len(self.groups.data.values), float(calm and family != "bernoulli"))
        )

    def _choose_priors(self) -> dict[str, Prior]:
        return {} if self._is_early else super()._choose_priors()


def _by_group(groups: Groups, by_row: Floats) -> Sites:
    of_row, n = groups.of_row, len(groups.data.values)
    fitted = of_row < n
    sites = np.empty((3, n))
    sites[:, of_row[fitted]] = by_row[:, fitted]
    if not (np.isfinite(sites).all() and (sites[1:] >= 0).all()):
        raise ValueError("A site is not finite, or has a negative variance.")
    if not np.array_equal(sites[:, of_row[fitted]], by_row[:, fitted]):
        raise ValueError("Rows of one group have different sites.")
    outlying = sites[2, groups.by_place.starts]
    return Sites(sites[0], sites[1], outlying if outlying.any() else None)


def split(parts: Parts) -> tuple[Summary, Callable[[Settings], Fit]]:
    """The summary of such a file, and what makes its fit given the settings."""
    entries, fitted = parts.header["summary"], parts.header["fitted"]
    rows = checks.positive_integer(entries["rows"], "rows")
    own = max(len(parts.entries) - rows * _FITTED_COLUMNS[parts.version], 0)
    summary = decode_summary(entries, parts.entries[:own], parts.arrays)
    columns, saved = parts.entries[own:].reshape(-1, rows), Saved(parts.arrays)
    if parts.version == 1:  # such a model held its level, and had no outlying effects
        fitted = fitted | {"level": fitted["prior_mean"], "level_variance": 0, "early": True}
        columns = np.vstack([columns, 0 * columns[1], np.arange(rows)])

    def make(settings: Settings) -> Fit:
        form = settings.form._replace(solver=decode_solver(fitted), is_tiled=not fitted["early"])
        mean = decode_mean(fitted, saved, summary, form)
        held = (
            settings.prior_mean
            if mean.level.variance
            else checks.real(fitted["prior_mean"], "prior_mean")
        )
        settings = dataclasses.replace(settings, form=form, prior_mean=held)
        problem = _SavedProblem(summary, settings, fitted, saved, columns[3]).with_mean(mean)
        sites, converged = _by_group(problem.groups, columns[:3]), flag(fitted, "converged")
        # They had no ceiling and no tilt. Their local noise was not saved, and is fitted here.
        with np.errstate(all="ignore"):
            return conclude(problem, sites, problem.values, converged, Calibration(), 0.0)

    return summary, make
