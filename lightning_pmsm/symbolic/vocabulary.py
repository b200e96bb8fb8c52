"""The words of a formula: the names that a problem declares, their derivatives, and the built-in functions."""

import math
import re
from collections.abc import Mapping, Sequence

import sympy
from sympy import Expr

from lightning_pmsm.errors import InputError, nearest, shorten, unknown
from lightning_pmsm.symbolic import algebra, functions, hints, macros, tensors
from lightning_pmsm.symbolic.algebra import Index, number
from lightning_pmsm.symbolic.calculus import Calculus
from lightning_pmsm.symbolic.complex_numbers import UNIT, parts
from lightning_pmsm.symbolic.controls.terms import controls_in
from lightning_pmsm.symbolic.curvilinear import CoordinateSystem
from lightning_pmsm.symbolic.values import Value, components, each

OPERATORS = (*tensors.OF_ONE, *tensors.OF_TWO)
OF_SPACE = ("identity", "normal")
OF_EXTREMA = {"largest": "max", "smallest": "min"}
SERIES = ("sum", "prod", *OF_EXTREMA)
CALLABLE = {*functions.NAMES, *OPERATORS, *SERIES, "diff", "where"}
_YIELDING = {*functions.YIELDING, "curl", "transpose", "trace", "cross", "outer"}


