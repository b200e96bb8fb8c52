"""Reading the published results, and writing their numbers in Markdown tables."""

import json
import re
from collections.abc import Iterable, Sequence

from suites.records import ROOT, Record
from suites.unit import UNIT

RESULTS = ROOT / "docs" / "benchmarks"


def read(suite: str) -> dict[str, Record]:
    path = RESULTS / f"{suite}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def table(header: str, rows: Iterable[Sequence[object]]) -> str:
    lines = [header.split("|"), ["---"] * len(header.split("|")), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def short(value: float) -> str:
    return re.sub(r"e\+?(-?)0*(\d)", r"e\1\2", f"{value:.1e}")


def two_digits(value: float) -> str:
    """Two significant digits, with hundreds written out: 410, not 4.1e+02."""
    rounded = float(f"{value:.2g}")
    return f"{rounded:g}"


def errors(record: Record) -> str:
    return f"{short(record['rel_l2'])} / {short(record['linf'])}"


def true_error(run: Record) -> float:
    """In the norm that the verdict uses."""
    if "error" in run:
        return run["error"]
    return run["over_variation_l1" if run["verdict"].get("norm") == "L1" else "over_variation"]


def seeds_of(suite: str, name: str) -> list[Record]:
    return [record for key, record in read(suite).items() if key.rpartition("-")[0] == name]


def seeds_in(suites: Sequence[str], name: str) -> list[Record]:
    return sorted((run for suite in suites for run in seeds_of(suite, name)), key=lambda run: run["seed"])


def worst_error(runs: Sequence[Record]) -> str:
    """The largest error of some seeds. A star says that any of them did not converge."""
    worst, doubted = max(runs, key=true_error), not all(run["verdict"]["converged"] for run in runs)
    return short(true_error(worst)) + "\\*" * doubted + " (L1)" * (worst["verdict"]["norm"] == "L1")


def timed_table(names: Iterable[str], timed: str, others: str) -> str:
    """Seed 0 is in the `timed` suite, which also holds the unit of time."""
    unit, rows = read(timed)[UNIT]["seconds"], []
    for name in names:
        runs = seeds_in((timed, others), name)
        estimate, seconds = max(runs, key=true_error)["verdict"]["error_estimate"], runs[0]["seconds"]
        rows.append([labelled(name, runs), worst_error(runs), short(estimate), f"{seconds:.0f} ({seconds / unit:.1f})"])
    return table("Problem|Error|Estimate|Seconds (units)", rows)


def labelled(name: str, runs: Sequence[Record]) -> str:
    """The name, with a dagger if an answer owes its accuracy to a grid, and with any tolerance that was asked for."""
    by_grid = any("grid" in run.get("answer", "") for run in runs)
    asked = f" (to {runs[0]['verdict']['bar']:.0e})".replace("e-0", "e-") * ("tolerance=" in runs[0]["command"])
    return name + "†" * by_grid + asked
