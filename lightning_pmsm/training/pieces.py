"""The answers that a run has so far: a network for each finished piece of time, and the best for the present one."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

from torch import Tensor, nn

from lightning_pmsm.estimation.defect_correction import folded
from lightning_pmsm.estimation.measurement import Measurement, firings_in
from lightning_pmsm.networks.approximation import approximation, frozen
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.records import from_plain, to_plain
from lightning_pmsm.results.solution import Solution

Rebuilder = Callable[[dict[str, Tensor]], nn.Module]
"""A rebuilder makes a network from its saved state."""


@dataclass(frozen=True)
class Candidate:
    """A corrected network, with its error as numbers and as changes of its parameters."""

    network: nn.Module
    measurement: Measurement
    errors: Tensor
    shock_width: float = 0.0


class Handover(NamedTuple):
    """The network that gives a piece its initial condition, and its errors. Both are None at the start of time."""

    network: nn.Module | None
    errors: Tensor | None


@dataclass
class Pieces:
    """The pieces of one pass. On a fixed schedule there are only networks and handovers."""

    networks: list[nn.Module] = field(default_factory=list)
    """The networks of the finished pieces, on the CPU."""
    handovers: list[float] = field(default_factory=list)
    finished: list[Measurement] = field(default_factory=list)
    folded_errors: list[Tensor] = field(default_factory=list)
    """The errors of the finished pieces, as a solution keeps them. A run of an earlier release lacks some."""
    inherited: Tensor | None = None
    """The errors of the last finished piece."""
    candidate: Candidate | None = None
    by_width: dict[float, Candidate] = field(default_factory=dict)
    last_by_width: dict[float, Candidate] = field(default_factory=dict)
    """The best candidate for each width of the shocks, of the present piece and of the one before."""

    @property
    def last(self) -> nn.Module | None:
        """The network of the last finished piece."""
        return self.networks[-1] if self.networks else None

    @property
    def measured(self) -> list[Measurement]:
        """The measurements of the finished pieces, and of the present one if it has a candidate."""
        return [*self.finished, *([self.candidate.measurement] if self.candidate else [])]

    @property
    def error_parts(self) -> list[Tensor]:
        """The errors of the finished pieces, and of the present one if it has a network as its candidate."""
        return [
            *self.folded_errors,
            *([folded(self.candidate.errors)] if self.candidate and len(self.candidate.errors) else []),
        ]

    def handover(self, shock_width: float) -> Handover:
        """Return what the present piece starts from. Its shocks must start as wide as its viscosity keeps them."""
        network, errors = self.last, self.inherited
        if self.last_by_width:
            nearest = self.last_by_width[min(self.last_by_width, key=lambda other: abs(other - shock_width))]
            network, errors = nearest.network, nearest.errors
        for firing in (firing for firing in firings_in(self.finished[-1:]) if any(firing.jumps)):
            network = approximation(frozen(cast(nn.Module, network))).raise_by(firing.jumps)
        return Handover(network, errors)

    def offer(self, new: Candidate, allowance: float = 1.0) -> None:
        """Keep a candidate, unless its error is more than `allowance` times that of an earlier one for this piece."""

        def better(old: Candidate | None) -> Candidate:
            if old is None or new.measurement.relative_error <= allowance * old.measurement.relative_error:
                return new
            return old

        self.candidate = better(self.candidate)
        if new.shock_width:
            self.by_width[new.shock_width] = better(self.by_width.get(new.shock_width))

    def finish(self, in_training: nn.Module, end: float) -> None:
        """Set the present piece aside."""
        self.networks.append(frozen(self.candidate.network if self.candidate else in_training).cpu())
        self.handovers.append(end)
        self.folded_errors = self.error_parts
        self.finished, self.inherited = self.measured, self.candidate.errors if self.candidate else None
        self.candidate, self.last_by_width, self.by_width = None, self.by_width, {}

    def keep(self, count: int) -> None:
        """Drop the candidate, and all finished pieces but the first `count`, which is all of them or none."""
        del self.networks[count:], self.handovers[count:], self.finished[count:], self.folded_errors[count:]
        self.candidate, self.by_width = None, {}
        if not count:
            self.inherited, self.last_by_width = None, {}

    def move_to(self, template: Tensor) -> None:
        """Put the present piece's candidates on the device of `template`, as they were before a checkpoint."""
        for candidate in filter(None, [self.candidate, *self.by_width.values()]):
            candidate.network.to(template)

    def whole(self, in_training: nn.Module) -> Piecewise:
        """Join the best network of each piece so far."""
        return Piecewise([*self.networks, self.candidate.network if self.candidate else in_training], self.handovers)

    def errors(self) -> dict[str, Any]:
        """Return what a checkpoint needs besides the solution."""

        def saved(candidates: Mapping[float, Candidate]) -> dict[float, Any]:
            return {w: (dict(c.network.state_dict()), to_plain(c.measurement), c.errors) for w, c in candidates.items()}

        errors = {"inherited": self.inherited, "candidate": self.candidate.errors if self.candidate else None}
        return errors | {"by_width": saved(self.by_width), "last_by_width": saved(self.last_by_width)}

    @staticmethod
    def restored(saved: Solution, errors: Mapping[str, Any], rebuilt: Rebuilder) -> "Pieces":
        """Rebuild the pieces from a saved solution and `errors()`."""

        def candidates(key: str) -> dict[float, Candidate]:
            return {
                width: Candidate(frozen(rebuilt(state)), from_plain(Measurement, measurement), changes, width)
                for width, (state, measurement, changes) in errors.get(key, {}).items()
            }

        (*networks, latest), measured = saved.network.networks, saved.measured
        candidate = None if errors.get("candidate") is None else Candidate(latest, measured[-1], errors["candidate"])
        finished = (
            networks,
            saved.network.handovers.tolist(),
            measured[: len(networks)],
            saved.error_parts[: len(networks)],
        )
        return Pieces(
            *finished, errors.get("inherited"), candidate, candidates("by_width"), candidates("last_by_width")
        )
