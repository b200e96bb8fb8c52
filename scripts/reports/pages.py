"""Rewrite the tables of docs/benchmarks.md, its figure and the gallery from the raw results."""

import itertools
import math
import statistics
from collections.abc import Iterable
from operator import itemgetter

from measurements.noise_draws import TRUE
from suites.gallery import ENTRIES
from suites.gallery import PAGE as GALLERY
from suites.records import ROOT
from suites.training import ABLATIONS, DENSITIES, FRONTS, LONG, SAMPLES, problem_files

from reports import paper, ranges, speed, unbounded
from reports.cells import errors, estimate, read, seeds_of, short, table, true_error, two_digits

PAGE = ROOT / "docs" / "benchmarks.md"


def _by_seed(names: Iterable[str], *suites: str) -> str:
    rows = []
    for name in names:
        label = name + ", `budget=thorough`" * (name in LONG)
        if not (runs := sorted((run for suite in suites for run in seeds_of(suite, name)), key=itemgetter("seed"))):
            rows.append([label, "not run", *[""] * 4])
            continue
        rows.append(
            [
                label,
                " / ".join(short(true_error(run)) for run in runs) + " in L1" * (runs[0]["verdict"]["norm"] == "L1"),
                estimate(runs[0]),
                runs[0]["networks"],
                f"{max(run['work'] for run in runs):,.0f}",
                f"{max(run['peak_memory_gib'] for run in runs):.1f}",
            ]
        )
    return table("Problem|Error, by seed|Estimate|Networks|Most work|Most GiB", rows)


def hard() -> str:
    return _by_seed(problem_files("hard"), "hard_timed", "hard", "thorough")


def jumps() -> str:
    return _by_seed(problem_files("jumps"), "jumps", "jumps_thorough")


def many_axes() -> str:
    return _by_seed(DENSITIES + FRONTS, "many_axes", "many_axes_thorough")


def samples() -> str:
    found, rows = read("samples"), []
    for name in sorted({key.rpartition("-")[0] for key in found}):
        runs = [read("many_axes")[f"{name}-0"], *(found.get(f"{name}-{variant}") for variant in SAMPLES)]
        rows.append([name, *(f"{short(true_error(run))} ({run['work']:,.0f})" if run else "" for run in runs)])
    return table("|".join(["Problem", "Default", *(f"`{word}`" for word in SAMPLES.values())]), rows)


def double_wells() -> str:
    rows = []
    for t, quantities in read("double_wells")["monte_carlo"]["statistics"].items():
        cells = []
        for found in quantities.values():
            gap = max(abs(a - b) for a, b in zip(found["ours"], found["simulated"], strict=True))
            cells.append(f"{short(gap)} ({max(map(abs, found['deviations'])):.1f})")
        rows.append([t, *cells])
    return table("t|Means|Covariances with x1|Probabilities of x1 in bins", rows)


def kernel_estimate() -> str:
    run, found = read("double_wells").values()
    rows = [["This solver", short(found["error"]), f"{run['training_seconds']:,.0f}"]]
    most = max(map(int, found["kernel_errors"]))
    for n, error in found["kernel_errors"].items():
        rows.append([f"{int(n):,} particles", short(error), f"{found['simulation_seconds'] * int(n) / most:,.0f}"])
    return table("Method|Pointwise error|Seconds", rows)


def shapes() -> str:
    return _by_seed(problem_files("shapes"), "shapes")


def noise_draws() -> str:
    rows = []
    for name, true in TRUE.items():
        found = [run["unknowns"][name] for run in read("noise_draws").values()]
        values, stated = [entry["value"] for entry in found], statistics.fmean(entry["std"] for entry in found)
        scatter = math.dist(values, [true] * len(values)) / len(values) ** 0.5
        rows.append(
            [name, true, f"{statistics.fmean(values):.4g}", short(scatter), short(stated), f"{stated / scatter:.2f}"]
        )
    return table("Constant|True|Mean of the fits|Their scatter about the truth|Mean stated deviation|Ratio", rows)


def others() -> str:
    rows = [
        [
            name.replace("_no_moving", ", `sampler.moving=false`"),
            short(true_error(run)),
            estimate(run),
            run["networks"],
            f"{run['work']:,.0f}",
        ]
        for name, run in sorted(read("shipped").items())
    ]
    return table("Problem|Error|Estimate|Networks|Work", rows)


