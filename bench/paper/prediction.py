"""The two prediction tables: held-out error with 10,000 training rows, beside the baselines."""

import time
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np

from bench.data import california
from bench.paper import baselines, published, store
from bench.paper.comparison import WORSE, beside
from bench.paper.estimator import published_gp
from bench.report import table

N_TRAIN = 10_000
CELL_SIZES = (0.4, 0.8)
FAMILIES = ("gaussian", "poisson")
METHODS = {"complete_vi": "Complete VI", "summarized_vi": "Summarized VI", "sql": "sqlgp"}


def measure(trial: int, cell_size: float, output: str, family: str, method: str) -> store.Record:
    """Return one method's RMSE / std on one split, and its CPU time to learn and predict."""
    data = california(output, trial, N_TRAIN)
    record = {}
    start = time.process_time()
    if method == "sql":
        gp = published_gp("gaussian", family).fit(data.summarize(cell_size))
        prediction = gp.predict(data.X_test)
        record["converged"] = bool(gp.converged_)
    else:
        summarized = method == "summarized_vi"
        try:
            prediction = baselines.variational(data, family, cell_size, trial, summarized)
        except (FloatingPointError, np.linalg.LinAlgError) as failure:
            return {"failure": repr(failure)}
    seconds = time.process_time() - start
    return {"error": data.error(prediction), "seconds": seconds, **record}


def run(results: Path, outputs: Sequence[str], trials: int, baseline_trials: int) -> str:
    """Run what `results` lacks and return both tables."""
    records = []
    for method in reversed(METHODS):
        numbers = range(trials if method == "sql" else baseline_trials)
        jobs = [
            {"trial": t, "cell_size": c, "output": o, "family": f, "method": method}
            for t, c, o, f in product(numbers, CELL_SIZES, outputs, FAMILIES)
        ]
        records += store.run(measure, jobs, results / "prediction", f"prediction, {method}")

    failures = [
        "{output}, {family}, {cell_size}, {method}, trial {trial}: `{failure}`".format(**record)
        for record in records
        if "failure" in record
    ]
    records = [record for record in records if "failure" not in record]
    converged = store.select(records, "converged", method="sql")
    return "\n\n".join(
        [
            f"RMSE / std, with the paper's in brackets. Trials: {trials} for sqlgp, "
            f"{baseline_trials} for the baselines. {sum(converged)} of {len(converged)} sqlgp "
            f"fits converged. {WORSE}",
            *(_table(records, cell_size, outputs) for cell_size in CELL_SIZES),
            *(f"Left out because GPy failed: {failure}" for failure in failures),
        ]
    )


def _table(records: Sequence[store.Record], cell_size: float, outputs: Sequence[str]) -> str:
    cases = list(product(outputs, FAMILIES))
    columns = [
        [output for output, _ in cases] + ["Mean", "CPU seconds a fit"],
        [family.title() for _, family in cases] + ["", ""],
    ]
    for i, method in enumerate(METHODS):
        where = {"cell_size": cell_size, "method": method}
        ours = [store.select(records, "error", output=o, family=f, **where) for o, f in cases]
        theirs = [published.PREDICTION[cell_size, o, f][i] for o, f in cases]
        column = [beside(a, b, 3) for a, b in zip(ours, theirs, strict=True)]
        mean = f"{np.mean([np.mean(errors) for errors in ours]):.3f}" if all(ours) else "none"
        column.append(f"{mean} ({np.mean(theirs, axis=0)[0]:.3f})")
        seconds = store.select(records, "seconds", **where)
        column.append(f"{np.mean(seconds):.2f}" if seconds else "none")
        columns.append(column)
    header = ["Output", "Family", *METHODS.values()]
    return f"### Cell size {cell_size}\n\n" + table(header, list(zip(*columns, strict=True)))
