"""The warnings that sqlgp gives, each with a class to filter by."""

import os
import sys
import warnings


class SqlgpWarning(UserWarning):
    """Base class of every warning from sqlgp."""


class ConvergenceWarning(SqlgpWarning):
    """An iteration stopped before it reached its tolerance."""


class JitterWarning(SqlgpWarning):
    """The covariance was singular to rounding, so a little was added to its diagonal."""


class BoundaryWarning(SqlgpWarning):
    """A rate of 0, or a proportion of 0 or 1, was moved by half an event."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line on the stack that is outside the package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
