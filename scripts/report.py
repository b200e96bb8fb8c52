"""Rewrite the tables of docs/benchmarks.md, its figure and the gallery from the raw results."""

import itertools
import json
import math
import re
import statistics
from collections.abc import Callable, Iterable, Sequence
from operator import itemgetter

from gallery import ENTRIES
from gallery import PAGE as GALLERY
from matplotlib.figure import Figure
from noise_draws import TRUE
from records import PAPER, ROOT, Record
from suites import ABLATIONS, DENSITIES, FRONTS, LONG, METHODS, SAMPLES, problem_files

RESULTS, PAGE = ROOT / "docs" / "benchmarks", ROOT / "docs" / "benchmarks.md"
PUBLISHED = {
    "burgers2d": [(1.359e-3, 3.611e-2), (1.292e-3, 1.305e-2), (3.878e-4, 5.403e-3, 0.636), (3.797e-4, 8.155e-3, 0.304)],
    "parabolic2d": [
        (1.115e-1, 3.694e-1),
        (8.118e-2, 2.068e-1),
        (4.338e-2, 5.618e-2, 0.643),
        (8.674e-2, 8.994e-2, 0.216),
    ],
    "fokker_planck3d": [
        (2.507e-1, 7.735e-1),
        (1.495e-2, 1.157e-1),
        (7.267e-3, 3.127e-2, 2.414),
        (9.853e-3, 3.029e-2, 1.064),
    ],
    "burgers6d": [(6.476e-3, 2.303e-1), (7.243e-4, 1.835e-2), (2.456e-4, 1.053e-2, 1.595), (4.160e-4, 1.701e-2, 0.759)],
}
"""The paper's relative L2, L∞ and GiB, in the order of METHODS."""


