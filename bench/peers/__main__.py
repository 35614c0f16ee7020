"""Time sqlgp beside its peers on the same problems. Writes peers.md, peers.json and peers.png."""

import json
import sys
from collections.abc import Sequence

from bench import harness, report
from bench.peers import plan, present
from bench.peers.libraries import LIBRARIES, Floor, Sqlgp
from bench.peers.measure import DIFFERS, measure
from bench.peers.problems import Case


def main(argv: Sequence[str] | None = None) -> None:
    names = [library.name for library in LIBRARIES]
    parser = report.parser_for("peers", __doc__, plan.ROWS, quick=True)
    parser.add_argument("--libraries", nargs="+", choices=names, default=names, help="beside sqlgp")
    parser.add_argument("--budget", type=float, help="seconds of repeats for each timing")
    args = parser.parse_args(argv)

    sizes = plan.QUICK if args.quick else plan.Sizes()
    checks, dgemm = plan.checks(args.only, sizes), Case("dgemm", points=sizes.dgemm)
    wanted = dict.fromkeys([*(pair for c in checks for pair in c.timed()), (Floor.name, dgemm)])
    work = {
        library: [case for name, case in wanted if name == library.name]
        for library in LIBRARIES
        if library is Sqlgp or library.name in args.libraries
    }
    timings = measure(work, args.budget or sizes.budget)

    args.results.mkdir(parents=True, exist_ok=True)
    machine = harness.machine()
    records = [
        # JSON has no NaN, so a figure that was not measured is left out.
        {"library": name, **case._asdict(), **{k: v for k, v in timing._asdict().items() if v == v}}
        for (name, case), timing in timings.items()
    ]
    document = json.dumps({"machine": machine, "timings": records}, indent=1)
    (args.results / "peers.json").write_text(document)
    parts = [
        machine,
        present.targets(checks, timings),
        present.times(checks, timings),
        present.likelihoods(timings),
        present.rates(checks, timings, dgemm),
    ]
    report.publish("\n\n".join(filter(None, parts)), args.results, "peers")
    present.chart(checks, timings, args.results / "peers.png")
    if any(timing.status == DIFFERS for timing in timings.values()):
        sys.exit("Some answers differ from sqlgp's, so those cases were not timed.")


if __name__ == "__main__":
    main()
