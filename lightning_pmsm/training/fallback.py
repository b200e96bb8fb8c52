"""The best answer for the whole time that a run has set aside, so that more work cannot leave it with a worse one."""

from lightning_pmsm.results import stored
from lightning_pmsm.training.module import SolverModule
from lightning_pmsm.training.pieces import Pieces

_USEFUL = 0.1
"""A larger estimate tells only that the solution was not found."""
_CLEARLY = 1.25
"""Estimates that differ by less do not say which answer is better."""


def offer(module: SolverModule, estimate: float) -> None:
    """Keep the present answer, which covers the whole time, unless a better one is kept."""
    if estimate < (module.fallback["estimate"] if module.fallback else _USEFUL):
        module.fallback = {
            "estimate": estimate,
            "solution": stored.solution_entry(module.solution()),
            "errors": module.pieces.errors(),
            "paths": module.data.paths(),
        }


def settle(module: SolverModule, estimate: float) -> None:
    """At the end, return to the answer that was kept if it is clearly better than the present one."""
    kept, module.fallback = module.fallback, None
    if kept and _CLEARLY * kept["estimate"] < estimate:
        saved = stored.solution_from(kept["solution"], module.posed)
        module.pieces = Pieces.restored(saved, kept["errors"], module.rebuilt)
        module.data.return_to(kept["paths"])
