"""The LightningModule: both networks, their losses and their optimizers."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, cast

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from lightning_pmsm.analysis.scales import Scales
from lightning_pmsm.config.settings import Settings
from lightning_pmsm.control.state import State
from lightning_pmsm.errors import InputError, TrainingError
from lightning_pmsm.estimation.defect_correction import ErrorField
from lightning_pmsm.estimation.residuals import Residuals, held_out_residuals
from lightning_pmsm.estimation.verdict import DEFAULT_TOLERANCE
from lightning_pmsm.formulations.base import Formulation
from lightning_pmsm.formulations.families import FinishedPiece
from lightning_pmsm.formulations.weights import ResidualWeights
from lightning_pmsm.geometry.axes import Span, duration_of, mirrored, start_of
from lightning_pmsm.geometry.constants import constant
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.memory import keep_freed_memory
from lightning_pmsm.methods import Phase
from lightning_pmsm.networks.approximation import approximation, evaluate_jets, frozen, part_of
from lightning_pmsm.networks.jets.interface import trainable
from lightning_pmsm.networks.potential import PotentialNetwork
from lightning_pmsm.networks.saving import restored
from lightning_pmsm.optim.gauss_newton import assign
from lightning_pmsm.optim.objective import Objective
from lightning_pmsm.optim.terms import Term
from lightning_pmsm.optim.world import World
from lightning_pmsm.records import from_plain, to_plain
from lightning_pmsm.results import stored
from lightning_pmsm.results.solution import Solution
from lightning_pmsm.results.versions import FORMAT_VERSION, migrated
from lightning_pmsm.sampling.monitor import Monitor
from lightning_pmsm.sampling.region import INTERIOR
from lightning_pmsm.sampling.rows import Rows
from lightning_pmsm.smoothing import Smoothing
from lightning_pmsm.symbolic.basis import Basis
from lightning_pmsm.training.correction import corrected
from lightning_pmsm.training.data import CollocationDataModule
from lightning_pmsm.training.drawing import Batch
from lightning_pmsm.training.optimizers import build_optimizer, descend, hand_over, restart
from lightning_pmsm.training.own_network import require_usable
from lightning_pmsm.training.pieces import Handover, Pieces
from lightning_pmsm.training.planning import planner_for
from lightning_pmsm.training.position import Aim
from lightning_pmsm.training.schedule import Schedule
from lightning_pmsm.training.velocity import VelocityLoss

NETWORK = "network_on_equations"
"""The name of this solver in results."""
_MAIN, _POTENTIAL, _REFINEMENT = range(3)


class SolverModule(LightningModule):
    """The networks of a run: the one in training, the potential, and those of the pieces that are finished."""

    anchored: Tensor
    """Whether the frozen `reference` takes the place of the initial condition."""

    def __init__(
        self,
        formulation: Formulation,
        settings: Settings,
        network: nn.Module | None = None,
        work: float | None = None,
    ) -> None:
        """`work` takes the place of budget.work, of which other solvers may have had a part."""
        super().__init__()
        self.automatic_optimization = False
        self.posed, self.given_settings = formulation.posed, settings
        self._recorded = settings if network is None else settings.fixed()
        self.settings = self.run_settings = self._recorded.with_work(work) if work else self._recorded
        self.aim: Aim | None = None
        """What the outputs ask for. `settings` then have it in place of the tolerance and the work of the run."""
        self.fallback: dict[str, Any] | None = None
        """The best answer for the whole time that has been set aside; see fallback.py."""
        self.use_formulation(formulation)
        self.scales = self.formulation.guess.scales
        self.first_schedule = Schedule.of(self.formulation, self.settings)
        span = self.problem.span if self.planner else self.first_schedule.span(0)
        self._own_network = network is not None
        if network is None:
            self.network: nn.Module = self.networks.new(span, 0, Random(self.settings.seed, "network", 0))
        else:
            self.network = require_usable(network.cpu().double(), self.posed)
        self.potential = self._new_potential(span, 0)
        self.reference = frozen(self.network)
        self.register_buffer("anchored", torch.tensor(False, device="cpu"))
        self._is_anchored = False
        """The same, which the host can read without waiting for a GPU."""
        self.pieces = Pieces()
        self.control: State | None = None
        self.losses: dict[str, float] = {}
        self.rows = 0
        """The last step's losses by term, and its number of points."""
        self.report: dict[str, float] = {}
        """What callbacks have measured for the next logged row."""
        self.world = World()
        self._objective: tuple[list[Tensor], Objective | VelocityLoss] | None = None
        self.to(torch.float32 if self.settings.single_precision else torch.float64)

    def use_formulation(self, formulation: Formulation) -> None:
        """Solve the problem in this formulation from now on. There is a planner only under error control."""
        self.formulation, self.problem = formulation, formulation.problem
        self.networks = formulation.networks(self.settings)
        self.planner = planner_for(formulation, self.networks, self.settings, self.refined_pieces())

    def aim_at(self, aim: Aim | None) -> None:
        """Refine the answer that has been set aside toward this aim, or with None return to the run's own."""
        self.aim, self.settings = aim, aim.applied_to(self.run_settings) if aim else self.run_settings
        self.use_formulation(self.formulation)

    def refined_pieces(self) -> list[FinishedPiece]:
        """Return the networks of the answer that has been set aside, if the run refines it or it is nearly right."""
        if not self.fallback:
            return []
        if not self.settings.refinements and stored.estimated_error(self.fallback["solution"]) > DEFAULT_TOLERANCE:
            return []
        kept = stored.solution_from(self.fallback["solution"], self.posed)
        return self.networks.pieces_of(list(kept.network.networks), kept.measured)

    def _new_potential(self, span: Span | None, key: int) -> PotentialNetwork:
        random = Random(self.settings.seed, "potential", key)
        return PotentialNetwork(self.problem.box, span, self.settings.network.potential_width, random)

    def rebuilt(self, state: dict[str, Tensor]) -> nn.Module:
        """Make a built-in network from its saved state."""
        return restored(self.problem.box, self.settings.network.quadratic, state)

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
    def _attached(self) -> bool:
        try:
            return self.trainer is not None
        except RuntimeError:
            return False

    @property
    def schedule(self) -> Schedule:
        """The time axis and phases, as far as they are planned."""
        return self.data.schedule if self._attached else self.first_schedule

    @property
    def _in_a_piece(self) -> bool:
        return self._attached and bool(self.schedule.pieces)

    @property
    def span(self) -> Span | None:
        """The times of the present piece, or before there is one, of the whole problem."""
        return self.schedule.span(self.data.phase.piece) if self._in_a_piece else self.problem.span

    @property
    def monitor(self) -> Monitor:
        """The monitor in the present scales."""
        return self.scales.monitor_for(self.problem)

    @property
    def label(self) -> dict[str, str]:
        """What is run."""
        label = self.settings.label() | self.formulation.label
        return label | {"answer": NETWORK} if self.formulation.pilot.sees_all else label

    def effort(self) -> dict[str, Any]:
        """Return what summary.json says of the training so far."""
        position, control, last = self.data.position, self.control, self.network
        if self.pieces.candidate:  # The network in training may have grown since it gave the answer.
            last = approximation(self.pieces.candidate.network).varying()
        return {
            "steps": position.solution_steps,
            "networks": len(self.schedule.pieces),
            "parameters": sum(p.numel() for p in last.parameters() if p.requires_grad or last is self.network),
            "work": position.work,
            **({"retries": control.retries, "passes": control.passes} if control else {}),
            "training_seconds": position.seconds,
        }

    def forward(self, points: Tensor) -> Tensor:
        """Compute the fields (n, F) at points, from the network now in training."""
        return self.network(mirrored(points) if self.posed.backward else points)[:, : len(self.problem.real_outputs)]

    def answer(self) -> Solution:
        """Return a copy of the networks' best solution so far, on the CPU."""
        entry = stored.best_entry(self.present_entry(), self.fallback and self.fallback["solution"])
        solution = stored.solution_from(entry, self.posed, self.network if self._own_network else None)
        solution.finished = self._attached and self.data.finished
        return solution

    def present_entry(self) -> dict[str, Any]:
        """Return the pieces of the present pass as a checkpoint holds them."""
        label = self.label | {"seed": str(self.settings.seed)}
        reached = self.data.position.reached if self._attached else start_of(self.problem.span)
        networks = self.pieces.whole(self.network)
        return stored.solution_entry(
            self.formulation, networks, label, reached, self.pieces.measured, self.pieces.error_parts
        )

    # The loss

    @property
    def _in_this_step(self) -> Formulation:
        """The formulation with this step's smoothing: broader while a jump is eased in, and thinner once sharpened."""
        if self.control is None or not self._attached:
            return self.formulation
        return self.formulation.halved(self.control.halvings - self.data.position.halvings)

    @property
    def handover(self) -> Handover:
        """What the present piece starts from."""
        return self.pieces.handover(self._in_this_step.smoothing.shock_width)

    def residual_weights(self) -> ResidualWeights | None:
        """Return the weights of the present piece's residuals, which only error control uses."""
        return (
            self.formulation.loss.residual_weights(self.scales, self.span)
            if self.planner and self._in_a_piece
            else None
        )

    def terms(self) -> dict[str, Term]:
        """Return the loss terms of the present step."""
        reference, weight = self.reference if self._is_anchored else None, self.settings.budget.condition_weight
        return self._in_this_step.loss.terms(self.scales, self.span, reference, weight, self.residual_weights())

    def score(self, name: str, points: Tensor) -> Tensor:
        """Compute `own_score` at points that all ranks have. Each takes its share."""
        return self.world.map(partial(self.own_score, name), points)

    def own_score(self, name: str, points: Tensor) -> Tensor:
        """Compute the size (n,) of one term's scaled residual, which is zero where that is not finite."""
        return self.terms()[name].score(self.network, points) if len(points) else points.new_zeros(0)

    def scaled_fields(self, points: Tensor) -> Tensor:
        """Compute the fields over their scales."""
        return evaluate_jets(self.network, points, Basis())[0] / constant(self.scales.scale, points)

    def held_out(self, n: int) -> Residuals:
        """Measure the residuals on the training window, at n points from a stream that training never draws on."""
        return held_out_residuals(self.network, self.terms(), self.data.window(), n // 2, self.data.random("held out"))

    # What the callbacks do to the networks

    def anchor_to(self, network: nn.Module | None) -> None:
        """Freeze a copy of `network` as the initial condition, or with None return to the true one."""
        self._is_anchored = network is not None
        self.anchored.fill_(self._is_anchored)
        if network is not None:
            self.reference = frozen(network).to(self.template)

    def use_scales(self, scales: Scales) -> None:
        """Weigh the losses by these scales, and express the network in them."""
        approximation(self.network).rescale(scales.offset, scales.scale)
        self.scales = scales

    def start_piece(self, phase: Phase) -> None:
        """Set the last piece aside if this is the next, drop those that are solved again, and start new networks."""
        pieces, span = self.pieces, self.schedule.span(phase.piece)
        if phase.piece > len(pieces.networks):
            pieces.finish(self.network, self.schedule.times[phase.first])
            retried = None
        else:
            retried = None if phase.afresh else [*pieces.networks, self.network][phase.piece]
        pieces.keep(phase.piece)
        key = self.data.position.phase if self.planner else phase.piece
        random = Random(self.settings.seed, "network", key)
        same_span = retried or (self.planner and self.planner.fitted(span))
        if self.planner and (source := same_span or self.handover.network):
            self.network = self.networks.successor(
                source, span, phase.level, random, same_span is None, self.data.drawing.hardest_positions()
            )
        elif not self._own_network:
            self.network, self.scales = self.networks.new(span, phase.level, random), self.formulation.guess.scales
        self.network.to(self.template)
        self.potential.load_state_dict(self._new_potential(span, key).state_dict())
        for k, optimizer in enumerate(self.trainer.optimizers):
            restart(optimizer, trainable(self.potential if k == _POTENTIAL else self.network))

    def enlarge(self, phase: Phase) -> None:
        """Go on with the same function on a network of the phase's level, and with the same damping."""
        random = Random(self.settings.seed, "network", self.data.position.phase)
        hard = self.data.drawing.hardest_positions()
        self.network = self.networks.successor(self.network, self.span, phase.level, random, False, hard).to(
            self.template
        )
        for k, optimizer in enumerate(self.trainer.optimizers):
            if k != _POTENTIAL:
                hand_over(optimizer, trainable(self.network))

    def optimizer_for(self, phase: Phase) -> Any:
        """Return Lightning's wrapper of the optimizer that a phase steps."""
        optimizers = cast(list[Any], self.optimizers())
        if phase.network == "potential":
            return optimizers[_POTENTIAL]
        return optimizers[_REFINEMENT if phase.stage == "refinement" and self.settings.refinement else _MAIN]

    # Lightning's hooks

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        chosen = filter(None, (self.settings.optimizer, self.settings.refinement))
        main, *refinement = (build_optimizer(trainable(self.network), optimizer) for optimizer in chosen)
        return [main, torch.optim.Adam(self.potential.parameters(), self.settings.sampler.potential_lr), *refinement]

    def setup(self, stage: str) -> None:
        self.world = World.of_process_group() if self.trainer.world_size > 1 else World()
        self.data.serve(self)

    def teardown(self, stage: str) -> None:
        self.world = World()

    def on_fit_start(self) -> None:
        keep_freed_memory()
        self._is_anchored = bool(self.anchored)
        self.data.start()
        self.reference.eval()
        self.pieces.move_to(self.template)

    def on_train_epoch_end(self) -> None:
        """This runs after the callbacks have closed a phase, and before a checkpoint is saved."""
        self.data.end_epoch()
        self._objective = None
        if self.world.size > 1:  # Unlike devices round the same step differently.
            assign(parameters := trainable(self.network), self.world.agreed(parameters_to_vector(parameters).detach()))
        if self.data.finished:
            self.trainer.should_stop = True

    def training_step(self, batch: Batch, batch_idx: int) -> None:
        phase, self.losses = self.data.phase, {}
        if phase.stage == "correction":
            self._correct(batch.rows)
        elif batch.rows:
            self._descend(batch, phase)
        self.data.count_step(self._work_on(batch, phase))

    def _work_on(self, batch: Batch, phase: Phase) -> float:
        """Count a step's rows and work. Ranks may have left out different rows, so the first one's stand for each."""
        terms, ranks = self.terms(), self.world.size if batch.drawn_apart else 1
        self.rows = ranks * sum(len(points) for points in batch.rows.values())
        sets = [(terms[name], points) for name, points in batch.rows.items() if name in terms]
        rows = ranks * sum(len(points) * len(term.operator) for term, points in sets)
        nodes = ranks * sum(term.node_count(points) for term, points in sets if phase.network == "solution")
        work = self.networks.work(phase, rows or self.rows, nodes)
        return self.world.agreed(self.template.new_tensor([work])).item() if ranks > 1 else work

    def _descend(self, batch: Batch, phase: Phase) -> None:
        objective, optimizer = self._objective_on(batch, phase), self.optimizer_for(phase)
        if isinstance(objective, VelocityLoss):
            loss = self.data.sampler.fit_velocity(objective, optimizer)
        else:
            loss = descend(optimizer, objective)
        self.losses = dict(zip(objective.names, objective.losses.tolist(), strict=True))
        if not loss.isfinite():
            raise TrainingError(self._failure())

    def _correct(self, rows: Rows) -> None:
        """Offer the corrected network as this piece's answer, with the first rank's measurement of it."""
        formulation, errors = self._in_this_step, self.handover.errors
        inherited = None if errors is None else ErrorField(self.reference, errors.to(self.template), world=self.world)
        candidate = corrected(self.data, formulation, rows, inherited)
        measurement = self.trainer.strategy.broadcast(candidate.measurement)
        self.pieces.offer(replace(candidate, measurement=measurement), formulation.course.candidate_allowance)

    def _failure(self) -> str:
        name = max(self.losses, key=lambda n: self.losses[n] if math.isfinite(self.losses[n]) else math.inf)
        what = "the gradient of" if math.isfinite(self.losses[name]) else "the loss term"
        message = f"{what} '{name}' is not finite {self.data.where()}"
        if name == INTERIOR and self.problem.equations.may_be_undefined:
            message += "; if a field comes near zero under a root or logarithm, write abs(u) or max(u, 1e-9) there"
        return message

    def _objective_on(self, batch: Batch, phase: Phase) -> Objective | VelocityLoss:
        """Return the loss on a batch. On the same points as before, all that the weights do not change is reused."""
        points = list(batch.rows.values())
        if self._objective is None or any(a is not b for a, b in zip(points, self._objective[0], strict=True)):
            if phase.network == "potential":
                self._objective = (points, self._velocity_loss(batch.rows, phase))
            else:
                terms, robust = self.terms(), self.planner is not None
                sets = [(terms[name], rows) for name, rows in batch.rows.items()]
                objective = Objective(self.network, sets, self.world, robust, batch.weights, batch.drawn_apart)
                self._objective = (points, objective)
        return self._objective[1]

    def _velocity_loss(self, rows: Rows, phase: Phase) -> VelocityLoss:
        carried = self.data.sampler.carried(self.network, self.scales, rows)
        times = self.data.window().times if phase.conserve else None
        weight, duration = self.settings.sampler.neumann_weight, duration_of(self.span)
        return VelocityLoss(self.potential, carried, rows, times, self.problem.box, duration, weight, self.world)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add what `load` needs. Lightning's loop counters go, because the DataModule's position replaces them."""
        checkpoint.pop("loops", None)
        checkpoint |= {
            "format_version": FORMAT_VERSION,
            "settings": self._recorded.numerical(),
            "effort": self.effort(),
            "solution": self.present_entry(),
            "finished": self.data.finished and not (self.data.start_due or self.data.refinement_due),
            "control": None,
        }
        if self.control:
            control = {"state": to_plain(self.control), "scales": to_plain(self.scales), "fallback": self.fallback}
            aim = None if self.data.finished else self.aim and tuple(self.aim)
            checkpoint["control"] = control | self.pieces.errors() | {"aim": aim}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Networks may have grown, so they are made anew in their saved shapes before Lightning fills them."""
        checkpoint |= migrated(checkpoint)
        control = checkpoint["control"]
        saved = stored.solution_from(checkpoint["solution"], self.posed, self.network if self._own_network else None)
        self.pieces = Pieces.restored(saved, control or {}, self.rebuilt)
        if control is None:
            return
        self.control, self.fallback = from_plain(State, control["state"]), control["fallback"]
        self.scales = from_plain(Scales, control["scales"])
        if control.get("aim"):
            self.aim_at(Aim(*control["aim"]))
        sizes = {**saved.formulation.smoothing.sizes, **self.formulation.smoothing.sizes}
        self.use_formulation(replace(self.formulation, smoothing=Smoothing(sizes)))
        self.network = self.rebuilt(part_of(checkpoint["state_dict"], "network"))
        self.reference = self.rebuilt(part_of(checkpoint["state_dict"], "reference")).requires_grad_(False)
