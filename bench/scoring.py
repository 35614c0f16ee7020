"""Scoring a million points in random order with the default method, beside the peers.

The peers score the first few thousand of them, since their time a point does not depend on that.
"""

import functools
import math
import pickle
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np

import sqlgp
from bench import report
from bench.data import Array
from bench.harness import Job, best_time, import_gpboost, isolated, once
from bench.peers.libraries import GPyTorch, Predictor, Reference, ScikitLearn, Sqlgp
from bench.peers.problems import Case, Problem
from bench.report import Target, duration, figure, table
from bench.scaling import cost, grid_summary


class Sizes(NamedTuple):
    cells: tuple[float, float, float] = (0.4, 0.1, 0.05)
    points: int = 1_000_000
    peer_points: int = 10_000
    vecchia_groups: int = 1_000_000
    budget: float = 0.6


QUICK = Sizes((1.6, 0.8, 0.6), 2000, 200, 300, 0.005)


def _timed(run: Callable[[], object], budget: float) -> tuple[float, float]:
    """The first call, and the best later one."""
    job = Job(run)
    return once(job)[0], best_time(job, budget, once(job)[0])


def _problem(cell_size: float, points: int) -> Problem:
    np.ones(4_000_000)  # glibc then reuses blocks of up to this size, as in any busy process
    return Problem(Case("std", cell_size=cell_size, points=points))


def _fit(problem: Problem, family: str = "gaussian", metric: str = "euclidean") -> sqlgp.SummaryGP:
    split = problem.split
    y = {"bernoulli": 1.0 * (split.y > 2.5), "poisson": np.round(split.y)}.get(family, split.y)
    summary = sqlgp.summarize(_lon_lat(split.X), y, cell_size=problem.case.cell_size)
    return sqlgp.SummaryGP(family=family, metric=metric).fit(summary)


def _lon_lat(X: Array) -> Array:
    return np.ascontiguousarray(X if X[0, 0] < 0 else X[:, ::-1])


def _ours(cell_size: float, sizes: Sizes) -> dict[str, float]:
    """Seconds for all the points, and bytes."""
    problem = _problem(cell_size, sizes.points)
    X, found = _lon_lat(problem.queries()), {}

    def timed(call: Callable[..., object], *args: object, **kwargs: object) -> tuple[float, float]:
        return _timed(functools.partial(call, *args, **kwargs), sizes.budget)

    for family in "gaussian", "poisson", "bernoulli", "gamma":
        found[f"{family} fit"] = min(_timed(functools.partial(_fit, problem, family), 0))
        gp = _fit(problem, family)
        unused = pickle.loads(pickle.dumps(gp))
        for work, model, with_std in ("mean", gp, False), ("std", unused, True):
            first, found[f"{family} {work}"] = timed(model.predict, X, with_std)
            found[f"{family} {work}, first"] = first - found[f"{family} {work}"]
        found[f"{family} interval"] = timed(unused.predict_interval, X, count=10)[1]
        if family == "gaussian":
            found["m"], found["row"] = len(gp.summary_), timed(unused.predict, X[:1], True)[1]
            found["bytes"] = unused._model.predictor.gaussian.posterior.tiles.nbytes
    gp = _fit(problem, metric="lonlat")
    found["lonlat mean"], found["lonlat std"] = (timed(gp.predict, X, std)[1] for std in (0, 1))
    return found


def _scikit_learn(cell_size: float, sizes: Sizes) -> list[float]:
    library = ScikitLearn(_problem(cell_size, sizes.peer_points))
    scale = sizes.points / sizes.peer_points
    return [scale * _timed(job.run, sizes.budget)[1] for job in (library.mean(), library.std())]


def exact(sizes: Sizes) -> str:
    ours = [isolated(_ours, size, sizes) for size in sizes.cells]
    theirs = [isolated(_scikit_learn, size, sizes) for size in sizes.cells]
    times, rows = [], []

    def judge(work: str, found: dict[str, float], value: float, target: Target) -> None:
        rows.append([work, int(found["m"]), *target.judge(value)])

    musts = (10, 15), (50, 80), (90, 200)
    for found, (mean, std), (on_mean, on_std) in zip(ours, theirs, musts, strict=True):
        works = "gaussian mean", "gaussian std", "poisson mean", "lonlat std", "poisson interval"
        seconds = mean, std, *(found[work] for work in works)
        each = [duration(time / sizes.points) for time in seconds]
        times.append(
            [int(found["m"]), *each, duration(found["row"]), f"{found['bytes'] / 1e6:.0f} MB"]
        )
        for work, rival, must in [
            ("gaussian mean", mean, on_mean),
            ("gaussian std", std, on_std),
            ("poisson mean", std, on_std),
            ("bernoulli mean", std, on_std),
        ]:
            faster = Target(low=must, style="{:,.0f}x as fast")
            judge(f"{work}, against scikit-learn", found, rival / found[work], faster)
        for work, against, most in [
            *((f"lonlat {work}", f"gaussian {work}", 2) for work in ("mean", "std")),
            *((f"{f} interval", f"{f} std", 8) for f in ("poisson", "bernoulli", "gamma")),
            *(
                (f"{family} {work}, first", f"{family} fit", 1)
                for family in ("gaussian", "poisson")
                for work in ("mean", "std")
            ),
        ]:
            within = Target(high=most, style="{:.2f}x")
            judge(f"{work}, against {against}", found, found[work] / found[against], within)
    last, growth = ours[-1], Target(high=2, style="{:.2f}x")
    judge("one row with std, against the fewest groups", last, last["row"] / ours[0]["row"], growth)
    judge("tiles", last, last["bytes"] / 1e6, Target(high=100, style="{:.0f} MB"))
    header = ["m", "scikit-learn: mean", "mean + std", "sqlgp: mean", "mean + std", "Poisson mean"]
    header += ["lonlat mean + std", "Poisson interval", "One row with std", "Tiles"]
    return f"{table(header, times)}\n\n{table(['Work', 'm', 'Figure', 'Must', ''], rows)}"


