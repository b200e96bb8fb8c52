"""The suites that only run `pmsm train`. Those marked as timed need an otherwise idle machine."""

import statistics

import numpy as np
from records import PAPER, REFERENCES, ROOT, Record, Records, python, samples_on_structure

from lightning_pmsm.config.compose import options
from lightning_pmsm.results.folder import RunFolder

SEEDS = (0, 1, 2)
METHODS = ("pinn", "msm", "pmsm", "wr_pmsm")
QUIET = "figures=false"
MATCHED = (
    "network=small",
    "optimizer=gauss_newton",
    "optimizer.batch_size=800",
    "trainer.precision=64-true",
    "budget.initial_steps=30",
    "budget.round_steps=3",
    "budget.final_steps=90",
    "budget.potential_steps=60",
    "sampler.potential_lr=3e-3",
)
_PEAK_OF_COMMAND = (
    "from lightning_pmsm.cli.main import main; assert main() == 0; "
    "from lightning_pmsm.memory import peak_memory; print(peak_memory())"
)
ABLATIONS = {
    "default": (),
    "adam": ("optimizer=adam",),
    "no_resampling": ("sampler.resample=0",),
    "no_moving": ("sampler.moving=false",),
    "no_corrector": ("sampler.corrector_moves=0",),
    "no_quadratic": ("network.quadratic=false",),
}
STARVED = {
    "smoke": ("budget=smoke",),
    "starved": ("budget.initial_steps=10", "budget.round_steps=1", "budget.final_steps=10", "budget.test_points=40000"),
}


def headline(records: Records) -> None:
    """Timed: the default command on the paper's problems."""
    for seed in SEEDS:
        for name in PAPER:
            records.train(f"{name}-{seed}", f"problem={name}", f"seed={seed}", threads=None, more=samples_on_structure)


def shipped(records: Records) -> None:
    """The other shipped problems, with default settings."""
    for name in (name for name in options("problem") if name not in PAPER):
        for seed in SEEDS if name == "burgers1d" else SEEDS[:1]:
            records.train(f"{name}-{seed}", f"problem={name}", f"seed={seed}", QUIET)


def unseen(records: Records) -> None:
    """Equations that played no part in choosing the defaults, and shipped ones in other units."""
    for path in sorted((ROOT / "scripts" / "problems").glob("*.yaml")):
        records.train(path.stem, path.relative_to(ROOT).as_posix(), QUIET, more=_error_in_variation)


def _error_in_variation(folder: RunFolder) -> Record:
    """The largest error over the field's scale, which an offset such as 273 does not flatter."""
    from lightning_pmsm import load

    solution = load(folder.path)
    return {"linf_over_scale": solution.summary["linf"] / max(solution.defaults.scale)}


def thorough(records: Records) -> None:
    """The hard problems; the 10D peak also without moving samples."""
    for seed in SEEDS:
        for name in (*list(REFERENCES)[1:], "peak10d"):
            records.train(f"{name}-{seed}", f"problem={name}", "budget=thorough", f"seed={seed}", QUIET)
    records.train("peak10d_no_moving-0", "problem=peak10d", "budget=thorough", *ABLATIONS["no_moving"], QUIET)


def ablation(records: Records) -> None:
    """The default run with one thing taken away."""
    for name in ("parabolic2d", "burgers6d"):
        for variant, words in ABLATIONS.items():
            records.train(f"{name}-{variant}", f"problem={name}", *words, QUIET, more=samples_on_structure)


def starved(records: Records) -> None:
    """Runs with far too little effort, to test the verdict."""
    for name in options("problem"):
        for variant, words in STARVED.items():
            records.train(f"{name}-{variant}", f"problem={name}", *words, QUIET)


def methods(records: Records) -> None:
    """Timed: the paper's four methods with its sampler and points, and a few matched Gauss-Newton steps."""
    for name in PAPER:
        for method in METHODS:
            words = (f"experiment=paper_{name}", f"method={method}", *MATCHED, QUIET)
            records.train(f"{name}-{method}", *words, threads=None, more=samples_on_structure)


def paper_full(records: Records) -> None:
    """The paper's 2D Burgers experiment at its full budget. This takes over an hour."""
    records.train("burgers2d", "experiment=paper_burgers2d", more=samples_on_structure)


def horizon(records: Records) -> None:
    """Timed: WR-PMSM on the periodic pulse, over growing horizons with the same time step."""
    for end in (1, 10):
        words = ("problem=periodic_pulse", "method=wr_pmsm", f"problem.time=[0,{end}]", "problem.time_step=0.05", QUIET)
        records.train(f"until_{end}", *words, threads=None, more=_seconds_by_network)


def _seconds_by_network(folder: RunFolder) -> Record:
    """For each network, its training time and its median time per step and per round with the window full."""
    pieces, rounds, before, start = [], [], 0.0, 0.0
    for row in (row for row in folder.read_metrics() if "phase_steps" in row):
        now = float(row["seconds"])
        if row["stage"] == "extension" and row["network"] == "solution":
            rounds.append((now - before, int(row["phase_steps"])))
        elif row["stage"] == "refinement":
            full = rounds[8:]
            per_round, per_step = statistics.median(s for s, _ in full), statistics.median(s / n for s, n in full)
            pieces.append({"seconds": now - start, "per_round": per_round, "per_step": per_step})
            rounds, start = [], now
        before = now
    return {"by_network": pieces}


def ranks(records: Records) -> None:
    """Timed: two ranks against one, each on one thread."""
    short = ("problem=burgers6d", "budget.initial_steps=10", "budget.round_steps=1", "budget.final_steps=10")
    for rows in (1000, 8000):
        for devices in (1, 2):
            words = (*short, f"budget.rows={rows}", "budget.test_points=4000", f"trainer.devices={devices}", QUIET)
            records.train(f"{rows}-{devices}", *words)


def prediction(records: Records) -> None:
    """The memory that `pmsm predict` takes for ten million points of the 6D problem."""
    records.train(
        "run",
        "problem=burgers6d",
        "budget.final_steps=0",
        "budget.initial_steps=1",
        "method=pinn",
        "budget.round_steps=1",
        QUIET,
    )

    def measure() -> Record:
        points, values = records.runs / "points.npy", records.runs / "values.npz"
        np.save(points, np.random.default_rng(0).random((10**7, 7)))
        words = ["predict", str(records.runs / "run"), str(points), "-o", str(values), "--force"]
        peak = float(python("-c", _PEAK_OF_COMMAND, *words, threads=1))
        points.unlink()
        values.unlink()
        return {"peak_memory_gib": peak / 2**30, "arrays_gib": 8 * 8 * 10**7 / 2**30}

    records.keep("ten_million", measure)


ALL = (prediction, headline, shipped, unseen, thorough, ablation, starved, methods, horizon, ranks, paper_full)
