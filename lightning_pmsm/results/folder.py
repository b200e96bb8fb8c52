"""The run folder: the files of one run."""

import csv
import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from lightning_pmsm.errors import InputError, located
from lightning_pmsm.files import PathLike, read_text, write_text, written_whole
from lightning_pmsm.plain_yaml import dump_yaml, read_yaml
from lightning_pmsm.problem.definitions.tabulated import with_tables_changed
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.results.versions import FORMAT_VERSION, require_known_version, with_origin_lost
from lightning_pmsm.tables.arrays import Array, read_arrays
from lightning_pmsm.tables.columns import Wanted
from lightning_pmsm.tables.rows import Sheet
from lightning_pmsm.tables.writing import write_table


def as_json(data: Any) -> str:
    """Write strict JSON, in which a number that is not finite becomes null."""

    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(item) for key, item in value.items()}
        if isinstance(value, list):
            return [finite(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(finite(data), indent=2, allow_nan=False) + "\n"


@dataclass(frozen=True)
class RunFolder:
    """The files of one run. None of them holds a path that is needed to read the others."""

    path: Path

    @staticmethod
    def existing(path: PathLike) -> "RunFolder":
        """Find the run at a folder, or at its checkpoint."""
        folder = Path(path)
        if folder.is_file() and folder.parent.name == "checkpoints":
            folder = folder.parent.parent
        if not folder.is_dir():
            raise InputError(f"{folder}: no such run folder")
        run = RunFolder(folder)
        if not (run.config.is_file() or run.checkpoint.is_file()):
            inside = sorted(config.parent for config in folder.glob("*/config.yaml"))
            hint = f"; did you mean {inside[-1]}?" if inside else ""
            raise InputError(f"{folder} is not a run folder: it has no config.yaml{hint}")
        return run

    @property
    def config(self) -> Path:
        return self.path / "config.yaml"

    @property
    def checkpoint(self) -> Path:
        return self.path / "checkpoints" / "last.ckpt"

    @property
    def earlier(self) -> Path:
        """The checkpoint of the run that this one extends or refines, until this one is complete."""
        return self.path / "checkpoints" / "earlier.ckpt"

    def turn(self, number: int) -> Path:
        """Return the file that holds a solver's result until the run is complete."""
        return self.path / "checkpoints" / f"turn_{number}.ckpt"

    def tidy(self) -> None:
        """Remove what only an unfinished run needs."""
        for path in (self.earlier, *self.checkpoint.parent.glob("turn_*.ckpt")):
            path.unlink(missing_ok=True)

    @property
    def metrics(self) -> Path:
        return self.path / "metrics.csv"

    @property
    def figures(self) -> Path:
        return self.path / "figures"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the folder against other processes. The system releases the lock if this one dies."""
        lock = filelock.FileLock(self.path / ".lock", timeout=0)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise InputError(f"{self.path} is in use by another process; wait for it to end, or stop it") from None
        try:
            yield
        finally:
            lock.release()

    @contextmanager
    def created(self) -> Iterator[None]:
        """Make and hold the folder, which must be new or empty."""
        require_unused(self.path)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except (PermissionError, NotADirectoryError, FileExistsError, FileNotFoundError) as error:
            raise InputError(f"run_dir: cannot create {self.path} ({error.strerror})") from None
        with self.locked():
            require_unused(self.path)
            yield

    def write_config(self, problem: Problem, settings: dict[str, Any]) -> None:
        """Write config.yaml, and a copy of each of the problem's tables."""
        data = with_tables_changed(problem.to_dict(), self._write_table)
        write_text(self.config, dump_yaml({"format_version": FORMAT_VERSION, "problem": data} | settings))

    def _write_table(self, name: str, columns: dict[str, list[float | None]]) -> str:
        (self.path / "tables").mkdir(exist_ok=True)
        write_table(self.path / f"tables/{name}.csv", list(columns), [np.array(list(columns.values()), dtype=float).T])
        return f"tables/{name}.csv"

    def _read_table(self, name: str, source: object) -> dict[str, list[float | None]]:
        path = self.path / f"tables/{name}.csv"
        if source != f"tables/{name}.csv" or not path.resolve().is_relative_to(self.path.resolve()):
            raise InputError(f"a run folder reads only its own tables; this one must be the file tables/{name}.csv")
        with located(path):
            lines = read_text(path).split("\n")
            first, *others = lines[0].split(",")
            return Sheet(lines).read(Wanted([first], others, gaps=True)).as_lists()

    def read_config(self) -> tuple[Any, dict[str, Any]]:
        """Return the plain data of the problem and of the settings."""
        with located(self.config):
            data = read_yaml(self.config)
            require_known_version(data)
            problem = with_tables_changed(data.pop("problem", None), self._read_table)
            return with_origin_lost(problem) if data.pop("format_version") < 4 else problem, data

    def write_summary(self, summary: dict[str, Any]) -> None:
        write_text(self.path / "summary.json", as_json({"format_version": FORMAT_VERSION} | summary))

    def read_summary(self) -> dict[str, Any]:
        """Return the summary, or nothing if it is missing or unreadable: the solution does not depend on it."""
        path = self.path / "summary.json"
        try:
            summary = json.loads(path.read_text(encoding="utf-8"))
        except (OSError, ValueError, RecursionError):
            return {}
        with located(path):
            require_known_version(summary)
        return summary

    def write_samples(self, t: Array, x: Array) -> None:
        with written_whole(self.path / "samples.npz") as scratch:
            np.savez_compressed(scratch, t=t, x=x)

    def read_samples(self, dimension: int) -> tuple[Array, Array] | None:
        """Read the samples' times (T,) and positions (T, N, d), if the run has written them."""
        path = self.path / "samples.npz"
        if not path.is_file():
            return None
        with located(path):
            arrays = read_arrays(path)
            t, x = arrays.get("t"), arrays.get("x")
            if t is None or x is None or x.ndim != 3 or t.shape != x.shape[:1] or x.shape[2] != dimension:
                raise InputError(f"expected t of shape (T,) and x of shape (T, N, {dimension})")
            return t.astype(float), x.astype(float)

    def read_metrics(self) -> list[dict[str, str]]:
        """Return the rows of metrics.csv, with empty cells left out."""
        if not self.metrics.is_file():
            return []
        with located(self.metrics):
            rows = csv.DictReader(read_text(self.metrics).split("\n"))
            return [{k: v for k, v in row.items() if k and v} for row in rows]


def require_unused(path: Path) -> None:
    """Refuse a run folder that holds anything."""
    if path.exists() and (not path.is_dir() or any(entry.name != ".lock" for entry in path.iterdir())):
        raise InputError(
            f"run_dir: {path} already exists and is never overwritten; choose another, or continue it with pmsm resume"
        )
