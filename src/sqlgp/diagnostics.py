"""Does a model fit its table, and are the cells too coarse? With the paper's error analysis."""

from sqlgp._diagnostics.cell_sizes import CellSizeComparison, compare_cell_sizes
from sqlgp._diagnostics.check import Check, check
from sqlgp._diagnostics.cross_validation import CrossValidation, cross_validate
from sqlgp._diagnostics.granularity import Granularity, granularity
from sqlgp._diagnostics.input_error import InputError, input_error
from sqlgp._diagnostics.kernel_bounds import zeta1, zeta2

__all__ = [
    "CellSizeComparison",
    "Check",
    "CrossValidation",
    "Granularity",
    "InputError",
    "check",
    "compare_cell_sizes",
    "cross_validate",
    "granularity",
    "input_error",
    "zeta1",
    "zeta2",
]
