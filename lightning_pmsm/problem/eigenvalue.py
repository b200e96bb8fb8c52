"""The key `eigenvalue`. The eigenvalue is an unknown constant, for only some values of which there are modes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import sympy
from sympy import Expr

from lightning_pmsm.errors import InputError, located, shorten, unknown
from lightning_pmsm.problem.variables import Variable
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.complex_numbers import joined, parts
from lightning_pmsm.symbolic.integrals import holds_any
from lightning_pmsm.symbolic.parser import Parser
from lightning_pmsm.symbolic.tokens import normalised
from lightning_pmsm.tables.arrays import part_names

MAX_COUNT = 100
_KEYS = ("name", "count", "near")
_EXCLUDED = ("time", "initial", "terminal", "unknowns", "controls", "events", "guess")


@dataclass(frozen=True)
class Eigenvalue:
    """Which eigenvalues are wanted: so many of the lowest, or of those nearest to a value."""

    name: str
    parts: tuple[str, ...]
    """The unknowns that stand for it. A complex one has two."""
    count: int = 1
    near: complex | None = None

    @property
    def variables(self) -> list[Variable]:
        return [Variable(name, (), sympy.S.One) for name in self.parts]

    def describe(self) -> str:
        """Say which are wanted."""
        number = f"{self.count} " * (self.count > 1)
        if self.near is None:
            return f"{self.name}: the {number}lowest"
        return f"{self.name}: the {number}nearest to {self.near if self.near.imag else self.near.real:g}"


def declare_eigenvalue(source: Mapping[str, Any], parser: Parser, is_complex: bool) -> Eigenvalue | None:
    """Read the key, and declare the name. Like every unknown constant, it may vary with the ranges."""
    if (entry := source.get("eigenvalue")) is None:
        return None
    for key in (key for key in _EXCLUDED if key in source):
        raise InputError(f"{key}: an eigenvalue problem has none; remove it. For a growth rate, write u_t as -s*u")
    if "data" in source and not source.get("ranges"):
        raise InputError("data: an eigenvalue problem is not fitted; add ranges, and pmsm calibrate will use the data")
    with located("eigenvalue"):
        entry = {"name": entry} if isinstance(entry, str) else entry
        if not isinstance(entry, dict) or not isinstance(entry.get("name"), str):
            raise InputError("give its name, as in 'eigenvalue: E' or 'eigenvalue: {name: E, count: 6}'")
        for key in (key for key in entry if key not in _KEYS):
            raise unknown("key", key, _KEYS)
        name = normalised(entry["name"])
        names = part_names(name) if is_complex else (name,)
        for own in names:
            parser.declare(own, algebra.jet(own))
            parser.calculus.axes_of[own] = tuple(range(len(parser.system.axes), len(parser.calculus.coordinates) - 1))
        if is_complex:
            parser.declare(name, joined(*map(algebra.jet, names)))
    with located("eigenvalue.count"):
        count = parser.constant(entry.get("count", 1))
        if count != int(count) or not 1 <= count <= MAX_COUNT:
            raise InputError(f"give a whole number from 1 to the limit of {MAX_COUNT}")
    with located("eigenvalue.near"):
        near = None if entry.get("near") is None else parts(parser.complex_formula(entry["near"]))
        if near and not all(part.is_Number for part in near):
            raise InputError(f"'{shorten(entry['near'])}' is no constant; give a number")
    return Eigenvalue(name, tuple(names), int(count), near and complex(*map(float, near)))


def require_homogeneous(eigenvalue: Eigenvalue, keyed: Mapping[str, Sequence[Expr]], fields: Sequence[str]) -> None:
    """Refuse an eigenvalue that is not used, and equations or conditions that zero fields do not meet."""
    if not any(holds_any(residual, eigenvalue.parts) for residuals in keyed.values() for residual in residuals):
        raise InputError(
            f"eigenvalue: {eigenvalue.name} is in no equation or condition; use it, as in "
            f"-laplacian(u) = {eigenvalue.name}*u"
        )
    for key, residual in ((key, residual) for key, residuals in keyed.items() for residual in residuals):
        zero = {symbol: sympy.S.Zero for symbol in algebra.symbols_in(residual) if holds_any(symbol, fields)}
        with located(key):
            if algebra.substituted(residual, zero) != 0:
                what = "a source" if key == "equations" else "data"
                raise InputError(
                    f"it has {what}, so it does not hold where the fields are zero. Modes have none: remove it, or "
                    "remove eigenvalue to solve the driven problem"
                )
