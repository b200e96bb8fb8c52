"""A linear equation as the motion of particles, and as an equation for the logarithm of their density."""

from functools import reduce

import sympy
from sympy import Expr

from lightning_pmsm.errors import InputError
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.densities.ensemble import Kolmogorov, NoDensityError
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.algebra import Index, call, jet, number, power
from lightning_pmsm.symbolic.calculus import Calculus


def kolmogorov_form(problem: Problem) -> Kolmogorov:
    """Write a forward problem as a Fokker-Planck equation, or raise NoDensityError."""
    if len(problem.real_fields) > 1 or len(problem.equations) > 1:
        raise NoDensityError("there are several fields or equations")
    if problem.ranges:
        raise NoDensityError("there are ranges")
    try:
        return _kolmogorov_form(problem, _coefficients(problem))
    except InputError as error:
        raise NoDensityError(str(error)) from None


def _coefficients(problem: Problem) -> dict[Index, Expr]:
    """Return the factor of each derivative of u, over that of u_t."""
    (field,), (equation,), time = problem.real_fields, problem.equations.expressions, problem.box.dimension
    slopes = {index: algebra.partial(equation, jet(field, index)) for _, index in algebra.jets_in([equation], [field])}
    if algebra.jets_in(list(slopes.values()), [field]) or any(slope == 0 for slope in slopes.values()):
        raise NoDensityError("the equation is not linear")
    if any(len(index) > 2 or (time in index and len(index) > 1) for index in slopes):
        raise NoDensityError("the equation is of too high an order")
    if algebra.substituted(equation, {jet(field, index): sympy.S.Zero for index in slopes}) != 0:
        raise NoDensityError("the equation has a source")
    return {index: slope * power(slopes[(time,)], number(-1)) for index, slope in slopes.items()}


def _kolmogorov_form(problem: Problem, coefficients: dict[Index, Expr]) -> Kolmogorov:
    (field,), scope, axes = problem.real_fields, problem.scope, range(problem.box.dimension)
    derivative = Calculus(problem.coordinates).derivative
    upper = {(i[0], i[1]): -c / (1 + (i[0] != i[1])) for i, c in coefficients.items() if len(i) == 2}
    matrix = upper | {(j, i): entry for (i, j), entry in upper.items()}
    slopes = [sympy.Add(*(derivative(entry, (j,)) for (i, j), entry in matrix.items() if i == a)) for a in axes]
    drift = [coefficients.get((a,), sympy.S.Zero) + 2 * slopes[a] for a in axes]
    growth = sympy.Add(*(derivative(drift[a] - slopes[a], (a,)) for a in axes)) - coefficients.get((), 0)

    def over_u(index: Index) -> Expr:
        squared = jet(field, index[:1]) * jet(field, index[1:]) if len(index) == 2 else 0
        return jet(field, index) + squared if index else sympy.S.One

    log_start = _logarithm(problem.start[field, 0])
    in_logarithms = problem.changed(
        equations=Operator([sympy.Add(*(c * over_u(i) for i, c in coefficients.items()))], scope, logarithm=True),
        initial=Operator([jet(field) - log_start], scope, logarithm=True),
        walls=(),
    )
    diffusion = Operator(list(upper.values()), scope) if upper else None
    rate, start = Operator([growth], scope), Operator([log_start], scope)
    return Kolmogorov(Operator(drift, scope), tuple(upper), diffusion, rate, start, in_logarithms)


def _is_positive(e: Expr) -> bool:
    if e.is_Add or e.is_Mul:
        return all(map(_is_positive, e.args))
    if e.is_Pow:
        return _is_positive(e.base)
    return bool(e > 0) if e.is_Number else algebra.is_call(e, "exp", "cosh", "sigmoid")


def _logarithm(e: Expr) -> Expr:
    """Take the logarithm apart where that is safe, since a peak in twenty dimensions mostly underflows."""
    if algebra.is_call(e, "exp"):
        return e.args[0]
    if e.is_Pow and _is_positive(e.base):
        return e.exp * _logarithm(e.base)
    if e.is_Mul and any(map(_is_positive, e.args)):
        rest = sympy.Mul(*(factor for factor in e.args if not _is_positive(factor)))
        return sympy.Add(*(_logarithm(factor) for factor in e.args if _is_positive(factor)), call("log", rest))
    if e.is_Add and _is_positive(e):
        logarithms = [_logarithm(term) for term in e.args]
        largest = reduce(lambda a, b: call("max", a, b), logarithms)
        return largest + call("log", sympy.Add(*(call("exp", term - largest) for term in logarithms)))
    return call("log", e)
