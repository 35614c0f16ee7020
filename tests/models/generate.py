"""Writes the sample model files and their expected results: python -m tests.models.generate

Names as arguments limit it to those samples.

Once a format is released its folder never changes, since every later release must open it.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from scipy.special import expit, logit, ndtr

import sqlgp
from sqlgp._api.container import FORMAT

LOGIT = sqlgp.Family(logit, expit, lambda p: 1 / (p * (1 - p)))
FAMILIES = {"custom_logit": LOGIT}  # what `load` must be given again
COMPACT = "gaussian_crowded_sites", "gamma_cells", "tweedie_cells", "poisson_lonlat", "custom_logit"
COMPACT += ("periods",)  # as any model with periods is


def cases():
    """For each name, an estimator and the synthetic summary to fit it on."""
    rng = np.random.default_rng(1)
    X = rng.uniform(0, 6, (900, 2))
    f = np.sin(X[:, 0]) + 0.5 * np.cos(1.3 * X[:, 1])
    y = f + rng.normal(0, 0.4, len(X))
    frame = pd.DataFrame(X, columns=["east", "north"])
    districts = [f"d{int(a)}-{int(b)}" for a, b in X]
    events = rng.poisson(0.05 * np.exp(f))
    degrees = X * (4, 3) + (168, 50)  # across the antimeridian
    n = rng.integers(5, 40, 60)
    shares = rng.binomial(n, ndtr(f[:60])) / n
    suppressed = np.where(np.arange(60) % 20 == 3, 0, n)

    kinds = np.array(list("abcd"))[n % 4]
    years = np.datetime64("2015") + np.array([0, 1, 2, 4, 5])[n % 5]

    def cells(X, y, size=1, **options):
        return sqlgp.summarize(X, y, cell_size=size, **options)

    def by_area(areas):
        return sqlgp.Summary(areas, (np.arange(len(areas)) % 7 + 2) / 10, 30)

    boxes = [shapely.box(178 + i % 4, i // 4, 179 + i % 4, i // 4 + 1) for i in range(20)]
    GP = sqlgp.SummaryGP
    return {
        "gaussian_cells": (GP(), cells(frame, y)),
        "gaussian_sql_no_nugget": (GP("gaussian", method="sql", nugget=0), cells(X, y)),
        "gaussian_anisotropic": (GP("matern52", anisotropic=True), cells(X, y, (1, 0.75))),
        "gaussian_vecchia": (GP("matern32", solver="vecchia", n_neighbors=8), cells(X, y, 0.6)),
        "poisson_cells": (GP(family="poisson"), cells(X, events)),
        "poisson_lonlat": (GP(family="poisson", metric="lonlat"), cells(degrees, events, 4)),
        "bernoulli_vecchia_empty_rows": (
            GP(family="bernoulli", solver="vecchia", n_neighbors=10),
            sqlgp.Summary(X[:60], np.where(suppressed, shares, np.nan), suppressed),
        ),
        "gamma_sql_labels": (
            GP(family="gamma", method="sql"),
            sqlgp.summarize(X, rng.gamma(3, np.exp(f) / 3), groups=districts),
        ),
        "laplace_medians": (
            GP(family="laplace", length_scale=2.0, prior_mean=0.1),
            cells(X[:, 0], y, 0.25, statistic="median"),
        ),
        "gaussian_outlying": (GP(), cells(X, y + 9 * (np.floor(X) == 2).all(axis=1))),
        "gamma_cells": (GP(family="gamma"), cells(X, np.exp(y))),
        "gaussian_crowded_sites": (GP(), sqlgp.Summary(np.floor(X) + X / 1e4, y, 1)),
        "gaussian_rotated": (GP(anisotropic="rotated"), cells(X, y + np.sin(X @ [1, 1.5]))),
        "poisson_covariates": (
            GP(family="poisson"),
            sqlgp.Summary(np.floor(X[:90]), events[:90], 1, None, 1, covariates=frame[:90] > 3),
        ),
        "gaussian_bounds": (
            GP(),
            sqlgp.Summary(X[:60], np.where(y < 1, y, np.nan)[:60], n, bounds=(1, np.inf)),
        ),
        "poisson_members": (
            GP(family="poisson"),
            by_area(sqlgp.Areas.from_points(X[:200], districts[:200], covariates=y[:200])),
        ),
        "gaussian_polygons": (GP(metric="lonlat"), by_area(sqlgp.Areas.from_polygons(boxes))),
        "poisson_patchy": (GP(family="poisson"), sqlgp.Summary(X[:60], 300 * (n % 2) + n // 9, 1)),
        "tweedie_cells": (GP(family="tweedie"), cells(X, events * np.exp(y))),
        "bernoulli_rows_in_cells": (
            GP(family="bernoulli"),
            sqlgp.Summary(X[:60] // 2, shares, n, None, 1, covariates=y[:60]),
        ),
        "gaussian_tiles": (GP(), cells(X, y, 0.6)),
        "poisson_tiles": (GP(family="poisson"), cells(X[:, 0], events + (y > 1), 0.05)),
        "poisson_classes": (
            GP(family="poisson"),
            sqlgp.Summary(X[:60] // 2, shares, n, covariates={"y": y[:60], "kind": kinds}),
        ),
        "periods": (
            GP(family="poisson"),
            sqlgp.Summary(X[:60] // 2 * 2, shares, suppressed, None, 2, period=years),
        ),
        "custom_logit": (GP(family=LOGIT), sqlgp.Summary(X[:60], shares.clip(0.05, 0.95), n)),
    }


def periods(gp, n):
    """Fitted ones, and then one that is later than any."""
    if (fitted := getattr(gp.summary_, "period", None)) is None:
        return {}
    return {"period": np.append(fitted[: n - 1], fitted.max() + np.ptp(fitted))}


def results(gp):
    """What a model says near its first groups, and about them."""
    X = gp.summary_.locations[:20:4] + 0.2
    known = None if gp.summary_.covariates is None else gp.summary_.covariates[:20:4]
    more = {"covariates": known} | periods(gp, len(X))
    return {
        "parameters": np.hstack([np.exp(gp.theta_), gp.prior_mean_, gp.coef_, gp.coef_std_]),
        "predict": np.array(gp.predict(X, return_std=True, **more)),
        "predict_latent": np.array(gp.predict_latent(X, return_std=True, **more)),
        "predict_groups": np.array(gp.predict_groups(return_std=True))[:, :5],
        "leave_one_out": np.array(gp.leave_one_out())[:, :5],
        "log_marginal_likelihood": np.array(gp.log_marginal_likelihood()),
    }


def intervals(gp):
    """Near its first groups and beside its table: for the surface, and for new rows."""
    Z = gp.summary_.locations
    X = np.vstack([Z[:20:4] + 0.2, Z.min(axis=0) - np.outer([0.2, 1], np.ptp(Z, axis=0))])
    more = (
        {}
        if getattr(gp.summary_, "covariates", None) is None
        else {"covariates": gp.summary_.covariates[:7]}
    ) | periods(gp, len(X))
    return {
        "interval": np.array(gp.predict_interval(X, **more)),
        "interval_of_rows": np.array(gp.predict_interval(X, 0.9, 40, **more)),
    }


def main():
    folder = Path(__file__).parent / f"format{FORMAT}"
    folder.mkdir(exist_ok=True)
    for name, (gp, summary) in cases().items():
        if sys.argv[1:] and name not in sys.argv[1:]:
            continue
        gp.fit(summary).save(folder / f"{name}.sqlgp", compact=name in COMPACT)
        lines = [
            f' "{key}": {json.dumps(value.tolist())}'
            for key, value in (results(gp) | intervals(gp)).items()
        ]
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
