"""The networks that a run may use: their sizes, the work that a step on each costs, and how they are made."""

import copy
import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from torch import nn

from lightning_pmsm.config.settings import Settings
from lightning_pmsm.first_guess import FirstGuess
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import Approximation, approximation
from lightning_pmsm.networks.features import Features, Inputs, Wave
from lightning_pmsm.networks.mlp import SolutionNetwork
from lightning_pmsm.problem.problem import Problem

MOST_PARAMETERS = 3600
"""The defect correction on this many still fits in 1 GiB."""
_HARMONICS = (2.0, 4.0, 8.0, 3.0, 6.0, 12.0)
"""These are cycles in the box, the most useful first. The axes share them, so that many dimensions get none.

All have the same slope. At the same amplitude, steps would favour the finest, and roughen the network piece by piece.
"""
_WIDENING = 1.2

# A step's operations, as weighted by their time on a CPU.
_PER_JET_VALUE = 330.0
_PER_JACOBIAN_ENTRY = 330.0
_OVERHEAD = 5e8
_UNIT = 2.5e9
"""This is about one step of the small network on a scalar equation in two dimensions."""


class Size(NamedTuple):
    """A network's width, its harmonic inputs, and the number of parameters that follows from them."""

    width: int
    harmonics: tuple[Wave, ...]
    parameters: int


@dataclass(frozen=True)
class NetworkFamily(ABC):
    """Networks of growing size for the problem as it is solved, from level 0 up. All are made on the CPU."""

    problem: Problem
    guess: FirstGuess
    settings: Settings

    @cached_property
    def sizes(self) -> list[Size]:
        """The size of level 0, and of all above it that stay within the limit."""
        sizes = self._ever_larger()
        return [next(sizes), *itertools.takewhile(lambda size: size.parameters <= MOST_PARAMETERS, sizes)]

    def step_work(self, level: int, rows: int) -> float:
        """Return the work of a Gauss-Newton step: the Gram matrix, its factor, the Jacobian and the trial residuals."""
        parameters, jet_values = self.sizes[level].parameters, self._jet_values(self.sizes[level], rows)
        jacobian = rows * parameters * (_PER_JACOBIAN_ENTRY + parameters)
        return (_OVERHEAD + _PER_JET_VALUE * jet_values + jacobian + parameters**3 / 3) / _UNIT

    def rows(self, level: int) -> int:
        """Return the equations' rows for a step. They grow with the parameters."""
        return round(self.settings.budget.rows * self.sizes[level].parameters / self.sizes[0].parameters)

    def successor(self, source: nn.Module, span: Span | None, level: int, random: Random, continued: bool) -> nn.Module:
        """Make a network from that of an earlier attempt, or if `continued`, from that of the piece before."""
        on_cpu = approximation(copy.deepcopy(source).cpu())
        return on_cpu.grown(span, self.sizes[level].width, self._inputs(span, level), random, continued)

    @abstractmethod
    def new(self, span: Span | None, level: int, random: Random) -> Approximation:
        """Make an untrained network."""

    @abstractmethod
    def _ever_larger(self) -> Iterator[Size]:
        """Yield the size of each level, without end."""

    @abstractmethod
    def _inputs(self, span: Span | None, level: int) -> Inputs:
        """Return the inputs of a network."""

    @abstractmethod
    def _jet_values(self, size: Size, rows: int) -> float:
        """Count the numbers that the jets of so many rows go through."""


class TanhNetworks(NetworkFamily):
    """The general networks. Level 1 adds harmonics if there are few axes, and every other level is wider."""

    def _enriched(self, span: Span | None) -> Inputs:
        return self.guess.inputs(self.problem.box, span, self.settings.network.quadratic, self.settings.controlled)

    def _inputs(self, span: Span | None, level: int) -> Inputs:
        inputs = self._enriched(span)
        return inputs._replace(waves=(*inputs.waves, *self.sizes[level].harmonics))

    def new(self, span: Span | None, level: int, random: Random) -> Approximation:
        shape, scales, fields = self.settings.network, self.guess.scales, len(self.problem.fields)
        waves, formulas, muted, _ = self._inputs(span, level)
        features = Features(self.problem.box, span, shape.quadratic, waves, formulas, muted)
        hidden = [self.sizes[level].width] * shape.depth
        network = SolutionNetwork(features, hidden, scales.offset[:fields], scales.scale[:fields], random)
        network.reshape_start(shape.input_gain, shape.time_gain, random if shape.scattered else None)
        return network

    def _ever_larger(self) -> Iterator[Size]:
        shape, box, span = self.settings.network, self.problem.box, self.problem.span
        waves, _, muted, _ = self._enriched(span)
        spans = [span, *((stop, span[1]) for stop in self.guess.stops[:3] if span)]
        formulas = max(len(self._enriched(part).formulas) for part in spans)
        useful = _HARMONICS[: len(_HARMONICS) // box.dimension] if box.dimension else ()
        for level in itertools.count():
            cycles = useful if level else ()
            harmonics = tuple(
                Wave(a, c, 1 / c) for a in range(box.dimension) for c in cycles if Wave(a, c) not in waves
            )
            widenings = level - bool(cycles)
            width = max(round(shape.width * _WIDENING**widenings), shape.width + widenings)
            inputs = len(Features(box, span, shape.quadratic, (*waves, *harmonics), muted=muted)) + formulas
            yield Size(width, harmonics, self._parameters(inputs, width))

    def _parameters(self, inputs: int, width: int) -> int:
        return tanh_parameters(inputs, width, self.settings.network.depth, len(self.problem.fields))

    def _jet_values(self, size: Size, rows: int) -> float:
        equations = self.problem.equations.lean
        return rows / len(equations) * len(equations.basis) * size.width * self.settings.network.depth


def tanh_parameters(inputs: int, width: int, depth: int, outputs: int) -> int:
    """Count the parameters of a network with so many hidden layers."""
    return width * (inputs + 1 + (depth - 1) * (width + 1)) + outputs * (width + 1)
