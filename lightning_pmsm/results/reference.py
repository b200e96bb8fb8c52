"""Reference data to compare a solution with: a table, or fields on a grid."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_pmsm.errors import InputError, located, unknown
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.results.formulas import defined_names
from lightning_pmsm.tables.arrays import (
    SUFFIXES,
    UNNAMED,
    Array,
    as_numbers,
    flattened,
    part_names,
    read_arrays,
    require_table,
    with_parts,
)
from lightning_pmsm.tables.columns import Columns, Wanted
from lightning_pmsm.tables.labels import TIME, match_names
from lightning_pmsm.tables.sheets import opened_sheet

_Arrays = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Reference:
    """Reference values (n, fields) at n points."""

    points: Array
    values: Array
    fields: tuple[str, ...]
    sources: dict[str, str]
    """The column or array that each of the problem's names was read from."""


def read_reference(
    path: Path, problem: Problem, names: Mapping[str, str] | None = None, axes: Sequence[str] | None = None
) -> Reference:
    """Read a reference. `names` maps the problem's names to the file's; `axes` orders the axes of gridded fields."""
    return _read(path, problem, problem.real_outputs, dict(names or {}), axes)


def reference_for(problem: Problem, path: Path, names: Mapping[str, str], axes: Sequence[str] | None) -> Reference:
    """Read the fields, and any definitions in `names`. A file without a field is searched for definitions instead."""

    def read(compared: Sequence[str]) -> Reference:
        return _read(path, problem, compared, dict(names), axes)

    def definitions_by_name() -> Reference | None:
        # Columns are matched in any letter case, so a parameter T could take the column of the time.
        taken = {name.casefold() for name in (*problem.coordinates, *problem.real_outputs)}
        if candidates := [name for name in defined if name.casefold() not in taken]:
            with suppress(InputError):
                found = read(candidates)
                return found if all(found.sources[name] == name for name in found.fields) else None
        return None

    defined = defined_names(problem)
    for vector in (vector for vector in problem.vectors if vector in names):
        numbered = {name: f"{names[vector]}{k}" for k, name in enumerate(problem.vectors[vector], 1)}
        names = numbered | {name: source for name, source in names.items() if name != vector}
    for field in (field for field in problem.complex_fields if field in names):
        names = {name: source for name, source in names.items() if name != field} | dict(
            zip(part_names(field), part_names(names[field]), strict=True)
        )
    if chosen := [name for name in names if name in defined]:
        return read([*problem.real_outputs, *chosen])
    if any(name in problem.real_outputs for name in names):
        return read(problem.real_outputs)
    try:
        reference = read(problem.real_outputs)
    except InputError:
        if found := definitions_by_name():
            return found
        raise
    # A file's only grid is paired with the only field whatever its name, but a definition's name says otherwise.
    mistaken = all(reference.sources[field] in defined for field in reference.fields)
    return (definitions_by_name() if mistaken else None) or reference


def _read(
    path: Path, problem: Problem, fields: Sequence[str], given: dict[str, str], axes: Sequence[str] | None
) -> Reference:
    coordinates = problem.coordinates
    with located(path):
        if path.suffix.lower() in SUFFIXES:
            arrays = with_parts(read_arrays(path), [*fields, *given.values()])
            if UNNAMED in arrays:
                sources = {name: name for name in (*coordinates, *fields)}
                columns = Columns(
                    zip(sources, require_table(arrays[UNNAMED], list(sources)).T.astype(float), strict=True)
                )
            else:
                sources = _sources(arrays, coordinates, fields, given)
                named = {name: _array(arrays, source) for name, source in sources.items()}
                columns = as_numbers(_tabled(named, coordinates, axes), sources)
        else:
            labels = {given.get(name, name): name for name in (*coordinates, *fields)}
            if len(labels) < len(coordinates) + len(fields):
                raise InputError("--names gives the same column to two names")
            required, optional = list(labels)[: len(coordinates)], list(labels)[len(coordinates) :]
            with opened_sheet(path, wanted := Wanted(required, optional, time=given.get(TIME, TIME))) as sheet:
                columns = sheet.read(wanted).renamed(labels)
            sources = {name: label for label, name in labels.items() if name in columns}
        if len(sources) == len(coordinates):
            raise InputError(f"the column '{fields[0]}' is missing; add it, or name it with --names {fields[0]}=COLUMN")
        require_table(columns.stacked(), list(sources))
    columns.path = str(path)
    problem.conventions.adopt([columns])
    table, count = columns.stacked(), len(coordinates)
    return Reference(table[:, :count], table[:, count:], tuple(sources)[count:], sources)


