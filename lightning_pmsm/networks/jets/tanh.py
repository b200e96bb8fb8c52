"""Carrying a jet through tanh and back, by Faà di Bruno's formula.

For a derivative α of h = σ(a):  h_α = σ'(a) a_α + Σ_k σ⁽ᵏ⁾(a) q_αk,  where q_αk sums, over the partitions of α into
k ≥ 2 blocks, the product of a's derivatives in those blocks. A Laplacian channel is the sum of such formulas.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import torch
from sympy.utilities.iterables import multiset_partitions
from torch import Tensor

from lightning_pmsm.geometry.constants import constant
from lightning_pmsm.symbolic.basis import Basis

Products = list[tuple[float, tuple[int, ...]]]

_MINUS_ONE = torch.tensor(-1.0, dtype=torch.float64, device="cpu")


@lru_cache(maxsize=64)
def rules_of(basis: Basis) -> list[tuple[int, int, Products]]:
    """List (channel, k, q) for every q_αk, with q as coefficients and the channels to multiply."""
    place = {index: c for c, index in enumerate(basis.indices)}
    rules = []
    for c, channel in enumerate(basis.channels):
        for k in range(2, max(len(index) for _, index in channel) + 1):
            products: dict[tuple[int, ...], float] = {}
            for weight, index in channel:
                if len(index) < k:
                    continue
                for blocks in multiset_partitions(len(index), k):
                    factors = tuple(sorted(place[tuple(index[i] for i in block)] for block in blocks))
                    products[factors] = products.get(factors, 0.0) + weight
            rules.append((c, k, [(weight, factors) for factors, weight in products.items() if weight]))
    return [rule for rule in rules if rule[2]]


def _add_product(total: Tensor, weight: float, first: Tensor, others: list[Tensor]) -> None:
    for factor in others[:-1]:
        first = first * factor
    total.addcmul_(first, others[-1], value=weight)


def _sum_of_products(products: Products, rows: tuple[Tensor, ...], factor: float = 1.0) -> Tensor:
    """Evaluate one q_αk from a jet's channels, times a factor."""
    (weight, factors), *others = products
    q = math.prod((rows[f] for f in factors[1:]), start=rows[factors[0]])
    if not math.isclose(factor * weight, 1, rel_tol=1e-15):
        q *= factor * weight
    for weight, factors in others:
        _add_product(q, factor * weight, rows[factors[0]], [rows[f] for f in factors[1:]])
    return q


def _dot(left: tuple[Tensor, ...], right: tuple[Tensor, ...]) -> Tensor:
    """Return the sum of products of two jets' derivative channels."""
    total = left[1] * right[1]
    for a, b in zip(left[2:], right[2:], strict=True):
        total.addcmul_(a, b)
    return total


def _partials(products: Products) -> Iterator[tuple[float, int, list[int]]]:
    """Yield the terms of ∂q/∂channel: a coefficient, the channel, and the other channels to multiply."""
    for weight, factors in products:
        for target in dict.fromkeys(factors):
            others = list(factors)
            others.remove(target)
            yield weight * factors.count(target), target, others


def _add_partials(
    adjoint: tuple[Tensor, ...], products: Products, outer: Tensor, rows: tuple[Tensor, ...], gain: float
) -> None:
    """Add gain * outer * ∂q/∂channel to each channel of the adjoint."""
    for weight, target, others in _partials(products):
        _add_product(adjoint[target], gain * weight, outer, [rows[f] for f in others])


def _tanh(a: Tensor, out: Tensor) -> Tensor:
    """Write tanh(a) to `out`. In float64 on a CPU, 2 sigmoid(2a) - 1 takes half the time, for the same error."""
    if a.device.type != "cpu" or a.dtype != torch.float64:
        return torch.tanh(a, out=out)
    return torch.add(_MINUS_ONE, torch.add(a, a, out=out).sigmoid_(), alpha=2, out=out)


