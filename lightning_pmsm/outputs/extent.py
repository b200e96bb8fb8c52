"""Where a solution is known: in the domain, the focus, the ranges and the time that its run has reached."""

import warnings
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import torch
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.geometry.axes import Axis, Role, duration_of, moved_to
from lightning_pmsm.geometry.box import ROUNDED
from lightning_pmsm.problem.definitions.tabulated import TableDefinition
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic import algebra

_DOMAIN, _FOCUS = "outside the domain or the time span", "outside the focus or its times"


class OutsideDomainWarning(UserWarning):
    """Some points lie where the solution is not known."""


@dataclass(frozen=True)
class Extent:
    """It tells which points lie outside a solution, by more than a millionth of an axis."""

    problem: Problem
    reached: float | None
    """The time up to which, or for a terminal problem back to which, it was trained."""
    held: tuple[Axis, ...] = ()
    """The ranges that the problem has lost, since they are held at single values."""

    def outside(self, values: Mapping[str, Tensor], count: int) -> dict[str, Tensor]:
        """Return for each way of lying outside, in words, which of so many points do so, and in no earlier way.

        Only the coordinates that have values are tested.
        """
        box, ways = self.problem.box, []
        axes = [axis for axis in (*self.held, *box.axes) if axis.name in values]
        for axis in (axis for axis in axes if axis.role is Role.RANGE):
            if (beyond := beyond_ends(axis, values[axis.name])).any():
                ways.append((f"at settings where {range_words(axis, values[axis.name][beyond][0].item())}", beyond))
        points = box.points_with(values, count)
        points = moved_to(points, box.wrap(box.space(points)))
        for axis in (axis for axis in axes if axis.role is not Role.RANGE):
            column = points[:, box.coordinates.index(axis.name)]
            ways.append(
                (_FOCUS if axis.focus and not self.problem.eigenvalue else _DOMAIN, self._off_axis(axis, column))
            )
        ways.append((_DOMAIN, self.removed(points, self.deciding_axes(values))))
        if "t" in values and self.reached is not None:
            words = f"{'before' if self.problem.backward else 'after'} t = {self.reached:g}"
            ways.append((f"{words}, which is as far as this run has come", self.unreached(values["t"])))
            if box.focal_point is not None:  # The verdict on a focal point is that of the last time.
                ways.append((_FOCUS, (values["t"] - self.reached).abs() > ROUNDED * duration_of(box.span)))
        found, taken = dict[str, Tensor](), torch.zeros(count, dtype=torch.bool, device="cpu")
        for words, rows in ways:
            if (rows := rows & ~taken).any():
                found[words], taken = rows | found.get(words, False), taken | rows
        return found

    def deciding_axes(self, given: Collection[str]) -> list[int]:
        """Return the space axes among some coordinates, unless a free end is not known from those."""
        box = self.problem.box
        is_open = self.problem.free_axes and box.span and "t" not in given
        return [k for k, name in enumerate(box.space_names) if name in given and not is_open]

    def removed(self, points: Tensor, axes: Sequence[int]) -> Tensor:
        """Tell which points a cut takes away, as far as some space axes decide that."""
        problem, removed = self.problem, torch.zeros(len(points), dtype=torch.bool, device="cpu")
        if len(axes) == problem.box.space_dimension:
            return problem.box.removed(points, ROUNDED)
        for cut in problem.cuts if len(problem.subsystems) > 1 else ():
            if set(problem.axes_in(cut.condition)) <= set(axes):
                removed |= cut.depth(points).distance > ROUNDED
        return removed

    def excludes(self, values: Mapping[str, Tensor], count: int, counts: Counter[str] | None = None) -> Tensor:
        """Tell which points lie outside in any way, and add to the `counts` of each way."""
        excluded = torch.zeros(count, dtype=torch.bool, device="cpu")
        for words, rows in self.outside(values, count).items():
            excluded |= rows
            if counts is not None:
                counts[words] += int(rows.sum())
        return excluded

    def unreached(self, t: Tensor) -> Tensor:
        """Tell which times a run has not come to."""
        if self.reached is None or self.reached == self.problem.end_time:
            return torch.zeros_like(t, dtype=torch.bool)
        return (-1 if self.problem.backward else 1) * (t - self.reached) > ROUNDED * duration_of(self.problem.span)

    def off_tables(self, formulas: Sequence[Expr], points: Tensor) -> Iterator[tuple[Symbol, Tensor, str]]:
        """Yield each table's symbol in the formulas with the points that lie beyond its rows, and words for that.

        The tables of the equations and conditions have been checked when those were read.
        """
        functions = self.problem.scope.functions
        for name, index in algebra.jets_in(formulas, list(functions)) if functions else ():
            table = functions[name]
            if isinstance(table, TableDefinition) and not algebra.jets_in(self.problem.expressions, [name]):
                nodes, x = table.nodes.sort(0).values, points[:, list(table.axes)]
                slack = nodes.diff(dim=0).amax(0) / 2
                if (beyond := ((x < nodes[0] - slack) | (x > nodes[-1] + slack)).any(1)).any():
                    yield algebra.jet(name, index), beyond, f"where the table {name} has no rows"

    def _off_axis(self, axis: Axis, x: Tensor) -> Tensor:
        lower, upper = axis.shown
        slack = ROUNDED * (upper - lower)
        if self.problem.eigenvalue:  # A mode is known everywhere, since it has faded beyond any far walls.
            is_open = [(self.problem.coordinates.index(axis.name), side) in self.problem.infinite for side in (0, 1)]
            return ((x < axis.lower - slack) & (not is_open[0])) | ((x > axis.upper + slack) & (not is_open[1]))
        if axis.focus and self.problem.box.focal_point is not None:
            lower, upper = axis.focus
        return (x < lower - slack) | (x > upper + slack)


def beyond_ends(axis: Axis, x: Tensor) -> Tensor:
    """Tell which values lie outside an axis by more than rounding."""
    slack = ROUNDED * (axis.upper - axis.lower)
    return (x < axis.lower - slack) | (x > axis.upper + slack)


def range_words(axis: Axis, value: float) -> str:
    """Say that a value lies outside a range."""
    return f"{axis.name} = {value:g} lies outside its range [{axis.lower:g}, {axis.upper:g}]"


def in_words(counts: Counter[str], total: int) -> str:
    """Say how many of the points lie outside, and in which ways."""
    return ", and ".join(f"{count} of {total} points lie {words}" for words, count in counts.items())


def warn_of_outside(counts: Counter[str], total: int, stacklevel: int) -> None:
    """Say once that these points get NaN, if there are any."""
    if counts:
        advice = "They get NaN; extrapolate=True or --extrapolate gives the network's values there"
        warnings.warn(f"{in_words(counts, total)}. {advice}", OutsideDomainWarning, stacklevel=stacklevel + 1)
