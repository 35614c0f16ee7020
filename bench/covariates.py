"""Measure covariates, bounds and turned axes, and print each figure beside its target."""

import itertools
import warnings
from collections.abc import Sequence
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import sqlgp
from bench import data, report, simulate, tables
from bench.data import Array
from bench.harness import Job, import_gpboost, isolated, memory, once, timed
from bench.report import Target, duration, table

DEVIANCE = Target(high=0.5290, style="{:.4f}")
SLOPE_GAP = Target(high=1, style="{:.2f}")
FASTER = Target(low=3, style="{:.1f}x")
TWICE = Target(high=2, style="{:.2f}x")
SLOPE_COVERAGE = Target(0.92, 0.98, "{:.1%}")
HIDDEN_DEATHS = Target(-0.08, 0.08, "{:+.1%}")
PEAK = Target(high=2, style="{:.2f} GB")
SATELLITE = Target(high=1.42)
COVERAGE = Target(0.93, 0.97, "{:.1%}")
TURNED_TIME = Target(high=4, style="{:.2f}x")
BEATS, TENFOLD = Target(high=1, style="{:.3f}"), Target(high=10, style="{:.1f}x")
_AXES, _JUDGED = ["lon", "lat"], ("Figure", "Target", "")


class Sizes(NamedTuple):
    rows: int
    places: int
    points: int
    draws: int
    budget: float  # seconds of repeats for each time


def fit_motor(portfolio: tables.Portfolio) -> sqlgp.SummaryGP:
    rows = portfolio.table
    return sqlgp.SummaryGP(family="poisson").fit(
        rows[_AXES],
        rows["claims"] / rows["exposure"],
        count=rows["exposure"],
        covariates=rows[portfolio.factors],
    )


def _motor_by_gpboost(budget: float) -> tuple[float, float, Array]:
    """It finds the repeated places itself, and so also factors a matrix of postcodes."""
    gpboost, (rows, policies, factors) = import_gpboost(), (portfolio := tables.belgium())

    def columns(frame: Any) -> tuple[Array, Array]:
        design = np.column_stack([np.ones(len(frame)), frame[factors]])
        return np.ascontiguousarray(frame[_AXES]), np.ascontiguousarray(design)

    def fit() -> Any:
        model = gpboost.GPModel("poisson", gp_coords=columns(rows)[0], cov_function="exponential")
        offset = np.log(rows["exposure"].to_numpy())
        return model.fit(rows["claims"].to_numpy(float), X=columns(rows)[1], offset=offset)

    seconds, model = timed(fit, budget)
    classes = policies.groupby([*_AXES, *factors])
    places, design = columns(classes.size().reset_index())
    rates = model.predict(gp_coords_pred=places, X_pred=design, offset_pred=np.zeros(len(places)))
    slopes = np.asarray(model.get_coef()).ravel()[1 : 1 + len(factors)]
    return seconds, portfolio.deviance(rates["mu"][classes.ngroup()]), slopes


def motor(sizes: Sizes) -> str:
    portfolio = tables.belgium()
    seconds, gp = timed(lambda: fit_motor(portfolio), sizes.budget)
    policies = portfolio.policies
    deviance = portfolio.deviance(
        gp.predict(policies[_AXES], covariates=policies[portfolio.factors])
    )
    theirs = np.nan, np.nan, np.nan
    if find_spec("gpboost"):
        theirs = isolated(_motor_by_gpboost, sizes.budget)
    gap = float(np.max(np.abs(gp.coef_ - theirs[2]) / gp.coef_std_))
    rows = [
        ["Held-out deviance", report.figure(theirs[1], "{:.4f}"), *DEVIANCE.judge(deviance)],
        ["Largest gap in a slope, in standard errors", "", *SLOPE_GAP.judge(gap)],
        [f"Fit, {duration(seconds)}", duration(theirs[0]), *FASTER.judge(theirs[0] / seconds)],
    ]
    return table([f"{len(portfolio.table):,} rows", "GPBoost", *_JUDGED], rows)


def _rows_at_places(n: int, m: int, p: int, family: str, seed: int) -> tuple[Any, ...]:
    """Locations, values, covariates that partly follow the map, and their slopes."""
    rng = np.random.default_rng(seed)
    places, at = rng.uniform(0, 10, (m, 2)), rng.integers(m, size=n)
    covariates, slopes = rng.normal(size=(n, p)), rng.normal(0, 0.5 / np.sqrt(p), p)
    covariates[:, 0] = simulate.field(places, "laplacian", 3, rng)[at]
    covariates[:, -1] = covariates[:, -1] > 0.5
    f = 0.5 * simulate.field(places, "laplacian", 2, rng)[at] + covariates @ slopes
    if family in ("gamma", "laplace"):
        y = rng.gamma(2, np.exp(f) / 2) if family == "gamma" else rng.laplace(f, 0.5)
    else:
        y = simulate.observe(f, family, rng)
    return places[at], y, covariates, slopes


