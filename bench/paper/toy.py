"""The two toy figures: 1,000 evenly spaced inputs on [0, 2 pi], summarized into m groups."""

import dataclasses
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import sqlgp
from bench.data import rmse
from bench.paper import store
from bench.paper.estimator import published_gp
from bench.report import table
from sqlgp import diagnostics, reference

X = np.linspace(0, 2 * np.pi, 1_000)[:, None]
GROUPS = (5, 10, 20, 50, 100, 200, 500)
KERNELS = ("laplacian", "gaussian")
COLOURS = {0.1: "tab:blue", 1.0: "tab:green", 10.0: "tab:pink"}  # by length scale


def measure_eta(kernel: str, length_scale: float) -> store.Record:
    """Return eta for each m: exactly, and with kappa taken where the paper starts its search."""
    record: store.Record = {"eta": [], "eta_at_start": [], "jitter": []}
    for m in GROUPS:
        Z = np.linspace(0, 2 * np.pi, m)[:, None]
        nearest = np.abs(X - Z.T).argmin(axis=1)
        error = diagnostics.input_error(X, Z, nearest, kernel=kernel, length_scale=length_scale)
        # The search starts from u = K_uu 1, for which K_fu K_uu^-1 u is K_fu 1.
        u, f = (reference.gram(A, Z, kernel, length_scale).sum(axis=1) for A in (Z, X))
        kappa = len(X) / m * np.sum(u**2) / np.sum((u[nearest] - f) ** 2)
        record["eta"].append(error.eta)
        record["eta_at_start"].append(dataclasses.replace(error, kappa=kappa).eta)
        record["jitter"].append(error.jitter)
    return record


def measure_errors(trial: int, kernel: str, length_scale: float) -> store.Record:
    """Return |L - E| and the RMSE between the two posterior means, for each m."""
    rng = np.random.default_rng(trial)
    y = rng.normal(np.sin(X[:, 0]))
    X_new = rng.uniform(0, 2 * np.pi, X.shape)
    gp = published_gp(
        kernel, amplitude=1, length_scale=length_scale, nugget=0, dispersion=1, prior_mean=0
    )
    L = gp.fit(X, y).log_marginal_likelihood()
    complete = gp.predict(X_new)
    record: store.Record = {"likelihood": [], "mean": []}
    for m in GROUPS:
        spacing = 2 * np.pi / (m - 1)
        gp.fit(sqlgp.summarize(X, y, cell_size=spacing, origin=-spacing / 2))
        record["likelihood"].append(abs(L - gp.log_marginal_likelihood()))
        record["mean"].append(rmse(gp.predict(X_new), complete))
    return record


def run(results: Path, trials: int) -> str:
    """Run what `results` lacks, draw both figures there and return a table of their ends."""
    cases = [{"kernel": k, "length_scale": scale} for k, scale in product(KERNELS, COLOURS)]
    etas = store.run(measure_eta, cases, results / "toy-eta", "toy, eta")
    jobs = [{"trial": trial, **case} for trial in range(trials) for case in cases]
    errors = store.run(measure_errors, jobs, results / "toy-errors", "toy, errors")
    _eta_figure(etas).savefig(results / "toy-eta.png")
    _error_figure(errors).savefig(results / "toy-errors.png")

    rows = []
    for case in cases:
        row = [str(case["kernel"]).title(), f"{case['length_scale']:g}"]
        for records, field in (etas, "eta"), (errors, "likelihood"), (errors, "mean"):
            curve = np.mean(store.select(records, field, **case), axis=0)
            row.append(f"{curve[0]:.3g} → {curve[-1]:.3g}")
        rows.append(row)
    return "\n\n".join(
        [
            f"From m = {GROUPS[0]} to m = {GROUPS[-1]}. Trials: {trials}.",
            table(["Kernel", "Length scale", "eta", "Error of E", "Error of mu_q"], rows),
            "![eta](toy-eta.png)\n![errors](toy-errors.png)",
        ]
    )


def _figure(labels: Sequence[str]) -> Figure:
    """Make a row of axes for each label, and a column for each kernel."""
    figure = Figure(figsize=(8, 0.8 + 2.4 * len(labels)), dpi=90, layout="constrained")
    axes = figure.subplots(len(labels), len(KERNELS), sharex=True, sharey="row", squeeze=False)
    for row, label in zip(axes, labels, strict=True):
        row[0].set(ylabel=label, xscale="log", yscale="log")
        row[0].minorticks_off()
    for column, kernel in zip(axes.T, KERNELS, strict=True):
        column[0].set_title(f"{kernel.title()} kernel")
        column[-1].set_xlabel("groups, m")
    return figure


def _curves(
    axes: Sequence[Axes], records: Sequence[store.Record], field: str
) -> Iterator[tuple[Axes, str, np.ndarray]]:
    """Yield the axes, the colour and the trials of each kernel and length scale."""
    for (ax, kernel), (scale, colour) in product(zip(axes, KERNELS, strict=True), COLOURS.items()):
        yield ax, colour, np.array(store.select(records, field, kernel=kernel, length_scale=scale))


def _add_legend(figure: Figure) -> None:
    labels = [f"length scale {scale:g}" for scale in COLOURS]
    figure.legend(figure.axes[0].lines[:3], labels, loc="outside lower center", ncols=3)


def _eta_figure(records: Sequence[store.Record]) -> Figure:
    figure = _figure([r"$\eta$", r"$\eta$, with $\kappa$ at the search's start"])
    for axes, field in (figure.axes[:2], "eta"), (figure.axes[2:], "eta_at_start"):
        for ax, colour, trials in _curves(axes, records, field):
            ax.plot(GROUPS, trials[0], ".-", color=colour)
    figure.axes[0].set(yscale="linear", ylim=(0, None))
    _add_legend(figure)
    return figure


def _error_figure(records: Sequence[store.Record]) -> Figure:
    figure = _figure([r"$|\mathcal{L} - \mathcal{E}|$", r"RMSE of $\mu_q$"])
    for axes, field in (figure.axes[:2], "likelihood"), (figure.axes[2:], "mean"):
        for ax, colour, trials in _curves(axes, records, field):
            ax.plot(GROUPS, trials.mean(axis=0), ".-", color=colour)
            ax.fill_between(GROUPS, trials.min(0), trials.max(0), color=colour, alpha=0.15, lw=0)
    _add_legend(figure)
    return figure
