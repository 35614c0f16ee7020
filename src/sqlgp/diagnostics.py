"""Are the cells too coarse? The paper's error analysis, from summaries or from the raw rows."""

from sqlgp._cell_sizes import CellSizeComparison, compare_cell_sizes
from sqlgp._granularity import Granularity, granularity
from sqlgp._input_error import InputError, input_error
from sqlgp._kernel_bounds import zeta1, zeta2

__all__ = [
    "CellSizeComparison",
    "Granularity",
    "InputError",
    "compare_cell_sizes",
    "granularity",
    "input_error",
    "zeta1",
    "zeta2",
]
