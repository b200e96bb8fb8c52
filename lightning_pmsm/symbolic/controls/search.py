"""A maximum over controls that has no closed form, as a function that searches for it wherever it is evaluated."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple

import torch
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.algebra import call
from lightning_pmsm.symbolic.controls.closed_forms import Choice, unbounded
from lightning_pmsm.symbolic.controls.terms import name_of
from lightning_pmsm.symbolic.program import program_of

_SCAN, _ZOOM, _ZOOMS = 65, 9, 11
"""A line is scanned at so many points. Each zoom then shrinks the step fourfold, down to 4e-9 of the line."""
_STARTS, _SWEEPS, _SETTLED = 300, 100, 1e-7
"""Several controls start from the best of a grid, and take turns until none moves by more than the last share."""
_STEP = 1e-6
"""The slopes are taken this share of the interval to each side of a maximum, which may be a kink."""
_REACH = 30
"""An infinite interval is searched to a size of exp(_REACH)."""
_ROWS = 4096


class _Found(NamedTuple):
    """Two points (m, 2, n) beside each maximum, whose `weights` (2, n) make the slope in the controls vanish."""

    sides: Tensor
    weights: Tensor
    highest: Tensor
    hessian: Tensor
    """The second derivatives (n, m, m) in the controls that are at no bound."""


@dataclass(frozen=True)
class Search:
    """The maximum of f(s, c) over the `shares` s in [0, 1], as a function of the `parts` c.

    By the envelope theorem its slope is f_c at the best s. Where that is a kink, it is the mixture of the two sides'
    f_c in which their f_s cancel. Higher derivatives follow from ds/dc = -f_ss⁻¹ f_sc.
    """

    formula: Expr
    shares: tuple[Symbol, ...]
    parts: tuple[Symbol, ...]
    _last: list[tuple[Tensor, _Found]] = field(default_factory=list, compare=False, repr=False)
    """The latest search, since the value and all its slopes are asked for at the same points."""

    @cached_property
    def _gradient(self) -> list[Expr]:
        return [algebra.partial(self.formula, share) for share in self.shares]

    def _bound(self, formulas: Sequence[Expr], parts: Tensor) -> Callable[[Sequence[Tensor]], Tensor]:
        """Return the function from shares, each (k, n), to the formulas' values (formulas, k, n) for parts (K, n)."""
        program = program_of(tuple(formulas), frozenset(self.shares))
        prepared = program.prepare({s: part for s, part in zip(self.parts, parts, strict=True) if s in program.symbols})

        def values(shares: Sequence[Tensor]) -> Tensor:
            given = {s: share for s, share in zip(self.shares, shares, strict=True) if s in program.symbols}
            like = torch.broadcast_tensors(*shares)[0]
            return torch.stack([value.expand_as(like) for value in program.finish(prepared, given, like)])

        return values

    def _climbed(self, parts: Tensor) -> Tensor:
        """Return the best shares (m, n)."""
        count, n, f = len(self.shares), parts.shape[1], self._bound([self.formula], parts)

        def best_of(shares: Sequence[Tensor]) -> Tensor:
            return f(shares)[0].nan_to_num(-torch.inf).argmax(0, keepdim=True)

        marks = (int(_STARTS ** (1 / count)) - 1) | 1 if count > 1 else 1
        grid = parts.new_tensor([*itertools.product([(k + 0.5) / marks for k in range(marks)], repeat=count)]).T
        shares = list(grid[:, best_of(list(grid[:, :, None].expand(-1, -1, n)))])
        for _ in range(_SWEEPS if count > 1 else 1):
            before = torch.stack(shares)
            for j in range(count):
                middle, reach = torch.full_like(shares[j], 0.5), 0.5
                for points in (_SCAN, *[_ZOOM] * _ZOOMS):
                    steps = torch.linspace(-reach, reach, points, dtype=parts.dtype, device=parts.device)
                    tried = torch.cat([shares[j], (middle + steps[:, None]).clamp(0, 1)])
                    shares[j] = middle = tried.gather(0, best_of([*shares[:j], tried, *shares[j + 1 :]]))
                    reach *= 2 / (points - 1)
            if not ((torch.stack(shares) - before).abs() > _SETTLED).any():
                break
        return torch.cat(shares)

    def found(self, parts: Tensor) -> _Found:
        """Search for the maxima, given the parts (K, n)."""
        if self._last and self._last[0][0].device == parts.device and torch.equal(self._last[0][0], parts):
            return self._last[0][1]
        best = torch.cat([self._climbed(some) for some in parts.split(_ROWS, 1)], 1)
        free, gradient = (best > _STEP) & (best < 1 - _STEP), self._bound(self._gradient, parts)
        steps = _STEP * torch.diag_embed(free.T.to(best)).permute(1, 2, 0)
        below, above = (gradient(list(best[:, None] + sign * steps)).nan_to_num(0, 0, 0) for sign in (-1, 1))
        hessian = ((above - below) * free[:, None] / (2 * _STEP)).permute(2, 0, 1)
        sharpest = hessian.diagonal(0, 1, 2).argmin(1)[None]
        rise, fall = (slopes.diagonal().T.gather(0, sharpest)[0] for slopes in (below, above))
        share = (rise / (rise - fall)).nan_to_num(0.5).clamp(0, 1)
        step = steps.gather(1, sharpest.expand_as(best)[:, None])
        highest = self._bound([self.formula], parts)(list(best[:, None]))[0, 0]
        found = _Found(best[:, None] + torch.cat([-step, step], 1), torch.stack([1 - share, share]), highest, hessian)
        self._last[:] = [(parts, found)]
        return found

    def at_best(self, formula: Expr, parts: Tensor) -> Tensor:
        """Evaluate a formula of the shares and the parts at the maxima."""
        sides, weights, highest, hessian = self.found(parts.detach())
        if parts.requires_grad:
            slopes = self._bound(self._gradient, parts)(list(sides))
            change = (slopes - slopes.detach()).nan_to_num(0, 0, 0)
            sides = sides - torch.einsum("nij,jkn->ikn", torch.linalg.pinv(hessian), change)
        values = (weights * self._bound([formula], parts)(list(sides))[0]).sum(0)
        return values + (highest - values.detach()) if formula == self.formula else values


