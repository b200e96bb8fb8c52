"""Solving from Python."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from lightning.pytorch import Callback
from torch import nn

from lightning_pmsm.config.compose import configure
from lightning_pmsm.config.problems import find_problem
from lightning_pmsm.config.settings import TARGET
from lightning_pmsm.errors import InputError
from lightning_pmsm.files import PathLike
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.results.loading import Definitions, load
from lightning_pmsm.results.solution import Solution
from lightning_pmsm.runs.resume import continuation
from lightning_pmsm.runs.run import Run


def solve(
    problem: Problem | PathLike,
    *,
    network: nn.Module | str | dict[str, Any] | None = None,
    callbacks: Sequence[Callback] | Mapping[str, Any] = (),
    **settings: Any,
) -> Solution:
    """Train on a problem, a problem file or a shipped problem's name, and leave a run folder.

    The keywords are those of `configure`. `network` and `callbacks` are your own objects, or else settings like the
    others.

    With the `problem` from the example of `Problem`, and a budget that is quick but not accurate:

    >>> quick = {"budget": "smoke", "figures": False, "progress": False}
    >>> solution = pmsm.solve(problem, run_dir="heat", **quick)
    >>> solution.finished
    True
    """
    own = network if isinstance(network, nn.Module) else None
    if network is not None and own is None:
        settings["network"] = network
    objects = _objects_among(callbacks, settings)
    configured = configure(**settings)
    if isinstance(problem, str | os.PathLike):
        problem = find_problem(problem)
    elif not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, a path or a name, not {type(problem).__name__}")
    return Run(problem, configured, own, objects).execute()


def resume(
    run: PathLike,
    *,
    until: float | None = None,
    run_dir: PathLike | None = None,
    definitions: Definitions | None = None,
    network: nn.Module | str | None = None,
    callbacks: Sequence[Callback] | Mapping[str, Any] = (),
    **settings: Any,
) -> Solution:
    """Continue a run from its checkpoint, or take a finished one further, into a new folder.

    `until` extends it in time, and a `tolerance` refines it. `definitions` and `network` are as for `load`.

    >>> pmsm.resume("heat", until=0.75, run_dir="longer").problem.time  # "heat" is from the example of `solve`
    (0.0, 0.75)
    """
    objects, network = _objects_among(callbacks, settings), network or settings.get(f"network.{TARGET}")
    if isinstance(network, str):
        settings[f"network.{TARGET}"] = network
    own = network if isinstance(network, nn.Module) else None
    continued = continuation(run, until, run_dir, definitions, own, settings, objects)
    return load(run, definitions=definitions, network=network) if continued is None else continued.execute()


def _objects_among(callbacks: Sequence[Callback] | Mapping[str, Any], settings: dict[str, Any]) -> list[Callback]:
    """Return callbacks that are objects. Those that are described for Hydra go to the settings."""
    if isinstance(callbacks, Mapping):
        settings["callbacks"] = callbacks
        return []
    objects: list[Callback] = [callbacks] if isinstance(callbacks, Callback) else list(callbacks)
    if not all(isinstance(callback, Callback) for callback in objects):
        raise InputError("callbacks: give a list of lightning.pytorch.Callback objects")
    return objects
