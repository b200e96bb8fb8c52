"""Error control: scales that follow the solution, and the controller's decision after each block."""

from contextlib import ExitStack

from lightning.pytorch import LightningModule, Trainer

from lightning_pmsm.control import shocks
from lightning_pmsm.control.fitting import with_data_weighed
from lightning_pmsm.control.scales import SMALLEST_SCALE, measured_scales
from lightning_pmsm.control.state import Action
from lightning_pmsm.control.terms import loss_terms
from lightning_pmsm.control.verdict import Estimate
from lightning_pmsm.networks.fitted import of_the_fields
from lightning_pmsm.networks.jets import evaluate_jets
from lightning_pmsm.networks.mlp import SolutionNetwork
from lightning_pmsm.optim.matrices import threads_for_matrices
from lightning_pmsm.sampling.region import INTERIOR
from lightning_pmsm.training import fallback
from lightning_pmsm.training.callbacks.base import PhaseCallback, solver
from lightning_pmsm.training.module import SolverModule
from lightning_pmsm.training.planning import with_viscosity_added

_DECAY, _LARGEST_GAIN = 0.03, 1.0
"""From piece to piece, weights grow until the units saturate. Above this gain, the rounds shrink the free ones."""
_WARM_DAMPING = 1e-4
_TELLING, _POINTS = 0.05, 2000
"""The slopes of a network with a larger error are no sign of a shock."""


class ControlCallback(PhaseCallback):
    """Writes the schedule as the run goes. It does nothing where the schedule is fixed."""

    def __init__(self) -> None:
        self._threads = ExitStack()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._threads.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._threads.close()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Plan the first piece: of a new run, or of the time by which a finished one is extended."""
        module = solver(pl_module)
        data, planner = module.data, module.planner
        if planner:
            self._threads.enter_context(threads_for_matrices())
        if planner and data.finished and data.schedule.times[-1] < module.problem.time[1]:
            level = module.control.piece.level if module.control else 0
            module.control = state = planner.controller.first_state(data.position.work, level)
            number = len(data.schedule.pieces)
            data.follow(planner.attempt(data.schedule, number, state.piece, warm=number > 0, afresh=number == 0))

    def before_phase(self, module: SolverModule) -> None:
        phase = module.data.phase
        if module.planner is None or phase.network != "solution" or phase.stage == "correction":
            return
        group, follows = module.optimizer_for(phase).param_groups[0], module.pieces.last is not None
        if not isinstance(
            network := of_the_fields(module.network), SolutionNetwork
        ):  # a density's logarithm has no units to measure
            group["hasty"] = True
            return
        overgrown = follows and phase.stage != "refinement" and network.gain > _LARGEST_GAIN
        group["decay"], group["hasty"] = module.trainer.strategy.broadcast(_DECAY * overgrown), True
        if phase.stage == "initial" and phase.afresh and not follows:
            return
        if phase.stage == "initial":
            group["damping"] = min(group["damping"], _WARM_DAMPING)
        jumps, start = module.defaults.jumps, module.schedule.span(phase.piece)[0]
        self._measure_scales(module, informed=not (phase.stage == "initial" and jumps and start in jumps.stops))

    def after_step(self, module: SolverModule) -> None:
        """The equations join with weights from the shape that the conditions have made, or they might flatten it."""
        data = module.data
        if module.planner and data.phase.network == "solution" and data.position.step == data.steps_on_conditions:
            module.optimizer_for(data.phase).param_groups[0]["damping"] = module.settings.optimizer.damping
            self._measure_scales(module, informed=False)

    def _measure_scales(self, module: SolverModule, informed: bool) -> None:
        """On the slices that have been trained on, or on the first ones of a network that continues a trained one.

        One that is not `informed` has yet to see what drives the fields, so these keep at least their guessed scales.
        """
        data, phase = module.data, module.data.phase
        window, (start, end) = data.window(phase.first, phase.last - phase.predict), data.schedule.span(phase.piece)
        random = data.random("scales", data.position.phase)
        guess, envelope, smallest = module.defaults, module.envelope(), SMALLEST_SCALE if informed else 1.0
        scales = measured_scales(module.problem, module.network, window, end - start, guess, random, envelope, smallest)
        if module.problem.data and phase.stage == "refinement":
            terms = loss_terms(module.problem, scales, envelope=envelope)
            shaped = bool(module.control and (module.control.errors or module.control.retries))
            scales = with_data_weighed(module.problem, module.network, scales, terms, window, random, shaped)
        module.use_scales(module.trainer.strategy.broadcast(scales))

    def after_phase(self, module: SolverModule) -> None:
        data, planner, state, candidate = module.data, module.planner, module.control, module.pieces.candidate
        if data.phase.stage != "correction":
            return
        assert planner is not None and state is not None and candidate is not None
        measured, number = module.pieces.measured, data.phase.piece
        estimate = Estimate.of(measured, module.defaults.scale, smoothing=False, noise=False).error
        action = planner.controller.decide(state, measured, estimate, data.position.work, data.position.slipped)
        if action in (Action.CONTINUE, Action.SHARPEN):
            earlier = 1 if state.halvings else len(state.errors)
            data.follow(planner.block(data.schedule, state.piece, earlier, candidate.measurement.overfit))
        elif action is Action.FINISH:
            fallback.settle(module)
        else:
            if data.schedule.times[-1] == module.problem.time[1]:
                fallback.offer(module)
            if self._shock_is_coming(module):
                module.use_smoothing(with_viscosity_added(module.problem, module.defaults, module.settings))
            number = {Action.ADVANCE: number + 1, Action.START_AGAIN: 0}.get(action, number)
            smoothed = measured[0].viscosity > 0 or measured[0].rounding > 0
            afresh = action is Action.RETRY_AFRESH or (action is Action.START_AGAIN and smoothed)
            data.follow(planner.attempt(data.schedule, number, state.piece, number > 0 or not afresh, afresh))

    def _shock_is_coming(self, module: SolverModule) -> bool:
        """Sources and boundary data can make one that the initial data do not show."""
        data, jumps, candidate = module.data, module.defaults.jumps, module.pieces.candidate
        if module.defaults.viscosity or module.defaults.at_once or not (jumps and jumps.speed_spread and candidate):
            return False
        if candidate.measurement.relative_error > _TELLING:
            return False
        window = data.window(data.phase.first, data.phase.last)
        points = window.fresh({INTERIOR: _POINTS}, data.random("shocks", data.position.phase))[0][INTERIOR]
        jets = evaluate_jets(candidate.network, points, shocks.slope_basis(module.problem))
        crossing = shocks.breaks(module.problem, points, jets, points.new_tensor(module.scales.scale))
        return bool(module.trainer.strategy.broadcast(crossing))
