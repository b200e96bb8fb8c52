"""Error control: scales that follow the solution, and the controller's decision after each block."""

from dataclasses import replace
from typing import cast

from lightning.pytorch import LightningModule, Trainer

from lightning_pmsm.analysis.scales import SMALLEST_SCALE
from lightning_pmsm.control.controller import Outcome
from lightning_pmsm.control.state import Action, TimePiece
from lightning_pmsm.estimation.measurement import firings_in
from lightning_pmsm.formulations.blow_up import ends_the_run
from lightning_pmsm.geometry.axes import start_of
from lightning_pmsm.networks.approximation import approximation, frozen
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.sampling.region import INTERIOR
from lightning_pmsm.training import fallback
from lightning_pmsm.training.callbacks.base import PhaseCallback, solver
from lightning_pmsm.training.events import follow_events, with_events
from lightning_pmsm.training.module import SolverModule
from lightning_pmsm.training.planning import Planner

_DECAY, _LARGEST_GAIN = 0.03, 1.0
"""From piece to piece, weights grow until the units saturate. Above this gain, the rounds shrink the free ones."""
_OUTGROWN, _STEPS_ON_WRONG_SCALES = 0.5, 4
_TRUSTED_ERROR, _POINTS = 0.05, 2000
"""The slopes of a network with a larger error say nothing of the smoothing that is needed."""


def begin(module: SolverModule, number: int, level: int) -> None:
    """Hand the run to the controller of its present formulation, from the piece with that number on."""
    module.control = cast(Planner, module.planner).controller.first_state(module.data.position.work, level)
    _attempt(module, number, module.control.piece, warm=number > 0, afresh=number == 0)


def begin_refinement(module: SolverModule) -> None:
    """Go over the whole time again, with networks as large as those of the answer that has been set aside."""
    begin(module, 0, max((start.piece.level for start in module.refined_pieces()), default=0))


def _attempt(module: SolverModule, number: int, piece: TimePiece, warm: bool, afresh: bool) -> None:
    follow_events(module, firings_in(module.pieces.measured[:number]))
    data, planner = module.data, cast(Planner, module.planner)
    data.follow(planner.attempt(data.schedule, number, piece, warm, afresh))
    if module.fallback and planner.fitted(piece.span):
        data.fill_from(module.fallback["paths"])


