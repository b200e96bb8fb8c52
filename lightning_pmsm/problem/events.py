"""Events: a run stops, or a parameter gets a new value, when a condition on the solution becomes true.

Such a parameter is a further field without a space axis. Its equation is p_t = 0, and an event makes it jump.
"""

import itertools
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from sympy import Expr

from lightning_pmsm.errors import InputError, located, shorten, unknown
from lightning_pmsm.problem.conditions import is_word, listed
from lightning_pmsm.problem.source import entries_of
from lightning_pmsm.symbolic.parser import Parser
from lightning_pmsm.symbolic.switches import is_condition
from lightning_pmsm.symbolic.tokens import normalised, sides

MAX_EVENTS = 32
_EXTREME = re.compile(r" *(maximum|minimum) *(\(.*\)) *([<>]=?)([^<>]*)", re.DOTALL)


class Event(NamedTuple):
    """When its `condition` becomes true, some parameters get these values. One that sets none stops the run."""

    name: str
    when: str
    """The condition as it is written."""
    condition: Expr
    values: Mapping[str, Expr]
    negated: bool = False
    """If so, it is true while its `condition` holds nowhere. Otherwise it is once that holds anywhere."""


def _entries(source: Mapping[str, Any]) -> Iterator[tuple[str, object, list[list[str]]]]:
    """Yield each event's name, its condition as it is written, and the two sides of each of its settings."""
    if len(entries := entries_of(source, "events")) > MAX_EVENTS:
        raise InputError(f"events: there are more than the limit of {MAX_EVENTS}")
    if entries and ("initial" not in source or "terminal" in source):
        raise InputError("events: only a problem that runs forward from initial data has any")
    for key in (key for key in ("ranges", "data", "controls") if entries and source.get(key)):
        raise InputError(
            f"events: a problem with {key} takes none. For a time, ask for the output first_time(condition)"
        )
    parameters = entries_of(source, "parameters")
    for name, entry in entries.items():
        with located(f"events.{shorten(name)}"):
            if not isinstance(entry, dict) or entry.keys() != {"when", "then"}:
                raise InputError('write {when: "u(x=0) < 0.2", then: stop}, or under then a new value, as in power = 0')
            actions = [] if is_word(entry["then"], "stop") else [text for _, text in listed("then", entry["then"])]
            settings = [[side.strip() for side in sides(str(text), places=True)] for text in actions]
            for text, setting in zip(actions, settings, strict=True):
                if len(setting) != 2:
                    raise InputError(f"then: '{shorten(text)}' sets no parameter; write stop, or NAME = value")
                if isinstance(parameters.get(normalised(setting[0]), []), list):
                    advice = "An event sets a number under parameters; fields stay continuous"
                    raise unknown("parameter", setting[0], list(parameters), advice)
        yield name, entry["when"], settings


def switched_parameters(source: Mapping[str, Any]) -> list[str]:
    """Name the parameters that events set."""
    return list(dict.fromkeys(name for *_, settings in _entries(source) for name, _ in settings))


def read_events(source: Mapping[str, Any], parser: Parser) -> tuple[Event, ...]:
    """Read the key `events`."""
    found = []
    for name, when, settings in _entries(source):
        with located(f"events.{shorten(name)}"):
            text, negated = _pointwise(str(when))
            if not is_condition(condition := parser.formula(text)) or condition.is_Number:
                raise InputError(f"when: write a comparison that can change, as in {parser.example_field} > 1")
            values = {own: parser.formula(value) for own, value in settings}
            found.append(Event(name, str(when), condition, values, negated))
    return tuple(found)


def _pointwise(when: str) -> tuple[str, bool]:
    """Return a condition at points, and whether it is negated. maximum(u) < 1 says that u >= 1 holds nowhere."""
    if not re.search(r"\b(maximum|minimum) *\(", when):
        return when, False
    if not (parts := _EXTREME.fullmatch(when)) or not _is_one_bracket(parts[2]):
        raise InputError("when: compare one extreme with a level, as in maximum(u) < 1, and join nothing to that")
    negated = (parts[1] == "maximum") == parts[3].startswith("<")
    return f"{'not ' * negated}{parts[2]} {parts[3]} ({parts[4]})", negated


def _is_one_bracket(text: str) -> bool:
    return all(itertools.accumulate((letter == "(") - (letter == ")") for letter in text[:-1]))
