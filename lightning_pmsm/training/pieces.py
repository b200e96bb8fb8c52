"""The answers that a run has so far: a network for each finished piece of time, and the best for the present one."""

import copy
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn

from lightning_pmsm.control.measurement import Measurement
from lightning_pmsm.networks.mlp import Piecewise


def frozen(network: nn.Module) -> nn.Module:
    """A copy that is not trained."""
    return copy.deepcopy(network).requires_grad_(False).eval()


@dataclass(frozen=True)
class Candidate:
    """A corrected network, with its error as numbers and as changes of its parameters."""

    network: nn.Module
    measurement: Measurement
    errors: Tensor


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

    @property
    def last(self) -> nn.Module | None:
        """The network that gives the present piece its initial condition, unless the problem does."""
        return self.networks[-1] if self.networks else None

    @property
    def measured(self) -> list[Measurement]:
        """Of the finished pieces, and of the present one if it has a candidate."""
        return [*self.finished, *([self.candidate.measurement] if self.candidate else [])]

    def offer(self, candidate: Candidate) -> None:
        """Keep a candidate, unless an earlier one for this piece was better."""
        if self.candidate is None or candidate.measurement.relative_error <= self.candidate.measurement.relative_error:
            self.candidate = candidate

    def finish(self, in_training: nn.Module, end: float) -> None:
        """Set the present piece aside."""
        self.networks.append(frozen(self.candidate.network if self.candidate else in_training).cpu())
        self.handovers.append(end)
        self.finished, self.inherited = self.measured, self.candidate.errors if self.candidate else None
        self.candidate = None

    def keep(self, count: int) -> None:
        """Drop the candidate, and all finished pieces but the first `count`: all of them or none."""
        del self.networks[count:], self.handovers[count:], self.finished[count:]
        self.candidate, self.inherited = None, self.inherited if count else None

    def whole(self, in_training: nn.Module) -> Piecewise:
        """The best network for each piece so far."""
        return Piecewise([*self.networks, self.candidate.network if self.candidate else in_training], self.handovers)

    def errors(self) -> dict[str, Any]:
        """What a checkpoint needs besides the solution."""
        return {"inherited": self.inherited, "candidate": self.candidate.errors if self.candidate else None}

    @staticmethod
    def restored(
        whole: Piecewise, handovers: list[float], measured: list[Measurement], errors: dict[str, Any]
    ) -> "Pieces":
        """From a saved solution and `errors()`."""
        *networks, latest = whole.networks
        candidate = None if errors.get("candidate") is None else Candidate(latest, measured[-1], errors["candidate"])
        return Pieces(networks, list(handovers), measured[: len(networks)], errors.get("inherited"), candidate)
