"""pmsm train -m: each job in a process of its own, so that W&B runs, DDP groups and failures stay apart."""

import csv
import io
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning_pmsm.cli.jobs import Job
from lightning_pmsm.cli.launchers import Launcher
from lightning_pmsm.cli.text import aligned
from lightning_pmsm.config.settings import TARGET
from lightning_pmsm.errors import Interrupted
from lightning_pmsm.files import fresh_folder, write_text
from lightning_pmsm.signals import STOP_SIGNALS, stops_handled
from lightning_pmsm.tables.writing import as_text

_LABELS = ("problem", "method", "sampler", "optimizer", "budget", "schedule", "seed")
_METHODS, _SAME_WORK = ("method", "sampler", "optimizer", "refinement"), 1.1
_STOPPED = tuple(128 + number for number in STOP_SIGNALS)


@dataclass(frozen=True)
class _Commands:
    """The jobs as plain words, which a launcher can send to another process or machine."""

    words: list[list[str]]
    titles: list[str]
    root: Path

    def __call__(self, number: int) -> int:
        """Run one job. One that a queue starts for the second time resumes its folder."""
        print(f"\njob {number}, {number + 1} of {len(self.words)}: {self.titles[number]}", flush=True)
        folder = self.root / str(number)
        begun = (folder / "config.yaml").exists()
        own = [word for word in self.words[number] if word.partition("=")[0].endswith(TARGET)]
        return _run(["resume", str(folder), *own] if begun else ["train", *self.words[number], f"run_dir={folder}"])


def sweep(jobs: list[Job], varied: list[str], launcher_words: Sequence[str] = ()) -> int:
    """Check every job, run them in turn or through a launcher, and end with a table, which sweep.csv holds too."""
    launcher = Launcher(launcher_words) if launcher_words else None
    root = _checked_root(jobs, launcher)
    words = [Job(_shared(job, root, launcher) | job.overrides).words() for job in jobs]
    titles = [" ".join(f"{key}={job.overrides[key]}" for key in varied) for job in jobs]
    commands = _Commands([[word for word in job if not word.startswith("run_dir=")] for job in words], titles, root)
    codes: list[int] = []
    try:
        if launcher:
            with stops_handled(_interrupt):
                codes = launcher.launch(commands, len(jobs), root / "launcher")
        while len(codes) < len(jobs) and not (codes and codes[-1] in _STOPPED):
            codes.append(commands(len(codes)))
            _write_table(jobs, varied, root, codes)
    finally:
        if rows := _write_table(jobs, varied, root, codes):
            print(f"\n{aligned(rows)}", *_on_unequal_work(rows, varied), f"run folders in {root}", sep="\n")
    return codes[-1] if codes[-1] in _STOPPED else int(any(codes))


def _checked_root(jobs: list[Job], launcher: Launcher | None) -> Path:
    """Check the jobs and make their folder. Devices are not checked for a launcher, which may run elsewhere."""
    from lightning_pmsm.config.own_parts import own_network
    from lightning_pmsm.results.folder import require_unused
    from lightning_pmsm.runs.trainer import build_trainer, checked_flags

    if launcher:
        launcher.check()
    for job in jobs:
        _ = (
            own_network(job.settings, job.problem),
            checked_flags(job.settings) if launcher else build_trainer(job.settings, []),
        )
    if not (given := jobs[0].settings.run_dir):
        return fresh_folder(Path("logs", "sweep"))
    require_unused(root := Path(given).expanduser())
    root.mkdir(parents=True, exist_ok=True)
    return root


def _shared(job: Job, root: Path, launcher: Launcher | None) -> dict[str, Any]:
    """Return the sweep's own settings: one W&B group, and no progress bars if jobs run side by side."""
    group = {"logger.group": f"sweep-{root.name}"} if job.settings.logger.name == "wandb" else {}
    return group | ({"progress": False} if launcher else {})


def _interrupt(number: int, _: object) -> None:
    raise Interrupted(number, "interrupted; jobs that a queue has taken go on, and pmsm resume continues the others")


def _run(words: list[str]) -> int:
    """Run one command. The signals that come here go to it alone, once, so that it saves and stops."""
    child = subprocess.Popen([sys.executable, "-m", "lightning_pmsm", *words])
    received: list[int] = []

    def forward(number: int, _: object) -> None:
        received.append(number)
        if sys.platform != "win32":  # where this kills at once; the console sends Ctrl-C to the child too
            child.terminate()  # SIGTERM even for Ctrl-C, which a terminal has sent the child as well

    try:
        with stops_handled(forward):
            code = child.wait()
    finally:  # submitit ends this process from a signal handler of its own when a job's time is up
        child.terminate()
        child.wait()
    return 128 + received[0] if received else code


def _write_table(jobs: list[Job], varied: list[str], root: Path, codes: list[int]) -> list[dict[str, Any]]:
    """Write sweep.csv with a row for each job that has ended or begun, and return the rows."""
    from lightning_pmsm.results.folder import RunFolder

    summaries = [RunFolder(root / str(number)).read_summary() for number in range(len(jobs))]
    rows = [
        _row(number, job, varied, summary, number < len(codes) and codes[number] != 0)
        for number, (job, summary) in enumerate(zip(jobs, summaries, strict=True))
        if summary or number < len(codes)
    ]
    if any("answer" in summary for summary in summaries):
        rows = [row | {"answer": summaries[row["job"]].get("answer")} for row in rows]
    if rows:
        text = io.StringIO()
        cells = [[as_text(cell) if isinstance(cell, str) else cell for cell in row.values()] for row in rows]
        csv.writer(text, lineterminator="\n").writerows([list(rows[0]), *cells])
        write_text(root / "sweep.csv", text.getvalue())
    return rows


def _on_unequal_work(rows: list[dict[str, Any]], varied: list[str]) -> list[str]:
    """Say so if jobs that differ only in their method have spent unequal work, since their errors then say little."""
    works: dict[str, list[float]] = {}
    for row in (row for row in rows if row["work"]):
        works.setdefault(str([row.get(key) for key in varied if key not in _METHODS]), []).append(row["work"])
    ratio = max((max(spent) / min(spent) for spent in works.values()), default=1.0)
    if ratio <= _SAME_WORK:
        return []
    return [f"note: the methods did not get the same work, but up to {ratio:.2g} times; budget.spend=WORK evens it"]


def _row(number: int, job: Job, varied: list[str], summary: dict[str, Any], failed: bool) -> dict[str, Any]:
    labels = {"problem": job.problem.name, **job.settings.label(), "seed": job.settings.seed}
    status, verdict = summary.get("status", "failed"), summary.get("verdict", {})
    return {
        "job": number,
        **{key: labels.get(key) for key in _LABELS},
        **{key: job.overrides[key] for key in varied if key not in _LABELS},
        "status": "failed" if failed and status == "running" else status,
        **{key: summary.get(key) for key in ("rel_l2", "linf")},
        **{key: verdict.get(key) for key in ("error_estimate", "converged")},
        "work": round(summary["work"], 1) if "work" in summary else None,
        "seconds": round(summary["wall_seconds"]) if "wall_seconds" in summary else None,
    }