@dataclass(frozen=True)
class Searched:
    """The maximum of a search, or with a `share` the place of that maximum along one control."""

    name: str
    search: Search
    share: Symbol | None = None
    is_known: ClassVar[bool] = True
    has_poles: ClassVar[bool] = True

    @property
    def names(self) -> list[str]:
        """Its arguments go by their numbers."""
        return [str(k + 1) for k in range(len(self.search.parts))]

    def evaluate(self, orders: tuple[int, ...], arguments: Sequence[Tensor | float]) -> Tensor:
        """Return its derivative of these orders. It is computed in double precision."""
        like = next((a for a in arguments if isinstance(a, Tensor)), torch.zeros((), dtype=torch.float64, device="cpu"))
        given = (torch.as_tensor(a, dtype=torch.float64, device=like.device) for a in (0.0, *arguments))
        parts = torch.stack(torch.broadcast_tensors(*given))
        along = [k for k, order in enumerate(orders) for _ in range(order)]
        formula = self.search.formula if self.share is None else self.share
        if along and self.share is None:
            formula = algebra.partial(formula, self.search.parts[along.pop()])
        flat, keeps_graph = parts.reshape(len(parts), -1)[1:], parts.requires_grad
        with torch.set_grad_enabled(bool(along) or keeps_graph):
            flat = flat.detach().requires_grad_() if along and not keeps_graph else flat
            values = self.search.at_best(formula, flat)
            for k in along:
                values = torch.autograd.grad((values + 0 * flat[k]).sum(), flat, create_graph=True)[0][k]
        return (values if keeps_graph else values.detach()).view(parts.shape[1:]).to(like.dtype)


def searched(formula: Expr, choices: Sequence[Choice]) -> tuple[Expr, list[Expr]]:
    """Return the maximum of a formula over some controls, and the best value of each."""
    shares, parts = tuple(Symbol(f"share@{k}") for k in range(len(choices))), dict[Expr, Symbol]()

    def abstracted(e: Expr) -> Expr:
        """Replace the largest parts that hold no share by symbols."""
        if algebra.symbols_in(e).isdisjoint(shares):
            return e if e.is_Number else parts.setdefault(e, Symbol(f"part@{len(parts)}"))
        if not (e.is_Add or e.is_Mul):
            return e if e.is_Symbol else algebra.rebuilt(e, [*map(abstracted, e.args)])
        held = [argument for argument in e.args if algebra.symbols_in(argument).isdisjoint(shares)]
        return e.func(abstracted(e.func(*held)), *(abstracted(a) for a in e.args if a not in held))

    places = {choice.a: _placed(choice, share) for choice, share in zip(choices, shares, strict=True)}
    search = Search(abstracted(algebra.substituted(formula, places)), shares, tuple(parts.values()))
    if not all(choice.is_bounded for choice in choices):
        _require_bounded(search, choices)
    names = [name_of(choice.a) for choice in choices]
    best = [algebra.table_call(Searched(f"best_{n}", search, s), [*parts]) for n, s in zip(names, shares, strict=True)]
    return algebra.table_call(Searched(f"max_{names[0]}", search), [*parts]), [*map(_placed, choices, best)]


def _placed(choice: Choice, share: Expr) -> Expr:
    """Map [0, 1] onto a control's interval."""
    lower, upper, stretched = choice.lower, choice.upper, _REACH * (2 * share - 1)
    if choice.is_bounded:
        return lower + (upper - lower) * share
    if lower.is_infinite and upper.is_infinite:
        return call("sinh", stretched)
    return upper - call("exp", -stretched) if lower.is_infinite else lower + call("exp", stretched)


def _require_bounded(search: Search, choices: Sequence[Choice]) -> None:
    """Refuse a maximum that is huge or overflows whatever the signs of its parts."""
    with torch.device("cpu"):
        counts = torch.arange(1.0, 65, dtype=torch.float64)
        found = search.found(torch.sin(counts * (2 + torch.arange(len(search.parts)))[:, None] ** 1.5))
    for choice, shares in zip(choices, found.sides[:, 0], strict=True):
        ends = [share for share, end in enumerate((choice.lower, choice.upper)) if end.is_infinite]
        is_far = sum((shares - share).abs() < 1e-3 for share in ends) + found.highest.isposinf() > 0
        if ends and (is_far & (found.highest > _REACH / 2)).all():
            raise unbounded(name_of(choice.a), "the formula improves without end along it")
