"""A trained network with its problem: values, derivatives and statistics at any points."""

import copy
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from numbers import Real
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from sympy import Expr
from torch import Tensor, nn

from lightning_pmsm.errors import InputError, located, shorten
from lightning_pmsm.estimation.bars import EXPLAINED, estimate_in, held_to_verdict
from lightning_pmsm.estimation.estimate import MOST_ERROR, ErrorParts
from lightning_pmsm.estimation.measurement import Measurement, firings_in
from lightning_pmsm.estimation.verdict import Check
from lightning_pmsm.formulations.base import Formulation
from lightning_pmsm.formulations.review import Review, review
from lightning_pmsm.geometry.axes import Axis, mirrored, with_columns
from lightning_pmsm.geometry.integration.choice import SolvedIntegrals
from lightning_pmsm.geometry.integration.values import with_integrals
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import approximation, evaluate_jets
from lightning_pmsm.networks.jets.interface import trainable
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.outputs.errors import Doubt, Measurer, Shifted
from lightning_pmsm.outputs.extent import Extent, warn_of_outside
from lightning_pmsm.outputs.extent import OutsideDomainWarning as OutsideDomainWarning
from lightning_pmsm.outputs.reductions import Nodes
from lightning_pmsm.problem.outputs.functionals import Output
from lightning_pmsm.problem.setting import columns_of
from lightning_pmsm.results.doubt import judged_part, raised
from lightning_pmsm.results.formulas import parser_for, scalars_of
from lightning_pmsm.results.free_ends import unfolded, with_known_ends, with_solved_ends
from lightning_pmsm.results.statistics import DRAWS, Statistics
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.basis import Basis, autograd_jets
from lightning_pmsm.symbolic.complex_numbers import is_complex
from lightning_pmsm.symbolic.complex_numbers import parts as complex_parts
from lightning_pmsm.tables.arrays import Array

_JET_VALUES_PER_CHUNK = 200_000
_FOCAL_SETTINGS = 1000
_QUADRATURE_SHARE, _QUADRATURE_TOLERANCES = 0.1, (1e-9, 1e-4)
"""An output's quadrature aims at this share of the solution's error, within these bounds."""


