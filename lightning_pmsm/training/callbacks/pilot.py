"""The pilot's part in a run: grids before any training, and the turn from fitting them to the equations."""

from collections.abc import Callable
from dataclasses import replace

from lightning.pytorch import LightningModule, Trainer

from lightning_pmsm.config.settings import Settings
from lightning_pmsm.estimation.estimate import Estimate
from lightning_pmsm.formulations.base import Formulation
from lightning_pmsm.formulations.pilot import FittedPiece, Pilot
from lightning_pmsm.formulations.piloting import (
    flown,
    flown_in_full,
    grid_is_better,
    guiding,
    in_role,
    is_called_for,
    with_measured_scales,
)
from lightning_pmsm.training import fallback
from lightning_pmsm.training.callbacks.base import PhaseCallback, on_first_rank, solver
from lightning_pmsm.training.callbacks.control import begin
from lightning_pmsm.training.module import SolverModule
from lightning_pmsm.training.pieces import Candidate, Pieces


class PilotCallback(PhaseCallback):
    """It comes before the control callback as training starts, and does nothing in a run without a pilot."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Solve on grids in a new run, or in one that extends a fit or refines what the grids gave."""
        module = solver(pl_module)
        data, earlier = module.data, module.formulation.pilot
        if data.refinement_due:
            return fly_again(module)
        if module.planner and data.start_due and (not data.schedule.pieces or (earlier and earlier.role == "fitted")):
            _fly(module, flown)


def fly_again(module: SolverModule) -> None:
    """Solve on finer grids for a refinement, if grids have served so far."""
    if (earlier := module.formulation.pilot) and earlier.role not in ("none", "waiting", "scouts"):
        _fly(module, flown_in_full)


def _fly(module: SolverModule, flight: Callable[[Formulation, Settings], Pilot | None]) -> None:
    """Let the first rank solve on grids for all, and give the pilot its role."""
    formulation = module.formulation
    pilot = on_first_rank(module, lambda: flight(formulation, module.settings))
    if pilot is not None:
        module.data.position.work += pilot.report.work
        formulation = with_measured_scales(formulation, pilot)
    module.use_formulation(in_role(formulation, pilot))


class GuidanceCallback(PhaseCallback):
    """It comes after the control callback, and acts when that has ended the fit or the run, or is slow."""

    def after_phase(self, module: SolverModule) -> None:
        data, formulation, pilot = module.data, module.formulation, module.formulation.pilot
        if pilot and pilot.role == "waiting" and data.phase.stage == "correction":
            return _consider_grids(module, pilot)
        if not (pilot and pilot.grids and data.position.phase + 1 == data.schedule.end):
            return
        if pilot.role == "fitted" and not pilot.fits:
            guide = guiding(formulation, _fits(module), module.settings, data.position.work)
            if guide is not None:
                return _turn_to_equations(module, guide)
        error = Estimate.of(module.pieces.measured).error
        if grid_is_better(pilot, error, module.settings):
            module.use_formulation(in_role(formulation, replace(pilot, role="answer")))
            module.pieces = Pieces(candidate=Candidate(pilot.grids.fine, pilot.whole, module.template))


def _consider_grids(module: SolverModule, pilot: Pilot) -> None:
    """Turn to the grids that have waited, if the network has failed or is slow."""
    assert module.planner is not None and module.control is not None
    data, controller = module.data, module.planner.controller
    ended, spent = data.position.phase + 1 == data.schedule.end, data.position.work
    failed = ended and Estimate.of(module.pieces.measured).error > controller.tolerance
    if (ended and not failed) or not is_called_for(
        pilot, spent, controller.share_done(module.control, spent), failed, module.settings
    ):
        return
    if ended:
        fallback.offer(module)
    _fly(module, flown_in_full)
    if module.formulation.pilot and module.formulation.pilot.grids:
        data.follow(data.schedule.until(data.position.phase))
        begin(module, 0, 0)


def _fits(module: SolverModule) -> list[FittedPiece]:
    family = module.formulation.kind.networks(module.settings)
    return family.pieces_of(list(module.pieces.whole(module.network).networks), module.pieces.measured)


def _turn_to_equations(module: SolverModule, guide: Pilot) -> None:
    fallback.offer(module)
    module.use_formulation(in_role(module.formulation, guide))
    begin(module, 0, guide.fits[0].piece.level)
