"""Targets, Markdown tables, and the command line that the benchmarks share."""

import argparse
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

from bench.data import RESULTS
from bench.harness import machine

S = TypeVar("S")
MISSING = "missing"


class Target(NamedTuple):
    """The range in which a figure should lie, and the format in which both are written."""

    low: float = -math.inf
    high: float = math.inf
    style: str = "{:.3f}"

    def __str__(self) -> str:
        low, high = self.style.format(self.low), self.style.format(self.high)
        if math.isinf(self.low):
            return f"at most {high}"
        return f"at least {low}" if math.isinf(self.high) else f"{low} to {high}"

    def holds(self, value: float) -> bool:
        return bool(self.low <= value <= self.high)

    def verdict(self, value: float) -> str:
        if math.isnan(value):
            return "not measured"
        return "met" if self.holds(value) else "**missed**"

    def judge(self, value: float) -> list[str]:
        """Three cells of a table: the figure, the target and the verdict."""
        return [figure(value, self.style), str(self), self.verdict(value)]


def figure(value: float, style: str = "{:.3f}") -> str:
    """NaN stands for a figure whose library is missing."""
    return MISSING if math.isnan(value) else style.format(value)


def duration(seconds: float) -> str:
    for unit, size in ("s", 1), ("ms", 1e-3):
        if not seconds < size:
            return figure(seconds / size, f"{{:.{3 + (seconds >= 999.5 * size)}g}} {unit}")
    return f"{seconds * 1e6:.3g} µs"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table. Floats get three decimals, and integers their commas."""

    def cell(value: object) -> str:
        if isinstance(value, float):
            return figure(value)
        return f"{value:,}" if isinstance(value, int) else str(value)

    lines = [f"| {' | '.join(map(cell, row))} |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def publish(text: str, folder: Path, name: str) -> None:
    """Print a section, and keep it as a Markdown file."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.md").write_text(text + "\n", encoding="utf-8")
    print(f"## {name}\n\n{text}\n", flush=True)


def parser_for(
    name: str, description: str | None, parts: Iterable[str], *, quick: bool = False
) -> argparse.ArgumentParser:
    """The parser of ``python -m bench.<name>``, whose ``--only`` picks some of its parts."""
    parser = argparse.ArgumentParser(prog=f"python -m bench.{name}", description=description)
    add, parts = parser.add_argument, list(parts)
    add("--only", nargs="+", choices=parts, default=parts, help="parts to run")
    add("--results", type=Path, default=RESULTS, help="the folder to write to")
    if quick:
        add("--quick", action="store_true", help="tiny problems, only to see that everything runs")
    return parser


def run_sections(
    name: str,
    description: str | None,
    sections: Mapping[str, Callable[[S], str]],
    sizes: S,
    quick: S,
    argv: Sequence[str] | None,
) -> None:
    """The whole of a command whose parts each make their tables from some sizes."""
    args = parser_for(name, description, sections, quick=True).parse_args(argv)
    print(machine(), end="\n\n")
    for part in args.only:
        publish(sections[part](quick if args.quick else sizes), args.results / name, part)


def positive(text: str) -> int:
    """An argparse type."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)
