from collections.abc import Sequence

from bench import periods
from bench.periods import sections, simulated
from bench.report import run_sections

SECTIONS = {
    "deviance": sections.deviance,
    "peers": sections.against_peers,
    "large": sections.large,
    "longer": simulated.longer,
    "scoring": simulated.scoring,
    "coverage": simulated.coverage,
}


def main(argv: Sequence[str] | None = None) -> None:
    run_sections("periods", periods.__doc__, SECTIONS, sections.Sizes(), sections.QUICK, argv)


if __name__ == "__main__":
    main()
