"""Expectation propagation: sites that match each group's exact likelihood where it matters.

All sites are updated at once from the same cavities, so a sweep costs one factorisation. At the
fixed point, the gradient of the marginal likelihood by the kernel's parameters is that of Q.
"""

import math

import numpy as np

from sqlgp._core import quadrature
from sqlgp._data.pooling import Pooled, Runs
from sqlgp._likelihoods.base import BaseFamily, ExactFamily
from sqlgp._likelihoods.dispersion import Within
from sqlgp._likelihoods.plug_in import Likelihood, Misfit, Reading, normal_misfit
from sqlgp._likelihoods.ranges import Bounds, Ranges, events_are_whole
from sqlgp._likelihoods.sites import Cavities, Matched, Normal, Sites, Sweep, Tilted
from sqlgp._runtime.lazy import special
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Flags, Floats

_EXACT_PLUG_IN = 1e-9  # a site this precise is Gaussian, and quadrature would add only rounding
_BLOCK = 300  # groups integrated together, in about half a millisecond
_WEAKEST = 1e-8  # least precision of a site, relative to its cavity's


def tilted_moments(
    family: ExactFamily,
    y: Floats,
    n: Floats,
    cavity: Normal,
    start: Floats,
    on_data_scale: bool = False,
) -> Tilted:
    """Integrate the cavity times exp(n * log-likelihood), searching its mode from `start`.

    The mean and variance are of f or, with `on_data_scale`, of g(f).
    """
    groups, out = np.array([y, n, *cavity, start]).T, np.empty((len(y), 4))

    def work(begin: int, end: int) -> None:
        quadrature.tilted_moments(family.density, groups[begin:end], on_data_scale, out[begin:end])

    run_blocks(work, len(y), _BLOCK)
    return Tilted(*out.T.copy())


