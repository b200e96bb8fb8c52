"""The public LightningModule: the solver's module together with the callbacks that make it a method."""

from lightning.pytorch import Callback
from torch import nn

from lightning_pmsm.config.compose import configure
from lightning_pmsm.config.own_parts import own_network
from lightning_pmsm.config.settings import Settings
from lightning_pmsm.errors import InputError
from lightning_pmsm.estimation.verdict import Cause
from lightning_pmsm.formulations import formulate
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.results import trust
from lightning_pmsm.results.solution import Solution
from lightning_pmsm.solvers import BEFORE_TRAINING
from lightning_pmsm.solvers.base import Result, Task, in_turn
from lightning_pmsm.training.callbacks import own_callbacks, required_callbacks
from lightning_pmsm.training.module import NETWORK, SolverModule


class PMSMModule(SolverModule):
    """It trains `network`, the solution, or `potential`, whichever the DataModule's present phase names.

    `network` may be your own module from points to fields (n, F). It is differentiated by autograd. Any pilot's grids
    are solved as the module is made.

    >>> from lightning.pytorch import Trainer
    >>> module = pmsm.PMSMModule(problem, pmsm.configure(budget="smoke"))  # `problem` is from the example of `Problem`
    >>> trainer = Trainer(max_epochs=-1, accelerator="cpu", barebones=True)
    >>> trainer.fit(module, datamodule=pmsm.CollocationDataModule(problem))
    >>> module.solution().finished
    True
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings | None = None,
        network: nn.Module | None = None,
        *,
        task: Task | None = None,
        work: float | None = None,
    ) -> None:
        """A run gives the `task`, with the results of its other solvers, and the `work` that they have left."""
        settings = settings or configure()
        if settings.method.name == "grid":
            raise InputError("method=grid trains no network; call solve")
        named = [] if task else own_callbacks(settings)
        if task is None:
            network = own_network(settings, problem) if network is None else network
            solved = settings if network is None else settings.fixed()
            task = in_turn(BEFORE_TRAINING, Task(formulate(problem, solved), solved))
        super().__init__(task.formulation, settings, network, work)
        self._task, self._named = task, named

    def configure_callbacks(self) -> list[Callback]:
        """Return the callbacks that the settings name, and those of the method that the Trainer was not given."""
        given = [*self.trainer.callbacks, *self._named]  # type: ignore[attr-defined]
        required = required_callbacks(self.settings.controlled)
        return [*self._named, *(c for c in required if not any(isinstance(other, type(c)) for other in given))]

    def solution(self) -> Solution:
        """Return the best solution so far, on the CPU. Its `summary` has the verdict, which is found on first use."""
        solution, settings = self.answer(), self.run_settings
        short_of_work = bool(self.control and self.control.short_of_work)
        if not solution.finished:
            cause = Cause("the training has not reached its end")
            solution.summarise = lambda: trust.verdict_so_far(solution, settings, cause)
            return solution
        settles = self._task.is_settled and self._task.is_met_by(solution)
        solution = self._task.after(Result(NETWORK, solution, settles=settles)).best.solution or solution
        solution.summarise = lambda: trust.measure(solution, settings, short_of_work)
        return solution
