"""Whether an answer does any better on its data than doing nothing would.

Let r be the answer's residual in one equation or condition, and d that of doing nothing: of constant fields, or at a
narrow feature, of the answer as it is a little way off. The answer neglects the share ⟨r, d⟩/⟨d, d⟩ of what drives it
there. Noise in r, however large, averages out of that. It needs no solve, so it serves any equation in any dimension.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_pmsm.analysis.features import describe_feature
from lightning_pmsm.analysis.scales import median, rms, smoothest_jets
from lightning_pmsm.geometry.integration.quadrature import Quadrature
from lightning_pmsm.geometry.integration.values import operator_values
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import jets_on_cpu
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.features import Feature
from lightning_pmsm.sampling.region import INITIAL, INTERIOR, Region
from lightning_pmsm.symbolic.basis import Basis

_POINTS, _SURE = 500, 3.0
"""A share is measured on so many points, and counts by what is left of it after so many standard errors."""
_GROSS = 0.1
"""A smaller share, or a smaller drive beside the other terms, is left to the witnesses that solve for its effect."""


class Neglect(NamedTuple):
    """What an answer leaves out, in words, and about the relative error that this makes."""

    error: float
    what: str


class Neglects:
    """It examines the networks of a forward problem, whose fields have these `sizes`."""

    def __init__(self, problem: Problem, networks: Piecewise, sizes: Sequence[float]) -> None:
        self._problem, self._networks, self._sizes, self._random = problem, networks, list(sizes), Random("neglect")
        self._region = Region(problem.box, problem.conditions, problem.span)
        self._operators = {INTERIOR: problem.equations} | ({INITIAL: problem.initial} if len(problem.initial) else {})
        self._operators |= {wall.name: wall.conditions for wall in problem.walls}

    def worst(self, features: Sequence[Feature]) -> Neglect:
        """Return the neglect with the largest error, of the terms as wholes and of these features."""
        with torch.device("cpu"):
            found = [*self._of_terms(), *(self._of_feature(f) for f in features if f.term in self._operators)]
        return max(found)

    def _jets(self, points: Tensor, basis: Basis) -> Tensor:
        return jets_on_cpu(self._networks, points, basis)

    def _of_terms(self) -> Iterator[Neglect]:
        levels = median(self._jets(self._region.uniform(INTERIOR, _POINTS, self._random), Basis())[0], 0)

        def constant(points: Tensor, basis: Basis) -> Tensor:
            jets = self._jets(points, basis)
            jets[:, :, : len(self._problem.real_fields)] = 0
            jets[0, :, : len(self._problem.real_fields)] = levels[: len(self._problem.real_fields)]
            return jets

        for name, operator in self._operators.items():
            points = self._region.uniform(name, _POINTS, self._random)
            values = partial(operator_values, operator, points, quadrature=Quadrature())
            drives = values(constant).nan_to_num(0, 0, 0)
            weights = (rms(drives.T) / self._terms(operator, points)).nan_to_num(0).clamp_max(1)
            error = _neglected(values(self._jets), drives) * weights * (weights > _GROSS)
            yield Neglect(error.max().item(), f"what drives it in {name.replace('_', ' ', 1)}")

    def _of_feature(self, feature: Feature) -> Neglect:
        """A source acts by its mean over the domain, and a given value by its root mean square."""
        operator = self._operators[feature.term]
        points = feature.around(_POINTS, self._region.span_of(feature.term), self._random, tails=False)
        beside = feature.beside(points := self._region.placed(feature.term, points))
        jets = self._jets(beside, operator.basis)
        drives = (operator(points, jets) - operator(beside, jets)).nan_to_num(0, 0, 0)
        residuals = operator_values(operator, points, self._jets, Quadrature())
        effects = drives.abs().mean(0) * feature.volume ** (1 if len(operator.basis) > 1 else 0.5)
        terms = self._terms(operator, self._region.uniform(feature.term, _POINTS, self._random))
        error = _neglected(residuals, drives) * (effects / terms).nan_to_num(0).clamp_max(1)
        return Neglect(error.max().item(), f"the narrow feature in {describe_feature(feature, self._problem)}")

    def _terms(self, operator: Operator, points: Tensor) -> Tensor:
        """Return the largest term (E,) of each expression: on the answer, or on the smoothest fields of its sizes."""
        jets = self._jets(points, operator.basis)
        slopes = operator.at(points).linearised(jets)[1].nan_to_num(0, 0, 0)[..., : len(self._sizes)]
        smoothest = points.new_tensor(smoothest_jets(operator.basis, self._problem.box, self._problem.span))
        shapes = smoothest[:, None, None] * points.new_tensor(self._sizes).expand(len(points), -1)
        shapes[1:] = shapes[1:].maximum(jets[1:, :, : len(self._sizes)].abs())
        return (slopes.abs() * shapes).mean(2).amax((1, 2))


def _neglected(residuals: Tensor, drives: Tensor) -> Tensor:
    """Return the share (E,) of the drives (n, E) that is surely left in the residuals, if it is gross."""
    unit = rms(drives.T)
    products = (residuals.nan_to_num(0, 0, 0) / unit * drives / unit).nan_to_num(0, 0, 0)
    scatter = (products - products.mean(0) * (drives / unit).square()).std(0) / len(products) ** 0.5
    shares = (products.mean(0).abs() - _SURE * scatter).nan_to_num(0).clamp(0, 1)
    return shares * (shares > _GROSS)
