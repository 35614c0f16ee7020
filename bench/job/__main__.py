from collections.abc import Sequence

from bench import job
from bench.job import sections
from bench.report import run_sections

SECTIONS = {"real": sections.real, "large": sections.large, "counties": sections.counties}


def main(argv: Sequence[str] | None = None) -> None:
    run_sections("job", job.__doc__, SECTIONS, sections.Sizes(), sections.QUICK, argv)


if __name__ == "__main__":
    main()
