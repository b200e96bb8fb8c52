"""Physics-informed networks with moving samples, for PDEs with sharp moving fronts, peaks and shells.

The names in `__all__` are the public interface. They load on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from lightning_pmsm.api import resume, solve
    from lightning_pmsm.config.compose import configure
    from lightning_pmsm.errors import InputError, TrainingError
    from lightning_pmsm.problem.problem import Problem
    from lightning_pmsm.results.loading import load
    from lightning_pmsm.results.solution import Solution
    from lightning_pmsm.training.assembly import PMSMModule
    from lightning_pmsm.training.callbacks import AdvectionCallback, RefinementCallback, ResetCallback
    from lightning_pmsm.training.data import CollocationDataModule

_HOMES = {
    "api": ("resume", "solve"),
    "config.compose": ("configure",),
    "errors": ("InputError", "TrainingError"),
    "problem.problem": ("Problem",),
    "results.loading": ("load",),
    "results.solution": ("Solution",),
    "training.callbacks": ("AdvectionCallback", "RefinementCallback", "ResetCallback"),
    "training.data": ("CollocationDataModule",),
    "training.assembly": ("PMSMModule",),
}
__all__ = [
    "AdvectionCallback", "CollocationDataModule", "InputError", "PMSMModule", "Problem", "RefinementCallback",
    "ResetCallback", "Solution", "TrainingError", "configure", "load", "resume", "solve",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
