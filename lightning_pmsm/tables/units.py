"""Units as people write them in a header, converted by Pint."""

import re
from functools import cache
from typing import Any

from lightning_pmsm.errors import InputError, shorten

_SPELLINGS = (
    (r"^(?:[°o]|deg(?:rees?)?\.?)? ?([CF])$", r"deg\1"),  # In a header, C is far more often Celsius than coulomb.
    (r"^°K$|^Kelvin$", "K"),
    (r"^Celsius$", "degC"),
    (r"/([^/()]+?)[ .·*]?K$", r"/(\1*K)"),  # W/m2K
    (r"(?<=[^\W\d])(-?[0-9])(?![^\W\d])", r"^\1"),  # kg/m3, s-1
)
_POWER_OF_A_NUMBER = re.compile(r"[\d.][\s)]*(\^|\*\*|[²³¹⁰-⁻]|squared|cubed)")
"""Pint would compute 9^9^9^9."""


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


@cache
def _parsed(text: str) -> Any:
    """Return Pint's unit, or None if the text is none, as in `T (top)`."""
    for spelling, meaning in _SPELLINGS:
        text = re.sub(spelling, meaning, text)
    try:
        return None if len(text) > 60 or _POWER_OF_A_NUMBER.search(text) else _registry().Unit(text)
    except Exception:  # Pint lets the errors of Python's tokenizer and arithmetic through.
        return None


def is_unit(text: str) -> bool:
    return bool(text) and _parsed(text) is not None


def is_coherent(unit: str) -> bool:
    """Tell whether a unit is of the size that the SI gives its dimension, as W and °C are, and min and mm are not."""
    return bool(abs(_registry().get_base_units(_parsed(unit), check_nonmult=False)[0] - 1) < 1e-12)


def is_like(first: str, second: str) -> bool:
    """Tell whether two texts are units of one dimension."""
    return is_unit(first) and is_unit(second) and bool(_parsed(first).is_compatible_with(_parsed(second)))


def differ_in_size(first: str, second: str) -> bool:
    """Tell whether two texts are different units of one dimension, as mm and m are, and K and °C."""
    return first != second and is_like(first, second) and bool(abs(converted(1.0, first, second) - 1) > 1e-12)


def converted(values: Any, unit: str, wanted: str) -> Any:
    """Return numbers that are in one unit in another."""
    if unit == wanted:
        return values
    for text in (unit, wanted):
        if not is_unit(text):
            raise InputError(f"'{shorten(text)}' is no known unit, so {shorten(unit)} cannot become {shorten(wanted)}")
    if not _parsed(unit).is_compatible_with(_parsed(wanted)):
        raise InputError(f"{shorten(unit)} cannot be converted to {shorten(wanted)}")
    return _registry().convert(values, _parsed(unit), _parsed(wanted))
