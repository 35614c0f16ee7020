"""The two methods: which rows each pools, where it reads the dispersion, and what it adds."""

import numpy as np

from sqlgp._data.covariates import Coded
from sqlgp._data.pooling import Scatter
from sqlgp._data.summary import Summary
from sqlgp._grouping import Groups
from sqlgp._likelihoods import BaseFamily, ExactFamily, Reading, Within
from sqlgp._likelihoods.dispersion import pooled_within, robust_within, within_medians
from sqlgp._likelihoods.pearson import pearson_within_places
from sqlgp._runtime.errstate import allow_underflow
from sqlgp._runtime.types import Floats


def _reading(dispersion: float | None, within: Within | None, log_counts: float | None) -> Reading:
    """With `log_counts`, the scatter is part of the objective."""
    if within is None or log_counts is None:
        return Reading(dispersion)
    return Reading(dispersion, None, within.dof, within.typical, log_counts)


class Published:
    """The sample quasi-likelihood of the paper. `held` is the user's dispersion, if any."""

    has_priors = False  # on the hyperparameters and the level
    distrusts_table = False  # whether it allows for lone places and local noise, and is calibrated

    def __init__(self, summary: Summary, family: BaseFamily, held: float | None) -> None:
        self._summary, self._family, self._held = summary, family, held

    @property
    def pools_points(self) -> bool:
        return self._summary._covariates is not None

    def scatter(self, groups: Groups) -> Scatter | None:
        summary = self._summary
        if summary.variance is None and summary.cell_size is None and summary.areas is None:
            return groups.scatter_among_rows(summary, False)
        return groups.scatter_of_variances()

    def read(self, groups: Groups) -> tuple[Reading, Within | None]:
        """What the likelihood is while no group counts as wild, and the scatter behind that."""
        family, scatter = self._family, self.scatter(groups)
        dispersion = self._held or family.nominal_dispersion
        if scatter is None or not family.reads_variances:
            return Reading(dispersion), None
        within = pooled_within(family, groups.data, scatter)
        if family.has_within_term:
            return _reading(dispersion, within, scatter.log_counts), within
        return Reading(dispersion or (within and within.typical)), None


class Refined(Published):
    has_priors = distrusts_table = True

    @property
    def pools_points(self) -> bool:
        return True

    @property
    def _is_tally(self) -> bool:
        """Whether each row says how many observations had one outcome, as "yes" and "no" rows do.

        Such rows were sorted by their values, so their scatter is not by chance.
        """
        summary = self._summary
        if not self._family.counts_events or summary.count.max() <= 1:
            return False
        return not np.nan_to_num(summary.values[summary.count > 0] % 1).any()

    def scatter(self, groups: Groups) -> Scatter | None:
        family = self._family
        reads_variances = family.reads_variances or family.median_variance
        if (self._summary.variance is None or not reads_variances) and not self._is_tally:
            return groups.scatter_among_rows(self._summary, family.counts_events)
        return groups.scatter_of_variances()

    def _among_groups(self, groups: Groups, scatter: Scatter | None) -> float | None:
        """The dispersion by the groups at each place, if they say more than the scatter in them.

        Under the identity link, the likelihood itself holds that estimate.
        """
        family, n = self._family, len(groups.data.values)
        if family.is_linear or self._held or groups.covariates is None or self._is_tally:
            return None
        if n - len(groups.places) <= (0 if scatter is None else scatter.dof.sum()):
            return None
        with allow_underflow():
            return pearson_within_places(
                family,
                groups.data,
                Coded(groups.covariates[:n], groups.legend),
                groups.by_place,
                groups.seen,
            )

    def _within(self, groups: Groups, scatter: Scatter) -> Within | None:
        family = self._family
        if scatter.is_given and family.median_variance:
            factor = family.median_variance
            return None if self._held else within_medians(family, groups.data, scatter, factor)
        if scatter.is_given and not family.reads_variances:
            return None
        return (pooled_within if self._held else robust_within)(family, groups.data, scatter)

    def read(self, groups: Groups) -> tuple[Reading, Within | None]:
        family, scatter, within, log_counts = self._family, self.scatter(groups), None, None
        dispersion, nominal = self._held, family.nominal_dispersion
        if (found := self._among_groups(groups, scatter)) is not None:
            dispersion = found
        elif scatter is not None and (within := self._within(groups, scatter)):
            if scatter.is_given and family.median_variance:
                log_counts = 0.0
            elif family.has_within_term or not (scatter.is_given or nominal):
                log_counts = scatter.log_counts
            else:
                dispersion = dispersion or within.typical
        is_propagated = groups.bounds is not None or isinstance(family, ExactFamily)
        reading = _reading(dispersion or nominal, within, log_counts)
        return reading._replace(is_propagated=is_propagated), within


def with_wild_groups(reading: Reading, within: Within, calm: Floats) -> tuple[Reading, Within]:
    """A group is wild only as far as its neighbours are calm."""
    inflation = 1 + calm * (within.inflation - 1)
    return reading._replace(inflation=inflation), within._replace(inflation=inflation)


METHODS = {"sql": Published, "refined": Refined}
