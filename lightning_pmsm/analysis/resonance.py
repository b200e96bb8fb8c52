"""Whether some shape solves a steady problem without any source or data, so that it has no solution or many.

The equations and conditions R(u) = 0 are linearised on a solution, and min |R'(u) v| / |v| is taken over smooth v.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from lightning_pmsm.analysis.collocation import collocation
from lightning_pmsm.problem.problem import Problem

_UNKNOWNS, _HIGHEST_DEGREE = 600, 30
_SINGULAR, _SUSPECT, _FALL = 1e-7, 1e-4, 10.0
"""A shape's residuals, over their largest terms, are below the first; or below the second, and still fall that much."""
_ROUNDING = 1e-13
_SUSPECT_AT_A_HOLE, _MADE_BY_POLES, _SLOW_FALL = 1e-2, 30.0, 1.5
"""A dislocation or a circulation around a hole is singular in the box's corners, so its residual falls only as a power
of the degree. It is known by the poles, without which no shape comes near."""


def is_resonant(problem: Problem, network: nn.Module, scale: Sequence[float], floating: Sequence[int]) -> bool:
    """Compare the least singular value of the linearisation with that among polynomials of three degrees less."""
    if (near := collocation(problem, network, scale, _UNKNOWNS, _HIGHEST_DEGREE)) is None:
        return False
    jacobian, fineness = near.jacobian().flatten(1), near.trial.fineness

    def least_felt(used: Tensor | None) -> float:
        return float(torch.linalg.svdvals(jacobian @ near.orthonormal(floating, used))[-1])

    slenderness = min(problem.box.lengths) / max(problem.box.lengths)  # A beam yields as the fourth power of it.
    if (felt := least_felt(None)) < max(_SINGULAR * slenderness**4, _ROUNDING):
        return True
    if felt < _SUSPECT_AT_A_HOLE and near.trial.holes:
        without_poles = least_felt(torch.arange(len(fineness)) < len(near.trial.polynomials.powers))
        if felt < without_poles / _MADE_BY_POLES:
            return felt < least_felt(fineness <= fineness.max() - 3) / _SLOW_FALL
    return felt < _SUSPECT and felt < least_felt(fineness <= fineness.max() - 3) / _FALL