def _fit_many_rows(sizes: Sizes, family: str) -> tuple[float, float, str, float]:
    X, y, covariates, slopes = _rows_at_places(sizes.rows, sizes.places, 20, family, 0)
    seconds, gp = once(Job(lambda: sqlgp.SummaryGP(family=family).fit(X, y, covariates=covariates)))
    return seconds, memory("VmHWM"), gp.solver_, np.max(np.abs(gp.coef_ - slopes) / gp.coef_std_)


def many_rows(sizes: Sizes) -> str:
    rows = []
    for family in "gaussian", "poisson":
        seconds, peak, solver, worst = isolated(_fit_many_rows, sizes, family)
        rows.append([family, solver, duration(seconds), f"{worst:.1f}", *PEAK.judge(peak / 1e9)])
    header = f"{sizes.rows:,} rows, {sizes.places:,} places, 20 covariates"
    return table([header, "Solver", "Fit", "Worst slope, in errors", "Process", "Target", ""], rows)


def slope_coverage(family: str, solver: str, draws: int) -> float:
    """The share of 95% intervals that hold the true slope, for 600 rows at 100 places."""
    covered = []
    for seed in range(draws):
        X, y, covariates, slopes = _rows_at_places(600, 100, 4, family, seed)
        gp = sqlgp.SummaryGP(family=family, solver=solver).fit(X, y, covariates=covariates)
        covered.append(np.abs(gp.coef_ - slopes) < 1.96 * gp.coef_std_)
    return float(np.mean(covered))


def coverage(sizes: Sizes) -> str:
    families = "gaussian", "poisson", "bernoulli", "gamma", "laplace"
    rows = [
        [*case, *SLOPE_COVERAGE.judge(slope_coverage(*case, sizes.draws))]
        for case in itertools.product(families, ("exact", "vecchia"))
    ]
    return table(["Family", "Solver", f"Covered, of {4 * sizes.draws} slopes", "Target", ""], rows)


def rows_in_classes(n: int, m: int, effects: Array, family: str, seed: int) -> tuple[Any, ...]:
    """Locations, values and each row's class, which is an integer categorical."""
    rng = np.random.default_rng(seed)
    places, at = rng.uniform(0, 10, (m, 2)), rng.permutation(n) % m
    number = rng.integers(len(effects), size=n)
    number[: len(effects)] = np.arange(len(effects))
    f = 0.5 * simulate.field(places, "laplacian", 2, rng)[at] + effects[number]
    return places[at], simulate.observe(f, family, rng), pd.Series(number, dtype="category")


def against_columns(effects: Array, family: str, seed: int, n: int = 600) -> tuple[float, float]:
    """The share of the effects that are covered, and held-out deviance over that of 0/1 columns."""
    X, y, classes = rows_in_classes(n + 2000, 60, effects, family, seed)
    models, deviances = [], []
    for given in classes, pd.get_dummies(classes, drop_first=True).to_numpy(float):
        with warnings.catch_warnings():
            if given is not classes:  # of columns without events
                warnings.simplefilter("ignore", sqlgp.SqlgpWarning)
            models.append(sqlgp.SummaryGP(family=family).fit(X[:n], y[:n], covariates=given[:n]))
            mean = models[-1].predict(X[n:], covariates=given[n:])
        each = special.kl_div(y[n:], mean) if family == "poisson" else (y[n:] - mean) ** 2
        deviances.append(each.mean())
    covered = np.abs(models[0].coef_ - effects) < 1.96 * models[0].coef_std_
    return float(covered.mean()), float(deviances[0] / deviances[1])


def thin_classes(family: str, draws: int) -> Array:
    """The means of `against_columns`, for 150 classes of four rows on average."""
    effects = np.random.default_rng(1000).normal(0, 0.4, (draws, 150))
    return np.mean([against_columns(x, family, seed) for seed, x in enumerate(effects)], axis=0)


