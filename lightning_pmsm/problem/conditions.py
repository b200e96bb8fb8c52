"""Reading the initial, boundary and exact entries of a problem."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import sympy
from sympy import Expr
from torch import Tensor

from lightning_pmsm.errors import InputError, located, shorten, unknown
from lightning_pmsm.geometry.axes import Span, at_time
from lightning_pmsm.geometry.box import Box, Face
from lightning_pmsm.geometry.cuts import Cut
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.geometry.shape import Shape
from lightning_pmsm.problem.interfaces import space_order
from lightning_pmsm.symbolic import algebra, families, hints, integrals
from lightning_pmsm.symbolic.parser import Parser
from lightning_pmsm.symbolic.tokens import normalised

MAX_EQUATIONS = 32
_MOST_SURFACES = 4
_WORDS = ("periodic", "free")


@dataclass(frozen=True)
class Wall:
    """The faces that one key of `boundary` governs, or the wall of one cut, and their conditions."""

    key: str
    faces: tuple[Face, ...]
    conditions: Operator
    cut: Cut | None = None

    @property
    def name(self) -> str:
        """The name of its loss term."""
        return f"boundary_{self.key}"

    @property
    def weight(self) -> int:
        """Its share of the boundary's rows and loss, in faces. A cut counts as two for each of its surfaces."""
        return len(self.faces) if self.cut is None else 2 * min(max(len(self.cut.levels), 1), _MOST_SURFACES)

    @cached_property
    def high_order(self) -> tuple[bool, ...]:
        """Whether each condition is on a second or higher derivative in space."""
        return tuple(space_order(condition, self.conditions.scope) > 1 for condition in self.conditions.expressions)

    def placed(self, box: Box, points: Tensor, random: Random | None = None) -> Tensor:
        """Move points onto the nearest of the wall's faces, or with `random` onto any."""
        return box.landed(partial(self._onto, box), partial(self.applies, box), points, random)

    def _onto(self, box: Box, points: Tensor, random: Random | None) -> Tensor:
        if self.cut is not None:
            return self.cut.projected(points)
        return box.onto(self.faces, points, random)

    def applies(self, box: Box, points: Tensor) -> Tensor:
        """Tell at which of the placed points the conditions hold. A wall may be covered, or gone, for a time."""
        return box.on_wall(self.cut, points) if self.cut and isinstance(box, Shape) else box.exposed(points)


class LastTime(Wall):
    """The `terminal` conditions of a problem that has `initial` data too. They are a wall across the time."""

    @property
    def name(self) -> str:
        return self.key

    @property
    def weight(self) -> int:
        return 2

    def placed(self, box: Box, points: Tensor, random: Random | None = None) -> Tensor:
        return box.kept_inside(at_time(box.space(points), cast(Span, self.conditions.scope.box.span)[1]))

    def applies(self, box: Box, points: Tensor) -> Tensor:
        return box.holds(points)


def listed(key: str, value: object) -> Iterator[tuple[str, object]]:
    """Yield one equation or a list of them, each with the key to name in an error."""
    if not isinstance(value, list):
        yield key, value
    elif not 0 < len(value) <= MAX_EQUATIONS:
        raise InputError(f"{key}: give between 1 and the limit of {MAX_EQUATIONS} equations")
    else:
        yield from ((f"{key}[{k + 1}]", item) for k, item in enumerate(value))


class Residual(NamedTuple):
    """An equation or one of its components, with its key and its text. A complex one has two parts."""

    place: str
    text: object
    parts: list[Expr]


def read_residuals(
    key: str, value: object, parser: Parser, fields: tuple[str, ...], faces: Sequence[Face] | None = None
) -> list[Residual]:
    """Read the equations under a key. Those of a wall have its `faces`, of which a cut has none."""
    residuals = []
    for place, text in listed(key, value):
        with located(place):
            found = parser.equation(text, on_boundary=faces is not None)
            if faces and parser.names_normal:
                found = _on_faces(found, faces, len(parser.system.axes))
            for parts in found:
                if not any(holding := [integrals.holds_any(part, fields) for part in parts]):
                    what = f"{'a component of ' * (len(found) > 1)}'{shorten(text)}'"
                    raise InputError(f"{what} says nothing about a field; mention {' or '.join(fields)}")
                if not all(holding):
                    raise InputError(
                        f"'{shorten(text)}' has a real field equal to something complex; list the field under complex, "
                        "or take re(...) or abs(...)"
                    )
        residuals += [Residual(place, text, parts) for parts in found]
    return residuals


def _on_faces(found: list[list[Expr]], faces: Sequence[Face], axes: int) -> list[list[Expr]]:
    """Put in each component of the normal that is the same on all these faces, and drop what then says nothing."""
    values = {algebra.normal(k): {(2 * side - 1) * (k == axis) for axis, side in faces} for k in range(axes)}
    known = {symbol: sympy.Integer(*value) for symbol, value in values.items() if len(value) == 1}
    found = [[e for part in parts if (e := algebra.substituted(part, known)) != 0] for parts in found]
    return [parts for parts in found if parts] or [[sympy.S.Zero]]


def real_parts(residuals: Sequence[Residual]) -> list[Expr]:
    """Return the real residuals of some equations."""
    return [part for residual in residuals for part in residual.parts]


