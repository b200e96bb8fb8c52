"""The networks that a run may use: their sizes, the work that a step on each costs, and how they are made."""

import copy
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

from torch import Tensor, nn

from lightning_pmsm.analysis.unknowns import guess_at, with_a_start
from lightning_pmsm.config.settings import Settings
from lightning_pmsm.control.state import TimePiece
from lightning_pmsm.estimation.measurement import Measurement
from lightning_pmsm.first_guess import FirstGuess
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.methods import Phase
from lightning_pmsm.networks.approximation import Approximation, approximation, frozen
from lightning_pmsm.networks.features import Features, Inputs
from lightning_pmsm.networks.jets.interface import parameter_count
from lightning_pmsm.networks.joined import Constants, JoinedNetworks
from lightning_pmsm.networks.local import LocalNetworks, divided
from lightning_pmsm.networks.mlp import SolutionNetwork
from lightning_pmsm.networks.partition import HIGHEST_ORDER
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.problem.variables import Variable
from lightning_pmsm.sampling.seeds import start_values

MOST_PARAMETERS, MOST_ON_PATCHES = 3600, 13_000
"""The defect correction on so many fits in 1 GiB, and on patches in 2 GiB."""
_WIDENING, _MORE_PATCHES = 1.35, 1.5
_PATCH_WIDTH = 16
"""Where patches can be used, a network is divided once it is so wide. Until then, widening gains more for its work."""
_FUNCTION_DEPTH, _POINTS = 2, 1000
"""A function of fewer axes has so many hidden layers, and is first fitted to its guess on so many points."""
_MOST_PATCHED_AXES, _MOST_UNITS_FOR_RANGES = 3, 5
_ROWS_PER_PARAMETER, _FEWEST_ROWS = 1.2, 0.4
"""A step has so many rows for each parameter, but at least that share of budget.rows."""

# A step's operations, as weighted by their time on a CPU.
_PER_JET_VALUE = 330.0
_PER_NODE_VALUE = 2000.0
_PER_JACOBIAN_ENTRY = 150.0
_OVERHEAD = 3e8
_ON_PATCHES = 2.0
"""On patches a row costs so many times as much, since windows overlap and the solve iterates."""
_GRADIENT = 0.3
"""A gradient takes this share of the jets' work in a Gauss-Newton step, which has a Jacobian and trial residuals."""
_MEASURING_WORK, _POTENTIAL_WORK = 1.5, 0.5
"""A measurement takes so much work besides its step; and a linear fit of the velocity, with advection and corrector."""
_UNIT = 2.5e9
"""This is about one step of a network with 900 parameters, on a scalar equation in two dimensions."""


class Size(NamedTuple):
    """A network's width, the number of its parameters, and the patches that share those."""

    width: int
    parameters: int
    patches: int = 1


