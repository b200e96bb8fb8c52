"""The errors that a user is meant to read."""

import difflib
import numbers
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

_ALIKE = 0.75
"""A word and its misspelling have at least this share of their letters in common."""
_MOST_LISTED, _MOST_LISTED_WITH_GUESS = 100, 16


class InputError(ValueError):
    """A file, setting or argument is wrong. The command line exits with 2.

    >>> pmsm.configure(method="psmm")
    Traceback (most recent call last):
    lightning_pmsm.errors.InputError: unknown method 'psmm'; did you mean 'pmsm'? ...
    """


class TrainingError(RuntimeError):
    """Training cannot go on. The command line exits with 1.

    >>> pmsm.solve(problem.replace(equations="u_t = 0.1*u_xx + log(u - 5)"), **quick)  # as in the example of `solve`
    Traceback (most recent call last):
    lightning_pmsm.errors.TrainingError: ...
    """


class Interrupted(KeyboardInterrupt):
    """A signal stopped training after its state was saved."""

    def __init__(self, signal_number: int, message: str) -> None:
        super().__init__(message)
        self.signal_number = signal_number


def shorten(value: object, length: int = 80) -> str:
    """Return one printable line of a user's text, for quoting in a message."""
    text = str(value)
    line = "".join(c if c.isprintable() else " " for c in text[:length])
    return f"{line}..." if len(text) > length else line


def nearest(name: str, known: Iterable[str]) -> str | None:
    """Return the one of `known` that `name` may be a misspelling of, if any."""
    scores = {choice: _likeness(name.casefold(), choice.casefold()) for choice in sorted(known)}
    return max((choice for choice in scores if scores[choice] >= _ALIKE), key=scores.__getitem__, default=None)


def _likeness(typed: str, choice: str) -> float:
    """Score two words' likeness, up to one. In words of one or two letters, any difference makes another word."""
    if typed == choice or min(len(typed), len(choice)) < 3:
        return float(typed == choice)
    ratio = difflib.SequenceMatcher(None, typed, choice).ratio()
    slips = sum(a != b for a, b in zip(typed, choice, strict=True)) if len(typed) == len(choice) else len(typed)
    one_slip = (slips == 1 and "_" not in typed) or (slips == 2 and sorted(typed) == sorted(choice))
    part = min(len(typed), len(choice)) > 3 and (typed.startswith(choice) or choice.startswith(typed))
    return max(ratio, _ALIKE) if one_slip or part or choice.endswith(f".{typed}") else ratio


def unknown(kind: str, name: object, known: Iterable[str], advice: str = "") -> InputError:
    """Make an error for a name that is not among `known`, with the one that it misspells, or else with all of them."""
    text, choices = shorten(name), sorted(known)
    if not choices:
        return InputError(f"unknown {kind} '{text}'; there are none to choose from")
    guess = nearest(text, choices)
    message = f"unknown {kind} '{text}'" + (f"; did you mean '{guess}'?" if guess else "")
    if len(choices) <= (_MOST_LISTED if guess is None else _MOST_LISTED_WITH_GUESS):
        message += f" (known: {', '.join(choices)})"
    return InputError(f"{message}{'' if message.endswith('?') else '.'} {advice}" if advice else message)


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put a file or key in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def whole_number(name: str, value: object, least: int) -> int:
    """Return an argument as an int, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {shorten(value)}")
    return int(value)
