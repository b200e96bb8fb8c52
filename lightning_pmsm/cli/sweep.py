"""pmsm train -m: each job in a process of its own, so that W&B runs, DDP groups and failures stay apart."""

import csv
import io
import signal
import subprocess
import sys
from pathlib import Path
from typing import Any

from lightning_pmsm.cli.jobs import Job
from lightning_pmsm.cli.text import aligned
from lightning_pmsm.files import fresh_folder, write_text
from lightning_pmsm.results.folder import RunFolder, require_unused
from lightning_pmsm.tables.writing import as_text
from lightning_pmsm.training.trainer import build_trainer

_LABELS = ("problem", "method", "sampler", "optimizer", "budget", "schedule", "seed")


def sweep(jobs: list[Job], varied: list[str]) -> int:
    """Check every job, run them in turn, and end with a table, which sweep.csv holds too."""
    for job in jobs:
        _ = job.problem, build_trainer(job.settings, [])
    if given := jobs[0].settings.run_dir:
        require_unused(root := Path(given).expanduser())
        root.mkdir(parents=True, exist_ok=True)
    else:
        root = fresh_folder(Path("logs", "sweep"))
    rows, codes = [], []
    for number, job in enumerate(jobs):
        folder = RunFolder(root / str(number))
        print(
            f"\njob {number}, {number + 1} of {len(jobs)}: {' '.join(f'{key}={job.overrides[key]}' for key in varied)}",
            flush=True,
        )
        group = {"logger.group": f"sweep-{root.name}"} if job.settings.logger.name == "wandb" else {}
        codes.append(_run(Job(group | job.overrides | {"run_dir": str(folder.path)})))
        rows.append(_row(number, job, varied, folder.read_summary(), codes[-1]))
        text = io.StringIO()
        cells = [[as_text(cell) if isinstance(cell, str) else cell for cell in row.values()] for row in rows]
        csv.writer(text, lineterminator="\n").writerows([list(rows[0]), *cells])
        write_text(root / "sweep.csv", text.getvalue())
        if codes[-1] in (130, 143):
            break
    print(f"\n{aligned(rows)}\nrun folders in {root}")
    return codes[-1] if codes[-1] in (130, 143) else int(any(codes))


def _run(job: Job) -> int:
    """Run one job. The signals that come here go to it alone, once, so that it saves and stops."""
    child = subprocess.Popen([sys.executable, "-m", "lightning_pmsm", "train", *job.words()])
    received: list[int] = []

    def forward(number: int, _: object) -> None:
        received.append(number)
        child.terminate()  # SIGTERM even for Ctrl-C, which a terminal has sent the child as well

    earlier = {number: signal.signal(number, forward) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        code = child.wait()
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
    return 128 + received[0] if received else code


def _row(number: int, job: Job, varied: list[str], summary: dict[str, Any], code: int) -> dict[str, Any]:
    labels = {"problem": job.problem.name, **job.settings.label(), "seed": job.settings.seed}
    status, verdict = summary.get("status", "failed"), summary.get("verdict", {})
    return {
        "job": number,
        **{key: labels[key] for key in _LABELS},
        **{key: job.overrides[key] for key in varied if key not in _LABELS},
        "status": "failed" if code and status == "running" else status,
        **{key: summary.get(key) for key in ("rel_l2", "linf")},
        **{key: verdict.get(key) for key in ("error_estimate", "converged")},
        "seconds": round(summary["wall_seconds"]) if "wall_seconds" in summary else None,
    }
