"""The tables for problems without walls."""

from operator import itemgetter

from suites.records import Record
from suites.release import RELEASE
from suites.unbounded import AXES, NONLINEAR, SCALED, TOLERANCES

from reports.cells import estimate, read, seeds_of, short, table, two_digits


def _seeds(case: str) -> list[Record]:
    return sorted([*seeds_of("open_timed", case), *seeds_of("open_seeds", case)], key=itemgetter("seed"))


def _outcome(run: Record) -> str:
    return f"{short(run['error'])}, {two_digits(run['seconds'])} s"


def without_walls() -> str:
    unit, rows = read("open_timed")[RELEASE]["seconds"], []
    for case, tolerance in TOLERANCES.items():
        runs = _seeds(case)
        rows.append(
            [
                case,
                short(tolerance) if tolerance else "",
                " / ".join(short(run["error"]) for run in runs),
                " / ".join(map(estimate, runs)),
                f"{runs[0]['seconds']:.0f} ({two_digits(runs[0]['seconds'] / unit)})",
                f"{max(run['peak_memory_gib'] for run in runs):.1f}",
            ]
        )
    return table("Problem|Tolerance|Error, by seed|Estimate|Seconds|GiB", rows)


def greeks() -> str:
    cases = [case for case in TOLERANCES if "greeks" in _seeds(case)[0]]
    rows = [[c, *(short(max(run["greeks"][k] for run in _seeds(c))) for k in ("delta", "gamma"))] for c in cases]
    return table("Problem|Error of delta|Relative error of gamma", rows)


def by_axes() -> str:
    found = read("open_timed")
    rows = [[name, *(_outcome(found[f"{name}{axes}-0"]) for axes in AXES)] for name in SCALED]
    rows.append(["`pmsm check` of basket", "", "", f"{found['check']['seconds']:.0f} s"])
    return table("|".join(["Axes", *map(str, AXES)]), rows)


def deep_bsde() -> str:
    found, rows = read("open_timed"), []
    for name in NONLINEAR:
        runs = found[f"deep_bsde_on_{name}"]["runs"]
        lengths = sorted({run["iterations"] for run in runs})
        best = [min((run for run in runs if run["iterations"] == n), key=itemgetter("error")) for n in lengths]
        rows.append([name, *map(_outcome, best), _outcome(found[f"{name}-0"])])
    return table("|".join(["Problem", *(f"Deep BSDE, {n:,} steps" for n in lengths), "This solver"]), rows)


def pricers() -> str:
    found = read("open_timed")
    rows = [[case, run["tool"], _outcome(run), _outcome(found[f"{case}-0"])] for case, run in found["pricers"].items()]
    return table("Problem|Tool|One price|This solver, the whole focus", rows)


TABLES = (without_walls, greeks, by_axes, deep_bsde, pricers)
