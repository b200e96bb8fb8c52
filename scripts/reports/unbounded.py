"""The tables for problems without walls."""

from operator import itemgetter

from suites.records import Record
from suites.unbounded import NONLINEAR, TOLERANCES

from reports.cells import read, short, table, timed_table, two_digits


def _outcome(run: Record) -> str:
    return f"{short(run['error'])}, {two_digits(run['seconds'])} s"


def without_walls() -> str:
    return timed_table([*TOLERANCES, "basket100"], "open_timed", "open_seeds")


def open_rivals() -> str:
    found, rows = read("open_timed"), []
    for name in NONLINEAR:
        best = min(found[f"deep_bsde_on_{name}"]["runs"], key=itemgetter("error"))
        rows.append([name, "Deep BSDE", _outcome(best), _outcome(found[f"{name}-0"])])
    rows += [[case, run["tool"], _outcome(run), _outcome(found[f"{case}-0"])] for case, run in found["pricers"].items()]
    return table("Problem|Rival|Its result|Ours", rows)


TABLES = (without_walls, open_rivals)
