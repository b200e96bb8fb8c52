"""Newton's method on the weak form, with continuation for problems that are far from linear.

From first fields u₀ it follows the solutions of r(u) = (1 - s) r(u₀) from s = 0 to 1 (Allgower and Georg, 1990).
For constant u₀, that is to raise all loads and wall data together from nothing.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_pmsm.weak.galerkin import Fields, Galerkin, Linearisation
from lightning_pmsm.weak.sparse import SingularError

_ON_THE_WAY, _SETTLED = 1e-2, 1e-6
"""Newton's method ends once a step has left out so small a share of the terms, before s = 1 and there."""
_LOST, _CONTRACTION, _MOST_STEPS = 0.5, 0.7, 8
"""It has failed if its first step leaves out this share, or a later one more than that share of the one before."""
_FLAT = 1e-4
"""A field counts as varying by at least this share, or terms that vanish would be measured against rounding."""
_LONGER, _SHORTER = 2.5, 0.25


class Reached(NamedTuple):
    """The solution at some s."""

    fields: Fields
    share: float


class Continuation:
    """It works on one system, and counts its linear `solves`."""

    def __init__(self, system: Galerkin, first: Fields) -> None:
        self._system, self._first, self.solves = system, system.jets(first), 0

    def advanced(self, start: Reached, most_solves: int) -> Reached:
        """Go on toward s = 1, as far as so many solves reach. `start` may be a solution on other splines."""
        reached, step = start, start.share
        if start.share and (fields := self._newton(start.fields, start.share)):
            reached = Reached(fields, start.share)
        elif start.share:
            return start
        step = step or 1.0
        while reached.share < 1 and self.solves < most_solves:
            share = min(reached.share + step, 1.0)
            fields = self._newton(reached.fields, share)
            step = (share - reached.share) * (_LONGER if fields else _SHORTER)
            reached = Reached(fields, share) if fields else reached
        return reached

    def _newton(self, fields: Fields, share: float) -> Fields | None:
        """Solve K(u) u' = K(u) u - r(u) + (1 - s) r(u₀) for the next splines u'. So u itself need be no spline."""
        jets, allowed = self._system.jets(fields), _LOST
        for _ in range(_MOST_STEPS):
            at = Linearisation(self._system, jets)
            parts = zip(at.linear_factors(jets), at.factors(jets), strict=True)
            intercepts, self.solves = [linear - whole for linear, whole in parts], self.solves + 1
            try:
                fields = at.solved(
                    [b + (1 - share) * r for b, r in zip(intercepts, at.factors(self._first), strict=True)]
                )
            except SingularError:
                return None
            jets = self._system.jets(fields)
            left_out = self._left_out(at, jets, intercepts)
            if left_out <= (_SETTLED if share == 1 else _ON_THE_WAY):
                return fields
            if not left_out < allowed:
                return None
            allowed = _CONTRACTION * left_out
        return None

    def _left_out(self, at: Linearisation, jets: list[Tensor], intercepts: list[Tensor]) -> float:
        """Return the largest share of an equation's terms that the linearisation has missed, here or on the walls."""
        lengths, integrals = jets[0].new_tensor([1.0, *self._system.problem.box.space_lengths]), self._system.integrals
        sizes = jets[0].abs() + _FLAT * jets[0][0].abs().amax(0) / lengths[:, None, None]
        terms = torch.einsum("n,netfc,cnf->et", integrals[0].weights, at.slopes[0].abs(), sizes) @ (1 / lengths)
        missed = torch.zeros_like(terms)
        parts = zip(integrals, at.factors(jets), at.linear_factors(jets), intercepts, strict=True)
        for integral, whole, linear, b in parts:
            missed += (integral.weights @ (whole - linear + b).abs().flatten(1)).view(len(terms), -1) @ (1 / lengths)
        return (missed / terms.clamp_min(1e-300)).nan_to_num(math.inf).max().item()
