"""What the parsers of equations and of outputs share: the syntax of places, and of integrals."""

import ast
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import sympy
from sympy import Expr

from lightning_pmsm.errors import InputError, unknown
from lightning_pmsm.geometry.box import Box, Face
from lightning_pmsm.problem.free_ends import share_of
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.complex_numbers import on_parts, real
from lightning_pmsm.symbolic.integrals import holds_any
from lightning_pmsm.symbolic.parser import Parser
from lightning_pmsm.symbolic.values import Value, components, each, scalar

Build = Callable[[ast.expr], Value]


class Domain(NamedTuple):
    """What a parser must know of a problem to read places."""

    box: Box
    ends: Mapping[Face, Expr]
    centres: Sequence[Face]
    fields: Sequence[str]


class PlaceParser(Parser, ABC):
    """A parser that reads u(x=0), (k*u_x)(x=0) and u(s), wherever it `_reads_places`."""

    domain: Domain

    @abstractmethod
    def _at(self, inner: Expr, values: Mapping[str, Expr]) -> Expr:
        """Return a real formula where some coordinates have these values."""

    @property
    def _example_place(self) -> str:
        return f"{self.example_field}({self._example_axis}={self.domain.box.axes[0].upper:g})"

    def _placed(self, value: Value, values: Mapping[str, Value]) -> Value:
        for name in (name for name in values if name not in self.domain.box.coordinates):
            raise unknown("coordinate", name, self.domain.box.coordinates)
        place = {name: real(scalar(formula), "a place") for name, formula in values.items()}
        place = {name: self._own(name, formula) for name, formula in place.items()}
        return each(lambda e: on_parts(lambda part: self._at(part, place), e), value)

    def _own(self, name: str, place: Expr) -> Expr:
        """Return the value of a coordinate's symbol at a place, which differs if its free ends are held still."""
        coordinates = self.calculus.coordinates
        ends = self.calculus.stretched.get(coordinates.index(name)) if name in coordinates else None
        return share_of(place, ends) if ends else place

    def _length(self, names: Collection[str]) -> Expr:
        """Return the volume for each unit of these coordinates' symbols."""
        return sympy.Mul(
            *(self.calculus.length(k) for k, name in enumerate(self.calculus.coordinates) if name in names)
        )

    def _named_place(self, node: ast.Call, build: Build) -> Value:
        """Read a call with keywords, or one of a bracket."""
        if not node.keywords:
            raise InputError(f"write * between two brackets, or a place after the first, as in {self._example_place}")
        names = [self._tree.word(keyword.arg or "") for keyword in node.keywords]
        if node.args or len(set(names)) < len(names):
            raise InputError(f"a place names each coordinate once, as in {self._example_place}")
        values = {name: build(keyword.value) for name, keyword in zip(names, node.keywords, strict=True)}
        return self._placed(build(node.func), values)

    def _operation(self, node: ast.expr, build: Build) -> Value:
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Subscript) and not node.keywords:
            return self._by_position("(...)[...]", build(node.func), node.args, build)
        if isinstance(node, ast.Call) and (node.keywords or not isinstance(node.func, ast.Name)):
            return self._named_place(node, build)
        return super()._operation(node, build)

    def _takes_a_place(self, name: str) -> bool:
        """Tell whether a name before a bracket is that of something which varies."""
        owner = self.names.get(name if name in self.names else name.rpartition("_")[0])
        varies = owner is not None and any(map(self._varies, components(owner).values()))
        return varies and not self.is_function(name) and name not in self.domain.box.coordinates

    def _varies(self, formula: Expr) -> bool:
        return bool(algebra.symbols_in(formula))

    def _by_position(self, name: str, value: Value, nodes: list[ast.expr], build: Build) -> Value:
        """Read u(s) or u(s, 1), whose arguments are the space axes in their order, and perhaps the time."""
        box, values = self.domain.box, [scalar(build(node)) for node in nodes]
        axes = [*box.space_names, *(["t"] if box.span else [])]
        if len(values) not in (len(self._space), len(axes)) or any(holds_any(v, self.domain.fields) for v in values):
            raise InputError(f"write {name}*(...) for a product, or name the place, as in {self._example_place}")
        return self._placed(value, dict(zip(axes, values, strict=False)))

    def _runs_over(self, name: str, nodes: list[ast.expr]) -> str:
        """Return the variable, axis or wall of an integral or an extreme, or nothing for all space."""
        over = self._tree.word(nodes[1].id) if len(nodes) > 1 and isinstance(nodes[1], ast.Name) else ""
        if len(nodes) != 1 and (len(nodes) not in (2, 4) or not over.isidentifier()):
            raise InputError(
                f"write {name}(f) over all space, {name}(f, x) along an axis or a wall, or {name}(f, x, from, to)"
            )
        return over

    def _with_normal(self, formula: Expr, face: Face) -> Expr:
        axis, side = face
        normals = {algebra.normal(k): sympy.Integer((2 * side - 1) * (k == axis)) for k in self._space}
        return algebra.substituted(formula, normals)

    def _area(self, face: Face) -> Expr:
        """Return the area of a face for each unit of the other axes."""
        return self.system.volume / self.system.length(face[0])
