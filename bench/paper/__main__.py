"""Reproduce the paper's figures and tables. A run that was stopped resumes when started again."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from threadpoolctl import threadpool_limits

from . import approximation, california, prediction, toy

EXPERIMENTS = ("toy", "prediction", "approximation")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Read the command line, and refuse at once what would fail an hour in."""
    parser = argparse.ArgumentParser(prog="python -m bench.paper", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=EXPERIMENTS, default=EXPERIMENTS, help="experiments to run")
    add("--outputs", nargs="+", choices=california.OUTPUTS, default=california.OUTPUTS)
    add("--trials", type=int, default=100, help="trials of sqlgp (default: %(default)s)")
    add(
        "--baseline-trials",
        type=int,
        default=1,
        help="trials of GPy's variational baselines; 0 skips them (default: %(default)s)",
    )
    add(
        "--results",
        type=Path,
        default=Path(__file__).resolve().parents[1] / "results" / "paper",
        help="where results are kept and reused; name a new directory to start afresh",
    )
    args = parser.parse_args(argv)
    args.outputs = list(dict.fromkeys(args.outputs))

    if args.trials < 1:
        parser.error("--trials must be at least 1")
    if args.baseline_trials < 0:
        parser.error("--baseline-trials must be at least 0")
    if set(args.only) != {"toy"} and not california.data_file().exists():
        parser.error(
            f"{california.data_file()} is missing: set SQLGP_DATA to the directory that holds it "
            "(see docs/paper.md), or pass --only toy"
        )
    if "prediction" in args.only and args.baseline_trials and find_spec("GPy") is None:
        parser.error("the baselines need GPy: install it, or pass --baseline-trials 0")
    return args


def main(argv: Sequence[str] | None = None) -> None:
    """Run the chosen experiments, and print and save a Markdown report of each."""
    args = parse(argv)
    results, outputs, trials = args.results, args.outputs, args.trials
    for name in args.only:
        # One thread makes CPU seconds comparable between methods.
        with threadpool_limits(1):
            if name == "toy":
                text = toy.run(results, trials)
            elif name == "prediction":
                text = prediction.run(results, outputs, trials, args.baseline_trials)
            else:
                text = approximation.run(results, outputs, trials)
        (results / f"{name}.md").write_text(text + "\n", encoding="utf-8")
        print(text, end="\n\n")
    print(f"The tables and figures are in {results}")


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit("Stopped. The same command carries on from here.")
