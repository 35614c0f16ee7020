"""The kernels. Their formulas are in profiles.h, which the compiled core includes."""

import math
from typing import NamedTuple


class Kernel(NamedTuple):
    """A correlation k(r), where r is distance over the length scale."""

    name: str
    rate: float = 1.0  # the factor on r that the formula starts with
    is_separable: bool = False  # whether it is a product over the axes
    is_smooth: bool = True  # whether its fields have a slope


# In the order of profiles.h.
KERNELS = {
    kernel.name: kernel
    for kernel in (
        Kernel("laplacian", is_smooth=False),
        Kernel("gaussian", is_separable=True),
        Kernel("matern32", math.sqrt(3)),
        Kernel("matern52", math.sqrt(5)),
    )
}
