"""Rewrite the tables of docs/benchmarks.md, its figure and the gallery from the raw results."""

import itertools
import math
import statistics

from measurements.noise_draws import TRUE
from suites.gallery import ENTRIES
from suites.gallery import PAGE as GALLERY
from suites.records import ROOT
from suites.training import ABLATIONS, SAMPLES, problem_files

from reports import control, coupled, modes, paper, ranges, speed, unbounded
from reports.cells import (
    labelled,
    read,
    seeds_in,
    seeds_of,
    short,
    table,
    timed_table,
    true_error,
    two_digits,
    worst_error,
)
from reports.engineering import engineering

PAGE = ROOT / "docs" / "benchmarks.md"


def _in_kinds(*suites: str) -> str:
    """List every problem of some suites, with its worst seed and the median of the seconds."""
    rows = []
    for name in sorted({key.rpartition("-")[0] for suite in suites for key in read(suite)}):
        runs = seeds_in(suites, name)
        seconds = statistics.median(run["wall_seconds"] for run in runs)
        rows.append([labelled(name, runs), worst_error(runs), f"{seconds:,.0f}"])
    return table("Problem|Error|Seconds", rows)


def standard() -> str:
    return _in_kinds("hard", "jumps", "shapes", "curved")


def many_axes() -> str:
    return _in_kinds("many_axes")


def thorough() -> str:
    return _in_kinds("thorough")


def unseen() -> str:
    return _in_kinds("unseen")


def notation() -> str:
    return timed_table(problem_files("notation"), "notation_timed", "notation")


def samples() -> str:
    found, rows = read("samples"), []
    for name in sorted({key.rpartition("-")[0] for key in found}):
        runs = [read("many_axes")[f"{name}-0"], *(found.get(f"{name}-{variant}") for variant in SAMPLES)]
        rows.append([name, *(short(true_error(run)) if run else "" for run in runs)])
    return table("|".join(["Problem", "Default", *(f"`{word}`" for word in SAMPLES.values())]), rows)


def noise_draws() -> str:
    rows = []
    for name, true in TRUE.items():
        found = [run["unknowns"][name] for run in read("noise_draws").values()]
        values, stated = [entry["value"] for entry in found], statistics.fmean(entry["std"] for entry in found)
        scatter = math.dist(values, [true] * len(values)) / len(values) ** 0.5
        rows.append([name, true, short(scatter), short(stated)])
    return table("Constant|True|Scatter about that|Mean stated deviation", rows)


def ablation() -> str:
    found = read("ablation")
    names, rows = list(dict.fromkeys(key.rpartition("-")[0] for key in found)), []
    for variant, words in ABLATIONS.items():
        runs = [found.get(f"{name}-{variant}") for name in names]
        cells = [short(run["rel_l2"]) if run else "not run" for run in runs]
        rows.append([f"`{words[0]}`" if words else "default", *cells])
    return table("|".join(["Run", *names]), rows)


def velocity() -> str:
    rows = []
    for name in dict.fromkeys(key.partition("-")[0] for key in read("velocity")):
        rows.append([name])
        for runs in (seeds_of("velocity", f"{name}-{learned}") for learned in ("true", "false")):
            rows[-1].append(short(statistics.median(map(true_error, runs))))
    return table("Problem|Default|`sampler.velocity=false`", rows)


def verdicts() -> str:
    suites = ("headline", "seeds", "hard", "jumps", "shapes", "curved", "many_axes", "thorough", "unseen", "shipped")
    suites += ("samples", "starved")
    runs, rows = [run for suite in suites for run in read(suite).values()], []
    bands = {"above 1e-1": 1e-1, "3e-3 to 1e-1": 3e-3, "1e-3 to 3e-3": 1e-3, "1e-5 to 1e-3": 1e-5, "below 1e-5": 0.0}
    for label, (high, low) in zip(bands, itertools.pairwise([math.inf, *bands.values()]), strict=True):
        group = [run for run in runs if low < true_error(run) <= high]
        if not group:
            continue
        ratios = [run["verdict"]["error_estimate"] / true_error(run) for run in group]
        spread = " to ".join(two_digits(how(ratios)) for how in (min, max))
        rows.append([label, len(group), sum(run["verdict"]["converged"] for run in group), spread])
    return table("True error|Runs|Called converged|Estimate over error", rows)


def gallery() -> str:
    parts = []
    for name, run in read("gallery").items():
        entry, norm = ENTRIES[name], " in L1" * (run["verdict"]["norm"] == "L1")
        words = "".join(f" `{word}`" for word in entry.words)
        doubt = "" if run["verdict"]["converged"] else ", but called not converged"
        parts.append(
            f"## {entry.title}\n\n{entry.shows} [File](../{entry.file}){words}; error {short(true_error(run))}{norm} "
            f"in {run['seconds']:.0f} s{doubt}.\n\n![{name}](images/gallery/{name}.png)"
        )
    return "\n\n".join(parts)


TABLES = (
    *paper.TABLES, *speed.TABLES, *ranges.TABLES, *unbounded.TABLES, *control.TABLES, *coupled.TABLES,
    *modes.TABLES, gallery,
    standard, many_axes, thorough, unseen, notation, engineering, samples, noise_draws, ablation, velocity, verdicts,
)  # fmt: skip


def rewrite_pages() -> None:
    """Replace what stands between <!-- name --> and <!-- end --> by that table."""
    for page in (PAGE, GALLERY):
        text = page.read_text(encoding="utf-8")
        for make in TABLES:
            before, mark, rest = text.partition(f"<!-- {make.__name__} -->\n")
            if mark:
                text = f"{before}{mark}{make()}\n{rest[rest.index('<!-- end -->') :]}"
        page.write_text(text, encoding="utf-8")