class Evaluator:
    """A solved problem. Points are rows of its coordinates: the domain's, then any ranges, then any time."""

    def __init__(
        self, formulation: Formulation, networks: Sequence[nn.Module], handovers: Sequence[float], label: dict[str, str]
    ) -> None:
        """Join the networks at their handover times, which are both given for the forward problem."""
        self.formulation, posed = formulation, formulation.posed
        network = Piecewise(networks, handovers, len(posed.real_outputs), posed.backward)
        network.centre(posed.forward.box, formulation.guess.floating)
        self.network = unfolded(network, posed)
        self.problem = with_solved_ends(posed, self.network)
        self.label = label
        """The method, sampler, optimizer, budget and seed that were run."""
        self.finished = True
        """False for the checkpoint of a run that has yet to reach its end."""
        self.reached = self.problem.end_time
        """The time up to which, or for a terminal problem back to which, it was trained."""
        self.measured: list[Measurement] = []
        """The error of each network, as far as it was measured in training."""
        self.error_parts: list[Tensor] = []
        """The independent parts of each network's error, as changes of its parameters, if they were kept."""
        self.coarser: dict[int, tuple[nn.Module, float]] = {}
        """For each piece that is a grid's: the grid before, and the share of their difference that is its error."""
        self.checks: list[Check] = []
        """What its solver has to tell the verdict."""
        self.family: Evaluator = self
        self.setting: dict[str, float] = {}
        """The solution over all ranges, and the values at which this one holds some of them."""
        self.held: tuple[Axis, ...] = ()
        """The ranges among those that must not be left."""
        self.run_dir: Path | None = None
        self.summarise: Callable[[], dict[str, Any]] = dict
        """What gives the `summary` on first use, unless that is set."""

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json, or without a run folder the verdict and the errors."""
        summarise, self.summarise = self.summarise, dict
        return summarise()

    @property
    def unknowns(self) -> dict[str, dict[str, float | None]]:
        """The `value` and `std` of each unknown constant. The second is None where it is not known."""
        if self.summary.get("unknowns"):
            return dict(held_to_verdict(self.summary)["unknowns"])
        if self.measured and self.measured[-1].inference:
            return self.measured[-1].inference.unknowns()
        names = self.problem.scope.fields[len(self.problem.real_outputs) :]
        values = approximation(self.network.networks[-1]).constant_values()
        return {name: {"value": value, "std": None} for name, value in zip(names, values, strict=True)}

    @cached_property
    def neighbours(self) -> list[Piecewise]:
        """Solutions that each differ from this one by an independent part of its measured error."""
        networks, parts = list(self.network.networks), self.error_parts
        if (
            not (parts or self.coarser)
            and self.problem.scope.complete
            and trainable(approximation(networks[-1]).varying())
        ):
            parts = self._review.errors
        if len({*range(len(parts)), *self.coarser}) < len(networks):
            return []
        shifted = [
            [Shifted.along(n, part[:, k]) for n, part in zip(networks, parts, strict=False)] + networks[len(parts) :]
            for k in range(parts[0].shape[1] if parts else 0)
            if any(part[:, k].any() for part in parts)
        ]
        if self.coarser:
            shifted.append([Shifted(n, *self.coarser[k]) if k in self.coarser else n for k, n in enumerate(networks)])
        return [self.network.with_networks(others) for others in shifted]

    @cached_property
    def _review(self) -> Review:
        return review(self.formulation, self.network.in_forward_time())

    def doubt(self) -> Doubt:
        """Return how far the solution may be off, by its measured error and by the verdict."""
        verdict, measured = self.summary.get("verdict", {}), self.measured
        if not (measured or verdict):
            return Doubt(self.neighbours if self.finished else ())
        if not (measured := measured or (self._review.measured if self.problem.scope.complete else [])):
            return Doubt()
        if self.problem.box.focal_point and verdict and self.focal_errors()[2] >= EXPLAINED * estimate_in(verdict):
            verdict = {}  # The value at the focus has raised the estimate, by being small beside the error.
        if (part := judged_part(self.problem, measured, verdict, self.finished)) is None or not self.neighbours:
            return Doubt()
        neighbours = raised(self.network, self.neighbours, part, measured, self.problem)
        return Doubt(
            neighbours, None if part.until == self.problem.end_time else replace(self.extent, reached=part.until)
        )

    def focal_errors(self) -> tuple[Tensor, Tensor, float]:
        """Return the fields (F,) at a focal point, their measured errors, and the largest of these over its value."""
        points = self.problem.focal_points(_FOCAL_SETTINGS, Random("focal")).to(self.network.handovers)
        own, *others = (evaluate_jets(n, points, Basis())[0].double() for n in (self.network, *self.neighbours))
        errors = sum(((other - own).square() for other in others), torch.zeros_like(own)).mean(0).sqrt()
        shares = (errors / own.square().mean(0).sqrt()).nan_to_num(MOST_ERROR, MOST_ERROR)
        return own[0], errors, shares.max().item()

    def others_at(self, t: float | None) -> list[Self]:
        """Return the solutions that the verdict leaves possible at a time, or none if the error there is not known."""
        neighbours, extent = self.family.doubt()
        if extent and t is not None and extent.unreached(torch.tensor(t, dtype=torch.float64)):
            return []
        return [self.with_network(neighbour) for neighbour in neighbours]

    def with_network(self, network: Piecewise) -> Self:
        """Return a copy in which another network stands for that of the whole family."""
        other = copy.copy(self)
        other.network, other.family = network, other
        vars(other).pop("integrals", None)
        return other

    @property
    def extent(self) -> Extent:
        """Where the solution is known."""
        return Extent(self.problem, self.reached, self.held)

    def measurer_of(self, output: Output, extrapolate: bool = False) -> Measurer:
        """Return what computes an output and its error."""
        offset, extent = self.formulation.guess.scales.offset, None if extrapolate else self.extent
        stop = next((firing for firing in firings_in(self.measured) if firing.stops), None)
        nodes = Nodes(self.network, offset, self._quadrature_tolerance, self.integrals, extent, stop)
        return Measurer(self.problem, output, nodes, self.doubt)

    def predict(self, points: ArrayLike, *, extrapolate: bool = False) -> NDArray[Any]:
        """Return the fields (n, F), followed by any unknown functions. The array is complex if any field is.

        Points outside the domain, the focus, the ranges or the time that was reached get NaN, unless `extrapolate`.
        """
        return self._named(points, self.problem.outputs, extrapolate)

    def derivatives(self, points: ArrayLike, names: Sequence[str] | str, *, extrapolate: bool = False) -> NDArray[Any]:
        """Return a column for each name or formula, written as in the problem: "u_x", "laplacian(u)", a definition.

        A vector has a column for each component, and a tensor too, row by row.
        """
        return self._named(points, [names] if isinstance(names, str) else names, extrapolate)

    def residual(self, points: ArrayLike, *, extrapolate: bool = False) -> Array:
        """Return each equation's left side minus its right side (n, equations). A complex one has two columns."""
        return self.evaluate(points, self.problem.equations, extrapolate, stacklevel=3)

    def _named(self, points: ArrayLike, names: Sequence[str], extrapolate: bool) -> NDArray[Any]:
        problem = self.family.problem
        if not (scalars := [scalar for _, scalar in scalars_of(names, problem)]):
            raise InputError("name at least one field or derivative")
        in_parts = any(map(is_complex, scalars))
        columns = [part for scalar in scalars for part in complex_parts(scalar)[: 1 + in_parts]]
        values = self.evaluate(points, Operator(columns, problem.scope), extrapolate, stacklevel=4)
        return values.view(complex) if in_parts else values

    def statistics(
        self, t: float | None = None, field: str | None = None, *, draws: int = DRAWS, seed: int = 0
    ) -> Statistics:
        """Return a field's mass, moments, integrals, marginals and draws at a time. A steady problem needs none."""
        box = self.problem.box
        if box.ranges:
            name, value = box.range_names[0], self.problem.ranges[0].median
            raise InputError(f"give every range a value first, as by at({name}={value:g}) or --at {name}={value:g}")
        if not box.dimension:
            raise InputError("an ODE system has no space to integrate over; predict gives its values")
        if len(self.problem.subsystems) > 1:
            raise InputError("these fields have their own axes; ask for an output such as integral(x*u)/integral(u)")
        if self.family.problem.infinite and not self.family.problem.horizon:
            raise InputError(
                "this run was solved along paths from its focus, and statistics need all of space; "
                "add an integral to the problem's outputs, and solve again"
            )
        held = {name: torch.tensor([value], dtype=torch.float64, device="cpu") for name, value in self.setting.items()}
        for words in self.extent.outside(held, 1):
            raise InputError(f"the solution is not known {words}; widen the range, and solve again")
        if box.span is None:
            if t is not None:
                raise InputError("a steady problem has no time; leave it out")
            return Statistics(self, None, field, draws, seed)
        start, end = box.span
        if isinstance(t, bool) or not isinstance(t, Real) or not start <= float(t) <= end:
            raise InputError(f"t must be one time within [{start:g}, {end:g}], not {shorten(t)}")
        if self.extent.unreached(torch.tensor(float(t), dtype=torch.float64)):
            raise InputError(f"this unfinished run has only come as far as t = {self.reached:g}; resume it first")
        return Statistics(self, float(t), field, draws, seed)

    def operator(self, formulas: Sequence[str], residual: bool = False) -> Operator:
        """Parse real scalar formulas of the problem's names, followed by the equations' residuals if asked for."""
        parser, expressions = parser_for(self.problem), list[Expr]()
        for formula in formulas:
            with located(shorten(formula)):
                expressions.append(parser.formula(formula))
        if residual:
            expressions.extend(self.problem.equations.expressions)
        return Operator(expressions, self.problem.scope)

    def evaluate(self, points: ArrayLike, operator: Operator, extrapolate: bool = False, stacklevel: int = 2) -> Array:
        """Evaluate an operator chunk by chunk. Unless `extrapolate`, it is NaN outside the solution, with a warning."""
        rows, counts = self._checked(points), Counter[str]()
        values = np.full((len(rows), len(operator)), np.nan)
        size = max(_JET_VALUES_PER_CHUNK // (len(operator.basis) * len(self.problem.real_fields)), 256)
        for start in range(0, len(rows), size):
            part = torch.from_numpy(np.array(rows[start : start + size], dtype=np.float64))
            if not (finite := part.isfinite().all(1)).all():
                raise InputError(f"row {start + int((~finite).nonzero()[0]) + 1} of the points is not finite")
            known = finite[:, None] if extrapolate else self._known(part, operator, counts)
            if (wanted := known.any(1)).any():
                found = self._tabled(part[wanted], operator, extrapolate, counts)
                values[start : start + size][wanted.numpy()] = np.where(known[wanted].numpy(), found, np.nan)
        warn_of_outside(counts, len(rows), stacklevel)
        return values

    def _known(self, points: Tensor, operator: Operator, counts: Counter[str]) -> Tensor:
        """Tell where (n, E) each expression is known. It ignores the axes that its fields lack."""
        if len(self.problem.subsystems) == 1:
            return ~self.excludes(points, counts)[:, None]
        own = [self.family.problem.axes_in(expression) for expression in operator.expressions]
        known = {axes: ~self.excludes(points, axes=axes) for axes in set(own)}
        self.excludes(points, counts, sorted(set().union(*own)))
        return torch.stack([known[axes] for axes in own], 1)

    def _tabled(self, points: Tensor, operator: Operator, extrapolate: bool, counts: Counter[str]) -> Array:
        """Return an operator's values, with NaN for those that need a table beyond its rows."""
        values = self.on_tensor(points, operator)
        for symbol, beyond, words in (
            () if extrapolate else self.family.extent.off_tables(operator.expressions, self.in_family(points))
        ):
            slopes = Operator([algebra.partial(e, symbol) for e in operator.expressions], operator.scope)
            if (needed := beyond[:, None] & (self.on_tensor(points, slopes) != 0)).any():
                values, counts[words] = values.masked_fill(needed, torch.nan), counts[words] + int(needed.any(1).sum())
        return values.numpy()

    def excludes(self, points: Tensor, counts: Counter[str] | None = None, axes: Sequence[int] | None = None) -> Tensor:
        """Tell which points lie outside the solution, on all space `axes` or some, and add to the `counts`."""
        lacking = [name for k, name in enumerate(self.problem.box.space_names) if axes is not None and k not in axes]
        columns = {
            name: own for name, own in zip(self.problem.coordinates, points.T, strict=True) if name not in lacking
        }
        held = {name: points.new_full((len(points),), value) for name, value in self.setting.items()}
        return self.extent.excludes(columns | held, len(points), counts)

    def on_tensor(self, points: Tensor, operator: Operator) -> Tensor:
        """Return an operator's values (n, E) in float64 at points, without any checks."""
        return self._with_integrals(operator, points.double(), self._jets(points, operator.basis))

    def _jets(self, points: Tensor, basis: Basis) -> Tensor:
        return evaluate_jets(self.network, points.to(self.network.handovers), basis).double()

    def _with_integrals(self, operator: Operator, points: Tensor, jets: Tensor) -> Tensor:
        if not operator.integrals or not len(points):
            return operator(points, jets)
        values = [self.integrals(found, points.detach()) for found in operator.integrals]
        return operator.with_integrals_as_fields(points, with_integrals(jets, values))

    @cached_property
    def _quadrature_tolerance(self) -> float:
        least, most = _QUADRATURE_TOLERANCES
        error = ErrorParts.of(self.measured).solver if self.measured else most
        return min(max(_QUADRATURE_SHARE * error, least), most)

    @cached_property
    def integrals(self) -> SolvedIntegrals:
        """It gives the values of the integrals in the problem's equations and definitions."""
        fronts = () if self.problem.backward or self.setting else self.formulation.guess.fronts
        known = cache(partial(with_known_ends, problem=self.problem, network=self.network))
        return SolvedIntegrals(self.problem.scope, self._jets, fronts, self._quadrature_tolerance, known)

    def in_family(self, points: Tensor) -> Tensor:
        """Add to points the columns of the ranges that are held."""
        return with_columns(points, columns_of(self.family.problem, self.setting))

    def residual_sizes(self, points: Tensor) -> Tensor:
        """Return the size (n,) of the equations' residuals at points, without any checks."""
        family, whole = self.family, self.in_family(points)
        sizes = family.formulation.loss.residual_sizes(
            family.network, mirrored(whole) if family.problem.backward else whole
        )
        return self.on_tensor(points, self.problem.equations).norm(dim=1) if sizes is None else sizes

    def with_graph(self, points: Tensor, operator: Operator) -> Tensor:
        """Return an operator's values (n, E) at points of one time, such that autograd can go back to those."""
        if self.problem.free_axes:
            return self._with_integrals(operator, points, autograd_jets(self.network, points, operator.basis))
        sign = self.problem.forward.direction
        piece = self.network.at(sign * points[0, -1].item() if self.problem.span else None)

        def fields(z: Tensor) -> Tensor:
            return piece((mirrored(z) if sign < 0 else z).to(self.network.handovers)).double()

        return self._with_integrals(operator, points, autograd_jets(fields, points, operator.basis))

    def _checked(self, points: ArrayLike) -> NDArray[Any]:
        names = self.problem.coordinates
        expected = f"points must be numbers of shape (n, {len(names)}), with the columns {', '.join(names)}"
        try:
            rows = np.asarray(points.detach().cpu() if isinstance(points, Tensor) else points)
        except ValueError:
            raise InputError(f"{expected}; got rows of different lengths") from None
        if rows.ndim != 2 or rows.shape[1] != len(names) or rows.dtype.kind not in "fiu":
            raise InputError(f"{expected}; got {rows.dtype} of shape {rows.shape}")
        return rows
