"""The pilot's part in a run: grids before any training, and the turn from fitting them to the equations."""

from dataclasses import replace

from lightning.pytorch import LightningModule, Trainer

from lightning_pmsm.control.state import TimePiece
from lightning_pmsm.estimation.estimate import Estimate
from lightning_pmsm.formulations.pilot import FittedPiece, Pilot
from lightning_pmsm.formulations.piloting import flown, grid_is_better, guiding, in_role, with_measured_scales
from lightning_pmsm.networks.approximation import approximation, frozen
from lightning_pmsm.networks.jets.interface import parameter_count
from lightning_pmsm.training import fallback
from lightning_pmsm.training.callbacks.base import PhaseCallback, solver
from lightning_pmsm.training.callbacks.control import begin
from lightning_pmsm.training.module import SolverModule
from lightning_pmsm.training.pieces import Candidate, Pieces


class PilotCallback(PhaseCallback):
    """It comes before the control callback as training starts, and does nothing in a run without a pilot."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Solve on grids, in a new run or in one that extends a fit. The first rank does that for all."""
        module = solver(pl_module)
        data, formulation = module.data, module.formulation
        if module.planner is None or not data.finished or data.schedule.covers(module.problem.span):
            return
        earlier = formulation.pilot
        if data.schedule.pieces and not (earlier and earlier.role == "fitted"):
            return
        pilot = trainer.strategy.broadcast(flown(formulation, module.settings) if trainer.is_global_zero else None)
        if pilot is not None:
            data.position.work += pilot.report.work
            formulation = with_measured_scales(formulation, pilot)
        module.use_formulation(in_role(formulation, pilot))


class GuidanceCallback(PhaseCallback):
    """It comes after the control callback, and acts when that has ended the fit or the run."""

    def after_phase(self, module: SolverModule) -> None:
        data, formulation, pilot = module.data, module.formulation, module.formulation.pilot
        if not (pilot and pilot.grids and data.position.phase + 1 == data.schedule.end):
            return
        if pilot.role == "fitted" and not pilot.fits:
            guide = guiding(formulation, _fits(module), module.settings, data.position.work)
            if guide is not None:
                return _turn_to_equations(module, guide)
        error = Estimate.of(module.pieces.measured, formulation.guess.scales.scale).error
        if grid_is_better(pilot, error, module.settings):
            module.use_formulation(in_role(formulation, replace(pilot, role="answer")))
            module.pieces = Pieces(candidate=Candidate(pilot.grids.fine, pilot.whole, module.template))


def _fits(module: SolverModule) -> list[FittedPiece]:
    sizes, found = [size.parameters for size in module.formulation.kind.networks(module.settings).sizes], []
    for network, measurement in zip(module.pieces.whole(module.network).networks, module.pieces.measured, strict=True):
        count = parameter_count(approximation(network).varying())
        level = next((level for level, size in enumerate(sizes) if size >= count), len(sizes) - 1)
        found.append(FittedPiece(TimePiece(measurement.span, level), frozen(network).cpu(), measurement))
    return found


def _turn_to_equations(module: SolverModule, guide: Pilot) -> None:
    fallback.offer(module)
    module.use_formulation(in_role(module.formulation, guide))
    begin(module, 0, guide.fits[0].piece.level)
