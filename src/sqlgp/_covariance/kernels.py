"""The kernels. Their formulas are in profiles.h, which the compiled core includes."""

import math
from typing import NamedTuple


class Kernel(NamedTuple):
    """A correlation k(r), where r is distance over the length scale."""

    name: str
    rate: float = 1.0  # the factor on r that the formula starts with
    is_separable: bool = False  # whether it is a product over the axes
    # Data fix amplitude^ridge / length_scale far better than either. For a Matérn kernel of
    # smoothness nu, that is 1 / (2 nu) in theory; 0.4 serves all the smooth ones as a first guess.
    ridge: float = 0.4


# In the order of profiles.h.
KERNELS = {
    kernel.name: kernel
    for kernel in (
        Kernel("laplacian", ridge=1.0),
        Kernel("gaussian", is_separable=True),
        Kernel("matern32", math.sqrt(3)),
        Kernel("matern52", math.sqrt(5)),
    )
}
