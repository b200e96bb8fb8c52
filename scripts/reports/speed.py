"""The tables of time and memory, and those against other solvers."""

import re
import statistics

from matplotlib.figure import Figure
from suites.records import ROOT, Record
from suites.release import RELEASE

from reports.cells import errors, estimate, read, short, table, true_error, two_digits

BAR = 1e-3
_SOLVERS = {
    "pmsm": "lightning-pmsm",
    "grid": "method=grid",
    "mesh": "finite differences",
    "deepxde": "DeepXDE",
    "fastlsq": "FastLSQ",
}
_POWERS = {1: "", 2: "²", 3: "³"}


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
    found, rows = read("ranks"), []
    for name in dict.fromkeys(key.partition("-")[0] for key in found):
        one, two = runs = [found[f"{name}-{devices}"] for devices in (1, 2)]
        speed_up = one["training_seconds"] / two["training_seconds"]
        cells = [
            f"{run['training_seconds']:.0f} s, {run['networks']}, {run['work']:,.0f}, {short(true_error(run))}"
            for run in runs
        ]
        rows.append([name, *cells, f"{speed_up:.2f}", f"{speed_up * two['work'] / one['work']:.2f}"])
    return table("Problem|One rank|Two ranks|Speed-up|For the same work", rows)


def prediction() -> str:
    run = read("prediction")["ten_million"]
    peak, arrays = run["peak_memory_gib"], run["arrays_gib"]
    return table(
        "Peak, GiB|The arrays themselves|Beyond them", [[f"{peak:.2f}", f"{arrays:.2f}", f"{peak - arrays:.2f}"]]
    )


def _against_release(group: str, label: str = "now") -> list[tuple[str, Record, Record]]:
    found = read("release")
    names = [key.split("-")[1] for key in found if key.startswith(f"{group}-") and key.endswith(f"-{label}")]
    return [(name, found[f"{group}-{name}-{RELEASE}"], found[f"{group}-{name}-{label}"]) for name in names]


def _in_turn(old: Record, new: Record, key: str) -> list[str]:
    return [two_digits(old[key]), two_digits(new[key]), f"{new[key] / old[key]:.2f}"]


def _error_and_estimate(run: Record) -> str:
    return f"{short(true_error(run))} ({estimate(run)})"


def release() -> str:
    rows = []
    for group, title in (("paper", "The paper's four"), ("cases", "The others")):
        pairs = _against_release(group)
        rows += [[name, *_in_turn(*runs, "solving"), *map(_error_and_estimate, runs)] for name, *runs in pairs]
        mean = statistics.geometric_mean(new["solving"] / old["solving"] for _, old, new in pairs)
        rows.append([f"**{title}, geometric mean**", "", "", f"**{mean:.2f}**", "", ""])
    return table(f"Problem|{RELEASE}, s|Now, s|Ratio|Its error|Error now", rows)


def release_default() -> str:
    rows = []
    for label in ("now", "precise"):
        for name, old, new in _against_release("default", label):
            setting = f"`{new['command'].split()[-1]}`" if label == "precise" else ""
            rows.append([name, setting, *_in_turn(old, new, "seconds"), short(true_error(old)), short(true_error(new))])
    return table(f"Problem|Asked for now|{RELEASE}, s|Now, s|Ratio|Its error|Error now", rows)


def release_alone() -> str:
    found = read("release")
    unit = found[f"default-burgers2d-{RELEASE}"]["seconds"]
    rows = [
        [run["problem"], short(run["verdict"]["bar"]), _error_and_estimate(run), two_digits(run["seconds"] / unit)]
        for key, run in found.items()
        if key.startswith("alone-")
    ]
    return table("Problem|Tolerance|Error|Time", rows)


def start_up() -> str:
    seconds = read("start_up")["seconds"]
    return table("|".join(f"`{name}`" for name in seconds), [[f"{value:.1f} s" for value in seconds.values()]])


