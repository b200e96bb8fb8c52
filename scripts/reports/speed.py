"""The tables and the figure that compare times."""

import statistics

from matplotlib.figure import Figure
from suites.records import ROOT
from suites.speed import COUNTED, DIGITS, OLDER, RELEASE, WIDTHS
from suites.unit import UNIT

from reports.cells import read, short, table, true_error, two_digits

_SOLVERS = {
    "pmsm": "lightning-pmsm",
    "grid": "method=grid",
    "mesh": "finite differences",
    "deepxde": "DeepXDE",
    "fastlsq": "FastLSQ",
}
_MESHED = (
    "burgers2d",
    "parabolic2d",
    "fokker_planck3d",
    "gray_scott",
    "weld",
    "ks_short",
    "copper_on_iron",
    "dam_break",
)


def release() -> str:
    found = read("release")
    ratios = {name: found[name]["solving"] / found[f"{name}-{RELEASE}"]["solving"] for name in OLDER}
    by_ratio = [f"{name} {ratios[name]:.2f}" for name in sorted(ratios, key=ratios.__getitem__)]
    slower = sum(ratio > 1.25 for ratio in ratios.values())
    mean = f"{statistics.geometric_mean(ratios.values()):.2f}"
    row = [mean, ", ".join(by_ratio[:3]), ", ".join(by_ratio[-3:]), f"{slower} of {len(ratios)}"]
    return table("Geometric mean|Least|Largest|Above 1.25", [row])


def digits() -> str:
    found, rows = read("digits"), []
    for name, tolerance in DIGITS.items():
        plain, fine = found.get(name), found[f"{name}-{tolerance:g}"]
        units = [f"{run['seconds'] / found[UNIT]['seconds']:.2f}" if run else "" for run in (plain, fine)]
        estimate = short(fine["verdict"]["error_estimate"]) + "\\*" * (not fine["verdict"]["converged"])
        rows.append([name, units[0], short(tolerance), short(true_error(fine)), estimate, units[1]])
    return table("Problem|Units by default|Tolerance|Error|Estimate|Units", rows)


def steps() -> str:
    runs = [read("steps")[f"width-{width}"] for width in WIDTHS]
    rows = [[f"{r['parameters']:,}", f"{r['rows']:,}", f"{r['step'] / r['products']:.2f}"] for r in runs]
    return table("Weights|Rows|A step over its Gram matrix and factor", rows)


def step_counts() -> str:
    found, rows = read("steps"), []
    for name in COUNTED:
        now, before = found[name], found[f"{name}-{RELEASE}"]
        operations = f"{now['operations']:,.0f} ({before['operations']:,.0f})"
        rows.append([name, operations, f"{now['waits']:.1f} ({before['waits']:.0f})"])
    return table("Problem|Operations (the release's)|Waits (the release's)", rows)


def ranks() -> str:
    found, rows = read("ranks"), []
    for name in dict.fromkeys(key.partition("-")[0] for key in found):
        one, two = runs = [found[f"{name}-{devices}"] for devices in (1, 2)]
        speed_up = one["training_seconds"] / two["training_seconds"] * two["work"] / one["work"]
        seconds = (f"{two_digits(run['training_seconds'])} s" for run in runs)
        rows.append([two["problem"], f"{two['parameters']:,}", *seconds, f"{speed_up:.2f}"])
    return table("Problem|Weights at the end|One rank|Two ranks|Speed-up for the same work", rows)


def race() -> str:
    found = read("race")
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
        axes.set(title=name, xlabel="seconds", ylabel="relative L2 error")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=len(_SOLVERS))
    figure.savefig(ROOT / "docs" / "images" / "race.png", dpi=100)
    return "![Error against time](images/race.png)"


def mesh() -> str:
    ours = {
        run["problem"]: run
        for suite in ("headline", "hard", "jumps")
        for run in read(suite).values()
        if not run["seed"]
    }
    rows = []
    for name in _MESHED:
        found, error = read("mesh")[name], true_error(ours[name])
        fine = next((run for run in found["runs"] if run["error"] <= error), found["runs"][-1])
        rows.append(
            [
                name,
                f"{short(error)}, {two_digits(ours[name]['training_seconds'])} s",
                f"{short(fine['error'])}, {two_digits(fine['seconds'])} s",
                f"{found['spectral_seconds']:.0f} s" if found["spectral_seconds"] else "",
            ]
        )
    return table("Problem|This solver|Mesh|Spectral", rows)


TABLES = (release, digits, steps, step_counts, ranks, race, mesh)
