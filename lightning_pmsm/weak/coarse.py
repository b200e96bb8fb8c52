"""The coarse solution of a steady problem, on ever more splines whose knots follow it, at one or many settings."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

import torch
from torch import Tensor

from lightning_pmsm.analysis.unknowns import with_a_start
from lightning_pmsm.geometry.random import sobol
from lightning_pmsm.grid.answer import GridReport
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.seeds import start_values
from lightning_pmsm.symbolic.basis import autograd_jets
from lightning_pmsm.weak import knots
from lightning_pmsm.weak.continuation import Continuation, Reached
from lightning_pmsm.weak.form import NoWeakFormError
from lightning_pmsm.weak.galerkin import Fields, Galerkin, SplineFields
from lightning_pmsm.weak.splines import Splines

_PER_FIELD, _MOST_UNKNOWNS = {2: 600, 3: 900}, 3000
"""The last round has so many splines for each field in two and three dimensions, and with ranges half as many."""
_ROUNDS, _ROUNDS_NEARBY = (0.25, 0.25, 0.5, 1.0), (0.5, 1.0)
"""The rounds have these shares of them, from the first fields and from the solution at another setting."""
_SOLVES = 40
"""A round on a quarter of the splines may take so many linear solves, and a larger one fewer in proportion."""
UNRESOLVED = 0.5
"""If the last two rounds differ by this share of a field's variation, that is flat or the splines do not hold it."""
_SETTINGS_PER_RANGE, _MOST_SETTINGS = 10, 48
_WORK_PER_UNKNOWN = {2: 1 / 1000, 3: 1 / 150}
"""The work of a linear solve, with its assembly."""


@dataclass(frozen=True)
class CoarseSolution:
    """The coefficients of each field's splines at a `setting`."""

    setting: tuple[float, ...]
    splines: Splines
    coefficients: list[list[float]]
    errors: list[float]
    """How far each field is from that of the round before, in shares of its variation."""

    @property
    def fields(self) -> SplineFields:
        return SplineFields(self.splines, torch.tensor(self.coefficients, dtype=torch.float64))


@dataclass(frozen=True, kw_only=True)
class SplineReport(GridReport):
    """What a run keeps of its coarse solutions. Its error is the largest difference between the last two rounds."""

    solutions: tuple[CoarseSolution, ...]


def first_fields(problem: Problem) -> Fields:
    """Return the user's guess, with the typical value on the walls for any field that has none."""
    return partial(autograd_jets, start_values(with_a_start(problem), 0))


def settings_of(problem: Problem, count: int, seed: int) -> list[tuple[float, ...]]:
    """Spread so many settings over any ranges, with Chebyshev's density."""
    if not problem.ranges:
        return [()]
    shares = (math.pi / 2 * sobol(count, len(problem.ranges), seed)).sin().square()
    positions = problem.box.spread(torch.nn.functional.pad(shares, (problem.box.space_dimension, 0)))
    return [tuple(row) for row in positions[:, problem.box.space_dimension :].tolist()]


def splines_for(problem: Problem) -> int:
    """Tell how many splines each field has in the last round."""
    count = min(_PER_FIELD[problem.box.space_dimension], _MOST_UNKNOWNS // len(problem.real_fields))
    return count // 2 if problem.ranges else count


def variations(system: Galerkin, values: Tensor) -> Tensor:
    """Return the standard deviation (F,) of values on the nodes in the domain."""
    shares = system.inside.weights / system.inside.weights.sum()
    return (shares @ (values - shares @ values).square()).sqrt()


class CoarseSolver:
    """It keeps the solutions that it has found, and starts from the nearest of them."""

    def __init__(self, problem: Problem, solutions: Sequence[CoarseSolution] = ()) -> None:
        self._problem, self.solutions = problem, list(solutions)
        self.solves, self.work = 0, 0.0

    def report(self) -> SplineReport:
        """Solve at the settings that training is to use."""
        for setting in settings_of(
            self._problem, min(_SETTINGS_PER_RANGE * len(self._problem.ranges), _MOST_SETTINGS), 0
        ):
            self.solutions.append(self.solved(setting))
        error = max(error for found in self.solutions for error in found.errors if error < UNRESOLVED)
        cells = [len(line.breaks) - 1 for line in self.solutions[0].splines.lines]
        return SplineReport(cells, self.solves, self.work, error, 0.0, solutions=tuple(self.solutions))

    def solved(self, setting: tuple[float, ...]) -> CoarseSolution:
        """Solve at a setting, or raise a NoWeakFormError."""
        for start, rounds in self._starts(setting):
            *_, (_, before), (system, last) = self._rounds(setting, start, rounds)
            if last.share == 1 and system.holds(last.fields):
                values, earlier = (system.jets(reached.fields)[0][0] for reached in (last, before))
                errors = (variations(system, values - earlier) / variations(system, values)).nan_to_num(1, 1)
                if errors.min() >= UNRESOLVED:
                    raise NoWeakFormError("coarse splines do not hold its solution")
                return CoarseSolution(
                    setting, system.splines, cast(SplineFields, last.fields).coefficients.tolist(), errors.tolist()
                )
        raise NoWeakFormError(f"continuation ends at {last.share:.0%} of the way to its data")

    def _starts(self, setting: tuple[float, ...]) -> Iterator[tuple[Reached, Sequence[float]]]:
        if self.solutions:
            lengths = self._problem.box.lengths[self._problem.box.space_dimension :]
            places = torch.tensor([known.setting for known in self.solutions], dtype=torch.float64)
            nearest = int(((places - places.new_tensor(setting)) / places.new_tensor(lengths)).norm(dim=1).argmin())
            yield Reached(self.solutions[nearest].fields, 1.0), _ROUNDS_NEARBY
        yield Reached(first_fields(self._problem), 0.0), _ROUNDS

    def _rounds(
        self, setting: tuple[float, ...], reached: Reached, rounds: Sequence[float]
    ) -> Iterator[tuple[Galerkin, Reached]]:
        problem, system, first = self._problem, None, first_fields(self._problem)
        for share in rounds:
            count = round(share * splines_for(problem))
            if system and system.holds(reached.fields):
                splines = knots.adapted(system, cast(SplineFields, reached.fields), count)
            else:
                splines = knots.first_splines(problem, setting, count)
            continuation = Continuation(system := Galerkin(problem, splines, setting), first)
            reached = continuation.advanced(reached, round(_SOLVES * _ROUNDS[0] / share))
            self.solves += continuation.solves
            self.work += (
                continuation.solves * count * len(problem.real_fields) * _WORK_PER_UNKNOWN[problem.box.space_dimension]
            )
            yield system, reached