class ControlCallback(PhaseCallback):
    """It writes the schedule as the run goes."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Plan the first piece of a new run, of a refinement, or of the time by which a finished run is extended."""
        module = solver(pl_module)
        data = module.data
        if data.refinement_due:
            data.position.refinements, data.position.began = module.settings.refinements, data.position.work
            begin_refinement(module)
        elif data.start_due:
            begin(module, len(data.schedule.pieces), module.control.piece.level if module.control else 0)

    def before_phase(self, module: SolverModule) -> None:
        phase = module.data.phase
        if phase.network != "solution" or phase.stage == "correction":
            return
        if phase.grows:
            module.enlarge(phase)
        group, follows = module.optimizer_for(phase).param_groups[0], module.pieces.last is not None
        warm = follows or not phase.afresh or cast(Planner, module.planner).fitted(module.span) is not None
        overgrown = follows and phase.stage != "refinement" and approximation(module.network).gain > _LARGEST_GAIN
        group["decay"], group["hasty"] = module.trainer.strategy.broadcast(_DECAY if overgrown else 0.0), True
        if phase.stage != "initial":
            self._measure_scales(module, informed=True)
        elif warm:
            group["damping"] = min(group["damping"], module.formulation.course.warm_damping)
            self._measure_scales(module, informed=start_of(module.span) not in module.formulation.guess.stops)
        elif module.problem.integrals:
            source = module.data.window(), module.data.random("scales", module.data.position.phase)
            scales = module.formulation.loss.with_quadrature(
                module.scales, module.network, *source, module.settings.tolerance
            )
            module.use_scales(module.trainer.strategy.broadcast(scales))

    def after_step(self, module: SolverModule) -> None:
        """Weigh the equations on the shape that the conditions have made as they join, or they might flatten it.

        A refinement whose residuals are as large as its terms has outgrown its scales, and gets them anew.
        """
        data = module.data
        is_due = data.phase.stage == "refinement" and data.position.step % _STEPS_ON_WRONG_SCALES == 0
        if is_due and data.position.residual > _OUTGROWN and not data.phase_done:
            self._measure_scales(module, informed=True)
        if data.phase.network == "solution" and data.position.step == data.steps_on_conditions:
            module.optimizer_for(data.phase).param_groups[0]["damping"] = module.settings.optimizer.damping
            self._measure_scales(module, informed=False)

    def _measure_scales(self, module: SolverModule, informed: bool) -> None:
        """Measure them on the slices that have been trained on, or on the first ones after a trained piece.

        A network that is not `informed` has yet to see what drives the fields, so these keep their guessed scales.
        """
        data, phase, formulation, network = module.data, module.data.phase, module.formulation, module.network
        window, random = (
            data.window(last=phase.last - phase.predict * phase.stride),
            data.random("scales", data.position.phase),
        )
        weights, smallest = module.residual_weights(), SMALLEST_SCALE if informed else 1.0
        scales = formulation.loss.measured_scales(
            network, window, module.span, random, weights=weights, smallest=smallest
        )
        scales = formulation.loss.with_quadrature(scales, network, window, random, module.settings.tolerance)
        if phase.stage == "refinement":
            terms = formulation.loss.terms(scales, module.span, weights=weights)
            shaped = bool(module.control and (module.control.errors or module.control.retries))
            scales = formulation.loss.balanced(scales, terms, network, window, random, shaped)
        module.use_scales(module.trainer.strategy.broadcast(scales))

    def after_phase(self, module: SolverModule) -> None:
        data, planner, measured = module.data, module.planner, module.pieces.measured
        if data.phase.stage != "correction":
            return
        assert planner is not None and module.control is not None
        latest = Outcome(data.position.residual, planner.controller.own_error(module.control, measured))
        decision = planner.controller.decide(module.control, measured, data.position.work, data.position.slipped)
        action, state = with_events(module, decision)
        module.control = state
        if action in (Action.CONTINUE, Action.SHARPEN, Action.GROW):
            earlier_blocks, grows = 1 if state.halvings else len(state.errors), action is Action.GROW
            data.follow(planner.block(data.schedule, state.piece, earlier_blocks, measured[-1].overfit, grows, latest))
        elif action is Action.FINISH:
            fallback.settle(module)
        elif action is Action.ADVANCE and self._blows_up(module):
            module.fallback = None  # Whatever has covered the whole time is no solution.
        else:
            if data.schedule.covers(module.problem.span):
                fallback.offer(module)
            self._reconsider_smoothing(module)
            number = {Action.ADVANCE: data.phase.piece + 1, Action.START_AGAIN: 0}.get(action, data.phase.piece)
            # A sharpened network is too thin a start for the broad smoothing with which a pass begins.
            afresh = action is Action.RETRY_AFRESH or (action is Action.START_AGAIN and bool(measured[0].smoothing))
            _attempt(module, number, state.piece, number > 0 or not afresh, afresh)

    def _blows_up(self, module: SolverModule) -> bool:
        pieces = module.pieces
        if module.problem.equations.is_linear or pieces.candidate is None:
            return False
        networks = Piecewise([*pieces.networks, frozen(pieces.candidate.network).cpu()], pieces.handovers)
        found = ends_the_run(module.formulation.examiner, networks, pieces.measured)
        return module.trainer.strategy.broadcast(found)

    def _reconsider_smoothing(self, module: SolverModule) -> None:
        data, candidate = module.data, module.pieces.candidate
        if candidate is None or candidate.measurement.relative_error > _TRUSTED_ERROR:
            return
        points = data.window().fresh({INTERIOR: _POINTS}, data.random("shocks", data.position.phase))[0][INTERIOR]
        found = module.formulation.after_attempt(candidate.network, module.scales, points, module.settings)
        if (smoothing := module.trainer.strategy.broadcast(found.smoothing)) != module.formulation.smoothing:
            module.use_formulation(replace(module.formulation, smoothing=smoothing))
