"""The approximation table: how far the fit to summaries lies from the fit to the raw rows."""

from collections.abc import Sequence
from itertools import product
from pathlib import Path

from bench.data import california, rmse
from bench.paper import published, store
from bench.paper.comparison import WORSE, beside
from bench.paper.estimator import published_gp
from bench.report import table

N_TRAIN = 1_000
CELL_SIZES = (1.6, 0.8, 0.4, 0.2, 0.1, 0.05)
KERNELS = ("laplacian", "gaussian")


def measure(trial: int, output: str, kernel: str) -> store.Record:
    """Return the RMSE between the two posterior means at each cell size, over the std of y."""
    data = california(output, trial, N_TRAIN)
    fits = [published_gp(kernel).fit(data.X, data.y)]
    fits += [published_gp(kernel).fit(data.summarize(cell_size)) for cell_size in CELL_SIZES]
    complete, *summarized = (gp.predict(data.X_test) for gp in fits)
    scale = float(data.y.std())
    return {
        "errors": [rmse(mean, complete) / scale for mean in summarized],
        # What a flat prediction would score: the table's figures are to be read against it.
        "flat": rmse(complete, data.y.mean()) / scale,
        "converged": [bool(gp.converged_) for gp in fits],
    }


def run(results: Path, outputs: Sequence[str], trials: int) -> str:
    """Run what `results` lacks and return the table."""
    jobs = [
        {"trial": trial, "output": output, "kernel": kernel}
        for trial, output, kernel in product(range(trials), outputs, KERNELS)
    ]
    records = store.run(measure, jobs, results / "approximation", "approximation")

    rows = []
    for output, kernel in product(outputs, KERNELS):
        by_size = zip(*store.select(records, "errors", output=output, kernel=kernel), strict=True)
        pairs = zip(by_size, published.APPROXIMATION[output, kernel], strict=True)
        flat = sum(store.select(records, "flat", output=output, kernel=kernel)) / trials
        rows.append([output, kernel.title(), f"{flat:.2f}", *(beside(*p, 2) for p in pairs)])
    converged = [flag for record in records for flag in record["converged"]]
    return "\n\n".join(
        [
            f"By cell size, with the paper's figures in brackets. Trials: {trials}. "
            f"{sum(converged)} of {len(converged)} fits converged. {WORSE}",
            table(["Output", "Kernel", "Flat", *map(str, CELL_SIZES)], rows),
        ]
    )
