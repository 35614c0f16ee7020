"""Reproduce the paper's figures and tables. A run that was stopped resumes when started again."""

import argparse
import sys
from collections.abc import Sequence
from importlib.util import find_spec

from threadpoolctl import threadpool_limits

from bench.data import OUTPUTS, RESULTS, data_file
from bench.paper import approximation, prediction, toy
from bench.report import parser_for, positive, publish

EXPERIMENTS = ("toy", "prediction", "approximation")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Read the command line, and refuse at once what would fail an hour in."""
    parser = parser_for("paper", __doc__, EXPERIMENTS)
    parser.set_defaults(results=RESULTS / "paper")
    add = parser.add_argument
    add("--outputs", nargs="+", choices=OUTPUTS, default=OUTPUTS)
    add("--trials", type=positive, default=100, help="trials of sqlgp (default: %(default)s)")
    add(
        "--baseline-trials",
        type=int,
        default=1,
        help="trials of GPy's variational baselines; 0 skips them (default: %(default)s)",
    )
    args = parser.parse_args(argv)
    args.outputs = list(dict.fromkeys(args.outputs))

    if args.baseline_trials < 0:
        parser.error("--baseline-trials must be at least 0")
    table = data_file("california_housing.csv")
    if set(args.only) != {"toy"} and not table.exists():
        parser.error(
            f"{table} is missing: set SQLGP_DATA to the directory that holds it "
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
        publish(text, results, name)
    print(f"The tables and figures are in {results}")


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit("Stopped. The same command carries on from here.")
