"""How many steps and rows each phase gets: on a fixed schedule, and under error control."""

import statistics
from abc import ABC, abstractmethod

from lightning_pmsm.config.settings import Settings
from lightning_pmsm.sampling.region import INITIAL, INTERIOR
from lightning_pmsm.training.callbacks.base import PhaseCallback
from lightning_pmsm.training.module import SolverModule

_GOOD_ENOUGH = 1.5
_FOLLOWED, _SLIPPED = 1e-2, 5e-2
"""Under error control a round only has to keep hold of the solution: the residuals at which it has, and has not."""
_LOST, _GUESSED_ATTEMPTS = 0.3, 3
"""The first lengths of the first piece are guesses. They are given up after two rounds end above this residual."""
_STEPS_PER_HALVING, _EASED = (2, 15), 1e-2
_ROUNDS = ("initial", "extension")
_START_MISFIT = 0.1
_LONGEST = 3
_MOST_ROWS = 2.0
_FEWEST_ROUNDS = 5
_MEMORY = 3
_TOLERANCE_CHECKS = 25
_POINTS = 1000


class Effort(PhaseCallback, ABC):
    """It ends each phase when that has done enough, and with `adaptive_effort` prolongs one that has not.

    The initial stage goes on until the initial condition fits. A round runs in blocks of half its nominal steps, until
    the residual r on its newest slab is at most 1.5 times the median r̄ of the last three rounds. The next block has
    (r / 1.5 r̄)^(1/4) times the rows, and at most twice as many.
    """

    @abstractmethod
    def _is_enough(self, module: SolverModule) -> bool:
        """Tell whether the present phase may end after this step."""

    @abstractmethod
    def _allowance(self, settings: Settings) -> int:
        """Return the steps that the phases before a refinement may take in all, beyond their nominal ones."""

    def before_phase(self, module: SolverModule) -> None:
        phase, position = module.data.phase, module.data.position
        if phase.stage == "initial" and phase.network == "solution":
            position.saved_steps, position.levels, position.lost_rounds, position.slipped = 0, [], 0, None
        if _adapts(module) and phase.stage == "extension":
            position.steps = _block(phase.steps)

    def after_step(self, module: SolverModule) -> None:
        data = module.data
        phase, position = data.phase, data.position
        if phase.network == "solution" and self._is_enough(module):
            position.steps = position.step
        elif _adapts(module) and data.phase_done:
            (self._review_start if phase.stage == "initial" else self._review_round)(module)
        if _adapts(module) and data.phase_done:
            position.saved_steps += phase.steps - position.step

    def _review_start(self, module: SolverModule) -> None:
        """Particles that are corrected toward a network without the structure leave it, and may never find it again."""
        if module.schedule.moving and _agreed(module, module.held_out(_POINTS).sizes.get(INITIAL, 0.0)) > _START_MISFIT:
            self._prolong(module, _LONGEST)

    def _review_round(self, module: SolverModule) -> None:
        data = module.data
        phase, position = data.phase, data.position
        rows, _ = data.window(phase.last - phase.stride, phase.last).fresh({INTERIOR: _POINTS}, data.random("held out"))
        level = module.score(INTERIOR, rows[INTERIOR]).square().mean().sqrt().item()
        if phase.stride > 1:  # The rounds before this one were easy, so it must not lose hold.
            self._prolong(module, _LONGEST)
        elif not position.levels:  # the first round sets the standard, with its nominal steps
            self._prolong(module, 1)
        elif (excess := level / max(statistics.median(position.levels), 1e-300) / _GOOD_ENOUGH) > 1:
            self._prolong(module, _LONGEST)
            position.row_factor = min(excess**0.25, _MOST_ROWS)
        if data.phase_done:
            position.levels = [*position.levels, level][-_MEMORY:]

    def _prolong(self, module: SolverModule, times_nominal: int) -> None:
        """Add a block of steps to the phase, as far as its own limit and the allowance of all phases go."""
        phase, position = module.data.phase, module.data.position
        spare = max(position.saved_steps + self._allowance(module.settings), 0)
        position.steps = min(position.step + _block(phase.steps), times_nominal * phase.steps, phase.steps + spare)