def thin(sizes: Sizes) -> str:
    rows = []
    for family in "gaussian", "poisson":
        covered, ratio = thin_classes(family, sizes.draws // 5 + 1)
        rows.append([family, *SLOPE_COVERAGE.judge(covered), *BEATS.judge(ratio)])
    header = ["150 classes", "Covered", "Target", "", "Deviance over 0/1 columns", "Target", ""]
    return table(header, rows)


def many_classes(sizes: Sizes) -> str:
    rows = []
    for share, family in itertools.product((0.4, 1, 8), ("gaussian", "poisson")):
        m, times = round(share * sizes.places), []
        for k in 10, 500:
            effects = np.random.default_rng(k).normal(0, 0.4, k)
            X, y, classes = rows_in_classes(max(sizes.rows // 25, 1000), m, effects, family, 0)
            fit = partial(sqlgp.SummaryGP(family=family).fit, X, y, covariates=classes)
            times.append(timed(fit, sizes.budget)[0])
        rows.append([m, family, *map(duration, times), *TENFOLD.judge(times[1] / times[0])])
    return table([f"Places, of {len(y):,} rows", "", "Ten classes", "500", *_JUDGED], rows)


def scoring(sizes: Sizes) -> str:
    rng, rows = np.random.default_rng(0), []
    X = rng.uniform(0, 10, (sizes.points, 2))
    for family, size in itertools.product(("gaussian", "poisson"), (None, 0.3)):
        Z, y, known, _ = _rows_at_places(20_000, sizes.places, 10, family, 0)
        covariates = known[rng.integers(len(known), size=sizes.points)]
        Z = Z if size is None else (np.floor(Z / size) + 0.5) * size
        models = [
            (sqlgp.SummaryGP(family=family).fit(Z, y, cell_size=size, covariates=fitted), asked)
            for fitted, asked in ((None, None), (known, covariates))
        ]
        for with_std in False, True:
            plain, full = (
                timed(
                    lambda g=gp, c=asked, s=with_std: g.predict(X, s, covariates=c), sizes.budget
                )[0]
                for gp, asked in models
            )
            case = family, "cells" if size else "points", "mean + std" if with_std else "mean"
            rows.append([*case, duration(plain), duration(full), *TWICE.judge(full / plain)])
    return table([f"{sizes.points:,} points", "", "", "Without", "Ten covariates", *_JUDGED], rows)


def hidden_deaths(solver: str = "auto", budget: float = 0) -> dict[str, tuple[float, float]]:
    """The seconds of each fit, and the deaths that it expects where there were 1 to 9."""
    counties = tables.covid()
    hidden, people = counties["deaths"].between(1, 9), counties["population"]
    rates = counties["deaths"] / people
    columns = {
        "whole table": {"y": rates, "count": people},
        "bounds": {"y": rates.mask(hidden), "count": people, "bounds": (1 / people, 9 / people)},
        "dropped": {"y": rates, "count": people * ~hidden},
    }
    found = {}
    for name, given in columns.items():
        gp = sqlgp.SummaryGP(family="poisson", metric="lonlat", solver=solver)
        seconds, _ = timed(lambda gp=gp, given=given: gp.fit(counties[_AXES], **given), budget)
        found[name] = seconds, float((gp.predict_groups() * people)[hidden].sum())
    return found


def suppressed(sizes: Sizes) -> str:
    found = hidden_deaths(budget=sizes.budget)
    (whole_time, whole), (seconds, deaths) = found["whole table"], found["bounds"]
    fits = [[name, duration(time), round(total)] for name, (time, total) in found.items()]
    judged = [
        ["Expected deaths", *HIDDEN_DEATHS.judge(deaths / whole - 1)],
        ["Fit time", *TWICE.judge(seconds / whole_time)],
    ]
    header = ["US counties", "Fit", "Expected deaths where there were 1 to 9"]
    return f"{table(header, fits)}\n\n{table(['Bounds against the whole', *_JUDGED], judged)}"


def direction(sizes: Sizes) -> str:
    split, rows, times = data.satellite_clouds(0, None), [], []
    for anisotropic in False, True, "rotated":
        gp = sqlgp.SummaryGP(anisotropic=anisotropic)
        times.append(timed(lambda gp=gp: gp.fit(split.X, split.y), sizes.budget)[0])
        low, high = gp.predict_interval(split.X_test, count=1)
        error = data.rmse(gp.predict(split.X_test), split.y_test)
        covered = float(np.mean((low <= split.y_test) & (split.y_test <= high)))
        rows.append([repr(anisotropic), duration(times[-1]), error, f"{covered:.1%}"])
    judged = [
        ["RMSE", *SATELLITE.judge(error)],
        ["Coverage", *COVERAGE.judge(covered)],
        ["Fit time", *TURNED_TIME.judge(times[2] / times[0])],
    ]
    header, turned = ["anisotropic", "Fit", "RMSE", "Coverage"], f"Turned by {gp.angle_:.0f}°"
    return f"{table(header, rows)}\n\n{table([turned, *_JUDGED], judged)}"


SECTIONS = {
    "motor": motor,
    "rows": many_rows,
    "coverage": coverage,
    "thin": thin,
    "classes": many_classes,
    "scoring": scoring,
    "suppressed": suppressed,
    "direction": direction,
}


def main(argv: Sequence[str] | None = None) -> None:
    sizes, quick = Sizes(1_000_000, 1000, 1_000_000, 150, 2.0), Sizes(3000, 60, 2000, 2, 0)
    report.run_sections("covariates", __doc__, SECTIONS, sizes, quick, argv)


if __name__ == "__main__":
    main()
