"""Evaluating expressions on tensors, without generated code and without overflow.

Where an exponential stands under a fraction bar or a logarithm, as in 1/(1 + exp(x/0.002)), values are carried
as mantissa * exp(exponent) until the large exponents have cancelled. Autograd sees the exponents as constants,
so gradients of every order stay finite too.
"""

import operator
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import sympy
import torch
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.algebra import FUNCTIONS, GATE, GROWING, OF_TWO, function_name

_LONG_SUM = 16
"""A sum of more terms is added up as they are computed, the early ones first, so that few are in memory."""


class _Scaled(NamedTuple):
    """The value mantissa * exp(exponent)."""

    mantissa: Tensor
    exponent: Tensor


def _plain(value: Any) -> Any:
    return value.mantissa * value.exponent.exp() if isinstance(value, _Scaled) else value


def _add(*terms: Any) -> Any:
    scaled = [t for t in terms if isinstance(t, _Scaled)]
    if not scaled:
        return reduce(operator.add, terms)
    if rest := [t for t in terms if not isinstance(t, _Scaled)]:
        scaled.append(_Scaled(_add(*rest), torch.zeros_like(scaled[0].exponent)))
    top = reduce(torch.maximum, (t.exponent for t in scaled))
    return _Scaled(_add(*(t.mantissa * (t.exponent - top).exp() for t in scaled)), top)


def _multiply(*factors: Any) -> Any:
    product = reduce(operator.mul, (f.mantissa if isinstance(f, _Scaled) else f for f in factors))
    exponents = [f.exponent for f in factors if isinstance(f, _Scaled)]
    return _Scaled(product, _add(*exponents)) if exponents else product


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(base, _Scaled) and isinstance(exponent, float):
        return _Scaled(base.mantissa**exponent, base.exponent * exponent)
    return _plain(base) ** _plain(exponent)


def _apply(name: str, scaled: bool, *arguments: Any) -> Any:
    if name == "log" and isinstance(arguments[0], _Scaled):
        return arguments[0].mantissa.log() + arguments[0].exponent
    a, *others = map(_plain, arguments)
    if name == GATE:
        return torch.where(a == 0, 0.0, a * others[0])
    if name in OF_TWO:
        template = a if isinstance(a, Tensor) else others[0]
        return OF_TWO[name](*(b if isinstance(b, Tensor) else torch.full_like(template, b) for b in (a, others[0])))
    if not (scaled and name in GROWING):
        return FUNCTIONS[name].evaluate(a)
    if name == "exp":
        size = a.detach().clamp(-1e30, 1e30)
        return _Scaled((a - size).exp(), size)
    size = a.detach().abs()
    rising, falling = (a - size).exp(), (-a - size).exp()
    return _Scaled((rising + falling if name == "cosh" else rising - falling) / 2, size)


def _look_up(function: Any, *arguments: Any) -> Tensor:
    return function.table.evaluate(function.orders, [*map(_plain, arguments)])


def _behind_gate(value: Tensor, condition: Tensor) -> Tensor:
    """Detach the value where the condition fails, as its gradient there would be zero times what may not be finite."""
    return torch.where(condition == 0, value.detach(), value) if value.requires_grad else value


def _may_overflow(expression: Expr) -> bool:
    """Tell whether an exponential stands under a fraction bar, a root or a logarithm."""
    inner = [p.base for p in expression.atoms(sympy.Pow) if not (p.exp.is_Number and p.exp >= 1)]
    inner += [f.args[0] for f in expression.atoms(sympy.Function) if function_name(f) == "log"]
    return any(function_name(f) in GROWING for e in inner for f in e.atoms(sympy.Function))


class _Step(NamedTuple):
    """One operation, the slot of its result, and the slots of its arguments."""

    slot: int
    operation: Callable[..., Any]
    arguments: list[int]


