"""How coarse a fitted model's groups are, judged from the summaries alone."""

import math
from dataclasses import dataclass

import numpy as np

from sqlgp._api.estimator import SummaryGP
from sqlgp._covariance import axes_of
from sqlgp._data import checks
from sqlgp._diagnostics.kernel_bounds import beta_bound
from sqlgp._model import Fit, Model
from sqlgp._runtime.types import Floats
from sqlgp._support import median_spacing, spatial_order


@dataclass(frozen=True, kw_only=True)
class Granularity:
    """What `granularity` returns. Print it for a report.

    Attributes
    ----------
    n_groups : int
        The groups that were fitted: rows of one place and period count once, and rows of count 0
        not at all.
    relative_radius : float
        How far a raw row can lie from its group's location, in length scales: the paper's alpha.
    beta_bound : float
        The most that moving the rows so far can change any correlation, from 0 to 1.
    estimated : bool
        True if the radius was guessed from the spacing of the groups. `beta_bound` is then a
        guide and not a bound.
    small_share : float
        The share of the groups that are too small for the plug-in approximation.
    small_rule : str
        What "too small" means for this family.
    """

    n_groups: int
    relative_radius: float
    beta_bound: float
    estimated: bool
    small_share: float
    small_rule: str

    def __str__(self) -> str:
        source = " (estimated from the groups' spacing)" if self.estimated else ""
        return (
            f"groups                 {self.n_groups:,}\n"
            f"radius / length scale  {self.relative_radius:.3g}{source}\n"
            f"bound on beta          {self.beta_bound:.3g} (a correlation's change, of at most 1)\n"
            f"too small for plug-in  {self.small_share:.1%} ({self.small_rule})"
        )


def granularity(gp: SummaryGP, *, radius: float | None = None, threshold: float = 5) -> Granularity:
    """Report how coarse and how small the groups of a fitted model are.

    Both figures judge the approximations of ``method="sql"``. ``method="refined"`` averages over
    cells and treats small Poisson and Bernoulli counts exactly, but it too cannot recover detail
    that is finer than a cell.

    Parameters
    ----------
    gp : SummaryGP
        A fitted model.
    radius : float, optional
        The furthest that a raw row lies from its group's location, in the units of the length
        scale. By default it is the distance from a cell's centre to its corner, or from an area's
        centroid to its farthest member. For points, the side of a cell is taken to be the median
        distance between neighbours.
    threshold : float, default 5
        A group is small with fewer than this many events (Poisson), events or non-events
        (Bernoulli), or observations (other families). No Gaussian group is too small.

    Returns
    -------
    Granularity

    Examples
    --------
    >>> import sqlgp
    >>> table = sqlgp.Summary([0.5, 1.5, 2.5, 3.5], [0.02, 0.1, 0.3, 0.2], count=100, cell_size=1)
    >>> gp = sqlgp.SummaryGP(family="poisson", length_scale=5.0).fit(table)
    >>> print(sqlgp.diagnostics.granularity(gp))
    groups                 4
    radius / length scale  0.1
    bound on beta          0.181 (a correlation's change, of at most 1)
    too small for plug-in  25.0% (fewer than 5 events)
    """
    fit = fitted_model(gp).fit
    places, axes = fit.places, axes_of(fit.values)

    def stretch(offsets: Floats) -> Floats:
        return axes.turned(offsets) / axes.lengths

    if radius is not None and checks.real(radius, "radius") < 0:
        raise ValueError(f"radius is a distance and must be 0 or more, not {radius}.")
    alpha = places.farthest(stretch) if radius is None else float(radius / axes.lengths.min())
    estimated = alpha is None
    if alpha is None:
        alpha = _spacing(stretch(places.positions)) * math.sqrt(gp.n_features_in_) / 2
    share, rule = _small(fit, checks.real(threshold, "threshold"))
    return Granularity(
        n_groups=len(places),
        relative_radius=alpha,
        beta_bound=beta_bound(alpha, fit.form.kernel.name),
        estimated=estimated,
        small_share=share,
        small_rule=rule,
    )


def fitted_model(gp: SummaryGP) -> Model:
    """What `gp` was fitted with, which its arguments no longer say after ``set_params``."""
    if not isinstance(gp, SummaryGP):
        raise ValueError(f"gp must be a fitted SummaryGP, not {type(gp).__name__}.")
    gp._scorer()  # which refuses an unfitted one
    return gp._model


def _spacing(positions: Floats) -> float:
    """The median distance from a position to the nearest other one."""
    distinct = np.unique(positions, axis=0)
    distinct = distinct[spatial_order(distinct, False)]
    if (spacing := median_spacing(distinct, np.ones(1), 1, len(distinct))) is None:
        raise ValueError(
            "The groups all lie at one place, so their extent is unknown; pass radius."
        )
    return spacing


def _small(fit: Fit, threshold: float) -> tuple[float, str]:
    """The share of the groups whose likelihood is far from normal, and the rule that says so."""
    if (measure := fit.form.family.effective_size(fit.evidence.groups.data)) is None:
        return 0.0, "it is exact for Gaussian means"
    size, unit = measure
    # A rate times its exposure can fall just short of the whole number that it came from.
    return float(np.mean(size < threshold * (1 - 1e-9))), f"fewer than {threshold:g} {unit}"
