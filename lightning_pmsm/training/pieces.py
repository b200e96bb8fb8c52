"""The answers that a run has so far: a network for each finished piece of time, and the best for the present one."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor, nn

from lightning_pmsm.control.measurement import Measurement
from lightning_pmsm.networks.mlp import Piecewise
from lightning_pmsm.results.solution import Solution

_FIT_ALLOWANCE = 3.0

Rebuilder = Callable[[dict[str, Tensor]], nn.Module]
"""It makes a network from its state."""


def frozen(network: nn.Module) -> nn.Module:
    """A copy that is not trained."""
    return copy.deepcopy(network).requires_grad_(False).eval()


@dataclass(frozen=True)
class Candidate:
    """A corrected network, with its error as numbers and as changes of its parameters."""

    network: nn.Module
    measurement: Measurement
    errors: Tensor

    def to_dict(self) -> dict[str, Any]:
        """Plain data and tensors, for a checkpoint."""
        return vars(self) | {"network": dict(self.network.state_dict()), "measurement": self.measurement.to_dict()}

    @staticmethod
    def from_dict(data: dict[str, Any], rebuilt: Rebuilder) -> "Candidate":
        """The inverse of `to_dict`."""
        return Candidate(frozen(rebuilt(data["network"])), Measurement.from_dict(data["measurement"]), data["errors"])


class Handover(NamedTuple):
    """The network that gives a piece its initial condition, and its errors. Both are None at the start of time."""

    network: nn.Module | None
    errors: Tensor | None


@dataclass
class Pieces:
    """On a fixed schedule there are only networks and handovers."""

    networks: list[nn.Module] = field(default_factory=list)
    """Of the finished pieces, on the CPU."""
    handovers: list[float] = field(default_factory=list)
    finished: list[Measurement] = field(default_factory=list)
    inherited: Tensor | None = None
    """The errors of the last finished piece."""
    candidate: Candidate | None = None
    rungs: dict[float, Candidate] = field(default_factory=dict)
    """The present piece's best for each viscosity on its way to the thinnest."""
    last_rungs: dict[float, Candidate] = field(default_factory=dict)

    @property
    def last(self) -> nn.Module | None:
        """That of the last finished piece."""
        return self.networks[-1] if self.networks else None

    def handover(self, viscosity: float) -> Handover:
        """A shock must start as wide as the viscosity keeps it, so each rung continues the last piece's own."""
        if not self.last_rungs:
            return Handover(self.last, self.inherited)
        rung = self.last_rungs[min(self.last_rungs, key=lambda other: abs(other - viscosity))]
        return Handover(rung.network, rung.errors)

    @property
    def measured(self) -> list[Measurement]:
        """Of the finished pieces, and of the present one if it has a candidate."""
        return [*self.finished, *([self.candidate.measurement] if self.candidate else [])]

    def offer(self, candidate: Candidate) -> None:
        """Keep a candidate, unless an earlier one for this piece was better."""
        self.candidate = _better(candidate, self.candidate)
        if viscosity := candidate.measurement.viscosity:
            self.rungs[viscosity] = _better(candidate, self.rungs.get(viscosity))

    def finish(self, in_training: nn.Module, end: float) -> None:
        """Set the present piece aside."""
        self.networks.append(frozen(self.candidate.network if self.candidate else in_training).cpu())
        self.handovers.append(end)
        self.finished, self.inherited = self.measured, self.candidate.errors if self.candidate else None
        self.candidate, self.last_rungs, self.rungs = None, self.rungs, {}

    def move_to(self, template: Tensor) -> None:
        """Put the present piece's candidates on the device of `template`, as they were before a checkpoint."""
        for candidate in filter(None, [self.candidate, *self.rungs.values()]):
            candidate.network.to(template)

    def keep(self, count: int) -> None:
        """Drop the candidate, and all finished pieces but the first `count`: all of them or none."""
        del self.networks[count:], self.handovers[count:], self.finished[count:]
        self.candidate, self.rungs = None, {}
        if not count:
            self.inherited, self.last_rungs = None, {}

    def whole(self, in_training: nn.Module) -> Piecewise:
        """The best network for each piece so far."""
        return Piecewise([*self.networks, self.candidate.network if self.candidate else in_training], self.handovers)

    def errors(self) -> dict[str, Any]:
        """What a checkpoint needs besides the solution."""
        rungs = {key: [rung.to_dict() for rung in getattr(self, key).values()] for key in ("rungs", "last_rungs")}
        return {"inherited": self.inherited, "candidate": self.candidate.errors if self.candidate else None} | rungs

    @staticmethod
    def restored(saved: Solution, errors: dict[str, Any], rebuilt: Rebuilder) -> "Pieces":
        """From a saved solution and `errors()`."""
        (*networks, latest), measured = saved.network.networks, saved.measured
        candidate = None if errors.get("candidate") is None else Candidate(latest, measured[-1], errors["candidate"])
        rungs = (
            {data["measurement"]["viscosity"]: Candidate.from_dict(data, rebuilt) for data in errors.get(key, ())}
            for key in ("rungs", "last_rungs")
        )
        handovers = saved.network.handovers.tolist()
        return Pieces(networks, handovers, measured[: len(networks)], errors.get("inherited"), candidate, *rungs)


def _better(new: Candidate, old: Candidate | None) -> Candidate:
    """A fit goes on improving while its equations' residuals wander."""
    allowance = _FIT_ALLOWANCE if new.measurement.fit else 1.0
    return new if old is None or new.measurement.relative_error <= allowance * old.measurement.relative_error else old
