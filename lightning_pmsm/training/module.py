"""The LightningModule: both networks, their losses and their optimizers."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from lightning_pmsm.config.compose import configure
from lightning_pmsm.config.settings import Settings
from lightning_pmsm.control.defaults import Defaults
from lightning_pmsm.control.density import density_of
from lightning_pmsm.control.envelope import Envelope
from lightning_pmsm.control.error_equation import ErrorEquation, ErrorField
from lightning_pmsm.control.first_guess import choose_defaults
from lightning_pmsm.control.measurement import measure_piece
from lightning_pmsm.control.residuals import Residuals, held_out_residuals
from lightning_pmsm.control.state import State
from lightning_pmsm.control.terms import as_solved, density_terms, loss_terms, smoothing_terms
from lightning_pmsm.errors import InputError, TrainingError
from lightning_pmsm.memory import keep_freed_memory
from lightning_pmsm.networks import reshaping
from lightning_pmsm.networks.density import DensityNetwork, part_of
from lightning_pmsm.networks.fitted import FittedNetwork, of_the_fields
from lightning_pmsm.networks.jets import trainable
from lightning_pmsm.networks.mlp import CorrectedNetwork, SolutionNetwork
from lightning_pmsm.optim.objective import Objective, Term
from lightning_pmsm.optim.world import World
from lightning_pmsm.problem.domain import mirrored
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.results import stored
from lightning_pmsm.results.solution import Solution
from lightning_pmsm.results.versions import FORMAT_VERSION
from lightning_pmsm.sampling.monitor import Monitor
from lightning_pmsm.sampling.region import INTERIOR
from lightning_pmsm.sampling.rows import Rows
from lightning_pmsm.training.builder import NetworkBuilder
from lightning_pmsm.training.data import CollocationDataModule
from lightning_pmsm.training.exchange import world_of
from lightning_pmsm.training.optimizers import build_optimizer, descend, restart
from lightning_pmsm.training.own_network import require_usable
from lightning_pmsm.training.pieces import Candidate, Handover, Pieces, frozen
from lightning_pmsm.training.planning import Planner, for_settings
from lightning_pmsm.training.schedule import Phase, Schedule
from lightning_pmsm.training.velocity import VelocityLoss

_MAIN, _POTENTIAL, _REFINEMENT = range(3)


class SolverModule(LightningModule):
    """The networks of a run: the one in training, the potential, and those of the pieces that are finished."""

    anchored: Tensor

    def __init__(
        self,
        problem: Problem,
        settings: Settings | None = None,
        network: nn.Module | None = None,
        *,
        defaults: Defaults | None = None,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.posed, self.given_settings = problem, settings or configure()
        self.settings = self.given_settings if network is None else self.given_settings.fixed()
        self.scales = self.defaults = defaults or choose_defaults(problem)
        self.use_smoothing(for_settings(problem, self.defaults, self.settings))
        self._first_schedule = Schedule.of(self.problem.time, self.defaults, self.settings)
        span = self.problem.time if self.planner else self._first_schedule.span(0)
        self._own_network = network is not None
        self.network = (
            self._builder.new(span, 0) if network is None else require_usable(network.cpu().double(), problem)
        )
        self.potential = self._builder.potential(span, 0)
        self.reference = frozen(self.network)
        self.register_buffer("anchored", torch.tensor(False, device="cpu"))
        self.pieces = Pieces()
        self.control: State | None = None
        self.fallback: dict[str, Any] | None = None
        """See fallback.py."""
        self.losses: dict[str, float] = {}
        self.rows = 0
        self.world = World()
        """The processes of the running fit."""
        self._objective: tuple[list[Tensor], Objective | VelocityLoss] | None = None
        self.to(torch.float32 if self.settings.single_precision else torch.float64)

    def use_smoothing(self, defaults: Defaults) -> None:
        """Set the problem that is solved from now on: the posed one, forward in time and smoothed as these say."""
        self.defaults, self.scales = defaults, replace(self.scales, viscosity=defaults.viscosity)
        self.problem = as_solved(self.posed, self.defaults)
        self.planner = Planner(self.problem, self.defaults, self.settings) if self.settings.controlled else None

    @property
    def _builder(self) -> NetworkBuilder:
        return NetworkBuilder(self.posed, self.problem, self.settings, self.defaults, self.planner)

    def rebuilt(self, state: dict[str, Tensor]) -> nn.Module:
        """A built-in network in the shape of a saved state."""
        return reshaping.restored(self.problem.box, self.settings.network.quadratic, state)

    @property
    def template(self) -> Tensor:
        """An empty tensor with the device and dtype that every other one follows."""
        return self.potential.output.new_empty(0)

    @property
    def data(self) -> CollocationDataModule:
        """The DataModule of the running fit."""
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, CollocationDataModule):
            raise InputError("call trainer.fit(module, datamodule=CollocationDataModule(problem))")
        return data

    @property
    def schedule(self) -> Schedule:
        """The time axis and phases, as far as they are planned."""
        return self._first_schedule if self._trainer is None else self.data.schedule

    @property
    def monitor(self) -> Monitor:
        """The monitor in the present scales."""
        return self.scales.monitor_for(self.problem)

    def forward(self, points: Tensor) -> Tensor:
        """Fields (n, F) at points (n, d + 1), from the network now in training."""
        points = self.problem.box.padded(points)
        return self.network(mirrored(points) if self.posed.backward else points)[:, : len(self.problem.outputs)]

    def solution(self) -> Solution:
        """A copy of the best solution so far, on the CPU."""
        present = stored.solution_entry(self.present_solution())
        entry = stored.best_entry(present, self.fallback and self.fallback["solution"])
        solution = stored.solution_from(entry, self.posed, self.network if self._own_network else None)
        solution.finished = self._trainer is not None and self.data.finished
        return solution

    @property
    def label(self) -> dict[str, str]:
        """What is run."""
        label = self.settings.label() | ({"network": "density"} if self.defaults.density else {})
        return label | ({"span": "at_once"} if self.defaults.at_once else {})

    def present_solution(self) -> Solution:
        """The pieces of the present pass, without a copy."""
        label = self.label | {"seed": str(self.settings.seed)}
        solution = Solution(self.posed, self.pieces.whole(self.network), self.defaults, label)
        solution.measured = self.pieces.measured
        reached = self.problem.time[0] if self._trainer is None else self.data.position.reached
        solution.reached = self.problem.direction * reached + 0.0
        return solution

    def terms(self) -> dict[str, Term]:
        """The loss terms, with the frozen reference in place of the initial condition while there is one."""
        weight, reference = self.settings.budget.condition_weight, self.reference if self.anchored else None
        if self.defaults.density:
            start, end = self.schedule.span(self.data.phase.piece) if self.schedule.pieces else self.problem.time
            return density_terms(self.problem, end - start, reference)
        problem = as_solved(self.posed, self._smoothing) if self.defaults.smooths else self.problem
        return loss_terms(problem, self.scales, weight, reference, self.envelope())

    @property
    def _smoothing(self) -> Defaults:
        """That of the present step: broader than the run's own while a jump is eased in, thinner once sharpened."""
        if self.control is None or self._trainer is None:
            return self.defaults
        return self.defaults.thinned(self.control.halvings - self.data.position.halvings)

    @property
    def handover(self) -> Handover:
        """What the present piece starts from."""
        return self.pieces.handover(self._smoothing.viscosity)

    def envelope(self) -> Envelope | None:
        """The weights of the present piece's residuals, where they are not even."""
        if self.planner is None or self._trainer is None or not self.schedule.pieces:
            return None
        return Envelope.of(self.problem, self.scales, self.schedule.span(self.data.phase.piece))

    def score(self, name: str, points: Tensor) -> Tensor:
        """The size (n,) of one term's scaled residual; zero where it is not finite."""
        term = self.terms()[name]
        return self.world.map(partial(term.score, self.network), points) if len(points) else points.new_zeros(0)

    def held_out(self, n: int) -> Residuals:
        """The residuals on the training window, at n points from a stream that training never draws on."""
        data = self.data
        window = data.window(data.phase.first, data.phase.last)
        return held_out_residuals(self.network, self.terms(), window, n // 2, data.random("held out"))

    def anchor_to(self, network: nn.Module | None) -> None:
        """Freeze a copy of `network` as the initial condition, or with None return to the true one."""
        self.anchored.fill_(network is not None)
        if network is not None:
            self.reference = frozen(network).to(self.template)

    def use_scales(self, scales: Defaults) -> None:
        """Weigh the losses by these scales, and express the network in them."""
        network, fields = of_the_fields(self.network), len(self.problem.fields)
        assert isinstance(network, SolutionNetwork)
        reshaping.rescale(network, scales.offset[:fields], scales.scale[:fields])
        self.scales = scales

    def start_piece(self, phase: Phase) -> None:
        """Set the last piece aside if this is the next, drop those that are solved again, and start new networks."""
        pieces, span = self.pieces, self.schedule.span(phase.piece)
        tried = None if phase.piece > len(pieces.networks) else [*pieces.networks, self.network][phase.piece]
        if tried is None:
            pieces.finish(self.network, span[0])
        pieces.keep(phase.piece)
        key, retried = self.data.position.phase if self.planner else phase.piece, None if phase.afresh else tried
        if self.planner and (source := retried or self.handover.network):
            self.network = self._builder.following(source, span, key, phase.level, same_start=retried is not None)
        elif not self._own_network:
            self.network, self.scales = self._builder.new(span, key, phase.level), self.defaults
        self.network.to(self.template)
        self.potential.load_state_dict(self._builder.potential(span, key).state_dict())
        for k, optimizer in enumerate(self.trainer.optimizers):
            restart(optimizer, trainable(self.potential if k == _POTENTIAL else self.network))

    def optimizer_for(self, phase: Phase) -> Any:
        """Lightning's wrapper of the optimizer that a phase steps."""
        apart = phase.stage == "refinement" and self.settings.refinement is not None
        return self.optimizers()[_POTENTIAL if phase.network == "potential" else _REFINEMENT if apart else _MAIN]  # type: ignore[index]

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        main, *refinement = (
            build_optimizer(trainable(self.network), s)
            for s in (self.settings.optimizer, self.settings.refinement)
            if s
        )
        return [main, torch.optim.Adam(self.potential.parameters(), self.settings.sampler.potential_lr), *refinement]

    def setup(self, stage: str) -> None:
        self.world = world_of(self.trainer)
        self.data.require_same(self.problem, self.given_settings)
        self.data.prepare(self.problem, self.settings, self._first_schedule, self.score)
        self.data.ensemble = density_of(self.posed).ensemble if self.defaults.density else None

    def teardown(self, stage: str) -> None:
        self.world = World()

    def on_fit_start(self) -> None:
        keep_freed_memory()
        self.data.start(self.template, self.defaults.monitor_for(self.problem))
        self.reference.eval()
        self.pieces.move_to(self.template)

    def on_train_epoch_start(self) -> None:
        self.data.shocked = self._scaled_fields if self.defaults.viscosity else None

    @torch.no_grad()
    def _scaled_fields(self, points: Tensor) -> Tensor:
        return self.network(points) / points.new_tensor(self.scales.scale)

    def on_train_epoch_end(self) -> None:
        """Runs after the callbacks have closed a phase and before a checkpoint is saved."""
        data = self.data
        if data.phase_done:
            data.next_phase()
        self._objective, data.paused = None, False
        if data.finished:
            self.trainer.should_stop = True

    def training_step(self, batch: Rows, batch_idx: int) -> None:
        phase = self.data.phase
        if phase.stage == "correction":
            self._correct(batch)
        else:
            self._descend(batch, phase)
        self.rows = sum(len(points) for points in batch.values())
        terms = self.terms()
        rows = sum(len(points) * len(terms[name].operator) for name, points in batch.items() if name in terms)
        self.data.count_step(self.planner.work(phase, rows) if self.planner else 0.0)

    def _descend(self, batch: Rows, phase: Phase) -> None:
        objective, optimizer = self._objective_on(batch, phase), self.optimizer_for(phase)
        if isinstance(objective, VelocityLoss):
            loss = self.data.sampler.fit_velocity(objective, optimizer)
        else:
            loss = descend(optimizer, objective)
        self.losses = dict(zip(objective.names, objective.losses.tolist(), strict=True))
        if not loss.isfinite():
            raise TrainingError(self._failure())

    @torch.no_grad()
    def _correct(self, batch: Rows) -> None:
        """Solve the error equation, take the error off a copy of the network, and measure what is left."""
        assert isinstance(self.network, SolutionNetwork | DensityNetwork | FittedNetwork)
        data, terms = self.data, self.terms()
        network = (
            CorrectedNetwork(self.network) if isinstance(self.network, SolutionNetwork) else self.network.corrected()
        )
        equation = ErrorEquation(network, terms, batch, data.other_rows(), self.world)
        equation.correct()
        self.losses = {}
        errors = self.handover.errors
        inherited = None if errors is None else ErrorField(self.reference, errors.to(self.template), world=self.world)
        window, random = data.window(data.phase.first, data.phase.last), data.random("measure", data.position.phase)
        smoothing = self._smoothing
        added = smoothing_terms(self.posed, smoothing)
        measurement, field = measure_piece(self.problem, equation, terms, window, inherited, random, added)
        measurement = replace(measurement, viscosity=smoothing.viscosity, rounding=smoothing.rounding)
        measurement = self.trainer.strategy.broadcast(measurement)
        self.pieces.offer(Candidate(network.requires_grad_(False), measurement, field.changes))

    def _failure(self) -> str:
        name = max(self.losses, key=lambda n: self.losses[n] if math.isfinite(self.losses[n]) else math.inf)
        what = "the gradient of" if math.isfinite(self.losses[name]) else "the loss term"
        risky = name == INTERIOR and self.problem.equations.may_be_undefined
        hint = "; if a field comes near zero under a root or logarithm, write abs(u) or max(u, 1e-9) there" * risky
        return f"{what} '{name}' is not finite {self.data.where()}{hint}"

    def _objective_on(self, batch: Rows, phase: Phase) -> Objective | VelocityLoss:
        """The loss on a batch. On the same points as before, all that does not depend on the weights is reused."""
        points = list(batch.values())
        if self._objective is None or any(a is not b for a, b in zip(points, self._objective[0], strict=True)):
            if phase.network == "potential":
                self._objective = (points, self._velocity_loss(batch, phase))
            else:
                terms = self.terms()
                sets = [(terms[name], rows) for name, rows in batch.items()]
                objective = Objective(self.network, sets, self.world, self.planner is not None, self.data.weights)
                self._objective = (points, objective)
        return self._objective[1]

    def _velocity_loss(self, batch: Rows, phase: Phase) -> VelocityLoss:
        carried = self.data.sampler.carried(self.network, self.scales, batch)
        times = self.data.window(phase.first, phase.last).times if phase.conserve else None
        start, end = self.schedule.span(phase.piece)
        weight = self.settings.sampler.neumann_weight
        return VelocityLoss(self.potential, carried, batch, times, self.problem.box, end - start, weight, self.world)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add what `load` needs. Lightning's loop counters go: the DataModule's position replaces them."""
        checkpoint.pop("loops", None)
        checkpoint |= {
            "format_version": FORMAT_VERSION,
            "settings": self.settings.numerical(),
            "solution": stored.solution_entry(self.present_solution()),
            "finished": self.data.finished,
            "control": None,
        }
        if self.control:
            checkpoint["control"] = {
                "state": self.control.to_dict(),
                "scales": self.scales.to_dict(),
                "fallback": self.fallback,
            } | self.pieces.errors()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Networks may have grown, so they are made anew in their saved shapes before Lightning fills them."""
        checkpoint |= stored.migrated(checkpoint)
        entry, control = checkpoint["solution"], checkpoint["control"]
        saved = stored.solution_from(entry, self.posed, self.network if self._own_network else None)
        self.pieces = Pieces.restored(saved, control or {}, self.rebuilt)
        if control is None:
            return
        self.control, self.fallback = State.from_dict(control["state"]), control.get("fallback")
        self.scales = replace(Defaults.from_dict(control["scales"]), jumps=self.defaults.jumps)
        self.use_smoothing(replace(self.defaults, viscosity=self.defaults.viscosity or saved.defaults.viscosity))
        for name in ("network", "reference"):
            setattr(self, name, self.rebuilt(part_of(checkpoint["state_dict"], name)))
        self.reference.requires_grad_(False)
