"""Sending losses, held-out residuals, errors and sample health to the Trainer's loggers."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING

from lightning.pytorch import LightningModule, Trainer

from lightning_pmsm.results.errors import error_norms
from lightning_pmsm.sampling.region import INTERIOR
from lightning_pmsm.training.callbacks.base import PhaseCallback

if TYPE_CHECKING:
    from lightning_pmsm.training.module import PMSMModule

_POINTS = 1000
_CHECKS_PER_LONG_PHASE = 10
_HEALTH = ("distinct", "inside", "on_structure", "restarted", "born")


def columns(module: PMSMModule) -> list[str]:
    """Every key that a row may have."""
    terms = list(module.terms())
    return [
        "phase", "window_start", "time_reached", "seconds", "phase_steps", "rows", "loss",
        *(f"loss/{name}" for name in (*terms, "transport", "neumann")),
        *(f"held_out/{name}" for name in terms),
        "error_estimate", "rel_l2", "linf", "damping",
        *(f"samples/{name}" for name in _HEALTH),
    ]  # fmt: skip


class MetricsCallback(PhaseCallback):
    """Logs a row every `log_every_n_steps` steps and as each phase ends, against the count of solution steps.

    It goes straight to the loggers: `self.log` would cost more than an Adam step.
    """

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._clock = time.perf_counter()

    def after_step(self, module: PMSMModule) -> None:
        data, now = module.data, time.perf_counter()
        data.position.seconds += now - self._clock
        self._clock = now
        if data.phase.network == "solution" and not data.phase_done:
            every = module.trainer.log_every_n_steps * max(round(module.optimizer_settings(data.phase).step_factor), 1)  # type: ignore[attr-defined]
            if every and data.position.step % every == 0:
                checks = max(data.phase.steps // (every * _CHECKS_PER_LONG_PHASE), 2)
                log_row(module, held_out=data.position.step % (every * checks) == 0)


def log_row(module: PMSMModule, held_out: bool) -> None:
    """Log the last step's losses, whatever the callbacks have reported since, and perhaps a held-out check."""
    data, report = module.data, dict(module.data.report)
    data.report.clear()
    data.position.logged_rows += 1
    if not (module.trainer.is_global_zero and module.trainer.loggers):
        return
    phase, position = data.phase, data.position
    row = {"phase": position.phase + 1, "time_reached": module.schedule.times[phase.last], "seconds": position.seconds}
    row["window_start"] = module.schedule.times[phase.first]
    row |= {f"loss/{name}": value for name, value in module.losses.items()} | report
    if data.phase_done:
        row["phase_steps"] = position.step
    if phase.network == "solution":
        row |= {"loss": sum(module.losses.values()), "rows": module.rows}
        if damping := module.optimizer_for(phase).param_groups[0].get("damping"):
            row["damping"] = damping
        if held_out:
            row |= _held_out(module)
    for logger in module.trainer.loggers:
        logger.log_metrics(row, step=position.solution_steps)


def _held_out(module: PMSMModule) -> dict[str, float]:
    """Residuals on points that never train, and errors where an exact solution is given for reporting."""
    data, problem = module.data, module.problem
    window = data.window(data.phase.first, data.phase.last)
    check = module.held_out(_POINTS)
    row = {f"held_out/{name}": value for name, value in check.residuals.items()} | {"error_estimate": check.error}
    if problem.exact is not None:
        points = window.fresh({INTERIOR: 2 * _POINTS}, data.random("errors"))[0][INTERIOR]
        columns = [problem.fields.index(f) for f in problem.exact_fields]
        row |= error_norms(module.network(points).detach()[:, columns], problem.exact(points))
    return row
