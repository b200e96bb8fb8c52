"""Reading the published results, and writing their numbers in Markdown tables."""

import json
import re
from collections.abc import Iterable, Sequence

from suites.records import ROOT, Record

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


def estimate(run: Record) -> str:
    return short(run["verdict"]["error_estimate"]) + ("" if run["verdict"]["converged"] else ", not converged")


def true_error(run: Record) -> float:
    """In the norm that the verdict uses."""
    return run["over_variation_l1" if run["verdict"].get("norm") == "L1" else "over_variation"]


def seeds_of(suite: str, name: str) -> list[Record]:
    return [record for key, record in read(suite).items() if key.rpartition("-")[0] == name]
