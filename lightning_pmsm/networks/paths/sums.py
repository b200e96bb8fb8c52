"""Sums and soft extremes over many axes, with their gradients and one weighted sum of their second derivatives.

Terms of the same shape are evaluated together, so a sum over a hundred axes takes as many calls as one term does.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, cast

import sympy
import torch
from sympy import Expr, Symbol
from torch import Tensor, nn

from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.calculus import Calculus
from lightning_pmsm.symbolic.parser import Parser
from lightning_pmsm.symbolic.program import Program

_ALL_DIGITS = 17


class Diffusion(NamedTuple):
    """The factors a_ij of the second derivatives at some points, as scale_i · correlation_ij · scale_j."""

    scales: Tensor
    """(n, columns), with zeros for the ranges and the time."""
    correlation: Tensor
    """(columns, columns), or (n, columns, columns) if it differs between the points."""

    def between(self, first: Tensor, second: Tensor) -> Tensor:
        """Return a_ij (n, q) for q pairs of columns."""
        return self.scales[:, first] * self.scales[:, second] * self.correlation[..., first, second]

    def times(self, gradient: Tensor) -> Tensor:
        """Return Σ_j a_ij f_j (n, columns) for one gradient (n, columns)."""
        return self.scales * ((gradient * self.scales)[:, None] @ self.correlation)[:, 0]

    def crossed(self, gradients: Tensor) -> Tensor:
        """Return Σ a_ij f_i g_j (n, p, p) for all pairs among the gradients (n, p, columns)."""
        scaled = gradients * self.scales[:, None]
        return scaled @ self.correlation @ scaled.mT


class Jet(NamedTuple):
    """The values (n, p) of p functions, their gradients (n, p, columns), and their curvatures Σ a_ij f_ij (n, p)."""

    values: Tensor
    gradients: Tensor
    curvatures: Tensor


class Formulas:
    """Formulas of some variables, with the first and second derivatives that are not zero."""

    def __init__(self, formulas: Sequence[Expr], variables: Sequence[Symbol]) -> None:
        numbered = list(enumerate(variables))
        firsts = {(k, a): algebra.partial(f, x) for k, f in enumerate(formulas) for a, x in numbered if f.has(x)}
        seconds = {(k, a, b): algebra.partial(f, x) for (k, a), f in firsts.items() for b, x in numbered[a:]}
        seconds = {key: second for key, second in seconds.items() if second != 0}
        self._count, self._firsts, self._seconds = len(formulas), list(firsts), list(seconds)
        self._plain, self._whole = Program(formulas), Program([*formulas, *firsts.values(), *seconds.values()])

    @staticmethod
    def _run(program: Program, inputs: dict[Symbol, Tensor], template: Tensor) -> list[Tensor]:
        results = program.finish(program.prepare({symbol: inputs[symbol] for symbol in program.symbols}), {}, template)
        return [result.expand_as(template) for result in results]

    def values(self, inputs: dict[Symbol, Tensor], template: Tensor) -> list[Tensor]:
        """Return each formula's values, shaped as `template`."""
        return self._run(self._plain, inputs, template)

    def derivatives(
        self, inputs: dict[Symbol, Tensor], template: Tensor
    ) -> tuple[list[Tensor], dict[tuple[int, int], Tensor], dict[tuple[int, int, int], Tensor]]:
        """Return the values, and the derivatives by the numbers of the formula and of the variables, in order."""
        results = iter(self._run(self._whole, inputs, template))
        values = list(itertools.islice(results, self._count))
        return values, {key: next(results) for key in self._firsts}, {key: next(results) for key in self._seconds}


@dataclass(frozen=True)
class LikeTerms:
    """One formula of y0, y1, ... and p0, p1, ..., and for each term the columns and the numbers that those are."""

    text: str
    columns: list[list[int]]
    numbers: list[list[float]]


@dataclass(frozen=True)
class Sum:
    """The sum of some terms. With a `width` w it is their soft maximum, w√τ log Σ exp(term / w√τ), or if w is negative
    their soft minimum."""

    terms: list[LikeTerms]
    width: float = 0.0


def symbols(stem: str, count: int) -> list[Symbol]:
    """Return so many numbered symbols."""
    return [Symbol(f"{stem}{k}") for k in range(count)]


@lru_cache(maxsize=256)
def _term_formula(text: str, columns: int, numbers: int) -> Formulas:
    names = [symbol.name for symbol in (*symbols("y", columns), *symbols("p", numbers))]
    return Formulas([Parser.of(tuple(names)).formula(text)], symbols("y", columns))


