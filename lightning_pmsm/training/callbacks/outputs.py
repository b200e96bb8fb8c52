"""Aiming at the tolerances of outputs."""

from typing import cast

from lightning_pmsm.estimation.estimate import ErrorParts
from lightning_pmsm.estimation.verdict import MARGIN, allowed_error
from lightning_pmsm.results.overview import excess, output_entries
from lightning_pmsm.training import fallback
from lightning_pmsm.training.callbacks.base import PhaseCallback, on_first_rank
from lightning_pmsm.training.callbacks.control import begin_refinement
from lightning_pmsm.training.callbacks.pilot import fly_again
from lightning_pmsm.training.module import SolverModule
from lightning_pmsm.training.position import Aim

_MOST_PASSES = 3
_SPARE, _LONGEST_STEP = 0.7, 100.0
"""A pass aims at this share of the error that would just do, but at no less than the present one over the second."""


class OutputsCallback(PhaseCallback):
    """If a run would end with an output above its tolerance, it refines the solution in proportion."""

    def after_phase(self, module: SolverModule) -> None:
        data, settings, aim = module.data, module.settings, module.aim
        aimed = any(output.tolerance for output in module.posed.named_outputs.values())
        if not (aimed and module.planner and data.position.phase + 1 == data.schedule.end) or settings.extended_from:
            return
        parts = ErrorParts.of(module.pieces.measured)
        work = cast(float, module.run_settings.budget.work) - (data.position.work - data.position.began)
        passes = aim.passes if aim else 0
        limited = parts.without_noise > allowed_error(settings.tolerance) or parts.whole > 3 * parts.without_noise
        if limited or work <= 0 or passes == _MOST_PASSES:
            return
        if (ratio := on_first_rank(module, lambda: excess(output_entries(module.solution(), True))[0])) > 1:
            fallback.offer(module)
            wanted = parts.without_noise * max(_SPARE / ratio, 1 / _LONGEST_STEP)
            module.aim_at(Aim(wanted / MARGIN, work, passes + 1))
            fly_again(module)
            begin_refinement(module)
