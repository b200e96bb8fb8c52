"""The smooth functions that place whatever is steep in a formula, and the way down to where it is.

exp(-((t - 83)/w)²) is hard to hit by chance, but its argument is smooth and wide, and a descent on that finds the crest
from anywhere. So it is with tanh(g) and a comparison at g = 0, and with 1/g at the least |g|.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import sympy
import torch
from sympy import Expr
from torch import Tensor
from torch.overrides import TorchFunctionMode

from lightning_pmsm.geometry.operators import Operator, Scope
from lightning_pmsm.geometry.surfaces import SIGMOIDAL, SWITCHING, argument_of
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.basis import FieldFunction, with_gradient

_COMPARISONS = ("gt", "ge", "lt", "le", "maximum", "minimum")
_STEEP = 8.0
"""A smooth function whose argument changes by less over the whole box makes nothing narrow."""
MOST_CHAINS = 256
_STEPS, _FIRST_STEP, _LAST_STEP = 150, 0.01, 1e-14


class Level(NamedTuple):
    """A function g (n, 1) of points. It marks the greatest g if it is a `peak`, and else the least |g|."""

    function: FieldFunction
    peak: bool
    formula: Expr | None = None
    switches: bool = False
    """Whether it is the argument of a jump or a kink."""

    def height(self, points: Tensor) -> Tensor:
        """Return g or -|g| (n,), which is greatest at the place that is marked."""
        values = self.function(points)[:, 0]
        return values if self.peak else -values.abs()

    def marks(self, points: Tensor, anywhere: Tensor) -> Tensor:
        """Tell at which points a descent has arrived. One on |g| has not unless that is far below its usual size."""
        if self.peak:
            return torch.ones_like(points[:, 0], dtype=torch.bool)
        return _STEEP * self.function(points)[:, 0].abs() <= self.function(anywhere).abs().nanmedian()


Chain = tuple[Level, ...]
"""These are the levels of factors that have to be met together, as those of exp(-x²/w²) and (a < t < b)."""


class Steepness:
    """It reads the levels off formulas of the coordinates. Whether one is steep is tried at the `points`."""

    def __init__(self, scope: Scope, points: Tensor) -> None:
        self._scope, self._points = scope, points
        self._levels: dict[tuple[Expr, bool], Level] = {}

    def chains(self, formula: Expr, in_denominator: bool = False) -> list[Chain]:
        """List each way in which a formula may be narrow: a sum by any of its terms, a product by all its factors."""
        if formula.is_Symbol and (found := algebra.split_jet(formula)):
            return self._traced(self._scope.functions[found[0]])
        dividing = formula.is_Pow and formula.exp.is_Number and formula.exp < 0
        inner = [self.chains(part, dividing or (in_denominator and not formula.is_Function)) for part in formula.args]
        if formula.is_Mul or algebra.is_call(formula, algebra.GATE):
            products = itertools.islice(itertools.product(*(own for own in inner if own)), MOST_CHAINS + 1)
            return _distinct([tuple(dict.fromkeys(itertools.chain(*parts))) for parts in products])
        chains = list(itertools.chain(*inner))
        if dividing and formula.base.is_Add and not chains:
            chains = [(self._level(formula.base),)]
        elif algebra.is_call(formula, *SWITCHING):
            chains.insert(0, (self._level(argument_of(formula))._replace(switches=True),))
        elif algebra.is_call(formula, "exp", *SIGMOIDAL):
            level = self._level(formula.args[0], algebra.is_call(formula, "exp") and not in_denominator)
            chains = [(level,), *chains] if self._is_steep(level) else chains
        return _distinct(chains)

    def _level(self, formula: Expr, peak: bool = False) -> Level:
        return self._levels.setdefault((formula, peak), Level(Operator([formula], self._scope), peak, formula))

    def _is_steep(self, level: Level) -> bool:
        values = level.function(self._points).nan_to_num()
        return bool(values.max() - values.min() > _STEEP)

    def _traced(self, function: FieldFunction) -> list[Chain]:
        """Find the levels of a Python function, by listening to the steep functions that it calls."""

        def argument(k: int) -> FieldFunction:
            return lambda points: _Listener.to(function, points)[k][1][:, None]

        levels = []
        for k, (name, _) in enumerate(_Listener.to(function, self._points)):
            level = Level(argument(k), name == "exp", switches=name in ("abs", *_COMPARISONS))
            if level.switches or name == "div" or self._is_steep(level):
                levels.append(level)
        return _distinct([tuple(levels), *((level,) for level in levels)])


class _Listener(TorchFunctionMode):
    """It notes the name and the argument of each steep torch function that is called with a value for every point."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.count, self.heard = count, list[tuple[str, Tensor]]()

    @staticmethod
    def to(function: FieldFunction, points: Tensor) -> list[tuple[str, Tensor]]:
        with _Listener(len(points)) as listener:
            function(points)
        return listener.heard

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, argument = getattr(func, "__name__", "").strip("_"), None
        if name in ("exp", "abs", *SIGMOIDAL):
            argument = args[0]
        elif name in _COMPARISONS:
            argument = args[0] - args[1]
        elif name in ("div", "truediv", "rdiv", "rtruediv"):
            name, argument = "div", args[0 if name.startswith("r") else 1]
        if isinstance(argument, Tensor) and argument.shape == (self.count,):
            self.heard.append((name, argument))
        return func(*args, **(kwargs or {}))


def _distinct(chains: list[Chain]) -> list[Chain]:
    return list({frozenset(chain): chain for chain in chains if chain}.values())


def known_parts(formula: Expr, is_known: Callable[[Expr], bool]) -> Iterator[Expr]:
    """Yield the largest sums and products in a formula that are known, such as its sources and coefficients."""
    if is_known(formula):
        yield formula
        return
    if formula.is_Add or formula.is_Mul:
        yield formula.func(*filter(is_known, formula.args))
    elif algebra.is_call(formula, "exp") and formula.args[0].is_Add:  # exp(a + b) has the factor exp(a).
        yield algebra.call("exp", sympy.Add(*(a for a in formula.args[0].args if is_known(a) and not a.is_Number)))
    for argument in formula.args:
        if not (is_known(argument) and (formula.is_Add or formula.is_Mul)):
            yield from known_parts(argument, is_known)


def descended(level: Level, points: Tensor, lengths: Tensor, placed: Callable[[Tensor], Tensor]) -> Tensor:
    """Move each point to the nearest place that a level marks, along the axes whose `lengths` (n, axes) are not zero.

    This is Rprop (Riedmiller and Braun, 1993). Each coordinate moves by x ← x + Δ sign(∂f/∂x), for the height f. Its
    step Δ grows by a fifth while that sign stays, and is halved when it turns. So no unit or width matters.
    """
    steps, before = torch.full_like(points, _FIRST_STEP), torch.zeros_like(points)
    for _ in range(_STEPS):
        signs = with_gradient(level.height, points)[1].nan_to_num().sign()
        steps *= torch.where(signs * before < 0, 0.5, 1 + 0.2 * signs * before)
        moved = placed(points + signs * steps.clamp_max_(10 * _FIRST_STEP) * lengths)
        if ((moved - points).abs() <= _LAST_STEP * lengths).all():
            break
        points, before = moved, signs * (signs * before >= 0)
    return points
