"""The best answer for the whole time that a run has set aside, so that more work cannot leave it with a worse one."""

from dataclasses import replace

from lightning_pmsm.results import stored
from lightning_pmsm.training.module import SolverModule
from lightning_pmsm.training.pieces import Pieces

_USEFUL = 0.1
"""A larger estimate tells only that the solution was not found."""


def offer(module: SolverModule) -> None:
    """Keep the present answer, which covers the whole time, unless a better one is kept or it may miss an event."""
    if module.problem.events:
        return
    present, kept = module.present_entry(), module.fallback
    if kept is None or stored.is_better(present, kept["solution"]):
        module.fallback = {"solution": present, "errors": module.pieces.errors(), "paths": module.data.paths()}
    module.use_formulation(module.formulation)  # Later pieces may start from it.


def settle(module: SolverModule) -> None:
    """At the end, return to the answer that was kept if it is clearly better than the present one."""
    present, kept = module.present_entry(), module.fallback
    module.fallback = None
    complete = module.data.schedule.covers(module.problem.span)
    if kept is None or (complete and stored.estimated_error(kept["solution"]) >= _USEFUL):
        return
    if stored.best_entry(present, kept["solution"]) is not present:
        saved = stored.solution_from(kept["solution"], module.posed)
        module.use_formulation(replace(module.formulation, smoothing=saved.formulation.smoothing))
        module.pieces = Pieces.restored(saved, kept["errors"], module.rebuilt)
        module.data.return_to(kept["paths"])
        module.data.position.reached = module.schedule.time(-1)
