"""The value of an output for one solution, at many values of its variables at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np
import torch
from sympy import Expr
from torch import Tensor, nn

from lightning_pmsm.geometry.box import ROUNDED
from lightning_pmsm.geometry.integration.rules import INTERVALS
from lightning_pmsm.networks.approximation import evaluate_jets
from lightning_pmsm.outputs.clues import clues_of
from lightning_pmsm.outputs.extent import beyond_ends
from lightning_pmsm.outputs.places import Cube, Places, in_blocks
from lightning_pmsm.outputs.reductions import FINEST, POINTS_AT_ONCE, Nodes, Reductions
from lightning_pmsm.problem.outputs.functionals import (
    BIAS,
    Extreme,
    FirstTime,
    Integral,
    Limits,
    Output,
    Place,
    WallIntegral,
)
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic import algebra, integrals
from lightning_pmsm.symbolic.algebra import Index
from lightning_pmsm.symbolic.basis import Basis
from lightning_pmsm.symbolic.program import program_of

PROBED_FROM, _PROBED_ROWS = 16, 8
"""From so many places on, the fewest panels that suffice are looked for on some of them."""
_STEP = 1e-3
"""The derivative of a functional is a central difference over this share of the axis, and in a variant over half."""

Reduced = Integral | WallIntegral | Extreme | FirstTime


@dataclass(frozen=True)
class Evaluation:
    """An output of the solution that a `network` gives, which takes points in the user's time."""

    problem: Problem
    output: Output
    network: nn.Module
    nodes: Nodes

    def __call__(self, places: Places) -> Tensor:
        """Return the output (n,)."""
        with torch.device("cpu"):
            return in_blocks(partial(self._formula, self.output.expression), places, POINTS_AT_ONCE)

    def _formula(self, expression: Expr, places: Places) -> Tensor:
        program, scope = program_of((expression,)), self.problem.scope
        points, inputs = places.points(self.problem.box), {}
        if wanted := algebra.jets_in([expression], scope.fields):
            jets = self._jets(points, basis := Basis.of(index for _, index in wanted))
            inputs = {algebra.jet(f, i): jets[basis.indices.index(i), :, scope.fields.index(f)] for f, i in wanted}
        elif not algebra.jets_in([expression], list(self.output.functionals)):
            self.nodes.evaluations += places.count  # The nodes of a mass cost time too, though it needs no field.
        for found in integrals.integrals_in([expression]):
            if integrals.fields_under([found], scope.fields):
                inputs[found] = self.nodes.of_definitions(found, points, self._jets)
        for name, index in algebra.jets_in([expression], list(self.output.functionals)):
            inputs[algebra.jet(name, index)] = self._derivative(name, index, places)
        if BIAS in program.symbols:
            inputs[BIAS] = torch.full_like(points[:, 0], self.nodes.bias)
        for symbol in (symbol for symbol in program.symbols if symbol not in inputs):
            inputs[symbol] = places.values[symbol.name] if symbol.name in places.values else scope.value(symbol, points)
        values = program.finish(program.prepare(inputs), {}, points[:, 0])[0]
        extent = self.nodes.extent
        for symbol, beyond, words in extent.off_tables([expression], points) if extent else ():
            changed = inputs | {symbol: 2 * inputs[symbol].abs() + 1}
            others = program.finish(program.prepare(changed), {}, points[:, 0])[0]
            values = self._without(values, beyond & (others != values) & ~self.problem.box.removed(points), words)
        return values

    def _jets(self, points: Tensor, basis: Basis) -> Tensor:
        self.nodes.evaluations += len(basis) * len(points)
        return evaluate_jets(self.network, points.to(self.nodes.guide.handovers), basis).double()

    def _derivative(self, name: str, index: Index, places: Places) -> Tensor:
        if not index:
            return self._functional(name, places)
        axis = self.problem.box.axes[index[0]]
        step, here = _STEP * (axis.upper - axis.lower) / (2 if self.nodes.variant else 1), places.values[axis.name]
        above, below = (self._derivative(name, index[1:], places.setting({axis.name: here + s})) for s in (step, -step))
        return (above - below) / (2 * step)

    def _functional(self, name: str, places: Places) -> Tensor:
        """Compute a functional once for each distinct value of its own variables."""
        functional = self.output.functionals[name]
        if isinstance(functional, Place):
            values = {key: self._formula(value, places) for key, value in functional.values}
            return self._at_place(functional, places.setting(values))
        names = [key for key in places.values if key.partition("@")[0] in functional.variables]
        if len(names) == len(places.values) and (names or places.count < 2):
            return self._reduced(name, places)
        table = torch.stack([torch.zeros(places.count).double(), *(places.values[key] for key in names)], 1)
        distinct, rows = (torch.from_numpy(a) for a in np.unique(table.numpy(), axis=0, return_inverse=True))
        return self._reduced(name, Places(len(distinct), dict(zip(names, distinct.T[1:], strict=True))))[rows.flatten()]

    def _at_place(self, place: Place, there: Places) -> Tensor:
        """The parser has seen to it that a place lies in the box, unless the solution says where it is."""
        values, box = self._formula(place.inner, there), self.problem.box
        if self.nodes.extent is None:
            return values
        outside = torch.zeros_like(values, dtype=torch.bool)
        solved = [*self.problem.scope.fields, *self.output.functionals]
        for name, formula in place.values:
            axis = box.axes[box.coordinates.index(name)]
            if algebra.jets_in([formula], solved) and not axis.periodic:
                outside |= beyond_ends(axis, there.values[name])
            if name == "t":
                values = self._if_reached(values, there.values["t"])
        for free in (k for k in self.problem.free_axes if box.names[k] in {*dict(place.values), *place.variables}):
            lower, upper = (self._formula(self.problem.ends[free, side], there) for side in (0, 1))
            outside |= (2 * there.values[box.names[free]] - lower - upper).abs() > (upper - lower) * (1 + ROUNDED)
        # A region may move over it.
        if (
            dict(place.values).keys() >= set(box.space_names)
            and there.values.keys() >= set(box.coordinates)
            and not self.problem.free_axes
        ):
            outside |= box.removed(there.points(box), ROUNDED)
        return self._without(values, outside, "outside the domain or the time span")

    def _if_reached(self, values: Tensor, t: Tensor) -> Tensor:
        if (extent := self.nodes.extent) is None:
            return values
        return self._without(values, extent.unreached(t), "beyond the time that this run has reached")

    def _without(self, values: Tensor, outside: Tensor, words: str) -> Tensor:
        if outside.any():
            self.nodes.lacking.add(words)
        return values.masked_fill(outside, torch.nan)

    def _reduced(self, name: str, places: Places) -> Tensor:
        functional = cast(Reduced, self.output.functionals[name])
        values = self._resolved(name, functional, places)
        for limits in (limits for limits in self._limits_of(functional) if limits.name == "t"):
            first, last = (self._formula(end, places) for end in limits[1:])
            if isinstance(functional, FirstTime):  # It needs only the earlier times, unless it never comes.
                last = values.where(values.isfinite(), last)
            values = self._if_reached(self._if_reached(values, first), last)
        return values

    def _resolved(self, name: str, functional: Reduced, places: Places) -> Tensor:
        """Compute with the finest panels, or for many places with twice as many as agree with those on a few."""
        nodes, axes = self.nodes, len(self._limits_of(functional))
        finest = FINEST.get(axes, 1)

        def with_panels(panels: int, where: Places) -> Tensor:
            rows = POINTS_AT_ONCE // (INTERVALS * panels) ** axes if axes in FINEST else 1
            return in_blocks(partial(self._with_panels, functional, panels), where, max(rows, 1))

        if name not in nodes.panels and places.count >= PROBED_FROM and finest > 1:
            probed = places[torch.linspace(0, places.count - 1, _PROBED_ROWS, dtype=torch.float64).long()]
            wanted, panels = with_panels(finest, probed), 1
            allowed = 10 * nodes.tolerance * wanted.nan_to_num(0, 0, 0).abs().max().item()
            while 2 * panels < finest and not with_panels(panels, probed).allclose(wanted, 0, allowed, True):
                panels *= 2
            nodes.panels[name] = 2 * panels
        return with_panels(nodes.panels.get(name, finest) + nodes.variant, places)

    def _with_panels(self, functional: Reduced, panels: int, places: Places) -> Tensor:
        names, *ends = zip(*self._limits_of(functional), strict=True)
        lower, upper = (torch.stack([self._formula(end, places) for end in side], 1) for side in ends)
        if (clues := self.nodes.clues.get(functional.inner)) is None:
            clues = self.nodes.clues[functional.inner] = clues_of(self.problem, self.output, functional.inner)
        cube = Cube(places, names, lower, upper)
        reductions = Reductions(self.problem, self.nodes, self._formula, clues, panels)
        match functional:
            case Integral():
                return reductions.integral(functional, cube)
            case WallIntegral():
                return reductions.wall_integral(functional, cube)
            case Extreme():
                return reductions.extreme(functional, cube)
            case FirstTime():
                return reductions.first_time(functional, cube)

    def _limits_of(self, functional: Reduced) -> Sequence[Limits]:
        """Return its limits. After a stop, the time ends there, and in a variant by that event's error earlier."""
        found = [functional.times] if isinstance(functional, FirstTime) else functional.limits
        if (stop := self.nodes.stop) is None:
            return found
        end = algebra.number(cast(float, self.problem.end_time))
        t = algebra.number(self.problem.forward.direction * (stop.t - abs(self.nodes.variant) * stop.error))
        return [Limits(name, *(t if name == "t" and own == end else own for own in ends)) for name, *ends in found]
