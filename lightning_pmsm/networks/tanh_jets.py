"""Carrying a jet through tanh and back, by Faà di Bruno's formula.

For a derivative α of h = σ(a):  h_α = σ'(a) a_α + Σ_k σ⁽ᵏ⁾(a) q_αk,  where q_αk sums, over the partitions of α into
k ≥ 2 blocks, the product of a's derivatives in those blocks. A Laplacian channel is the sum of such formulas.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import torch
from sympy.utilities.iterables import multiset_partitions
from torch import Tensor

from lightning_pmsm.problem.basis import Basis

_Products = list[tuple[float, tuple[int, ...]]]


@lru_cache(maxsize=64)
def _rules(basis: Basis) -> list[tuple[int, int, _Products]]:
    """(channel, k, q) for every q_αk, with q as coefficients and the channels to multiply."""
    place = {index: c for c, index in enumerate(basis.indices)}
    rules = []
    for c, channel in enumerate(basis.channels):
        for k in range(2, max(len(index) for _, index in channel) + 1):
            products: dict[tuple[int, ...], float] = {}
            for weight, index in channel:
                for blocks in multiset_partitions(len(index), k) if len(index) >= k else ():
                    factors = tuple(sorted(place[tuple(index[i] for i in block)] for block in blocks))
                    products[factors] = products.get(factors, 0.0) + weight
            rules.append((c, k, [(weight, factors) for factors, weight in products.items()]))
    return rules


def _add_product(total: Tensor, weight: float, first: Tensor, others: list[Tensor]) -> None:
    for factor in others[:-1]:
        first = first * factor
    total.addcmul_(first, others[-1], value=weight)


@dataclass
class TanhJet:
    """One activation: `output` is tanh of the jet `a`, both (C, n, H), and the rest serves `pull_back`."""

    a: Tensor
    output: Tensor
    basis: Basis
    sigma: list[Tensor]
    q: list[Tensor]

    @staticmethod
    def of(a: Tensor, basis: Basis) -> "TanhJet":
        """Apply tanh to a jet."""
        output = torch.empty_like(a)
        jet = TanhJet(a, output, basis, [torch.tanh(a[0], out=output[0])], [])
        if len(a) > 1:
            torch.mul(a[1:], jet._sigma(1), out=output[1:])
        rows = a.unbind()
        for c, k, products in _rules(basis):
            q = torch.zeros_like(rows[0])
            for weight, factors in products:
                _add_product(q, weight, rows[factors[0]], [rows[f] for f in factors[1:]])
            output[c].addcmul_(q, jet._sigma(k))
            jet.q.append(q)
        return jet

    def _sigma(self, k: int) -> Tensor:
        """The k-th derivative of tanh at a[0], by Leibniz's rule on σ' = 1 - σ²."""
        s = self.sigma
        while len(s) <= k:
            m = len(s) - 1
            total = torch.addcmul(s[0].new_full((), float(m == 0)), s[0], s[m], value=-2 if m else -1)
            for j in range(1, m // 2 + 1):
                total.addcmul_(s[j], s[m - j], value=-math.comb(m, j) * (1 if 2 * j == m else 2))
            s.append(total)
        return s[k]

    def pull_back(self, adjoint: Tensor) -> Tensor:
        """Turn the adjoint of `output` into that of `a`, in place."""
        if len(adjoint) == 1:
            return adjoint.mul_(self._sigma(1))
        a, rows, rules = self.a.unbind(), adjoint.unbind(), _rules(self.basis)
        along = rows[1] * a[1]
        for c in range(2, len(a)):
            along.addcmul_(rows[c], a[c])
        along *= self._sigma(2)
        for (c, k, _), q in zip(rules, self.q, strict=True):
            along.addcmul_(q * rows[c], self._sigma(k + 1))
        scaled = [rows[c] * self._sigma(k) for c, k, _ in rules]
        adjoint *= self._sigma(1)
        rows[0].add_(along)
        for (_, _, products), outer in zip(rules, scaled, strict=True):
            for weight, factors in products:
                for target in dict.fromkeys(factors):
                    others = list(factors)
                    others.remove(target)
                    _add_product(rows[target], weight * factors.count(target), outer, [a[f] for f in others])
        return adjoint
