"""What is asked of a table, and what it gives."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lightning_pmsm.errors import shorten
from lightning_pmsm.tables.labels import TIME
from lightning_pmsm.tables.timestamps import Origin

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Wanted:
    """The columns that are asked of a table."""

    required: Sequence[str]
    optional: Sequence[str] = ()
    gaps: bool = False
    """Whether a cell of an optional column may be empty. It is then read as NaN."""
    time: str = TIME
    """The one column that may hold timestamps."""
    bare_order: Sequence[str] = ()
    """The columns of a table without a header, if they are not all the required and optional ones."""

    @property
    def names(self) -> list[str]:
        return [*self.required, *self.optional]


class Columns(dict[str, Array]):
    """Columns of one length by name, with what their file said about them."""

    def __init__(self, columns: Mapping[str, Array] | Iterable[tuple[str, Array]] = ()) -> None:
        super().__init__(columns)
        self.path = ""
        self.labels: dict[str, str] = {}
        """The label that each had in a text file or a sheet, without its unit."""
        self.units: dict[str, str] = {}
        self.quantities: dict[str, Sequence[str]] = {}
        """The names under which a column's unit is looked up in the problem, if not just its own."""
        self.time_origin: Origin | None = None
        """The instant that is t = 0, if the time was given by timestamps."""
        self.remarks: tuple[str, ...] = ()
        """What the user should know about how they were read."""

    @property
    def label(self) -> str:
        """The table's name in messages."""
        return shorten(self.path, 300) or "table"

    def renamed(self, names: Mapping[str, str]) -> "Columns":
        """Return those that are among the keys, in that order and under the new names."""
        new = Columns((to, self[name]) for name, to in names.items() if name in self)
        new.path, new.time_origin, new.remarks = self.path, self.time_origin, self.remarks
        for key in ("labels", "units", "quantities"):
            setattr(new, key, {names[name]: text for name, text in getattr(self, key).items() if name in names})
        return new

    def stacked(self) -> Array:
        """Return the values (n, columns)."""
        return np.stack(list(self.values()), 1)

    def as_lists(self) -> dict[str, list[float | None]]:
        """Return the columns as lists, with None where there is no measurement."""
        return {name: np.where(np.isnan(column), None, column).tolist() for name, column in self.items()}  # type: ignore[call-overload]
