"""How many draws, settings or points a user may ask for."""

from lightning_pmsm.errors import InputError, shorten, whole_number
from lightning_pmsm.memory import available_memory


def checked_count(name: str, value: object, least: int, most: int) -> int:
    """Return a count as an int, or refuse it."""
    if (count := whole_number(name, value, least)) > most:
        raise InputError(f"{name} must be at most {most:,}, not {shorten(count)}")
    return count


def require_room(what: str, numbers: int, advice: str = "ask for fewer") -> None:
    """Refuse something unless the free memory holds so many numbers."""
    if 8 * numbers > available_memory():
        raise InputError(f"{what} does not fit in memory; {advice}")
