"""The published estimator, as every experiment calls it."""

from typing import Any

import sqlgp


def published_gp(kernel: str, family: str = "gaussian", **held: Any) -> sqlgp.SummaryGP:
    """Return an unfitted ``method="sql"`` model that runs on one thread."""
    return sqlgp.SummaryGP(kernel, family, method="sql", solver="exact", n_threads=1, **held)