def read(suite: str) -> dict[str, Record]:
    path = RESULTS / f"{suite}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def table(header: str, rows: Iterable[Sequence[object]]) -> str:
    lines = [header.split("|"), ["---"] * len(header.split("|")), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def short(value: float) -> str:
    return re.sub(r"e\+?(-?)0*(\d)", r"e\1\2", f"{value:.1e}")


def errors(record: Record) -> str:
    return f"{short(record['rel_l2'])} / {short(record['linf'])}"


def over(runs: list[Record], how: Callable[[Iterable[float]], float] = statistics.median) -> Record:
    return {key: how(run[key] for run in runs) for key in ("rel_l2", "linf")}


def seeds_of(suite: str, name: str) -> list[Record]:
    return [record for key, record in read(suite).items() if key.rpartition("-")[0] == name]


def headline() -> str:
    rows = []
    for name in PAPER:
        runs, (l2, linf, _) = seeds_of("headline", name) + seeds_of("seeds", name), PUBLISHED[name][2]
        median = over(runs)
        rows.append(
            [
                name,
                f"{short(l2)} / {short(linf)}",
                errors(median),
                f"{l2 / median['rel_l2']:,.0f} / {linf / median['linf']:,.0f}",
                errors(over(runs, max)),
                f"{runs[0]['seconds']:.0f}",
                f"{max(run['peak_memory_gib'] for run in runs):.2f}",
                f"{min(run['samples_on_structure'] for run in runs):.0%}",
            ]
        )
    return table("Problem|Paper's PMSM|Median|Times lower|Worst seed|Seconds|GiB|Samples on structure", rows)


def tolerance() -> str:
    rows = []
    for label, suite in (("default", "headline"), ("`tolerance=1e-3`", "tolerance")):
        run = read(suite)["burgers2d-0"]
        rows.append([label, errors(run), f"{run['seconds']:.0f}", f"{run['training_seconds']:.0f}"])
    return table("burgers2d|Error|Seconds|Of which training", rows)


def estimate(run: Record) -> str:
    return short(run["verdict"]["error_estimate"]) + ("" if run["verdict"]["converged"] else ", not converged")


def true_error(run: Record) -> float:
    """In the norm that the verdict uses."""
    return run["over_variation_l1" if run["verdict"].get("norm") == "L1" else "over_variation"]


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


def hard_timed() -> str:
    unit = read("headline")["burgers2d-0"]["seconds"]
    rows = [
        [run["problem"], f"{run['work']:,.0f}", f"{run['seconds']:,.0f}", f"{run['seconds'] / unit:.1f}"]
        for run in read("hard_timed").values()
    ]
    return table("Problem|Work|Seconds|Times the default burgers2d", rows)


def jumps() -> str:
    return _by_seed(problem_files("jumps"), "jumps", "jumps_thorough")


def many_axes() -> str:
    return _by_seed(DENSITIES + FRONTS, "many_axes", "many_axes_thorough")


def dimensions() -> str:
    rows = [
        [
            re.sub(r"\D", "", name),
            f"{run['seconds']:.0f}",
            f"{run['peak_memory_gib']:.2f}",
            short(true_error(run)),
            estimate(run),
        ]
        for name, run in read("dimensions").items()
    ]
    return table("Dimensions|Seconds|GiB|Error|Estimate", rows)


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


def ablation() -> str:
    found = read("ablation")
    names, rows = list(dict.fromkeys(key.rpartition("-")[0] for key in found)), []
    for variant, words in ABLATIONS.items():
        runs = [found.get(f"{name}-{variant}") for name in names]
        cells = [f"{errors(run)} ({run['samples_on_structure']:.0%})" if run else "not run" for run in runs]
        rows.append([f"`{words[0]}`" if words else "default", *cells])
    return table("|".join(["Run", *names]), rows)


def verdicts() -> str:
    suites = ("headline", "seeds", "tolerance", "hard_timed", "hard", "thorough", "shipped", "unseen", "starved")
    suites += ("jumps", "jumps_thorough", "unseen_jumps", "many_axes", "many_axes_thorough", "dimensions", "samples")
    suites += ("shapes",)
    runs, rows = [run for suite in suites for run in read(suite).values()], []
    bands = {"above 1e-1": 1e-1, "3e-3 to 1e-1": 3e-3, "1e-5 to 3e-3": 1e-5, "below 1e-5": 0.0}
    for label, (high, low) in zip(bands, itertools.pairwise([math.inf, *bands.values()]), strict=True):
        group = [run for run in runs if low < true_error(run) <= high]
        ratios = [run["verdict"]["error_estimate"] / true_error(run) for run in group]
        spread = " / ".join(f"{how(ratios):.2g}" for how in (min, statistics.median, max))
        converged, close = sum(run["verdict"]["converged"] for run in group), sum(1 / 5 <= r <= 5 for r in ratios)
        rows.append([label, len(group), converged, close, spread])
    return table(
        "True error|Runs|Called converged|Estimate within 5 times|Estimate over error: least / median / most", rows
    )


def methods() -> str:
    found, rows = read("methods"), []
    for name in PAPER:
        for method, (l2, linf, *memory) in zip(METHODS, PUBLISHED[name], strict=True):
            run = found[f"{name}-{method}"]
            ours = [
                errors(run),
                f"{run['training_seconds']:.0f}",
                f"{run['peak_memory_gib']:.2f}",
                f"{run['samples_on_structure']:.0%}",
            ]
            rows.append(
                [
                    name * (method == METHODS[0]),
                    method,
                    *ours,
                    f"{short(l2)} / {short(linf)}",
                    "".join(f"{m:.2f}" for m in memory),
                ]
            )
    return table("Problem|Method|Error|Seconds|GiB|Samples on structure|Paper's error|Paper's GiB", rows)


def paper_full() -> str:
    found, rows = read("paper_full"), []
    for name in PAPER:
        pinn, pmsm = (found.get(f"{name}-{method}") for method in ("pinn", "pmsm"))
        theirs = [" / ".join(map(short, PUBLISHED[name][METHODS.index(method)][:2])) for method in ("pmsm", "pinn")]
        ours = [errors(run) if run else "not run" for run in (pmsm, pinn)]
        on_structure = f"{pmsm['samples_on_structure']:.0%}" if pmsm else ""
        rows.append([name, ours[0], theirs[0], on_structure, ours[1], theirs[1]])
    return table("Problem|PMSM|The paper's|Samples on structure|PINN|The paper's", rows)


def horizon() -> str:
    rows = []
    for name, run in read("horizon").items():
        per = [" ".join(f"{piece[key]:.2f}" for piece in run["by_network"]) for key in ("per_round", "per_step")]
        rows.append(
            [
                name.removeprefix("until_"),
                run["networks"],
                errors(run),
                f"{run['training_seconds']:.0f}",
                f"{run['peak_memory_gib']:.2f}",
                *per,
            ]
        )
    return table("End time|Networks|Error|Seconds|GiB|Seconds per round, by network|Per step of a round", rows)


def ranks() -> str:
    found = read("ranks")
    sizes = dict.fromkeys(key.partition("-")[0] for key in found)
    pairs = {rows: [found[f"{rows}-{devices}"]["training_seconds"] for devices in (1, 2)] for rows in sizes}
    return table(
        "`budget.rows`|One rank, s|Two ranks, s|Speed-up",
        [[rows, f"{a:.1f}", f"{b:.1f}", f"{a / b:.2f}"] for rows, (a, b) in pairs.items()],
    )


def prediction() -> str:
    run = read("prediction")["ten_million"]
    peak, arrays = run["peak_memory_gib"], run["arrays_gib"]
    return table(
        "Peak, GiB|The arrays themselves|Beyond them", [[f"{peak:.2f}", f"{arrays:.2f}", f"{peak - arrays:.2f}"]]
    )


def gauss_newton() -> str:
    rows = [
        [
            *name.split("-"),
            f"{r['rows']} × {r['parameters']}",
            f"{1e3 * r['seconds']:.0f}",
            f"{r['peak_gflops']:.0f}",
            f"{r['share']:.0%}",
        ]
        for name, r in read("gauss_newton").items()
    ]
    return table("Problem|Budget|Jacobian|Step, ms|Matrix product, GFLOP/s|Share", rows)


def step_counts() -> str:
    rows = [[name, *(f"{count:,.0f}" for count in counts.values())] for name, counts in read("step_counts").items()]
    return table("Problem|Calls|Copies|Synchronisations", rows)


def adam() -> str:
    rows = [
        [name, f"{1e3 * r['deepxde']:.0f}", f"{1e3 * r['pmsm']:.0f}", f"{r['ratio']:.1f}"]
        for name, r in read("adam").items()
    ]
    return table("Problem|DeepXDE, ms|Here, ms|Ratio", rows)


def race() -> str:
    found, rows = read("race"), []
    names = list(dict.fromkeys(key.partition("-")[0] for key in found))
    figure = Figure(figsize=(8.5, 3.3), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(names), sharex=True, squeeze=False)[0], names, strict=True):
        curves = {
            "lightning-pmsm": [
                r | {"seconds": r["training_seconds"]} for k, r in found.items() if k.startswith(f"{name}-pmsm")
            ],
            "DeepXDE": found.get(f"{name}-deepxde", {}).get("history", []),
            "finite differences": [r for key, r in found.items() if key.startswith(f"{name}-mesh")],
        }
        for label, curve in ((label, sorted(c, key=lambda r: r["seconds"])) for label, c in curves.items() if c):
            axes.loglog([r["seconds"] for r in curve], [r["rel_l2"] for r in curve], ".-", label=label)
            for r in [min(curve, key=lambda r: r["rel_l2"])] if label == "DeepXDE" else curve:
                rows.append(
                    [name, label + (f", {r['cells']}²" if "cells" in r else ""), f"{r['seconds']:.3g}", errors(r)]
                )
        axes.set(title=name, xlabel="seconds on one thread", ylabel="relative L2 error")
        axes.legend()
    figure.savefig(ROOT / "docs" / "images" / "race.png", dpi=100)
    return table("Problem|Solver|Seconds|Error", rows)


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
    gallery,
    headline,
    tolerance,
    hard,
    hard_timed,
    jumps,
    many_axes,
    dimensions,
    samples,
    double_wells,
    kernel_estimate,
    shapes,
    noise_draws,
    others,
    unseen,
    unseen_jumps,
    ablation,
    verdicts,
    methods,
    paper_full,
    horizon,
    ranks,
    gauss_newton,
    step_counts,
    adam,
    race,
    prediction,
)


def rewrite_pages() -> None:
    """Replace what stands between <!-- name --> and <!-- end --> by that table."""
    for page in (PAGE, GALLERY):
        text = page.read_text(encoding="utf-8")
        for make in TABLES:
            before, mark, rest = text.partition(f"<!-- {make.__name__} -->\n")
            if mark:
                text = f"{before}{mark}{make()}\n{rest[rest.index('<!-- end -->') :]}"
        page.write_text(text, encoding="utf-8")
