"""How fast a control wears steep data down.

The control's own part h(∇u) of the equation gives u_τ = h and u_ττ = h_p · ∇h at the data g. The Padé approximant

    u = m + (g - m) / (1 + τ / τ₀),     τ₀ = -2 u_τ / u_ττ,     m = g + τ₀ u_τ,

matches both, and solves the scalar Riccati equation exactly. It is taken on their means over the focus.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_pmsm.formulations.paths.equation import Equation
from lightning_pmsm.geometry.axes import duration_of
from lightning_pmsm.symbolic.basis import FieldFunction, with_gradient

_NUDGE = 1e-7
_LONGEST = 0.5
"""Data that last for more than this share of the time are left as they are."""
_STEEP = 3.0
"""A row counts half where the data wear down so many times faster than is usual."""


@dataclass(frozen=True)
class Fading:
    """The time τ₀, which is infinite for data that last, the level m, and the usual size of g - m."""

    equation: Equation
    half_life: float = math.inf
    level: float = 0.0
    height: float = math.inf

    @staticmethod
    def of(equation: Equation, points: Tensor) -> "Fading":
        """Measure it at the positions of these points."""
        if not equation.is_steered or equation.steers_noise:
            return Fading(equation)
        duration, lasting = duration_of(equation.span), Fading(equation).values
        rates, drift = _of_the_control(equation, lasting, points)
        later = _of_the_control(equation, lasting, points + _NUDGE * duration * drift)[0]
        time = (-2 * _NUDGE * duration * rates.mean() / (later - rates).mean()).item()
        if not (0 < time < _LONGEST * duration and ((rates >= 0).all() or (rates <= 0).all())):
            return Fading(equation)
        change = time * rates.mean().item()
        return Fading(equation, time, equation.data_at(points).mean().item() + change, abs(change))

    def values(self, points: Tensor) -> Tensor:
        """Return the approximant (n, 1)."""
        ages = points[:, -1:] - self.equation.span[0]
        return self.level + (self.equation.data_at(points)[:, None] - self.level) / (1 + ages / self.half_life)

    def moving_share(self, u: Tensor, gradient: Tensor, drift: Tensor, durations: Tensor) -> Tensor:
        """Return the share (n,) of a step in which a path has slid down the data, where that is less than all of it.

        This is Polyak's step, 2 (u - m) / |b · ∇u|. A whole step of Euler would throw the path up the other side.
        """
        fall = 2 * (u - self.level).abs().clamp_min(self.height)
        return (fall / ((drift * gradient).sum(1).abs() * durations)).nan_to_num(1).clamp_max(1)

    def tail_weights(self, points: Tensor) -> Tensor | float:
        """Return factors (n,) on residuals. These are huge far up the data, from where a control leaves at once."""
        if math.isinf(self.half_life):
            return 1.0
        rates, ages = _of_the_control(self.equation, self.values, points)[0], points[:, -1] - self.equation.span[0]
        return 1 / (1 + (rates * (ages + self.half_life) / (_STEEP * self.height)).square())


def _of_the_control(equation: Equation, solution: FieldFunction, points: Tensor) -> tuple[Tensor, Tensor]:
    """Return h (n,) and h_p (n, columns) for a solution."""
    u, gradient = with_gradient(lambda z: solution(z)[:, 0], points)
    steered, idle = (equation.linearised(points, u, slopes) for slopes in (gradient, torch.zeros_like(gradient)))
    return steered.values - idle.values - (idle.drift * gradient).sum(1), steered.drift - idle.drift
