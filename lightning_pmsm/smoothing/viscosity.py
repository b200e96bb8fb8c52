"""Vanishing viscosity, which selects the entropy solution of a conservation law (Kruzhkov, 1970)."""

import math

import sympy
from torch import Tensor, nn

from lightning_pmsm.analysis.characteristics import slope_basis, will_cross
from lightning_pmsm.analysis.scales import Scales
from lightning_pmsm.enrichment.onsets import Onsets
from lightning_pmsm.estimation.verdict import ERROR_CONTROL, Cause
from lightning_pmsm.first_guess import FirstGuess
from lightning_pmsm.geometry.axes import duration_of
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.portable import to_expression
from lightning_pmsm.networks.approximation import evaluate_jets
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.monitor import Monitor
from lightning_pmsm.smoothing.base import Smoother
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.calculus import Calculus

_RISE = 0.25
"""The viscosity on a jump from the data has half its value after this share of the time."""
_MOST_ONSETS = 24
_BROAD = 0.25
"""Easing starts from this share of the viscosity that makes a jump as wide as the way that it has come."""
_STEEP = 10.0
"""Where a field's slope is so many times its scale over the box, residuals count relative to their terms."""


class Viscosity(Smoother):
    """It turns each law Q_t + div F = S in which nothing smooths a jump into Q_t + div F = S + div(ε grad Q)."""

    name = "viscosity"
    holds_shocks = True

    def first_size(self, problem: Problem, guess: FirstGuess, width: float) -> float:
        return _viscosity_for(problem, guess, width) if guess.characteristics.sharp else 0.0

    def size_after(
        self, problem: Problem, guess: FirstGuess, width: float, trained: nn.Module, scales: Scales, points: Tensor
    ) -> float:
        """Look for a shock that sources or boundary data make, and that the initial data did not show."""
        if not guess.characteristics.speed_spread:
            return 0.0
        jets = evaluate_jets(trained, points, slope_basis(problem))
        crossing = will_cross(problem, points, jets, points.new_tensor(scales.scale))
        return _viscosity_for(problem, guess, width) if crossing else 0.0

    def applied(self, problem: Problem, guess: FirstGuess, size: float) -> Problem:
        return _with_viscosity(problem, guess.characteristics.inviscid, guess.onsets, size)

    def easing(self, guess: FirstGuess, size: float, t: float | None, duration: float) -> int:
        """Start broad where a jump starts at t, because from random weights training does not find a thin one."""
        speed = max((onset.rate for onset in guess.onsets.onsets if onset.time == t and onset.order == 1), default=0.0)
        broad = _BROAD * speed**2 * _RISE * duration
        return round(math.log2(broad / size)) if size < broad else 0

    def weights(self, network: nn.Module, points: Tensor, problem: Problem, scales: Scales) -> Tensor:
        return by_steepness(network, points, problem, scales)

    def flaw(self, guess: FirstGuess, size: float) -> Cause | None:
        if size and not guess.characteristics.conservative:
            advice = "writing each equation as diff(q, t) + div(f) = s, for the quantities q that are conserved"
            words = "the equations are not conservation laws as they stand, so they give a shock no speed"
            return Cause(words, [advice])
        if guess.characteristics.sharp and not size:
            words = "the solution holds a jump, and only error control adds the viscosity that it needs"
            return Cause(words, [ERROR_CONTROL])
        return None

    def describe(self, size: float) -> str:
        return f"viscosity  {size:.2g} at first, halved as needed; errors are in the L1 norm"


def by_steepness(network: nn.Module, points: Tensor, problem: Problem, scales: Scales) -> Tensor:
    """Return factors 1/√(1 + ‖∇u‖²/_STEEP²) (n,) in scaled units, so that a front's residuals count by its width."""
    steepness = Monitor("gradient", problem.box, scales.offset, scales.scale)(network, points)
    return (1 + steepness.nan_to_num(0, 0, 0) / _STEEP**2).rsqrt()


def _viscosity_for(problem: Problem, guess: FirstGuess, share: float) -> float:
    """Return ε = max(w Δc, w²/T) for the width w = share · box, the spread Δc of the speeds, and the duration T."""
    width = share * min(problem.box.space_lengths)
    return max(width * guess.characteristics.speed_spread, width**2 / duration_of(problem.span))


@cached_on_problem
def _with_viscosity(problem: Problem, inviscid: tuple[int, ...], onsets: Onsets, viscosity: float) -> Problem:
    """Add -div(ε grad Q) to those equations, which conserves Q and so keeps a shock's speed.

    Toward the point where a jump starts, ε falls to zero in proportion. The solution is then self-similar there.
    """
    time, equations, age = problem.box.dimension, list(problem.equations.expressions), _RISE * duration_of(problem.span)
    sudden = [onset for onset in onsets.onsets if onset.order == 1][:_MOST_ONSETS]
    profile = 1 / sympy.Add(1, *(to_expression(onset.nearness(age), problem.box) for onset in sudden))
    for k in inviscid:
        calculus = Calculus(problem.calculus.coordinates)
        calculus.axes_of = problem.calculus.axes_of
        order = max(index.count(time) for _, index in algebra.jets_in([equations[k]], problem.real_fields))
        # For Q(u)_t + ..., these factors of the highest time derivatives are ∂Q/∂u.
        factors = {f: algebra.partial(equations[k], algebra.jet(f, (time,) * order)) for f in problem.real_fields}
        divergence = []
        for axis in range(problem.box.space_dimension):
            slope = sympy.Add(*(c * algebra.jet(f, (axis, *(time,) * (order - 1))) for f, c in factors.items()))
            divergence.append(calculus.derivative(profile * slope, (axis,)))
        equations[k] += -viscosity * sympy.Add(*divergence)
    return problem.changed(equations=Operator(equations, problem.scope))
