"""What the formulations without walls share, whether their rows are residuals or the costs of a closed loop."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor, nn

from lightning_pmsm.analysis.scales import Scales
from lightning_pmsm.estimation.measurement import Measurement
from lightning_pmsm.estimation.verdict import Check, Circumstances, stalled
from lightning_pmsm.formulations.parts.base import Part
from lightning_pmsm.formulations.parts.course import AllAtOnce
from lightning_pmsm.formulations.parts.examiner import Examiner
from lightning_pmsm.formulations.parts.loss import Loss
from lightning_pmsm.formulations.parts.placement import Placement
from lightning_pmsm.formulations.paths.features import Levels
from lightning_pmsm.formulations.paths.policies import Policies
from lightning_pmsm.formulations.paths.process import Process
from lightning_pmsm.formulations.paths.rare import RareEvents
from lightning_pmsm.formulations.paths.reading import equation_of
from lightning_pmsm.formulations.weights import ResidualWeights
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import approximation
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.optim.terms import Term
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.region import INTERIOR
from lightning_pmsm.sampling.rows import Rows, RowSource, Score, Window
from lightning_pmsm.sampling.trajectories import Trajectories

SLICES, _POINTS = 12, 1000


@cached_on_problem
def process_for(problem: Problem) -> Process:
    return Process(equation_of(problem))


@cached_on_problem
def witnesses_of(problem: Problem) -> tuple[RareEvents, Policies]:
    levels = Levels(process_for(problem))
    return RareEvents.of(levels), Policies(levels)


class _OfAProcess(Part):
    @property
    def process(self) -> Process:
        """The process whose paths the rows lie on."""
        return process_for(self.posed.forward)


class PathLoss(_OfAProcess, Loss):
    """It has one term, since the network holds the data by its form."""

    @property
    @abstractmethod
    def _term(self) -> Term: ...

    def residual_weights(self, scales: Scales, span: Span | None) -> None:
        return None

    def terms(
        self,
        scales: Scales,
        span: Span | None,
        reference: nn.Module | None = None,
        condition_weight: float = 1.0,
        weights: ResidualWeights | None = None,
    ) -> dict[str, Term]:
        return {INTERIOR: self._term}

    def measured_scales(
        self, network: nn.Module, source: RowSource, span: Span | None, random: Random, **options: Any
    ) -> Scales:
        return self.guess.scales

    @property
    def starts_on_conditions(self) -> bool:
        """The base is a fair solution from the first step on."""
        return False


@dataclass(frozen=True, kw_only=True)
class InTheFocus(Window):
    """Slices whose points are even in the focus, whatever the residual is."""

    process: Process

    def anywhere(self, name: str, n: int, random: Random) -> Tensor:
        return self.process.in_focus(n, self.process.span, random)

    def near_structure(self, name: str, n: int, random: Random) -> Tensor:
        return self.anywhere(name, n, random)

    def fresh(
        self,
        counts: Mapping[str, int],
        random: Random,
        hard_share: float = 0.0,
        score: Score | None = None,
        earlier: Rows | None = None,
    ) -> tuple[Rows, Rows]:
        """Draw no row by its residual, which counts only as often as paths meet it."""
        return {INTERIOR: self.anywhere(INTERIOR, counts[INTERIOR], random)}, {}


class PathPlacement(_OfAProcess, Placement):
    learns_velocity = False
    source: ClassVar[type[InTheFocus]] = InTheFocus

    def place_samples(self, trajectories: Trajectories, seeds: int, random: Random, burn_in: int) -> Tensor:
        return self._paths(trajectories.times[:1], seeds)[0]

    def fill_paths(self, trajectories: Trajectories) -> None:
        trajectories.x[:] = self._paths(trajectories.times, trajectories.x.shape[1])

    def _paths(self, times: Tensor, count: int) -> Tensor:
        """Return the positions (T, count, d) at these times of paths that no control steers, for the figures."""
        random, end = Random("paths", template=times), self.process.span[1]
        starts = self.process.in_focus(count, (end, end), random)
        return self.process.walk(starts, times.flip(0)[:, None].expand(-1, count), random)[:, :, :-1].flip(0)

    def row_source(self, window: Window) -> Window:
        slices = (window.trajectories, (), window.first, window.last, window.anchors)
        return self.source(*slices, network=window.network, process=self.process)

    def sources_for_review(self, networks: Piecewise, random: Random) -> Iterator[tuple[nn.Module, RowSource]]:
        network, times = approximation(networks.networks[0]).varying(), networks.handovers.new_tensor(self.process.span)
        slices = Trajectories.empty(self.problem.box, times, 0)
        yield network, self.row_source(Window(slices, (), 0, 1, self._paths(times[:1], _POINTS)[0], network=network))


class PathCourse(AllAtOnce):
    @property
    def overdetermined(self) -> bool:
        return False


class PathExaminer(_OfAProcess, Examiner):
    """The checks for a box do not apply."""

    def objections(self) -> list[str]:
        return []

    def notes(self) -> list[str]:
        return []

    def network_checks(self, networks: Piecewise, measured: Sequence[Measurement], run: Circumstances) -> list[Check]:
        return []

    def checks(self, measured: Sequence[Measurement], run: Circumstances) -> list[Check]:
        return [stalled(run, measured, "more steps")]