class AnyOrder:
    """The tanh of a jet `a` of any order. Both `a` and `output` are (C, H, n)."""

    def __init__(self, a: Tensor, basis: Basis) -> None:
        self._rules, self._a, self.output = rules_of(basis), a.unbind(), torch.empty_like(a)
        self._sigmas = [_tanh(self._a[0], self.output[0])]
        torch.mul(a[1:], self._sigma(1), out=self.output[1:])
        self._q = [_sum_of_products(products, self._a) for *_, products in self._rules]
        for (c, k, _), q in zip(self._rules, self._q, strict=True):
            self.output[c].addcmul_(q, self._sigma(k))

    def _sigma(self, k: int) -> Tensor:
        """Return the k-th derivative of tanh at a[0], by Leibniz's rule on σ' = 1 - σ²."""
        s = self._sigmas
        while len(s) <= k:
            m = len(s) - 1
            total = torch.addcmul(s[0].new_full((), float(m == 0)), s[0], s[m], value=-2 if m else -1)
            for j in range(1, m // 2 + 1):
                total.addcmul_(s[j], s[m - j], value=-math.comb(m, j) * (1 if 2 * j == m else 2))
            s.append(total)
        return s[k]

    def push_forward(self, change: Tensor) -> Tensor:
        """Return the first-order change of `output` for a change (C, H, n) of `a`."""
        rows, pushed = change.unbind(), change * self._sigma(1)
        if len(rows) == 1:
            return pushed
        through_value = self._sigma(2) * rows[0]
        for channel, a in zip(pushed[1:], self._a[1:], strict=True):
            channel.addcmul_(a, through_value)
        for (c, k, products), q in zip(self._rules, self._q, strict=True):
            q_change = torch.zeros_like(q)
            for weight, target, others in _partials(products):
                _add_product(q_change, weight, rows[target], [self._a[f] for f in others])
            pushed[c].addcmul_(q_change, self._sigma(k)).addcmul_(q * rows[0], self._sigma(k + 1))
        return pushed

    def pull_back(self, adjoint: Tensor) -> Tensor:
        """Turn the adjoint of `output` into that of `a`, in place."""
        rows = adjoint.unbind()
        if len(rows) == 1:
            return adjoint.mul_(self._sigma(1))
        through_value = _dot(rows, self._a).mul_(self._sigma(2))
        for (c, k, _), q in zip(self._rules, self._q, strict=True):
            through_value.addcmul_(q * rows[c], self._sigma(k + 1))
        outers = [rows[c] * self._sigma(k) for c, k, _ in self._rules]
        adjoint *= self._sigma(1)
        rows[0].add_(through_value)
        for (*_, products), outer in zip(self._rules, outers, strict=True):
            _add_partials(rows, products, outer, self._a, 1)
        return adjoint


class SecondOrder:
    """The tanh of a jet of up to second order, where σ'' = -2 h σ' lets `output` overwrite `a` and serve in its place.

    That halves the memory that a step goes through, which is what limits its speed.
    """

    def __init__(self, a: Tensor, basis: Basis) -> None:
        self.output = a
        self._rows: tuple[Tensor, ...] = ()
        if len(basis) == 1:
            _tanh(a, a)
            return
        self._rules, self._rows = rules_of(basis), a.unbind()
        h = _tanh(self._rows[0], self._rows[0])
        self._slope = torch.addcmul(constant([1.0], h), h, h, value=-1)
        self._q = [_sum_of_products(products, self._rows, 1 / products[0][0]) for *_, products in self._rules]
        for (c, _, products), q in zip(self._rules, self._q, strict=True):
            self._rows[c].addcmul_(h, q, value=-2 * products[0][0])
        a[1:].mul_(self._slope)

    def pull_back(self, adjoint: Tensor) -> Tensor:
        """Turn the adjoint of `output` into that of `a`, in place."""
        if not self._rows:
            return adjoint.addcmul_(adjoint * self.output, self.output, value=-1)
        rows, h = adjoint.unbind(), self._rows[0]
        through_value, outers = _dot(rows, self._rows), [rows[c] * h for c, *_ in self._rules]
        for (c, _, products), q in zip(self._rules, self._q, strict=True):
            rows[0].addcmul_(rows[c] * self._slope, q, value=-2 * products[0][0])
        adjoint *= self._slope
        rows[0].addcmul_(through_value, h, value=-2)
        for (*_, products), outer in zip(self._rules, outers, strict=True):
            _add_partials(rows, products, outer, self._rows, -2)
        return adjoint
