"""Speed, as ratios within one run: to the last release, to the unit, to one rank and to a step's matrix products."""

from functools import partial

from suites.quick import CASES
from suites.records import PAPER, QUIET, ROOT, Records, script
from suites.training import problem_files
from suites.unit import checked_out, time_the_unit

RELEASE = "b1483c8"
OLDER = (
    "front", "peak", "front6d", "windows", "pieces", "ode", "interface", "terminal", "shock", "system_of_shocks",
    "gaussian", "characteristics", "layers", "corner", "cusp", "moving_wall", "pilot", "guided", "ranges", "far_walls",
    "paths", "kernel", "contact", "centre", "fit",
)  # fmt: skip
"""The quick cases under error control that the release can solve."""
DIGITS = {"burgers1d": 1e-6} | dict.fromkeys(PAPER, 1e-8)
COUNTED = {
    "burgers2d": "conf/problem/burgers2d.yaml",
    "flock": "scripts/problems/notation/flock.yaml",
    "quadratic_cost": "scripts/problems/open/quadratic_cost.yaml",
}
WIDTHS = (13, 16, 21)


def release(records: Records) -> None:
    """Timed: a converged 1e-3 here and in the release, in turn."""
    with checked_out(RELEASE) as source:
        for name in OLDER:
            words = [*(word for word in CASES[name] if not word.startswith("tolerance=")), "tolerance=1e-3", QUIET]
            records.timed(f"{name}-{RELEASE}", words, source)
            records.timed(name, words)


def digits(records: Records) -> None:
    """Timed: the default command on the paper's problems, and small tolerances, beside the unit."""
    time_the_unit(records)
    for name in PAPER:
        records.timed(name, (f"problem={name}",))
    for name, tolerance in DIGITS.items():
        records.timed(f"{name}-{tolerance:g}", (f"problem={name}", f"tolerance={tolerance:g}", QUIET))


def steps(records: Records) -> None:
    """Timed: a step beside its matrix products. And what it asks of a GPU, here and in the release."""
    for width in WIDTHS:
        measure = partial(script, "measurements.kernels", "gauss_newton", "burgers2d", width, threads=1)
        records.keep(f"width-{width}", measure)
    with checked_out(RELEASE) as source:
        for name, path in COUNTED.items():
            count = partial(script, "measurements.step_counts", ROOT / path, threads=1)
            records.keep(f"{name}-{RELEASE}", partial(count, source=source))
            records.keep(name, count)


def ranks(records: Records) -> None:
    """Timed: two ranks against one, each on one thread, on a small network and on large ones."""
    peak = ("problem=parabolic2d", "tolerance=1e-10")
    cases = {
        "burgers6d": ("problem=burgers6d",),
        "narrow": (*peak, "network.width=16", "budget.work=300"),
        "wide": (*peak, "network.width=21", "budget.work=600"),
        "drops": (problem_files("hard")["merging_drops"], "network.width=16", "tolerance=1e-6", "budget.work=600"),
    }
    for name, words in cases.items():
        for devices in (1, 2):
            records.train(f"{name}-{devices}", *words, f"trainer.devices={devices}", "pilot=false", QUIET)


PUBLISHED = (release, digits, steps, ranks)
