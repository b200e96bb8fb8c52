"""Finding a source that has no integral, because a denominator touches zero without changing its sign."""

import math

import sympy
import torch
from sympy import Expr
from torch import Tensor

from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.geometry.surfaces import is_geometric
from lightning_pmsm.problem.statement import Statement
from lightning_pmsm.symbolic.basis import gradient
from lightning_pmsm.symbolic.integrals import holds_any, integrals_in

_DIP = 0.1
"""A denominator is looked into if it falls to this share of its median."""
_STARTS, _NEWTON_STEPS = 8, 30
_ZERO, _RANK = 1e-15, 1e-8
"""Up to rounding, a denominator is zero at the first share of its median, and a curvature at the second of the most."""
_FAR, _NEAR, _DIRECTIONS = 1e-5, 1e-6, 32
"""A pole's order is read between these distances, in shares of the box."""


def pole_without_integral(problem: Statement, equation: Expr, points: Tensor) -> Tensor | None:
    """Return a point (1, axes) inside the domain at which an equation's source grows as distance^-p, with p ≥ k.

    k is the number of directions in which the denominator rises. A pole that a field's factor shares does no harm.
    """
    terms = sympy.Add.make_args(equation)
    sources = [term for term in terms if not holds_any(term, problem.scope.fields) and not integrals_in([term])]
    shared = _denominators([term for term in terms if term not in sources])
    source, box = Operator([sympy.Add(*sources)], problem.scope), problem.box.space_time(problem.span)
    for denominator in sorted(filter(is_geometric, _denominators(sources) - shared), key=sympy.default_sort_key):
        operator = Operator([denominator], problem.scope)
        sizes = operator(points)[:, 0].abs().nan_to_num(math.inf)
        if not sizes.min() < _DIP * sizes.median():
            continue
        zeros, ranks = _stationary(problem, operator, points[sizes.argsort()[:_STARTS]])
        found = (operator(zeros)[:, 0].abs() <= _ZERO * sizes.median()) & ~problem.box.removed(zeros)
        found &= ((box.to_unit(zeros) - 0.5).abs() < 0.5 - _FAR).all(1)
        directions = Random("poles").normal(_DIRECTIONS, box.dimension) * points.new_tensor(box.lengths)
        for zero, rank in zip(zeros[found], ranks[found], strict=True):
            near, far = (source(zero + distance * directions).abs().median() for distance in (_NEAR, _FAR))
            if (near / far).log() / math.log(_FAR / _NEAR) > rank - 0.05 > 0:
                return zero[None]
    return None


def _denominators(terms: list[Expr]) -> set[Expr]:
    return {p.base for term in terms for p in term.atoms(sympy.Pow) if p.exp.is_Number and p.exp < 0}


def _stationary(problem: Statement, denominator: Operator, points: Tensor) -> tuple[Tensor, Tensor]:
    """Go by Newton's method to where the gradient vanishes. Return those points, and the rank of the Hessian there."""
    box = problem.box.space_time(problem.span)
    unit, before = box.to_unit(points), points.new_full((len(points),), math.inf)
    for _ in range(_NEWTON_STEPS):
        with torch.enable_grad():
            z = unit.clone().requires_grad_()
            slopes = gradient(values := denominator(box.from_unit(z))[:, 0], z)
            hessians = torch.stack([gradient(slope, z, False) for slope in slopes.T], 1).nan_to_num(0, 0, 0)
        steps = (torch.linalg.pinv(hessians, rtol=_RANK) @ slopes.detach().nan_to_num(0, 0, 0)[:, :, None])[:, :, 0]
        unit = (unit - steps).clamp(0, 1)
        if not (values.abs() < before / 2).any():  # Toward a zero, each step gains more than that.
            break
        before = values.detach().abs()
    return box.from_unit(unit), torch.linalg.matrix_rank(hessians, rtol=_RANK)
