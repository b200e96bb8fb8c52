"""The tables for problems with ranges."""

from suites.ranges import DIFFERENTIATED, MANY_RANGES
from suites.records import Record
from suites.training import problem_files

from reports.cells import read, seeds_in, short, table, timed_table, true_error, two_digits


def _seeds(name: str) -> list[Record]:
    return seeds_in(("ranges_timed", "ranges"), name)


def ranges() -> str:
    return timed_table(problem_files("ranges"), "ranges_timed", "ranges")


def questions() -> str:
    """What the ranges are asked: sensitivities, outputs, studies and calibrations."""
    slopes = {name: max(max(run["sensitivities"].values()) for run in _seeds(name)) for name in DIFFERENTIATED}
    runs = [run for name in problem_files("ranges") for run in _seeds(name)]
    ratios = [one["estimate"] / one["error"] for run in runs for one in run["output_errors"].values()]
    studies = [seconds for run in runs for seconds in run.get("study_seconds", {}).values()]
    draws = [record for key, record in read("ranges_timed").items() if key.startswith("calibration-")]
    held = ", ".join(str(sum(draw["held"][name] for draw in draws)) for name in draws[0]["held"])
    rows = {
        "Worst sensitivity, over its variation": ", ".join(f"{name} {error:.1%}" for name, error in slopes.items()),
        f"Estimate over error, for {len(ratios)} outputs": f"{two_digits(min(ratios))} to {two_digits(max(ratios))}",
        "Slowest study of 10,000 settings": f"{two_digits(max(studies))} s",
        f"90% intervals that hold the truth, in {len(draws)} calibrations of outbreak": held,
        "Slowest of those": f"{two_digits(max(draw['seconds'] for draw in draws))} s",
    }
    return table("Question|Measured", rows.items())


def surrogates() -> str:
    found, rows = read("ranges_timed"), []
    for name in MANY_RANGES:
        ours, runs = found[f"{name}-0"], found[f"surrogates_of_{name}"]["runs"]
        most = [run for run in runs if run["solves"] == max(run["solves"] for run in runs)]
        rows.append([name, *(f"{short(true_error(run))}, {run['seconds']:.0f} s" for run in (*most, ours))])
    return table("Problem|Polynomial chaos|Gaussian process|This solver", rows)


TABLES = (ranges, questions, surrogates)
