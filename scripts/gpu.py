"""Solve every kind of problem on the CPU and on each GPU, resume one, and compare their seconds. This is `make gpu`.

It exits with 1 if a GPU fails, or is not converged where the CPU is, or gives another answer. The runs' records go to
logs/gpu.json.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import torch
from reports.cells import short
from rich.console import Console
from rich.table import Table
from suites.quick import ALONE, CASES
from suites.records import QUIET, ROOT, Record, Records

import lightning_pmsm as pmsm
from lightning_pmsm.geometry.random import Random

KINDS = ("front", "corner", "gaussian", "fit", "two_way", "paths", "closed_loop", "kernel", "ranges", "free_end")
"""Among the quick cases, one for each kind that trains, and for integrals, ranges and a free end."""
TOLERANCE, SECONDS, SECONDS_OF_A_RUN = 1e-2, 480, 30
RESUMED = "resumed"

Words = Sequence[str]


def words_of(case: str) -> Words:
    own = [word for word in CASES[case] if word != ALONE and not word.startswith("tolerance=")]
    return (*own, ALONE, f"tolerance={TOLERANCE}", f"trainer.max_time=00:00:00:{SECONDS_OF_A_RUN}")


def solved(records: Records, name: str, words: Words, stops: bool = False) -> Record | None:
    """Return a run's record, or None if it has failed. One that `stops` is resumed after three steps."""
    try:
        if stops:
            records.command("train", *words, QUIET, "trainer.max_steps=3", f"run_dir={records.runs / name}")
        return records.train(name, *words, QUIET, threads=None)
    except subprocess.CalledProcessError:
        return None


def distance(first: Path, second: Path) -> float:
    """Return how far two runs' answers are apart in the focus, over the first one's size."""
    solutions = [pmsm.load(folder) for folder in (first, second)]
    problem = solutions[0].problem
    points = problem.box.points_in_focus(2000, problem.span, Random("gpu")).numpy()
    one, other = (np.nan_to_num(solution.predict(points, extrapolate=True)) for solution in solutions)
    return float(np.linalg.norm(one - other) / max(np.linalg.norm(one), 1e-300))


def finding(on_cpu: Record | None, there: Record | None, apart: Callable[[], float]) -> str:
    """Say what is wrong with a run on a device."""
    if there is None:
        return "failed"
    if on_cpu is None or not on_cpu["verdict"]["converged"]:
        return ""
    if not there["verdict"]["converged"]:
        return "not converged"
    return "another answer" if apart() > 3 * TOLERANCE else ""


def compare(cases: Mapping[str, Words], devices: Mapping[str, Words], folder: Path) -> int:
    """Run each case on the CPU and then on all devices at once, while the time lasts. Print the table."""
    records, began, failed = Records(folder, "gpu", None), time.monotonic(), False
    table = Table("case", "device", "estimate", "seconds", "the CPU's over these", "", box=None)
    for case, words in {RESUMED: next(iter(cases.values())), **cases}.items():
        if time.monotonic() - began > SECONDS:
            table.add_row(case, "", "", "", "", "not run: out of time")
            continue
        names = {device: f"{case}-{k}" for k, device in enumerate(devices)}
        on_cpu = solved(records, case, words, case == RESUMED)
        with ThreadPoolExecutor(len(devices)) as pool:
            runs = {d: pool.submit(solved, records, names[d], (*words, *devices[d]), case == RESUMED) for d in devices}
        for device, run in runs.items():
            there, folders = run.result(), (records.runs / case, records.runs / names[device])
            fault = finding(on_cpu, there, lambda folders=folders: distance(*folders))
            failed, cells = failed or bool(fault), ["", "", ""]
            if there and on_cpu:
                seconds, estimate = there["training_seconds"], there["verdict"]["error_estimate"]
                cells = [short(estimate), f"{seconds:.1f}", f"{on_cpu['training_seconds'] / seconds:.2f}"]
            table.add_row(case, device, *cells, fault)
    Console(width=120).print(table)
    return int(failed)


def main() -> int:
    argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter).parse_args()
    devices = {
        f"{k}: {torch.cuda.get_device_name(k)}": ("trainer.accelerator=gpu", f"trainer.devices=[{k}]")
        for k in range(torch.cuda.device_count())
    }
    if not devices:
        print(f"no GPU was found, so nothing was run; this is torch {torch.__version__}")
        return 0
    with tempfile.TemporaryDirectory() as folder:
        failed = compare({case: words_of(case) for case in KINDS}, devices, Path(folder))
        shutil.copy(Path(folder, "gpu.json"), ROOT / "logs")
    return failed


if __name__ == "__main__":
    sys.exit(main())