def _lanczos(problem: Problem) -> Predictor:
    """GPyTorch's `fast_pred_var` at its default rank, with the mean solved exactly."""
    library = GPyTorch(problem)
    return library.make_predictor(problem.parameters, True, exact_variance=False)


def _gpboost_vecchia(problem: Problem) -> Predictor:
    amplitude, length_scale, nugget = problem.parameters
    model = import_gpboost().GPModel(
        gp_coords=problem.locations.copy(),
        cov_function="exponential",
        gp_approx="vecchia",
        num_neighbors=20,
        weights=1 / (problem.noise + nugget),
    )
    given = {"y": problem.centred, "cov_pars": [1, amplitude, length_scale]}

    def predict(X: Array) -> tuple[Array, ...]:
        f = model.predict(False, True, gp_coords_pred=X, **given)
        return f["mu"], np.sqrt(f["var"] + nugget)

    return predict


def _sqlgp(problem: Problem, solver: str = "exact") -> Predictor:
    gp = Sqlgp(problem).fitted(*problem.parameters)
    gp.set_params(solver=solver).fit(gp.summary_)
    return lambda X: gp.predict(X, return_std=True)


_APPROXIMATE = {
    "sqlgp": ("sqlgp", _sqlgp),
    "sqlgp, Vecchia": ("sqlgp", functools.partial(_sqlgp, solver="vecchia")),
    "GPyTorch, `fast_pred_var`": ("gpytorch", _lanczos),
    "GPBoost, Vecchia": ("gpboost", _gpboost_vecchia),
}


def _approximate(name: str, cell_size: float, sizes: Sizes) -> tuple[float, float, float]:
    """Seconds a point; the worst errors of the mean, in prior stds, and of the std, relatively."""
    package, make = _APPROXIMATE[name]
    if find_spec(package) is None:
        return math.nan, math.nan, math.nan
    problem = _problem(cell_size, 5 * sizes.peer_points)
    X, predict = problem.queries(), make(problem)
    chunks = np.array_split(X, -(-len(X) // 1024)) if package == "gpytorch" else [X]
    seconds = _timed(lambda: [predict(chunk) for chunk in chunks], sizes.budget)[1]
    mean, std = predict(X[:2000])
    true_mean, true_std = Reference(problem).make_predictor(problem.parameters, True)(X[:2000])
    off = np.abs(mean - true_mean).max() / math.sqrt(problem.parameters[0])
    return seconds / len(X), off, np.abs(std / true_std - 1).max()


def approximate(sizes: Sizes) -> str:
    """The peers' quick approximations, on the model of bench.peers."""
    rows, size = [], sizes.cells[-1]
    for name in _APPROXIMATE:
        seconds, *errors = isolated(_approximate, name, size, sizes)
        rows.append([name, duration(seconds), *(figure(error, "{:.1e}") for error in errors)])
    header = f"Mean + std, m = {_problem(size, 0).m:,}", "A point", "Worst mean", "Worst std"
    return table(header, rows)


def _vecchia(m: int) -> list[object]:
    summary = grid_summary(m)
    held = {"amplitude": 1, "length_scale": 8, "nugget": 0.01, "dispersion": 1}
    gp = sqlgp.SummaryGP(solver="vecchia", **held).fit(summary)
    X = np.random.default_rng(0).uniform(0, math.sqrt(m), (10 * m, 2))
    first = cost(lambda: gp.predict(X[:1], return_std=True))
    many, few = (cost(lambda x=x: gp.predict(x, return_std=True)) for x in (X, X[: m // 30]))
    beyond = Target(high=64, style="{:.0f} MB").judge(many.extra / 1e6 - 16e-6 * len(X))
    times = first.seconds, many.seconds, many.seconds / len(X), few.seconds / (m // 30)
    return [len(summary), len(X), *map(duration, times), *beyond]


def vecchia(sizes: Sizes) -> str:
    rows = [isolated(_vecchia, max(sizes.vecchia_groups // share, 60)) for share in (40, 1)]
    header = [
        "Groups",
        "Points",
        "First row",
        "Mean + std",
        "A point",
        "A point, at one to 30 groups",
    ]
    return table([*header, "Beyond input and output", "Must", ""], rows)


SECTIONS = {section.__name__: section for section in (exact, approximate, vecchia)}


def main(argv: Sequence[str] | None = None) -> None:
    report.run_sections("scoring", __doc__, SECTIONS, Sizes(), QUICK, argv)


if __name__ == "__main__":
    main()
