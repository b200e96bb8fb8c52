"""One progress display for the whole run."""

from __future__ import annotations

import math
import time
from typing import TYPE_CHECKING, cast

from lightning.pytorch import LightningModule, Trainer
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from lightning_pmsm.sampling.region import INTERIOR
from lightning_pmsm.training.callbacks.base import PhaseCallback
from lightning_pmsm.training.schedule import Phase

if TYPE_CHECKING:
    from lightning_pmsm.training.module import PMSMModule

_SECONDS_BETWEEN_LINES = 10.0


class ProgressCallback(PhaseCallback):
    """A bar with phase, time reached, residual and time left; in a notebook or log file, a line now and then."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module, console = cast("PMSMModule", pl_module), Console(stderr=True)
        self._live = console.is_terminal
        columns = (BarColumn(16), TextColumn("{task.description}", markup=False))
        self._bar = Progress(
            *columns, console=console, disable=not (self._live and trainer.is_global_zero), transient=True
        )
        self._task = self._bar.add_task("", total=1.0)
        self._start, self._shown, self._residual = time.monotonic(), -math.inf, math.nan
        self._left_at_start = self._work_left(module)
        self._total = sum(self._cost(module, phase) * phase.steps for phase in module.schedule.phases)
        self._bar.start()

    def _cost(self, module: PMSMModule, phase: Phase) -> float:
        """The relative cost of one step. On fixed slices it grows with their number."""
        slices = phase.last - phase.first + 1 if module.settings.sampler.name == "paper" else 1
        return slices / module.optimizer_settings(phase).step_factor if phase.network == "solution" else 0.0

    def _work_left(self, module: PMSMModule) -> float:
        data = module.data
        if data.finished:
            return 0.0
        later = module.schedule.phases[data.position.phase + 1 :]
        steps = data.phase_steps if data.phase.stage == "refinement" else data.phase.steps + data.position.saved_steps
        return self._cost(module, data.phase) * (steps - data.position.step) + sum(
            self._cost(module, p) * p.steps for p in later
        )

    def after_step(self, module: PMSMModule) -> None:
        data, now = module.data, time.monotonic()
        if data.phase.network != "solution" or not module.trainer.is_global_zero:
            return
        if now - self._shown < (0.2 if self._live else _SECONDS_BETWEEN_LINES):
            return
        self._shown, left = now, max(self._work_left(module), 0.0)
        done = self._left_at_start - left
        seconds = round(left / done * (now - self._start)) if done > 0 and now - self._start > 1 else None
        text = (
            f"{data.phase.stage:<10} {data.position.phase + 1}/{len(module.schedule.phases)}  "
            f"t = {module.schedule.times[data.reached]:<6.4g} residual {module.losses[INTERIOR] ** 0.5:.1e}  "
            f"{'-:--' if seconds is None else f'{seconds // 60}:{seconds % 60:02d}'} left"
        )
        if self._live:
            self._bar.update(self._task, completed=1 - left / self._total, description=text)
        else:
            self._bar.console.print(text, markup=False, highlight=False, soft_wrap=True)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if hasattr(self, "_bar") and not self._bar.disable:
            self._bar.stop()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self.on_train_end(trainer, pl_module)
