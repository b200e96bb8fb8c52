"""Error control: scales that follow the solution, and the controller's decision after each block."""

from contextlib import ExitStack

from lightning.pytorch import LightningModule, Trainer

from lightning_pmsm.control.scales import measured_scales
from lightning_pmsm.control.state import Action
from lightning_pmsm.control.verdict import Estimate
from lightning_pmsm.networks.mlp import SolutionNetwork
from lightning_pmsm.optim.gauss_newton import threads_for_matrices
from lightning_pmsm.training.callbacks.base import PhaseCallback, solver
from lightning_pmsm.training.module import SolverModule

_DECAY, _LARGEST_GAIN = 0.03, 1.0
"""From piece to piece, weights grow until the units saturate. Above this gain, the rounds shrink the free ones."""
_WARM_DAMPING = 1e-4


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
        assert isinstance(module.network, SolutionNetwork)
        overgrown = follows and phase.stage != "refinement" and module.network.gain > _LARGEST_GAIN
        group["decay"], group["hasty"] = module.trainer.strategy.broadcast(_DECAY * overgrown), True
        if phase.stage == "initial" and phase.afresh and not follows:
            return
        if phase.stage == "initial":
            group["damping"] = min(group["damping"], _WARM_DAMPING)
        self._measure_scales(module)

    def _measure_scales(self, module: SolverModule) -> None:
        """On the slices that have been trained on, or on the first ones of a network that continues a trained one."""
        data, phase = module.data, module.data.phase
        window, (start, end) = data.window(phase.first, phase.last - phase.predict), data.schedule.span(phase.piece)
        random = data.random("scales", data.position.phase)
        scales = measured_scales(module.problem, module.network, window, end - start, module.defaults, random)
        module.use_scales(module.trainer.strategy.broadcast(scales))

    def after_phase(self, module: SolverModule) -> None:
        data, planner, state, candidate = module.data, module.planner, module.control, module.pieces.candidate
        if data.phase.stage != "correction":
            return
        assert planner is not None and state is not None and candidate is not None
        measured, number = module.pieces.measured, data.phase.piece
        estimate = Estimate.of(measured, module.defaults.scale).error
        action = planner.controller.decide(state, measured, estimate, data.position.work, data.position.slipped)
        if action is Action.CONTINUE:
            data.follow(planner.block(data.schedule, state.piece, len(state.errors), candidate.measurement.overfit))
        elif action is not Action.FINISH:
            number = {Action.ADVANCE: number + 1, Action.START_AGAIN: 0}.get(action, number)
            afresh = action is Action.RETRY_AFRESH
            data.follow(planner.attempt(data.schedule, number, state.piece, number > 0 or not afresh, afresh))
