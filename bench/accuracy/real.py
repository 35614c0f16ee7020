"""The default on every real table: held-out places, rows behind cells, and thinned counts."""

import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import gmean

import sqlgp
from bench.accuracy import predictors
from bench.accuracy.real_tables import Table, tables
from bench.data import RESULTS, Array
from bench.report import Target, table

MEAN_OVER_PEER = Target(high=1.01)
OVER_PEER = OVER_LOOKUP = Target(high=1.25)
TOTAL = Target(-0.15, 0.15, "{:+.1%}")
FEWEST_ROWS = 190  # for the target on cells
_ROWS_IN_A_CELL, _LOOKUP_SHRINKAGE = 4, 0.1


class HeldOut(NamedTuple):
    score: float
    excess: float  # of the total
    warned: int  # how many of the fits warned, or did not converge

    @property
    def total_is_sound(self) -> bool:
        return TOTAL.holds(self.excess) or self.warned > 0


def _fit(real: Table, summary: sqlgp.Summary) -> tuple[sqlgp.SummaryGP, bool]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        gp = sqlgp.SummaryGP(family=real.family).fit(summary)
    return gp, bool(caught) or not gp.converged_


def held_out(real: Table, with_covariates: bool = False) -> HeldOut:
    """Each fold, predicted from the others."""
    predicted, warned = np.empty(len(real.X)), 0

    def known(rows: Any) -> Array | None:
        return real.covariates[rows] if with_covariates else None

    for out in real.folds():
        columns = real.X[~out], real.values[~out], real.count[~out], None, real.cell_size
        gp, doubted = _fit(real, sqlgp.Summary(*columns, covariates=known(~out)))
        with warnings.catch_warnings(record=True, action="always") as caught:
            predicted[out] = gp.predict(real.X[out], covariates=known(out))
        warned += doubted or bool(caught)
    return HeldOut(real.score(predicted), real.excess(predicted), warned)


def _cell_size(X: Array) -> float:
    """The side at which an occupied cell has nearest to the wanted number of rows."""
    sizes = np.ptp(X, axis=0).max() / np.geomspace(2, len(X), 200)
    occupied = [len(np.unique(np.floor((X - X.min(axis=0)) / s) @ [1, len(X) + 1])) for s in sizes]
    return float(sizes[np.argmin(np.abs(np.log(len(X) / _ROWS_IN_A_CELL / np.array(occupied))))])


def from_cells(real: Table, with_scatter: bool = False) -> tuple[float, float]:
    """Our score and lookup's, when the training folds are known only by their cells.

    Without scatter, the model sees each cell's mean and count. With it, single observations come
    with their variances, and other rows come one by one at the centres of their cells.
    """
    ours, lookup = np.empty((2, len(real.X)))
    size, corner = _cell_size(real.X[~real.folds()[0]]), real.X.min(axis=0)
    for out in real.folds():
        X, values, count = real.X[~out], real.values[~out], real.count[~out]
        totals, counts = (
            sqlgp.summarize(X, column, cell_size=size, origin=corner)
            for column in (values * count, count)
        )
        exposure = counts.values * counts.count
        summary = means = sqlgp.Summary(
            totals.locations, totals.values / counts.values, exposure, cell_size=size
        )
        if with_scatter and (count == 1).all():
            summary = totals
        elif with_scatter:
            centres = means.locations[predictors.nearest_cell(means, X)]
            summary = sqlgp.Summary(centres, values, count, cell_size=size)
        ours[out] = _fit(real, summary)[0].predict(real.X[out])
        lookup[out] = predictors.lookup(means, real.X[out])
        lookup[out] += _LOOKUP_SHRINKAGE * (real.mean(~out) - lookup[out])
    return real.score(ours), real.score(lookup)


def empirical_bayes(rates: Array, count: Array) -> Array:
    """Each rate shrunk toward the overall one, by the moments of a gamma prior."""
    overall = np.average(rates, weights=count)
    between = max(np.average((rates - overall) ** 2, weights=count) - overall / count.mean(), 0)
    return overall + (rates - overall) * between / (between + overall / count)


