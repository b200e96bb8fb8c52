"""Run the benchmarks of docs/benchmarks.md.

    python scripts/benchmark.py                  the published suites; run it again to continue
    python scripts/benchmark.py headline adam    some suites, also those that run on request only
    python scripts/benchmark.py --publish        copy the results to docs/ and rewrite the page's tables

Each suite's raw results go to one JSON file in --out.
"""

import argparse
import shutil
from pathlib import Path

from reports import pages
from reports.cells import RESULTS
from suites import comparisons, control, coupled, modes, notation, ranges, speed, training, unbounded
from suites.engineering import engineering
from suites.gallery import gallery
from suites.records import ROOT, Records

PUBLISHED = (
    gallery,
    engineering,
    *(
        suite
        for kind in (notation, training, comparisons, ranges, unbounded, control, coupled, modes, speed)
        for suite in kind.PUBLISHED
    ),
)
SUITES = {function.__name__: function for function in (*PUBLISHED, *training.ON_REQUEST, *comparisons.ON_REQUEST)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=", ".join(SUITES))
    parser.add_argument("--out", type=Path, default=ROOT / "logs" / "benchmarks")
    parser.add_argument("--reference", type=Path, help="a folder with the four .mat files of maziarraissi/PINNs")
    parser.add_argument("--jobs", type=int, default=1, help="how many runs that are not timed may go side by side")
    parser.add_argument("--publish", action="store_true")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"no such suite: {', '.join(unknown)}")
    for name in arguments.suites or ([] if arguments.publish else [suite.__name__ for suite in PUBLISHED]):
        SUITES[name](Records(arguments.out.resolve(), name, arguments.reference, arguments.jobs))
    if arguments.publish:
        for path in arguments.out.glob("*.json"):
            shutil.copy(path, RESULTS)
        pages.rewrite_pages()


if __name__ == "__main__":
    main()
