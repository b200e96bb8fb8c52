"""The tables for control and reachable sets."""

from suites.control import BY_SINES, ON_GRIDS, TOLERANCES
from suites.records import Record

from reports.cells import read, short, table, timed_table, true_error, two_digits


def _outcome(run: Record) -> str:
    return f"{short(true_error(run))}, {two_digits(run['seconds'])} s"


def control() -> str:
    return timed_table([*TOLERANCES, "followers100"], "control_timed", "control_seeds")


def safe_sets() -> str:
    """The side above zero, which is safe for the player who avoids the target."""
    rows = []
    for case in ("pursuit", "quadrotor"):
        run = read("control_timed")[f"{case}-0"]
        above = run["reachable_set"]["above"]
        shares = (f"{above[key]:.1%}" for key in ("share", "failing", "failing_at_most", "safe_share"))
        rows.append([case, *shares, two_digits(above["safe_level"]), f"{run['seconds']:.0f}"])
    return table("Problem|Called safe|Of which fail|At most|Verified safe|Above the level|Seconds", rows)


def control_rivals() -> str:
    found, rows = read("control_timed"), []
    for rival, key, cases in (("hj_reachability", "grids", ON_GRIDS), ("Sine network", "sines", BY_SINES)):
        for case in cases:
            theirs = "; ".join(map(_outcome, found[f"{key}_on_{case}"]["runs"]))
            rows.append([case, rival, theirs, _outcome(found[f"{case}-0"])])
    return table("Problem|Rival|Its results|Ours", rows)


TABLES = (control, safe_sets, control_rivals)
