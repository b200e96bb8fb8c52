"""A problem on a grid, as the differential-algebraic system F(t, y, y') = 0 of the method of lines.

y holds each node's variables: the fields, then the rate of each field that is of second order in time. The equations
hold in the cells. On a wall or an interface its conditions hold, and any variable that they leave open is extrapolated.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.grid.blocks import AffineBlock, Block, Stack, is_affine, outer_product, tensor_product, unit
from lightning_pmsm.grid.constraints import relaxed_constraints
from lightning_pmsm.grid.flux_form import flux_form
from lightning_pmsm.grid.layout import AxisLayout, NoGridError
from lightning_pmsm.grid.line import End, Line, Matrix
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.tables.arrays import Array

_BESIDE = 1e-11
"""A coefficient on an interface is taken this share of the axis inside its segment."""


class Site(NamedTuple):
    """Some places along one axis, with the matrix (places, nodes) for a derivative of any order there."""

    places: Array
    derivative: Callable[[int], Matrix]


class System:
    """A forward problem on the tensor product of `lines`."""

    def __init__(
        self, problem: Problem, layouts: Sequence[AxisLayout], lines: Sequence[Line], relaxation: float = 0.0
    ) -> None:
        """A drift off any constraint decays at the rate of the `relaxation`."""
        self._constraints = relaxed_constraints(problem, relaxation)
        self.problem, self.lines, self._layouts = problem, lines, layouts
        self.second_order = [f for f, order in enumerate(problem.time_orders) if order == 2]
        self.variables = len(problem.real_fields) + len(self.second_order)
        self.shape = (*(len(line.nodes) for line in lines), self.variables)
        self.size = math.prod(self.shape)
        self._in_cells = [Site(line.nodes[line.cells], cache(line.on_cells)) for line in lines]
        self.cell_values = tensor_product([site.derivative(0) for site in self._in_cells])
        """The matrix (cells, nodes) that picks the cells."""
        self.volumes = outer_product([line.widths for line in lines])
        self.node_volumes = outer_product([line.node_widths for line in lines])
        self._on_values, self._on_rates = (Matrix((self.size, self.size)) for _ in range(2))
        equations, fluxes = self._equations()
        fields = Matrix(np.eye(self.variables, len(problem.real_fields)))
        self._blocks = [(tensor_product([self.cell_values.T, fields]), equations)]
        """Each block comes with the matrix that puts its values into their rows."""
        for variable, f in enumerate(self.second_order, len(problem.real_fields)):
            cells = self.cell_values.T @ self.cell_values
            self._on_rates += tensor_product([cells, self._variable(variable, f)])
            self._on_values -= tensor_product([cells, self._variable(variable, variable)])
        for axis in range(len(lines)):
            self._close(axis)
        self._close_corners()
        self._linear = Matrix(sparse.hstack([self._on_values, self._on_rates]))
        self._placing = Matrix(sparse.hstack([rows for rows, _ in self._blocks]))
        self._stack = Stack([block for _, block in self._blocks], fluxes)

    def residual(self, t: float | None, y: Array, rates: Array) -> Array:
        """Evaluate F."""
        state = np.concatenate([y, rates])
        return self._linear @ state + self._placing @ self._stack.values(t, state)

    def jacobian(self, t: float | None, y: Array, rates: Array, by_rates: float) -> Matrix:
        """Return ∂F/∂y + by_rates ∂F/∂y'. An entry may be stored as two parts."""
        state = np.concatenate([y, rates])
        return self._folded(self._linear + self._placing @ self._stack.jacobian(t, state), by_rates)

    def pattern(self) -> Matrix:
        """Return a matrix that is positive wherever the Jacobian may not be zero."""
        return self._folded(abs(self._linear) + abs(self._placing) @ self._stack.pattern(), 1.0)

    def _folded(self, matrix: Matrix, by_rates: float) -> Matrix:
        is_rate, columns = np.divmod(matrix.indices, self.size)
        entries = matrix.data * np.where(is_rate, by_rates, 1.0)
        return Matrix((entries, columns, matrix.indptr), shape=(self.size, self.size))

    def positions(self, places: Sequence[Array]) -> Tensor:
        """Return the positions (n, d) of a tensor product of places, brought into the box along periodic axes."""
        mesh = [axis.ravel() for axis in np.meshgrid(*places, indexing="ij")]
        return self.problem.box.wrap(torch.from_numpy(np.stack(mesh, 1) if mesh else np.empty((1, 0))))

    def _variable(self, row: int, column: int) -> Matrix:
        return unit(row, column, self.variables, self.variables)

    def _block(self, operator: Operator, sites: Sequence[Site]) -> Block:
        """Bind an operator to the tensor product of sites. A second derivative in time is the rate's own rate."""
        positions, fields, time = self.positions([s.places for s in sites]), len(operator.scope.fields), len(sites)
        channels, count = operator.basis.channels, len(self.problem.real_fields)
        shape = (len(channels) * len(positions) * fields, self.size)
        on_values, on_rates = Matrix(shape), Matrix(shape)
        for c, f in {(c, f) for _, c, f in operator.dependencies if f < count}:
            for weight, index in channels[c]:
                if index.count(time) == 2 and f not in self.second_order:
                    name = self.problem.real_fields[f]
                    raise NoGridError(f"a condition has a higher derivative in time of {name} than the equations")
                variable = count + self.second_order.index(f) if index.count(time) == 2 else f
                in_space = [site.derivative(index.count(axis)) for axis, site in enumerate(sites)]
                factors = [unit(c, 0, len(channels), 1), *in_space, unit(f, variable, fields, self.variables)]
                if time in index:
                    on_rates += weight * tensor_product(factors)
                else:
                    on_values += weight * tensor_product(factors)
        affine = is_affine(operator.expressions, operator.scope.fields, tuple(operator.scope.functions))
        return (AffineBlock if affine else Block)(operator, positions, on_values, on_rates)

    def _equations(self) -> tuple[Block, tuple[Matrix, Stack] | None]:
        """Return the equations in the cells, and any fluxes on the faces with the matrix of their divergences."""
        (equations, fluxes), inner, first = flux_form(self.problem), [], len(self.problem.real_fields)
        if self._constraints:
            relaxed = [self._constraints.get(k, e) for k, e in enumerate(equations.expressions)]
            equations = Operator(relaxed, equations.scope)
        for axis, (line, flux) in enumerate(zip(self.lines, fluxes, strict=True)):
            if len(flux):
                places = line.faces.copy()
                for end in line.ends:
                    places[end.face] = self._on_end(axis, end).places[0]
                across = [Matrix(sparse.eye_array(len(other.cells))) for other in self.lines]
                columns = Matrix(np.eye(len(equations.scope.fields), len(flux), -first))
                value = unit(0, 0, len(equations.basis), 1)
                divergence = tensor_product([value, *_with(across, axis, line.divergence), columns])
                sites = _with(self._in_cells, axis, Site(places, cache(line.on_faces)))
                inner.append((divergence, self._block(flux, sites)))
                first += len(flux)
        block = self._block(equations, self._in_cells)
        if not inner:
            return block, None
        divergences, on_faces = zip(*inner, strict=True)
        return block, (Matrix(sparse.hstack(divergences)), Stack(on_faces))

    def _on_end(self, axis: int, end: End) -> Site:
        line, interfaces = self.lines[axis], self._layouts[axis].interfaces
        on_wall = interfaces[0] is None and end in (line.ends[0], line.ends[-1])
        beside = 0.0 if on_wall else end.inward * _BESIDE * self.problem.box.lengths[axis]
        return Site(line.nodes[[end.node]] + beside, partial(line.on_end, end))

    def _rows_at(self, axis: int, node: int) -> Matrix:
        """Return the matrix (nodes, n) that puts values into the rows of a node of one axis and the other's cells."""
        factors = [site.derivative(0).T for site in self._in_cells]
        return tensor_product(_with(factors, axis, unit(node, 0, len(self.lines[axis].nodes), 1)))

    def _add_linear(self, axis: int, node: int, variable: int, row: Matrix) -> None:
        """Ask that a combination `row` of a variable's values along an axis be zero, in the rows of that node."""
        values = tensor_product(_with([site.derivative(0) for site in self._in_cells], axis, row))
        self._on_values += tensor_product([self._rows_at(axis, node) @ values, self._variable(variable, variable)])

    def _add_conditions(
        self, axis: int, end: End, conditions: Operator, slots: Sequence[tuple[int, int]], sign: int = 1
    ) -> None:
        """Add each condition on an end to the rows of its slot, which is a node and a variable."""
        count = len(conditions)
        rows = (
            tensor_product([self._rows_at(axis, node), unit(f, k, self.variables, count)])
            for k, (node, f) in enumerate(slots)
        )
        block = self._block(conditions, _with(self._in_cells, axis, self._on_end(axis, end)))
        self._blocks.append((sign * reduce(lambda a, b: a + b, rows), block))

    def _degree(self, axis: int, variable: int) -> int:
        """Return the degree of the extrapolation that closes a variable without acting as a condition."""
        orders = self._layouts[axis].orders
        return (orders[variable] if variable < len(orders) else 0) or 2

    def _close(self, axis: int) -> None:
        line, interfaces = self.lines[axis], self._layouts[axis].interfaces
        if line.seamless:
            return
        for k, interface in enumerate(interfaces[:-1]):
            if interface is not None:
                self._join(axis, line.ends[2 * k - 1], line.ends[2 * k], interface.conditions)
        if interfaces[0] is None:
            self._close_wall(axis, 0, line.ends[0])
            self._close_wall(axis, 1, line.ends[-1])

    def _close_wall(self, axis: int, side: int, end: End) -> None:
        line, problem, orders = self.lines[axis], self.problem, self._layouts[axis].orders
        slots = [(end.node - layer * end.inward, v) for layer in range(1 + line.ghosts) for v in range(self.variables)]
        taken = []
        if wall := next((wall for wall in problem.walls if (axis, side) in wall.faces), None):
            wanting = [(node, f) for node, f in slots if f < len(orders) and orders[f] > 2 * abs(node - end.node)]
            if len(wall.conditions) > len(wanting):
                face = problem.box.face_name((axis, side))
                raise NoGridError(
                    f"{face} has {len(wall.conditions)} condition(s), and the equations take {len(wanting)}"
                )
            taken = _matched(wall.conditions, wanting, end.node)
            self._add_conditions(axis, end, wall.conditions, taken)
        for node, variable in (slot for slot in slots if slot not in taken):
            self._add_linear(axis, node, variable, line.extrapolation(node, end.inward, self._degree(axis, variable)))

    def _join(self, axis: int, below: End, above: End, fluxes: Operator) -> None:
        """Make the fields that are differentiated across an interface continuous, and so the fluxes."""
        line, orders = self.lines[axis], self._layouts[axis].orders
        crossing = [f for f, order in enumerate(orders) if order]
        if len(fluxes) > len(crossing):
            raise NoGridError("an interface has more conditions than fields that cross it")
        taken = _matched(fluxes, [(above.node, f) for f in crossing], above.node)
        self._add_conditions(axis, above, fluxes, taken)
        self._add_conditions(axis, below, fluxes, taken, sign=-1)
        for variable in range(self.variables):
            degree = self._degree(axis, variable)
            lower, upper = (line.extrapolation(end.node, end.inward, degree) for end in (below, above))
            jump = line.on_end(below, 0) - line.on_end(above, 0)
            self._add_linear(axis, below.node, variable, jump if variable in crossing else lower)
            if (above.node, variable) not in taken:
                self._add_linear(axis, above.node, variable, lower + upper if variable in crossing else upper)

    def _close_corners(self) -> None:
        """Extrapolate the nodes that are ends on both axes, along the first."""
        if len(self.lines) < 2:
            return
        (first, second), cells = self.lines, self._in_cells[1].derivative(0)
        outside = Matrix(sparse.eye_array(len(second.nodes))) - cells.T @ cells
        for end, layer in itertools.product(first.ends, range(1 + first.ghosts)):
            node = end.node - layer * end.inward
            along = unit(node, 0, len(first.nodes), 1) @ first.extrapolation(node, end.inward, 2)
            self._on_values += tensor_product([along, outside, Matrix(np.eye(self.variables))])


def _with(items: Sequence[Any], axis: int, item: Any) -> list[Any]:
    return [*items[:axis], item, *items[axis + 1 :]]


def _matched(conditions: Operator, slots: Sequence[tuple[int, int]], end_node: int) -> list[tuple[int, int]]:
    """Give each condition a slot of its own: if possible one of a field that it holds, and on the end itself."""
    held = {(k, f) for k, _, f in conditions.dependencies}
    costs = [[10 * ((k, f) not in held) + abs(node - end_node) for node, f in slots] for k in range(len(conditions))]
    return [slots[slot] for slot in linear_sum_assignment(costs)[1]]
