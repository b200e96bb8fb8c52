"""Modes, as the answer of an eigenvalue problem: the interface, and the class for those on splines."""

import copy
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from lightning_pmsm.errors import InputError
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.chebyshev import chebyshev
from lightning_pmsm.networks.approximation import Approximation, StateDict
from lightning_pmsm.records import from_plain, to_plain
from lightning_pmsm.symbolic.basis import Basis, autograd_jets

_POINTS_AT_ONCE = 4096


class Modes(Approximation):
    """It gives the fields of the mode with the number `index`, and then that mode's eigenvalue."""

    index = 0

    def __init__(self, record: object) -> None:
        """Keep a record of plain data among the tensors that are saved."""
        super().__init__()
        text = json.dumps({type(self).__name__: to_plain(record)}).encode()
        self.register_buffer("modes", torch.frombuffer(bytearray(text), dtype=torch.uint8).clone())

    @classmethod
    def record_in(cls, state: StateDict) -> Any:
        """Return the plain data in a saved state, if it is one of this class."""
        return json.loads(bytes(state["modes"].tolist())).get(cls.__name__) if "modes" in state else None

    def mode(self, index: int) -> "Modes":
        other = copy.copy(self)
        other.index = index
        return other


class Space(NamedTuple):
    """The splines of one field: their degree, and the number of knots on each axis."""

    degree: int
    knots: tuple[int, ...]


@dataclass(frozen=True)
class Layout:
    """What all patches of some modes share."""

    spaces: tuple[Space, ...]
    is_complex: bool
    exponent: float
    """The matrices' eigenvalues are the problem's to this power."""
    near: tuple[float, float] | None
    open_faces: tuple[tuple[int, int], ...]
    """The modes are zero beyond these."""


class Patch(nn.Module):
    """K modes on a box of settings. Each tensor holds the factors (T, ...) of Chebyshev's polynomials in those.

    The columns of `basis` span the modes, and L basis = basis `matrix`. Both stay smooth where eigenvalues cross. A
    complex tensor has its two parts along a last axis.
    """

    ends: Tensor
    degrees: Tensor
    knots: Tensor
    matrix: Tensor
    gram: Tensor

    def __init__(
        self, ends: Tensor, degrees: Tensor, knots: Tensor, matrix: Tensor, gram: Tensor, basis: Tensor
    ) -> None:
        super().__init__()
        for name, tensor in {"ends": ends, "degrees": degrees, "knots": knots, "matrix": matrix, "gram": gram}.items():
            self.register_buffer(name, tensor.contiguous())
        self.basis = nn.Parameter(basis.contiguous(), requires_grad=False)

    def polynomials(self, unit: Tensor) -> Tensor:
        """Return them (S, T) at settings in the unit cube."""
        return polynomials(2 * (unit - self.ends[0]) / (self.ends[1] - self.ends[0]) - 1, self.degrees)


def polynomials(x: Tensor, degrees: Tensor) -> Tensor:
    """Evaluate (S, T) the products of Chebyshev's polynomials with these degrees (T, R) at x (S, R)."""
    return chebyshev(x, int(degrees.max()) + 2)[:, torch.arange(x.shape[1], device=x.device), degrees].prod(2)


def in_parts(values: Tensor, is_complex: bool) -> Tensor:
    """Return complex values as a patch holds them."""
    return torch.view_as_real(values.to(torch.complex128))[..., : 1 + is_complex].clone()


def _joined(parts: Tensor) -> Tensor:
    return torch.complex(parts[..., 0], parts[..., 1:].sum(-1))