class FixedEffort(Effort):
    """What the rounds save or overspend goes to or comes from the refinement, so all methods take as many steps.

    Under budget.spend the refinement takes all the work that is left. A `tolerance` ends any phase that meets it.
    """

    def before_phase(self, module: SolverModule) -> None:
        super().before_phase(module)
        phase, position = module.data.phase, module.data.position
        if module.settings.sampler.adaptive_effort and phase.stage == "refinement":
            position.steps = max(1, phase.steps + round(position.saved_steps * _exchange(module.settings)))

    def after_step(self, module: SolverModule) -> None:
        phase, position = module.data.phase, module.data.position
        if (spend := module.settings.budget.spend) and phase.stage == "refinement":
            left = spend * (phase.piece + 1) / len(module.schedule.pieces) - position.work
            position.steps = position.step + max(round(left / position.last_work), 0)
        super().after_step(module)

    def _is_enough(self, module: SolverModule) -> bool:
        """Half the tolerance, shared among the networks, leaves room for the closing check on other points."""
        settings, data = module.settings, module.data
        between = max(data.phase.steps // _TOLERANCE_CHECKS, _block(settings.budget.round_steps))
        if settings.tolerance is None or data.position.step % between:
            return False
        residual = _agreed(module, module.held_out(8 * _POINTS).total)
        return residual <= settings.tolerance / 2 / len(module.schedule.pieces)

    def _allowance(self, settings: Settings) -> int:
        return int(settings.budget.final_steps / _exchange(settings) / 2)


class ControlledEffort(Effort):
    """A round only has to keep hold of the solution, since the controller sees to the error after the rounds."""

    def before_phase(self, module: SolverModule) -> None:
        super().before_phase(module)
        position = module.data.position
        if _given_up(module):
            position.steps = 1
        else:
            position.halvings, position.last_halving = module.data.phase.easing, 0

    def after_step(self, module: SolverModule) -> None:
        phase, position = module.data.phase, module.data.position
        if phase.network != "solution" or _given_up(module):
            position.halvings = 0
            return
        if phase.stage != "correction":
            position.residual = sum(module.losses.values()) ** 0.5
        if position.halvings:
            _ease(module, position.residual)
            return
        super().after_step(module)
        if _adapts(module) and module.data.phase_done:
            position.lost_rounds = position.lost_rounds + 1 if position.residual > _LOST else 0
            if position.residual > _SLIPPED and position.slipped is None:
                position.slipped = module.schedule.time(phase.last - phase.stride)

    def after_phase(self, module: SolverModule) -> None:
        """Make the next round twice as long if this one was easy, and half as long if it failed."""
        data, method = module.data, module.settings.method
        phase, position = data.phase, data.position
        if (phase.stage, phase.network) != ("extension", "solution"):
            return
        first, last = data.schedule.pieces[-1]
        longest = min((last - first) // _FEWEST_ROUNDS, method.window // 2 if method.name == "wr_pmsm" else last)
        followed = position.residual <= _FOLLOWED
        stride = phase.stride * (2 if position.step <= _block(phase.steps) else 1) if followed else phase.stride // 2
        stride = last if _given_up(module) else min(stride, longest)
        data.follow(data.schedule.with_longer_round(position.phase, stride))

    def _is_enough(self, module: SolverModule) -> bool:
        data = module.data
        enough = _FOLLOWED if _adapts(module) else data.phase.enough
        return data.position.residual <= enough and data.position.step > data.steps_on_conditions

    def _allowance(self, settings: Settings) -> int:
        return _LONGEST * settings.budget.initial_steps


def _adapts(module: SolverModule) -> bool:
    phase = module.data.phase
    return module.settings.sampler.adaptive_effort and phase.network == "solution" and phase.stage in _ROUNDS


def _given_up(module: SolverModule) -> bool:
    """Tell whether an attempt only has to reach its end, because the work is used up or the solution is lost."""
    control, position = module.control, module.data.position
    assert control is not None
    guessed = module.pieces.last is None and control.failures < _GUESSED_ATTEMPTS and not control.errors
    exhausted = position.work - control.began >= (module.settings.budget.work or 0)
    return exhausted or (guessed and position.lost_rounds > 1)


def _ease(module: SolverModule, residual: float) -> None:
    """Halve the smoothing once the network has followed, and leave the phase its steps for after the last time."""
    position, fewest, most = module.data.position, *_STEPS_PER_HALVING
    if position.step <= module.data.steps_on_conditions:
        position.last_halving = position.step
    taken = position.step - position.last_halving
    if taken >= most or (taken >= fewest and residual <= _EASED):
        position.halvings, position.last_halving = position.halvings - 1, position.step
    position.steps = position.step + module.data.phase.steps


def _exchange(settings: Settings) -> float:
    """Return the refinement's steps for one step of the stages before it."""
    return (settings.refinement or settings.optimizer).step_factor / settings.optimizer.step_factor


def _block(steps: int) -> int:
    return max(steps // 2, 1)


def _agreed(module: SolverModule, value: float) -> float:
    """Return the first rank's value, so that all ranks take the same decision."""
    world = module.world
    return value if world.size == 1 else world.agreed(module.template.new_tensor([value])).item()
