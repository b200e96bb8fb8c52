"""The map u = T(φ) from what a network learns to the solution, where errors have to be small beside u itself."""

import math
from dataclasses import dataclass

from sympy import Expr
from torch import Tensor

from lightning_pmsm.symbolic.algebra import call, number, power


@dataclass(frozen=True)
class Link:
    """u = a e^φ - b e^-φ. That is ±exp φ for a solution of one sign, and with a = b a multiple of sinh φ for any."""

    a: float
    b: float = 0.0

    def __call__(self, phi: Tensor) -> Tensor:
        return 2 * self.a * phi.sinh() if self.b else self.a * phi.exp()

    def slope(self, u: Tensor) -> Tensor:
        """Return T' at these values of T. The second derivative is T itself."""
        return math.copysign(1, self.a) * (u.square() + 4 * self.a * self.b).sqrt()

    def inverse(self, u: Expr) -> Expr:
        """Return the formula of φ."""
        z = u / number(self.a + self.b)
        return call("log", z + power(z**2 + 1, number(0.5)) if self.b else z)
