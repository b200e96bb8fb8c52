"""The LightningModule: both networks, their losses and their optimizers."""

import copy
import math
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule
from torch import Tensor, nn

from lightning_pmsm.config.compose import configure
from lightning_pmsm.config.settings import Optimizer, Settings
from lightning_pmsm.errors import InputError, TrainingError
from lightning_pmsm.networks.features import Features
from lightning_pmsm.networks.jets import trainable
from lightning_pmsm.networks.mlp import SolutionNetwork
from lightning_pmsm.networks.potential import PotentialNetwork
from lightning_pmsm.optim.gauss_newton import GaussNewton
from lightning_pmsm.optim.lbfgs import LBFGS
from lightning_pmsm.optim.objective import Objective, Team, Term
from lightning_pmsm.problem.domain import Random
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.results import stored
from lightning_pmsm.results.solution import Solution
from lightning_pmsm.results.trust import Assessment, assess
from lightning_pmsm.sampling.defaults import Defaults
from lightning_pmsm.sampling.region import INTERIOR
from lightning_pmsm.sampling.rows import Rows
from lightning_pmsm.sampling.survey import choose_defaults
from lightning_pmsm.sampling.terms import loss_terms
from lightning_pmsm.training.callbacks import required_callbacks
from lightning_pmsm.training.callbacks.metrics import log_row
from lightning_pmsm.training.data import CollocationDataModule
from lightning_pmsm.training.own_network import require_usable
from lightning_pmsm.training.schedule import Phase, Schedule
from lightning_pmsm.training.velocity import VelocityLoss

_MAIN, _POTENTIAL, _REFINEMENT = range(3)


