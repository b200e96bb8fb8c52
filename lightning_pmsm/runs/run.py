"""One run from start to end: its folder, its solvers' turns, and its results."""

import logging
import re
import secrets
import shlex
import shutil
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

import torch
from lightning.pytorch import Callback
from lightning.pytorch.loggers import Logger
from torch import nn

from lightning_pmsm.config.own_parts import own_network
from lightning_pmsm.config.settings import Settings
from lightning_pmsm.errors import InputError, Interrupted, TrainingError, shorten
from lightning_pmsm.estimation.verdict import Cause
from lightning_pmsm.estimation.wording import describe_verdict
from lightning_pmsm.files import fresh_folder, written_whole
from lightning_pmsm.formulations import formulate
from lightning_pmsm.formulations.base import Formulation
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.results import stored, trust
from lightning_pmsm.results.folder import RunFolder
from lightning_pmsm.results.solution import Solution
from lightning_pmsm.results.versions import FORMAT_VERSION
from lightning_pmsm.runs import closing, loggers
from lightning_pmsm.runs.neural import Network, Workshop
from lightning_pmsm.runs.sharing import PausedError
from lightning_pmsm.runs.solvers import Journal, solvers_in
from lightning_pmsm.runs.trainer import build_trainer, deterministic, require_trainable, start_ranks
from lightning_pmsm.signals import Stopped, abandoned_on_stop, stop, stops_noted
from lightning_pmsm.solvers.base import Result, Task, in_turn
from lightning_pmsm.training.callbacks import own_callbacks

_FAILURES = (TrainingError, OSError, MemoryError, torch.OutOfMemoryError, ArithmeticError, torch.linalg.LinAlgError)
"""These come from the problem or the machine, and are reported without a traceback."""


@dataclass(frozen=True)
class Earlier:
    """The run that this one continues: in its own folder, or with `in_place` off, in a new one."""

    folder: RunFolder
    in_place: bool
    formulation: Formulation | None = None
    answer: Solution | None = None
    """The finished answer that is being extended or refined."""
    seconds: float = 0.0


