"""The sizes that a network grows through, and the work that a step on each costs."""

from dataclasses import dataclass
from typing import NamedTuple

from lightning_pmsm.control.unknowns import FUNCTION_DEPTH
from lightning_pmsm.networks.features import Features, Wave
from lightning_pmsm.problem.problem import Problem

MOST_PARAMETERS = 3600
"""The error equation on this many still fits in 1 GiB."""
_HARMONICS = (2.0, 4.0, 8.0, 3.0, 6.0, 12.0)
"""Cycles in the box, the most useful first. They are shared among the axes, so that many dimensions get none.

All have the same slope. At the same amplitude, steps would favour the finest, and roughen the network piece by piece.
"""
_WIDENING = 1.2

# A step's operations, as weighted by their time on a CPU.
_PER_JET_VALUE = 330.0
_PER_JACOBIAN_ENTRY = 330.0
_OVERHEAD = 5e8
_UNIT = 2.5e9
"""About one step of the small network on a scalar equation in two dimensions."""


class Size(NamedTuple):
    """A network's width, its extra inputs, and the parameters that follow from them."""

    width: int
    waves: tuple[Wave, ...]
    parameters: int


@dataclass(frozen=True)
class Capacity:
    """The networks for a problem, from the configured one at level 0 up."""

    problem: Problem
    width: int
    depth: int
    quadratic: bool
    waves: tuple[Wave, ...]
    formulas: int = 0
    """The most of them that any piece has as inputs."""
    muted: bool = False

    def size(self, level: int) -> Size:
        """Level 1 adds harmonics to the inputs, if there are few axes; every other level is wider than the last."""
        box = self.problem.box
        cycles = _HARMONICS[: len(_HARMONICS) // box.dimension] if level and not box.lumped else ()
        harmonics = (
            Wave(axis, c, 1 / c) for axis in range(box.dimension) for c in cycles if Wave(axis, c) not in self.waves
        )
        waves = (*self.waves, *harmonics)
        widenings = level - bool(cycles)
        width = max(round(self.width * _WIDENING**widenings), self.width + widenings)
        inputs = len(Features(box, self.problem.time, self.quadratic, waves, muted=self.muted)) + self.formulas
        parameters = width * (inputs + 1 + (self.depth - 1) * (width + 1)) + len(self.problem.fields) * (width + 1)
        return Size(width, waves, parameters + sum(self._of_unknown(u.axes, width) for u in self.problem.unknowns))

    def _of_unknown(self, axes: tuple[int, ...], width: int) -> int:
        if not axes:
            return 1
        inputs = len(Features(self.problem.box, self.problem.time, self.quadratic, along=axes))
        return width * (inputs + 1 + (FUNCTION_DEPTH - 1) * (width + 1)) + width + 1

    def levels(self) -> list[Size]:
        """Level 0, and all above it that stay within the limit."""
        sizes = [self.size(0)]
        while (size := self.size(len(sizes))).parameters <= MOST_PARAMETERS:
            sizes.append(size)
        return sizes

    def step_work(self, size: Size, rows: int) -> float:
        """The work of a Gauss-Newton step."""
        equations = self.problem.equations.lean
        return work_of(size.parameters, rows, rows / len(equations) * len(equations.basis) * size.width * self.depth)


def work_of(parameters: int, rows: int, jet_values: float) -> float:
    """That of a step: the Gram matrix, its factor, the Jacobian and the trial residuals."""
    jacobian = rows * parameters * (_PER_JACOBIAN_ENTRY + parameters)
    return (_OVERHEAD + _PER_JET_VALUE * jet_values + jacobian + parameters**3 / 3) / _UNIT
