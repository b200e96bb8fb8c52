"""The players in a first-order equation u_t = H(x, t, u, ∇u), in forward time.

A part of H that is convex in the gradient is a maximum over some controls, and a concave part a minimum. So any slope q
is a choice of those controls, with the dynamics H_p(q) and the running term H(q) - q · H_p(q) (Evans and Souganidis,
1984). That needs no `controls`, and serves a Hamiltonian that is written out.
"""

from dataclasses import replace

import sympy
import torch
from sympy import Expr

from lightning_pmsm.formulations.paths.equation import Equation, NoPathsError
from lightning_pmsm.formulations.paths.reading import equation_of
from lightning_pmsm.formulations.paths.smoothing import KINKS
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.basis import Basis

_POINTS, _DECADES, _ROUNDING = 200, 6, 1e-9


@cached_on_problem
def players_of(problem: Problem) -> dict[int, Equation]:
    """Return the part of a forward problem's H that maximises under 1, and that which minimises under -1.

    They add up to H. An equation that nothing steers has itself under 0. Any other raises NoPathsError.
    """
    equation = equation_of(problem)
    if equation.factors:
        raise NoPathsError("it has noise")
    if any(algebra.calls_in(formula, algebra.JUMPING) for formula in (equation.data, *equation.bounds)):
        raise NoPathsError("its data jump, and so have no slope that would lead a path")
    if algebra.jets_in([algebra.partial(equation.rest, algebra.jet(problem.real_fields[0]))], problem.real_fields):
        raise NoPathsError("it is of first order, and not linear in the field itself")
    if (side := _sides(equation, [equation.rest])[0]) is not None:
        return {side: equation}
    terms = sympy.Add.make_args(equation.rest)
    if None in (sides := _sides(equation, list(terms))):
        raise NoPathsError("its terms are not each convex or concave in the gradient")
    rising = sympy.Add(*(term for term, side in zip(terms, sides, strict=True) if side != -1))
    falling = sympy.Add(*(term for term, side in zip(terms, sides, strict=True) if side == -1))
    return {1: replace(equation, rest=rising), -1: replace(equation, rest=falling)}


def is_classical(problem: Problem) -> bool:
    """Tell whether the value gets no kink from rival paths, so that its residual can train it, which is more accurate.

    So it is without an obstacle if nothing steers, or if one player has smooth data and a convex problem, as in a
    linear regulator: the data and H then bend against that player in space (Rockafellar and Wolenski, 2000). A problem
    that has no `players_of` raises NoPathsError.
    """
    (side, equation), *others = players_of(problem).items()
    if others or equation.obstacles or (problem.controls and not problem.infinite):
        return False
    if not side or any(problem.box.periodic) or algebra.calls_in(equation.data, KINKS):
        return not side
    random, axes = Random("chords"), problem.box.space_dimension
    first, second = problem.box.shown.points(2 * _POINTS, problem.span, random).chunk(2)
    second[:, axes:] = first[:, axes:]
    slopes = torch.logspace(-_DECADES, _DECADES, _POINTS, dtype=first.dtype)[:, None] * random.normal(*first.shape)
    one, other, between = (
        torch.cat([equation.data_at(points), equation.linearised(points, 0 * points[:, 0], slopes).values])
        for points in (first, second, (first + second) / 2)
    )
    return bool((side * (one + other - 2 * between) <= _ROUNDING * (one.abs() + other.abs())).all())


def _sides(equation: Equation, formulas: list[Expr]) -> list[int | None]:
    """Tell by chords which formulas are convex (1), concave (-1), linear (0) or none of these in the gradient."""
    problem, random = equation.problem, Random("players")
    axes = problem.box.space_dimension
    points, basis = problem.box.shown.points(_POINTS, problem.span, random), Basis.of([(k,) for k in range(axes)])
    sizes = torch.logspace(-_DECADES, _DECADES, _POINTS, dtype=points.dtype)[:, None]
    first, second = sizes * random.normal(2, 1 + axes, _POINTS, 1)
    bound = Operator(formulas, problem.scope).at(points, basis)
    one, other, between = (bound.values(jets) for jets in (first, second, (first + second) / 2))
    bends = ((one + other - 2 * between) / (one.abs() + other.abs())).nan_to_num(0, 0, 0)
    ups, downs = (bends > _ROUNDING).any(0).tolist(), (bends < -_ROUNDING).any(0).tolist()
    return [None if up and down else up - down for up, down in zip(ups, downs, strict=True)]
