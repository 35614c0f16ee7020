"""The places as the compiled core reads them, before any length scale."""

import numpy as np

from sqlgp._core import kernels
from sqlgp._covariance.kernels import KERNELS, Kernel
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.types import Floats, Indices
from sqlgp._support import Support, by_feature


class Layout:
    """The arrays of sq_correlations in kernels.h that no hyperparameter changes."""

    def __init__(
        self, kernel: Kernel, places: Support, n_slopes: int, is_turned: bool, is_wide: bool = False
    ) -> None:
        self.kernel, self.places, self.n_slopes, self.is_turned = (
            kernel,
            places,
            n_slopes,
            is_turned,
        )
        self.kernel_number = list(KERNELS).index(kernel.name)
        self.origin = places.origin
        self.rates = np.full(len(self.origin), kernel.rate)
        self.features = by_feature(places.features_of(places))
        self.table = places.plan_table(is_turned, is_wide)

    @cached_property
    def rough(self) -> "Layout | None":
        places = self.places.rough()
        if places is self.places:
            return None
        return Layout(self.kernel, places, self.n_slopes, self.is_turned)

    def widened(self) -> "Layout":
        return Layout(self.kernel, self.places, self.n_slopes, self.is_turned, True)

    @cached_property
    def grid_lines(self) -> tuple[Floats, Indices, Indices] | None:
        """The distinct coordinates, if the kernel factors by axis and they are few enough."""
        shape, m = self.places.shape, len(self.places)
        if not self.kernel.is_separable or shape == kernels.PATCH or self.is_turned:
            return None
        axes = [np.unique(x[:m], return_inverse=True) for x in self.features]
        starts = np.cumsum([0] + [len(lines) for lines, _ in axes], dtype=np.int32)
        if shape == kernels.POINT and starts[-1] > 0.7 * m:
            return None
        line_of = np.column_stack([index for _, index in axes]).astype(np.int32) + starts[:-1]
        return np.concatenate([lines for lines, _ in axes]), starts, line_of
