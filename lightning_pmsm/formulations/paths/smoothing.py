"""Formulas as the process would smooth them after the time τ.

Each long sum is carried along by its mean drift, each kink is rounded over the width that the noise has reached, and
each extreme of many terms is made soft.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import sympy
import torch
from sympy import Expr
from torch import Tensor

from lightning_pmsm.enrichment.ranges import power_law
from lightning_pmsm.formulations.paths.draft import FEW_AXES, MOST_RAW_AXES, Draft, short_number
from lightning_pmsm.formulations.paths.equation import NoPathsError
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.algebra import call, calls_in, number, power
from lightning_pmsm.symbolic.basis import with_gradient

KINKS = ("max", "min", "abs", *algebra.JUMPING)
_SOFTNESS, OTHER_WIDTHS = 0.6, (0.5, 2.0)
"""A soft extreme is so many deviations of its terms wide. Inputs show it, and an equation's kink, at other widths."""
_NEAR_A_KINK, _UNEVEN = 0.1, 2.0
"""A kink's width is measured on the nearest share of the points. It follows the noise if that varies by the factor."""
_LATE = 0.05
"""Noise that is below this share of its usual size at the start has no direct way to a kink."""
_EXPLAINED = 0.9
"""A drift is followed if a line explains this share of it."""


class _Spread(NamedTuple):
    """How a kink spreads: by normal noise with the deviation `width`, or by a control that reaches that far."""

    width: Expr
    noisy: bool

    def ramp(self, m: Expr) -> Expr:
        """Return the mean of max(m, 0) over the spread."""
        width = self.width
        if self.noisy:
            return m * self.rise(m) + width * call("exp", -((m / width) ** 2) / 2) * number((2 * math.pi) ** -0.5)
        return width * self.rise(m) ** 2 + call("max", m - width, number(0))

    def rise(self, m: Expr) -> Expr:
        """Return the mean of (m > 0) over the spread."""
        if self.noisy:
            return call("erfc", -m / self.width * number(0.5**0.5)) / 2
        return (call("min", call("max", m / self.width, number(-1)), number(1)) + 1) / 2


