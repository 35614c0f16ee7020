"""Each library fits a table of counts without its `hold_random` rows, on one thread.

Each function gives the best time of a fit within a budget of repeats and the rates of the held-out
rows, or None if its library is missing.
"""

import functools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from bench.harness import import_gpboost, timed
from bench.job.peers import Result, has_gpboost


@functools.cache
def has_in_r(package: str) -> bool:
    command = ["Rscript", "-e", f"find.package('{package}')"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def in_r(package: str, rows: pd.DataFrame, budget: float) -> Result:
    """glmmTMB or mgcv, with the model that peers.R gives it."""
    if not has_in_r(package):
        return None
    with tempfile.TemporaryDirectory() as folder:
        rows.assign(held=rows["hold_random"]).to_csv(path := Path(folder, "rows.csv"), index=False)
        command = ["Rscript", Path(__file__).with_name("peers.R"), path, package, str(budget)]
        one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        done = subprocess.run(command, stdout=subprocess.PIPE, env=one_thread, check=True)
    seconds, *predicted = map(float, done.stdout.split())
    return seconds, np.array(predicted)


def gpboost(rows: pd.DataFrame, budget: float) -> Result:
    """Its covariance for space and time, under Vecchia's approximation, about a linear trend."""
    if not has_gpboost():
        return None
    library, held = import_gpboost(), rows["hold_random"].to_numpy(bool)
    where, count = rows[["t", "x", "y"]].to_numpy(float), rows["count"].to_numpy(float)
    X = np.column_stack([np.ones(len(rows)), where[:, 0] - where[:, 0].mean()])
    offset = np.log(rows["population"].to_numpy(float)[~held])

    def fit() -> object:
        model = library.GPModel(
            gp_coords=where[~held],
            cov_function="matern_space_time",
            cov_fct_shape=0.5,
            gp_approx="vecchia",
            num_neighbors=20,
            likelihood="poisson",
            num_parallel_threads=1,
        )
        model.fit(count[~held], X=X[~held], offset=offset)
        return model

    with threadpool_limits(1):
        seconds, model = timed(fit, budget)
        offsets = {"offset": offset, "offset_pred": np.zeros(held.sum())}
        return seconds, model.predict(gp_coords_pred=where[held], X_pred=X[held], **offsets)["mu"]
