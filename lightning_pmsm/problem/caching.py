"""A cache for what is derived from a problem, which is freed together with that problem."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from lightning_pmsm.problem.problem import Problem

Function = TypeVar("Function", bound=Callable[..., Any])


def cached_on_problem(function: Function) -> Function:
    """Remember the results of a function whose first argument is a problem, and whose others are hashable.

    The problem itself holds them. A global cache would keep it alive, and so would a weak dictionary, because the
    results refer back to the problem.
    """

    @wraps(function)
    def remembering(problem: Problem, *arguments: Any) -> Any:
        results = vars(problem.forward).setdefault("_derived", {})
        if (key := (function, problem, arguments)) not in results:
            results[key] = function(problem, *arguments)
        return results[key]

    return cast(Function, remembering)
