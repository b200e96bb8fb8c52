"""Any conditions B u = 0 on equations of any even order, by the method of Nitsche (1971).

Galerkin's equations are ∫ v L u dx + ∮ P(v) · B u ds = 0, which the true modes meet whatever P is. For a principal
term a ∂^M u, Green's formula leaves Σ_j (-1)^j ∂_n^j v · a ∂_n^(M-1-j) u on a wall. P cancels those of its terms that
the conditions give, and so leaves a form that is bounded in the energy. A derivative k below half the order 2m is
also held by the penalty (-1)^m a γ^(2m-1-2k) ∂_n^k v ∂_n^k u, where γ bounds the traces of a cell's polynomials.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lightning_pmsm.spectra.pencil import Term
from lightning_pmsm.symbolic.algebra import Index

_ROUNDING = 1e-9

Pairing = dict[tuple[int, int, Index], Tensor]
"""By the power of μ, the equation and the derivative of its test function: the factors (n, B) of the conditions."""


@dataclass(frozen=True, eq=False)
class WallPairing:
    """P at the nodes of a wall. A slot is a field with the order of a normal derivative."""

    orders: list[int]
    equations: Mapping[Term, Tensor]
    conditions: Mapping[Term, Tensor]
    count: int
    """The number of conditions."""
    normals: Tensor
    penalty: Tensor
    """γ (n,)."""

    def _across(self, index: Iterable[int]) -> Tensor:
        return self.normals[:, list(index)].prod(1)

    @cached_property
    def _slots(self) -> list[tuple[int, int]]:
        return [(f, k) for f, order in enumerate(self.orders) for k in range(max(order, 1))]

    @cached_property
    def _principal(self) -> dict[Term, Tensor]:
        return {
            term: values
            for term, values in self.equations.items()
            if term.place is None and 2 * len(term.beta) == self.orders[term.row] + self.orders[term.field] > 0
        }

    @cached_property
    def _units(self) -> Tensor:
        """The size (n, slots) of each slot in the equations, so that nothing depends on the fields' units."""
        sizes = self.normals.new_zeros(len(self.normals), len(self.orders), len(self.orders))
        for term, values in self._principal.items():
            sizes[:, term.row, term.field] += (
                values.abs() * self.penalty ** len(term.beta) * (self.orders[term.row] > 0)
            )
        own = sizes.diagonal(0, 1, 2)[..., None]
        units = torch.where(own[..., 0] > 0, 1.0, (sizes / own).nan_to_num(0, 0, 0).amax(1))
        return torch.stack([units[:, f].where(units[:, f] > 0, 1.0) / self.penalty**k for f, k in self._slots], 1)

    @cached_property
    def _given(self) -> tuple[Tensor, Tensor]:
        """The slopes (n, B, slots) of the conditions on fluxes in those, and of the others in the values."""
        shape = (len(self.normals), self.count, len(self._slots))
        slopes, sizes = self.normals.new_zeros(shape, dtype=torch.complex128), self.normals.new_zeros(shape)
        for term, values in self.conditions.items():
            if term.place is None and (slot := (term.field, len(term.beta))) in self._slots:
                slopes[:, term.row, self._slots.index(slot)] += values * self._across(term.beta)
                sizes[:, term.row, self._slots.index(slot)] += values.abs()
        slopes *= slopes.abs() > _ROUNDING * sizes
        is_flux = torch.tensor([2 * k >= self.orders[f] for f, k in self._slots])
        is_natural = (slopes * is_flux).any(2, keepdim=True)
        return slopes * is_flux, slopes * ~is_natural

    @cached_property
    def _inverse(self) -> Tensor:
        """What each condition's misfit says of each slot (n, slots, B)."""
        total = torch.zeros((), dtype=torch.complex128)
        for slopes in self._given:
            lengths = (slopes := slopes / self._units[:, None]).norm(dim=2, keepdim=True).clamp_min(1e-300)
            total = total + torch.linalg.pinv(slopes / lengths, rtol=_ROUNDING) / lengths.mT
        total = total / self._units[..., None]
        return total if total.imag.any() else total.real

    def factors(self) -> Pairing:
        """Return P. A derivative j of the test function is along the conormal: the mean over all j of the term's M."""
        found: Pairing = defaultdict(lambda: self.normals.new_zeros(()))
        for (row, field, index, power, _), values in self._principal.items():
            top, half = len(index), self.orders[field] // 2
            for j in (j for j in range(top) if (field, top - 1 - j) in self._slots):
                misfits = self._inverse[:, self._slots.index((field, top - 1 - j))] * (-1) ** j / math.comb(top, j)
                for chosen in itertools.combinations(range(top), j):
                    key, rest = (power, row, tuple(index[k] for k in chosen)), set(range(top)) - set(chosen)
                    found[key] = found[key] - (values * self._across(index[k] for k in rest))[:, None] * misfits
            for k in range(half if top == 2 * half else 0):
                held = (-1) ** half * values * self._across(index) * self.penalty ** (top - 1 - 2 * k)
                for axes in itertools.product(range(self.normals.shape[1]), repeat=k):
                    misfits, key = self._inverse[:, self._slots.index((field, k))], (power, row, tuple(sorted(axes)))
                    found[key] = found[key] + (held * self._across(axes))[:, None] * misfits
        return {key: factors for key, factors in found.items() if factors.any()}

    def ranks(self, written: int) -> tuple[Tensor, Tensor]:
        """Count (n,) the independent ones among the first so many conditions, and the values or fluxes that they hold.

        In a problem that is well posed, both are half the sum of the orders.
        """
        given = sum(_rank(slopes[:, :written] / self._units[:, None]) for slopes in self._given)
        held = self.normals.new_zeros(len(self.normals), len(self._slots), self.count, dtype=torch.complex128)
        for (_, row, index), factors in self.factors().items():
            if 2 * len(index) < self.orders[row]:
                weights = self._across(index) * self.penalty ** len(index)
                held[:, self._slots.index((row, len(index)))] += weights[:, None] * factors
        held = held / held.norm(dim=2, keepdim=True).clamp_min(1e-300)
        return torch.as_tensor(given), _rank(held.mT)


def _rank(rows: Tensor) -> Tensor:
    return torch.linalg.matrix_rank(rows / rows.norm(dim=2, keepdim=True).clamp_min(1e-300), rtol=1e-7)
