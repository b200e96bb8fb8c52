"""Where the points of curved coordinates lie in true space, so that pictures and exports have the domain's shape."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from lightning_pmsm.geometry.box import Box
from lightning_pmsm.symbolic.curvilinear import CoordinateSystem
from lightning_pmsm.tables.arrays import Array

_MARKS = 65


@dataclass(frozen=True)
class TrueShape:
    """Two or three `free` axes of a box as Cartesian ones, with the others held at `position`.

    A plane of r and phi is seen from above, and one of r and theta from the side, with the polar axis upward.
    """

    box: Box
    free: Sequence[int]
    position: Array

    @staticmethod
    def of(system: CoordinateSystem, box: Box, free: Sequence[int], position: Array) -> "TrueShape | None":
        """Return the shape, unless the axes are straight, or are the two angles of a sphere and so make a map."""
        names = {box.names[axis] for axis in free}
        return TrueShape(box, free, position) if system.is_curved and "r" in names and names - {"r", "z"} else None

    @cached_property
    def _columns(self) -> dict[str, int]:
        return {self.box.names[axis]: axis for axis in self.free}

    @property
    def labels(self) -> tuple[str, ...]:
        """The names of the Cartesian axes."""
        return ("x", "y", "z")[: len(self.free)] if "phi" in self._columns else ("r sin θ", "r cos θ")

    @property
    def _tilt(self) -> float:
        """The sine of a theta that is held, by which a cone is narrower than its slant."""
        held = "theta" in self.box.space_names and "theta" not in self._columns
        return max(float(np.sin(self.position[self.box.names.index("theta")])), 1e-9) if held else 1.0

    def cartesian(self, x: Array) -> Array:
        """Map positions (..., d) to true space (..., free axes)."""
        own = {name: x[..., axis] for name, axis in self._columns.items()}
        across, height = own["r"] * self._tilt, [own["z"]] if "z" in own else []
        if "theta" in own:
            across, height = own["r"] * np.sin(own["theta"]), [own["r"] * np.cos(own["theta"])]
        flat = [across * np.cos(own["phi"]), across * np.sin(own["phi"])] if "phi" in own else [across]
        return np.stack([*flat, *height], -1)

    def positions(self, places: Array) -> tuple[Array, NDArray[np.bool_]]:
        """Map places (..., free axes) back. Return the nearest positions in the box, and whether each lay outside."""
        columns, own = self._columns, {"z": places[..., -1]}
        across = np.hypot(places[..., 0], places[..., 1]) if "phi" in columns else np.abs(places[..., 0])
        own["r"] = np.hypot(across, own["z"]) if "theta" in columns else across / self._tilt
        own["theta"] = np.arctan2(across, own["z"])
        if "phi" in columns:
            first = self.box.lower[columns["phi"]]
            own["phi"] = first + (np.arctan2(places[..., 1], places[..., 0]) - first) % (2 * np.pi)
        x = np.tile(self.position, (*places.shape[:-1], 1))
        for name, axis in columns.items():
            x[..., axis] = own[name]
        inside = x.clip(self.box.lower, self.box.upper)
        return inside, (np.abs(inside - x) > 1e-9 * np.array(self.box.lengths)).any(-1)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The lowest and the highest corner of a Cartesian box that holds it."""
        marks = (np.linspace(self.box.lower[axis], self.box.upper[axis], _MARKS) for axis in self.free)
        x = np.tile(self.position, (_MARKS ** len(self.free), 1))
        x[:, self.free] = np.stack([mesh.ravel() for mesh in np.meshgrid(*marks)], 1)
        places = self.cartesian(x)
        if "phi" not in self.box.space_names:  # The other half of a cut through the axis is the mirror image.
            places = np.concatenate([places, places * [-1, 1]])
        return places.min(0), places.max(0)


def in_picture(vectors: Array, free: Sequence[int], shape: TrueShape | None, x: Array, places: Array) -> Array:
    """Turn vectors (..., space axes) into three Cartesian components: along the picture's axes, and then across it.

    They stand at positions `x`, which are these `places` of the picture. With s = r sin θ, the distance from the axis,
    U_s = U_r sin θ + U_θ cos θ and U_z = U_r cos θ - U_θ sin θ; then U_x + i U_y = (U_s + i U_φ) exp(i φ).
    """
    zero, count = np.zeros(vectors.shape[:-1]), vectors.shape[-1]
    if shape is None:
        order = [*free, *(axis for axis in range(count) if axis not in free)]
        return np.stack([*(vectors[..., axis] for axis in order), zero, zero][:3], -1)
    names = shape.box.space_names
    own, at = ({name: values[..., k] for k, name in enumerate(names)} for values in (vectors, x))
    outward, around, upward = own["r"], own.get("phi", zero), own.get("z", zero)
    if "theta" in own:
        turned = (own["r"] + 1j * own["theta"]) * np.exp(1j * at["theta"])
        outward, upward = turned.imag, turned.real
    if "phi" in (names[axis] for axis in free):
        turned = (outward + 1j * around) * np.exp(1j * at["phi"])
        return np.stack([turned.real, turned.imag, upward], -1)
    return np.stack([np.where(places[..., 0] < 0, -outward, outward), upward, -around], -1)