def thinned(real: Table, seeds: Iterable[int]) -> Array:
    """Half of the events smoothed, by us and by empirical Bayes, and scored on the other half."""
    events, half, deviances = np.round(real.values * real.count).astype(int), real.count / 2, []
    for seed in seeds:
        seen = np.random.default_rng(seed).binomial(events, 0.5)
        gp = _fit(real, sqlgp.Summary(real.X, seen / half, half, None, real.cell_size))[0]
        constant = np.full(len(half), seen.sum() / half.sum())
        smoothed = gp.predict_groups(), empirical_bayes(seen / half, half), constant
        other = real._replace(values=(events - seen) / half, count=half)
        deviances.append([other.deviance(rates) for rates in smoothed])
    *found, constant = np.sum(deviances, axis=0)
    return np.array(found) / constant


def places_section(seeds: Sequence[int]) -> str:
    """The tables bring their own folds, so there is nothing for the seeds to vary."""
    rows, ratios = [], {}
    for name, real in tables().items():
        found = held_out(real)
        ratios[name] = found.score / real.best_peer
        more = [""] * 3 if real.covariates is None else _cells_of(held_out(real, True))
        verdict = "met" if found.total_is_sound else "**missed**"
        against = OVER_PEER.judge(ratios[name])[::2]
        rows.append(
            [name, real.family, real.best_peer, *against, *_cells_of(found), verdict, *more]
        )
    header = ["Table", "Family", "Best peer", f"Ours over it, {OVER_PEER}", "", "Score", "Total"]
    header += ["Warned", f"Total {TOTAL}, or warned", "With covariates", "Total", "Warned"]
    chart(ratios, RESULTS / "accuracy" / "real-tables.png")
    overall = [["Geometric mean", *MEAN_OVER_PEER.judge(gmean(list(ratios.values())))]]
    return f"{table(header, rows)}\n\n{table(['', 'Over the best peer', 'Target', ''], overall)}"


def _cells_of(found: HeldOut) -> list[object]:
    return [found.score, f"{found.excess:+.1%}", found.warned]


def cells_section(seeds: Sequence[int]) -> str:
    rows, ratios = [], []
    for name, real in tables().items():
        for with_scatter in False, True:
            ours, lookup = from_cells(real, with_scatter)
            ratios.append(ours / lookup)
            judged = OVER_LOOKUP.judge(ratios[-1])
            judged = judged if len(real.X) >= FEWEST_ROWS else [judged[0], "", ""]
            rows.append([name, len(real.X), "yes" if with_scatter else "no", lookup, ours, *judged])
    rows.append(["**geometric mean**", *[""] * 4, float(gmean(ratios)), "", ""])
    return table(["Table", "Rows", "With scatter", "Lookup", "sqlgp", "Ratio", "Target", ""], rows)


def thinned_section(seeds: Sequence[int]) -> str:
    counted = (real for real in tables().values() if real.family == "poisson")
    scores = {real.name: thinned(real, seeds) for real in counted}
    rows = [[name, theirs, ours, ours / theirs] for name, (ours, theirs) in scores.items()]
    rows.append(["**geometric mean**", "", "", float(gmean([row[-1] for row in rows]))])
    return table(["Table", "Empirical Bayes", "sqlgp", "Ratio"], rows)


def chart(ratios: dict[str, float], path: Path) -> None:
    """Each table's score over its best peer's, with that peer's name."""
    from matplotlib.figure import Figure

    names = sorted(ratios, key=ratios.__getitem__, reverse=True)
    figure = Figure(figsize=(7, 0.2 * len(names) + 0.9), layout="constrained")
    ax, change = figure.subplots(), [100 * (ratios[name] - 1) for name in names]
    labels = [f"{name.replace('_', ' ')} ({tables()[name].family})" for name in names]
    ax.barh(labels, change, color=["#b2472f" if x > 0 else "#2f6db2" for x in change])
    for row, (name, x) in enumerate(zip(names, change, strict=True)):
        peers, side = tables()[name].peers, (-1, "right") if x > 0 else (1, "left")
        best = min(peers, key=peers.__getitem__)
        ax.text(0.4 * side[0], row, best, ha=side[1], va="center", fontsize=7, color="0.35")
    ax.axvline(0, color="0.2", linewidth=0.8)
    ax.set_xlabel("Held-out deviance beside the best peer's, in %; lower is better")
    ax.tick_params(axis="y", labelsize=8, length=0)
    ax.margins(y=0.01)
    ax.spines[["top", "right", "left"]].set_visible(False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
