"""The neural solver: one `Trainer.fit` of the LightningModule, with its DataModule and callbacks."""

import signal
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TypeVar, cast

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import Logger
from torch import nn

from lightning_pmsm.config.settings import Settings
from lightning_pmsm.control.controller import CHEAP_WORK
from lightning_pmsm.errors import InputError, TrainingError
from lightning_pmsm.estimation.estimate import Estimate
from lightning_pmsm.geometry.axes import at_time
from lightning_pmsm.results import stored
from lightning_pmsm.results.folder import RunFolder
from lightning_pmsm.results.trust import is_cut_short
from lightning_pmsm.runs.checkpoints import Opener, Saver
from lightning_pmsm.runs.loggers import MetricsFile
from lightning_pmsm.runs.sharing import (
    CallForRanks,
    OutgrownError,
    PausedError,
    alone_at_first,
    on_each_rank,
    shares_from_the_start,
)
from lightning_pmsm.runs.trainer import build_trainer
from lightning_pmsm.signals import Stopped, hold_stops, stop
from lightning_pmsm.solvers.base import Result, Solver, Task
from lightning_pmsm.solvers.grids import FIRST_SHARE, WHOLE_SHARE, FinerGrids, needs_grids
from lightning_pmsm.training.assembly import PMSMModule
from lightning_pmsm.training.callbacks.base import PhaseCallback, on_first_rank
from lightning_pmsm.training.callbacks.metrics import columns
from lightning_pmsm.training.callbacks.progress import ProgressCallback
from lightning_pmsm.training.data import CollocationDataModule
from lightning_pmsm.training.module import NETWORK, SolverModule

_Outcome = TypeVar("_Outcome")


@dataclass
class Workshop:
    """What training needs of its run."""

    trainer: Trainer
    """One that only starts and joins the ranks. Each fit has its own."""
    network: nn.Module | None = None
    callbacks: Sequence[Callback] = ()
    folder: RunFolder = field(default_factory=lambda: RunFolder(Path()))
    trackers: Sequence[Logger] = ()
    threads: int = field(default_factory=torch.get_num_threads)
    """Those that the process had before any were shared out among ranks."""

    def on_first_rank(self, work: Callable[[], _Outcome]) -> _Outcome:
        return on_first_rank(self.trainer, work)


@dataclass(frozen=True)
class Network(Solver):
    """It trains on the equations: briefly if the task is settled, and only at a fair pace if grids could follow."""

    workshop: Workshop
    last_turn: bool = False

    name, on_all_ranks = NETWORK, True

    def objection(self, task: Task) -> str:
        if not task.formulation.kind.is_trained:
            return "this kind of problem has its own solvers"
        if needs_grids(task) or ((report := task.formulation.pilot.report) and report.events):
            return "another method is asked for, or the domain is gone"
        before = task.latest(self.name)
        return "it has had its turn" if before and (before.solution or task.is_settled) else ""

    def describe(self, task: Task) -> list[str]:
        if task.formulation.posed.events and not (needs_grids(task) or task.settings.controlled):
            raise InputError(
                "events end a piece of time, so they need error control; use the default budget and network"
            )
        return []

    def solve(self, task: Task) -> Result:
        ranks = self.workshop.trainer
        if ranks.world_size == 1 or shares_from_the_start(task.settings):
            return self._trained(task)
        return alone_at_first(ranks, self.workshop.threads, partial(self._trained, task), Result(self.name))

    def _trained(self, task: Task, alone_on: torch.device | None = None) -> Result:
        workshop, folder, call = self.workshop, self.workshop.folder, CallForRanks()
        start = partial(_start, folder, task.settings)
        checkpoint, settings, rows = start() if alone_on else workshop.on_first_rank(start)
        work, pace = self._allowance(task)
        module = PMSMModule(task.formulation.posed, settings, workshop.network, task=task, work=work)
        saver = Saver(folder.checkpoint, settings.checkpoint_seconds)
        callbacks = [Opener(), saver, pace] if pace else [Opener(), saver]
        callbacks += [call] if alone_on else []
        if settings.progress and settings.trainer.get("enable_progress_bar", True):
            callbacks.append(ProgressCallback())
        trainer = build_trainer(settings, [*callbacks, *workshop.callbacks], alone_on)
        if trainer.is_global_zero:
            metrics = MetricsFile(
                folder.metrics, columns(module), lambda: module.data.phase, folder.read_metrics()[:rows]
            )
            trainer.loggers = [metrics, *workshop.trackers]
        try:
            with on_each_rank(trainer, checkpoint) as own_checkpoint:
                _fit(trainer, module, own_checkpoint, saver)
        except TrainingError:
            if not task.is_settled:
                raise
            return Result(self.name, work=module.data.position.work, effort=module.effort())
        if saver.started and trainer.is_global_zero:
            _write_samples(module, folder)
        if stop.number:
            raise Stopped(stop.number)
        result = Result(self.name, work=module.data.position.work, effort=module.effort())
        if saver.started and module.data.finished:
            solution, short_of_work = module.answer(), bool(module.control and module.control.short_of_work)
            settles = is_cut_short(solution) or task.is_met_by(solution)
            return replace(result, solution=solution, settles=settles, short_of_work=short_of_work)
        if pace and pace.gave_way:
            return result
        raise OutgrownError if call.is_due else PausedError(module.answer())

    def _allowance(self, task: Task) -> tuple[float | None, "_Pace | None"]:
        """Return the work that this turn may take in all, and the pace that it has to keep."""
        if not task.settings.controlled:
            return None, None
        budget = cast(float, task.settings.budget.work)
        if task.is_settled:
            return (brief := min(CHEAP_WORK, budget)), _Pace(brief / 2, brief)
        grids_may_follow = not self.last_turn and not FinerGrids().objection(task)
        pace = _Pace(FIRST_SHARE * budget, WHOLE_SHARE * budget, (1 - WHOLE_SHARE) * budget - task.work_of_all())
        return budget - task.work_of_all(but=self.name), pace if grids_may_follow else None


