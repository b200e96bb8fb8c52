"""The maximum over one control a in [lower, upper], where it has a closed form."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import sympy
from sympy import Expr, Symbol

from lightning_pmsm.errors import InputError
from lightning_pmsm.symbolic import algebra, switches
from lightning_pmsm.symbolic.algebra import call, is_call, number, power
from lightning_pmsm.symbolic.controls.terms import ONE, Interval, Terms, name_of, terms_of

ZERO = sympy.S.Zero
_TINY = 1e-30
"""Under a root, this keeps the slope of a length finite at zero, also in single precision."""


class Best(NamedTuple):
    """A maximum, and the control that attains it. Both hold only where the `proviso` is not negative."""

    value: Expr
    law: Expr
    proviso: Expr = ONE


def unbounded(name: str, reason: str) -> InputError:
    """Return the error for a control that has no best value."""
    return InputError(
        f"the best {name} is unbounded, as {reason}. Give it finite bounds under controls, or a cost that outgrows its "
        f"gain, such as -{name}^2 in a maximum and +{name}^2 in a minimum"
    )


@dataclass(frozen=True)
class Choice:
    """A control with its bounds, which may be infinite. `interval` encloses the values of a formula."""

    a: Symbol
    lower: Expr
    upper: Expr
    interval: Callable[[Expr], Interval]

    def best(self, terms: Terms) -> Best | None:
        """Maximise Σ cₖ φₖ(a), whose coefficients may hold other controls. Return None if no closed form fits."""
        others = {shape: c for shape, c in terms.items() if shape != self.a}
        g, cos, sin = terms.get(self.a, ZERO), call("cos", self.a), call("sin", self.a)
        if not terms:
            return Best(ZERO, _clipped(ZERO, self.lower, self.upper))
        if not others:
            return self._linear(g, self.lower, self.upper)
        if others.keys() == {self.a**2}:
            return self._square(g, others[self.a**2])
        if terms.keys() <= {cos, sin}:
            return self._heading(terms.get(cos, ZERO), terms.get(sin, ZERO))
        return self._stationary(g, *others.popitem()) if len(others) == 1 and g != 0 else None

    @property
    def is_bounded(self) -> bool:
        """Whether both bounds are finite."""
        return not (self.lower.is_infinite or self.upper.is_infinite)

    def _sign(self, formula: Expr) -> int:
        """Return 1 if a formula is never negative, -1 if it is never positive, and 0 if that is not known."""
        low, high = self.interval(formula)
        return 1 if low >= 0 else -1 if high <= 0 else 0

    def _linear(self, g: Expr, lower: Expr, upper: Expr) -> Best:
        """max g a = centre·g + halfwidth·|g|."""
        if (sign := self._sign(g)) and not (end := upper if sign > 0 else lower).is_infinite:
            return Best(end * g, end)
        if not self.is_bounded:
            raise unbounded(name_of(self.a), "it enters linearly and has an infinite bound")
        centre, halfwidth, (factor, rest) = (lower + upper) / 2, (upper - lower) / 2, g.as_coeff_Mul()
        if switches.leading_factor(rest) < 0:
            factor, rest = -factor, -rest
        value = centre * g + halfwidth * abs(factor) * call("abs", rest)
        return Best(value, centre + halfwidth * sympy.sign(factor) * call("sign", rest))

    def _square(self, g: Expr, k: Expr) -> Best:
        """max g a + k a² is at -g/2k or the bound nearest to that if k < 0, and else at the better bound."""
        lower, upper, vertex = self.lower, self.upper, -g / (2 * k)
        if not self.is_bounded and self._sign(k) > 0:
            raise unbounded(name_of(self.a), "its square has the wrong sign")
        if lower.is_infinite and upper.is_infinite:
            return Best(-(g**2) / (4 * k), vertex, -k)
        if g == 0 and self.is_bounded and self._sign(lower) > 0:
            return Best(self._linear(k, lower**2, upper**2).value, self._linear(k, lower, upper).law)
        law = _clipped(vertex, lower, upper)
        if self.is_bounded and not self.interval(k)[1] < 0:
            end = lower + (upper - lower) * switches.not_negative(g + k * (lower + upper))
            law = switches.choice(switches.positive(-k), law, end)
        return Best(law * (g + k * law), law, ONE if self.is_bounded else -k)

    def _heading(self, c: Expr, s: Expr) -> Best | None:
        """Over a full turn, max c cos a + s sin a = √(c² + s²)."""
        if self.interval(self.upper - self.lower)[0] < 2 * math.pi * (1 - 1e-9):
            return None
        middle = _clipped(ZERO, self.lower + number(math.pi), self.upper - number(math.pi))
        cos, sin = call("cos", middle), call("sin", middle)
        cos, sin = (number(round(float(e), 15)) if e.is_Number else e for e in (cos, sin))
        law = middle + call("atan2", s * cos - c * sin, c * cos + s * sin)
        return Best(power(c**2 + s**2 + _TINY, number(0.5)), law)

    def _stationary(self, g: Expr, shape: Expr, k: Expr) -> Best | None:
        """Maximise a concave g a + k φ(z), with z = α a + β and φ a power, log or exp, by φ'(z) = r = -g/kα.

        The bounds clip r and not z, so that all stays finite where a bound is best.
        """
        p = sympy.nsimplify(shape.exp, rational=True) if shape.is_Pow and shape.exp.is_Number else ZERO
        if not (abs(p - 1) > 2 / algebra.MAX_EXPONENT if p else is_call(shape, "log", "exp")):
            return None
        is_exp, grows, z = is_call(shape, "exp"), p > 1, shape.args[0]
        is_even = grows and (is_call(z, "abs") or p % 2 == 0)
        z = z.args[0] if is_even and is_call(z, "abs") else z
        line, bend = terms_of(z), 1 if is_exp or grows or p < 0 else -1
        alpha, beta = line.pop(self.a, ZERO), line.pop(ONE, ZERO)
        if line or not self._sign(alpha) or self._sign(k) != -bend:
            return None
        ends = [None if e.is_infinite else alpha * e + beta for e in (self.lower, self.upper)[:: self._sign(alpha)]]
        r, offset, is_even = -g / (k * alpha), -g * beta / alpha, is_even and ends == [None, None]
        if not (is_exp or is_even):  # φ is taken on z > 0 alone.
            whole = shape.is_Pow and (shape.exp.is_Integer or is_call(shape.base, "abs"))
            if (whole and ends[0] is None) or any(end is not None and self._sign(end) <= 0 for end in ends):
                return None
            ends = [None if end == 0 else end for end in ends]
        if grows and ends != [None, None]:
            return None  # The slope of a clipped root is not finite at r = 0.
        s = Symbol("z@")
        slope = algebra.partial(s**p if p else call(algebra.function_name(shape), s), s)
        least, most = [None if end is None else algebra.substituted(slope, {s: end}) for end in ends][::bend]
        held = _clipped(r, -sympy.oo if least is None else least, sympy.oo if most is None else most)
        if grows:
            size = call("abs", r) if is_even else call("max", r, ZERO)
            z = self._root(size / p, 1 / (p - 1)) * (call("sign", r) if is_even else 1)
            return Best(k * (1 - p) * self._root(size / p, p / (p - 1)) + offset, (z - beta) / alpha)
        if not p:
            z = call("log", held) if is_exp else 1 / held
            value = k * ((held if is_exp else -call("log", held)) - r * z)
        else:
            z = self._root(held / p, 1 / (p - 1))
            value = k * z * (held / p - r)
        return Best(value + offset, (z - beta) / alpha, ONE if least is not None else r / (p or 1))

    def _root(self, base: Expr, exponent: Expr) -> Expr:
        """Raise a product to a power, with its number and its positive symbols taken out so that they can cancel."""
        factor, rest = base.as_coeff_Mul()
        pairs = [part.as_base_exp() for part in sympy.Mul.make_args(rest)]
        out = [(b, e) for b, e in pairs if b.is_Symbol and self._sign(b) > 0]
        inside = sympy.sign(factor) * sympy.Mul(*(b**e for b, e in pairs if (b, e) not in out))
        return sympy.Mul(power(abs(factor), exponent), power(inside, exponent), *(b ** (e * exponent) for b, e in out))


def _clipped(value: Expr, lower: Expr, upper: Expr) -> Expr:
    value = value if lower.is_infinite else call("max", value, lower)
    return value if upper.is_infinite else call("min", value, upper)