class PMSMModule(LightningModule):
    """Trains `network`, the solution, or `potential`, whichever the DataModule's present phase names.

    `network` may be your own module from points (n, d + 1) to fields (n, F); it is differentiated by autograd.
    """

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
        self.problem, self.settings = problem, settings or configure()
        self.defaults = defaults or choose_defaults(problem)
        self.monitor = self.defaults.monitor_for(problem)
        self.schedule = Schedule.of(problem.time, self.defaults, self.settings)
        self._own_network = network is not None
        self.network = self._new_network(0) if network is None else require_usable(network.double(), problem)
        self.potential = self._new_potential(0)
        self.reference = copy.deepcopy(self.network).requires_grad_(False)
        self.register_buffer("anchored", torch.tensor(False, device="cpu"))
        self.earlier: list[nn.Module] = []
        """The finished networks of a time axis that has several."""
        self.losses: dict[str, float] = {}
        self.rows = 0
        self._objective: tuple[list[Tensor], Objective | VelocityLoss] | None = None
        self.to(torch.float32 if str(self.settings.trainer.get("precision")).startswith("32") else torch.float64)

    def _new_network(self, piece: int) -> nn.Module:
        shape, random = self.settings.network, Random(self.settings.seed, "network", piece)
        features = Features(self.problem.box, self.schedule.span(piece), shape.quadratic)
        return SolutionNetwork(features, [shape.width] * shape.depth, self.defaults.offset, self.defaults.scale, random)

    def _new_potential(self, piece: int) -> PotentialNetwork:
        random = Random(self.settings.seed, "potential", piece)
        return PotentialNetwork(
            self.problem.box, self.schedule.span(piece), self.settings.network.potential_width, random
        )

    @property
    def like(self) -> Tensor:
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
    def team(self) -> Team:
        """The processes of the running fit."""
        trainer = self.trainer
        if trainer.world_size == 1:
            return Team()
        return Team(trainer.global_rank, trainer.world_size, lambda t: trainer.strategy.reduce(t, reduce_op="sum"))

    def forward(self, points: Tensor) -> Tensor:
        """Fields (n, F) at points (n, d + 1), from the network now in training."""
        return self.network(points)

    def solution(self) -> Solution:
        """A copy of the solution as it stands, on the CPU."""
        return stored.solution_from(self._stored(), self.problem, self.network if self._own_network else None)

    def terms(self) -> dict[str, Term]:
        """The loss terms, with the frozen reference in place of the initial condition while there is one."""
        reference = self.reference if self.anchored else None
        return loss_terms(self.problem, self.defaults, self.settings.budget.condition_weight, reference)

    def score(self, name: str, points: Tensor) -> Tensor:
        """The size (n,) of one term's scaled residual; zero where it is not finite."""
        term = self.terms()[name]
        return self.team.map(lambda z: term.residuals(self.network, z).norm(dim=1).nan_to_num(0, 0, 0), points)

    def held_out(self, n: int) -> Assessment:
        """The residuals on the training window, at n points from a stream that training never draws on."""
        data = self.data
        window, random = data.window(data.phase.first, data.phase.last), data.random("held out")
        structure = window.structure(INTERIOR, n // 2, random)
        return assess(self.network, self.terms(), self.defaults, window.region, structure, window.anchors, random)

    def anchor_to(self, network: nn.Module | None) -> None:
        """Freeze a copy of `network` as the initial condition, or with None return to the true one."""
        self.anchored.fill_(network is not None)
        if network is not None:
            self.reference.load_state_dict(network.state_dict())

    def hand_over(self, piece: int) -> None:
        """Set the present network aside and start the one for the next piece of the time axis."""
        self.earlier.append(copy.deepcopy(self.network).requires_grad_(False).cpu())
        if not self._own_network:
            self.network.load_state_dict(self._new_network(piece).state_dict())
        self.potential.load_state_dict(self._new_potential(piece).state_dict())
        for optimizer in self.trainer.optimizers:
            optimizer.state.clear()
            optimizer.param_groups[0].update(optimizer.defaults)

    def optimizer_settings(self, phase: Phase) -> Optimizer:
        """The settings of the solution's optimizer in a phase."""
        apart = self.settings.refinement if phase.stage == "refinement" else None
        return apart or self.settings.optimizer

    def optimizer_for(self, phase: Phase) -> Any:
        """Lightning's wrapper of the optimizer that a phase steps."""
        apart = phase.stage == "refinement" and self.settings.refinement is not None
        return self.optimizers()[_POTENTIAL if phase.network == "potential" else _REFINEMENT if apart else _MAIN]  # type: ignore[index]

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        main, *refinement = (
            _optimizer(trainable(self.network), s) for s in (self.settings.optimizer, self.settings.refinement) if s
        )
        return [main, torch.optim.Adam(self.potential.parameters(), self.settings.sampler.potential_lr), *refinement]

    def configure_callbacks(self) -> list[Callback]:
        """Those callbacks of the method that the Trainer was not given."""
        given = self.trainer.callbacks  # type: ignore[attr-defined]
        return [c for c in required_callbacks() if not any(isinstance(other, type(c)) for other in given)]

    def on_fit_start(self) -> None:
        keep_freed_memory()
        self.data.start()
        self.reference.eval()

    def on_train_epoch_end(self) -> None:
        """Runs after the callbacks have closed a phase and before a checkpoint is saved."""
        data = self.data
        if data.phase_done:
            log_row(self, held_out=True)
            data.next_phase()
        self._objective, data.paused = None, False
        if data.finished:
            self.trainer.should_stop = True

    def training_step(self, batch: Rows, batch_idx: int) -> None:
        phase, position = self.data.phase, self.data.position
        objective, optimizer = self._objective_on(batch, phase), self.optimizer_for(phase)
        if isinstance(objective, VelocityLoss) and self.settings.sampler.name == "tracked":
            loss = objective.fit_output_layer()
        elif isinstance(optimizer.optimizer, GaussNewton | LBFGS):
            loss = optimizer.step(lambda: objective)
        else:
            loss = objective.backward()
            loss = loss + 0 * sum(p.grad.sum() for p in objective.parameters if p.grad is not None)
            if loss.isfinite():
                optimizer.step()
        self.losses = dict(zip(objective.names, objective.losses.tolist(), strict=True))
        if not loss.isfinite():
            raise TrainingError(self._failure())
        self.rows = sum(len(points) for points in batch.values())
        position.step += 1
        position.solution_steps += phase.network == "solution"

    def _failure(self) -> str:
        name = max(self.losses, key=lambda n: self.losses[n] if math.isfinite(self.losses[n]) else math.inf)
        what = "the gradient of" if math.isfinite(self.losses[name]) else "the loss term"
        risky = name == INTERIOR and self.problem.equations.may_be_undefined
        hint = "; if a field comes near zero under a root or logarithm, write abs(u) or max(u, 1e-9) there" * risky
        return f"{what} '{name}' is not finite {self.where()}{hint}"

    def where(self) -> str:
        """The present step and phase, for a message."""
        data = self.data
        return (
            f"at step {data.position.step + 1} of phase {data.position.phase + 1} "
            f"({data.phase.stage}, {data.phase.network} network, t up to {self.schedule.times[data.reached]:g})"
        )

    def _objective_on(self, batch: Rows, phase: Phase) -> Objective | VelocityLoss:
        """The loss on a batch. On the same points as before, all that does not depend on the weights is reused."""
        points = list(batch.values())
        if self._objective is None or any(a is not b for a, b in zip(points, self._objective[0], strict=True)):
            if phase.network == "potential":
                self._objective = (points, VelocityLoss(self, batch, phase))
            else:
                terms = self.terms()
                sets = [(terms[name], rows) for name, rows in batch.items()]
                self._objective = (points, Objective(self.network, sets, self.team))
        return self._objective[1]

    def _stored(self) -> dict[str, Any]:
        networks = [*self.earlier, self.network]
        handovers = [self.schedule.span(piece)[1] for piece in range(len(self.earlier))]
        label = self.settings.label() | {"seed": str(self.settings.seed)}
        return stored.solution_entry(self.problem, self.defaults, networks, handovers, label)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add what `load` needs. Lightning's loop counters go: the DataModule's position replaces them."""
        checkpoint.pop("loops", None)
        checkpoint["settings"] = self.settings.numerical()
        checkpoint |= {
            "format_version": stored.FORMAT_VERSION,
            "solution": self._stored(),
            "finished": self.data.finished,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.earlier = []
        for state in checkpoint["solution"]["networks"][:-1]:
            self.earlier.append(copy.deepcopy(self.reference).cpu())
            self.earlier[-1].load_state_dict(state)


def keep_freed_memory() -> None:
    """glibc returns freed memory to the system until it has seen a block this large come and go.

    Faulting those pages in again for every chunk of points costs up to a third of an Adam step.
    """
    torch.empty(30 << 20, dtype=torch.uint8, device="cpu")


def _optimizer(parameters: list[nn.Parameter], settings: Optimizer) -> torch.optim.Optimizer:
    if settings.name == "gauss_newton":
        return GaussNewton(parameters, settings.damping, 0.0, settings.geodesic)
    if settings.name == "lbfgs":
        return LBFGS(parameters, settings.iterations, settings.history)
    return torch.optim.Adam(parameters, settings.lr, eps=1e-12, fused=parameters[0].device.type in ("cpu", "cuda"))
