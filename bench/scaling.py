"""How time and peak memory grow with the groups and the points, for both solvers.

Every measurement has a process of its own. Memory is measured on Linux only.
"""

import math
import time
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import special

import sqlgp
from bench import data, report, simulate
from bench.data import Array
from bench.harness import import_gpboost, isolated, memory
from bench.report import Target, duration, figure, table

_MB = 1e6
_METHODS = "sql", "refined"


class Sizes(NamedTuple):
    groups: int = 400  # and ten times as many
    points: int = 1_000_000  # and ten times as many
    points_by_groups: int = 50_000
    satellite_rows: int | None = None  # all
    vecchia_groups: int = 100_000  # and ten times as many


QUICK = Sizes(40, 2000, 500, 600, 300)


class Cost(NamedTuple):
    seconds: float
    extra: float  # bytes at the peak, beyond those in use at the start
    peak: float  # bytes of the whole process


def cost(run: Callable[[], object]) -> Cost:
    before = memory("VmRSS")
    if not math.isnan(before):
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    start = time.perf_counter()
    run()
    seconds, peak = time.perf_counter() - start, memory("VmHWM")
    return Cost(seconds, peak - before, peak)


def grid_summary(m: int) -> sqlgp.Summary:
    """About m cells of a square grid, each with 1 to 20 noisy rows of a rough field."""
    rng, side = np.random.default_rng(0), round(math.sqrt(m))
    centres = np.indices((side, side)).reshape(2, -1).T + 0.5
    count = rng.integers(1, 21, len(centres))
    values = rng.normal(simulate.field(centres, "laplacian", 8, rng, waves=200), count**-0.5)
    variance = np.where(count > 1, rng.chisquare(count - 1 + 1e-9) / (count - 1 + 1e-9), np.nan)
    return sqlgp.Summary(centres, values, count, variance, cell_size=1)


def _warm_up() -> None:
    """Load the code and start the threads, which a process pays for only once."""
    gp = sqlgp.SummaryGP().fit(grid_summary(200))
    gp.predict(np.zeros((2000, 2)), return_std=True)


def _exact(method: str, m: int, n: int) -> tuple[int, dict[str, Cost]]:
    """The number of groups, and the cost of the fit and of predicting n points."""
    _warm_up()
    summary, gp = grid_summary(m), sqlgp.SummaryGP(method=method, solver="exact")
    X = np.random.default_rng(0).uniform(0, math.sqrt(m), (n, 2))
    return len(summary), {
        "fit": cost(lambda: gp.fit(summary)),
        "mean": cost(lambda: gp.predict(X)),
        "mean + std": cost(lambda: gp.predict(X, return_std=True)),
    }


def _growth(small: Cost, large: Cost) -> list[str]:
    times = duration(small.seconds), duration(large.seconds)
    megabytes = (figure(cost.extra / _MB, "{:,.0f} MB") for cost in (small, large))
    return [*times, f"{large.seconds / small.seconds:.1f}x", *megabytes]


def _growth_header(small: str, large: str) -> list[str]:
    times = f"Time, {small}", f"Time, {large}"
    return ["Method", "Work", *times, "Growth", f"Extra memory, {small}", f"Extra memory, {large}"]


def groups(sizes: Sizes) -> str:
    rows, arrays, n = [], [], sizes.points_by_groups
    for method in _METHODS:
        (m, small), (M, large) = (isolated(_exact, method, k * sizes.groups, n) for k in (1, 10))
        for work in small:
            name = work if work == "fit" else f"{work}, {n:,} points"
            rows.append([method, name, *_growth(small[work], large[work])])
        in_arrays = large["fit"].extra / (8 * M**2)
        arrays.append([method, M, *Target(high=3, style="{:.2f}").judge(in_arrays)])
    growth = table(_growth_header(f"m = {m:,}", f"m = {M:,}"), rows)
    peak = table(["Method", "m", "Peak of the fit, in m x m arrays", "Must", ""], arrays)
    return f"{growth}\n\n{peak}"


