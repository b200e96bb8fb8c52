"""Finding a problem by name or path, and overriding its keys."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning_pmsm.config.compose import CONF, options
from lightning_pmsm.errors import InputError, located, unknown
from lightning_pmsm.files import PathLike
from lightning_pmsm.plain_yaml import parse_yaml, read_yaml
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.problem.source import KEYS
from lightning_pmsm.symbolic.tokens import normalised


def find_problem(source: PathLike, overrides: Mapping[str, Any] | None = None) -> Problem:
    """Load a shipped problem by name, or a file by path, with overrides such as {"parameters.alpha": 0.01}."""
    name = os.fspath(source)
    if name in options("problem"):
        path = CONF / "problem" / f"{name}.yaml"
    elif (path := Path(name)).name == name and not path.suffix and not path.exists():
        raise unknown("problem", name, options("problem"))
    with located(name):
        data = read_yaml(path)
        if isinstance(data, dict):
            for key, value in (overrides or {}).items():
                with located(f"problem.{key}"):
                    _override(data, key, parse_yaml(value) if isinstance(value, str) else value)
        return Problem.from_dict(data, path.stem, path.parent)


def _override(data: dict[str, Any], key: str, value: Any) -> None:
    section, dot, entry = key.partition(".")
    if section not in KEYS:
        raise unknown("key", section, KEYS)
    if not dot:
        data[section] = value
        return
    entries = data.get(section) or {}
    if not isinstance(entries, dict):
        raise InputError(f"{section} has no entries; set it whole, as in problem.{section}=...")
    spelled = {normalised(name): name for name in entries}
    if section != "boundary" and normalised(entry) not in spelled:
        raise unknown(f"entry of {section}", entry, entries)
    data[section] = entries | {spelled.get(normalised(entry), entry): value}
