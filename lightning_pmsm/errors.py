"""The errors that a user is meant to read."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A file, setting or argument is wrong. The command line exits with 2."""


class TrainingError(RuntimeError):
    """Training cannot go on. The command line exits with 1."""


class Interrupted(KeyboardInterrupt):
    """A signal stopped training after its state was saved."""

    def __init__(self, signal_number: int, message: str) -> None:
        super().__init__(message)
        self.signal_number = signal_number


def shorten(value: object, length: int = 80) -> str:
    """One printable line of a user's text, for quoting in a message."""
    text = str(value)
    line = "".join(c if c.isprintable() else " " for c in text[:length])
    return line + "..." * (len(text) > length)


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """An error for a name that is not among `known`, with the nearest one that is."""
    text, choices = shorten(name), sorted(known)
    if not choices:
        return InputError(f"unknown {kind} '{text}'; there are none to choose from")
    nearest = max(choices, key=lambda c: difflib.SequenceMatcher(None, text.lower(), c.lower()).ratio())
    listing = f" (known: {', '.join(choices)})" if len(choices) <= 16 else ""
    return InputError(f"unknown {kind} '{text}'; did you mean '{nearest}'?{listing}")


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put a file or key in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