def _array(arrays: _Arrays, source: str) -> NDArray[Any]:
    """Return an array by name, or a part of a complex one: uu.real, uu.imag."""
    name, _, part = source.rpartition(".")
    if name in arrays and part in ("real", "imag"):
        return getattr(arrays[name], part)
    if source not in arrays:
        raise unknown("array", source, arrays)
    if np.iscomplexobj(array := arrays[source]):
        if np.abs(array.imag).max() > 1e-9 * np.abs(array).max():
            raise InputError(f"'{source}' is complex; choose a part with --names, as in {source}.real or {source}.imag")
        return array.real
    return array


def _sources(
    arrays: _Arrays, coordinates: Sequence[str], fields: Sequence[str], given: dict[str, str]
) -> dict[str, str]:
    """Find each name's array: as given, else by name, else the only array left with the right kind of shape."""
    wanted = (*coordinates, *fields)
    labels = [label for label in arrays if label not in given.values()]
    matched = match_names([name for name in wanted if name not in given], labels)
    sources = given | {name: labels[k] for name, k in matched.items()}
    unused = [label for label in labels if label not in sources.values() and arrays[label].size > 1]
    vectors = [label for label in unused if arrays[label].squeeze().ndim == 1]
    blocks = [label for label in unused if label not in vectors]
    unnamed = [name for name in coordinates if name not in sources]
    if len(unnamed) == len(vectors) == 1 and (blocks or any(field in sources for field in fields)):
        sources[unnamed.pop()] = vectors[0]
    if len(blocks) == 1 and not any(field in sources for field in fields):
        if len(fields) == 1:
            sources[fields[0]] = blocks[0]
        elif len(fields) == 2 and np.iscomplexobj(arrays[blocks[0]]):
            sources |= {fields[0]: f"{blocks[0]}.real", fields[1]: f"{blocks[0]}.imag"}
    if unnamed or not any(field in sources for field in fields):
        listing = ", ".join(f"{label} {array.shape}" for label, array in arrays.items()) or "no numbers"
        name = (*unnamed, *fields)[0]
        raise InputError(
            f"cannot tell which array is '{name}'; say so with --names {name}=ARRAY. The file has {listing}"
        )
    return {name: sources[name] for name in wanted if name in sources}


def _tabled(arrays: _Arrays, coordinates: tuple[str, ...], axes: Sequence[str] | None) -> _Arrays:
    """Make a table from arrays of one shape, or from a vector for each coordinate and fields on their grid."""
    if any(arrays[c].squeeze().ndim > 1 for c in coordinates) or len({a.squeeze().shape for a in arrays.values()}) == 1:
        return flattened(arrays)
    sizes = {c: arrays[c].size for c in coordinates if arrays[c].size > 1}
    if axes is not None and sorted(a for a in axes if a in sizes or a not in coordinates) != sorted(sizes):
        raise InputError(f"--axes must name each of {', '.join(sizes)} once, in the order of the fields' axes")
    columns = dict(zip(coordinates, np.meshgrid(*(arrays[c].ravel() for c in coordinates), indexing="ij"), strict=True))
    for name in list(arrays)[len(coordinates) :]:
        values = arrays[name].squeeze()
        grid = ", ".join(f"{c} has {size}" for c, size in sizes.items())
        if sorted(values.shape) != sorted(sizes.values()):
            raise InputError(f"'{name}' has shape {values.shape}, which does not fit the grid: {grid} values")
        if axes is None and len(set(values.shape)) < values.ndim:
            raise InputError(
                f"the axes of '{name}' cannot be told apart ({grid} values); "
                f"give their order, as in --axes {','.join(sizes)}"
            )
        by_size = {size: c for c, size in reversed(sizes.items())}
        order = [a for a in axes if a in sizes] if axes else [by_size[n] for n in values.shape]
        if tuple(sizes[c] for c in order) != values.shape:
            raise InputError(
                f"'{name}' has shape {values.shape}, which does not fit --axes {','.join(order)}: {grid} values"
            )
        columns[name] = values.transpose([order.index(c) for c in sizes])
    return flattened(columns)
