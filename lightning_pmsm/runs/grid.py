"""A run of method=grid, which trains nothing, and leaves a run folder like any other."""

from contextlib import ExitStack
from typing import Any

import torch
from torch import nn

from lightning_pmsm.config.settings import Settings
from lightning_pmsm.errors import InputError, Interrupted, TrainingError
from lightning_pmsm.estimation.verdict import allowed_error
from lightning_pmsm.formulations import formulate
from lightning_pmsm.formulations.base import Formulation
from lightning_pmsm.formulations.pilot import Pilot
from lightning_pmsm.formulations.piloting import in_role, require_grid, with_measured_scales
from lightning_pmsm.grid.answer import GridAnswer
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.results import stored
from lightning_pmsm.results.solution import Solution
from lightning_pmsm.results.versions import FORMAT_VERSION
from lightning_pmsm.runs.checkpoints import WholeFileIO
from lightning_pmsm.runs.run import Earlier, Run, cause_of
from lightning_pmsm.signals import Stopped, abandoned_on_stop, stop, stops_noted

_WORK = 3000.0
"""This is the limit under a budget that sets none."""


class GridRun(Run):
    """It refines grids until two agree, and returns the solution on the last."""

    def execute(self) -> Solution:
        from lightning_pmsm.grid import layout, newton, refinement, work  # They load much of SciPy.

        settings = self.settings
        self._account = work.WorkAccount(settings.budget.work or _WORK)
        try:
            formulation = grid_formulation(self.problem, settings, self.network)
            with stops_noted(), ExitStack() as stack, torch.device("cpu"):
                self._warn(formulation)
                self._open_folder(stack)
                tolerance = allowed_error(settings.tolerance)
                grids = refinement.Refinement(
                    formulation.unsmoothed, formulation.guess.scales, tolerance, self._account
                )
                try:
                    with abandoned_on_stop():
                        return self._complete(self._saved(formulation, grids.answer()), short_of_work=False)
                except (newton.GridFailure, layout.NoGridError) as failure:
                    self._record("failed", {"message": (cause := f"no grid could be solved: {failure}")})
                    raise TrainingError(f"{cause}. The default method may still solve it") from None
                except Stopped:
                    self._record("interrupted", {})
                    raise Interrupted(stop.number, f"interrupted; {self._how_to_resume()}") from None
        except OSError as error:
            raise TrainingError(cause_of(error)) from None

    def _saved(self, formulation: Formulation, answer: GridAnswer) -> Solution:
        """Write the checkpoint, and return the solution in it."""
        pilot, settings = Pilot("answer", answer.report, formulation.problem.box, answer), self.settings
        formulation = in_role(with_measured_scales(formulation, pilot), pilot)
        label, span = settings.label() | {"seed": str(settings.seed)}, formulation.problem.span
        entry = stored.solution_entry(formulation, Piecewise([answer.fine], []), label, span and span[1], [pilot.whole])
        state = {"format_version": FORMAT_VERSION, "settings": settings.numerical(), "finished": True, "control": None}
        WholeFileIO().save_checkpoint(state | {"solution": entry}, self._folder.checkpoint)
        solution = stored.solution_from(entry, self.problem)
        solution.run_dir = self._folder.path
        return solution

    def _state(self) -> dict[str, Any]:
        effort = {"steps": self._account.steps, "networks": 0, "parameters": 0, "work": self._account.spent, "ranks": 1}
        return {"problem": self.problem.name, **self.settings.label(), "seed": self.settings.seed, **effort}


def grid_formulation(problem: Problem, settings: Settings, network: nn.Module | None = None) -> Formulation:
    """Formulate a problem for method=grid, or refuse it with the reason."""
    if network is not None:
        raise InputError("method=grid trains no network; leave out one or the other")
    if settings.trainer.get("devices", 1) != 1 or settings.trainer.get("num_nodes", 1) != 1:
        raise InputError("method=grid runs in one process; leave out trainer.devices and trainer.num_nodes")
    require_grid(formulation := formulate(problem, settings))
    return formulation


def run_of(
    problem: Problem, settings: Settings, network: nn.Module | None = None, earlier: Earlier | None = None
) -> Run:
    """Return the run that the settings ask for."""
    return (GridRun if settings.method.name == "grid" else Run)(problem, settings, network, earlier)
