"""Which rows of a table are pooled under some settings, and which show its dispersion."""

from typing import NamedTuple

import numpy as np

from sqlgp import _solvers
from sqlgp._data.summary import Summary
from sqlgp._likelihoods import BaseFamily, pearson_within_places
from sqlgp._model.groups import Groups, count_groups, make_groups
from sqlgp._model.settings import Settings
from sqlgp._runtime.types import Floats, Integers
from sqlgp._support import Nodes


class Saved(NamedTuple):
    """What the fit of a saved model decided. The first two have an entry for each row."""

    place: Integers
    calm: Floats
    nodes: Nodes | None
    dispersion: float


def _is_tally(summary: Summary, family: BaseFamily) -> bool:
    """Whether each row says how many observations had one outcome, as a "yes" and a "no" row do.

    Such rows were sorted by their values, so their scatter is not by chance.
    """
    if not family.counts_events or summary.count.max() <= 1:
        return False
    return not np.nan_to_num(summary.values[summary.count > 0] % 1).any()


def groups_of(summary: Summary, settings: Settings, saved: Saved | None) -> Groups:
    metric, family, reads_rows = settings.metric, settings.family, summary.variance is None
    if is_refined := settings.refined and not settings.is_early:
        reads_rows |= not (family.reads_variances or family.median_variance)
        reads_rows &= not _is_tally(summary, family)
    else:
        reads_rows &= summary.cell_size is None and summary.areas is None
    pools = is_refined or summary.covariates is not None
    if len(summary) > 10_000:  # a refusal should not wait for the groups to be ordered
        _solvers.resolve(
            settings.solver, count_groups(summary, metric, pools), settings.n_neighbors
        )
    place, nodes = (None, None) if saved is None else (saved.place, saved.nodes)
    scatter = reads_rows, is_refined and family.counts_events
    return make_groups(summary, metric, settings.anisotropic, pools, place, nodes, *scatter)


def dispersion_within_places(summary: Summary, groups: Groups, settings: Settings) -> float | None:
    """From the groups at each place, if they say more of it than the scatter within them.

    Under the identity link, the likelihood itself holds that estimate.
    """
    family, n = settings.family, len(groups.data.values)
    learns = settings.refined and not family.is_linear and "dispersion" not in settings.held
    if not learns or groups.covariates is None or _is_tally(summary, family):
        return None
    if n - len(groups.places) <= (0 if groups.scatter is None else groups.scatter.dof.sum()):
        return None
    with np.errstate(under="ignore"):
        return pearson_within_places(
            family, groups.data, groups.covariates[:n], groups.by_place, groups.seen
        )
