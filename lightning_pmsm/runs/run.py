"""One run from start to end: its folder, one Trainer.fit, and its results."""

import logging
import re
import secrets
import shlex
import signal
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import Logger
from torch import nn

from lightning_pmsm.config.settings import Settings
from lightning_pmsm.errors import InputError, Interrupted, TrainingError, shorten
from lightning_pmsm.estimation.verdict import Cause
from lightning_pmsm.estimation.wording import describe_verdict
from lightning_pmsm.files import fresh_folder
from lightning_pmsm.formulations import formulate
from lightning_pmsm.formulations.base import Formulation
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.results import stored
from lightning_pmsm.results.folder import RunFolder
from lightning_pmsm.results.solution import Solution
from lightning_pmsm.runs import closing, loggers
from lightning_pmsm.runs.checkpoints import Opener, Saver
from lightning_pmsm.runs.trainer import build_trainer, deterministic, require_compiler, require_room
from lightning_pmsm.signals import Stopped, abandoned_on_stop, hold_stops, stop, stops_noted
from lightning_pmsm.training.assembly import PMSMModule
from lightning_pmsm.training.callbacks.metrics import columns
from lightning_pmsm.training.callbacks.progress import ProgressCallback
from lightning_pmsm.training.data import CollocationDataModule
from lightning_pmsm.training.schedule import Schedule

_FAILURES = (TrainingError, OSError, MemoryError, torch.OutOfMemoryError, ArithmeticError, torch.linalg.LinAlgError)
"""These come from the problem or the machine, and are reported without a traceback."""


@dataclass(frozen=True)
class Earlier:
    """The run that this one continues: in its own folder, or with `in_place` off, in a new one."""

    folder: RunFolder
    in_place: bool
    checkpoint: Path | None = None
    formulation: Formulation | None = None
    logged_rows: int = 0
    seconds: float = 0.0


