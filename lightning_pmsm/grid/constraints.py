"""Lowering the index of a problem with constraints to one, which is what BDF steps can solve.

Let σ_ij be the order of the highest time derivative of field j in equation i. Pryce (2001) finds the least offsets
c_i ≥ 0 and d_j with d_j - c_i ≥ σ_ij, and equality on a transversal of largest sum. Equation i, differentiated c_i
times, then helps to give the d_j-th derivatives. If every d_j ≥ 1, one differentiation less leaves index one.

An equation g = 0 that is due m differentiations becomes (∂/∂t + λ)^m g = 0, so that any drift off it decays
(Baumgarte, 1972).
"""

import numpy as np
from scipy.optimize import linear_sum_assignment
from sympy import Expr

from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic import algebra


def relaxed_constraints(problem: Problem, rate: float) -> dict[int, Expr]:
    """Return what replaces each equation that is a constraint, by its number, with λ = `rate`."""
    relaxed, time = dict[int, Expr](), problem.box.dimension
    for k, count in enumerate(_differentiations(problem)):
        for _ in range(count):
            g = relaxed.get(k, problem.equations.expressions[k])
            relaxed[k] = problem.calculus.derivative(g, (time,)) + algebra.number(rate) * g
    return relaxed


def multipliers(problem: Problem) -> list[int]:
    """List the fields that enforce constraints. They are differences of the others, and magnify their errors."""
    return [f for f, order in enumerate(problem.time_orders) if not order and any(_differentiations(problem))]


@cached_on_problem
def _differentiations(problem: Problem) -> list[int]:
    """Return how often each equation is to be differentiated; never if that would ask for more initial data."""
    fields, equations = problem.real_fields, problem.equations.expressions
    signature = np.full((len(equations), len(fields)), -np.inf)
    for i, equation in enumerate(equations):
        for name, index in algebra.jets_in([equation], fields):
            j = fields.index(name)
            signature[i, j] = max(signature[i, j], index.count(problem.box.dimension))
    rows, matched = linear_sum_assignment(np.nan_to_num(signature, neginf=-1e6), maximize=True)
    if problem.span is None or not np.isfinite(on_transversal := signature[rows, matched]).all():
        return []
    c, before = np.zeros(len(equations)), np.ones(len(equations))
    while not np.array_equal(c, before):
        d = (signature + c[:, None]).max(0)
        c, before = d[matched] - on_transversal, c
    if (d > problem.time_orders).any():
        return []
    return [max(int(offset) - int(d.min() >= 1), 0) for offset in c]
