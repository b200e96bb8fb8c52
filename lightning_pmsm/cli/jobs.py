"""Turning the words of a command line into problems and settings."""

from __future__ import annotations

import itertools
import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lightning_pmsm.config.compose import configure, is_verbatim, parse_overrides
from lightning_pmsm.config.settings import Settings
from lightning_pmsm.errors import InputError

if TYPE_CHECKING:
    from lightning_pmsm.problem.problem import Problem

_MAX_JOBS = 1000


@dataclass(frozen=True)
class Job:
    """One value for each key of a command line."""

    overrides: dict[str, Any]

    @cached_property
    def settings(self) -> Settings:
        return configure(**{key: value for key, value in self.overrides.items() if key.partition(".")[0] != "problem"})

    @cached_property
    def source(self) -> str:
        """The problem's name or path. The experiment paper_X is on the problem X."""
        default = (self.settings.experiment or "burgers2d").removeprefix("paper_")
        return str(self.overrides.get("problem", default))

    @cached_property
    def problem(self) -> Problem:
        source = self.source  # a bad setting is refused before torch loads
        from lightning_pmsm.config.problems import find_problem

        changes = {key.removeprefix("problem."): v for key, v in self.overrides.items() if key.startswith("problem.")}
        return find_problem(source, changes)

    def words(self) -> list[str]:
        """Return a command line that gives this job again."""
        return [
            f"{key}={value if isinstance(value, str) and is_verbatim(key) else json.dumps(value, ensure_ascii=False)}"
            for key, value in self.overrides.items()
        ]


def _is_problem_file(word: str) -> bool:
    """Tell whether a word names a problem file. A path may hold '=' too."""
    return word.lower().endswith((".yaml", ".yml")) and len(word) < 250 and Path(word).is_file()


def jobs_from(words: Sequence[str], sweep: bool = False) -> tuple[list[Job], list[str]]:
    """Return the jobs that the words ask for, and the keys in which they differ. A word without '=' is a file."""
    files = [word for word in words if "=" not in word or _is_problem_file(word)]
    values = parse_overrides([word for word in words if word not in files], sweep)
    if files and ("problem" in values or (len(files) > 1 and not sweep)):
        raise InputError(f"'{files[-1]}' is a second problem; name one, and write settings as key=value")
    values = {"problem": files} | values if files else values
    combinations = list(itertools.islice(itertools.product(*values.values()), _MAX_JOBS + 1))
    if not 0 < len(combinations) <= _MAX_JOBS:
        raise InputError(f"a sweep must have between 1 and the limit of {_MAX_JOBS} jobs")
    jobs = [Job(dict(zip(values, combination, strict=True))) for combination in combinations]
    return jobs, [key for key, choices in values.items() if len(choices) > 1]