class Vocabulary:
    """The names that have been declared so far, and what any word means by them."""

    def __init__(self, space: tuple[str, ...] = (), calculus: Calculus | None = None) -> None:
        self.calculus = calculus or Calculus((*space, "t"))
        self.names: dict[str, Value] = {}
        self.macros: dict[str, macros.Macro] = {}
        self.vectors: dict[str, tuple[str, ...]] = {}
        """The fields that are vectors, with the names of their components."""
        self.laws: Mapping[Expr, Expr] = {}
        """What each control stands for, once the equations have been read."""
        self.system = CoordinateSystem(space)
        self.knows_i = False
        """Whether i is the imaginary unit, unless that name is declared."""
        self._space = range(len(space))
        self._on_boundary = self._defining = False
        self.names_normal = False
        """Whether the last formula holds `normal`, itself or through a definition."""
        self.example_field = "u"
        """The field with which hints give their examples."""

    def learn_from(self, other: "Vocabulary") -> None:
        """Take over all that another parser has been told, but for its allowance of terms."""
        self.names, self.macros, self.vectors = dict(other.names), dict(other.macros), other.vectors
        self.calculus.axes_of, self.laws = dict(other.calculus.axes_of), other.laws
        self.calculus.stretched = dict(other.calculus.stretched)
        self.system, self.knows_i, self.example_field = other.system, other.knows_i, other.example_field

    @property
    def _coordinates(self) -> Sequence[str]:
        """The coordinates that a formula may name."""
        return [name for name in self.calculus.coordinates if name in self.names] or self.calculus.coordinates

    @property
    def _ranges(self) -> Sequence[str]:
        return self.calculus.coordinates[len(self._space) : -1]

    @property
    def _example_axis(self) -> str:
        """The coordinate with which hints give their examples."""
        return self._coordinates[0]

    @property
    def frame(self) -> tensors.Frame:
        """What makes vectors and tensors, and operates on them."""
        return tensors.Frame(self.system, self._derivative)

    def _derivative(self, formula: Expr, index: Index) -> Expr:
        if self.names_normal and min(index) in self._space and algebra.holds_normal(formula):
            raise InputError(
                "normal is known on the wall alone, and has no derivative; take that first, as in "
                "dot(grad(v), normal), and write the wall's curvature out"
            )
        return self.calculus.written_derivative(formula, index)

    def is_function(self, name: str) -> bool:
        """Tell whether a name before a bracket is that of a built-in function."""
        return name in CALLABLE and not (name in _YIELDING and name in self.names)

    def declare(self, name: str, value: Value) -> None:
        """Give a name its meaning."""
        self._require_new(name)
        self.names[name] = value

    def _require_new(self, name: str) -> None:
        if not re.fullmatch(r"[^\W\d]\w{0,39}", name):
            raise InputError(f"'{shorten(name)}' is not a name; use up to 40 letters, digits and _, a letter first")
        if name in self.names or name in self.macros:
            raise InputError(
                f"'{name}' is already a coordinate, field, parameter, range, control or definition; rename one"
            )
        owner, _, suffix = name.rpartition("_")
        ordinary = {*self._space, len(self.calculus.coordinates) - 1}  # A name may hide a derivative along a range.
        if self._is_field(owner) and any(set(s) <= ordinary for s in self._spellings(suffix)):
            raise InputError(f"'{name}' already means a derivative of {owner}; choose another name")

    def _is_field(self, name: str) -> bool:
        """Tell whether a name is that of a field, an unknown or a table, real or complex, or of a vector of fields."""
        value = self.names.get(name)
        is_scalar = isinstance(value, Expr) and parts(value).re in (algebra.jet(name), algebra.jet(f"{name}_re"))
        return is_scalar or name in self.vectors

    def _named(self, word: str) -> Value:
        """Return what a name stands for. A definition may hold the normal, and then serves on walls alone."""
        value = self.names[word] if word in self.names else getattr(self.frame, word)
        if any(map(algebra.holds_normal, components(value).values())):
            if not (self._on_boundary or self._defining):
                what = "holds the normal, which" if word in self.names else "is the outward normal, and"
                raise InputError(
                    f"{word} {what} belongs on a wall: in a boundary condition, or as in "
                    f"integral(..., {self._example_axis}_max)"
                )
            self.names_normal = True
        return each(lambda e: algebra.substituted(e, self.laws) if controls_in(e) else e, value) if self.laws else value

    def _lookup(self, word: str) -> Value:
        if word[0] in "0123456789.":
            return number(float(word))
        if word in self.names or (word in OF_SPACE and self._space):
            return self._named(word)
        if ".." in word:
            raise InputError(
                f"'{shorten(word)}' lists names, which a formula does only for controls, as in maximum(f, a1..a9); "
                "for their sum write sum(x[i], i, 1, 9)"
            )
        if word in ("pi", "π"):
            return number(math.pi)
        if word == "i" and self.knows_i:
            return UNIT
        owner, _, suffix = word.rpartition("_")
        if owner in self.names and not isinstance(self.names[owner], sympy.Number) and suffix:
            return self._suffixed(owner, self._named(owner), suffix)
        if word in CALLABLE or word in self.macros:
            raise InputError(f"'{word}' is a function; write {word}(...)")
        if word == "t" and self._space:
            raise InputError(f"unknown name 't'; {hints.STEADY}")
        if word == "n" and self._on_boundary:
            field = self.example_field
            raise InputError(
                f"unknown name 'n'; write normal, or {field}_n for dot(grad({field}), n), or declare n under parameters"
            )
        if (hint := hints.for_name(word)) and not nearest(word, self.names):
            raise InputError(f"unknown name '{word}'; {hint}")
        if f"{word}1" in self.names and f"{word}2" in self.names and f"{word}3" not in self.names:
            ends: list[Expr] = [self.names[f"{word}{k}"] for k in (1, 2)]
            if all(isinstance(end, sympy.Number) for end in ends):
                raise InputError(
                    f"unknown name '{word}': a list under parameters gives {word}1 and {word}2. To solve for every "
                    f"{word} between them, write ranges: {{{word}: [{float(ends[0]):g}, {float(ends[1]):g}]}}. "
                    "A vector goes under definitions"
                )
        raise unknown("name", word, [*self.names, "pi"], "A new name goes under parameters")

    def _suffixed(self, owner: str, value: Value, suffix: str) -> Value:
        axes = self.calculus.coordinates
        if len(suffix) > 6 * max(map(len, axes)):
            raise InputError(f"{owner}_{shorten(suffix, 20)} is past the limit of order {algebra.MAX_ORDER}")
        spellings = self._spellings(suffix)
        if suffix == "n" and self._on_boundary and "n" not in axes[: len(self._space)]:
            spellings = set()
        if len(spellings) > 1:
            raise InputError(f"{owner}_{suffix} can be read in several ways; write it with diff({owner}, ...)")
        if spellings and "t" not in self._coordinates and len(axes) - 1 in min(spellings):
            raise InputError(f"{owner}_{suffix} is a derivative in time, but {hints.STEADY}")
        if spellings:
            return each(lambda e: self._derivative(e, min(spellings)), value)
        if suffix != "n":
            derivatives = [f"{owner}_{axis * k}" for axis in self._coordinates for k in (1, 2)]
            raise unknown("name", f"{owner}_{suffix}", [*derivatives, *self.names])
        if not self._on_boundary:
            raise InputError(f"{owner}_n is the normal derivative, and belongs in a boundary condition")
        return self.frame.dot(self.frame.grad(value), self.frame.normal)

    def _spellings(self, suffix: str) -> set[Index]:
        """Return every derivative that the suffix spells with the coordinates' names."""
        ways: list[set[Index]] = [{()}, *(set() for _ in suffix)]
        for start in range(len(suffix)):
            for axis, name in enumerate(self.calculus.coordinates):
                if suffix.startswith(name, start):
                    ways[start + len(name)] |= {tuple(sorted((*w, axis))) for w in sorted(ways[start])[:2]}
        return ways[-1] - {()}

    def _no_function(self, name: str, arguments: int) -> InputError:
        owner = name if name in self.names else name.rpartition("_")[0]
        if self._is_field(owner) and (arguments > 1 or owner == name):
            first = next((name for name in self._coordinates if name != "t"), "x")
            return InputError(
                f"'{name}' takes no arguments; write {name} alone, or {name}*(...) for a product. The key says where a "
                f"condition holds: 'initial: {name} = ...' at the first time, 'terminal: {name} = ...' at the last, "
                f"'boundary: {{{first}_min: {name} = ...}}' on a face"
            )
        if name in self.names:
            return InputError(
                f"'{name}' is not a function; write {name} alone, or {name}*(...) for a product. A definition takes "
                f"arguments if its key has them, as in '{name}(a): ...'"
            )
        if hint := hints.for_function(name):
            return InputError(f"unknown function '{name}'; {hint}")
        return unknown("function", name, [*CALLABLE, *self.macros])