@dataclass
class Run:
    """One training run. Every rank executes it, but only the first touches the folder."""

    problem: Problem
    settings: Settings
    network: nn.Module | None = None
    earlier: Earlier | None = None
    started: float = field(default_factory=time.time)

    def execute(self) -> Solution:
        """Train, and return the solution."""
        if self.network is not None:
            self.settings = self.settings.fixed()
        with _quiet_lightning(), deterministic(), ExitStack() as stack:
            self._saver = Saver(self.settings.checkpoint_seconds)
            shown = self.settings.progress and self.settings.trainer.get("enable_progress_bar", True)
            progress = [ProgressCallback()] if shown else []
            opener = Opener(self._saver, inherits=bool(self.earlier and not self.earlier.in_place))
            self._trainer = build_trainer(self.settings, [opener, self._saver, *progress])
            self._module = self._build_module(self._trainer)
            stack.enter_context(stops_noted())
            if not self._trainer.is_global_zero:
                return self._follow()
            self._warn(self._module.formulation)
            self._attach(self._open_folder(stack))
            try:
                self._fit()
                return self._close()
            except Stopped:
                self._record_unfinished("interrupted", Cause("the run was interrupted before its end"))
                raise Interrupted(stop.number, f"interrupted, and saved; {self._how_to_resume()}") from None
            except _FAILURES as error:
                self._record_failure(cause := cause_of(error))
                raise TrainingError(f"{cause}. The last good state is kept; {self._how_to_resume()}") from None
            except Exception as error:
                if self._saver.started:
                    self._record_failure(f"{type(error).__name__}: {shorten(error, 200)}")
                raise

    def _warn(self, formulation: Formulation) -> None:
        for words in [*formulation.objections(), *self.problem.notes()]:
            warnings.warn(words, stacklevel=1)

    def _build_module(self, trainer: Trainer) -> PMSMModule:
        formulation = (self.earlier and self.earlier.formulation) or formulate(self.problem, self.settings)
        schedule = Schedule.of(formulation, self.settings)
        own = self.network and sum(p.numel() for p in self.network.parameters())
        if formulation.sized_by_settings:
            require_room(self.problem, self.settings, schedule, own or None, trainer)
        if self.settings.compile:
            require_compiler(trainer.strategy.root_device)
        return PMSMModule(self.problem, self.settings, self.network, formulation=formulation)

    def _follow(self) -> Solution:
        """Train on a rank other than the first. It exits with 0 even if training fails.

        Otherwise Lightning would kill the first rank before that could say what went wrong.
        """
        with suppress(TrainingError, Stopped):
            self._fit()
            if self._module.data.finished and not stop.number:
                return self._module.solution()
        sys.exit(0)

    def _open_folder(self, stack: ExitStack) -> list[Logger]:
        """Take the folder and write its settings. Return the logger of W&B, if that is used."""
        settings, earlier = self.settings, self.earlier
        if earlier and earlier.in_place:
            self._folder = earlier.folder
            stack.enter_context(self._folder.locked())
            for leftover in self._folder.path.glob("**/.partial-*"):
                if leftover.is_file():
                    leftover.unlink()
        else:
            name = re.sub(r"[^\w-]+", "_", self.problem.name).strip("_-")[:60] or "problem"
            path = Path(settings.run_dir).expanduser() if settings.run_dir else fresh_folder(Path("logs", name))
            self._folder = RunFolder(path)
            stack.enter_context(self._folder.created())
        if settings.logger.name == "wandb" and settings.logger.id is None:
            settings = self._write_config(id=secrets.token_hex(4))
        elif not (earlier and earlier.in_place):
            self._write_config()
        self._folder.write_summary({"status": "running", "problem": self.problem.name, **settings.label()})
        if settings.logger.name != "wandb":
            return []
        tracker = loggers.start_wandb(self.problem, settings, self._folder)
        stack.callback(loggers.finish_wandb, tracker, self._folder)
        if (run := tracker.experiment).id != settings.logger.id:  # Under a sweep agent, W&B ignores all three.
            self._write_config(id=run.id, project=run.project, entity=run.entity or None)
        return [tracker]

    def _write_config(self, **of_logger: str | None) -> Settings:
        """Write config.yaml with these changes to the logger's keys, and return the settings in it."""
        settings = self.settings.model_copy(update={"logger": self.settings.logger.model_copy(update=of_logger)})
        self._folder.write_config(self.problem, settings.model_dump(mode="json", exclude={"run_dir"}))
        return settings

    def _attach(self, trackers: list[Logger]) -> None:
        earlier, self._saver.path = self.earlier, self._folder.checkpoint
        history = earlier.folder.read_metrics()[: earlier.logged_rows] if earlier else []
        metrics = loggers.MetricsFile(
            self._folder.metrics, columns(self._module), lambda: self._module.data.phase, history
        )
        self._trainer.loggers = [metrics, *trackers]

    def _fit(self) -> None:
        checkpoint = self.earlier.checkpoint if self.earlier else None
        try:
            hold_stops(self._trainer.world_size > 1)  # A rank that Lightning starts would die of them as it loads.
            self._trainer.fit(self._module, datamodule=CollocationDataModule(self.problem), ckpt_path=checkpoint)
        except SystemExit:  # Lightning's answer to a signal that comes before our handlers, or to a second Ctrl-C
            stop.number = stop.number or signal.SIGINT
            raise Stopped from None
        except (KeyError, RuntimeError, TypeError, ValueError) as error:
            if checkpoint is None or self._saver.started or isinstance(error, InputError | TrainingError):
                raise
            with stored.damage_reported(checkpoint):
                raise
        finally:
            hold_stops(False)

    def _how_to_resume(self) -> str:
        return f"continue with: pmsm resume {shlex.quote(str(self._folder.path))}"

    def _state(self) -> dict[str, Any]:
        return closing.state_of(self._module)

    def _record(self, status: str, results: dict[str, Any]) -> dict[str, Any]:
        wall = time.time() - self.started + (self.earlier.seconds if self.earlier else 0.0)
        summary = {"status": status, **self._state(), **closing.resources(wall)} | results
        self._folder.write_summary(summary)
        return summary

    def _record_unfinished(self, status: str, cause: Cause, **results: Any) -> dict[str, Any]:
        """Write the summary of a run that has not reached its end, and print a verdict on what its checkpoint holds."""
        with suppress(InputError):  # there may be no checkpoint yet
            entry = stored.answer_in(stored.read_checkpoint(self._folder.checkpoint))
            saved = stored.solution_from(entry, self.problem, self.network)
            results |= closing.verdict_so_far(saved, self.settings, cause)
        if "verdict" in results and self.settings.progress:
            print("\n".join(describe_verdict(results["verdict"])))
        return self._record(status, results)

    def _record_failure(self, cause: str) -> None:
        with suppress(OSError):
            self._record_unfinished("failed", Cause(f"training failed: {cause}"), message=cause)

    def _close(self) -> Solution:
        module = self._module
        finished = self._saver.started and module.data.finished
        if self._saver.started:
            closing.write_samples(module, self._folder)
        with abandoned_on_stop():
            solution = module.solution()
            solution.run_dir, solution.finished = self._folder.path, finished
            if finished:
                return self._complete(solution, bool(module.control and module.control.short_of_work))
        solution.summary = self._record_unfinished("stopped", Cause("the run was stopped before its end"))
        print(f"stopped early by a trainer flag; {self._how_to_resume()}")
        return solution

    def _complete(self, solution: Solution, short_of_work: bool) -> Solution:
        """Write the summary and the figures of a finished solution."""
        results, folder = closing.measure(solution, self.settings, short_of_work), self._folder
        if self.settings.figures:
            self._record("completed", results)  # the numbers do not wait for the pictures
            from lightning_pmsm.results import figures

            figures.draw(solution.view(), list(figures.KINDS), folder.figures)
        summary = self._record("completed", results)
        solution.summary = folder.read_summary()
        if self.settings.progress:
            print(closing.describe(summary, solution.label, folder))
        return solution


def cause_of(error: Exception) -> str:
    """Say in words what made a run fail."""
    if isinstance(error, OSError):
        return f"cannot write {error.filename or 'to the run folder'}: {error.strerror or error}"
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return "out of memory; lower budget.rows or network.width"
    return str(error) if isinstance(error, TrainingError) else f"the arithmetic broke down ({shorten(error, 200)})"


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners and its advice on data loaders, which does not apply here."""
    logs = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [log.level for log in logs]
    for log in logs:
        log.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.")
            yield
    finally:
        for log, level in zip(logs, levels, strict=True):
            log.setLevel(level)
