"""Measure accuracy on real and simulated data, and print each figure beside its target."""

from collections.abc import Sequence

from bench import report
from bench.accuracy import calibration, cells, counts, real, sweep, vecchia

SECTIONS = {
    "places": real.places_section,
    "from-cells": real.cells_section,
    "thinned": real.thinned_section,
    "california": cells.california,
    "cases": cells.cases,
    "local-noise": cells.local_noise,
    "calibration": calibration.section,
    "false-alarms": calibration.false_alarms,
    "sweep": sweep.section,
    "hemlock": counts.hemlock,
    "sparse": counts.sparse,
    "rare": counts.rare,
    "disease": counts.disease,
    "vecchia-real": vecchia.real,
    "vecchia-noisy": vecchia.noisy,
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = report.parser_for("accuracy", __doc__, SECTIONS)
    parser.add_argument("--splits", type=report.positive, default=3, help="default: %(default)s")
    args = parser.parse_args(argv)
    for name in args.only:
        source = f"From `{parser.prog} --only {name} --splits {args.splits}`."
        text = f"{SECTIONS[name](range(args.splits))}\n\n{source}"
        report.publish(text, args.results / "accuracy", name)


if __name__ == "__main__":
    main()
