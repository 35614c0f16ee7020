"""Gaussian process regression on summarized data: a location, a statistic and a count a group."""

import importlib as _importlib
from types import ModuleType as _ModuleType

from sqlgp._api import config as _config
from sqlgp._api.config import show_config
from sqlgp._api.estimator import SummaryGP, load
from sqlgp._data.areas import Areas
from sqlgp._data.summarize import summarize
from sqlgp._data.summary import Summary
from sqlgp._likelihoods import Family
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
__version__ = _config.version()


def __getattr__(name: str) -> _ModuleType:
    if name in ("dask", "diagnostics", "plot", "reference"):  # imported on first use
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
