"""Points from a file of any supported kind."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from lightning_pmsm.errors import InputError, located, shorten
from lightning_pmsm.tables.arrays import SUFFIXES, as_numbers, flattened, read_arrays, require_table
from lightning_pmsm.tables.columns import Wanted
from lightning_pmsm.tables.conventions import Conventions
from lightning_pmsm.tables.labels import in_capitals, match_names
from lightning_pmsm.tables.sheets import opened_sheet


def read_points(
    path: Path, coordinates: Sequence[str], fields: Sequence[str] = (), conventions: Conventions | None = None
) -> NDArray[Any]:
    """Read points from a table or an array file. A field's column T is not the time, unless the header is X,T."""
    lookalikes = [field for field in fields if field.casefold() in map(str.casefold, coordinates)]
    with located(path):
        if path.suffix.lower() in SUFFIXES:
            labels, arrays = list(found := read_arrays(path)), list(found.values())
            places = match_names([*coordinates, *(() if in_capitals(labels, coordinates) else lookalikes)], labels)
            if missing := [name for name in coordinates if name not in places]:
                if "points" in found or (len(found) == 1 and not places):
                    return require_table(found.get("points", arrays[0]), coordinates)
                raise InputError(
                    f"the array '{missing[0]}' is missing; the file has {shorten(', '.join(labels)) or 'no numbers'}"
                )
            named = flattened({name: arrays[places[name]] for name in coordinates})
            columns = as_numbers(named, {name: labels[places[name]] for name in coordinates})
        else:
            with opened_sheet(path, Wanted(coordinates)) as sheet:
                if in_capitals(sheet.header(Wanted(coordinates)).labels, coordinates):
                    lookalikes = []
                columns = sheet.read(Wanted(coordinates, lookalikes, gaps=True, bare_order=coordinates))
        columns = columns.renamed({name: name for name in coordinates})
        require_table(columns.stacked(), coordinates)
    columns.path = str(path)
    (conventions or Conventions()).adopt([columns])
    return columns.stacked()
