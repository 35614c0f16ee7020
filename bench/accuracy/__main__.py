"""Measure accuracy on real and simulated data, and print each figure beside its target."""

from collections.abc import Sequence

from bench import report
from bench.accuracy import calibration, cells, counts, vecchia
from bench.data import RESULTS

SECTIONS = {
    "california": cells.california,
    "cases": cells.cases,
    "calibration": calibration.section,
    "hemlock": counts.hemlock,
    "sparse": counts.sparse,
    "disease": counts.disease,
    "vecchia-real": vecchia.real,
    "vecchia-noisy": vecchia.noisy,
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = report.parser_for("accuracy", __doc__, SECTIONS)
    parser.add_argument("--splits", type=report.positive, default=3, help="default: %(default)s")
    args = parser.parse_args(argv)
    folder = RESULTS / "accuracy"
    folder.mkdir(parents=True, exist_ok=True)
    for name in args.only:
        text = SECTIONS[name](range(args.splits))
        (folder / f"{name}.md").write_text(text + "\n", encoding="utf-8")
        print(f"## {name}\n\n{text}\n", flush=True)


if __name__ == "__main__":
    main()
