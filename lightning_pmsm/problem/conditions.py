"""Reading the initial, boundary and exact entries of a problem."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import sympy
from sympy import Expr
from torch import Tensor

from lightning_pmsm.errors import InputError, located, shorten, unknown
from lightning_pmsm.problem import algebra, families, hints
from lightning_pmsm.problem.domain import Box, Face, Random, at_time
from lightning_pmsm.problem.interfaces import space_order
from lightning_pmsm.problem.operators import Operator
from lightning_pmsm.problem.parser import Parser
from lightning_pmsm.problem.tokens import normalised

MAX_EQUATIONS = 32
_WORDS = ("periodic", "free")


@dataclass(frozen=True)
class Wall:
    """The faces that one key of `boundary` governs, and their conditions."""

    key: str
    faces: tuple[Face, ...]
    conditions: Operator

    @property
    def name(self) -> str:
        """That of its loss term."""
        return f"boundary_{self.key}"

    @property
    def weight(self) -> int:
        """The boundary's rows and its loss are shared out by faces."""
        return len(self.faces)

    @cached_property
    def high_order(self) -> tuple[bool, ...]:
        """Whether each condition is on a second or higher derivative in space."""
        return tuple(space_order(condition, self.conditions.scope) > 1 for condition in self.conditions.expressions)

    def placed(self, box: Box, points: Tensor, random: Random | None = None) -> Tensor:
        """Points moved onto the nearest of its faces, or with `random` onto any."""
        return at_time(box.onto(self.faces, points[:, :-1], random), points[:, -1])


def listed(key: str, value: object) -> Iterator[tuple[str, object]]:
    """One equation or a list of them, each with the key to name in an error."""
    if not isinstance(value, list):
        yield key, value
    elif not 0 < len(value) <= MAX_EQUATIONS:
        raise InputError(f"{key}: give between 1 and the limit of {MAX_EQUATIONS} equations")
    else:
        yield from ((f"{key}[{k + 1}]", item) for k, item in enumerate(value))


def read_equations(key: str, value: object, parser: Parser, fields: tuple[str, ...], wall: bool = False) -> list[Expr]:
    """The residual of each equation under a key."""
    residuals = []
    for place, text in listed(key, value):
        with located(place):
            residuals.append(parser.equation(text, on_boundary=wall))
            if not algebra.jets_in(residuals[-1:], fields):
                raise InputError(f"'{shorten(text)}' says nothing about a field; mention {' or '.join(fields)}")
    return residuals


def read_explicit(key: str, value: object, parser: Parser, fields: tuple[str, ...]) -> dict[tuple[str, int], Expr]:
    """Equations such as u = f and u_t = g, solved: (field, order in time) to a formula of the coordinates.

    A later equation may use the fields that earlier ones gave, and their space derivatives.
    """
    time = len(parser.calculus.coordinates) - 1
    given: dict[tuple[str, int], Expr] = {}
    residuals = read_equations(key, value, parser, fields)
    for (place, text), residual in zip(listed(key, value), residuals, strict=True):
        with located(place):
            known, open_jets = {}, []
            for field, index in algebra.jets_in([residual], fields):
                if (source := given.get((field, index.count(time)))) is None:
                    open_jets.append((field, index))
                else:
                    space = tuple(axis for axis in index if axis != time)
                    known[algebra.jet(field, index)] = parser.calculus.derivative(source, space)
            if not open_jets:
                raise InputError(f"'{shorten(text)}' sets what an earlier line has set; remove one of them")
            target, index = algebra.jet(*open_jets[0]), open_jets[0][1]
            residual = algebra.substituted(residual, known)
            slope = algebra.partial(residual, target)
            if len(open_jets) > 1 or set(index) - {time} or slope == 0 or slope.has(target):
                raise InputError(f"write '{shorten(text)}' in the form {fields[0]} = formula")
            given[open_jets[0][0], len(index)] = algebra.bounded(
                -algebra.substituted(residual, {target: sympy.S.Zero}) / slope
            )
    return given


def is_word(value: object, word: str) -> bool:
    """Whether a boundary entry is `periodic` or `free`."""
    return isinstance(value, str) and value.strip().lower() == word


def _ranges(keys: list[str], axes: tuple[str, ...], constant: families.Constant) -> dict[str, str]:
    """For each axis in a range such as x1..x5, the key of that range."""
    found: dict[str, str] = {}
    for key in keys:
        for name in families.members(key, constant):
            if name not in axes:
                raise InputError(f"{shorten(key)}: {name} is no axis of the domain")
            if found.setdefault(name, key) != key:
                raise InputError(f"{name} is in both {found[name]} and {key}; keep it in one")
    return found


def assign_faces(
    boundary: object, axes: tuple[str, ...], constant: families.Constant
) -> dict[str, tuple[Any, list[Face]]]:
    """For each key of `boundary` that governs any face: its value and those faces. The more specific key wins."""
    if isinstance(boundary, str | list):
        boundary = {"all": boundary}
    if not isinstance(boundary, Mapping):
        raise InputError("expected keys such as all, x or x_min, each with its condition")
    entries = {normalised(key): value for key, value in boundary.items()}
    known = ["all", *axes, *(f"{axis}_{end}" for axis in axes for end in ("min", "max"))]
    ranges = _ranges([key for key in entries if ".." in key], axes, constant)
    for key, value in entries.items():
        if key not in known and key not in ranges.values():
            raise unknown("face", key, known)
        if is_word(value, "periodic") and key not in ("all", *axes, *ranges.values()):
            raise InputError(f"{key}: periodic joins two faces; write {key[:-4]}: periodic")
        if isinstance(value, str) and "=" not in value and not any(is_word(value, word) for word in _WORDS):
            advice = "Any other condition is an equation, as in u = 0 or u_n = 0"
            raise InputError(f"{key}: {hints.for_table(value) or unknown('condition', value, _WORDS, advice)}")
    governed: dict[str, tuple[Any, list[Face]]] = {}
    for axis, name in enumerate(axes):
        keys = []
        for side, face in enumerate((f"{name}_min", f"{name}_max")):
            keys.append(next((k for k in (face, name, ranges.get(name), "all") if k in entries), ""))
            if not keys[-1]:
                raise InputError(f"the face {face} has no condition; add '{face}: u = ...', or '{face}: free' for none")
            governed.setdefault(keys[-1], (entries[keys[-1]], []))[1].append((axis, side))
        if sum(is_word(entries[key], "periodic") for key in keys) == 1:
            raise InputError(f"the axis {name} is periodic on one face only; give both faces a condition, or neither")
    return governed
