"""Arguments that several commands share."""

import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from lightning_pmsm.errors import InputError, located, unknown
from lightning_pmsm.files import new_output
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.results.choices import checked_times
from lightning_pmsm.results.formulas import parser_for
from lightning_pmsm.results.grid import assignments
from lightning_pmsm.results.loading import load
from lightning_pmsm.results.solution import Solution
from lightning_pmsm.symbolic.tokens import normalised
from lightning_pmsm.tables.writing import OUTPUT_SUFFIXES, write_table, write_text_table


def loaded(arguments: Namespace, run: Path | None = None) -> Solution:
    """Load a run's solution, with any --mode, and the ranges that --at gives values to. Warn if it is unfinished."""
    solution = load(run := run or arguments.run, network=arguments.targets)
    if not solution.finished:
        warnings.warn(f"{run} has not finished training; pmsm resume continues it", stacklevel=1)
    with located("--mode"):
        solution = solution if (index := vars(arguments).get("mode")) is None else solution.mode(index)
    with located("--at"):
        return solution.at(
            **values_in(vars(arguments).get("at", ()), solution.problem, solution.problem.box.range_names, "range")
        )


def values_in(
    words: Sequence[str], problem: Problem, names: Sequence[str], kind: str = "coordinate"
) -> dict[str, float]:
    """Read words such as x=0.5, whose values may be constant formulas."""
    return {name: parser_for(problem).constant(value) for name, value in assignments(words, names, kind).items()}


def checked_output(arguments: Namespace, suffixes: Sequence[str]) -> Path:
    """Return the path of -o, if it has one of the suffixes and may be written."""
    if arguments.output.suffix.lower() not in suffixes:
        raise InputError(f"{arguments.output}: {unknown('file type', arguments.output.suffix, suffixes)}")
    return new_output(arguments.output, arguments.force)


def table_output(arguments: Namespace) -> Path | None:
    """Return the checked path of a table, or None for standard output."""
    return arguments.output and checked_output(arguments, OUTPUT_SUFFIXES)


def deliver(output: Path | None, header: Sequence[str], parts: Sequence[NDArray[Any]]) -> None:
    """Write a table to its file, or to standard output."""
    if output:
        write_table(output, header, parts)
        print(f"wrote {len(parts[0]):,} rows to {output}", file=sys.stderr)
    else:
        write_text_table(sys.stdout, header, parts)


def listed(words: Sequence[str]) -> list[str]:
    """Split words at the commas that stand outside parentheses."""
    return [normalised(part) for word in words for part in re.split(r",(?![^(]*\))", word) if part.strip()]


def chosen_times(words: Sequence[str], problem: Problem, most: int = 1000) -> list[float]:
    """Read and check the times given with --times."""
    with located("--times"):
        return checked_times([parser_for(problem).constant(word) for word in listed(words)], problem, most)