class FinishedPiece(NamedTuple):
    """A network that holds the solution on a piece of time."""

    piece: TimePiece
    network: nn.Module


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
        return [
            next(sizes),
            *itertools.takewhile(
                lambda size: size.parameters <= (MOST_ON_PATCHES if size.patches > 1 else MOST_PARAMETERS), sizes
            ),
        ]

    def step_work(self, level: int, rows: int) -> float:
        """Return the work of a Gauss-Newton step: the Gram matrix, its factor, the Jacobian and the trial residuals."""
        size = self.sizes[level]
        own, rows = size.parameters / size.patches, round(rows * (_ON_PATCHES if size.patches > 1 else 1))
        matrices = rows * own * (_PER_JACOBIAN_ENTRY + own) + size.patches * own**3 / 3
        arithmetic = _PER_JET_VALUE * self._jet_values(size, rows) + matrices
        return (_OVERHEAD + self.settings.budget.arithmetic * arithmetic) / _UNIT

    def work(self, phase: Phase, rows: int, nodes: float) -> float:
        """Return the work of one step of a phase on so many rows, whose integrals have so many nodes."""
        settings = self.settings
        if phase.network == "potential":
            values = rows * len(self.problem.coordinates) * settings.network.potential_width
            return _POTENTIAL_WORK if settings.sampler.name == "tracked" else _gradient_work(values)
        optimizer, on_nodes = settings.optimizer_in(phase.stage), self._node_work(phase.level, nodes)
        if optimizer.name == "gauss_newton":
            return self.step_work(phase.level, rows) + on_nodes + _MEASURING_WORK * (phase.stage == "correction")
        gradients = optimizer.iterations if optimizer.name == "lbfgs" else 1
        return gradients * (_gradient_work(self._jet_values(self.sizes[phase.level], rows)) + _GRADIENT * on_nodes)

    def _node_work(self, level: int, nodes: float) -> float:
        """Return the work that integrals with so many nodes add to a step."""
        values = nodes * self.sizes[level].width * self.settings.network.depth
        return self.settings.budget.arithmetic * _PER_NODE_VALUE * values / _UNIT

    def rows(self, level: int) -> int:
        """Return the equations' rows for a step. They grow with the parameters."""
        return round(max(_ROWS_PER_PARAMETER * self.sizes[level].parameters, _FEWEST_ROWS * self.settings.budget.rows))

    def pieces_of(self, networks: Sequence[nn.Module], measured: Sequence[Measurement]) -> list[FinishedPiece]:
        """Give each finished network its span, and the first level that is as large."""
        found, largest = [], len(self.sizes) - 1
        for network, measurement in zip(networks, measured, strict=True):
            count = parameter_count(approximation(network).varying())
            level = next((level for level, size in enumerate(self.sizes) if size.parameters >= count), largest)
            found.append(FinishedPiece(TimePiece(measurement.span, level), frozen(network).cpu()))
        return found

    def successor(
        self, source: nn.Module, span: Span | None, level: int, random: Random, continued: bool, hard: Tensor
    ) -> nn.Module:
        """Make a network from that of an earlier attempt, or if `continued`, from that of the piece before.

        New patches go where the `hard` positions are.
        """
        on_cpu, size = approximation(copy.deepcopy(source).cpu()), self.sizes[level]
        grown = on_cpu.grown(span, size.width, self._inputs(span), random, continued)
        return (
            divided(cast(SolutionNetwork | LocalNetworks, grown), size.patches, hard.cpu())
            if size.patches > 1
            else grown
        )

    @abstractmethod
    def new(self, span: Span | None, level: int, random: Random) -> Approximation:
        """Make an untrained network."""

    @abstractmethod
    def _ever_larger(self) -> Iterator[Size]:
        """Yield the size of each level, without end."""

    @abstractmethod
    def _inputs(self, span: Span | None) -> Inputs:
        """Return the inputs of a network."""

    @abstractmethod
    def _jet_values(self, size: Size, rows: int) -> float:
        """Count the numbers that the jets of so many rows go through."""


