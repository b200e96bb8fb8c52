"""The level functions along which something large may hide from ordinary paths.

Whatever is far, thin or brief in a formula stands under a function such as exp, a comparison or a max, whose argument
m(x, t) is wide and smooth. The feature then lies where m is unusually high, unusually low, or unusually close to zero.
So each argument gives three level functions: (m - μ)/σ, (μ - m)/σ and -|m|/σ, where μ is the median of m along ordinary
paths and σ the mean of |m - μ|. Gentle functions count too, since they may be large far out.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import sympy
import torch
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.formulations.paths.draft import FEW_AXES
from lightning_pmsm.formulations.paths.process import Process
from lightning_pmsm.formulations.paths.smoothing import flattened
from lightning_pmsm.geometry.integration.breaks import evaluated
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.symbolic import algebra

UP, DOWN, NEAR = range(3)
"""The level functions m, -m and -|m| of each group, in their order."""
_MOST_GROUPS = 8
"""The cost grows with the groups. More arguments than this share a group with their like."""
_MILD_POWERS = (2, 3, 4)
"""The mean of such a power of a normal number comes from within three deviations, where ordinary paths go."""
_POINTS = 400


@dataclass(frozen=True, eq=False)
class Levels:
    """The level functions of a process. That of a group of arguments is the highest, each in its own deviations."""

    process: Process

    @cached_property
    def _groups(self) -> list[list[Expr]]:
        equation, problem = self.process.equation, self.process.equation.problem
        formulas = [equation.data, equation.rest, *equation.factors.values(), *equation.bounds]
        found = {m: name for m, name in _arguments(formulas) if not algebra.jets_in([m], problem.real_fields)}
        if problem.box.space_dimension <= FEW_AXES:  # A polynomial has no arguments, but may have a far well.
            alone = [algebra.symbols_in(m) for m in found]
            found |= {x: "axis" for x in map(Symbol, problem.box.space_names) if {x} not in alone}
        moving = {Symbol(name) for name in (*problem.box.space_names, "t")}
        kinds = defaultdict[Hashable, list[Expr]](list)
        for m in sorted((m for m in found if moving & algebra.symbols_in(m)), key=sympy.default_sort_key):
            held = algebra.symbols_in(m)
            like = (found[m], len(held), Symbol("t") in held, m.as_coeff_Add()[0] == 0)
            kinds[like if len(found) > _MOST_GROUPS else m].append(m)
        groups = list(kinds.values())
        return [[m for group in groups[k::_MOST_GROUPS] for m in group] for k in range(min(len(groups), _MOST_GROUPS))]

    def __len__(self) -> int:
        return 3 * len(self._groups)

    def _arguments_at(self, points: Tensor) -> Tensor:
        """Return the arguments (n, K). The columns are split off at once, which makes the gradient cheap."""
        symbols = map(Symbol, self.process.equation.problem.coordinates)
        columns = dict(zip(symbols, points.T.contiguous().unbind(), strict=True))
        return torch.stack(evaluated([m for group in self._groups for m in group], columns), 1)

    @cached_property
    def _typical(self) -> tuple[Tensor, Tensor]:
        """The median of each argument along paths, and its mean distance from that."""
        with torch.device("cpu"), torch.no_grad():
            values = self._arguments_at(self.process.rows(_POINTS, Random("levels")))
            middle = values.nanmedian(0).values.nan_to_num(0, 0, 0)
            spread = (values - middle).abs().nanmean(0).nan_to_num(0, 0, 0)
            return middle, torch.where(spread > 0, spread, 1.0)

    def __call__(self, points: Tensor) -> Tensor:
        """Return the level functions (n, J) at points. An undefined one is as low as can be."""
        middle, spread = (part.to(points) for part in self._typical)
        m = self._arguments_at(points)
        kinds = torch.stack([m - middle, middle - m, -m.abs()]).div(spread).nan_to_num(torch.finfo(m.dtype).min)
        return torch.cat([part.amax(2) for part in kinds.split([*map(len, self._groups)], 2)]).T


def _arguments(formulas: Sequence[Expr]) -> Iterable[tuple[Expr, str]]:
    """Yield the argument of each function and steep power in the formulas, with the function's name."""
    seen, waiting = set[Expr](), list(formulas)
    while waiting:
        if (part := waiting.pop()).is_Atom or part in seen:
            continue
        seen.add(part)
        is_extreme = algebra.is_call(part, *algebra.EXTREMA)
        waiting += (terms := flattened(part, algebra.function_name(part)) if is_extreme else part.args)
        if is_extreme:  # That of many terms is a wide function itself.
            yield part if len(terms) > FEW_AXES + 1 else part.args[0] - part.args[1], "extreme"
        elif part.is_Function and not algebra.is_call(part, algebra.GATE):
            yield part.args[0], algebra.function_name(part)
        elif part.is_Pow and part.exp not in _MILD_POWERS:
            yield part.base, "power"
