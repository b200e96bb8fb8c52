"""A problem with values in place of some of its ranges."""

from collections.abc import Callable, Mapping

from torch import Tensor

from lightning_pmsm.geometry.axes import with_columns
from lightning_pmsm.problem.definitions.callables import PythonDefinition
from lightning_pmsm.problem.problem import Problem, SavedProblem
from lightning_pmsm.problem.source import entries_of
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.values import Value, components


def at_setting(problem: Problem, setting: Mapping[str, float]) -> Problem:
    """Read a problem again with these ranges as parameters. It loses its outputs, measurements and sensitivities."""
    source, held = problem.as_written(), columns_of(problem, setting)
    definitions = {}
    for name, value in entries_of(source, "definitions").items():
        if isinstance(function := problem.scope.functions.get(name), PythonDefinition) and not function.lost:
            definitions[name] = _holding(function, held)
        elif name not in problem.names or not _is_sensitivity(problem.names[name], problem, held):
            definitions[name] = value
    changes: dict[str, object] = {
        "parameters": {**setting, **entries_of(source, "parameters")},
        "ranges": {entry.name: entry.written for entry in problem.ranges if entry.name not in setting} or None,
        "definitions": definitions,
        "outputs": None,
        "data": [] if problem.has_data else None,
    }
    fixed = SavedProblem.within(source | changes, problem.horizon)
    fixed.family = problem
    return fixed


def columns_of(problem: Problem, setting: Mapping[str, float]) -> dict[int, float]:
    """Return the values of a setting by their columns in a point."""
    return {problem.coordinates.index(name): value for name, value in setting.items()}


def _holding(definition: PythonDefinition, held: Mapping[int, float]) -> Callable[[Tensor], Tensor]:
    return lambda whole_points: definition(with_columns(whole_points, held))[:, 0]


def _is_sensitivity(value: Value, problem: Problem, held: Mapping[int, float]) -> bool:
    jets = algebra.jets_in(list(components(value).values()), problem.scope.fields)
    return any(axis in held for _, index in jets for axis in index)