@dataclass
class Run:
    """One run. Every rank executes it, but only the first touches the folder."""

    problem: Problem
    settings: Settings
    network: nn.Module | None = None
    callbacks: Sequence[Callback] = ()
    earlier: Earlier | None = None
    started: float = field(default_factory=time.time)

    def execute(self) -> Solution:
        """Let the solvers take their turns, and return the best answer."""
        if self.network is None:
            self.network = own_network(self.settings, self.problem)
        if self.network is not None:
            self.settings = self.settings.fixed()
        self.callbacks = [*self.callbacks, *own_callbacks(self.settings)]
        with _quiet_lightning(), deterministic(), ExitStack() as stack:
            self._workshop = Workshop(build_trainer(self.settings, []), self.network, self.callbacks)
            task = self._checked_task()
            stack.enter_context(stops_noted())
            if not self._workshop.trainer.is_global_zero:
                return self._follow(task)
            for words in [*task.formulation.examiner.objections(), *self.problem.notes()]:
                warnings.warn(words, stacklevel=1)
            self._workshop.trackers = self._open_folder(stack)
            try:
                return self._close(self._solved(task))
            except PausedError as paused:
                solution = paused.solution
                solution.run_dir, solution.finished = self._folder.path, False
                solution.summary = self._record_unfinished("stopped", Cause("the run was stopped before its end"))
                print(f"stopped early by a trainer flag; {self._how_to_resume()}")
                return solution
            except Stopped:
                self._record_unfinished("interrupted", Cause("the run was interrupted before its end"))
                raise Interrupted(stop.number, f"interrupted, and saved; {self._how_to_resume()}") from None
            except _FAILURES as error:
                self._record_failure(cause := cause_of(error))
                if self._folder.checkpoint.exists():
                    cause += f". The last good state is kept; {self._how_to_resume()}"
                raise TrainingError(cause) from None
            except InputError:
                raise
            except Exception as error:
                self._record_failure(f"{type(error).__name__}: {shorten(error, 200)}")
                raise

    def _checked_task(self) -> Task:
        """Formulate the problem, and refuse what no solver could do, before any folder is made."""
        earlier, answer = self.earlier, self.earlier.answer if self.earlier else None
        task = Task((earlier and earlier.formulation) or formulate(self.problem, self.settings), self.settings)
        require_trainable(task.formulation, self.settings, self.network, self._workshop.trainer)
        for solver in solvers_in(self._workshop):
            solver.describe(task)
        if answer is not None and answer.problem.span == self.problem.span:
            return task.after(Result("earlier", answer))
        return Task(task.formulation, self.settings, answer)

    def _solved(self, task: Task) -> Task:
        workshop = self._workshop
        start_ranks(workshop.trainer)
        workshop.folder = workshop.on_first_rank(lambda: self._folder)
        return in_turn(solvers_in(workshop), task, Journal(workshop).turn)

    def _follow(self, task: Task) -> Solution:
        """Work on a rank other than the first. It exits with 0 even if the run fails.

        Otherwise Lightning would kill the first rank before that could say what went wrong.
        """
        with suppress(TrainingError, InputError, OSError, Stopped, PausedError):
            return cast(Solution, self._solved(task).best.solution)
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
            if earlier:
                self._inherit(earlier.folder)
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

    def _inherit(self, earlier: RunFolder) -> None:
        """Copy what a run in a new folder needs of the earlier one, so that it can be resumed by itself."""
        self._folder.earlier.parent.mkdir()
        for source, target in ((earlier.checkpoint, self._folder.earlier), (earlier.metrics, self._folder.metrics)):
            if source.is_file():
                with written_whole(target) as scratch:
                    shutil.copyfile(source, scratch)

    def _how_to_resume(self) -> str:
        return f"continue with: pmsm resume {shlex.quote(str(self._folder.path))}"

    def _record(self, status: str, results: dict[str, Any]) -> dict[str, Any]:
        wall = time.time() - self.started + (self.earlier.seconds if self.earlier else 0.0)
        what = {"status": status, "problem": self.problem.name, **self.settings.label()}
        effort = {"steps": 0, "networks": 0, "parameters": 0, "ranks": self._workshop.trainer.world_size}
        summary = what | effort | closing.resources(wall) | results | {"seed": self.settings.seed}
        self._folder.write_summary(summary)
        return summary

    def _record_unfinished(self, status: str, cause: Cause, **results: Any) -> dict[str, Any]:
        """Write the summary of a run that has not reached its end, and print a verdict on what its checkpoint holds."""
        with suppress(InputError):  # there may be no checkpoint yet
            checkpoint = stored.read_checkpoint(self._folder.checkpoint)
            saved = stored.solution_from(stored.answer_in(checkpoint), self.problem, self.network)
            results |= saved.label | checkpoint.get("effort", {}) | trust.verdict_so_far(saved, self.settings, cause)
        if "verdict" in results and self.settings.progress:
            print("\n".join(describe_verdict(results["verdict"])))
        return self._record(status, results)

    def _record_failure(self, cause: str) -> None:
        with suppress(OSError):
            self._record_unfinished("failed", Cause(f"training failed: {cause}"), message=cause)

    def _close(self, task: Task) -> Solution:
        """Make the best answer that of the folder, and write its summary and figures."""
        best, folder, effort = task.best, self._folder, dict[str, Any]()
        solution = cast(Solution, best.solution)
        for result in task.results:
            effort |= result.effort
        effort["work"] = task.work_of_all()
        if best.solver != Network.name:
            effort |= {"networks": 0, "parameters": 0}
            state = {"settings": self.settings.numerical(), "finished": True, "control": None, "effort": effort}
            entry = {"format_version": FORMAT_VERSION, "solution": stored.entry_of(solution)}
            stored.write_checkpoint(folder.checkpoint, entry | state)
        solution.run_dir = folder.path
        with abandoned_on_stop():
            results = solution.label | effort | trust.measure(solution, self.settings, best.short_of_work)
            if self.settings.figures:
                self._record("completed", results)  # the numbers do not wait for the pictures
                from lightning_pmsm.results import figures

                figures.draw(solution.view(), figures.OF_A_RUN, folder.figures)
        summary = self._record("completed", results)
        folder.tidy()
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
