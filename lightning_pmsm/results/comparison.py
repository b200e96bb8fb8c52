"""Choosing what a reference file is compared with: the fields, or the problem's definitions."""

import copy
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from lightning_pmsm.errors import InputError
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.results.formulas import defined_names
from lightning_pmsm.results.reference import Reference, read_reference


def reference_for(problem: Problem, path: Path, names: Mapping[str, str], axes: Sequence[str] | None) -> Reference:
    """Read the fields, and any definitions in `names`. A file without a field is searched for definitions instead."""

    def read(compared: Sequence[str]) -> Reference:
        # The reader looks for a problem's outputs, so it is given a copy in which those are the names to compare.
        stand_in = copy.copy(problem)
        stand_in.fields, stand_in.unknowns = tuple(compared), ()
        return read_reference(path, stand_in, names, axes)

    def definitions_by_name() -> Reference | None:
        # Columns are matched in any letter case, so a parameter T could take the column of the time.
        taken = {name.casefold() for name in (*problem.coordinates, *problem.outputs)}
        if candidates := [name for name in defined if name.casefold() not in taken]:
            with suppress(InputError):
                found = read(candidates)
                return found if all(found.sources[name] == name for name in found.fields) else None
        return None

    defined = defined_names(problem)
    if chosen := [name for name in names if name in defined]:
        return read([*problem.outputs, *chosen])
    if any(name in problem.outputs for name in names):
        return read(problem.outputs)
    try:
        reference = read(problem.outputs)
    except InputError:
        if found := definitions_by_name():
            return found
        raise
    # A file's only grid is paired with the only field whatever its name, but a definition's name says otherwise.
    mistaken = all(reference.sources[field] in defined for field in reference.fields)
    return (definitions_by_name() if mistaken else None) or reference
