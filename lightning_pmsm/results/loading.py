"""Loading a run folder's problem and solution."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import nn

from lightning_pmsm.config.own_parts import own_network, require_vouched
from lightning_pmsm.config.settings import validated
from lightning_pmsm.errors import unknown
from lightning_pmsm.files import PathLike
from lightning_pmsm.problem.problem import Problem, SavedProblem
from lightning_pmsm.results import stored
from lightning_pmsm.results.folder import RunFolder
from lightning_pmsm.results.solution import Solution

Definitions = Mapping[str, Callable[..., Any]]


def restored_problem(data: Any, definitions: Definitions | None) -> Problem:
    """Restore a saved problem, with the Python functions that were not saved given again."""
    problem = SavedProblem.from_dict(data)
    known = [name for name, value in problem.scope.functions.items() if value.lost]
    for name in definitions or {}:
        if name not in known:
            raise unknown("Python definition", name, known)
    return problem.replace(definitions=data["definitions"] | dict(definitions)) if definitions else problem


def load(
    run: PathLike, *, definitions: Definitions | None = None, network: nn.Module | str | Sequence[str] | None = None
) -> Solution:
    """Load the solution in a run folder. No code in the folder is run.

    If the problem had Python functions, `definitions` gives them again; without them the solution still predicts,
    but has no residual. If the run trained your own module, `network` is a new instance of it, or the
    `_target_` that built it, or a list of all targets if they were nested.

    >>> pmsm.load("heat").problem.fields  # "heat" is from the example of `solve`
    ('u',)
    """
    folder = RunFolder.existing(run)
    checkpoint = stored.read_checkpoint(folder.checkpoint)
    with stored.damage_reported(folder.checkpoint):
        entry = stored.answer_in(checkpoint)
        problem = restored_problem(entry["problem"], definitions)
        if not isinstance(network, nn.Module) and (network or checkpoint["settings"]["network"].get("own")):
            settings = validated(folder.read_config()[1])
            require_vouched(settings, [network] if isinstance(network, str) else network or ())
            network = own_network(settings, problem)
        solution = stored.solution_from(entry, problem, network if isinstance(network, nn.Module) else None)
        solution.finished = bool(checkpoint["finished"])
    if solution.problem.interfaces and not solution.formulation.guess.knows_jumps:
        warnings.warn(
            "this run solves another equation than was meant: the release that began it did not keep the flux "
            "continuous where a coefficient jumps. Train it again",
            stacklevel=2,
        )
    solution.run_dir, solution.summary = folder.path, folder.read_summary()
    return solution
