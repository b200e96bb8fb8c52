"""The terms of Galerkin's equations on the walls, on the interfaces, and at the free corners of a plate."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import torch
from torch import Tensor

from lightning_pmsm.analysis.boundary import BoundaryPart, boundary_parts
from lightning_pmsm.errors import InputError
from lightning_pmsm.geometry.axes import moved_to
from lightning_pmsm.geometry.box import Face
from lightning_pmsm.geometry.cuts import Cut
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.spectra.discretisation import Discretisation, Integrand, on_values
from lightning_pmsm.spectra.nitsche import Pairing, WallPairing
from lightning_pmsm.spectra.pencil import Form, Term, pencil_of
from lightning_pmsm.weak.nodes import Nodes, joined

_PENALTY, _HAIR = 3.0, 1e-12
_BRIDGED = 0.3
"""The splines bridge a gap if the domain starts again within a cell behind more than this share of its wall."""


class Wall(NamedTuple):
    """A part of the boundary, with any conditions."""

    part: BoundaryPart
    face: Face | None
    form: Form | None

    @property
    def order(self) -> int:
        """The highest derivative in its conditions."""
        return max((len(term.beta) for term in self.form.terms), default=0) if self.form else 0


@cached_on_problem
def walls_of(problem: Problem) -> list[Wall]:
    """List them. An end that a range moves is a face here, though the problem has a cut there."""
    pencil, faces = pencil_of(problem), {problem.box.face_name(face): face for face in problem.ends}
    forms = {place: pencil.conditions(wall.conditions) for wall in problem.walls for place in wall.faces or [wall.cut]}
    walls = [Wall(part, faces.get(part.name), forms.get(part.place)) for part in boundary_parts(problem)]
    free = [wall for wall in walls if wall.order == 3]
    surfaces = sum(1 if wall.face else len(cast(Cut, wall.part.place).levels) for wall in free)
    if surfaces > 1 and (problem.box.space_dimension > 2 or not all(wall.face for wall in free)):
        raise InputError("boundary: free edges of a plate may meet only at the corners of its box; hold one of them")
    return walls


@cached_on_problem
def _fluxes_of(problem: Problem) -> list[Form]:
    return [pencil_of(problem).conditions(interface.conditions) for interface in problem.interfaces]


@dataclass(frozen=True, eq=False)
class Walls:
    """The surfaces of a discretisation."""

    system: Discretisation

    @property
    def _axes(self) -> int:
        return len(self.system.finest.lines)

    @cached_property
    def nodes(self) -> list[tuple[Wall, Nodes, Tensor]]:
        """Each wall with its nodes, which lie a hair within the domain, and its outward normals."""
        system, found = self.system, []
        for wall in walls_of(system.problem):
            if wall.face is None:
                cut = cast(Cut, wall.part.place)
                nodes = joined(
                    [system.rule.on_surface(s) for s in system.mesh.planes.surfaces if s.level in cut.levels]
                )
                nodes = nodes.where(wall.part.bounds(nodes.points))
                found.append(
                    (wall, self._beside(nodes, normals := cut.normals(nodes.points)[:, : self._axes]), normals)
                )
            else:
                normal = torch.eye(self._axes).double()[wall.face[0]] * (2 * wall.face[1] - 1)
                nodes = self._beside(system.rule.on_face(wall.face), normal)
                nodes = nodes.where(~system.problem.box.removed(nodes.points))
                found.append((wall, nodes, normal.expand(len(nodes.points), -1)))
        return found

    def integrands(self) -> Iterator[tuple[Nodes, Integrand]]:
        return itertools.chain(self._on_walls(), self._on_interfaces(), self._at_corners())

    def unresolved(self) -> list[str]:
        """Name the regions that the cells miss, or across which they carry a field that should be free on each side."""
        found = []
        for wall, (points, weights, _), normals in (entry for entry in self.nodes if entry[0].face is None):
            pairs = zip(self.system.finest.lines, points.T, strict=False)
            widths = torch.stack([x.new_tensor(line.breaks).diff()[line.cells(x)] for line, x in pairs], 1)
            step = normals / (normals / widths).norm(dim=1, keepdim=True)
            is_bridged = self.system.problem.box.holds(moved_to(points, points[:, : self._axes] + step))
            if wall.order and weights @ is_bridged.double() > _BRIDGED * weights.sum():
                found.append(wall.part.name)
            if not len(points) and not self.system.setting:  # With ranges, a region may lie outside at some settings.
                found.append(wall.part.name)
        return found

    def _beside(self, nodes: Nodes, normals: Tensor) -> Nodes:
        x = nodes.points[:, : self._axes]
        lengths = x.new_tensor([line.breaks[-1] - line.breaks[0] for line in self.system.finest.lines])
        points = moved_to(nodes.points, x - normals * _HAIR * (lengths + 10 * x.abs()))
        return nodes._replace(points=self.system.problem.box.wrap(points))

    def _pairing(self, nodes: Nodes, normals: Tensor, conditions: Mapping[Term, Tensor], count: int) -> WallPairing:
        """γ is the square of the degree times a cell's area on the wall over its volume in the domain."""
        splines, inside, pencil = self.system.finest, self.system.inside, self.system.pencil
        cells = splines.cells(nodes.points)
        volumes = torch.bincount(splines.cells(inside.points), inside.weights, len(splines))[cells]
        areas, slant = torch.bincount(cells, nodes.weights, len(splines))[cells], (normals.abs() > 1e-9).sum(1)
        penalty = _PENALTY * (slant * (splines.lines[0].degree + 1)) ** 2 * areas / volumes
        penalty = penalty.where(volumes > 0, penalty[volumes > 0].median())
        return WallPairing(pencil.orders, pencil.equations.at(nodes.points), conditions, count, normals, penalty)

    def _on_walls(self) -> Iterator[tuple[Nodes, Integrand]]:
        """A constraint such as div u = 0 is a condition too, since it gives the flux of momentum along the normal."""
        pencil = self.system.pencil
        for wall, nodes, normals in (entry for entry in self.nodes if len(entry[2])):
            conditions, written = (wall.form.at(nodes.points), wall.form.rows) if wall.form else ({}, 0)
            for term, values in pencil.equations.at(nodes.points).items() if wall.form else ():
                if not pencil.orders[term.row]:
                    conditions[term._replace(row=written + term.row)] = values
            pairing = self._pairing(nodes, normals, conditions, written + len(pencil.orders))
            self._require_well_posed(wall, pairing, written)
            yield nodes, _products(pairing.factors(), conditions)

    def _require_well_posed(self, wall: Wall, pairing: WallPairing, written: int) -> None:
        """A wall needs no condition if the equations lose their highest derivatives across it, as Legendre's do."""
        orders, inside = self.system.pencil.orders, self.system.coefficients
        leading = (term for term in inside if term.row == term.field and len(term.beta) == orders[term.field] > 0)
        across = {term: pairing.equations[term] * pairing.normals[:, list(term.beta)].prod(1) for term in leading}
        if not any(values.abs().max() > 1e-7 * inside[term].abs().median() for term, values in across.items()):
            return
        given, held = (int(ranks.median()) for ranks in pairing.ranks(written)) if written else (0, 0)
        if given != (needed := sum(orders) // 2):
            raise InputError(f"boundary: these equations need {needed} condition(s) on {wall.part.name}, not {given}")
        if held != needed:
            raise InputError(
                f"boundary: on {wall.part.name}, give each field its value or its flux. Where one field has both and "
                "another neither, eliminate that other one, and write an equation of fourth order"
            )

    def _on_interfaces(self) -> Iterator[tuple[Nodes, Integrand]]:
        """Each side is a wall that gives the flux. Their pairings are opposite, so that only the jump counts."""
        problem, rule = self.system.problem, self.system.rule
        for interface, form in zip(problem.interfaces, _fluxes_of(problem), strict=True):
            seams = (rule.on_face((axis, 0)) for axis in range(self._axes) if problem.box.periodic[axis])
            nodes = next((own for own in seams if not interface.surface.at(own.points)[0].any()), None)
            nodes = nodes or rule.on_surface(interface.surface)
            if not len((nodes := nodes.where(~problem.box.removed(nodes.points))).points):
                continue
            normals = torch.nn.functional.normalize(interface.surface.at(nodes.points)[1][:, : self._axes], eps=1e-300)
            sides = [self._beside(nodes, sign * normals) for sign in (1, -1)]
            first, second = (self._pairing(own, normals, form.at(own.points), form.rows).factors() for own in sides)
            for side, sign in zip(sides, (0.5, -0.5), strict=True):
                mean = {key: sign * (first[key] + second[key]) for key in first if key in second and not key[2]}
                yield side, _products(mean, form.at(side.points))

    def _at_corners(self) -> Iterator[tuple[Nodes, Integrand]]:
        """Add Kirchhoff's condition at a free corner of a plate, w_xy = 0, which the edges' conditions leave open.

        Integrating v w_xxyy in the domain and v w_ntt on the two edges by parts leaves v w_xy there. This cancels it.
        """
        system = self.system
        free = {
            wall.face: wall.form for wall in walls_of(system.problem) if wall.face and wall.form and wall.order == 3
        }
        for sides in itertools.product((0, 1), repeat=2):
            if not (forms := [free.get(face) for face in enumerate(sides)])[0] or not forms[1]:
                continue
            ends = [line.breaks[-side] for line, side in zip(system.finest.lines, sides, strict=True)]
            point = torch.tensor([[*ends, *system.setting]], dtype=torch.float64)
            corner = self._beside(Nodes(point, (signs := 2 * point.new_tensor([sides]) - 1).prod(1), point), signs)
            if system.problem.box.removed(corner.points):
                continue
            equations, twists = system.pencil.equations.at(corner.points), {}
            for term in (term for term in equations if term.beta == (0, 0, 1, 1) and term.row == term.field):
                first, second = (
                    _shear_ratio(cast(Form, own), k, term.field, corner.points) for k, own in enumerate(forms)
                )
                if first is not None and second is not None:
                    along_x, along_y = (equations[term._replace(beta=(axis,) * 4)] for axis in (0, 1))
                    twists[term._replace(beta=(0, 1))] = along_x * first + along_y * second - equations[term]
            yield corner, on_values(twists)


def _shear_ratio(form: Form, n: int, field: int, point: Tensor) -> Tensor | None:
    """Return the factor of w_ntt over that of w_nnn in the conditions across the axis n, if one is on w_nnn."""
    conditions = form.at(point)
    for term, values in conditions.items():
        if (term.field, term.beta) == (field, (n, n, n)) and values.all():
            return conditions.get(term._replace(beta=tuple(sorted((n, 1 - n, 1 - n)))), 0) / values
    return None


def _products(pairing: Pairing, conditions: Mapping[Term, Tensor]) -> Integrand:
    """Multiply P(v) by B u."""
    found: Integrand = defaultdict(dict)
    for ((power, row, alpha), factors), (term, values) in itertools.product(pairing.items(), conditions.items()):
        if (product := factors[:, term.row] * values).any():
            own = found[term._replace(row=row, power=power + term.power)]
            own[alpha] = own.get(alpha, 0) + product
    return found
