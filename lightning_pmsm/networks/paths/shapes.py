"""The known functions that a network without walls is built on: short formulas of a few columns and a few sums."""

import json
from dataclasses import dataclass
from functools import lru_cache
from typing import cast

import torch
from sympy import Symbol
from torch import Tensor, nn

from lightning_pmsm.geometry.constants import constant
from lightning_pmsm.networks.paths.link import Link
from lightning_pmsm.networks.paths.sums import Diffusion, Formulas, Jet, Sum, SumLayer, symbols
from lightning_pmsm.records import from_plain, to_plain
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.parser import Parser

_EARLIEST = 1e-24
"""The time τ is never less than this share of the whole, since widths that grow from nothing divide by it."""


@dataclass(frozen=True)
class Recipe:
    """Formulas of the columns c0, c1, ..., the `sums` s0, s1, ... and the `definitions` d0, d1, ...

    The last column is the time τ since the start of the `span`.
    """

    columns: int
    span: tuple[float, float]
    sums: list[Sum]
    definitions: tuple[str, ...]
    formulas: tuple[str, ...]
    link: Link | None = None
    """With a link, the formulas are for its argument, and not for the solution itself."""

    def as_tensor(self) -> Tensor:
        """Return its text as bytes, which a network saves with its weights."""
        return torch.frombuffer(bytearray(json.dumps(to_plain(self)).encode()), dtype=torch.uint8).clone()

    @staticmethod
    def from_tensor(saved: Tensor) -> "Recipe":
        return from_plain(Recipe, json.loads(bytes(saved.tolist())))


@lru_cache(maxsize=64)
def _read(
    columns: int, sums: int, definitions: tuple[str, ...], texts: tuple[str, ...]
) -> tuple[Formulas, list[int], list[int]]:
    """Return the formulas as functions of the columns and then the sums that they hold, and the numbers of those."""
    parser = Parser.of(tuple(symbol.name for symbol in (*symbols("c", columns), *symbols("s", sums))))
    for k, text in enumerate(definitions):
        parser.names[f"d{k}"] = parser.formula(text)
    formulas = [parser.formula(text) for text in texts]
    held = set().union(*map(algebra.symbols_in, formulas))
    used = [[k for k, s in enumerate(symbols(*family)) if s in held] for family in (("c", columns), ("s", sums))]
    return Formulas(formulas, _variables(*used)), *used  # type: ignore[return-value]


def _variables(columns: list[int], sums: list[int]) -> list[Symbol]:
    return [*(Symbol(f"c{k}") for k in columns), *(Symbol(f"s{k}") for k in sums)]


class Shapes(nn.Module):
    """It evaluates the formulas of a recipe at points in forward time."""

    def __init__(self, recipe: Recipe) -> None:
        super().__init__()
        self.recipe, self._key = recipe, (recipe.columns, len(recipe.sums), recipe.definitions, recipe.formulas)
        _, self._columns, used = _read(*self._key)
        self._variables = _variables(self._columns, used)
        self.sums = nn.ModuleList(SumLayer(recipe.sums[k]) for k in used)

    def _since_the_start(self, points: Tensor) -> Tensor:
        start, end = self.recipe.span
        earliest = _EARLIEST * (end - start)
        return torch.cat([points[:, :-1], (points[:, -1:] - start + earliest).clamp_min(earliest / 2)], 1)

    def forward(self, points: Tensor) -> Tensor:
        """Return the values (n, p)."""
        points = self._since_the_start(points)
        values = [*(points[:, k] for k in self._columns), *(layer(points) for layer in self.sums)]
        inputs = dict(zip(self._variables, values, strict=True))
        return torch.stack(_read(*self._key)[0].values(inputs, points[:, 0]), 1)

    @torch.no_grad()
    def jet(self, points: Tensor, diffusion: Diffusion) -> Jet:
        """Return the jets of all formulas F(g): ∇F = F_a ∇g_a and LF = F_a Lg_a + F_ab ∇g_aᵀ A ∇g_b, for L = A:∇²."""
        points = self._since_the_start(points)
        columns = constant(self._columns, points, torch.long)
        plain, units = points[:, columns], points.new_ones(points.shape[1]).diag()[columns]
        parts = [Jet(plain, units.expand(len(points), -1, -1), torch.zeros_like(plain))]
        parts += [cast(SumLayer, layer).jet(points, diffusion) for layer in self.sums]
        inner = Jet(*(torch.cat(each, 1) for each in zip(*parts, strict=True)))
        inputs = dict(zip(self._variables, inner.values.T.contiguous(), strict=True))
        values, firsts, seconds = _read(*self._key)[0].derivatives(inputs, points[:, 0])
        slopes = points.new_zeros(len(values), len(self._variables), len(points))
        for place, first in firsts.items():
            slopes[place] = first
        curvatures, crossed = (slopes * inner.curvatures.T).sum(1), diffusion.crossed(inner.gradients)
        for (k, a, b), second in seconds.items():
            curvatures[k].addcmul_(second, crossed[:, a, b], value=1 if a == b else 2)
        return Jet(torch.stack(values, 1), slopes.permute(2, 0, 1).contiguous() @ inner.gradients, curvatures.T)
