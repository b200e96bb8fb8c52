"""Sending losses, held-out residuals, errors and sample health to the Trainer's loggers."""

import time

from lightning.pytorch import LightningModule, Trainer

from lightning_pmsm.estimation.estimate import Estimate
from lightning_pmsm.networks.approximation import approximation
from lightning_pmsm.results.errors import error_norms
from lightning_pmsm.sampling.region import INTERIOR
from lightning_pmsm.training.callbacks.base import PhaseCallback
from lightning_pmsm.training.module import SolverModule

_POINTS = 1000
_CHECKS_PER_LONG_PHASE = 10
_HEALTH = ("distinct", "inside", "on_structure", "restarted", "born")


def columns(module: SolverModule) -> list[str]:
    """List every key that a row may have."""
    terms = list(module.formulation.loss.terms(module.scales, module.problem.span))
    return [
        "phase", "window_start", "time_reached", "seconds", "phase_steps", "rows", "loss",
        *(f"loss/{name}" for name in (*terms, "transport", "neumann")),
        *(f"held_out/{name}" for name in terms),
        "error_estimate", "rel_l2", "linf", "damping", "piece", "parameters", "work", "piece_error",
        *(f"samples/{name}" for name in _HEALTH), *_constants(module),
    ]  # fmt: skip


def _constants(module: SolverModule) -> list[str]:
    return [f"unknown/{unknown.name}" for unknown in module.problem.unknowns if not unknown.axes]


class MetricsCallback(PhaseCallback):
    """It logs a row every `log_every_n_steps` steps and as each phase ends, against the count of solution steps.

    It goes straight to the loggers: `self.log` would cost more than an Adam step.
    """

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._clock = time.perf_counter()

    def after_step(self, module: SolverModule) -> None:
        data, now = module.data, time.perf_counter()
        data.position.seconds += now - self._clock
        self._clock = now
        if data.phase.network == "solution" and not data.phase_done:
            factor = max(round(module.settings.optimizer_in(data.phase.stage).step_factor), 1)
            every = module.trainer.log_every_n_steps * factor  # type: ignore[attr-defined]
            if every and data.position.step % every == 0:
                checks = max(data.phase.steps // (every * _CHECKS_PER_LONG_PHASE), 2)
                log_row(module, held_out=data.position.step % (every * checks) == 0)

    def after_phase(self, module: SolverModule) -> None:
        log_row(module, held_out=module.data.phase.stage != "extension" or not module.planner)


def log_row(module: SolverModule, held_out: bool) -> None:
    """Log the last step's losses, whatever the callbacks have reported since, and perhaps a held-out check."""
    data, report = module.data, dict(module.report)
    module.report.clear()
    data.position.logged_rows += 1
    if not (module.trainer.is_global_zero and module.trainer.loggers):
        return
    phase, position = data.phase, data.position
    row: dict[str, float] = {"phase": position.phase + 1, "seconds": position.seconds}
    times = {"window_start": data.time_of(phase.first), "time_reached": data.time_of(phase.last)}
    row |= {name: t for name, t in times.items() if t is not None}
    row |= dict(zip(_constants(module), approximation(module.network).constant_values(), strict=True))
    row |= {f"loss/{name}": value for name, value in module.losses.items()} | report
    if data.phase_done:
        row["phase_steps"] = position.step
    if phase.network == "solution":
        row |= {"rows": module.rows} | ({"loss": sum(module.losses.values())} if module.losses else {})
        if damping := module.optimizer_for(phase).param_groups[0].get("damping"):
            row["damping"] = damping
        if module.planner:
            parameters = module.networks.sizes[phase.level].parameters
            row |= {"piece": phase.piece + 1, "parameters": parameters, "work": position.work}
        if module.planner and module.control and phase.stage == "correction":
            row["piece_error"] = module.planner.controller.own_error(module.control, module.pieces.measured)
        if held_out:
            row |= _held_out(module)
    for logger in module.trainer.loggers:
        logger.log_metrics(row, step=position.solution_steps)


def _held_out(module: SolverModule) -> dict[str, float]:
    """Measure residuals on points that never train, and errors where an exact solution is given."""
    data, problem = module.data, module.problem
    estimate: float | None
    if data.phase.stage == "correction" and module.pieces.candidate:
        network, measured = module.pieces.candidate.network, module.pieces.measured
        residuals, estimate = measured[-1].residuals, Estimate.of(measured).error
    else:
        network, check = module.network, module.held_out(_POINTS)
        residuals, estimate = check.sizes, None if module.planner else check.total
    row = {f"held_out/{name}": value for name, value in residuals.items()}
    row |= {} if estimate is None else {"error_estimate": estimate}
    if problem.exact is not None:
        points = data.window().fresh({INTERIOR: 2 * _POINTS}, data.random("errors"))[0][INTERIOR]
        columns = [problem.real_outputs.index(f) for f in problem.exact_fields]
        row |= error_norms(network(points).detach()[:, columns], problem.exact(points))
    return row
