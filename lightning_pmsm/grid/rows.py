"""The rows of one subgrid.

The equations hold in the cells. On a wall or an interface its conditions hold, and any variable that they leave open is
extrapolated. An `axis` here counts among the subgrid's own.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial, reduce
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from sympy import Expr

from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.grid.blocks import Block, tensor_product, unit
from lightning_pmsm.grid.flux_form import flux_form
from lightning_pmsm.grid.layout import AxisLayout, NoGridError
from lightning_pmsm.grid.line import End, Matrix
from lightning_pmsm.grid.subgrid import Site, Subgrid, Unknowns
from lightning_pmsm.problem.subsystems import Subsystem

_BESIDE = 1e-11
"""A coefficient on an interface is taken this share of the axis inside its segment."""


class Rows:
    """They are the sum of the `blocks`, each times its matrix, and `on_values` @ y + `on_rates` @ y' of its own y."""

    def __init__(
        self, unknowns: Unknowns, part: Subgrid, layouts: Sequence[AxisLayout], constraints: Mapping[int, Expr]
    ) -> None:
        self.problem, self._unknowns, self._part, self._constraints = unknowns.problem, unknowns, part, constraints
        self.lines, self.variables, self._in_cells = part.lines, len(part.variables), part.in_cells
        self._layouts = [
            replace(layouts[axis], orders=tuple(layouts[axis].orders[f] for f in part.fields)) for axis in part.axes
        ]
        self.on_values, self.on_rates = (Matrix((part.size, part.size)) for _ in range(2))
        equations, self.fluxes = self._equations()
        self.blocks = [
            (tensor_product([part.cell_values.T, Matrix(np.eye(self.variables, len(part.fields)))]), equations)
        ]
        cells = part.cell_values.T @ part.cell_values
        for variable, f in enumerate(part.second_order, len(part.fields)):
            self.on_rates += tensor_product([cells, self._variable(variable, part.fields.index(f))])
            self.on_values -= tensor_product([cells, self._variable(variable, variable)])
        for axis in range(len(self.lines)):
            self._close(axis)
        self._close_corners()

    def _block(self, operator: Operator, sites: Sequence[Site]) -> Block:
        return self._unknowns.block(operator, self._part, sites)

    def _own(self, conditions: Operator, axis: int) -> Operator:
        part = self._part
        own = self.problem.conditions_on(Subsystem(part.axes, part.fields, ()), conditions.expressions, part.axes[axis])
        return conditions if len(own) == len(conditions) else Operator(own, conditions.scope)

    def _variable(self, row: int, column: int) -> Matrix:
        return unit(row, column, self.variables, self.variables)

    def _equations(self) -> tuple[Block, list[tuple[Matrix, Block]]]:
        """Return the equations in the cells, and any fluxes on the faces with the matrices of their divergences."""
        (equations, fluxes), inner, first = (
            flux_form(self.problem, self._part.equations),
            [],
            len(self.problem.real_fields),
        )
        if self._constraints:
            relaxed = [
                self._constraints.get(k, e) for k, e in zip(self._part.equations, equations.expressions, strict=True)
            ]
            equations = Operator(relaxed, equations.scope)
        opened = equations.with_integrals_as_fields
        for axis, (line, flux) in enumerate(zip(self.lines, (fluxes[k] for k in self._part.axes), strict=True)):
            if len(flux):
                places = line.faces.copy()
                for end in line.ends:
                    places[end.face] = self._on_end(axis, end).places[0]
                across = [Matrix(sparse.eye_array(len(other.cells))) for other in self.lines]
                columns = Matrix(np.eye(len(opened.scope.fields), len(flux), -first))
                value = unit(0, 0, len(opened.basis), 1)
                divergence = tensor_product([value, *_with(across, axis, line.divergence), columns])
                sites = _with(self._in_cells, axis, Site(places, cache(line.on_faces)))
                inner.append((divergence, self._block(flux, sites)))
                first += len(flux)
        return self._block(equations, self._in_cells), inner

    def _on_end(self, axis: int, end: End) -> Site:
        line, interfaces = self.lines[axis], self._layouts[axis].interfaces
        on_wall = interfaces[0] is None and end in (line.ends[0], line.ends[-1])
        beside = 0.0 if on_wall else end.inward * _BESIDE * self.problem.box.lengths[self._part.axes[axis]]
        return Site(line.nodes[[end.node]] + beside, partial(line.on_end, end))

    def _rows_at(self, axis: int, node: int) -> Matrix:
        """Return the matrix (nodes, n) that puts values into the rows of a node of one axis and the other's cells."""
        factors = [site.derivative(0).T for site in self._in_cells]
        return tensor_product(_with(factors, axis, unit(node, 0, len(self.lines[axis].nodes), 1)))

    def _add_linear(self, axis: int, node: int, variable: int, row: Matrix) -> None:
        """Ask that a combination `row` of a variable's values along an axis be zero, in the rows of that node."""
        values = tensor_product(_with([site.derivative(0) for site in self._in_cells], axis, row))
        self.on_values += tensor_product([self._rows_at(axis, node) @ values, self._variable(variable, variable)])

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
        self.blocks.append((sign * reduce(lambda a, b: a + b, rows), block))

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
                self._join(axis, line.ends[2 * k - 1], line.ends[2 * k], self._own(interface.conditions, axis))
        if interfaces[0] is None:
            self._close_wall(axis, 0, line.ends[0])
            self._close_wall(axis, 1, line.ends[-1])

    def _close_wall(self, axis: int, side: int, end: End) -> None:
        line, problem, orders = self.lines[axis], self.problem, self._layouts[axis].orders
        slots = [(end.node - layer * end.inward, v) for layer in range(1 + line.ghosts) for v in range(self.variables)]
        taken = []
        face = (self._part.axes[axis], side)
        if conditions := next((self._own(wall.conditions, axis) for wall in problem.walls if face in wall.faces), None):
            wanting = [(node, f) for node, f in slots if f < len(orders) and orders[f] > 2 * abs(node - end.node)]
            if len(conditions) > len(wanting):
                name = problem.box.face_name(face)
                raise NoGridError(f"{name} has {len(conditions)} condition(s), and the equations take {len(wanting)}")
            taken = self._matched(conditions, wanting, end.node)
            self._add_conditions(axis, end, conditions, taken)
        for node, variable in (slot for slot in slots if slot not in taken):
            self._add_linear(axis, node, variable, line.extrapolation(node, end.inward, self._degree(axis, variable)))

    def _join(self, axis: int, below: End, above: End, fluxes: Operator) -> None:
        """Make the fields that are differentiated across an interface continuous, and so the fluxes."""
        line, orders = self.lines[axis], self._layouts[axis].orders
        crossing = [f for f, order in enumerate(orders) if order]
        if len(fluxes) > len(crossing):
            raise NoGridError("an interface has more conditions than fields that cross it")
        taken = self._matched(fluxes, [(above.node, f) for f in crossing], above.node) if len(fluxes) else []
        for end, sign in ((above, 1), (below, -1)) if taken else ():
            self._add_conditions(axis, end, fluxes, taken, sign)
        for variable in range(self.variables):
            degree = self._degree(axis, variable)
            lower, upper = (line.extrapolation(end.node, end.inward, degree) for end in (below, above))
            jump = line.on_end(below, 0) - line.on_end(above, 0)
            self._add_linear(axis, below.node, variable, jump if variable in crossing else lower)
            if (above.node, variable) not in taken:
                self._add_linear(axis, above.node, variable, lower + upper if variable in crossing else upper)

    def _matched(self, conditions: Operator, slots: Sequence[tuple[int, int]], end_node: int) -> list[tuple[int, int]]:
        """Give each condition a slot of its own: if possible one of a field that it holds, and on the end itself."""
        held, fields = {(k, f) for k, _, f in conditions.dependencies}, self._part.fields
        costs = [
            [10 * ((k, fields[f]) not in held) + abs(node - end_node) for node, f in slots]
            for k in range(len(conditions))
        ]
        return [slots[slot] for slot in linear_sum_assignment(costs)[1]]

    def _close_corners(self) -> None:
        """Extrapolate the nodes that are ends on both axes, along the first."""
        if len(self.lines) < 2:
            return
        (first, second), cells = self.lines, self._in_cells[1].derivative(0)
        outside = Matrix(sparse.eye_array(len(second.nodes))) - cells.T @ cells
        for end, layer in itertools.product(first.ends, range(1 + first.ghosts)):
            node = end.node - layer * end.inward
            along = unit(node, 0, len(first.nodes), 1) @ first.extrapolation(node, end.inward, 2)
            self.on_values += tensor_product([along, outside, Matrix(np.eye(self.variables))])


def _with(items: Sequence[Any], axis: int, item: Any) -> list[Any]:
    return [*items[:axis], item, *items[axis + 1 :]]
