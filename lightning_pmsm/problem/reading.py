"""Reading the keys of a problem into its statement, and refusing what is wrong with them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from sympy import Expr

from lightning_pmsm.errors import InputError, located, shorten, unknown
from lightning_pmsm.geometry.axes import duration_of
from lightning_pmsm.geometry.box import Face
from lightning_pmsm.geometry.cuts import Cut
from lightning_pmsm.geometry.operators import Operator, Scope
from lightning_pmsm.geometry.surfaces import is_geometric
from lightning_pmsm.problem import checks, couplings
from lightning_pmsm.problem.conditions import (
    Boundary,
    LastTime,
    Wall,
    listed,
    read_explicit,
    read_residuals,
    real_parts,
)
from lightning_pmsm.problem.controls import require_best_controls
from lightning_pmsm.problem.declarations import Declarations
from lightning_pmsm.problem.definitions.named_tables import require_known_units
from lightning_pmsm.problem.definitions.tabulated import TableDefinition
from lightning_pmsm.problem.eigenvalue import require_homogeneous
from lightning_pmsm.problem.events import read_events
from lightning_pmsm.problem.focus import FarWall, far_walls, is_uncrossed, require_agreement
from lightning_pmsm.problem.guess import read_guess
from lightning_pmsm.problem.integrals import IntegralsAtStart
from lightning_pmsm.problem.interfaces import find_interfaces, is_nested
from lightning_pmsm.problem.laws import laws_on_faces
from lightning_pmsm.problem.outputs.parser import read_outputs
from lightning_pmsm.problem.outputs.probes import Probe
from lightning_pmsm.problem.sensors import sensors_of
from lightning_pmsm.problem.smoothness import crosses_a_jump, lost_delta, require_true_slopes
from lightning_pmsm.problem.source import entries_of, is_fit, plain, require_keys
from lightning_pmsm.problem.statement import Statement
from lightning_pmsm.problem.subsystems import subsystems_of
from lightning_pmsm.symbolic import algebra, hints
from lightning_pmsm.symbolic.calculus import Calculus, Derivative
from lightning_pmsm.symbolic.integrals import holds_any
from lightning_pmsm.symbolic.parser import Parser
from lightning_pmsm.symbolic.tokens import normalised
from lightning_pmsm.symbolic.values import Value
from lightning_pmsm.tables.labels import bare

MAX_SLICES = 5000
MAX_DERIVATIVES, _MOST_WITHOUT_WALLS = 250, 5200
"""The second number holds with an infinite end, and has room for all second derivatives on 100 axes."""
MONITORS = ("gradient", "value")


class Reader(Statement):
    """A statement that fills itself from the keys as they were written."""

    _from_files = True
    horizon: tuple[FarWall, ...] = ()
    """The walls that stand for its infinite ends, once a solver has chosen some."""

    def _read(self, source: Mapping[str, Any]) -> None:
        self._source: dict[str, Any] = {key: plain(value) for key, value in source.items()}
        require_keys(self._source)
        self.name, self.start_key = (
            shorten(source["name"]),
            "terminal" if "terminal" in source and "initial" not in source else "initial",
        )
        declared = Declarations(
            self._source, self.direction, self._from_files, None, self.horizon, self._known(), not self.is_posed
        )
        self.fields, self.vectors, self.complex_fields = declared.fields, declared.vectors, declared.complex_fields
        if self.vectors:
            self._source["vectors"] = list(self.vectors)
        self.real_fields, self.parameters, self.unknowns = declared.real_fields, declared.parameters, declared.unknowns
        self.field_axes, self.switched, self.eigenvalue = declared.field_axes, declared.switched, declared.eigenvalue
        self.box, self.cuts, self.centres = declared.domain(), declared.cuts, declared.centres
        self.ranges, self.ends, self.infinite = declared.ranges, declared.ends, tuple(declared.infinite)
        self.parser, self.calculus, self.names = declared.parser, declared.parser.calculus, declared.parser.names
        self.scope = Scope(self.box, declared.real_outputs, declared.functions, integrals=IntegralsAtStart(self))
        self.properties, self._remarks = declared.properties, declared.remarks()
        self.conventions = declared.conventions
        self.has_data = is_fit(self._source)
        checks.require_a_shape(self.box)
        self._laws = laws_on_faces(self, self._source, declared.boundary)
        self._read_equations(declared.parser)
        self._switches = tuple(self.calculus.switches)  # a wall's derivatives are taken at the wall alone
        self._read_start(declared.parser, declared.boundary)
        self._read_walls(declared.parser, declared.boundary)
        self._read_options(declared.parser)
        self.events = read_events(self._source, declared.parser)
        couplings.require_own_axes(self)
        self.controls = declared.parser.finished_controls()
        self._read_questions(declared)
        self._follow_names()
        if self._from_files:
            labels = (
                normalised(bare(column.name)) for recording in declared.recordings for column in recording.columns
            )
            require_known_units(self._source, [*self.names, *entries_of(self._source, "outputs"), *labels])
            checks.require_a_clear_time(self, declared.tables)
        if self.free_axes:
            return
        if self.is_posed:
            require_best_controls(self, declared.parser.provisos)
            if self.horizon or not (self.eigenvalue and self.infinite):  # Where modes lie has yet to be found.
                checks.require_finite(self)
        self._follow_derivatives()

    def _known(self) -> dict[str, Value]:
        """Return the definitions that need not be read."""
        return {}

    def _residuals(self, parser: Parser) -> list[Expr]:
        found = read_residuals("equations", self._source["equations"], parser, self.real_fields)
        found += [
            residual for key, law in self._laws for residual in read_residuals(key, law, parser, self.real_fields)
        ]
        if self.eigenvalue:
            norms = [own for own in found if not algebra.jets_in(own.parts, self.real_fields)]
            found, self.normalisation = [own for own in found if own not in norms], tuple(real_parts(norms))
        if len({self.field_axes[f] for f in self.real_fields if f not in self.switched}) == 1:
            checks.require_enough_equations(self, real_parts(found), len(found))
        return [*real_parts(found), *self._at_rest]

    @property
    def _at_rest(self) -> list[Expr]:
        """The equations of the parameters that events set."""
        return [algebra.jet(name, (self.box.dimension,)) for name in self.switched]

    def _read_equations(self, parser: Parser) -> None:
        fields, residuals = self.real_fields, self._residuals(parser)
        self.subsystems = subsystems_of(self.field_axes, [*map(self.axes_in, residuals)], self.box.space_names)
        if len({index for _, index in algebra.jets_in(residuals, fields)}) > (
            most := _MOST_WITHOUT_WALLS if self.infinite else MAX_DERIVATIVES
        ):
            raise InputError(f"equations: more than the limit of {most} different derivatives")
        self.equations = Operator(residuals, self.scope)

    def _read_start(self, parser: Parser, boundary: Boundary) -> None:
        """Find each field's order in time, and read its data. One that lacks an axis may have its rate on a wall."""
        fields, time, is_whole = self.real_fields, self.box.dimension, len(self.subsystems) == 1
        present = algebra.jets_in(self.equations.expressions, fields)
        present += algebra.jets_in(
            [found.local for found in self.equations.integrals if found.local and not is_whole], fields
        )
        for key, faces in ({} if is_whole else boundary.faces(self.box, lambda _: False, ())).items():
            lacking = [f for f in fields if any(axis not in self.field_axes[f] for axis, _ in faces)]
            conditions = read_residuals(f"boundary.{key}", boundary.entries[key], parser, self.real_outputs, faces)
            present += algebra.jets_in(real_parts(conditions), lacking)
        present += algebra.jets_in([*self.ends.values(), *self.calculus.lengths], fields)
        if absent := [f for f in fields if f not in dict(present)]:
            raise InputError(f"equations: the field {absent[0]} is in no equation; use it, or remove it from fields")
        self.time_orders = tuple(max(i.count(time) for name, i in present if name == f) for f in fields)
        if self.span is None and any(self.time_orders):
            raise InputError(f"equations: there is a derivative in time, but {hints.STEADY}")
        if self.span is not None and not any(self.time_orders):
            raise InputError(
                f"equations: there is no time derivative such as {fields[0]}_t; for a steady problem, remove time "
                f"and {self.start_key}"
            )
        key = self.start_key
        first = {(name, 0): algebra.number(value) for name, value in self.switched.items()}
        self.start = read_explicit(key, self._source[key], parser, fields, first.items()) if key in self._source else {}
        if key == "initial" and "terminal" in self._source:
            found = real_parts(read_residuals("terminal", self._source["terminal"], parser, fields))
            self.terminal = LastTime("terminal", (), Operator(found, self.scope))
            couplings.require_data_at_both_ends(self)
        for field, order in zip(fields, self.time_orders, strict=True):
            for k in range(algebra.MAX_TIME_ORDER + 1):
                name = f"{field}_{'t' * k}" if k else field
                if k < order and (field, k) not in self.start and not (self.has_data or field in self.terminal_fields):
                    raise InputError(f"{key}: {field} is of order {order} in time, so add '{name} = ...'")
                if k >= max(order, 1) and (field, k) in self.start:
                    raise InputError(f"{key}: {field} is of order {order} in time, so remove '{name} = ...'")
        self.initial = Operator([algebra.jet(f, (time,) * k) - e for (f, k), e in self.start.items()], self.scope)

    def _read_walls(self, parser: Parser, boundary: Boundary) -> None:
        def conditions(key: str, faces: Sequence[Face], cut: Cut | None = None) -> Operator:
            entry = boundary.entries[key]
            found = real_parts(read_residuals(f"boundary.{key}", entry, parser, self.real_outputs, faces))
            if cut is None:
                return Operator(found, self.scope)
            return Operator([*map(self.system.on_any_wall, found)], replace(self.scope, normals=cut.normals))

        def needs_key(face: Face) -> bool:
            return complete and face not in self.infinite and not is_uncrossed(face, self.ends[face], self)

        complete = not self.has_data and self.scope.complete and self.is_posed and not self._source.get("controls")
        with located("boundary"):
            governed = boundary.faces(self.box, needs_key, self.centres)
            keys = {cut: boundary.key_of(cut.name, complete) for cut in self.cuts}
        walls = [Wall(key, tuple(faces), conditions(key, faces)) for key, faces in governed.items()]
        if self.span is not None:
            walls = [finite for wall in walls if (finite := self._at_finite_ends(wall)).faces]
        walls += far_walls(self.horizon, self)
        for cut, key in keys.items():
            if key is not None:
                walls.append(Wall(cut.name, (), conditions(key, (), cut), cut))
        self.walls, held = (
            (*walls, *filter(None, [self.terminal])),
            [*self.infinite, *self.centres, *(face for wall in walls for face in wall.faces)],
        )
        free = [self.box.face_name(face) for face in self.box.walls if face not in held and self.box.has_face(face)]
        self.free_walls = (*free, *(cut.name for cut in keys if keys[cut] is None))

    def _at_finite_ends(self, wall: Wall) -> Wall:
        """Leave out a wall's infinite faces, where the data at the start say all that there is to say."""
        for face in (face for face in wall.faces if face in self.infinite and self.is_posed):
            with located(f"boundary.{wall.key}"):
                require_agreement(wall.conditions, face, self)
        return replace(wall, faces=tuple(face for face in wall.faces if face not in self.infinite))

    def _read_options(self, parser: Parser) -> None:
        self.guess = read_guess(self._source["guess"], parser, self) if "guess" in self._source else {}
        exact = {}
        if "exact" in self._source:
            exact = read_explicit("exact", self._source["exact"], parser, self.scope.fields)
        if any(order for _, order in exact):
            raise InputError(f"exact: give the fields themselves, as in {self.real_fields[0]} = formula")
        self.exact_fields = tuple(f for f in self.real_outputs if (f, 0) in exact)
        self.exact = Operator([exact[f, 0] for f in self.exact_fields], self.scope) if self.exact_fields else None
        self.monitor: str | None = self._source.get("monitor")
        if self.monitor not in (None, *MONITORS):
            raise InputError(f"monitor: {unknown('value', self.monitor, MONITORS)}")
        self.time_step: float | None = None
        if "time_step" in self._source:
            with located("time_step"):
                self.time_step = parser.constant(self._source["time_step"])
                if not duration_of(self.span) / MAX_SLICES <= self.time_step:
                    raise InputError(f"it must be positive, and cut the time into at most {MAX_SLICES} steps")

    def _read_questions(self, declared: Declarations) -> None:
        """Read the outputs and the sensors. A fit reads those that are no formulas at a point by a probe."""
        self.named_outputs, self.output_names, self.probes = {}, {}, dict[str, Probe]()
        self.named_outputs, self.output_names = read_outputs(self, entries_of(self._source, "outputs"))
        with located("data"):
            self.sensors = sensors_of(self, declared.recordings, self.has_data)
            for name, sensor in self.sensors.items() if not self.free_axes else ():
                if moving := [
                    a for k in self.calculus.stretched if (a := self.coordinates[k]) in sensor.output.variables
                ]:
                    raise InputError(
                        f"column {shorten(name)}: {moving[0]} has a free end, so measure an output at an end or over it"
                    )
                if self.has_data and not sensor.output.is_local:
                    with located(f"column {shorten(name)}"):
                        self.probes[name] = Probe(sensor.output, self.scope, bool(self.regions))

    def _follow_names(self) -> None:
        """Refuse an unknown that nothing uses, and make each table as smooth as its derivatives need."""
        if self.eigenvalue:
            keyed = {f"boundary.{wall.key}": wall.conditions.expressions for wall in self.walls}
            require_homogeneous(self.eigenvalue, {"equations": self.equations.expressions} | keyed, self.real_fields)
        for name in self.scope.fields[len(self.real_fields) :]:
            sensed = any(
                s.output.depends_on([name]) and s.output.depends_on(self.real_fields) for s in self.sensors.values()
            )
            if not sensed and not any(holds_any(expression, [name]) for expression in self.expressions):
                raise InputError(f"unknowns.{name}: no equation or condition uses it; use it, or remove it")
        ranges = range(self.box.space_dimension, self.box.dimension)
        for name, index in algebra.jets_in(self.expressions, self.scope.fields):
            if along := [self.coordinates[axis] for axis in index if axis in ranges]:
                raise InputError(
                    f"an equation or condition holds the derivative of {name} in the range {along[0]}, which would "
                    f"couple its settings. Ask for it under outputs, or make {along[0]} an axis of the domain"
                )
        for name, table in self.scope.functions.items():
            if isinstance(table, TableDefinition):
                orders = [index.count(axis) for _, index in algebra.jets_in(self.expressions, [name]) for axis in index]
                with located(f"definitions.{name}: {table.source}"):
                    table.smooth_to(max(orders, default=0))
        for name, tabulated in self.properties.items():
            with located(f"definitions.{name}: {tabulated.source}"):
                tabulated.require_smooth_enough(self.expressions)

    def _follow_derivatives(self) -> None:
        """Refuse a derivative that would be wrong, unless it is one across a jump that an interface can stand for."""
        if not self.scope.complete:
            return
        require_true_slopes(self.expressions, self.scope, self.box.space_time(self.span))
        crossed = [switch for switch in dict.fromkeys(self._switches) if crosses_a_jump(switch, self.scope, self.span)]
        for switch in crossed:
            if not is_geometric(switch.argument):
                raise lost_delta(self.calculus, switch, "its place is not a formula of the coordinates")
        if crossed:
            unexpanded = list(dict.fromkeys(Derivative(s.formula, s.axis) for s in crossed))
            equations = self.equations_in(calculus := Calculus(self.calculus.coordinates, self.direction, unexpanded))
            if is_nested(equations, calculus.stand_ins):
                couplings.require_continuous_fields(crossed, self)
            try:
                self.interfaces = find_interfaces(equations, calculus.stand_ins, self.scope, self.span)
            except InputError as error:
                raise lost_delta(self.calculus, crossed[0], str(error)) from None
            if any(interface.conditions.integrals for interface in self.interfaces):
                raise lost_delta(self.calculus, crossed[0], "the flux across it holds an integral of the fields")

    def equations_in(self, calculus: Calculus) -> list[Expr]:
        """Read the equations again, with their derivatives taken by another calculus."""
        parser = Declarations(
            self._source, self.direction, False, calculus, self.horizon, None, not self.is_posed
        ).parser
        texts = (text for _, text in (*listed("equations", self._source["equations"]), *self._laws))
        found = (part for text in texts for component in parser.equation(text) for part in component)
        return [*(part for part in found if part not in self.normalisation), *self._at_rest]