def scaling() -> str:
    rows = [
        [patches, f"{r['parameters']:,}", two_digits(r["seconds"]), two_digits(r["gib"])]
        for patches, r in read("scaling").items()
    ]
    return table("Patches|Parameters|Step, s|GiB for it", rows)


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


def _best_moments(history: list[Record]) -> list[Record]:
    """Within a sixth of its time, which is about ours, and within all of it."""
    limits = (history[-1]["seconds"] / 6, history[-1]["seconds"])
    by_then = ([r for r in history if r["seconds"] <= limit] for limit in limits)
    return [min(moments, key=lambda r: r["rel_l2"]) | {"seconds": moments[-1]["seconds"]} for moments in by_then]


def _size_of(run: Record) -> str:
    if "verdict" in run:
        return f", to {short(run['verdict']['bar']).replace('.0', '')}"
    return f", {run['cells']}²" if "cells" in run else f", {run['features']:,} sines" if "features" in run else ""


def race() -> str:
    found, rows = read("race"), []
    names = list(dict.fromkeys(key.partition("-")[0] for key in found))
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(names), sharex=True, squeeze=False)[0], names, strict=True):
        runs = {kind: [r for key, r in found.items() if key.startswith(f"{name}-{kind}")] for kind in _SOLVERS}
        runs["pmsm"] = [r | {"seconds": r["training_seconds"]} for r in runs["pmsm"]]
        runs["grid"] = [r | {"seconds": r["solving"]} for r in runs["grid"]]
        runs["deepxde"] = [moment for r in runs["deepxde"] for moment in r["history"]]
        for colour, (kind, label) in enumerate(_SOLVERS.items()):
            if curve := sorted(runs[kind], key=lambda r: r["seconds"]):
                axes.loglog([r["seconds"] for r in curve], [r["rel_l2"] for r in curve], f".-C{colour}", label=label)
                shown = _best_moments(curve) if kind == "deepxde" else curve
                rows += [[name, label + _size_of(r), two_digits(r["seconds"]), errors(r)] for r in shown]
        axes.set(title=name, xlabel="seconds", ylabel="relative L2 error")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=len(_SOLVERS))
    figure.savefig(ROOT / "docs" / "images" / "race.png", dpi=100)
    return table("Problem|Solver|Seconds|Error", rows)


def compiled() -> str:
    rows = []
    for name, r in read("compiled").items():
        times = [f"{1e3 * r[key]:.0f}" for key in ("plain", "compiled")]
        rows.append([name, *times, f"{r['plain'] / r['compiled']:.2f}", f"{r['first']:.0f}"])
    return table("Problem|Step, ms|Compiled, ms|Speed-up|Compiling, s", rows)


def mesh() -> str:
    ours = {}
    for suite in ("headline", "hard_timed", "hard", "thorough", "jumps", "jumps_thorough"):
        ours |= {run["problem"]: run for run in read(suite).values() if run["seed"] == 0}
    rows = []
    for name, found in read("mesh").items():
        runs, error = found["runs"], true_error(ours[name])
        coarse = next((run for run in runs if run["error"] <= BAR), None)
        fine = next((run for run in runs if run["error"] <= error), runs[-1])
        rows.append(
            [
                name,
                f"{short(error)}, {ours[name]['training_seconds']:,.0f} s",
                f"{two_digits(coarse['seconds'])} s" if coarse else "not reached",
                f"{short(fine['error'])}, {two_digits(fine['seconds'])} s",
                f"{fine['cells']:,}{_POWERS[found['axes']]}",
                f"{found['spectral_seconds']:.0f} s" if found["spectral_seconds"] else "",
            ]
        )
    return table("Problem|This solver|Mesh, to 1e-3|Mesh, to our error or its finest|Its cells|Spectral", rows)


TABLES = (
    dimensions, horizon, ranks, prediction, gauss_newton, compiled, step_counts, adam, race,
    mesh, release, release_default, release_alone, scaling, start_up,
)  # fmt: skip
