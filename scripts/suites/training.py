"""The suites that only run `pmsm train`. Those marked as timed need an otherwise idle machine."""

import itertools
import statistics

import numpy as np
from references.densities import LORENZ, SPRINGS

from lightning_pmsm.config.compose import options
from lightning_pmsm.results.folder import RunFolder
from suites.records import PAPER, QUIET, ROOT, Record, Records, python, samples_on_structure

SEEDS = (0, 1, 2)
METHODS = ("pinn", "msm", "pmsm", "wr_pmsm")
FIXED = "budget.work=null"
DENSITIES = ("springs6d", "springs10d", "springs20d", "two_peaks10d", "lorenz96_5d", "lorenz96_10d")
FRONTS = ("saddle10d", "burgers50d")
LONG = ("ks", "heat_longtime", "infiltration", "cahn_hilliard", "springs20d", "burgers50d")
"""The problems that get budget=thorough."""
GAUSS_NEWTON = (
    "optimizer=gauss_newton",
    "optimizer.batch_size=800",
    "trainer.precision=64-true",
    "budget.initial_steps=30",
    "budget.round_steps=3",
    "budget.final_steps=90",
    "budget.potential_steps=60",
    "sampler.potential_lr=3e-3",
)
"""Our optimizer in one of the paper's experiments, with the few steps that it needs."""
MATCHED = ("network=small", *GAUSS_NEWTON)
PINN_AHEAD = ("burgers2d", "parabolic2d")
"""Where the paper's recipe is behind our PINN."""
CORRECTED = "sampler.corrector_moves=20"
SAMPLES_LOST = ("parabolic2d", "burgers6d")
"""Where the samples of the paper's recipe leave the structure."""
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
SAMPLES = {"general": "network.kind=general", "no_moving": "sampler.moving=false"}
CARRIED = ("tolerance=1e-3", "pilot=false", "network.kind=general", "budget.work=300")
"""With these, nothing but the velocity and the corrector moves the samples."""
STARVED = {
    "smoke": ("budget=smoke",),
    "few_steps": ("budget.initial_steps=10", "budget.round_steps=1", "budget.final_steps=10"),
    "little_work": ("budget.work=60",),
}


def problem_files(folder: str) -> dict[str, str]:
    """The paths in one folder of problems/, by name."""
    paths = sorted((ROOT / "scripts" / "problems" / folder).glob("*.yaml"))
    return {path.stem: path.relative_to(ROOT).as_posix() for path in paths}


def _standard(folder: str) -> dict[str, str]:
    return {name: path for name, path in problem_files(folder).items() if name not in LONG}