def read_explicit(
    key: str,
    value: object,
    parser: Parser,
    fields: tuple[str, ...],
    known_before: Iterable[tuple[tuple[str, int], Expr]] = (),
) -> dict[tuple[str, int], Expr]:
    """Solve equations such as u = f and u_t = g. Return a formula of the coordinates by (field, order in time).

    A later equation may use the fields that earlier ones gave, with their space derivatives and their integrals.
    """
    time = len(parser.calculus.coordinates) - 1
    given = dict(known_before)
    residuals = read_residuals(key, value, parser, fields)
    for place, text, residual in ((place, text, part) for place, text, parts in residuals for part in parts):
        with located(place):
            earlier = {field: formula for (field, order), formula in given.items() if not order}
            residual = integrals.with_formulas(residual, earlier, parser.calculus.derivative)
            if integrals.fields_under([residual], fields):
                raise InputError(f"an integral here may hold only the fields that earlier lines of {key} have given")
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
                first = "; the value of a free end comes first" * bool(parser.calculus.stretched)
                raise InputError(f"write '{shorten(text)}' in the form {fields[0]} = formula{first}")
            solved = -algebra.substituted(residual, {target: sympy.S.Zero}) / slope
            given[open_jets[0][0], len(index)] = algebra.bounded(solved)
    return given


def is_word(value: object, word: str) -> bool:
    """Tell whether a boundary entry is that word, such as `periodic` or `free`."""
    return isinstance(value, str) and value.strip().lower() == word


def _ranges(keys: list[str], axes: tuple[str, ...], constant: families.Constant) -> dict[str, str]:
    """Map each axis in a range such as x1..x5 to the key of that range."""
    found: dict[str, str] = {}
    for key in keys:
        for name in families.members(key, constant):
            if name not in axes:
                raise InputError(f"{shorten(key)}: {name} is no axis of the domain")
            if found.setdefault(name, key) != key:
                raise InputError(f"{name} is in both {found[name]} and {key}; keep it in one")
    return found


class Boundary:
    """The entries of `boundary`. For each face and region, the most specific key wins."""

    def __init__(
        self, boundary: object, axes: tuple[str, ...], regions: Collection[str], constant: families.Constant, field: str
    ) -> None:
        """Read and check the entries. Error messages give their examples with `field`."""
        self._field = field
        if isinstance(boundary, str | list):
            boundary = {"all": boundary}
        if not isinstance(boundary, Mapping):
            raise InputError(f"expected keys such as all, {axes[0]} or {axes[0]}_min, each with its condition")
        self.entries: dict[str, Any] = {normalised(key): value for key, value in boundary.items()}
        known = ["all", *axes, *(f"{axis}_{end}" for axis in axes for end in ("min", "max"))]
        if taken := [name for name in regions if name in known]:
            raise InputError(f"'{taken[0]}' names faces of the box; give that region under without another name")
        self._axes, self._ranges = axes, _ranges([key for key in self.entries if ".." in key], axes, constant)
        for key, value in self.entries.items():
            if key not in (*known, *regions, *self._ranges.values()):
                raise unknown("face", key, [*known, *regions])
            if is_word(value, "periodic") and key not in ("all", *axes, *self._ranges.values()):
                fix = "give a region an equation" if key in regions else f"write {key[:-4]}: periodic"
                raise InputError(f"{key}: periodic joins two faces; {fix}")
            if isinstance(value, str) and "=" not in value and not any(is_word(value, word) for word in _WORDS):
                advice = f"Any other condition is an equation, as in {field} = 0 or {field}_n = 0"
                raise InputError(f"{key}: {hints.for_table(value) or unknown('condition', value, _WORDS, advice)}")

    def _key(self, face: Face) -> str | None:
        name = self._axes[face[0]]
        keys = (f"{name}_{('min', 'max')[face[1]]}", name, self._ranges.get(name), "all")
        return next((key for key in keys if key in self.entries), None)

    def names_face(self, face: Face) -> bool:
        """Tell whether a face has an equation under its own key or that of its axis, and not only under `all`."""
        return (key := self._key(face)) is not None and key != "all" and not is_word(self.entries[key], "free")

    def is_periodic(self, axis: int) -> bool:
        """Tell whether the two faces of an axis are joined."""
        lower, upper = (is_word(self.entries.get(self._key((axis, side)) or ""), "periodic") for side in (0, 1))
        if lower != upper:
            name = self._axes[axis]
            raise InputError(f"the axis {name} is periodic on one face only; give both faces a condition, or neither")
        return lower

    def faces(self, box: Box, needs_key: Callable[[Face], bool], centres: Collection[Face]) -> dict[str, list[Face]]:
        """Group the faces that the domain touches, but for the `centres`, by the key of their equations."""
        governed: dict[str, list[Face]] = {}
        for face in centres:
            if self.names_face(face) and (name := box.face_name(face)) in self.entries:
                raise InputError(f"{name} is a centre or a pole, and no wall. It takes no condition; remove it")
        for face in (face for face in box.walls if box.has_face(face) and face not in centres):
            if (key := self._key(face)) is None and needs_key(face):
                raise self._no_condition("face", box.face_name(face))
            if key is not None and not is_word(self.entries[key], "free"):
                governed.setdefault(key, []).append(face)
        return governed

    def _no_condition(self, kind: str, name: str) -> InputError:
        return InputError(
            f"the {kind} {name} has no condition; add '{name}: {self._field} = ...', or '{name}: free' for none"
        )

    def key_of(self, region: str, complete: bool) -> str | None:
        """Return the key of the equations on a region's wall, or None if it has none. It may stand for a face."""
        axis, _, end = region.rpartition("_")
        if is_face := axis in self._axes and end in ("min", "max"):
            key = self._key((self._axes.index(axis), int(end == "max")))
        else:
            given = (k for k in (region, "all") if k in self.entries)
            key = next((k for k in given if not is_word(self.entries[k], "periodic")), None)
        if key is None and complete:
            raise self._no_condition("face" if is_face else "region", region)
        return None if key is None or is_word(self.entries[key], "free") else key
