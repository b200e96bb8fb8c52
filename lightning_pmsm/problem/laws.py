"""The law of a free end or of a tank may stand among the conditions of its face. It is an equation at that place."""

from collections.abc import Mapping
from typing import Any

from lightning_pmsm.problem.conditions import Boundary, read_residuals, real_parts
from lightning_pmsm.problem.source import entries_of
from lightning_pmsm.problem.statement import Statement
from lightning_pmsm.symbolic import algebra


def laws_on_faces(problem: Statement, source: Mapping[str, Any], boundary: Boundary) -> list[tuple[str, str]]:
    """Take from the `boundary` the further conditions that hold the rate of a field which lacks an equation.

    Return each one's key, and its text as an equation.
    """
    parser, box, laws = problem.parser, problem.box, []
    if len(set(problem.field_axes.values())) == 1:
        return []
    written = real_parts(read_residuals("equations", source["equations"], parser, problem.real_fields))
    holding = [*map(problem.axes_in, written)]
    having = [axes for field, axes in problem.field_axes.items() if field not in problem.switched]
    for axis, side in box.walls:
        name, key = box.names[axis], box.face_name((axis, side))
        if not isinstance(entry := boundary.entries.get(key), list) or name not in entries_of(source, "domain"):
            continue
        for text in entry:
            parts = real_parts(read_residuals(f"boundary.{key}", text, parser, problem.real_outputs, [(axis, side)]))
            axes = tuple(k for k in problem.axes_in(parts[0]) if k != axis)
            own = [field for field, its in problem.field_axes.items() if its == axes]
            has_rate = any(box.dimension in index for _, index in algebra.jets_in(parts, own))
            if has_rate and len(boundary.entries[key]) > 1 and holding.count(axes) < having.count(axes):
                left, right = parser.sides(text)
                laws.append(
                    (f"boundary.{key}", f"({left} - ({right}))({name}={entries_of(source, 'domain')[name][side]}) = 0")
                )
                boundary.entries[key], holding = (
                    [other for other in boundary.entries[key] if other != text],
                    holding + [axes] * len(parts),
                )
    return laws
