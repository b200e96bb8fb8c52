"""The solvers of a run, and their turns: on which ranks they work, and how their results outlast an interruption."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from lightning_pmsm.formulations.pilot import PILOTS
from lightning_pmsm.grid.answer import GridAnswer
from lightning_pmsm.networks.saving import restored
from lightning_pmsm.records import from_plain, to_plain
from lightning_pmsm.results import stored
from lightning_pmsm.results.versions import FORMAT_VERSION
from lightning_pmsm.runs.neural import Network, Workshop
from lightning_pmsm.solvers import BEFORE_TRAINING
from lightning_pmsm.solvers.base import Result, Solver, Task
from lightning_pmsm.solvers.grids import FinerGrids


def solvers_in(workshop: Workshop) -> list[Solver]:
    """Return the solvers in the order of their turns. Each says for itself whether it is needed."""
    return [*BEFORE_TRAINING, Network(workshop), FinerGrids(), Network(workshop, last_turn=True)]


@dataclass(frozen=True)
class Journal:
    """It writes each result to the run folder, and gives that back in place of the same turn in a resumed run."""

    workshop: Workshop

    def turn(self, solver: Solver, task: Task) -> Result:
        """Let a solver take its turn, unless it has, and give all ranks its result."""
        path, on_first_rank = self.workshop.folder.turn(len(task.results)), self.workshop.on_first_rank

        def recorded(result: Result) -> dict[str, Any]:
            stored.write_checkpoint(path, state := _saved(result))
            return state

        if (state := on_first_rank(lambda: stored.read_checkpoint(path) if path.exists() else None)) is None:
            if solver.on_all_ranks:
                state = on_first_rank(partial(recorded, solver.solve(task)))
            else:
                state = on_first_rank(lambda: recorded(solver.solve(task)))
        with stored.damage_reported(path):
            return self._restored(state, task)

    def _restored(self, state: dict[str, Any], task: Task) -> Result:
        problem, result = task.formulation.posed, Result(**state["result"])
        if state["solution"]:
            result = replace(result, solution=stored.solution_from(state["solution"], problem, self.workshop.network))
        if state["pilot"] is None:
            return result
        name, report, grids = state["pilot"]
        box, report = problem.forward.box.bare, from_plain(PILOTS[name].record, report)
        functions: list[Any] = [restored(box, False, saved) for saved in grids[:2]]
        answer = GridAnswer(functions[0], functions[1], grids[2], report) if grids else None
        return replace(result, pilot=PILOTS[name](report, task.formulation.unsmoothed, answer))


def _saved(result: Result) -> dict[str, Any]:
    solution, pilot = result.solution, result.pilot
    grids = pilot and pilot.grids
    functions = (dict(grids.fine.state_dict()), dict(grids.coarse.state_dict()), grids.factor) if grids else ()
    return {
        "format_version": FORMAT_VERSION,
        "result": vars(result) | {"solution": None, "pilot": None},
        "solution": solution and stored.entry_of(solution),
        "pilot": pilot and (pilot.name, to_plain(pilot.report), functions),
    }
