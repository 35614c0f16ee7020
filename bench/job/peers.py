"""Each library fits four folds of a real table and predicts the fifth, on one thread.

The peers are set up as in the README of the tables. Each function gives the best time within a
budget of repeats and the predictions, or None if its library is missing, fails or lacks the family.
"""

import functools
import importlib.util
import os
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import sqlgp
from bench.accuracy.real_tables import Table
from bench.data import Array
from bench.harness import import_gpboost, timed

Result = tuple[float, Array] | None

_GPBOOST_EXACT_ROWS = 400


@functools.cache
def has_mgcv() -> bool:
    command = ["Rscript", "-e", "library(mgcv)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def has_gpboost() -> bool:
    return importlib.util.find_spec("gpboost") is not None


def ours(table: Table, budget: float) -> tuple[float, Array]:
    held = table.folds()[-1]
    X, y, count = table.X[~held], table.values[~held], table.count[~held]

    def job() -> Array:
        gp = sqlgp.SummaryGP(family=table.family, n_threads=1)
        return gp.fit(X, y, count=count, cell_size=table.cell_size).predict(table.X[held])

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sqlgp.SqlgpWarning)
        job()
        return timed(job, budget)


def mgcv(table: Table, budget: float) -> Result:
    if not has_mgcv():
        return None
    with tempfile.TemporaryDirectory() as folder:
        rows = np.column_stack([table.X, table.values, table.count, table.folds()[-1]])
        path, header = Path(folder, "rows.csv"), "x,y,value,count,held"
        np.savetxt(path, rows, delimiter=",", header=header, comments="")
        command = ["Rscript", Path(__file__).with_name("mgcv.R"), path, table.family, str(budget)]
        one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        done = subprocess.run(command, capture_output=True, env=one_thread)
    if done.returncode:
        return None
    seconds, *predicted = map(float, done.stdout.split())
    return seconds, np.array(predicted)


def gpboost(table: Table, budget: float) -> Result:
    if not has_gpboost() or table.family == "tweedie":
        return None
    library, held = import_gpboost(), table.folds()[-1]
    X, y, count = table.X[~held], table.values[~held], table.count[~held]
    options, more, offset = {"cov_function": "exponential", "num_parallel_threads": 1}, {}, {}
    if len(X) > _GPBOOST_EXACT_ROWS:
        options |= {"gp_approx": "vecchia", "num_neighbors": 20}
    if table.family == "poisson":
        likelihood, y, more = "negative_binomial", np.round(y * count), {"offset": np.log(count)}
        offset = {"offset": np.log(count), "offset_pred": np.zeros(held.sum())}
    elif table.family == "bernoulli":
        likelihood = "beta_binomial" if count.max() > 1 else "bernoulli_probit"
    else:
        likelihood = table.family
    if table.family != "poisson" and (count != 1).any():
        options["weights"] = count

    def job() -> Array:
        model = library.GPModel(gp_coords=X, likelihood=likelihood, **options)
        model.fit(y, X=np.ones((len(X), 1)), **more)
        ones = np.ones((held.sum(), 1))
        return model.predict(gp_coords_pred=table.X[held], X_pred=ones, **offset)["mu"]

    try:
        with threadpool_limits(1):
            return timed(job, budget)
    except library.basic.GPBoostError:
        return None
