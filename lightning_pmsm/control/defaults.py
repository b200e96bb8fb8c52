"""What is chosen from a problem so that nobody has to tune it."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from lightning_pmsm.control.jumps import Jumps
from lightning_pmsm.networks.features import Wave
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.monitor import Monitor

Directions = tuple[tuple[float, ...], ...]
"""Orthonormal, in a box that is scaled to [-1, 1]."""


@dataclass(frozen=True)
class Defaults:
    """A first guess from the formulas. Under error control, its scales are then measured on the solution."""

    offset: tuple[float, ...]
    """Each field's background value."""
    scale: tuple[float, ...]
    """How far each field departs from it."""
    residual_scales: dict[str, tuple[float, ...]]
    """For each loss term, the size of the largest part of each of its equations. Residuals are divided by it."""
    monitor: str
    time_step: float
    network_span: float | None = None
    """The longest time that one small network should cover, if transport or waves set one."""
    waves: tuple[Wave, ...] = ()
    """The sines in the data, which a network under error control takes as inputs."""
    jumps: Jumps | None = None
    """None in a run of a release that did not look for any."""
    viscosity: float = 0.0
    """What error control has added, from the time at which it saw a shock coming. Each piece then thins it."""
    rounding: float = 0.0
    """The share of each field's scale over which error control rounds cusps. It is thinned likewise."""
    density: bool = False
    """Whether the network is the one for densities."""
    objection: str = ""
    """What speaks against that network, if the problem was examined for it."""
    directions: Directions = ()
    """If the formulas vary along these only, a network under error control takes them in place of the axes."""
    at_once: bool = False
    """Whether one network solves the whole problem."""
    lumped: bool = False
    """Whether it is an ODE system, in which samples have nowhere to move."""

    @staticmethod
    def from_dict(data: dict[str, Any]) -> "Defaults":
        """The inverse of `to_dict`. Format 1 also had `inertia`, for an estimate of the error that is now measured."""
        known = {key: value for key, value in data.items() if key != "inertia"}
        jumps = Jumps.from_dict(data["jumps"]) if data.get("jumps") else None
        waves, directions = (Wave(*wave) for wave in data.get("waves", ())), map(tuple, data.get("directions", ()))
        return replace(Defaults(**known), waves=tuple(waves), jumps=jumps, directions=tuple(directions))

    @property
    def smooths(self) -> bool:
        """Whether the equations are solved with a viscosity or a rounding."""
        return bool(self.viscosity or self.rounding)

    def thinned(self, halvings: int) -> "Defaults":
        """With those halved so often."""
        return replace(self, viscosity=self.viscosity / 2.0**halvings, rounding=self.rounding / 2.0**halvings)

    def monitor_for(self, problem: Problem) -> Monitor:
        """The monitor with these offsets and scales."""
        return Monitor(self.monitor, problem.box, self.offset, self.scale)

    def to_dict(self) -> dict[str, Any]:
        """Plain data, for a checkpoint."""
        return asdict(self) | {
            "waves": [list(wave) for wave in self.waves],
            "jumps": self.jumps and self.jumps.to_dict(),
        }

    def describe(self, problem: Problem) -> str:
        """One line for each choice."""
        lines = [f"field      {f}: offset {c:.4g}, scale {s:.4g}"
                 for f, c, s in zip(problem.scope.fields, self.offset, self.scale, strict=True)]  # fmt: skip
        for name, scales in self.residual_scales.items():
            lines.append(f"weight     {name}: {', '.join(f'{s**-2:.3g}' for s in scales)}")
        lines += [
            f"input      a sine of {wave.cycles:g} cycles along {problem.box.names[wave.axis]}" for wave in self.waves
        ]
        if self.directions:
            count = f"{len(self.directions)} of {problem.box.dimension}"
            lines.append(f"input      the directions along which the formulas vary: {count}")
        lines += [f"jump       {words}" for words in (self.jumps.found if self.jumps else ())]
        if self.viscosity:
            lines.append(f"viscosity  {self.viscosity:.2g} at first, halved as needed; errors are in the L1 norm")
        if self.rounding:
            lines.append(f"rounding   of cusps, over {self.rounding:.2g} of the scale at first, halved as needed")
        if self.density:
            lines = [*lines[: len(problem.fields)], "network    for a density, in frames that follow its particles"]
            lines += [f"warning    {self.objection}, which that network leaves out"] * bool(self.objection)
        elif self.objection:
            lines.append(f"network    general, and not for a density: {self.objection}")
        lines += [f"monitor    {self.monitor}"] * (not self.lumped)
        return "\n".join(lines + [f"time_step  {self.time_step:.4g}"] * (not problem.steady))
