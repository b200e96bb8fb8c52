"""Definitions given as Python functions."""

import inspect
from collections.abc import Callable, Mapping

from torch import Tensor

from lightning_pmsm.errors import InputError, shorten
from lightning_pmsm.geometry.axes import mirrored
from lightning_pmsm.geometry.box import Box

PLACEHOLDER = "python_function"
"""In a saved problem, {python_function: its name} stands where the function was."""


def is_placeholder(value: object) -> bool:
    """Tell whether a definition's value marks a function that was not saved."""
    return isinstance(value, Mapping) and set(value) == {PLACEHOLDER}


class PythonDefinition:
    """A user's function, called with the coordinates that its parameters name. What it returns is checked."""

    def __init__(self, name: str, function: Callable[..., Tensor] | None, box: Box, direction: int = 1) -> None:
        self.name, self.function, self._direction = name, function, direction
        self._axes = None if function is None else _axes_wanted(function, box.coordinates)

    @property
    def lost(self) -> bool:
        """Whether the problem was saved without it."""
        return self.function is None

    def given(self) -> Callable[..., Tensor]:
        """Return the function, or refuse if it was lost when the problem was saved."""
        if self.function is None:
            raise InputError(
                f"the definition '{self.name}' was a Python function, which a run folder does not store; pass it "
                f"again from Python, as in pmsm.load(run, definitions={{'{self.name}': function}})"
            )
        return self.function

    def __call__(self, points: Tensor) -> Tensor:
        """Return the values (n, 1) at points."""
        function, points = self.given(), points if self._direction > 0 else mirrored(points)
        arguments = [points] if self._axes is None else [points[:, axis] for axis in self._axes]
        try:
            values = function(*arguments)
        except (TypeError, RuntimeError, IndexError, ValueError) as error:
            raise InputError(f"the function '{self.name}' failed on torch tensors: {shorten(error, 200)}") from error
        if not isinstance(values, Tensor) or values.shape != points.shape[:1] or values.is_complex():
            got = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else type(values).__name__
            raise InputError(
                f"the function '{self.name}' must return a real torch tensor of shape ({len(points)},), "
                f"one value for each point, but returned {got}"
            )
        return values.to(points.dtype)[:, None]


def _axes_wanted(function: Callable[..., Tensor], coordinates: tuple[str, ...]) -> list[int] | None:
    """Return the axis for each positional parameter, or None if a single parameter takes whole points."""
    try:
        signature = inspect.signature(getattr(function, "forward", function))
    except ValueError:
        raise InputError(f"its parameters cannot be read; wrap it, as in lambda {coordinates[0]}: f(...)") from None
    parameters = signature.parameters.values()
    if any(p.kind is p.VAR_POSITIONAL for p in parameters):
        return list(range(len(coordinates)))
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    names = [p.name for p in positional if p.default is p.empty or p.name in coordinates]
    if names and all(name in coordinates for name in names):
        return [coordinates.index(name) for name in names]
    if len(names) == 1:
        return None
    raise InputError(
        f"name the function's parameters after coordinates ({', '.join(coordinates)}), "
        "or give it a single parameter for the array of points, which has a column for each"
    )
