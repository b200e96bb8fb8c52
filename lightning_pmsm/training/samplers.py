"""The two samplers. Whatever differs between them is here."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from lightning_pmsm.analysis.scales import Scales
from lightning_pmsm.config.settings import Settings
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling import transport
from lightning_pmsm.sampling.batches import evenly
from lightning_pmsm.sampling.region import INTERIOR
from lightning_pmsm.sampling.rows import Rows, Score, Window
from lightning_pmsm.training.optimizers import descend
from lightning_pmsm.training.velocity import PARTICLES, UNIFORM, WALLS, Carried, VelocityLoss


@dataclass(frozen=True)
class Request:
    """What a sampler may use to draw the rows of one step."""

    window: Window
    particles: int
    """How many of the slots hold particles to train on."""
    counts: dict[str, int]
    """The points for each term, if they are drawn anew."""
    score: Score
    hard: Rows
    """The rows with the largest residuals at the last step."""


class Sampler(ABC):
    """Where the points come from, what the velocity carries, and how it is fitted."""

    redraws: bool
    """Whether every step has new rows. If not, a phase keeps its first ones."""
    rows_setting: str
    """The settings that decide how many points a step has."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings, self.budget = problem, settings, settings.budget

    @abstractmethod
    def points(self, slices: int) -> int:
        """Return the most points that a step on so many slices has."""

    @abstractmethod
    def rows(self, request: Request, step_stream: Random, run_stream: Random) -> tuple[Rows, Rows]:
        """Draw the solution's rows, and tell the hard ones. `run_stream` is the same at every step."""

    @abstractmethod
    def velocity_rows(self, window: Window, phase_stream: Random, run_stream: Random) -> Rows:
        """Draw the points on which the potential is fitted."""

    @abstractmethod
    def carried(self, network: nn.Module, scales: Scales, rows: Rows) -> Carried:
        """Return the quantity whose square the velocity is to carry."""

    @abstractmethod
    def fit_velocity(self, loss: VelocityLoss, optimizer: Any) -> Tensor:
        """Take one step on the potential, with its optimizer or without, and return the loss."""

    def _on_slices(self, window: Window, random: Random, particles: Rows) -> Rows:
        """Draw S_u on the window's slices, and points on the walls if the flux through them is penalised."""
        box, budget = self.problem.box, self.budget
        rows = {UNIFORM: box.kept_inside(window.on_each_slice(box.sample(budget.uniform_points, random)))} | particles
        if self.settings.sampler.neumann_weight and box.walls:
            x = box.onto(box.walls, box.sample(budget.boundary_points, random), random)
            rows[WALLS] = window.on_each_slice(x)
        return rows


class PaperSampler(Sampler):
    """The points are fixed on the time slices. The velocity carries the residual, and is trained by Adam."""

    redraws = False
    rows_setting = "budget.uniform_points or budget.particles"

    def points(self, slices: int) -> int:
        budget = self.budget
        at_start = budget.initial_points + budget.uniform_at_start
        return slices * (budget.particles + budget.uniform_points + budget.boundary_points) + at_start

    def rows(self, request: Request, step_stream: Random, run_stream: Random) -> tuple[Rows, Rows]:
        budget = self.budget
        counts = (
            request.particles,
            budget.uniform_points,
            budget.initial_points * bool(self.problem.start),
            budget.uniform_at_start,
            budget.boundary_points,
        )
        return request.window.fixed(*counts, run_stream), {}

    def velocity_rows(self, window: Window, phase_stream: Random, run_stream: Random) -> Rows:
        return self._on_slices(window, run_stream, {})

    def carried(self, network: nn.Module, scales: Scales, rows: Rows) -> Carried:
        sizes, points = scales.residual_scales[INTERIOR], rows[UNIFORM]
        return Carried(points, *transport.residual_and_slopes(self.problem.equations, sizes, network, points), True)

    def fit_velocity(self, loss: VelocityLoss, optimizer: Any) -> Tensor:
        return descend(optimizer, loss)


class TrackedSampler(Sampler):
    """Every step has new rows. The velocity carries the solution, and one least-squares solve fits it."""

    redraws = True
    rows_setting = "budget.rows"

    def points(self, slices: int) -> int:
        return 2 * (self.budget.rows + self.budget.condition_rows)

    def rows(self, request: Request, step_stream: Random, run_stream: Random) -> tuple[Rows, Rows]:
        share = self.settings.sampler.resample
        return request.window.fresh(request.counts, step_stream, share, request.score, request.hard)

    def velocity_rows(self, window: Window, phase_stream: Random, run_stream: Random) -> Rows:
        particles = window.trajectories.on_slices(window.first, window.last)
        rows = self._on_slices(window, phase_stream, {PARTICLES: particles})
        return evenly(rows, self.budget.uniform_points, phase_stream) if self.settings.controlled else rows

    def carried(self, network: nn.Module, scales: Scales, rows: Rows) -> Carried:
        points, monitor = torch.cat([rows[UNIFORM], rows[PARTICLES]]), scales.monitor_for(self.problem)
        return Carried(points, *transport.solution_and_slopes(network, monitor, points), monitor.kind == "value")

    def fit_velocity(self, loss: VelocityLoss, optimizer: Any) -> Tensor:
        return loss.fit_output_layer()


def sampler_for(problem: Problem, settings: Settings) -> Sampler:
    """Make the sampler that the settings name."""
    return {"paper": PaperSampler, "tracked": TrackedSampler}[settings.sampler.name](problem, settings)
