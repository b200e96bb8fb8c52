"""Moving the samples: predict before the solution trains, commit after the potential has."""

import torch

from lightning_pmsm.errors import TrainingError
from lightning_pmsm.geometry.axes import at_time
from lightning_pmsm.geometry.portable import to_expression
from lightning_pmsm.geometry.surfaces import Surface
from lightning_pmsm.sampling.advection import advect
from lightning_pmsm.sampling.corrector import Corrector
from lightning_pmsm.training.callbacks.base import PhaseCallback
from lightning_pmsm.training.module import SolverModule

_SCOUTS_PER_PARTICLE = 6
_IN_PLACE = 0.9
"""The samples are in place while this share of them is on the structure."""


class AdvectionCallback(PhaseCallback):
    """It moves the samples from slice to slice by dx/dt = ∇ψ, and corrects them if the sampler does.

    A subclass takes its place. With `problem` and `quick` from the example of `solve`:

    >>> class Watched(pmsm.AdvectionCallback):
    ...     def before_phase(self, module):
    ...         super().before_phase(module)
    ...         if module.data.phase.predict:
    ...             print("predicted slice", module.data.phase.last)
    >>> solution = pmsm.solve(problem, callbacks=[Watched()], **quick)
    predicted slice 2
    predicted slice 3
    predicted slice 4
    """

    def before_phase(self, module: SolverModule) -> None:
        phase = module.data.phase
        if phase.stage == "initial" and phase.network == "solution" and module.planner and module.schedule.moving:
            self._gather_on_onsets(module, phase.first)
        if phase.predict:
            for k in range(phase.last - phase.stride, phase.last):
                self._carry(module, k + 1, slice(*phase.particles))
            self._agree(module, phase.last - phase.stride, phase.last)

    def after_phase(self, module: SolverModule) -> None:
        phase = module.data.phase
        if phase.network == "potential":
            self._commit(module)
        elif (
            phase.stage == "refinement"
            and module.planner
            and module.schedule.moving
            and module.formulation.course.marches
        ):
            self._catch_up(module)

    def _commit(self, module: SolverModule) -> None:
        """Carry the samples over the phase's slices with the velocity that it has trained."""
        phase, x = module.data.phase, module.data.trajectories.x
        slots, report = slice(*phase.particles), {}
        for k in range(phase.first + bool(module.problem.start), phase.last + 1):
            if k > phase.first:
                self._carry(module, k, slots)
            if (phase.last - k) % phase.stride == 0:
                corrector = self._corrector(module, k)
                report = self._correct(module, corrector, k)
        self._agree(module, phase.first, phase.last)
        report |= corrector.health(x[phase.last, : slots.stop])
        module.report |= {f"samples/{name}": value for name, value in report.items()}

    def _catch_up(self, module: SolverModule) -> None:
        """Correct the slices that a refinement has left behind, from the last one backward.

        The samples followed the rough solution of the rounds, whose front may have drifted by more than its width.
        """
        phase, x = module.data.phase, module.data.trajectories.x
        for k in range(phase.last, phase.first, -1):
            corrector = self._corrector(module, k)
            if corrector.health(x[k])["on_structure"] >= _IN_PLACE:
                break
            self._correct(module, corrector, k)
        self._agree(module, phase.first, phase.last)

    def _correct(self, module: SolverModule, corrector: Corrector, k: int) -> dict[str, float]:
        """Correct slice k, if the sampler does so, and return the shares of its samples restarted and born."""
        data, sampler = module.data, module.settings.sampler
        if not sampler.corrector_moves:
            return {}
        x, random = (
            data.trajectories.x[k, slice(*data.phase.particles)],
            data.random("corrector", data.position.phase, k),
        )
        x[:], report = corrector.correct(x, sampler.corrector_moves, sampler.births, random)
        return report

    def _gather_on_onsets(self, module: SolverModule, k: int) -> None:
        """Put half the particles where a jump starts. It has no width yet, so no monitor shows it."""
        x, box, t = module.data.trajectories.x[k], module.problem.box, module.schedule.time(k)
        onsets = module.formulation.guess.onsets.onsets
        places = list(dict.fromkeys(onset.distance for onset in onsets if onset.time == t))
        for first, place in enumerate(places):
            slots = slice(first, None, 2 * len(places))
            anywhere = at_time(box.sample(len(x[slots]), module.data.random("onset", first)), t)
            x[slots] = box.space(box.kept_inside(Surface(to_expression(place, box), box).projected(anywhere)))

    def _carry(self, module: SolverModule, k: int, slots: slice) -> None:
        """Fill slice k from slice k - 1."""
        paths, box, times = module.data.trajectories, module.problem.box, module.schedule.times
        velocity, rough = module.potential, module.planner is not None
        try:
            moved = advect(velocity, box, paths.x[k - 1, slots], times[k - 1], times[k], rough)
        except FloatingPointError:
            raise TrainingError(f"the samples' velocity is not finite {module.data.where()}") from None
        paths.shift[k - 1, slots] = moved - paths.x[k - 1, slots]
        paths.x[k, slots] = box.space(box.kept_inside(at_time(box.wrap(moved), times[k])))

    def _corrector(self, module: SolverModule, k: int) -> Corrector:
        """Make the corrector, with scouts that are uniform or where the residual was worst, as new structure is."""
        data, box, t = module.data, module.problem.box, module.schedule.time(k)
        count = _SCOUTS_PER_PARTICLE * module.settings.budget.particles
        uniform = box.positions(count, t, data.random("scouts", data.position.phase, k))
        scouts = torch.cat([uniform, box.space(box.kept_inside(at_time(data.drawing.hardest_positions(), t)))])
        return Corrector(box, module.monitor.at(module.network, t), module.monitor.power, scouts, t)

    def _agree(self, module: SolverModule, first: int, last: int) -> None:
        """Give every rank the first one's trajectories. Moving them is too small to share, and rounding may differ."""
        paths = module.data.trajectories
        for values in (paths.x[first : last + 1], paths.shift[first : last + 1]):
            values.copy_(module.world.agreed(values))