class TanhNetworks(NetworkFamily):
    """The general networks. They are widened, and then in few dimensions divided among ever more patches."""

    def _inputs(self, span: Span | None) -> Inputs:
        return self.guess.inputs(self.problem.box, span, self.settings.network.quadratic, self.settings.controlled)

    def new(self, span: Span | None, level: int, random: Random) -> Approximation:
        """Make a network for each run of fields with the same axes, one for each unknown function, and constants."""
        problem, width = self.problem, self.sizes[level].width
        offset, scale, fields = self.guess.scales.offset, self.guess.scales.scale, len(problem.real_fields)
        parts = [self._for_fields(columns, along, span, width, random) for columns, along in self._runs]
        for k, variable in list(enumerate(problem.variables))[fields : len(problem.real_outputs)]:
            hidden = [width] * _FUNCTION_DEPTH
            network = SolutionNetwork(self._features(variable), hidden, offset[k : k + 1], scale[k : k + 1], random)
            points = problem.box.points(_POINTS, problem.span, random)
            network.fit_last_layer(points, guess_at(problem, variable, points)[:, None])
            parts.append(network)
        if len(offset) > (functions := len(problem.real_outputs)):
            parts.append(Constants(*(random.template.new_tensor(values[functions:]) for values in (offset, scale))))
        return JoinedNetworks(parts, len(self._runs)) if len(parts) > 1 else parts[0]

    @cached_property
    def _runs(self) -> list[tuple[slice, tuple[int, ...] | None]]:
        """The columns of fields that follow each other with the same axes, and the coordinates of those, unless all."""
        box, found, start = self.problem.box, [], 0
        for axes, run in itertools.groupby(self.problem.field_axes.values()):
            along = None if len(axes) == box.space_dimension else (*axes, *range(box.space_dimension, len(box.axes)))
            found.append((slice(start, start := start + len(list(run))), along))
        return found

    def _depth(self, along: tuple[int, ...] | None) -> int:
        return _FUNCTION_DEPTH if along is not None and len(along) < 2 else self.settings.network.depth

    def _for_fields(
        self, columns: slice, along: tuple[int, ...] | None, span: Span | None, width: int, random: Random
    ) -> SolutionNetwork | Constants:
        problem, shape, scales = self.problem, self.settings.network, self.guess.scales
        offset, scale, start = scales.offset[columns], scales.scale[columns], start_values(with_a_start(problem), 0)
        if along == ():
            return Constants(start(problem.box.points(1, span, random))[0, columns], random.template.new_tensor(scale))
        waves, formulas, muted, _ = self._inputs(span)
        features = Features(problem.box, span, shape.quadratic, waves, formulas, muted, along)
        network = SolutionNetwork(features, [width] * self._depth(along), offset, scale, random)
        network.reshape_start(shape.input_gain, shape.time_gain, random if shape.scattered else None)
        if problem.guess:
            points = problem.box.points(_POINTS, span, random)
            network.fit_last_layer(points, start(points)[:, columns])
        return network

    def _features(self, variable: Variable) -> Features:
        return Features(self.problem.box, self.problem.span, self.settings.network.quadratic, along=variable.axes)

    def _ever_larger(self) -> Iterator[Size]:
        shape, box, span = self.settings.network, self.problem.box, self.problem.span
        waves, _, muted, _ = self._inputs(span)
        spans = [span, *((stop, span[1]) for stop in self.guess.stops[:3] if span)]
        inputs = len(Features(box, span, shape.quadratic, waves, muted=muted))
        inputs += max(len(self._inputs(part).formulas) for part in spans)
        width = self._first_width
        yield Size(width, self._parameters(inputs, width))
        while width < _PATCH_WIDTH or not self._takes_patches:
            width = max(round(_WIDENING * width), width + 1)
            yield Size(width, self._parameters(inputs, width))
        patches = 1
        while True:
            patches = math.ceil(_MORE_PATCHES * patches)
            yield Size(width, patches * self._parameters(inputs, width), patches)

    @property
    def _first_width(self) -> int:
        """Under error control a network starts small, with a unit more for each of the first few ranges.

        That for a system's shocks does not. A small one often loses a wave as they are made thinner, and growing it
        then does not bring that back. Nor does an unknown function, whose misfit would pass for noise.
        """
        shape, fields = self.settings.network, len(self.problem.real_fields)
        has_functions = len(self.problem.real_outputs) > fields
        if not self.settings.controlled or has_functions or (self.guess.characteristics.sharp and fields > 1):
            return shape.width
        first = (shape.first_width or shape.width) + min(len(self.problem.ranges), _MOST_UNITS_FOR_RANGES)
        return min(first, shape.width)

    @property
    def _takes_patches(self) -> bool:
        problem = self.problem
        order = max(len(index) for channel in problem.equations.basis.channels for _, index in channel)
        few = problem.box.space_dimension > 0 and problem.box.dimension <= _MOST_PATCHED_AXES
        return few and order <= HIGHEST_ORDER and not problem.has_data and problem.is_local

    def _parameters(self, inputs: int, width: int) -> int:
        fields = len(self.problem.real_fields)
        others = self.problem.variables[fields:]
        counts = (tanh_parameters(len(self._features(v)), width, _FUNCTION_DEPTH, 1) if v.axes else 1 for v in others)
        sizes = [(self._depth(along), columns.stop - columns.start) for columns, along in self._runs if along != ()]
        return sum(tanh_parameters(inputs, width, *size) for size in sizes) + sum(counts)

    def _jet_values(self, size: Size, rows: int) -> float:
        equations = self.problem.equations.lean
        return (
            rows
            / len(equations)
            * len(equations.basis)
            * size.width
            * sum(self._depth(along) for _, along in self._runs)
        )


def _gradient_work(jet_values: float) -> float:
    return _GRADIENT * (_OVERHEAD / 4 + _PER_JET_VALUE * jet_values) / _UNIT


def tanh_parameters(inputs: int, width: int, depth: int, outputs: int) -> int:
    """Count the parameters of a network with so many hidden layers."""
    return width * (inputs + 1 + (depth - 1) * (width + 1)) + outputs * (width + 1)
