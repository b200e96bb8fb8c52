"""A defect correction in which the data move the unknown constants, and nothing else.

Where the equations and conditions fix the fields for any constants, the data have no say in those. Yet in one sum of
squares they bend the fields along any change that the rows hardly see, such as a jump just after the start. If that
change looks like the effect of a constant, the constant is lost. The reduced problem avoids this: it is least squares
on the solutions of the equations, as on a closed form.
"""

import copy
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_pmsm.analysis.counting import count_with, lacking_conditions
from lightning_pmsm.estimation.defect_correction import DRAWS, DefectCorrection, ErrorField
from lightning_pmsm.estimation.measurement import Measurement
from lightning_pmsm.estimation.meter import ErrorMeter
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.optim.matrices import Solver
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic import algebra

_LEFT_OUT, _HELD = 2.0**-30, 1e20
"""Rows with the first weight do not count, and get their digits back. Parameters with the second ridge do not move."""
_BENT = 1.5
"""The data bend the fields if that makes a constant so many times looser, and so its deviation a fifth larger."""
_CERTAIN = 0.1
"""At most this share of what holds the constants may be the network's limits, or an error of the sensitivities."""


@cached_on_problem
def is_determined(problem: Problem) -> bool:
    """Tell whether a forward problem's equations and conditions alone fix its fields, once the constants are given."""
    fields, time = problem.real_fields, problem.box.dimension
    if not problem.unknowns or any(u.axes for u in problem.unknowns) or len(problem.equations) != len(fields):
        return False
    rates = [(name, index.count(time)) for name, index in algebra.jets_in(problem.equations.expressions, fields)]
    started = all((name, k) in problem.start for name, order in rates for k in range(order))
    anchored = {name for name, index in algebra.jets_in(problem.expressions, fields) if not index} == set(fields)
    without_data = copy.copy(problem.guessed)
    without_data.has_data = False
    counts = count_with(without_data, None) if started and anchored and problem.box.space_dimension else []
    return started and anchored and (not lacking_conditions(counts) if counts else not problem.free_walls)


class ReducedCorrection(DefectCorrection):
    """The correction δ = F r + Z (Yᵀ Y)⁻¹ Yᵀ (r - J F r) for residuals r, with Y = J Z.

    F solves the linearised equations and conditions alone, at fixed constants. The columns of Z = E - F J E move one
    constant each, and the fields with it. So the data's rows of Y are the sensitivities, and the others next to zero.
    """

    def __init__(self, joint: DefectCorrection, forward: Solver, count: int) -> None:
        vars(self).update(vars(joint))
        self._forward, self._count, units = forward, count, self._units(count)
        self._paths = units - self._solved_forward(self._jacobian.times(units))
        self._along = self._jacobian.times(self._paths)
        self._firmness = self._products(self._along) + (self._paths.T * self._ridge) @ self._paths
        self._looseness = torch.linalg.inv_ex(self._firmness).inverse

    @staticmethod
    def of(joint: DefectCorrection, count: int, random: Random) -> "ReducedCorrection | None":
        """Return the reduced correction for the last so many parameters, if it is needed and can be trusted."""
        weights = torch.ones_like(joint._residuals).masked_fill(joint._data, _LEFT_OUT)
        joint._jacobian.weigh_rows(weights)
        gram, ridge = joint._jacobian.gram(joint._world), joint._ridge.clone()
        joint._jacobian.weigh_rows(1 / weights)
        ridge[-count:] = _HELD * gram.diagonal.max()
        if (forward := gram.solver(ridge)) is None:
            return None
        reduced = ReducedCorrection(joint, forward, count)
        is_bent = (joint._responses(count)[-count:].diagonal() > _BENT * reduced._looseness.diagonal()).any()
        return reduced if is_bent and reduced._is_certain(random) else None

    def _products(self, rows: Tensor) -> Tensor:
        return self._world.total((rows.T @ rows).contiguous())

    def _solved_forward(self, sources: Tensor) -> Tensor:
        sources = sources.masked_fill(self._data.view(-1, *[1] * (sources.ndim - 1)), 0)
        return self._forward(self._world.total(self._jacobian.transposed_times(sources).contiguous()))

    def _is_certain(self, random: Random) -> bool:
        """Tell whether the equations alone give the sensitivities, and the readings to within their misfit.

        They do not where errors grow fast, as in a chaotic system. The data then have to hold the fields too.
        """
        left = self._residuals - self._jacobian.times(self._solved_forward(self._residuals))
        remainders = torch.cat([self._along, left[:, None]], 1)
        errors = self._products(remainders[~self._data])
        errors[-1] = errors[:, -1] = 0
        for signs in self._random_signs(random).T:
            moved = self._jacobian.times(self._solved_forward(signs[:, None] * remainders))
            errors += self._products(moved[self._data]) / DRAWS
        misfit = self._products(self._residuals[self._data, None])[0, 0]
        return bool((self._looseness @ errors[:-1, :-1]).trace().abs() < _CERTAIN and errors[-1, -1] < misfit)

    def _solve(self, sources: Tensor) -> Tensor:
        forward = self._solved_forward(sources)
        pull = self._world.total((self._along.T @ (sources - self._jacobian.times(forward))).contiguous())
        return forward + self._paths @ (self._looseness @ pull)

    def _merit(self, residuals: Tensor) -> float:
        """Add to the equations' squares those of the misfit that the constants can still remove."""
        step = self._solve(self._fitted.residuals().nan_to_num(0, 0, 0))[-self._count :]
        return super()._merit(residuals[~self._other_data]) + (step @ self._firmness @ step).item()

    def _responses(self, count: int) -> Tensor:
        return self._paths @ self._looseness

    def freedom(self, name: str) -> float:
        return (self._looseness @ self._products(self._along[self._fitted.rows_of([name])])).trace().item()


@dataclass(frozen=True)
class FitMeter(ErrorMeter):
    """It turns to the reduced correction where the data bend fields that the equations determine."""

    constants: int = 0
    """The number of the unknowns, if they are all that the equations and conditions leave open."""

    def measure(self, inherited: ErrorField | None) -> tuple[Measurement, ErrorField]:
        meter = self
        signs = Random("signs", template=self.random.template)
        if self.constants and (reduced := ReducedCorrection.of(self.correction, self.constants, signs)):
            meter = replace(self, correction=reduced)
            if self.corrects:
                reduced.correct()
        return ErrorMeter.measure(meter, inherited)