def _in_many_dimensions() -> dict[str, tuple[str, ...]]:
    """The words that name each such problem."""
    paths = problem_files("densities") | problem_files("fronts")
    sized = {f"springs{d}d": ("springs", d // 2) for d in SPRINGS} | {f"lorenz96_{d}d": ("lorenz96", d) for d in LORENZ}
    words = {
        name: (paths[file], f"problem.parameters.N={n}", f"problem.name={name}") for name, (file, n) in sized.items()
    }
    return words | {name: (path,) for name, path in paths.items()}


def headline(records: Records) -> None:
    """Timed: the default command on the paper's problems."""
    for name in PAPER:
        records.train(f"{name}-0", f"problem={name}", threads=None, more=samples_on_structure)


def seeds(records: Records) -> None:
    """The same with other seeds."""
    jobs = {f"{name}-{seed}": (f"problem={name}", f"seed={seed}") for seed in SEEDS[1:] for name in PAPER}
    records.train_all(jobs, more=samples_on_structure)


def hard(records: Records) -> None:
    """Stiff, multiscale and pattern-forming problems, with default settings."""
    pairs = itertools.product(SEEDS, _standard("hard").items())
    records.train_all({f"{name}-{seed}": (path, f"seed={seed}") for seed, (name, path) in pairs})


def thorough(records: Records) -> None:
    """The problems that need budget=thorough."""
    words = {name: (path,) for name, path in (problem_files("hard") | problem_files("jumps")).items()}
    records.train_all({f"{name}-0": (*(words | _in_many_dimensions())[name], "budget=thorough") for name in LONG})


def jumps(records: Records) -> None:
    """Interfaces, sudden data and shocks, with default settings."""
    pairs = itertools.product(SEEDS, _standard("jumps").items())
    records.train_all({f"{name}-{seed}": (path, f"seed={seed}") for seed, (name, path) in pairs})


def many_axes(records: Records) -> None:
    """Densities and a curved front, with default settings."""
    words, names = _in_many_dimensions(), [name for name in DENSITIES + FRONTS if name not in LONG]
    records.train_all({f"{name}-{seed}": (*words[name], f"seed={seed}") for seed in SEEDS for name in names})


def dimensions(records: Records) -> None:
    """Timed: the default command on ever longer chains of springs."""
    for name in (f"springs{d}d" for d in SPRINGS):
        records.train(name, *_in_many_dimensions()[name], QUIET, threads=None)


def samples(records: Records) -> None:
    """Without the particles of a density, and without any moving samples."""
    words = _in_many_dimensions()
    pairs = [*itertools.product(("springs6d", "two_peaks10d", "lorenz96_5d"), SAMPLES), ("saddle10d", "no_moving")]
    records.train_all({f"{name}-{variant}": (*words[name], SAMPLES[variant]) for name, variant in pairs})


def shapes(records: Records) -> None:
    """Holes, moving walls and steady layers, with default settings."""
    pairs = itertools.product(SEEDS, problem_files("shapes").items())
    records.train_all({f"{name}-{seed}": (path, f"seed={seed}") for seed, (name, path) in pairs})


def curved(records: Records) -> None:
    """A spiral and a density that splits, with default settings."""
    pairs = itertools.product(SEEDS, problem_files("curved").items())
    records.train_all({f"{name}-{seed}": (path, f"seed={seed}") for seed, (name, path) in pairs})


def velocity(records: Records) -> None:
    """What the learned velocity buys: the default solver with it, and with the corrector alone."""
    words = {name: (f"problem={name}",) for name in ("parabolic2d", "burgers6d", "peak10d")}
    jobs = {
        f"{name}-{learned}-{seed}": (*words[name], *CARRIED, f"sampler.velocity={learned}", f"seed={seed}")
        for name, learned, seed in itertools.product(words, ("true", "false"), SEEDS)
    }
    records.train_all(jobs, more=samples_on_structure)


def shipped(records: Records) -> None:
    """The other shipped problems, some with closed forms, and the 10D peak without moving samples."""
    jobs = {name: (f"problem={name}",) for name in options("problem") if name not in PAPER}
    jobs |= {"peak10d_no_moving": ("problem=peak10d", *ABLATIONS["no_moving"])}
    records.train_all(jobs | {name: (path,) for name, path in problem_files("smooth").items()})


def unseen(records: Records) -> None:
    """Problems that were written after the part of the solver that they test."""
    paths = problem_files("unseen") | problem_files("unseen_jumps") | problem_files("unseen_stiff")
    records.train_all({f"{name}-0": (path,) for name, path in paths.items()})


def ablation(records: Records) -> None:
    """The default recipe on a fixed schedule, where all have the same steps, with one thing taken away."""
    pairs = itertools.product(("parabolic2d", "burgers6d"), ABLATIONS)
    jobs = {f"{name}-{variant}": (f"problem={name}", FIXED, *ABLATIONS[variant]) for name, variant in pairs}
    records.train_all(jobs, more=samples_on_structure)


def starved(records: Records) -> None:
    """Runs with far too little effort, to test the verdict. The problems take the ways to starve them in turn."""
    problems = {name: f"problem={name}" for name in options("problem")} | _standard("hard")
    pairs = zip(problems, itertools.cycle(STARVED))
    records.train_all({f"{name}-{way}": (problems[name], *STARVED[way], "seed=3") for name, way in pairs})


def methods(records: Records) -> None:
    """The paper's four methods with its sampler and points, and a few matched Gauss-Newton steps."""
    pairs = itertools.product(PAPER, METHODS)
    records.train_all({f"{name}-{how}": (f"experiment=paper_{name}", f"method={how}", *MATCHED) for name, how in pairs})


def paper_full(records: Records) -> None:
    """The paper's experiments with all their epochs, the PINN at the same budget, and two departures, each alone."""
    pairs = itertools.product(("pmsm", "pinn"), PAPER)
    jobs = {f"{name}-{method}": (f"experiment=paper_{name}", f"method={method}") for method, name in pairs}
    jobs |= {f"{name}-corrected": (*jobs[f"{name}-pmsm"], CORRECTED) for name in SAMPLES_LOST}
    for method, name in itertools.product(("pmsm", "pinn"), PINN_AHEAD):
        jobs[f"{name}-{method}-gauss_newton"] = (*jobs[f"{name}-{method}"], *GAUSS_NEWTON)
    records.train_all(jobs, more=samples_on_structure)


def horizon(records: Records) -> None:
    """Timed: WR-PMSM on the periodic pulse, over growing horizons with the same time step."""
    for end in (1, 10):
        words = ("problem=periodic_pulse", "method=wr_pmsm", f"problem.time=[0,{end}]", "problem.time_step=0.05")
        records.train(f"until_{end}", *words, FIXED, QUIET, threads=None, more=_seconds_by_network)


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


PUBLISHED = (
    headline, seeds, hard, jumps, shapes, curved, many_axes, unseen, shipped, starved, samples, velocity, ablation,
    methods, thorough,
)  # fmt: skip
ON_REQUEST = (paper_full, dimensions, horizon, prediction)
