"""A kernel on a support, with the hyperparameters that it declares."""

import math

import numpy as np

from sqlgp._core import kernels
from sqlgp._covariance.covariance import Covariance
from sqlgp._covariance.kernels import Kernel
from sqlgp._covariance.layout import Layout
from sqlgp._parameters import LogNormal, NearZero, OffZero, Parameter, Prior, Scales, Values
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.types import Floats
from sqlgp._support import Axes, Neighbors, Support, median_spacing

RANGE = 1e8  # a variance this far from the spread acts as 0, or as no constraint, in float64
_LONGEST = 1e3  # extents; by then the field is a polynomial across the data
_START_RATIO = 2.5  # between starting length scales: a basin is seldom narrower
_MOST_STARTS = 7
_MOST_RATIO = 1e4  # between the lengths of turned axes


def axes_of(values: Values) -> Axes:
    return Axes(values.length_scale, values.angle)


class CovarianceModel:
    """cov(f(x), f(x')) = amplitude k(|x - x'| / length_scale) + nugget [same place]."""

    effect = "nugget"  # the name of `Values.effect`

    def __init__(
        self, kernel: Kernel, places: Support, anisotropic: bool, is_rotated: bool = False
    ) -> None:
        self.kernel, self.places, self.positions = kernel, places, places.positions
        self.m, self.dim = self.positions.shape
        self.n_sites, self.support = self.m, places  # what a solver sees, and the place of each
        self.n_scales = self.dim if anisotropic else 1
        self.is_rotated = is_rotated
        self.layout = Layout(kernel, places, 3 if is_rotated else self.n_scales, is_rotated)

    def at(self, values: Values, outlying: Floats | None = None) -> Covariance:
        """`outlying` is (m,) the variance that each place's effect has beyond the nugget."""
        amplitude = values.amplitude
        extra = None if outlying is None else outlying / amplitude
        return Covariance(self.layout, axes_of(values), values.nugget / amplitude, extra)

    def jacobian(self, values: Values) -> Floats:
        """Takes slopes to those by the amplitude, the length scales, the nugget and any angle.

        They are by the log of a factor on all of K_uu, by the nugget in units of the amplitude, and
        then those of the core.
        """
        amplitude, n, of_axes = (
            values.amplitude,
            len(values.length_scale),
            axes_of(values).jacobian(),
        )
        rows = np.zeros((2 + len(of_axes), 2 + of_axes.shape[1]))
        rows[0, 0] = rows[n + 1, 1] = 1 / amplitude
        rows[0, 1] = -values.nugget / amplitude / amplitude
        rows[1 : n + 1, 2:], rows[n + 2 :, 2:] = of_axes[:n], of_axes[n:]
        return rows

    def priors(self, scale: float) -> dict[str, Prior]:
        """For a latent value whose typical variance is `scale`."""
        return {
            "amplitude": OffZero(scale),
            # Within two deviations lie 1% to 4 times the width: all that data can tell apart.
            "length_scale": LogNormal(self._width / 5, 1.5),
            "nugget": NearZero(scale),
        }

    def neighbors(self, axes: Axes) -> Neighbors:
        return Neighbors(self.positions, *axes)

    def parameters(self, scales: Scales) -> list[Parameter]:
        """The amplitude, the length scales and the nugget."""
        spread, extent = scales.spread, self.extent
        ratio = float(np.max(extent / self._spacing))
        n_starts = min(2 + int(math.log(max(ratio, 1), _START_RATIO)), _MOST_STARTS)
        shares = (max(ratio, 4) / 2) ** (np.arange(n_starts) / (n_starts - 1) - 1) / 2
        # Well under the least noise, a nugget makes no difference.
        negligible = min(max(0.3 * scales.least_noise / spread or 1e-3, 1e-9), 0.03)
        # Most of the signal starts in the field, from where it moves to the nugget easily.
        field, effect = 0.8 * scales.signal, 0.2 * scales.signal
        return [
            Parameter("amplitude", spread, 1 / RANGE, RANGE, [field]),
            Parameter(
                "length_scale",
                extent,
                self._shortest / extent,
                _LONGEST,
                list(np.outer(shares, extent)),
            ),
            Parameter("nugget", spread, 0, RANGE, [effect], "variance", negligible),
        ]

    def later_parameters(self, scales: Scales, holds_lengths: bool) -> list[Parameter]:
        """Those after the dispersion: what turned axes add.

        With the lengths free too, see _fitting/turning.py."""
        if not self.is_rotated:
            return []
        if holds_lengths:
            return [
                Parameter("angle", 1.0, -1e3, 1e3, [math.pi * i / 8 for i in range(8)], "signed")
            ]
        unit, most = np.ones(2), math.log(_MOST_RATIO) / 2
        return [Parameter("skew", unit, -most, most, [0 * unit], "signed")]

    def elongation(self, locations: Floats) -> float:
        """The largest ratio between their spans on axes that share a length scale."""
        spans = np.ptp(locations, axis=0)
        if self.layout.n_slopes > 1 or not self.places.metric.is_flat or not spans.any():
            return 1.0
        # A coordinate that is constant, up to rounding, has no units to speak of.
        varies = spans > 1e-14 * np.abs(locations).max(axis=0)
        return float(spans.max() / spans[varies].min(initial=spans.max()))

    @cached_property
    def extent(self) -> Floats:
        """The reach of the data, for each length scale; positive even for a single point."""
        sides = self.places.reach
        spans = np.ptp(self.positions, axis=0) + (sides if len(sides) == self.dim else sides.max())
        diagonal = math.hypot(*spans) or 1.0
        return np.where(spans > 0, spans, diagonal) if self.n_scales > 1 else np.array([diagonal])

    @property
    def _width(self) -> Floats:
        """The extent of evenly spread data with the same variance, which no rotation changes."""
        squares, sides = 12 * np.var(self.positions - self.positions[0], axis=0), self.places.reach
        if self.n_scales > 1:
            width = np.sqrt(squares + sides**2)
        else:
            width = np.array([math.sqrt(squares.sum() + sides @ sides)])
        return np.where(width > 0, width, self.extent)

    @cached_property
    def _spacing(self) -> Floats:
        """The typical distance from a place to the next, for each length scale."""
        share = median_spacing(self.positions, self.extent, 3, 200)
        return self.extent * (share or self.m ** (-1 / self.dim))

    @property
    def _shortest(self) -> Floats:
        """Below this length scale, points are uncorrelated and a few nodes cannot span a place."""
        if self.places.shape == kernels.POINT:
            return self._spacing / 20
        sides = self.places.reach
        shortest = (sides if self.n_scales > 1 else sides.max(keepdims=True)) / 4
        return np.maximum(shortest, self._spacing / 20) if self.places.has_members else shortest