def _first_and_now(suite: str) -> str:
    today = read(suite)
    rows = [
        [name, *(cell for run in (first, today[name]) for cell in (short(true_error(run)), estimate(run)))]
        for name, first in sorted(read(f"{suite}_first").items())
    ]
    return table("Problem|First error|First estimate|Error now|Estimate now", rows)


def unseen() -> str:
    return _first_and_now("unseen")


def unseen_jumps() -> str:
    return _first_and_now("unseen_jumps")


def unseen_stiff() -> str:
    found, rows = read("unseen_stiff"), []
    for name in problem_files("unseen_stiff"):
        runs = [found[f"{name}-{method}"] for method in ("pmsm", "grid")]
        cells = [f"{short(true_error(run))} ({estimate(run)}), {run['seconds']:.0f} s" for run in runs]
        rows.append([name, cells[0], f"`{runs[0].get('answer', 'no pilot')}`", cells[1]])
    return table("Problem|Default|Its answer|`method=grid`", rows)


def ablation() -> str:
    found = read("ablation")
    names, rows = list(dict.fromkeys(key.rpartition("-")[0] for key in found)), []
    for variant, words in ABLATIONS.items():
        runs = [found.get(f"{name}-{variant}") for name in names]
        cells = [f"{errors(run)} ({run['samples_on_structure']:.0%})" if run else "not run" for run in runs]
        rows.append([f"`{words[0]}`" if words else "default", *cells])
    return table("|".join(["Run", *names]), rows)


def curved() -> str:
    return _by_seed(problem_files("curved"), "curved")


def velocity() -> str:
    rows = []
    for name in dict.fromkeys(key.partition("-")[0] for key in read("velocity")):
        rows.append([name])
        for runs in (seeds_of("velocity", f"{name}-{learned}") for learned in ("true", "false")):
            error, work = (statistics.median(map(figure, runs)) for figure in (true_error, itemgetter("work")))
            on_structure = statistics.median(run["samples_on_structure"] for run in runs)
            rows[-1].append(f"{short(error)}, {work:.0f}, {on_structure:.0%}")
    return table("Problem|Default|`sampler.velocity=false`", rows)


def verdicts() -> str:
    suites = ("headline", "seeds", "curved", "hard_timed", "hard", "thorough", "shipped", "unseen", "starved")
    suites += ("jumps", "jumps_thorough", "unseen_jumps", "many_axes", "many_axes_thorough", "dimensions", "samples")
    suites += ("shapes",)
    runs, rows = [run for suite in suites for run in read(suite).values()], []
    bands = {"above 1e-1": 1e-1, "3e-3 to 1e-1": 3e-3, "1e-3 to 3e-3": 1e-3, "1e-5 to 1e-3": 1e-5, "below 1e-5": 0.0}
    for label, (high, low) in zip(bands, itertools.pairwise([math.inf, *bands.values()]), strict=True):
        group = [run for run in runs if low < true_error(run) <= high]
        ratios = [run["verdict"]["error_estimate"] / true_error(run) for run in group]
        spread = " / ".join(two_digits(how(ratios)) for how in (min, statistics.median, max))
        converged, close = sum(run["verdict"]["converged"] for run in group), sum(1 / 5 <= r <= 5 for r in ratios)
        rows.append([label, len(group), converged, close, spread])
    return table(
        "True error|Runs|Called converged|Estimate within 5 times|Estimate over error: least / median / most", rows
    )


def gallery() -> str:
    parts = []
    for name, run in read("gallery").items():
        entry, norm = ENTRIES[name], " in L1" * (run["verdict"]["norm"] == "L1")
        parts.append(
            f"## {entry.title}\n\n{entry.shows} [Its file](../{entry.file}).\n\n`{run['command']}`\n\n"
            f"![The solution of {name}](images/gallery/{name}.png)\n\n"
            f"Error {short(true_error(run))}{norm}, estimate {estimate(run)}, {run['seconds']:.0f} seconds."
        )
    return "\n\n".join(parts)


TABLES = (
    *paper.TABLES, *speed.TABLES, *ranges.TABLES, gallery, hard, jumps, many_axes, samples, double_wells,
    kernel_estimate, shapes, noise_draws, others, unseen, unseen_jumps, unseen_stiff, ablation, verdicts, curved,
    velocity, *unbounded.TABLES,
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