def points(sizes: Sizes) -> str:
    rows, n, limit = [], sizes.points, Target(high=64, style="{:.0f} MB")
    for method in _METHODS:
        (m, small), (_, large) = (isolated(_exact, method, sizes.groups, k * n) for k in (1, 10))
        for outputs, work in enumerate(["mean", "mean + std"], start=1):
            beyond = (large[work].extra - outputs * 8 * 10 * n) / _MB
            growth = _growth(small[work], large[work])
            rows.append([method, f"{work}, m = {m:,}", *growth, *limit.judge(beyond)])
    header = _growth_header(f"{n:,} points", f"{10 * n:,} points")
    return table([*header, "Beyond input and output", "Must", ""], rows)


def _sqlgp_intervals(split: data.Split) -> tuple[Array, Array]:
    gp = sqlgp.SummaryGP(solver="vecchia").fit(split.X, split.y)
    mean, std = gp.predict(split.X_test, return_std=True)
    return mean, np.sqrt(std**2 + gp.dispersion_)


def _gpboost_intervals(split: data.Split, intercept: bool) -> tuple[Array, Array]:
    """On centred values it is quicker without an intercept, and on these data less accurate."""
    model = import_gpboost().GPModel(
        gp_coords=split.X, cov_function="exponential", gp_approx="vecchia", num_neighbors=20
    )
    ones, new = (np.ones((len(X), 1)) if intercept else None for X in (split.X, split.X_test))
    level = split.y.mean()
    model.fit(split.y - level, X=ones)
    y = model.predict(gp_coords_pred=split.X_test, X_pred=new, predict_var=True)
    return level + y["mu"], np.sqrt(y["var"])


def _satellite(library: str, n: int | None, *options: bool) -> tuple[float, float, float]:
    """Seconds for the fit, mean and std; the RMSE; and the coverage of 95% intervals."""
    if find_spec(library) is None:
        return math.nan, math.nan, math.nan
    __import__(library)  # before the clock starts
    split, start = data.satellite_clouds(0, n), time.perf_counter()
    mean, std = (_sqlgp_intervals if library == "sqlgp" else _gpboost_intervals)(split, *options)
    seconds = time.perf_counter() - start
    covered = np.abs(mean - split.y_test) <= special.ndtri(0.975) * std
    return seconds, data.rmse(mean, split.y_test), covered.mean()


def satellite(sizes: Sizes) -> str:
    """Each figure against the better of GPBoost's two."""
    n = sizes.satellite_rows
    theirs = (isolated(_satellite, "gpboost", n, intercept) for intercept in (False, True))
    seconds, errors, covered = zip(isolated(_satellite, "sqlgp", n), *theirs, strict=True)
    faster = Target(low=5, style="{:.3g}x as fast").judge(min(seconds[1:]) / seconds[0])
    behind = Target(high=0.02, style="{:+.1%}").judge(errors[0] / min(errors[1:]) - 1)
    verdict = Target(0.93, 0.97, "{:.1%}").judge(covered[0])[1:]
    rows = [
        ["fit + mean + std", *map(duration, seconds), *faster],
        ["RMSE", *errors, *behind],
        ["covered by 95% intervals", *(figure(x, "{:.1%}") for x in covered), "", *verdict],
    ]
    header = "Satellite data", "sqlgp", "GPBoost", "GPBoost, intercept", "Compared", "Must", ""
    return table(header, rows)


def _vecchia(m: int) -> tuple[int, Cost]:
    _warm_up()
    summary = grid_summary(m)
    return len(summary), cost(lambda: sqlgp.SummaryGP(solver="vecchia").fit(summary))


def million(sizes: Sizes) -> str:
    (m, small), (M, large) = (isolated(_vecchia, k * sizes.vecchia_groups) for k in (1, 10))
    growth = Target(high=13, style="{:.1f}x").judge(large.seconds / small.seconds)
    peak = Target(high=2, style="{:.2f} GB").judge(large.peak / 1e9)
    rows = [
        ["time", duration(small.seconds), duration(large.seconds), *growth],
        ["peak of the process", figure(small.peak / 1e9, "{:.2f} GB"), peak[0], "", *peak[1:]],
    ]
    return table(["Vecchia fit", f"m = {m:,}", f"m = {M:,}", "Growth", "Must", ""], rows)


SECTIONS = {section.__name__: section for section in (groups, points, satellite, million)}


def main(argv: Sequence[str] | None = None) -> None:
    report.run_sections("scaling", __doc__, SECTIONS, Sizes(), QUICK, argv)


if __name__ == "__main__":
    main()
