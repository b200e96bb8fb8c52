"""A sensor as a fit needs it: a formula of sums over fixed nodes, with its slopes in the fields' jets there."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import sympy
import torch
from sympy import Expr
from torch import Tensor

from lightning_pmsm.errors import InputError
from lightning_pmsm.geometry.integration.rules import gauss_panels
from lightning_pmsm.geometry.operators import BoundOperator, Operator, Scope
from lightning_pmsm.problem.outputs.functionals import Integral, Limits, Output, Place
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.basis import Basis
from lightning_pmsm.symbolic.integrals import fields_under
from lightning_pmsm.symbolic.program import Program

_NODES = {1: 64, 2: 20}
"""An integral has so many of Gauss's nodes along each axis, by the number of its axes."""
_FOR_CALIBRATION = "put the unknowns under ranges, and calibrate takes any output"


class _Sum(NamedTuple):
    """A formula at a point, and the places and integrals that lead there from a row, the outermost first."""

    leaf: Operator
    path: Sequence[Mapping[str, Expr] | Limits]


class Probe:
    """An output made of places, and of integrals along one axis or two."""

    def __init__(self, output: Output, scope: Scope, has_regions: bool) -> None:
        self._output, self._scope, self._has_regions = output, scope, has_regions
        formulas = [output.expression, *(functional.inner for functional in output.functionals.values())]
        if fields_under(formulas, scope.fields):
            raise InputError("a fit takes no definition with an integral here; write the integral in the column itself")
        self._symbols = [algebra.jet(*jet) for jet in self._solved_in(output.expression)]
        self._sums = [self._sum(symbol, []) for symbol in self._symbols]
        slopes = [algebra.partial(output.expression, symbol) for symbol in self._symbols]
        self._program = Program([output.expression, *slopes])
        leaves = [expression for part in self._sums for expression in part.leaf.expressions]
        self.basis = Basis()
        for part in self._sums:
            self.basis = self.basis.joined(part.leaf.basis)
        self.outline = Operator([sympy.Add(*leaves)], scope)
        """One expression that holds the same derivatives."""

    def _solved_in(self, formula: Expr) -> list[tuple[str, algebra.Index]]:
        return algebra.jets_in([formula], [*self._scope.fields, *self._output.functionals])

    def _sum(self, formula: Expr, path: list[Mapping[str, Expr] | Limits]) -> _Sum:
        if not (within := algebra.jets_in([formula], list(self._output.functionals))):
            axes = sum(isinstance(step, Limits) for step in path)
            if axes > max(_NODES) or (axes and self._has_regions):
                raise InputError(f"a fit integrates along up to two axes, and past no region; {_FOR_CALIBRATION}")
            return _Sum(Operator([formula], self._scope), path)
        functional = self._output.functionals[within[0][0]]
        if formula != algebra.jet(within[0][0]) or not isinstance(functional, Place | Integral):
            raise InputError(
                f"a fit takes formulas of places and integrals, but no extreme, first time or formula of one within "
                f"another; {_FOR_CALIBRATION}"
            )
        steps = [dict(functional.values)] if isinstance(functional, Place) else list(functional.limits)
        formulas = [e for step in steps for e in (step[1:] if isinstance(step, Limits) else step.values())]
        if any(map(self._solved_in, formulas)):
            raise InputError(f"a fit needs to know its places in advance; {_FOR_CALIBRATION}")
        return self._sum(functional.inner, [*path, *steps])

    def _nodes(self, part: _Sum, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the nodes (m n, coordinates) of a sum for each row, with their weights (m n,)."""
        names = self._scope.box.coordinates
        values, weights = dict(zip(names, points.T, strict=True)), torch.ones_like(points[:, 0])
        for step in part.path:
            formulas = step[1:] if isinstance(step, Limits) else list(step.values())
            program = Program(formulas)
            results = program.finish(program.prepare({s: values[s.name] for s in program.symbols}), {}, weights)
            if not isinstance(step, Limits):
                values |= dict(zip(step, results, strict=True))
                continue
            count = _NODES[sum(isinstance(other, Limits) for other in part.path)]
            nodes, sizes = gauss_panels(torch.stack(results, 1), count)
            values = {name: column.repeat(count) for name, column in values.items()}
            values[step.name], weights = nodes.T.flatten(), (weights * sizes.T).flatten()
        return torch.stack([values[name] for name in names], 1), weights

    def at(self, points: Tensor) -> "BoundProbe":
        """Bind it to the rows of its measurements."""
        nodes = [self._nodes(part, points) for part in self._sums]
        known = {s: self._scope.value(s, points) for s in self._program.symbols if s not in self._symbols}
        leaves = [part.leaf.at(places, self.basis) for part, (places, _) in zip(self._sums, nodes, strict=True)]
        weights = [weights.view(-1, len(points)) for _, weights in nodes]
        whole = torch.cat([places for places, _ in nodes]).unflatten(0, (-1, len(points)))
        return BoundProbe(whole, leaves, weights, self._program, self._symbols, known)


class BoundProbe(NamedTuple):
    """A probe on fixed rows. It takes jets (C, n, M F), which hold the fields at each of a row's M nodes in turn."""

    nodes: Tensor
    """Their points (M, n, coordinates)."""
    leaves: Sequence[BoundOperator]
    weights: Sequence[Tensor]
    program: Program
    symbols: Sequence[sympy.Symbol]
    known: Mapping[sympy.Symbol, Tensor]

    def values(self, jets: Tensor) -> Tensor:
        """Return the values (n, 1)."""
        return self.linearised(jets)[0]

    def linearised(self, jets: Tensor) -> tuple[Tensor, Tensor]:
        """Return the values (n, 1), and their derivatives (1, C, n, M F) in the jets."""
        by_sum = jets.unflatten(2, (len(self.nodes), -1)).transpose(1, 2).split([*map(len, self.weights)], 1)
        sums, inner_slopes = {}, []
        for symbol, leaf, weights, own in zip(self.symbols, self.leaves, self.weights, by_sum, strict=True):
            values, slopes = leaf.linearised(own.flatten(1, 2))
            sums[symbol] = (values.view_as(weights) * weights).sum(0)
            inner_slopes.append(slopes[0].unflatten(1, weights.shape) * weights[:, :, None])
        value, *outer = self.program.finish(self.program.prepare({**self.known, **sums}), {}, self.weights[0][0])
        whole = torch.cat([inner * slope[:, None] for inner, slope in zip(inner_slopes, outer, strict=True)], 1)
        return value[:, None], whole.transpose(1, 2).flatten(2)[None]
