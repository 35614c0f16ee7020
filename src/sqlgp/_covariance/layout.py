"""The groups as the compiled core reads them, before any length scale."""

import numpy as np

from sqlgp._core import kernels
from sqlgp._covariance.kernels import KERNELS, Kernel
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.types import Floats, Indices
from sqlgp._support import Support, by_feature


class Layout:
    """The arrays of sq_correlations in kernels.h that no hyperparameter changes."""

    def __init__(self, kernel: Kernel, groups: Support, n_slopes: int) -> None:
        self.kernel, self.groups, self.n_slopes = kernel, groups, n_slopes
        self.kernel_number = list(KERNELS).index(kernel.name)
        self.origin = groups.origin
        self.rates = np.full(len(self.origin), kernel.rate)
        self.features = by_feature(groups.features_of(groups))
        self.is_turned = n_slopes > len(self.origin)
        self.table = groups.plan_table(self.is_turned)

    @cached_property
    def rough(self) -> "Layout | None":
        groups = self.groups.rough()
        return None if groups is self.groups else Layout(self.kernel, groups, self.n_slopes)

    @cached_property
    def grid_lines(self) -> tuple[Floats, Indices, Indices] | None:
        """The distinct coordinates, if the kernel factors by axis and they are few enough."""
        shape, m = self.groups.shape, len(self.groups)
        if not self.kernel.is_separable or shape == kernels.PATCH or self.is_turned:
            return None
        axes = [np.unique(x[:m], return_inverse=True) for x in self.features]
        starts = np.cumsum([0] + [len(lines) for lines, _ in axes], dtype=np.int32)
        if shape == kernels.POINT and starts[-1] > 0.7 * m:
            return None
        line_of = np.column_stack([index for _, index in axes]).astype(np.int32) + starts[:-1]
        return np.concatenate([lines for lines, _ in axes]), starts, line_of
