"""The table for solids and flows."""

from suites.engineering import FAMILY, PROBLEMS
from suites.unit import UNIT

from reports.cells import labelled, read, short, table, two_digits, worst_error


def engineering() -> str:
    """Both sides' seconds leave out imports. Units compare whole commands, as elsewhere."""
    found, rows = read("engineering"), []
    for name in PROBLEMS if found else ():
        ours, theirs = found[f"{name}-0"], found.get(f"finite_elements_on_{name}")
        seconds = f"{ours['solving']:.0f} ({ours['seconds'] / found[UNIT]['seconds']:.1f})"
        rival = (
            [short(theirs["error"]), two_digits(theirs["seconds"]), f"{theirs['unknowns']:,}"] if theirs else [""] * 3
        )
        break_even = f"{float(two_digits(ours['solving'] / theirs['seconds'])):,.0f} settings" if name == FAMILY else ""
        rows.append([labelled(name, [ours]), worst_error([ours]), seconds, *rival, break_even])
    return table("Problem|Our error|Seconds (units)|scikit-fem's error|Seconds|Unknowns|Break-even", rows)
