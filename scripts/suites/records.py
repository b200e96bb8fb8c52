"""A suite's results, kept after every job, and the training runs that produce them."""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from references import COMPUTED
from references.modes import SPECTRA

import lightning_pmsm as pmsm
from lightning_pmsm.files import write_text
from lightning_pmsm.geometry.axes import at_time
from lightning_pmsm.results.errors import error_report
from lightning_pmsm.results.folder import RunFolder, as_json
from lightning_pmsm.results.reference import read_reference

ROOT = Path(__file__).resolve().parents[2]
PAPER = ("burgers2d", "parabolic2d", "fokker_planck3d", "burgers6d")
REFERENCES = {"burgers1d": "burgers_shock.mat", "allen_cahn": "AC.mat", "kdv": "KdV.mat", "schrodinger": "NLS.mat"}
QUIET = "figures=false"
_KEPT_OF_VERDICT = ("converged", "error_estimate", "bar", "norm", "trusted_until")

Record = dict[str, Any]


def python(*words: object, threads: int | None, source: Path = ROOT) -> str:
    """Run Python in a new process, on so many threads or on torch's default, in a checkout, and give its output."""
    environment = {key: value for key, value in os.environ.items() if key != "OMP_NUM_THREADS"}
    environment |= {"OMP_NUM_THREADS": str(threads)} if threads else {}
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT / "scripts"), environment.get("PYTHONPATH")]))
    command = [sys.executable, *map(str, words)]
    return subprocess.run(command, env=environment, cwd=source, check=True, stdout=subprocess.PIPE, text=True).stdout


def script(name: str, *words: object, threads: int | None = None, source: Path = ROOT) -> Record:
    """Run a module of scripts/, and give the record that it prints last."""
    return json.loads(python("-m", name, *words, threads=threads, source=source).splitlines()[-1])


def has(package: str) -> bool:
    """Tell whether a package is installed, and say so if it is not."""
    if not (found := importlib.util.find_spec(package) is not None):
        print(f"{package} is not installed, so its part is skipped; pip install '.[benchmark]'")
    return found


class Records:
    """The records of one suite by name. A job that has its record is not run again."""

    def __init__(self, folder: Path, suite: str, references: Path | None, jobs: int = 1) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.path, self.runs, self.references = folder / f"{suite}.json", folder / suite, references
        self.computed = ROOT / "logs" / "references"
        """The folder that keeps the references once they are computed."""
        self.found: dict[str, Record] = json.loads(self.path.read_text()) if self.path.exists() else {}
        self._jobs, self._lock = jobs, threading.Lock()

    def keep(self, name: str, measure: Callable[[], Record]) -> Record:
        if name not in self.found:
            record = measure()
            with self._lock:
                self.found[name] = record
                write_text(self.path, as_json(self.found))
            shown = {key: value for key, value in self.found[name].items() if isinstance(value, float)}
            print(self.path.stem, name, *(f"{key}={value:.2g}" for key, value in shown.items()), flush=True)
        return self.found[name]

    def command(self, *words: object, threads: int | None = None) -> None:
        python("-m", "lightning_pmsm", *words, "progress=false", threads=threads)

    def train(
        self, name: str, *words: str, threads: int | None = 1, more: Callable[[RunFolder], Record] | None = None
    ) -> Record:
        """`pmsm train` with these words. `seconds` is the whole command's; a run that was resumed has none."""
        folder = RunFolder(self.runs / name)

        def measure() -> Record:
            start, resumed = time.perf_counter(), folder.config.exists()
            command = ("resume", folder.path) if resumed else ("train", *words, f"run_dir={folder.path}")
            self.command(*command, threads=threads)
            seconds = None if resumed else time.perf_counter() - start
            return self._record(folder, words) | {"seconds": seconds} | (more(folder) if more else {})

        return self.keep(name, measure)

    def timed(self, name: str, words: Sequence[str], source: Path = ROOT) -> Record:
        """Run a checkout's `pmsm train` on all threads. `seconds` is the whole command; `solving` has no imports."""

        def measure() -> Record:
            with tempfile.TemporaryDirectory() as path:
                start, quiet = time.perf_counter(), (f"run_dir={path}", "progress=false")
                solving = float(python("-m", "measurements.solving", *words, *quiet, threads=None, source=source))
                times = {"seconds": time.perf_counter() - start, "solving": solving}
                return self._record(RunFolder(Path(path)), words) | times

        return self.keep(name, measure)

    def _record(self, folder: RunFolder, words: Sequence[str]) -> Record:
        record = {"command": " ".join(["pmsm train", *words]).replace(f"{ROOT}{os.sep}", "")} | folder.read_summary()
        record["verdict"] = {key: record["verdict"][key] for key in _KEPT_OF_VERDICT}
        return record | self._against_reference(folder, record["problem"])

    def train_all(self, jobs: Mapping[str, Sequence[str]], more: Callable[[RunFolder], Record] | None = None) -> None:
        """Runs that are not timed, by name: without figures, on one thread each, and perhaps side by side."""
        with ThreadPoolExecutor(self._jobs) as pool:
            list(pool.map(lambda name: self.train(name, *jobs[name], QUIET, more=more), jobs))

    def _against_reference(self, folder: RunFolder, problem: str) -> Record:
        solution = pmsm.load(folder.path)
        if problem in SPECTRA:
            reference, settings = SPECTRA[problem]
            true, found = (
                np.array([*map(own, settings)])
                for own in (lambda s: reference(**s), lambda s: solution.at(**s).eigenvalues)
            )
            return {"error": float(np.abs(found - true).max() / np.abs(true).max())}
        if problem in COMPUTED:
            points, values = np.load(self.reference_file(problem)).values()
        elif problem in REFERENCES and self.references is not None:
            reference = read_reference(self.references / REFERENCES[problem], solution.problem)
            points, values = reference.points, reference.values
        else:
            return {}
        fields = tuple(name for name in solution.problem.real_fields if name not in solution.problem.switched)
        predicted = solution.derivatives(points, fields, extrapolate=True)
        if solution.problem.span is None:
            floating = list(solution.formulation.guess.floating)
            predicted[:, floating] -= (predicted - values)[:, floating].mean(0)
        columns = map(torch.from_numpy, (points[:, -1], predicted, values))
        report = error_report(*columns, fields, solution.problem.whole_of)
        return {key: report[key] for key in ("rel_l2", "linf", "over_variation", "over_variation_l1")}

    def reference_file(self, problem: str) -> Path:
        """The file with a problem's points and values, which the first call computes."""
        self.computed.mkdir(parents=True, exist_ok=True)
        path = self.computed / f"{problem}.npz"
        with self._lock:
            if not path.exists():
                np.savez(path, *COMPUTED[problem]())
        return path


def samples_on_structure(folder: RunFolder) -> Record:
    """The share of the last slice's samples that are distinct, inside, and on the exact solution's structure.

    That is where its monitor is above 5% of its largest value among the first slice's samples and these.
    """
    solution = pmsm.load(folder.path)
    problem, monitor = solution.problem, solution.formulation.guess.scales.monitor_for(solution.problem)
    t, x = folder.read_samples(problem.box.dimension)
    last = torch.from_numpy(np.unique(x[-1], axis=0))
    first, final = (
        monitor.log(problem.exact, z).exp() for z in (at_time(torch.from_numpy(x[0]), t[0]), at_time(last, t[-1]))
    )
    good = problem.box.contains(last) & (final > 0.05 * max(first.max(), final.nan_to_num().max()))
    return {"samples_on_structure": good.sum().item() / x.shape[1]}
