"""Aiming at the tolerances of outputs."""

from typing import cast

from lightning_pmsm.results.overview import OUTPUT_PASSES, tolerance_for_outputs
from lightning_pmsm.training import fallback
from lightning_pmsm.training.callbacks.base import PhaseCallback, on_first_rank
from lightning_pmsm.training.callbacks.control import begin_refinement
from lightning_pmsm.training.module import SolverModule
from lightning_pmsm.training.position import Aim

_POLISHING_WORK = 100.0


class OutputsCallback(PhaseCallback):
    """If a run would end with an output above its tolerance, it refines the solution in proportion.

    Where the user has set no tolerance at all, it does so once and briefly for a number that has under three digits.
    """

    def after_phase(self, module: SolverModule) -> None:
        data, settings, passes = module.data, module.settings, module.aim.passes if module.aim else 0
        outputs = module.posed.named_outputs.values()
        if not (outputs and data.position.phase + 1 == data.schedule.end) or settings.extended_from:
            return
        work = cast(float, module.run_settings.budget.work) - (data.position.work - data.position.began)
        if not any(output.tolerance for output in outputs):
            if settings.tolerance or module.formulation.pilot.sees_all or data.position.work > _POLISHING_WORK:
                return
            work = min(work, _POLISHING_WORK)
        if work <= 0 or passes == OUTPUT_PASSES:
            return
        if tighter := on_first_rank(module.trainer, lambda: tolerance_for_outputs(module.answer(), settings.tolerance)):
            fallback.offer(module)
            module.aim_at(Aim(tighter, work, passes + 1))
            begin_refinement(module)
