"""From the start of a process to its first answers, and what each form of file costs."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import sqlgp
from bench.report import Target, duration, table
from bench.serving import models
from bench.serving.models import Sizes

SMALL, LARGE = Target(high=3, style="{:.1f}x"), Target(high=4, style="{:.1f}x")
_AIMS = {SMALL: 2, LARGE: 2.5}
_FIRST = "import sys, sqlgp; gp = sqlgp.load(sys.argv[1]); gp.predict([{row}], return_std=True)"
_LATER = """
import json, time, numpy as np
row, low = np.array([{row}]), gp.summary_.locations.min(axis=0)[None]
calls = {{
    "an interval": lambda: gp.predict_interval(row),
    "an interval for new rows": lambda: gp.predict_interval(row, count=50),
    "a point beside the data": lambda: gp.predict(low - 2, True),
    "a point far away": lambda: gp.predict(low - 100 * (gp.metric != "lonlat") - 20, True),
    "the table's rows": lambda: gp.predict_groups(True),
}}
took = {{}}
for name, call in calls.items():
    start = time.perf_counter()
    call()
    took[name] = time.perf_counter() - start
print(json.dumps(took))
"""


def _models(sizes: Sizes) -> Iterator[tuple[str, sqlgp.SummaryGP, Target]]:
    for m, solver, target in (
        *((m, "auto", SMALL) for m in sizes.cells),
        (sizes.many_cells, "vecchia", LARGE),
    ):
        for kind, family in ("means", "gaussian"), ("rates", "poisson"):
            gp = models.cells(m, family, solver)
            yield f"{len(gp.summary_):,} cells, {kind}", gp, target
    if sizes.with_counties:
        yield "US counties", models.counties(), LARGE


def _run(script: str, *arguments: object) -> tuple[float, bytes]:
    start = time.perf_counter()
    output = subprocess.check_output([sys.executable, "-c", script, *map(str, arguments)])
    return time.perf_counter() - start, output


def _row(gp: sqlgp.SummaryGP) -> list[float]:
    return gp.summary_.locations[len(gp.summary_) // 2].tolist()


def start(sizes: Sizes) -> str:
    """Each time is the least of several runs, which alternate with those of the baseline."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, gp, target in _models(sizes):
            gp.save(path := Path(folder, "model"))
            script = _FIRST.format(row=_row(gp))
            runs = [(_run("import numpy")[0], _run(script, path)[0]) for _ in range(sizes.repeats)]
            numpy, first = map(min, zip(*runs, strict=True))
            later = json.loads(_run(script + _LATER.format(row=_row(gp)), path)[1])
            slowest = max(later, key=later.get)
            times = duration(numpy), duration(first), *target.judge(first / numpy)
            rows.append(
                [name, *times, f"{_AIMS[target]}x", f"{duration(later[slowest])}, {slowest}"]
            )
    header = "import numpy", "To the first row with std", "Ratio", "Target", "Verdict", "Aim"
    return table(["A new process", *header, "Slowest later first call"], rows)


def files(sizes: Sizes) -> str:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, gp, _ in _models(sizes):
            gp.save(compact := Path(folder, "compact"), compact=True)
            fresh, whole, begun = sqlgp.load(compact), Path(folder, "whole"), time.perf_counter()
            fresh.save(whole)
            rows.append([name, duration(time.perf_counter() - begun)])
            for path in whole, compact:
                first = _run(_FIRST.format(row=_row(gp)), path)[0]
                rows[-1] += [f"{path.stat().st_size / 1e6:.3g} MB", duration(first)]
    return table(
        ["", "First save", "Size", "To the first row", "Compact: size", "To the first row"], rows
    )