class SplineModes(Modes):
    """Combinations of B-splines. Without ranges there is one patch, whose basis is the modes themselves."""

    def __init__(self, box: Box, layout: Layout, patches: Sequence[Patch]) -> None:
        super().__init__(layout)
        self._box, self._layout, self.patches = box.bare, layout, nn.ModuleList(patches)

    @classmethod
    def restored(cls, box: Box, quadratic: bool, state: StateDict) -> "SplineModes | None":
        if (record := cls.record_in(state)) is None:
            return None
        names, count = (
            ("ends", "degrees", "knots", "matrix", "gram", "basis"),
            sum(key.endswith("ends") for key in state),
        )
        patches = [Patch(*(state[f"patches.{k}.{name}"] for name in names)) for k in range(count)]
        return SplineModes(box, from_plain(Layout, record), patches)

    def forward(self, points: Tensor) -> Tensor:
        return self._at(points, points.requires_grad)

    def jets(self, points: Tensor, basis: Basis) -> Tensor:
        along_ranges = any(
            max(index, default=0) >= self._box.space_dimension for own in basis.channels for _, index in own
        )
        parts = points.split(_POINTS_AT_ONCE // (16 if along_ranges else 1))
        return torch.cat([autograd_jets(lambda z: self._at(z, along_ranges), part, basis) for part in parts], 1)

    def _at(self, points: Tensor, along_ranges: bool) -> Tensor:
        """Points at the same setting share their small eigenproblem, unless slopes along the ranges are wanted."""
        d, first = self._box.space_dimension, cast(Patch, self.patches[0])
        if not self._box.ranges:
            rows, value = torch.zeros_like(points[:, :1], dtype=torch.long), first.matrix[:, self.index, self.index]
            return self._combined(points, rows, first.knots, first.basis[:, :, self.index], value)
        if torch.compiler.is_exporting():
            raise InputError("a mode is exported at one setting; give every range a value, by --at or at(...)")
        settings, rows = points[:, d:], torch.arange(len(points), device=points.device)
        if not along_ranges and len(points):
            settings, rows = settings.detach().unique(dim=0, return_inverse=True)
        places, *solved = self._at_settings(settings)
        return self._combined(points[:, :d], places[rows, None], *solved)

    def holding(self, columns: Mapping[int, float]) -> "SplineModes | None":
        if len(columns) < len(self._box.ranges):
            return None
        first = cast(Patch, self.patches[0])
        _, knots, coefficients, value = self._at_settings(
            first.ends.new_tensor([[columns[k] for k in sorted(columns)]])
        )
        patch = Patch(first.ends, first.degrees, knots, value[:, None, None], first.gram, coefficients[:, :, None])
        return SplineModes(Box(self._box.axes[: self._box.space_dimension]), self._layout, [patch])

    def _at_settings(self, settings: Tensor) -> tuple[Tensor, ...]:
        """Return each setting's row in the rest, and then what `_solved` gives in the order of the patches."""
        columns = [
            (x / axis.lower).log() / torch.tensor(axis.upper / axis.lower).to(x).log() if axis.logarithmic
            else (x - axis.lower) / (axis.upper - axis.lower)
            for axis, x in zip(self._box.ranges, settings.T, strict=True)
        ]  # fmt: skip
        unit, patches = torch.stack(columns, 1), cast(list[Patch], list(self.patches))
        owners = torch.stack([(own.ends[0] - unit).maximum(unit - own.ends[1]).amax(1) for own in patches]).argmin(0)
        solved = [self._solved(own, unit[owners == k]) for k, own in enumerate(patches)]
        return owners.argsort(stable=True).argsort(), *map(torch.cat, zip(*solved, strict=True))

    def _solved(self, patch: Patch, unit: Tensor) -> tuple[Tensor, ...]:
        """Return the knots, the coefficients and the eigenvalue of the mode at some settings."""
        layout, weights = self._layout, patch.polynomials(unit)
        matrix, gram = (_joined(torch.tensordot(weights, own, 1)) for own in (patch.matrix, patch.gram))
        values, vectors = torch.linalg.eigvals(matrix), torch.linalg.eig(matrix).eigenvectors
        roots = values if layout.exponent == 1 else values.detach() ** (1 / layout.exponent)
        keys = values.real if layout.near is None else (roots - complex(*layout.near)).abs()
        chosen, rows = (keys - 1e-7 * values.imag).argsort(stable=True)[:, self.index], torch.arange(len(unit))
        value, vector = values[rows, chosen], vectors[rows, :, chosen]
        vector = vector / vector.gather(1, vector.abs().argmax(1, keepdim=True))
        vector = vector / (vector.conj()[:, None] @ gram @ vector[..., None])[:, 0].real.sqrt()
        if layout.exponent != 1:
            value = (value if layout.is_complex else value.real.clamp_min(1e-300) + 0j) ** (1 / layout.exponent)
        coefficients = (weights[:, :, None] * vector[:, None]).flatten(1) @ _joined(patch.basis).mT.flatten(0, 1)
        return weights @ patch.knots, *(in_parts(own, layout.is_complex) for own in (coefficients, value))

    def _combined(self, x: Tensor, rows: Tensor, knots: Tensor, coefficients: Tensor, value: Tensor) -> Tensor:
        """Add up the splines at positions, each with a row (n, 1) of the knots and the coefficients (S, N, parts)."""
        layout, columns, first, known = self._layout, [], 0, dict[Space, tuple[Tensor, Tensor, int]]()
        lines = iter(knots.split([count for space in layout.spaces for count in space.knots], 1))
        for space in layout.spaces:
            own = [next(lines) for _ in space.knots]
            numbers, products, count = known[space] = known.get(space) or self._products(x, rows, own, space.degree)
            columns.append((coefficients[rows, first + numbers] * products[..., None]).sum(1))
            first += count
        return torch.cat([*columns, value[rows[:, 0]]], 1)

    def _products(self, x: Tensor, rows: Tensor, lines: Sequence[Tensor], degree: int) -> tuple[Tensor, Tensor, int]:
        """Return the numbers (n, m) and the values of the splines that are not zero, by de Boor's recursion."""
        numbers, products, total = torch.zeros_like(rows), torch.ones_like(x[:, :1]), 1
        for axis, knots in enumerate(lines):
            lower, upper = knots[rows, degree], knots[rows, -degree - 1]
            z, count = x[:, axis : axis + 1], knots.shape[1] - degree - 1
            if self._box.periodic[axis]:
                z, count = z - (upper - lower) * ((z - lower) / (upper - lower)).detach().floor(), count - degree
            for side in (side for side in (0, 1) if (axis, side) in self._layout.open_faces):
                products = products * (z < upper if side else z > lower)
                z = z.minimum(upper) if side else z.maximum(lower)
            cells = (z >= knots[rows[:, 0], degree + 1 : -degree - 1]).sum(1, keepdim=True)
            near = knots[rows, cells + torch.arange(1, 2 * degree + 1, device=x.device)]
            values, zero = torch.ones_like(z), torch.zeros_like(z)
            for p in range(1, degree + 1):
                left, right = near[:, degree - p : degree], near[:, degree : degree + p]
                rising = values * (z - left) / (right - left)
                values = torch.cat([values - rising, zero], 1) + torch.cat([zero, rising], 1)
            along = (cells + torch.arange(degree + 1, device=x.device)) % count
            numbers = (numbers[:, :, None] * count + along[:, None]).flatten(1)
            products, total = (products[:, :, None] * values[:, None]).flatten(1), total * count
        return numbers, products, total