class Propagated(Likelihood):
    """The exact likelihood of each group.

    A bounded group has the probability of its range. The others keep their plug-in sites if the
    family has no exact likelihood.
    """

    is_iterative = True

    def __init__(
        self,
        family: BaseFamily,
        data: Pooled,
        reading: Reading,
        within: Within | None,
        bounds: Bounds | None,
    ) -> None:
        super().__init__(family, data, reading, within)
        self.n_moved, self._exact = 0, family if isinstance(family, ExactFamily) else None
        self._has_linear_tail = bool(self._exact and not self._exact.has_boundary)
        self._is_bounded = np.zeros(len(data.values), dtype=bool)
        self._is_bounded[[] if bounds is None else bounds.rows] = True
        self._seen = slice(None) if bounds is None else np.flatnonzero(~self._is_bounded)
        self._bounds = bounds
        self._ranges = None if bounds is None else self._ranges_of(bounds)
        # The sites that get `Sites.noise`.
        self._is_rigid = np.zeros(len(data.values), dtype=bool)
        if bounds is not None:
            self._is_rigid[bounds.rows] = bounds.are_alone
        # The sites that move, and that the dispersion scales as a whole.
        self._scaled = (self._is_bounded | bool(self._exact)) & ~self._is_rigid
        if self._exact and reading.has_level_prior:
            self.counted = self._exact.with_level_prior(self.data, self.dispersion or 1)
        self._y, self._n = self.counted.values[self._seen], self.counted.count[self._seen]

    def _ranges_of(self, bounds: Bounds) -> Ranges:
        are_whole = events_are_whole(self.data.values[self._seen], self.data.count[self._seen])
        return Ranges(self.family, self.data, bounds, are_whole)

    def first_sites(self, level: float) -> Sites:
        """For events, matched under a wide prior: the plug-in misleads if most groups have none."""
        if not (self._exact and self._exact.has_boundary) or self.dispersion is None:
            return self.plug_in
        variance = np.full(len(self._inside), 4 * self._exact.natural_variance(level))
        cavity = Normal(self.family.centre(np.full(len(variance), level), variance), variance)
        return self.sweep(self.plug_in, cavity, self.dispersion).take()

    def _moments(
        self,
        sites: Sites,
        cavity: Normal,
        dispersion: float,
        on_data_scale: bool = False,
        with_slope: bool = False,
    ) -> tuple[Normal, Normal, Tilted]:
        """The cavities, cavity times site, and cavity times likelihood."""
        cavity = Normal(cavity.mean, np.maximum(cavity.variance, 1e-14 * self._least(dispersion)))
        posterior, seen = sites.times(cavity, dispersion), self._seen
        tilted = np.zeros((4, len(sites.s)))
        if self._exact:
            some, start = Normal(cavity.mean[seen], cavity.variance[seen]), posterior.mean[seen]
            tilted[:, seen] = tilted_moments(
                self._exact, self._y, self._n / dispersion, some, start, on_data_scale
            )
        if self._ranges:
            rows = self._ranges.rows
            some = Normal(cavity.mean[rows], cavity.variance[rows])
            tilted[:, rows] = self._ranges.tilted(some, dispersion, on_data_scale, with_slope)
        return cavity, posterior, Tilted(*tilted)

    def _least(self, dispersion: float) -> Floats | float:
        """A variance of f beside which a far smaller one is as good as 0."""
        return 1.0 if self._exact else dispersion * self.plug_in.v

    def _is_gaussian(self, dispersion: float) -> Flags:
        if not self._exact:
            return ~self._is_bounded
        return self._inside & ~self._is_bounded & (dispersion * self.plug_in.v < _EXACT_PLUG_IN)

    def sweep(self, sites: Sites, cavity: Normal, dispersion: float) -> Sweep:
        learns, sites = self.dispersion is None, sites.at(dispersion)
        (mu, variance), posterior, tilted = self._moments(sites, cavity, dispersion, False, learns)
        gaussian = self._is_gaussian(dispersion)
        exact = Normal(*np.where(gaussian, posterior, (tilted.mean, tilted.variance)))
        misses = np.array(
            [
                (exact.mean - posterior.mean) / np.sqrt(posterior.variance),
                np.log(exact.variance / posterior.variance) / 2,
            ]
        )
        precision = np.maximum(1 / exact.variance - 1 / variance, _WEAKEST / variance)
        pull = (exact.mean - mu) * (precision + 1 / variance)
        s, v = np.where(gaussian, self.plug_in[:2], sites[:2])
        matched = None
        if learns or self._has_linear_tail:
            # A range that shares its place counts as a normal likelihood with the same slope.
            deviance = self._expected_deviance(tilted, posterior, dispersion)
            deviance += self._range_slope(tilted) + np.sum(self._is_bounded & self._scaled) / 2
            missed = self._missed_slope(Normal(mu, variance), tilted, 1 / precision, dispersion)
            matched = Matched(exact, dispersion * deviance, dispersion, missed)
        sites = sites._replace(s=s, v=v, matched=matched)
        if self._is_rigid.any():
            sites = sites._replace(
                noise=(np.where(self._is_rigid, self.plug_in.v, np.inf), dispersion)
            )
        return Sweep(sites, dispersion, mu, precision, pull, gaussian, posterior, misses)

    def _range_slope(self, tilted: Tilted) -> float:
        """That of the scaled ranges' expected log probability, by the log dispersion."""
        return float(tilted.expected[self._is_bounded & self._scaled].sum())

    def _missed_slope(
        self, cavity: Normal, tilted: Tilted, site_variance: Floats, dispersion: float
    ) -> float:
        """The same for the sites with `Sites.noise`, less Q's part: all, if it is normal."""
        if not (self._exact and self._is_rigid.any()):
            return 0.0
        pull = (tilted.mean - cavity.mean) / cavity.variance
        by_variance = (pull**2 - (1 - tilted.variance / cavity.variance) / cavity.variance) / 2
        in_q = by_variance * np.minimum(dispersion * self.plug_in.v, site_variance)
        return float(np.sum((tilted.expected - in_q)[self._is_rigid]))

    def _expected_deviance(self, tilted: Tilted, posterior: Normal, dispersion: float) -> float:
        """The sum of count / dispersion times half the deviance, under an exact likelihood."""
        if not self._exact:
            return 0.0
        (s, v, *_), seen = self.plug_in, self._seen
        normal = ((s - posterior.mean) ** 2 + posterior.variance) / (2 * dispersion * v)
        exact = self._n / dispersion * self._exact.saturated(self._y) - tilted.expected[seen]
        return float(np.where(self._is_gaussian(dispersion)[seen], normal[seen], exact).sum())

    def _normaliser(self, dispersion: float) -> tuple[float, float]:
        return self._exact.log_normaliser(self._y, self._n, dispersion) if self._exact else (0, 0)

    def _squares(self, sites: Sites, posterior: Normal) -> Floats:
        """The expected square of each scaled site's error, over its v."""
        return (((sites.s - posterior.mean) ** 2 + posterior.variance) / sites.v)[self._scaled]

    def dispersion_term(self, sites: Sites, dispersion: float) -> tuple[float, float]:
        """With the expected log ratio of likelihood to site, which gives EP's slope at its end.

        That is only a local picture, so a wall keeps the dispersion within a factor of e of where
        the sites were matched.
        """
        value, slope = super().dispersion_term(sites, dispersion)
        if sites.matched is None or not (self._exact or self._scaled.any()):
            return value, slope
        posterior, deviance, matched_at, missed = sites.matched
        excess = (deviance - self._squares(sites, posterior).sum() / 2) / matched_at
        moved, m = math.log(dispersion / matched_at), len(self._y) * bool(self._exact)
        beyond = moved - min(max(moved, -1), 1)
        factor, stiffness = math.exp(beyond - moved), 10 * (len(sites.s) + abs(excess))
        normaliser, its_slope = self._normaliser(dispersion)
        value += normaliser + m / 2 * math.log(dispersion) - excess * factor * (1 - beyond)
        slope += its_slope + m / 2 + excess * factor
        # Linear in the dispersion or in its inverse, whichever is concave in the logarithm.
        sign = -math.copysign(1, missed)
        value += missed * factor**-sign * (sign + beyond) - missed * sign
        slope += missed * factor**-sign
        return value - stiffness * beyond**2 / 2, slope - stiffness * beyond

    def log_evidence(
        self, value: float, slope: float, sites: Sites, dispersion: float, cavities: Cavities
    ) -> tuple[float, float]:
        """EP's log probability of the data."""
        (mu, variance), posterior, tilted = self._moments(
            sites, cavities(), dispersion, False, True
        )
        total = variance + dispersion * sites.v
        ratio = tilted.log_mass + (np.log(2 * np.pi * total) + (sites.s - mu) ** 2 / total) / 2
        if self._exact:
            ratio[self._seen] -= self._n / dispersion * self._exact.saturated(self._y)
        normal = np.log(2 * np.pi * dispersion * sites.v) / 2
        moving = self._scaled | self._is_rigid
        value += float(np.where(self._is_gaussian(dispersion), normal, ratio)[moving].sum())
        normaliser, exact_slope = self._normaliser(dispersion)
        exact_slope += self._expected_deviance(tilted, posterior, dispersion)
        exact_slope += self._range_slope(tilted)
        slope += self._missed_slope(Normal(mu, variance), tilted, dispersion * sites.v, dispersion)
        # What the sites added to the slope gives way to what the likelihood does.
        slope += exact_slope - float(np.sum(self._squares(sites, posterior) / dispersion - 1)) / 2
        return super().log_evidence(value + normaliser, slope, sites, dispersion, cavities)

    def tempered(self, sites: Sites) -> Sites:
        """A gamma mean far under its cavity gets a site that peaks absurdly far below.

        Held, that would reward any variance large enough to reach it. So it keeps its pull, but
        peaks no lower than a step of Fisher scoring can go.
        """
        if sites.matched is None or not self._has_linear_tail:
            return sites
        mean = sites.matched.posterior.mean
        far = mean - sites.s > 1
        if not far.any():
            return sites
        v = np.divide(sites.v, mean - sites.s, out=sites.v.copy(), where=far)
        return sites._replace(s=np.where(far, mean - 1, sites.s), v=v)

    def misfit(self, mean: Floats, places: Runs) -> Misfit:
        """A bounded group counts as the value in its range that fits best."""
        data, plug_in = self.data, self.plug_in[:2]
        if self._ranges:
            data = data._replace(values=data.values.copy())
            data.values[self._ranges.rows] = self._ranges.nearest(mean[self._ranges.rows])
        if self._exact and not places.are_single:
            data, mean = self._exact.pooled_about(data, mean, places)
        s, v = plug_in if data is self.data else self.family.plug_in(data.values, data.count)
        if not self._exact:
            return normal_misfit(s - mean, v, places)
        return Misfit(s - mean, v, 2 * data.count * self._exact.half_deviance(mean, data.values))

    def smoothed(self, sites: Sites, cavity: Normal, dispersion: float) -> Normal:
        """Under the exact likelihood: where no event was seen, a Gaussian's upper tail is false."""
        _, posterior, tilted = self._moments(sites, cavity, dispersion, True)
        gaussian = self._is_gaussian(dispersion)
        moments = [moment[gaussian] for moment in posterior]
        tilted.mean[gaussian] = self.family.mean(*moments)
        tilted.variance[gaussian] = self.family.std(*moments) ** 2
        return Normal(tilted.mean, tilted.variance)

    def residuals(self, sites: Sites, cavity: Normal, dispersion: float) -> Floats:
        """The normal quantile of each value under its cavity, which is normal for few events too.

        A value that has a probability of its own, as a range does, is placed in that at random.
        """
        if not self._exact:
            return super().residuals(sites, cavity, dispersion)
        low, high = np.array([self.data.values] * 2)
        if self._bounds:
            low[self._bounds.rows], high[self._bounds.rows] = self._bounds.low, self._bounds.high
        rows, far = np.arange(len(low)), np.full(len(low), np.inf)
        under, over = (
            self._ranges_of(Bounds(rows, *ends)).tilted(cavity, dispersion, False, False).log_mass
            for ends in ((-far, high), (low, far))
        )
        # From the nearer tail, which has the value's own probability at its inner end.
        tail, other = np.minimum(under, over), np.maximum(under, over)
        beyond = np.clip(-np.expm1(other) * np.exp(np.minimum(-tail, 20)), 0, 1)
        beyond[tail < -20] = 1
        share = beyond + (1 - beyond) * np.random.default_rng(0).random(len(low))
        return np.where(under < over, 1, -1) * special.ndtri_exp(
            np.minimum(tail + np.log(share), -1e-16)
        )
