"""The tables for problems with ranges."""

from operator import itemgetter

from suites.ranges import DIFFERENTIATED, MANY_RANGES
from suites.records import Record
from suites.release import RELEASE
from suites.training import problem_files

from reports.cells import estimate, read, seeds_of, short, table, true_error, two_digits


def _seeds(name: str) -> list[Record]:
    return sorted([*seeds_of("ranges_timed", name), *seeds_of("ranges", name)], key=itemgetter("seed"))


def ranges() -> str:
    unit, rows = read("ranges_timed")[RELEASE]["seconds"], []
    for name in problem_files("ranges"):
        runs = _seeds(name)
        rows.append(
            [
                name + ", `budget=thorough`" * (name in MANY_RANGES),
                " / ".join(short(true_error(run)) for run in runs),
                " / ".join(map(estimate, runs)),
                " / ".join(f"{run['work']:,.0f}" for run in runs),
                f"{runs[0]['seconds']:.0f} ({two_digits(runs[0]['seconds'] / unit)})",
            ]
        )
    return table("Problem|Error, by seed|Estimate|Work|Seconds", rows)


def sensitivities() -> str:
    rows = []
    for name in DIFFERENTIATED:
        worst = [max(run["sensitivities"].items(), key=itemgetter(1)) for run in _seeds(name)]
        rows.append([name, " / ".join(f"{error:.2%} (`{derivative}`)" for derivative, error in worst)])
    return table("Problem|Worst sensitivity, by seed", rows)


def output_errors() -> str:
    rows = []
    for name in problem_files("ranges"):
        runs = _seeds(name)
        for output, seconds in runs[0]["study_seconds"].items():
            found = [run["output_errors"][output] for run in runs]
            ratios = " / ".join(two_digits(one["estimate"] / one["error"]) for one in found)
            rows.append([name, output, short(found[0]["error"]), ratios, two_digits(seconds)])
    return table("Problem|Output|Error|Estimate over error, by seed|Study, s", rows)


def calibrations() -> str:
    draws = [record for key, record in read("ranges_timed").items() if key.startswith("calibration-")]
    held = {name: f"{sum(draw['held'][name] for draw in draws)} of {len(draws)}" for name in draws[0]["held"]}
    slowest = max(draw["seconds"] for draw in draws)
    return table("|".join([*held, "Slowest, s"]), [[*held.values(), two_digits(slowest)]])


def surrogates() -> str:
    found, rows = read("ranges_timed"), []
    for name in MANY_RANGES:
        ours, runs = found[f"{name}-0"], found[f"surrogates_of_{name}"]["runs"]
        for solves in sorted({run["solves"] for run in runs})[-4:]:
            cells = [f"{short(run['error'])}, {run['seconds']:.0f} s" for run in runs if run["solves"] == solves]
            rows.append([name, f"{solves:,}", *cells, ""])
        rows[-1][-1] = f"{short(true_error(ours))}, {ours['seconds']:.0f} s"
    return table("Problem|Solves|Polynomial chaos|Gaussian process|This solver", rows)


TABLES = (ranges, sensitivities, output_errors, calibrations, surrogates)
