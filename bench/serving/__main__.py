from collections.abc import Sequence

from bench import serving
from bench.report import run_sections
from bench.serving import awkward, load, start
from bench.serving.models import QUICK, Sizes

SECTIONS = {
    "start": start.start,
    "files": start.files,
    "wide": awkward.wide,
    "far": awkward.far,
    "areas": awkward.areas,
    "batches": load.batches,
    "peak": load.peak,
}


def main(argv: Sequence[str] | None = None) -> None:
    run_sections("serving", serving.__doc__, SECTIONS, Sizes(), QUICK, argv)


if __name__ == "__main__":
    main()
