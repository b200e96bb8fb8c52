"""Solve the problems in problems/traps with no settings, and hold each verdict against the true error.

    python scripts/traps.py                          all cases with seed 0, one at a time
    python scripts/traps.py spill island             some of them
    python scripts/traps.py --seeds 0 1 2 --jobs 2 --seconds 120

wrong         converged, with an error above the bar
WRONG         the same, above twice the bar
FALSE ALARM   not converged, with an error below the bar and an estimate above ten times it

It exits with 1 on either of the last two. A run that is refused, fails or is cut off is listed as such.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from reports.cells import short, true_error
from rich.console import Console
from rich.table import Table
from suites.records import QUIET, ROOT, Record, Records
from suites.training import problem_files

import lightning_pmsm as pmsm
from lightning_pmsm.results.errors import exact_errors
from lightning_pmsm.results.folder import RunFolder

CASES = problem_files("traps")
WRONG, FALSE_ALARM = "WRONG", "FALSE ALARM"
_BAD_INPUT = 2
"""The exit code with which `pmsm train` refuses a problem."""
_POINTS = 4000
"""So many give the error of a flat field, which has no structure to find."""


def finding(error: float, estimate: float, bar: float, converged: bool) -> str:
    """What is amiss with a verdict, if anything."""
    if converged:
        return WRONG if error > 2 * bar else "wrong" if error > bar else ""
    return FALSE_ALARM if error < bar and estimate > 10 * bar else ""


def _or_infinite(value: float | None) -> float:
    """JSON holds null for a number that is not finite."""
    return math.inf if value is None or math.isnan(value) else value


def worst_error(folder: RunFolder, record: Record) -> float:
    """The worst field's error over its variation, or over its value where it has none: if flat, or at a focal point."""
    solution = pmsm.load(folder.path)
    if solution.problem.exact is None:
        return _or_infinite(true_error(record))
    fields = exact_errors(solution, _POINTS)["by_field"].values()
    errors = [field["rel_l2"] for field in fields if math.isnan(field["over_variation"])]
    if len(errors) < len(fields):
        errors.append(true_error(record))
    return max(map(_or_infinite, errors))


class CappedRecords(Records):
    """Records of runs that may end without an answer. Such a record has an `outcome` in place of a `verdict`."""

    def attempt(self, name: str, words: tuple[str, ...], cap: float) -> Record:
        """`pmsm train` with these words on one thread, for at most `cap` seconds."""
        folder, start = RunFolder(self.runs / name), time.perf_counter()
        command = ("resume", folder.path) if folder.config.exists() else ("train", *words, f"run_dir={folder.path}")
        try:
            done = subprocess.run(
                [sys.executable, "-m", "lightning_pmsm", *command, QUIET, "progress=false"],
                env=os.environ | {"OMP_NUM_THREADS": "1"}, cwd=ROOT, capture_output=True, text=True, timeout=cap,
            )  # fmt: skip
        except subprocess.TimeoutExpired:
            return {"outcome": "cut off", "seconds": cap}
        timed = {"seconds": time.perf_counter() - start}
        if done.returncode:
            message = done.stderr.strip().rpartition("\n")[2] or f"exit code {done.returncode}"
            return timed | {"outcome": f"{'refused' if done.returncode == _BAD_INPUT else 'failed'}: {message}"}
        try:
            record = self._record(folder, words)
            return record | timed | {"error": worst_error(folder, record)}
        except Exception as error:  # An answer that cannot be evaluated must not stop the other runs.
            return timed | {"outcome": f"failed to be evaluated: {error!r}"}


def cells(record: Record) -> list[str]:
    """Error, estimate, bar, converged, seconds, and the finding or the outcome."""
    seconds = f"{record['seconds']:.0f}"
    if "outcome" in record:
        return ["", "", "", "", seconds, record["outcome"]]
    verdict = record["verdict"]
    figures = [_or_infinite(value) for value in (record["error"], verdict["error_estimate"], verdict["bar"])]
    converged = verdict["converged"]
    return [*map(short, figures), "yes" if converged else "no", seconds, finding(*figures, converged)]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=300, help="a run is cut off after so many (default: 300)")
    parser.add_argument("--out", type=Path, help="a folder that keeps the runs, so that a second call adds the missing")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(unknown)}")
    names = arguments.cases or CASES
    runs = {f"{name}-{seed}": (CASES[name], f"seed={seed}") for seed in arguments.seeds for name in names}

    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(arguments.jobs) as pool:
        records = CappedRecords((arguments.out or Path(scratch)).resolve(), "traps", None)
        list(pool.map(lambda run: records.keep(run, partial(records.attempt, run, runs[run], arguments.seconds)), runs))

    rows = [[run, *cells(records.found[run])] for run in sorted(runs)]
    table = Table("case", "error", "estimate", "bar", "converged", "seconds", "", box=None)
    for row in rows:
        table.add_row(*row)
    Console(width=160, markup=False).print(table)
    return int(any(row[-1] in (WRONG, FALSE_ALARM) for row in rows))


if __name__ == "__main__":
    sys.exit(main())
