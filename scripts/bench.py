"""The everyday check: solve a problem of every kind, and print the results beside the stored ones.

    python scripts/bench.py                   all cases with seed 0, one at a time; this is `make bench`
    python scripts/bench.py corner fit        some of them
    python scripts/bench.py --jobs 2          two at a time, which makes the seconds less reliable
    python scripts/bench.py --seeds 0 1 2 --store    replace the stored figures

It exits with 1 if a case is clearly worse than with every stored seed. Seconds play no part in that.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from reports.cells import RESULTS, short, true_error
from rich.console import Console
from rich.table import Table
from suites.quick import CASES
from suites.records import Record, Records

STORED = RESULTS / "quick.json"
MORE_ERROR, MORE_WORK = 3.0, 1.5
"""A further seed may well exceed the largest of three by these factors."""


class Figures(NamedTuple):
    """What is compared of one run."""

    error: float
    estimate: float
    work: float
    seconds: float
    converged: bool

    @staticmethod
    def of(record: Record) -> "Figures":
        """The figures in a run's record."""
        verdict, work = record["verdict"], record["work"]
        return Figures(
            true_error(record), verdict["error_estimate"], work, record["wall_seconds"], verdict["converged"]
        )


def findings(now: Figures, stored: list[Figures]) -> list[str]:
    """The ways in which a run is clearly worse than all the stored ones."""
    worse = {
        "larger error": now.error > MORE_ERROR * max(run.error for run in stored),
        "more work": now.work > MORE_WORK * max(run.work for run in stored),
        "not converged": not now.converged and all(run.converged for run in stored),
    }
    return [finding for finding, holds in worse.items() if holds]


def cells(now: Figures, stored: list[Figures]) -> list[str]:
    """Error, estimate, work and seconds, each followed by its range among the stored runs."""
    texts = []
    for column, as_text in enumerate((short, short, "{:.0f}".format, "{:.0f}".format)):
        earlier = [run[column] for run in stored]
        texts += [as_text(now[column]), f"{as_text(min(earlier))} to {as_text(max(earlier))}" if earlier else ""]
    return texts


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--store", action="store_true")
    parser.add_argument("--out", type=Path, help="a folder that keeps the runs, so that a second call continues them")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(unknown)}")
    runs = {f"{name}-{seed}": (name, seed) for seed in arguments.seeds for name in arguments.cases or CASES}

    with tempfile.TemporaryDirectory() as scratch:
        records = Records((arguments.out or Path(scratch)).resolve(), "quick", None, arguments.jobs)
        records.train_all({run: (*CASES[name], f"seed={seed}") for run, (name, seed) in runs.items()})
    measured = {run: Figures.of(records.found[run]) for run in sorted(runs)}

    kept = json.loads(STORED.read_text()) if STORED.exists() else {}
    table = Table("case", *(title for name in Figures._fields[:4] for title in (name, "stored")), "", box=None)
    failed = False
    for run, now in measured.items():
        stored = [Figures(**figures) for key, figures in kept.items() if key.rpartition("-")[0] == runs[run][0]]
        worse = findings(now, stored) if stored else []
        table.add_row(run, *cells(now, stored), ", ".join(worse))
        failed = failed or bool(worse)
    Console(width=160).print(table)
    if arguments.store:
        kept |= {run: figures._asdict() for run, figures in measured.items()}
        STORED.write_text(json.dumps(dict(sorted(kept.items())), indent=1) + "\n")
    return int(failed and not arguments.store)


if __name__ == "__main__":
    sys.exit(main())
