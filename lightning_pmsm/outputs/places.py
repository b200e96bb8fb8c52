"""Values of an output's variables, at which formulas are evaluated many at once."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_pmsm.geometry.box import Box


@dataclass(frozen=True)
class Places:
    """So many values of each of some variables."""

    count: int
    values: Mapping[str, Tensor]

    def __getitem__(self, rows: Tensor) -> "Places":
        return Places(len(rows), {name: column[rows] for name, column in self.values.items()})

    def setting(self, values: Mapping[str, Tensor]) -> "Places":
        """Return these places with further or other variables."""
        return Places(self.count, {**self.values, **values})

    def points(self, box: Box) -> Tensor:
        """Return points of a box. A coordinate that has no values is in the middle of its axis."""
        return box.points_with(self.values, self.count)


Function = Callable[[Places], Tensor]


def in_blocks(function: Function, places: Places, size: int) -> Tensor:
    """Evaluate a function on at most so many places at a time."""
    if places.count <= size:
        return function(places)
    return torch.cat([function(places[rows]) for rows in torch.arange(places.count).split(size)])


@dataclass(frozen=True)
class Cube:
    """For each of some places, the intervals through which further variables run, as the unit cube."""

    places: Places
    names: tuple[str, ...]
    lower: Tensor
    upper: Tensor
    """The ends (places, variables)."""

    def at(self, rows: Tensor, unit: Tensor) -> Places:
        """Return the places with these numbers, with the variables at these shares (m, variables)."""
        return self.places[rows].setting(
            dict(zip(self.names, self.lower[rows].lerp(self.upper[rows], unit).T, strict=True))
        )

    def only(self, axes: list[int]) -> "Cube":
        """Return the cube of only some of the variables."""
        return Cube(self.places, tuple(self.names[a] for a in axes), self.lower[:, axes], self.upper[:, axes])

    def fixing(self, axes: list[int], rows: Tensor, unit: Tensor) -> "Cube":
        """Return the cube of the other variables, at places where these have those shares."""
        rest = self.only([a for a in range(len(self.names)) if a not in axes])
        return Cube(self.only(axes).at(rows, unit), rest.names, rest.lower[rows], rest.upper[rows])

    @property
    def volumes(self) -> Tensor:
        """The product (places,) of the intervals' lengths, with their signs."""
        return (self.upper - self.lower).prod(1)
