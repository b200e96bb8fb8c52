"""One progress display for the whole run."""

import math
import time

from lightning.pytorch import LightningModule, Trainer
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from lightning_pmsm.methods import Phase
from lightning_pmsm.sampling.region import INTERIOR
from lightning_pmsm.training.callbacks.base import PhaseCallback
from lightning_pmsm.training.module import SolverModule

_SECONDS_BETWEEN_LINES = 10.0


class ProgressCallback(PhaseCallback):
    """It shows a bar with the phase, time reached and residual, or in a notebook or log file a line now and then."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        console = Console(stderr=True)
        self._live = console.is_terminal
        columns = (BarColumn(16), TextColumn("{task.description}", markup=False))
        self._bar = Progress(
            *columns, console=console, disable=not (self._live and trainer.is_global_zero), transient=True
        )
        self._task = self._bar.add_task("", total=1.0)
        self._start, self._shown = time.monotonic(), -math.inf
        self._done_at_start: float | None = None
        self._bar.start()

    def after_step(self, module: SolverModule) -> None:
        data, now = module.data, time.monotonic()
        if INTERIOR not in module.losses or not module.trainer.is_global_zero:
            return
        if now - self._shown < (0.2 if self._live else _SECONDS_BETWEEN_LINES):
            return
        self._shown, residual = now, module.losses[INTERIOR] ** 0.5
        reach = "" if (t := data.time_of(data.phase.last)) is None else f"t = {t:<6.4g} "
        state = f"{reach}residual {residual:.1e}"
        done, text = self._controlled(module, state) if module.control else self._fixed(module, state, now)
        if self._live:
            self._bar.update(self._task, completed=done, description=text)
        else:
            self._bar.console.print(text, markup=False, highlight=False, soft_wrap=True)

    def _controlled(self, module: SolverModule, state: str) -> tuple[float, str]:
        """Tell how much of the budget is left, since the time that the run will take is not known."""
        assert module.control is not None and module.planner is not None
        control, controller, data = module.control, module.planner.controller, module.data
        left = max(controller.work_left(control, data.position.work) / controller.work, 0)
        again = f"pass {control.passes}, " if control.passes > 1 else ""
        piece = "" if module.span == module.problem.span else f"piece {data.phase.piece + 1}  "
        text = f"{data.phase.stage:<10} {again}{piece}{state}  {left:.0%} of the budget left"
        return controller.share_done(control, data.position.work), text

    def _fixed(self, module: SolverModule, state: str, now: float) -> tuple[float, str]:
        data, phases = module.data, module.schedule.phases
        steps = data.phase_steps if data.phase.stage == "refinement" else data.phase.steps + data.position.saved_steps
        left = _cost(module, data.phase) * (steps - data.position.step)
        left += sum(_cost(module, phase) * phase.steps for phase in phases[data.position.phase + 1 :])
        done = min(1 - left / sum(_cost(module, phase) * phase.steps for phase in phases), 1.0)
        if self._done_at_start is None:
            self._done_at_start, self._start = done, now
        clock = "-:--"
        if done > self._done_at_start and now - self._start > 1:
            seconds = round((1 - done) / (done - self._done_at_start) * (now - self._start))
            clock = f"{seconds // 60}:{seconds % 60:02d}"
        return done, f"{data.phase.stage:<10} {data.position.phase + 1}/{len(phases)}  {state}  {clock} left"

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if hasattr(self, "_bar") and not self._bar.disable:
            self._bar.stop()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self.on_train_end(trainer, pl_module)


def _cost(module: SolverModule, phase: Phase) -> float:
    """Return the relative cost of one step."""
    points = module.data.sampler.points(phase.last - phase.first + 1)
    return points / module.settings.optimizer_in(phase.stage).step_factor if phase.network == "solution" else 0.0
