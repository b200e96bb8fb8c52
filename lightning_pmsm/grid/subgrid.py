"""The unknowns of a grid. Each subsystem has the tensor product of its own lines, and y holds one after the other."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.grid.blocks import AffineBlock, Block, is_affine, outer_product, tensor_product, unit
from lightning_pmsm.grid.layout import NoGridError, place_of
from lightning_pmsm.grid.line import Line, Matrix
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.problem.subsystems import Subsystem
from lightning_pmsm.symbolic.algebra import Index
from lightning_pmsm.tables.arrays import Array


class Site(NamedTuple):
    """Some places along one axis, with the matrix (places, nodes) for a derivative of any order there."""

    places: Array
    derivative: Callable[[int], Matrix]


class Subgrid:
    """The nodes of one subsystem. Each has its fields, then the rate of each field that is of second order in time."""

    def __init__(
        self, problem: Problem, subsystem: Subsystem, lines: Sequence[Line], start: int, setting: Sequence[float]
    ) -> None:
        self.axes, self.fields, self.equations = subsystem
        self._box, self.lines = problem.box, [lines[axis] for axis in self.axes]
        self._setting = setting
        self.second_order = [f for f in self.fields if problem.time_orders[f] == 2]
        self.variables = [*self.fields, *(len(problem.real_fields) + f for f in self.second_order)]
        """Their numbers in the whole system, where the rates follow all fields."""
        self.shape = (*(len(line.nodes) for line in self.lines), len(self.variables))
        self.size = math.prod(self.shape)
        self.slice = slice(start, start + self.size)
        self.in_cells = [Site(line.nodes[line.cells], cache(line.on_cells)) for line in self.lines]
        self.cell_values = tensor_product([site.derivative(0) for site in self.in_cells])
        """The matrix (cells, nodes) that picks the cells."""
        self.volumes = outer_product([line.widths for line in self.lines])
        self.node_volumes = outer_product([line.node_widths for line in self.lines])

    def view(self, y: Array) -> Array:
        """Return its part (..., *nodes, V) of the unknowns (..., N)."""
        return y[..., self.slice].reshape(*y.shape[:-1], *self.shape)

    def by_node(self, y: Array) -> Array:
        """Return the same as (n, V), for all nodes of all states."""
        return y[..., self.slice].reshape(-1, len(self.variables))

    def cells_of(self, variable: int) -> NDArray[np.intp]:
        """Return the places in y of one of its variables in the cells, which are also the rows of an equation."""
        return self.slice.start + self.cell_values.indices * len(self.variables) + variable

    def positions(self, places: Sequence[Array]) -> Tensor:
        """Return the positions (n, d) of a tensor product of places on its axes, in the middle of the others."""
        return mesh_on(self._box, self.axes, places, self._setting)


class Unknowns:
    """All subgrids of a forward problem on `lines`, at one `setting` of any ranges, and operators on their unknowns."""

    def __init__(self, problem: Problem, lines: Sequence[Line], setting: Sequence[float] = ()) -> None:
        self.setting = setting
        self.problem, self.lines, self.subgrids, self.size = problem, lines, list[Subgrid](), 0
        for subsystem in problem.subsystems:
            self.subgrids.append(Subgrid(problem, subsystem, lines, self.size, setting))
            self.size += self.subgrids[-1].size
        self.variable_of = np.concatenate([np.tile(part.variables, len(part.node_volumes)) for part in self.subgrids])
        """The number of each unknown's variable."""

    def owner(self, field: int) -> Subgrid:
        """Return the subgrid of a field."""
        return next(part for part in self.subgrids if field in part.fields)

    def block(self, operator: Operator, part: Subgrid, sites: Sequence[Site]) -> Block:
        """Bind an operator to the tensor product of sites on a subgrid's axes. Its places are its last fields."""
        problem, places = self.problem, [place_of(found, self.problem) for found in operator.integrals]
        operator = operator.with_integrals_as_fields if places else operator
        positions, fields = part.positions([site.places for site in sites]), len(operator.scope.fields)
        channels, time, on_axes = (
            operator.basis.channels,
            problem.box.dimension,
            dict(zip(part.axes, sites, strict=True)),
        )
        on_values, on_rates = (Matrix((len(channels) * len(positions) * fields, self.size)) for _ in range(2))
        for c, f in {(c, f) for _, c, f in operator.dependencies}:
            if f < len(problem.real_fields):
                terms = [(weight, f, index, dict[int, float]()) for weight, index in channels[c]]
            else:  # Any other is the divergence of a flux.
                terms = [(1.0, *places[f - fields])] if f >= fields - len(places) else []
            for weight, field, index, place in terms:
                if set(index) <= {*self.owner(field).axes, time}:
                    jet = self._jet(field, index, on_axes, place)
                    matrix = weight * tensor_product([unit(c, 0, len(channels), 1), jet, unit(f, 0, fields, 1)])
                    on_values, on_rates = (
                        (on_values, on_rates + matrix) if time in index else (on_values + matrix, on_rates)
                    )
        affine = is_affine(operator.expressions, operator.scope.fields, tuple(operator.scope.functions))
        return (AffineBlock if affine else Block)(operator, positions, on_values, on_rates)

    def _jet(self, field: int, index: Index, sites: Mapping[int, Site], place: Mapping[int, float]) -> Matrix:
        """Return the matrix (n, N) of a field's derivative in space on sites, or where some axes are held at a place.

        A second derivative in time is the rate of the field's rate.
        """
        own, variable = self.owner(field), field
        if index.count(self.problem.box.dimension) == 2:
            variable += len(self.problem.real_fields)
            if field not in own.second_order:
                name = self.problem.real_fields[field]
                raise NoGridError(f"a condition has a higher derivative in time of {name} than the equations")
        factors = []
        for axis in sorted({*sites, *own.axes}):
            copies = Matrix(np.ones((len(sites[axis].places) if axis in sites else 1, 1)))
            if axis in place:
                factors.append(copies @ self.lines[axis].at(place[axis], index.count(axis)))
            else:
                factors.append(sites[axis].derivative(index.count(axis)) if axis in own.axes else copies)
        local = tensor_product([*factors, unit(0, own.variables.index(variable), 1, len(own.variables))])
        return Matrix((local.data, local.indices + own.slice.start, local.indptr), shape=(local.shape[0], self.size))


def mesh_on(box: Box, axes: Sequence[int], places: Sequence[Array], setting: Sequence[float] = ()) -> Tensor:
    """Return the positions (n, d) of a tensor product of places on some axes, wrapped along periodic ones."""
    positions = np.tile((np.array(box.lower) + box.upper) / 2, (math.prod(map(len, places)), 1))
    positions[:, box.dimension - len(setting) :] = setting
    for axis, column in zip(axes, np.meshgrid(*places, indexing="ij"), strict=True):
        positions[:, axis] = column.ravel()
    return box.wrap(torch.from_numpy(positions))
