"""Solving from Python."""

import os
from typing import Any

from torch import nn

from lightning_pmsm.config.compose import configure
from lightning_pmsm.config.problems import find_problem
from lightning_pmsm.errors import InputError
from lightning_pmsm.files import PathLike
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.results.loading import Definitions, load
from lightning_pmsm.results.solution import Solution
from lightning_pmsm.runs.resume import continuation
from lightning_pmsm.runs.run import Run


def solve(
    problem: Problem | PathLike, *, network: nn.Module | str | dict[str, Any] | None = None, **settings: Any
) -> Solution:
    """Train on a problem, a problem file or a shipped problem's name, and leave a run folder.

    The keywords are those of `configure`. `network` is your own module, or else a setting like the others.
    """
    own = network if isinstance(network, nn.Module) else None
    configured = configure(**settings, **({} if network is None or own is not None else {"network": network}))
    if isinstance(problem, str | os.PathLike):
        problem = find_problem(problem)
    elif not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, a path or a name, not {type(problem).__name__}")
    return Run(problem, configured, own).execute()


def resume(
    run: PathLike,
    *,
    until: float | None = None,
    run_dir: PathLike | None = None,
    definitions: Definitions | None = None,
    network: nn.Module | None = None,
    **settings: Any,
) -> Solution:
    """Continue a run from its checkpoint, or take a finished one further, into a new folder.

    `until` extends it in time, and a `tolerance` refines it. `definitions` and `network` are as for `load`.
    """
    continued = continuation(run, until, run_dir, definitions, network, settings)
    return load(run, definitions=definitions, network=network) if continued is None else continued.execute()