class TermsLayer(nn.Module):
    """It evaluates like terms at points whose last column is the time τ since the start."""

    columns: Tensor
    numbers: Tensor

    def __init__(self, terms: LikeTerms) -> None:
        super().__init__()
        self._key = (terms.text, len(terms.columns[0]), len(terms.numbers[0]))
        for name, values, dtype in (("columns", terms.columns, torch.long), ("numbers", terms.numbers, torch.float64)):
            self.register_buffer(name, torch.tensor(values, dtype=dtype, device="cpu").T, persistent=False)

    def _inputs(self, points: Tensor) -> tuple[dict[Symbol, Tensor], Tensor]:
        values = [*(points[:, column] for column in self.columns), *self.numbers]
        names = [*symbols("y", len(self.columns)), *symbols("p", len(self.numbers))]
        return dict(zip(names, values, strict=True)), values[0]

    def forward(self, points: Tensor) -> Tensor:
        """Return the terms (n, q)."""
        return _term_formula(*self._key).values(*self._inputs(points))[0]

    def derivatives(self, points: Tensor, diffusion: Diffusion) -> tuple[Tensor, list[tuple[Tensor, Tensor]], Tensor]:
        """Return the terms (n, q), their slopes (n, q) with the columns (q,) of each, and their curvatures (n, q)."""
        (values,), firsts, seconds = _term_formula(*self._key).derivatives(*self._inputs(points))
        curvatures = torch.zeros_like(values)
        for (_, a, b), second in seconds.items():
            curvatures += (1 if a == b else 2) * second * diffusion.between(self.columns[a], self.columns[b])
        return values, [(first, self.columns[a]) for (_, a), first in firsts.items()], curvatures


class SumLayer(nn.Module):
    """It evaluates a `Sum` at points whose last column is the time τ since the start."""

    def __init__(self, total: Sum) -> None:
        super().__init__()
        self._width, self.terms = total.width, nn.ModuleList(map(TermsLayer, total.terms))

    def _joined(self, terms: Tensor, points: Tensor) -> Tensor:
        if not self._width:
            return terms.sum(1)
        width = self._width * points[:, -1].sqrt()
        return width * (terms / width[:, None]).logsumexp(1)

    def forward(self, points: Tensor) -> Tensor:
        """Return the values (n,)."""
        return self._joined(torch.cat([layer(points) for layer in self.terms], 1), points)

    def jet(self, points: Tensor, diffusion: Diffusion) -> Jet:
        """Return the jet of this one function."""
        parts = [cast(TermsLayer, layer).derivatives(points, diffusion) for layer in self.terms]
        terms, width = torch.cat([values for values, *_ in parts], 1), self._width * points[:, -1:].sqrt()
        value = self._joined(terms, points)
        shares = (terms / width).softmax(1) if self._width else torch.ones_like(terms)
        gradient, curvature = torch.zeros_like(points), torch.zeros_like(value)
        for (_, slopes, curvatures), share in zip(parts, shares.split([v.shape[1] for v, *_ in parts], 1), strict=True):
            for slope, columns in slopes:
                gradient.index_add_(1, columns, share * slope)
            if self._width:
                for (first, i), (second, j) in itertools.product(slopes, repeat=2):
                    curvatures = curvatures + first * second * diffusion.between(i, j) / width
            curvature += (share * curvatures).sum(1)
        if self._width:
            curvature -= diffusion.crossed(gradient[:, None])[:, 0, 0] / width[:, 0]
            gradient[:, -1] += (value - (shares * terms).sum(1)) / (2 * points[:, -1])
        return Jet(value[:, None], gradient[:, None], curvature[:, None])


def like_terms(terms: Sequence[Expr], columns: Sequence[Symbol]) -> list[LikeTerms]:
    """Group terms that differ only in their columns and their numbers. Each must hold a column."""
    number_of, groups = {symbol: k for k, symbol in enumerate(columns)}, dict[Expr, LikeTerms]()
    for term in terms:
        used, numbers = list[Symbol](), list[float]()
        shape = _shape_of(term, used, numbers)
        if shape not in groups:
            groups[shape] = LikeTerms(text_of(shape), [], [])
        groups[shape].columns.append([number_of[symbol] for symbol in used])
        groups[shape].numbers.append(numbers)
    return list(groups.values())


def _shape_of(term: Expr, used: list[Symbol], numbers: list[float]) -> Expr:
    """Put y's and p's in place of a term's symbols and numbers, and add those to the two lists. Exponents stay."""
    if term.is_Number:
        numbers.append(float(term))
        return Symbol(f"p{len(numbers) - 1}")
    if term.is_Symbol:
        if term not in used:
            used.append(term)
        return Symbol(f"y{used.index(term)}")
    if term.is_Pow and term.exp.is_Number:
        return sympy.Pow(_shape_of(term.base, used, numbers), term.exp)
    return term.func(*(_shape_of(argument, used, numbers) for argument in term.args))


def text_of(formula: Expr) -> str:
    """Write a formula with all its digits, so that the parser reads the same one."""
    return Calculus(("t",)).text(formula, _ALL_DIGITS)
