"""Gaussian process regression on summarized data: a location, a statistic and a count a group."""

from typing import Any as _Any

from sqlgp._api import config as _config
from sqlgp._api.config import show_config
from sqlgp._api.estimator import SummaryGP, load
from sqlgp._data.areas import Areas
from sqlgp._data.summarize import summarize
from sqlgp._data.summary import Summary
from sqlgp._likelihoods import Family
from sqlgp._runtime.lazy import imported as _imported
from sqlgp._runtime.warnings import BoundaryWarning, ConvergenceWarning, JitterWarning, SqlgpWarning

__all__ = [
    "Areas",
    "BoundaryWarning",
    "ConvergenceWarning",
    "Family",
    "JitterWarning",
    "SqlgpWarning",
    "Summary",
    "SummaryGP",
    "load",
    "show_config",
    "summarize",
]


def __getattr__(name: str) -> _Any:
    if name == "__version__":  # reading it takes as long as importing the rest
        return _config.version()
    if name in ("dask", "diagnostics", "plot", "reference"):  # imported on first use
        return _imported(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
