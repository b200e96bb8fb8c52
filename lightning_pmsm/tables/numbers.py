"""Numbers as people write them, with a decimal point or comma, and perhaps with their thousands set apart."""

import re
from collections.abc import Iterable, Mapping, Sequence

from lightning_pmsm.errors import InputError

_GROUPED = re.compile(
    r"[-+]?[1-9][0-9]{0,2}(?P<mark>[.,' ’\xa0\u2009\u202f])[0-9]{3}((?P=mark)[0-9]{3})*((?!(?P=mark))[.,][0-9]*)?"
)
NUMBER = re.compile(rf"[-+]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eEdD][-+]?[0-9]+)?|{_GROUPED.pattern}")
EITHER_WAY = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
"""1,200 and 1.200 are each 1200 in some countries, and 1.2 in others."""
_OTHER = {".": ",", ",": "."}


def _sign_shown(cell: str) -> str | None:
    """Return the decimal sign that a number's writer must have had, if it shows one."""
    if EITHER_WAY.fullmatch(cell) or not NUMBER.fullmatch(cell):
        return None
    grouped = _GROUPED.fullmatch(cell)
    return _OTHER.get(grouped["mark"] if grouped else "") or next((sign for sign in ".," if sign in cell), None)


def decimal_sign(
    columns: Mapping[str, Sequence[str]], rows: Sequence[int], other_cells: Iterable[str], delimiter: str
) -> str:
    """Return the decimal sign of columns of cells, whose `rows` have these numbers.

    It is the one that they show, or else that the other cells show. Failing both, it is the usual one for the
    delimiter, unless 1.200 stands among whole hundreds. Then the other sign is taken to set thousands apart, if it
    comes before a last zero that no decimal would need. Whatever is left is refused.
    """
    sign, doubtful = None, []
    for name, cells in columns.items():
        for row, cell in zip(rows, cells, strict=True):
            if found := EITHER_WAY.fullmatch(cell):
                doubtful.append((row, name, cell, found[1]))
            elif (shown := _sign_shown(cell)) and (sign := sign or shown) != shown:
                raise InputError(
                    f"row {row}, column '{name}': '{cell}' has the decimal sign '{shown}' where other numbers have "
                    f"'{sign}'; use one"
                )
    if sign or not doubtful:
        return sign or "."
    if len(signs := set(filter(None, map(_sign_shown, other_cells)))) == 1:
        return signs.pop()
    usual, marks = "," if delimiter == ";" else ".", {mark for *_, mark in doubtful}
    neighbours = (cell for name in {name for _, name, *_ in doubtful} for cell in columns[name])
    among_hundreds = any(re.fullmatch("[-+]?[1-9][0-9]{2}", cell) for cell in neighbours)
    if marks == {usual} and (delimiter == "," or not among_hundreds):
        return usual
    if marks == {_OTHER[usual]} and among_hundreds and any(cell.endswith("0") for _, _, cell, _ in doubtful):
        return usual
    row, name, cell, mark = doubtful[0]
    raise InputError(
        f"row {row}, column '{name}': '{cell}' could have a decimal sign or a thousands separator, and no other number "
        f"tells which; write {cell.replace(mark, '')} or {cell}0"
    )


def values_of(cells: Iterable[str], sign: str) -> list[float]:
    """Convert cells that match NUMBER, or are nan, given their decimal sign."""
    as_python = str.maketrans({sign: ".", "d": "e", "D": "e"} | dict.fromkeys(_OTHER[sign] + "' ’\xa0\u2009\u202f"))
    return [float(cell.translate(as_python)) for cell in cells]
