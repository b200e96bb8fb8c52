"""The tables of time and memory, and those against other solvers."""

import re

from matplotlib.figure import Figure
from suites.comparisons import RELEASE, TIMES_OUR_SECONDS
from suites.records import ROOT, Record

from reports.cells import errors, estimate, read, seeds_of, short, table, true_error, two_digits

BAR = 1e-3
_POWERS = {1: "", 2: "²", 3: "³"}


def tolerance() -> str:
    rows = []
    for label, suite in (("default", "headline"), ("`tolerance=1e-3`", "tolerance")):
        run = read(suite)["burgers2d-0"]
        rows.append([label, errors(run), f"{run['seconds']:.0f}", f"{run['training_seconds']:.0f}"])
    return table("burgers2d|Error|Seconds|Of which training", rows)


def hard_timed() -> str:
    unit = read("headline")["burgers2d-0"]["seconds"]
    rows = [
        [run["problem"], f"{run['work']:,.0f}", f"{run['seconds']:,.0f}", f"{run['seconds'] / unit:.1f}"]
        for run in read("hard_timed").values()
    ]
    return table("Problem|Work|Seconds|Times the default burgers2d", rows)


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


def release() -> str:
    rows, earlier = [], seeds_of("release", RELEASE)
    for old, new in zip(earlier, seeds_of("release", "now"), strict=True):
        cells = [cell for run in (old, new) for cell in (f"{run['seconds']:.1f}", errors(run))]
        ratios = [f"{new[key] / old[key]:.2f}" for key in ("seconds", "training_seconds")]
        rows.append([old["seed"], *cells, *ratios])
    return table(f"Seed|{RELEASE}, s|Its error|Now, s|Error|Ratio|Of training alone", rows)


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
    """Within our time, and within all of its own."""
    limits = (history[-1]["seconds"] / TIMES_OUR_SECONDS, history[-1]["seconds"])
    by_then = ([r for r in history if r["seconds"] <= limit] for limit in limits)
    return [min(moments, key=lambda r: r["rel_l2"]) | {"seconds": moments[-1]["seconds"]} for moments in by_then]


def race() -> str:
    found, rows = read("race"), []
    names = list(dict.fromkeys(key.partition("-")[0] for key in found))
    figure = Figure(figsize=(11, 3.3), layout="constrained")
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
            for r in _best_moments(curve) if label == "DeepXDE" else curve:
                solver = label + (f", {r['cells']}²" if "cells" in r else "")
                solver += ", `tolerance=1e-3`" * ("tolerance" in r.get("command", ""))
                rows.append([name, solver, two_digits(r["seconds"]), errors(r)])
        axes.set(title=name, xlabel="seconds", ylabel="relative L2 error")
        axes.legend()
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
    tolerance, hard_timed, dimensions, horizon, ranks, prediction, gauss_newton, compiled, step_counts, adam, race,
    mesh, release,
)  # fmt: skip
