"""The interface of solvers, and the function that runs them in turn and keeps the best answer."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from torch import nn

from lightning_pmsm.config.settings import Settings
from lightning_pmsm.estimation.estimate import ErrorParts
from lightning_pmsm.estimation.measurement import Measurement
from lightning_pmsm.estimation.verdict import Check, allowed_error
from lightning_pmsm.formulations.base import Formulation
from lightning_pmsm.formulations.pilot import Pilot
from lightning_pmsm.results.overview import excess, output_entries
from lightning_pmsm.results.solution import Solution
from lightning_pmsm.results.stored import CLEARLY
from lightning_pmsm.smoothing import Smoothing


@dataclass(frozen=True)
class Result:
    """What one turn of a solver gives."""

    solver: str
    solution: Solution | None = None
    """The answer, with its measurements and checks. A solver that has given up has none."""
    work: float = 0.0
    """All that this solver has spent in its turns so far, in the units of budget.work."""
    pilot: Pilot | None = None
    """What it has learned of the solution, for the solvers that follow."""
    settles: bool = False
    """Whether the answer meets all tolerances, or shows that none can."""
    short_of_work: bool = False
    effort: Mapping[str, Any] = field(default_factory=dict)
    """Its entries in summary.json, such as `steps`."""

    @property
    def error(self) -> float:
        """The answer's estimated error, apart from what the noise in any data leaves open for every solver."""
        measured = self.solution.measured if self.solution else []
        return ErrorParts.of(measured).without_noise if measured else math.inf


@dataclass(frozen=True)
class Task:
    """A formulated problem with its settings, and the results of the solvers that have had their turn."""

    formulation: Formulation
    settings: Settings
    earlier: Solution | None = None
    """The answer of the run that this one extends in time."""
    results: tuple[Result, ...] = ()

    def after(self, result: Result) -> "Task":
        """Return the task that the next solver gets."""
        formulation = self.formulation.piloted_by(result.pilot) if result.pilot else self.formulation
        return replace(self, formulation=formulation, results=(*self.results, result))

    def latest(self, solver: str) -> Result | None:
        """Return the last result of the solver with that name."""
        return next((result for result in reversed(self.results) if result.solver == solver), None)

    @property
    def is_settled(self) -> bool:
        return any(result.settles for result in self.results)

    def work_of_all(self, but: str = "") -> float:
        """Return the work that the solvers have spent, perhaps without one of them."""
        return sum({result.solver: result.work for result in self.results if result.solver != but}.values())

    @property
    def best(self) -> Result:
        """The latest answer that no other is clearly better than. One that settles the task goes before all others."""
        answers = [result for result in self.results if result.solution and result.settles == self.is_settled]
        least = min(result.error for result in answers)
        return next(result for result in reversed(answers) if not result.error > CLEARLY * least)

    def answer(
        self, solver: str, fields: nn.Module, measurement: Measurement, checks: Sequence[Check] = ()
    ) -> Solution:
        """Make the solution whose `fields` solve the equations as they were written, over the whole forward time."""
        label = {key: value for key, value in self.settings.label().items() if key != "samples"}
        label |= self.formulation.pilot.label | {"answer": solver, "seed": str(self.settings.seed)}
        solution = Solution(replace(self.formulation, smoothing=Smoothing()), [fields], [], label)
        solution.measured, solution.checks = [measurement], list(checks)
        return solution

    def is_met_by(self, solution: Solution) -> bool:
        """Tell whether an answer's estimated errors meet the tolerance, and those of the outputs."""
        if not Result("", solution).error <= allowed_error(self.settings.tolerance):
            return False
        return excess(output_entries(solution, only_with_tolerance=True))[0] <= 1


class Solver(ABC):
    """A way to solve problems. It keeps no state of its own, so that a run can replay its results."""

    name: ClassVar[str]
    """Results say `answer=` this."""
    on_all_ranks: ClassVar[bool] = False
    """Whether it shares its work among the ranks. Otherwise the first one solves for all."""

    @abstractmethod
    def objection(self, task: Task) -> str:
        """Say why it does not take its turn at a task, or nothing if it does."""

    @abstractmethod
    def solve(self, task: Task) -> Result:
        """Take its turn."""

    def describe(self, task: Task) -> list[str]:
        """Return the lines in which `pmsm check` says what it would do."""
        return []


Turn = Callable[[Solver, Task], Result]


def in_turn(solvers: Iterable[Solver], task: Task, turn: Turn = lambda solver, task: solver.solve(task)) -> Task:
    """Let each solver that takes the task have its `turn`. The answer is the `best` of the task that is returned."""
    for solver in solvers:
        if not solver.objection(task):
            task = task.after(turn(solver, task))
    return task
