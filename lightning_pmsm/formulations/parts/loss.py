"""What is minimised."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from lightning_pmsm.analysis.scales import Scales, measured_scales
from lightning_pmsm.estimation.verdict import DEFAULT_TOLERANCE
from lightning_pmsm.formulations.parts.base import Part
from lightning_pmsm.formulations.terms import loss_terms
from lightning_pmsm.formulations.weights import ResidualWeights
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.integration.choice import PROBES, chosen, following
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import evaluate_jets
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.optim.terms import Term
from lightning_pmsm.sampling.region import INTERIOR
from lightning_pmsm.sampling.rows import Rows, RowSource
from lightning_pmsm.sampling.seeds import start_values
from lightning_pmsm.symbolic.algebra import jet

WEAK, GUESS = "weak", "guess"
"""These name the loss terms of the weak rows and of the user's guess."""
_WEAK_SHARE, _WEAK_WEIGHT = 0.4, 10.0
"""Either has so many points for each of the equations', and this weight. From 3 to 300 it hardly matters."""
_STEPS_PER_WEAK_RESIDUAL = 6
_SAMPLES = 1600
_QUADRATURE_SHARE = 0.01
"""The integrals in equations aim at this share of the tolerance, since their errors add up over the time."""


class Loss(Part):
    """The paper's J_u: the mean squares of the residuals of all equations and conditions, each over its scale."""

    @cached_property
    def _led(self) -> dict[str, list[int]]:
        """The term that asks for some fields' values, if there is one: the weak rows, or else the user's guess."""
        fields = self.problem.real_fields
        if self.pilot.weak_rows:
            return {WEAK: list(range(len(fields)))}
        return (
            {GUESS: [f for f, field in enumerate(fields) if field in self.problem.guess]} if self.problem.guess else {}
        )

    def terms(
        self,
        scales: Scales,
        span: Span | None,
        reference: nn.Module | None = None,
        condition_weight: float = 1.0,
        weights: ResidualWeights | None = None,
    ) -> dict[str, Term]:
        """Return the loss terms on a piece of time. A `reference` network takes the place of the initial data."""
        terms = loss_terms(self.problem, scales, condition_weight, reference, weights, self.smoothing.shock_width > 0)
        for name, fields in self._led.items():
            values = Operator([jet(self.problem.real_fields[f]) for f in fields], self.problem.scope)
            sizes = [scales.scale[f] for f in fields]
            terms[name] = Term(name, values, sizes, _WEAK_WEIGHT, in_full=True, targeted=True)
        return terms

    def residual_weights(self, scales: Scales, span: Span | None) -> ResidualWeights | None:
        """Return the weights of the residuals on a piece of time, unless the problem is smooth and they are even."""
        problem, formulas = self.problem, self.guess.weights(span)
        uneven = (
            formulas
            or problem.ranges
            or self.smoothing.shock_width
            or problem.interfaces
            or problem.equations.has_roots
        )
        return ResidualWeights(problem, scales, span, formulas, self.smoothing) if uneven else None

    def lasting_rows(self, network: nn.Module, points: int, random: Random) -> Rows:
        """Return those `rows_with_targets` that belong in a defect correction."""
        rows = self.rows_with_targets(network, points, 1, random)[0]
        return {name: own for name, own in rows.items() if name not in self.early_terms}

    def rows_with_targets(self, network: nn.Module, points: int, steps: int, random: Random) -> list[Rows]:
        """Return the rows of the terms that have targets, for some steps with so many points of the equations each."""
        count = steps * max(round(_WEAK_SHARE * points), 1)
        if weak := self.pilot.weak_rows:
            rows = weak.drawn(network, count, random)
        elif self._led:
            rows = self.problem.box.points(count, None, random)
            rows = torch.cat([rows, start_values(self.problem, 0)(rows)[:, self._led[GUESS]]], 1)
        return [{name: rows[k::steps] for name in self._led} for k in range(steps)]

    @property
    def steps_per_draw(self) -> int:
        """The fewest steps whose rows are drawn at once, since weak residuals cost more than a step does."""
        return _STEPS_PER_WEAK_RESIDUAL if self.pilot.weak_rows else 1

    def measured_scales(
        self, network: nn.Module, source: RowSource, span: Span | None, random: Random, **options: Any
    ) -> Scales:
        """Measure the scales on a network. The options are those of `scales.measured_scales`."""
        return measured_scales(self.problem, network, source, span, self.guess.scales, random, **options)

    def with_quadrature(
        self, scales: Scales, network: nn.Module, source: RowSource, random: Random, tolerance: float | None = None
    ) -> Scales:
        """Add the quadrature that any integrals need on a network, with panels that follow the samples."""
        if not (problem := self.problem).integrals:
            return scales
        span, fields = source.region.span, partial(evaluate_jets, network)
        start = following(source.near_structure(INTERIOR, _SAMPLES, random), problem.box, span, self.guess.fronts)
        probes = torch.cat([draw(INTERIOR, PROBES // 2, random) for draw in (source.anywhere, source.structure)])
        aim = _QUADRATURE_SHARE * (tolerance or DEFAULT_TOLERANCE)
        choice = chosen(start, problem.integrals, problem.scope, fields, probes, span, aim, for_training=True)
        return replace(scales, quadrature=choice.quadrature)

    def balanced(
        self,
        scales: Scales,
        terms: Mapping[str, Term],
        network: nn.Module,
        source: RowSource,
        random: Random,
        shaped: bool,
    ) -> Scales:
        """Weigh the terms against each other before a refinement. A `shaped` network has been refined before."""
        return scales

    @property
    def may_be_undefined(self) -> bool:
        """Whether a young network can make the equations undefined."""
        return self.problem.equations.may_be_undefined

    @property
    def starts_on_conditions(self) -> bool:
        """Whether a new network first fits the conditions or a guess, before the equations can be trusted on it."""
        return self.may_be_undefined or bool(self._led)

    @property
    def late_terms(self) -> list[str]:
        """The loss terms that are left out until then."""
        return [INTERIOR, *(condition.name for condition in self.problem.conditions if self.pilot.weak_rows)]

    @property
    def early_terms(self) -> list[str]:
        """Those that are left out from then on."""
        return [GUESS] if GUESS in self._led else []

    def on_obstacle(self, networks: Piecewise, points: Tensor) -> Tensor | None:
        """Tell at which points in forward time the solution rests on an obstacle, if it is known to have one."""
        return None

    def residual_sizes(self, networks: Piecewise, points: Tensor) -> Tensor | None:
        """Return the residual's size (n,) at points in forward time, if that needs less than all derivatives."""
        return None