class Program:
    """Several expressions as one list of tensor operations, with common parts computed once.

    Whatever does not depend on the `late` symbols is computed by `prepare`, and serves any number of `finish` calls.
    """

    def __init__(self, expressions: Sequence[Expr], late: frozenset[Symbol] = frozenset()) -> None:
        self._scaled = any(_may_overflow(e) for e in expressions)
        self._late_symbols = late
        self._slots: dict[tuple[Expr, tuple[Expr, ...]], int] = {}
        self._start: list[Any] = []
        self._is_late: list[bool] = []
        self._steps: dict[bool, list[_Step]] = {False: [], True: []}
        self._outputs = [self._output(e) for e in expressions]
        self.symbols: list[Symbol] = [e for e, gates in self._slots if e.is_Symbol and not gates]
        self._spent = self._last_uses()

    def _last_uses(self) -> dict[int, list[int]]:
        """Find, for the slot of each step, the slots whose values are needed no more once it is done."""
        last_user = {a: step.slot for late in (False, True) for step in self._steps[late] for a in step.arguments}
        outputs, spent = set(self._outputs), defaultdict(list)
        for slot, user in last_user.items():
            if slot not in outputs:
                spent[user].append(slot)
        return dict(spent)

    def _output(self, e: Expr) -> int:
        """Return the slot of a whole expression. No exponent cancels after its last sum, so that is a plain one."""
        if not (self._scaled and e.is_Add):
            return self._slot(e)
        parts = self._early_joined(_add, [self._slot(term) for term in e.args])
        return self._new_slot(_add, [self._new_slot(_plain, [part]) for part in parts])

    def _early_joined(self, operation: Callable[..., Any], arguments: list[int]) -> list[int]:
        """Replace the early terms of a sum, or factors of a product, by one."""
        early, late = ([a for a in arguments if self._is_late[a] == wanted] for wanted in (False, True))
        return [self._new_slot(operation, early), *late] if len(early) > 1 else arguments

    def _slot(self, e: Expr, gates: tuple[Expr, ...] = ()) -> int:
        """Return the slot that holds the value of `e`, as computed behind the gates with these conditions."""
        if (e, gates) not in self._slots:
            if e.is_Symbol and gates:
                arguments = [self._slot(e, gates[:-1]), self._slot(gates[-1], gates[:-1])]
            elif algebra.is_call(e, GATE):
                arguments = [self._slot(e.args[0], gates), self._slot(e.args[1], (*gates, e.args[0]))]
            elif e.is_Add and len(e.args) > _LONG_SUM and not self._scaled:
                *terms, last = sorted(e.args, key=lambda term: bool(algebra.symbols_in(term) & self._late_symbols))
                arguments = [self._running_sum(terms, gates), self._slot(last, gates)]
            else:
                arguments = [self._slot(a, gates) for a in e.args]
                if (e.is_Add or e.is_Mul) and any(self._is_late[a] for a in arguments):
                    arguments = self._early_joined(self._operation(e), arguments)
            start = float(e) if e.is_Number else None
            self._slots[e, gates] = self._new_slot(self._operation(e), arguments, start, e in self._late_symbols)
        return self._slots[e, gates]

    def _new_slot(
        self, operation: Callable[..., Any], arguments: list[int], start: float | None = None, late: bool = False
    ) -> int:
        slot = len(self._start)
        self._start.append(start)
        self._is_late.append(late or any(self._is_late[a] for a in arguments))
        if arguments:
            self._steps[self._is_late[slot]].append(_Step(slot, operation, arguments))
        return slot

    def _running_sum(self, terms: Sequence[Expr], gates: tuple[Expr, ...]) -> int:
        total = self._slot(terms[0], gates)
        for term in terms[1:]:
            total = self._new_slot(_add, [total, self._slot(term, gates)])
        return total

    def _operation(self, e: Expr) -> Callable[..., Any]:
        if algebra.is_table_call(e):
            return partial(_look_up, e.func)
        if e.is_Function:
            return partial(_apply, function_name(e), self._scaled)
        return _behind_gate if e.is_Symbol else _add if e.is_Add else _multiply if e.is_Mul else _power

    def _run(self, values: list[Any], inputs: Mapping[Symbol, Tensor], late: bool) -> list[Any]:
        values = list(values)
        for symbol, tensor in inputs.items():
            values[self._slots[symbol, ()]] = tensor
        for slot, operation, arguments in self._steps[late]:
            values[slot] = operation(*(values[a] for a in arguments))
            for spent in self._spent.get(slot, ()):
                values[spent] = None
        return values

    def prepare(self, inputs: Mapping[Symbol, Tensor]) -> list[Any]:
        """Compute everything that does not depend on the late symbols."""
        return self._run(self._start, inputs, late=False)

    def finish(self, prepared: list[Any], inputs: Mapping[Symbol, Tensor], template: Tensor) -> list[Tensor]:
        """Return the expressions' values, each shaped as `template`."""
        values = self._run(prepared, inputs, late=True)
        results = (_plain(values[slot]) for slot in self._outputs)
        return [r if isinstance(r, Tensor) else torch.full_like(template, r) for r in results]


@lru_cache(maxsize=256)
def program_of(expressions: tuple[Expr, ...], late: frozenset[Symbol] = frozenset()) -> Program:
    """Return the program of these expressions. The same are asked for many times, and a long one is slow to make."""
    return Program(expressions, late)
