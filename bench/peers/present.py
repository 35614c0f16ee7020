"""Timings as Markdown tables and a chart."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bench.peers.libraries import LIBRARIES, Floor, ScikitLearn, Sqlgp
from bench.peers.measure import Timing, Timings
from bench.peers.plan import Check
from bench.peers.problems import Case, Problem
from bench.report import Target, duration, table

# Two optimisers that stop at the same maximum differ by this much.
LIKELIHOOD = Target(low=-0.001, style="{:+.3f}")
_NOT_RUN = Timing(status="not run")
_PROBLEM = "Work", "Kernel", "m", "Points"


def _problem(work: str, case: Case) -> list[object]:
    problem = Problem(case)
    points = len(problem.split.y_test) if case.work == "fit" else case.points
    return [work, case.kernel, problem.m if case.kernel else "", points or ""]


def _shown(timing: Timing) -> str:
    return duration(timing.seconds) if timing.status == "ok" else timing.status


def _compared(checks: Sequence[Check]) -> dict[Case, str]:
    """The cases on which sqlgp meets other libraries, and the name of the work."""
    return {check.baseline: check.work for check in checks if Sqlgp.name not in check.libraries}


def targets(checks: Sequence[Check], timings: Timings) -> str:
    rows = []
    for check in checks:
        own = [timings[Sqlgp.name, case] for case in check.cases]
        ours = max(own, key=lambda timing: (timing.status != "ok", timing.seconds))
        rivals = {name: timings.get((name, check.baseline), _NOT_RUN) for name in check.libraries}
        name = min(rivals, key=lambda name: (rivals[name].status != "ok", rivals[name].seconds))
        against = check.against
        if len(rivals) > 1:
            absent = [f"{n} {t.status}" for n, t in rivals.items() if t.status != "ok"]
            against += f" ({'; '.join([name] * (rivals[name].status == 'ok') + absent)})"
        ratio, unit = rivals[name].seconds / ours.seconds, "as fast"
        if math.isinf((check.must or check.aim).low):
            ratio, unit = 1 / ratio, "the time"
        row = [*_problem(check.work, check.baseline), _shown(ours), against, _shown(rivals[name])]
        row.append("" if math.isnan(ratio) else f"{ratio:.3g}x {unit}")
        row += [f"{t}: {t.verdict(ratio)}" if t else "" for t in (check.must, check.aim)]
        rows.append(row)
    return table([*_PROBLEM, "sqlgp", "Against", "Its time", "Ratio", "Must", "Aim"], rows)


def times(checks: Sequence[Check], timings: Timings) -> str:
    cases = _compared(checks)
    names = [lib.name for lib in LIBRARIES if any((lib.name, case) in timings for case in cases)]
    rows = [
        _problem(work, case) + [_shown(timings.get((n, case), Timing(status=""))) for n in names]
        for case, work in cases.items()
    ]
    return table([*_PROBLEM, *names], rows) if rows else ""


def likelihoods(timings: Timings) -> str:
    """Q at each library's fitted hyperparameters, all by the same formula."""
    fits = {key: t.log_likelihood for key, t in timings.items() if key[1].work == "fit"}
    names, rows = list(dict.fromkeys(name for name, _ in fits)), []
    for case in dict.fromkeys(case for _, case in fits):
        lead = fits[Sqlgp.name, case] - fits.get((ScikitLearn.name, case), math.nan)
        values = [fits[name, case] for name in names]
        rows.append([case.kernel, Problem(case).m, *values, *LIKELIHOOD.judge(lead)])
    header = ["Log likelihood of the fit", "m", *names, "Lead on scikit-learn", "Must", ""]
    return table(header, rows) if rows else ""


def rates(checks: Sequence[Check], timings: Timings, dgemm: Case) -> str:
    """Counting m^3 operations for a factor and an inverse."""
    if (Floor.name, dgemm) not in timings:
        return ""
    peak = 2 * dgemm.points**3 / timings[Floor.name, dgemm].seconds
    rows = []
    for case, work in _compared(checks).items():
        if (Floor.name, case) in timings:
            m = Problem(case).m
            operations = m**3
            ours, floor = (operations / timings[n, case].seconds for n in (Sqlgp.name, Floor.name))
            shares = [f"{rate / peak:.0%}" for rate in (ours, floor)]
            rows.append([*_problem(work, case), f"{ours / 1e9:.0f}", *shares])
    header = [*_PROBLEM, "GFLOP/s", "Share of dgemm", "LAPACK's share"]
    return f"dgemm runs at {peak / 1e9:.0f} GFLOP/s.\n\n{table(header, rows) if rows else ''}"


def chart(checks: Sequence[Check], timings: Timings, path: Path) -> None:
    """Each library's time as a multiple of sqlgp's."""
    from matplotlib.figure import Figure

    cases = _compared(checks)
    figure = Figure(figsize=(9, 1.6 + 0.26 * len(cases)), layout="constrained")
    ax = figure.subplots()
    ax.axvline(1, color="black", label=Sqlgp.name)
    ours = np.array([timings[Sqlgp.name, case].seconds for case in cases])
    for i, (library, marker) in enumerate(zip(LIBRARIES[1:], "|xosD^v", strict=True)):
        theirs = np.array([timings.get((library.name, case), _NOT_RUN).seconds for case in cases])
        if np.isfinite(theirs).any():
            ax.plot(theirs / ours, range(len(cases)), f"C{i}{marker}", label=library.name)
    labels = [
        f"{work}, {case.kernel}, m = {Problem(case).m:,}" if case.kernel else work
        for case, work in cases.items()
    ]
    ax.set_yticks(range(len(cases)), labels)
    ax.set(xscale="log", xlabel="time, as a multiple of sqlgp's", ylim=(len(cases), -1))
    ax.xaxis.set_major_formatter("{x:g}x")
    ax.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=8, frameon=False, columnspacing=0.8)
    figure.savefig(path)