class Smoother:
    """It smooths formulas, and notes the quantities that they turn out to depend on."""

    def __init__(self, draft: Draft) -> None:
        self._draft, self._carried = draft, dict[Expr, Expr]()
        self.bounded: list[Expr] = []
        """Where a point lies across each kink, as a number of size one."""
        self.quantities: list[Expr] = []
        """The sums, and any single axes among many."""
        self.sums: list[list[Expr]] = []
        """The terms of each sum."""
        self.left_a_kink = False

    def smoothed(self, formula: Expr) -> Expr:
        """Rewrite a formula of the columns as it would be after the time τ."""
        if not (axes := self._draft.axes_in(formula)):
            return formula
        if formula.is_Symbol:
            return self.carried(formula, is_input=len(self._draft.space) > MOST_RAW_AXES)
        if len(axes) > FEW_AXES and (gathered := self._gathered(formula)) is not None:
            return gathered
        parts = [self.smoothed(part) for part in formula.args]
        if algebra.is_call(formula, *KINKS):
            return self._draft.defined(self._rounded(algebra.function_name(formula), parts, is_input=True))
        return _rebuilt(formula, parts)

    def _gathered(self, formula: Expr) -> Expr | None:
        """Turn a sum, a product or an extreme over many axes into a short formula of a `Sum`, if it is one."""
        extreme = algebra.function_name(formula) if algebra.is_call(formula, *algebra.EXTREMA) else ""
        if not (extreme or formula.is_Add or formula.is_Mul):
            return None
        parts = flattened(formula, extreme) if extreme else formula.args
        local = [part for part in parts if 0 < len(self._draft.axes_in(part)) <= FEW_AXES]
        many = len(set().union(*map(self._draft.axes_in, local))) > FEW_AXES
        if not many or (formula.is_Mul and not self._positive(local)):
            return None
        others = [self.smoothed(part) for part in parts if part not in set(local)]
        if extreme:
            found = self._soft_extreme(local, 1 if extreme == "max" else -1)
            for other in others:
                found = self._draft.defined(self._rounded(extreme, [found, other], is_input=True))
            return found
        terms = [self.with_rounded_kinks(call("log", part) if formula.is_Mul else part) for part in local]
        if terms not in self.sums:
            self.sums.append(terms)
        total = self.carried(self._draft.summed(terms), is_input=True)
        return formula.func(call("exp", total) if formula.is_Mul else total, *others)

    def _positive(self, terms: Sequence[Expr]) -> bool:
        return bool((self._draft.values(terms) > 0).all())

    def carried(self, quantity: Expr, is_input: bool = False) -> Expr:
        """Return about the mean of a quantity after the time τ."""
        if quantity not in self._carried:
            self._carried[quantity] = self._draft.defined(quantity + self._mean_change(quantity))
        if is_input:
            self.quantities.append(self._carried[quantity])
        return self._carried[quantity]

    def _mean_change(self, quantity: Expr) -> Expr:
        """Follow a drift that is close to α + β · quantity. Else an axis without noise keeps its drift, or it stays."""
        draft = self._draft
        values, gradients, curvatures = (part[:, 0] for part in draft.measured([quantity]))
        rates, centred = curvatures + (gradients * draft.drift).sum(1), values - values.mean()
        beta = ((rates * centred).mean() / centred.var(correction=0)).nan_to_num(0, 0, 0)
        beta = short_number(beta if abs(beta) * draft.duration > 1e-6 else 0)
        left = rates - float(beta) * values
        axis = draft.space.index(quantity) if quantity in draft.space else None
        if axis is not None and not draft.diffusion.scales[:, axis].any() and left.std() > 1e-4 * rates.abs().max():
            return self.with_rounded_kinks(draft.renamed(draft.equation.plain_drifts[axis])) * draft.tau
        if left.var() > (1 - _EXPLAINED) * rates.square().mean():
            return sympy.S.Zero
        growth = (call("exp", beta * draft.tau) - 1) / beta if beta else draft.tau
        return (short_number(left.mean()) + beta * quantity) * growth

    def _soft_extreme(self, terms: Sequence[Expr], sign: int) -> Expr:
        """Return a soft maximum or minimum. It is taken in the logarithms of terms whose noise is in proportion."""
        proportional = all(self._draft.axes_in(term) <= self._draft.geometric for term in terms)
        in_logarithms = proportional and self._positive(terms)
        terms = [self.with_rounded_kinks(call("log", term) if in_logarithms else term) for term in terms]
        some = self._draft.measured(terms[:: -(-len(terms) // MOST_RAW_AXES)]).gradients
        noise = (2 * self._draft.diffusion.crossed(some).diagonal(0, 1, 2)).mean().sqrt().item()
        if not noise > 0:
            raise NoPathsError("no noise smooths the extreme of many terms in its data")
        widths = [float(short_number(sign * _SOFTNESS * noise * factor)) for factor in (1.0, *OTHER_WIDTHS)]
        soft, *others = (self._draft.summed(terms, width) for width in widths)
        spread = short_number(noise * math.log(len(terms))) * power(self._draft.tau, number(0.5))
        self.bounded += [(other - soft) / spread for other in others]
        self.quantities.append(soft)
        return call("exp", soft) if in_logarithms else soft

    def with_rounded_kinks(self, term: Expr, factor: float = 1.0) -> Expr:
        """Round the kinks in a term of few axes, which has to stay a formula of the columns alone."""
        if not calls_in(term, KINKS) or not self._draft.axes_in(term):
            return term
        parts = [self.with_rounded_kinks(part, factor) for part in term.args]
        if algebra.is_call(term, *KINKS):
            return self._rounded(algebra.function_name(term), parts, is_input=False, factor=factor)
        return _rebuilt(term, parts)

    def _rounded(self, name: str, parts: Sequence[Expr], is_input: bool, factor: float = 1.0) -> Expr:
        """Return a kink or a jump of these arguments, rounded over so many times the width that it has reached."""
        m = parts[0] - parts[1] if name in algebra.EXTREMA else parts[0]
        width, noisy = self._spread(m)
        if (width := width * number(factor)) == 0:
            self.left_a_kink = True
            return call(name, *parts)
        if is_input:
            m, width = self._draft.defined(m), self._draft.defined(width)
            self.bounded.append(call("tanh", m / (2 * width)))
        ramp, rise = _Spread(width, noisy).ramp(m), _Spread(width, noisy).rise(m)
        if name in algebra.EXTREMA:
            return parts[1] + ramp if name == "max" else parts[0] - ramp
        return {"abs": 2 * ramp - m, "sign": 2 * rise - 1}.get(name, rise)

    def _spread(self, m: Expr) -> _Spread:
        """Return how far a kink at m = 0 has spread after the time τ, by the noise or else by a control."""
        values, gradients, _ = self._draft.measured([m])
        near = values[:, 0].abs().argsort()[: round(_NEAR_A_KINK * len(values))]
        rates = 2 * self._draft.diffusion.crossed(gradients)[:, 0, 0]
        if not (rate := short_number(rates[near].median())):
            speed = (gradients[:, 0] * self._steering).abs().sum(1).square().mean().sqrt()
            return _Spread(short_number(speed) * self._draft.tau, noisy=False)
        ages = self._draft.points[:, -1] - self._draft.process.span[0]
        if rates[ages.argsort()[: len(near)]].median() < _LATE * rates.median():
            # The noise reaches m only through the drift, as it does the mean of an Asian option.
            variance = short_number((rates / ages**2)[near].median() / 3) * self._draft.tau**3
            return _Spread(power(variance, number(0.5)), noisy=True)
        lowest, highest = rates[near].quantile(rates.new_tensor([0.1, 0.9]))
        if len(self._draft.space) <= FEW_AXES and highest > _UNEVEN * lowest:
            local = self._local_rate(gradients[near, 0])
            rate = local + rate * self._draft.tau * number(_NEAR_A_KINK / self._draft.duration)
        elif self._draft.box.ranges and (rates > 0).all():
            factor, rest = power_law(self._draft.box, self._draft.points, rates)
            rate = self._draft.renamed(factor) * short_number(rest[near].median())
        return _Spread(power(rate * self._draft.tau, number(0.5)), noisy=True)

    def _local_rate(self, gradients: Tensor) -> Expr:
        """Return 2 Σ a_ij m_i m_j as a formula, for a kink whose slopes m_i are about those given.

        With one rate for all of the kink, an option that pays if A > B ends at an error of 2e-3 in place of 8e-6.
        """
        slopes = [short_number(slope) for slope in gradients.median(0).values]
        factors = self._draft.equation.factors.items()
        return 2 * sympy.Add(*(self._draft.renamed(factor) * slopes[i] * slopes[j] for (i, j), factor in factors))

    @cached_property
    def _steering(self) -> Tensor:
        """What a control adds to the drift, where the solution has the slopes of the data."""
        draft, equation = self._draft, self._draft.equation
        if not equation.is_steered:
            return torch.zeros_like(draft.drift)
        return equation.linearised(draft.points, *with_gradient(equation.data_at, draft.points)).drift - draft.drift


def _rebuilt(formula: Expr, parts: Sequence[Expr]) -> Expr:
    """Apply a formula's outermost operation to smoothed parts. A condition that is rounded is a plain factor."""
    if formula.is_Pow and algebra.is_call(parts[0], "exp"):
        return call("exp", parts[0].args[0] * parts[1])
    return sympy.Mul(*parts) if algebra.is_call(formula, algebra.GATE) else formula.func(*parts)


def flattened(formula: Expr, name: str) -> list[Expr]:
    """List the arguments of a nested max or min."""
    if not algebra.is_call(formula, name):
        return [formula]
    return [part for argument in formula.args for part in flattened(argument, name)]
