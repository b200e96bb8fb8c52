"""Effort that follows the error."""

import statistics

from lightning_pmsm.config.settings import Settings
from lightning_pmsm.sampling.region import INITIAL, INTERIOR
from lightning_pmsm.training.callbacks.base import PhaseCallback
from lightning_pmsm.training.module import SolverModule

_GOOD_ENOUGH = 1.5
_FOLLOWED, _SLIPPED = 1e-2, 5e-2
"""Under error control a round only has to keep hold of the solution: the residuals at which it has, and has not."""
_HOPELESS, _GUESSED_ATTEMPTS = 0.3, 3
"""The first lengths of the first piece are guesses. They are given up after two rounds end above this residual."""
_STEPS_PER_HALVING, _EASED = (2, 15), 1e-2
_START_MISFIT = 0.1
_LONGEST = 3
_MOST_ROWS = 2.0
_FEWEST_ROUNDS = 5
_MEMORY = 3
_TOLERANCE_CHECKS = 25
_POINTS = 1000


class EffortCallback(PhaseCallback):
    """It sets each round's steps and rows from the held-out residual, and stops at `tolerance`.

    The initial stage goes on until the initial condition fits.
    A round runs in blocks of half its nominal steps, until the residual on its newest slab is near that of the rounds
    before. The further off it is, the more rows the next block has. What the rounds save or overspend goes to or comes
    from the refinement, so the total stays that of the other methods. Under budget.spend, the refinement takes all
    the work that is left.
    """

    def before_phase(self, module: SolverModule) -> None:
        phase, position = module.data.phase, module.data.position
        if phase.stage == "initial" and phase.network == "solution":
            position.saved_steps, position.levels, position.lost_rounds, position.slipped = 0, [], 0, None
        if _given_up(module):
            position.steps = 1
            return
        position.halvings, position.last_halving = phase.easing, 0
        if not module.settings.sampler.adaptive_effort or phase.network != "solution":
            return
        if phase.stage == "extension":
            position.steps = _block(phase.steps)
        elif phase.stage == "refinement" and not module.planner:
            position.steps = max(1, phase.steps + round(position.saved_steps * _exchange(module.settings)))

    def after_step(self, module: SolverModule) -> None:
        data, tolerance = module.data, module.settings.tolerance
        phase, position = data.phase, data.position
        if phase.network != "solution" or _given_up(module):
            position.halvings = 0
            return
        if (spend := module.settings.budget.spend) and phase.stage == "refinement":
            left = spend * (phase.piece + 1) / len(module.schedule.pieces) - position.work
            position.steps = position.step + max(round(left / position.last_work), 0)
        adaptive = module.settings.sampler.adaptive_effort and phase.stage in ("initial", "extension")
        due = position.step % max(phase.steps // _TOLERANCE_CHECKS, _block(module.settings.budget.round_steps)) == 0
        if module.planner and phase.stage != "correction":
            position.residual = _agreed(module, sum(module.losses.values())) ** 0.5
        residual = position.residual
        if position.halvings:
            _ease(module, residual)
            return
        if module.planner:
            enough = residual <= (_FOLLOWED if adaptive else phase.enough) and position.step > data.steps_on_conditions
        else:
            enough = tolerance is not None and due and self._within(module, tolerance)
        if enough:
            position.steps = position.step
        elif adaptive and data.phase_done:
            (self._review_start if phase.stage == "initial" else self._review_round)(module)
        if adaptive and data.phase_done:
            position.saved_steps += phase.steps - position.step
            position.lost_rounds = position.lost_rounds + 1 if residual > _HOPELESS else 0
            if residual > _SLIPPED and position.slipped is None:
                position.slipped = module.schedule.time(phase.last - phase.stride)

    def after_phase(self, module: SolverModule) -> None:
        """Under error control, the next round is twice as long if this one was easy, and half as long if it failed."""
        data, method = module.data, module.settings.method
        phase, position = data.phase, data.position
        if module.planner is None or (phase.stage, phase.network) != ("extension", "solution"):
            return
        first, last = data.schedule.pieces[-1]
        longest = min((last - first) // _FEWEST_ROUNDS, method.window // 2 if method.name == "wr_pmsm" else last)
        followed = position.residual <= _FOLLOWED
        stride = phase.stride * (2 if position.step <= _block(phase.steps) else 1) if followed else phase.stride // 2
        data.follow(
            data.schedule.with_longer_round(position.phase, last if _given_up(module) else min(stride, longest))
        )

    def _within(self, module: SolverModule, tolerance: float) -> bool:
        """Half the tolerance, shared among the networks, leaves room for the closing check on other points."""
        return _agreed(module, module.held_out(8 * _POINTS).total) <= tolerance / 2 / len(module.schedule.pieces)

    def _review_start(self, module: SolverModule) -> None:
        """Particles that are corrected toward a network without the structure leave it, and may never find it again."""
        if module.schedule.moving and _agreed(module, module.held_out(_POINTS).sizes.get(INITIAL, 0.0)) > _START_MISFIT:
            _prolong(module, _LONGEST)

    def _review_round(self, module: SolverModule) -> None:
        data = module.data
        phase, position = data.phase, data.position
        rows, _ = data.window(phase.last - phase.stride, phase.last).fresh({INTERIOR: _POINTS}, data.random("held out"))
        level = module.score(INTERIOR, rows[INTERIOR]).square().mean().sqrt().item()
        if phase.stride > 1:  # The rounds before this one were easy, so it must not lose hold.
            _prolong(module, _LONGEST)
        elif not position.levels:  # the first round sets the standard, with its nominal steps
            _prolong(module, 1)
        elif (excess := level / max(statistics.median(position.levels), 1e-300) / _GOOD_ENOUGH) > 1:
            _prolong(module, _LONGEST)
            position.row_factor = min(excess**0.25, _MOST_ROWS)
        if data.phase_done:
            position.levels = [*position.levels, level][-_MEMORY:]


def _given_up(module: SolverModule) -> bool:
    """Tell whether an attempt only has to reach its end, because the work is used up or the solution is lost."""
    control, position = module.control, module.data.position
    if control is None:
        return False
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


def _prolong(module: SolverModule, times_nominal: int) -> None:
    """Add a block of steps to the phase, as far as its own limit and the allowance of all phases go."""
    phase, position = module.data.phase, module.data.position
    spare = position.saved_steps + _allowance(module.settings)
    position.steps = min(position.step + _block(phase.steps), times_nominal * phase.steps, phase.steps + max(spare, 0))


def _allowance(settings: Settings) -> int:
    """Return the steps that the phases before a refinement may take in all, beyond their nominal ones.

    A fixed schedule takes them from its refinement. Under error control the refinement has no set length.
    """
    if settings.controlled:
        return _LONGEST * settings.budget.initial_steps
    return int(settings.budget.final_steps / _exchange(settings) / 2)


def _exchange(settings: Settings) -> float:
    """Return the refinement's steps for one step of the stages before it."""
    return (settings.refinement or settings.optimizer).step_factor / settings.optimizer.step_factor


def _block(steps: int) -> int:
    return max(steps // 2, 1)


def _agreed(module: SolverModule, value: float) -> float:
    """Return the first rank's value, so that all ranks take the same decision."""
    world = module.world
    return value if world.size == 1 else world.agreed(module.template.new_tensor([value])).item()
