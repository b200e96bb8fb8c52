"""What is chosen from a problem so that nobody has to tune it."""

from dataclasses import asdict, dataclass
from typing import Any

from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.monitor import Monitor


@dataclass(frozen=True)
class Defaults:
    """What was chosen. A run stores it, and keeps it when resumed."""

    offset: tuple[float, ...]
    """Each field's background value."""
    scale: tuple[float, ...]
    """How far each field departs from it."""
    residual_scales: dict[str, tuple[float, ...]]
    """For each loss term, the size of the largest part of each of its equations. Residuals are divided by it."""
    inertia: tuple[float, ...]
    """For each equation, the residual that would change its field by about one scale over the whole time."""
    monitor: str
    time_step: float
    network_span: float | None = None
    """The longest time that one small network should cover, if transport or waves set one."""

    def monitor_for(self, problem: Problem) -> Monitor:
        """The monitor with these offsets and scales."""
        return Monitor(self.monitor, problem.box, self.offset, self.scale)

    def to_dict(self) -> dict[str, Any]:
        """Plain data, for a checkpoint."""
        return asdict(self)

    def describe(self, problem: Problem) -> str:
        """One line for each choice."""
        lines = [f"field      {f}: offset {c:.4g}, scale {s:.4g}"
                 for f, c, s in zip(problem.fields, self.offset, self.scale, strict=True)]  # fmt: skip
        for name, scales in self.residual_scales.items():
            lines.append(f"weight     {name}: {', '.join(f'{s**-2:.3g}' for s in scales)}")
        return "\n".join([*lines, f"monitor    {self.monitor}", f"time_step  {self.time_step:.4g}"])