class _Pace(PhaseCallback):
    """It ends the fit once the work w is above max(least, whole × the share that is done), while w is below `until`."""

    def __init__(self, least: float, whole: float, until: float = np.inf) -> None:
        self._least, self._whole, self._until, self.gave_way = least, whole, until, False

    def after_phase(self, module: SolverModule) -> None:
        assert module.planner is not None and module.control is not None
        controller, work, measured = module.planner.controller, module.data.position.work, module.pieces.measured
        is_whole = module.schedule.covers(module.problem.span) and module.pieces.candidate is not None
        if is_whole and Estimate.of(measured).error <= controller.tolerance:
            return
        allowed = max(self._least, self._whole * controller.share_done(module.control, work))
        if allowed < work - module.control.began < self._until:
            self.gave_way = module.trainer.should_stop = True


def _start(folder: RunFolder, settings: Settings) -> tuple[Path | None, Settings, int]:
    """Return the checkpoint from which training goes on, the settings under which it does, and its rows of metrics.

    A network that starts anew covers the whole time, also in a run that extends or refines another solver's answer.
    """
    for path in filter(Path.exists, (folder.checkpoint, folder.earlier)):
        if "state_dict" in (saved := stored.read_checkpoint(path)):
            rows = saved[CollocationDataModule.__name__]["position"]["logged_rows"]
            return path, settings.continuing(saved["settings"]) if path == folder.checkpoint else settings, rows
    return None, settings.continuing({}), 0


def _fit(trainer: Trainer, module: SolverModule, checkpoint: Path | None, saver: Saver) -> None:
    try:
        hold_stops(trainer.world_size > 1)  # Lightning's own handler would garble the ranks' exchanges.
        trainer.fit(module, datamodule=CollocationDataModule(module.posed), ckpt_path=checkpoint)
    except SystemExit:  # Lightning's answer to a signal that comes before our handlers, or to a second Ctrl-C
        stop.number = stop.number or signal.SIGINT
        raise Stopped from None
    except (KeyError, RuntimeError, TypeError, ValueError) as error:
        if checkpoint is None or saver.started or isinstance(error, InputError | TrainingError):
            raise
        with stored.damage_reported(checkpoint):
            raise
    finally:
        hold_stops(False)


def _write_samples(module: SolverModule, folder: RunFolder) -> None:
    """Write samples.npz from the trajectories as they stand."""
    if module.problem.box.space_dimension:
        x, order = module.data.trajectories.x.cpu().double().numpy(), module.problem.direction
        times = np.array([module.data.time_of(k) or 0.0 for k in range(len(x))])
        if module.posed.free_axes:
            t = torch.from_numpy(times.repeat(x.shape[1])) if module.posed.span else None
            points = at_time(torch.from_numpy(x).flatten(0, 1), t)
            x = module.answer().network.placed(points)[:, : x.shape[2]].detach().numpy().reshape(x.shape)
        folder.write_samples(times[::order], x[::order])
