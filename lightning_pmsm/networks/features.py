"""The inputs of the solution network, with their derivatives in closed form."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.portable import axes_in, from_text
from lightning_pmsm.networks.columns import Column, recipe_for
from lightning_pmsm.symbolic.basis import Basis
from lightning_pmsm.symbolic.builder import MAX_LENGTH

_ROOM_FOR_A_FACTOR = 40
_MUTED = 0.01
"""Among muted features, each axis has this amplitude."""


class Wave(NamedTuple):
    """The sine and cosine that go through so many cycles along an axis of the box."""

    axis: int
    cycles: float
    amplitude: float = 1.0


class Formula(NamedTuple):
    """An input that is a formula of the coordinates, as `portable` writes it, times an amplitude."""

    text: str
    amplitude: float


class Inputs(NamedTuple):
    """What a network takes besides the coordinates. `Features` explains the first three."""

    waves: Sequence[Wave] = ()
    formulas: Sequence[Formula] = ()
    muted: bool = False
    frames: Sequence[nn.Module] = ()
    """For a density, the moving frame of each peak."""


def shared(formulas: Sequence[Formula], most: int) -> list[Formula]:
    """Reduce formulas to at most so many inputs by adding several into each, as far as a formula's text may grow.

    This suits formulas that are each singular at another place, since the network can still tell those apart.
    """
    if len(formulas) <= most:
        return list(formulas)
    group_size = max(MAX_LENGTH // max(len(text) + _ROOM_FOR_A_FACTOR for text, _ in formulas), 1)
    count = max(most, math.ceil(len(formulas) / group_size))
    groups = [formulas[first::count] for first in range(count)]
    return [Formula(" + ".join(f"{size!r}*({text})" for text, size in group), len(group) ** -0.5) for group in groups]


def _sine_and_cosine(wave: Wave) -> list[Column]:
    return [Column(wave.axis, cycles=wave.cycles, phase=phase, amplitude=wave.amplitude) for phase in (0.0, 0.5)]


def _times_time(columns: Sequence[Column]) -> list[Column]:
    return [column._replace(time_power=column.time_power + 1) for column in columns]


class Features(nn.Module):
    """Products f(ξ) τ^p of one space coordinate ξ and the time τ, both scaled to [-1, 1].

    Plain features are ξ and τ; a periodic axis has sin πξ and cos πξ in place of ξ. Quadratic features add ξ², ξτ
    and τ², which make a moving peak or shell a function of one weighted sum, just as a flat front is. `waves` add
    finer sines and cosines, which tanh layers are slow to build for themselves. `formulas` come last, and hold what
    those cannot build at all: kinks, and layers that start from no width. `muted` is for formulas that stand for
    the axes: each ξ is then faint and has no products, so that steps turn to it last. Only the columns of the
    points that are `along` enter, which by default are all, and only the formulas of those.
    """

    centre: Tensor
    rate: Tensor
    axis: Tensor
    power: Tensor
    cycles: Tensor
    phase: Tensor
    pi: Tensor
    time_power: Tensor
    amplitude: Tensor
    in_xi: Tensor
    in_tau: Tensor
    """(3, I): each column's coefficients of the powers 0, 1 and 2."""
    formula_amplitudes: Tensor

    def __init__(
        self,
        box: Box,
        span: Span | None,
        quadratic: bool,
        waves: Sequence[Wave] = (),
        formulas: Sequence[Formula] = (),
        muted: bool = False,
        along: Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        formulas = [formula for formula in formulas if along is None or axes_in(formula.text) <= set(along)]
        self.box, self.quadratic, self.waves, self.formulas = box.bare, quadratic, tuple(waves), tuple(formulas)
        self.muted, columns, amplitude = muted, [Column(time_power=1)], _MUTED if muted else 1.0
        for axis, periodic in enumerate(box.periodic):
            columns += _sine_and_cosine(Wave(axis, 1.0)) if periodic else [Column(axis, power=1, amplitude=amplitude)]
        if quadratic and not muted:
            columns += _times_time(columns)
            columns += [Column(axis, power=2) for axis, periodic in enumerate(box.periodic) if not periodic]
        for wave in waves:
            columns += _sine_and_cosine(wave) + (_times_time(_sine_and_cosine(wave)) if quadratic else [])
        self.along = None if along is None else tuple(along)
        kept = set(range(len(box.axes)) if along is None else along)
        self.columns = tuple(columns := [column for column in columns if column.axes(box.dimension) <= kept])
        self._any_sine = any(column.cycles for column in columns)
        for name, values in zip(Column._fields, zip(*columns, strict=True), strict=True):
            dtype = torch.float64 if name in ("cycles", "phase", "amplitude") else torch.long
            self.register_buffer(name, torch.tensor(values, dtype=dtype, device="cpu"), persistent=False)
        for name, powers in (("in_xi", self.power), ("in_tau", self.time_power)):
            terms = nn.functional.one_hot(powers, 3).T.contiguous().double()
            self.register_buffer(name, terms, persistent=False)
        # A buffer, because the ONNX exporter rounds Python numbers to float32.
        self.register_buffer("pi", torch.tensor(math.pi, dtype=torch.float64, device="cpu"), persistent=False)
        ends = torch.tensor([(whole := box.space_time(span)).lower, whole.upper], dtype=torch.float64, device="cpu")
        self.register_buffer("centre", ends.mean(0))
        self.register_buffer("rate", 2 / (ends[1] - ends[0]))
        if along is not None:
            self.register_buffer("saved_along", torch.tensor(along, device="cpu"))
        if muted:
            self.register_buffer("saved_muted", torch.tensor(True, device="cpu"))
        if waves:
            self.register_buffer("saved_waves", torch.tensor(waves, dtype=torch.float64, device="cpu"))
        if formulas:
            amplitudes = torch.tensor([formula.amplitude for formula in formulas], dtype=torch.float64, device="cpu")
            self.register_buffer("formula_amplitudes", amplitudes, persistent=False)
            saved = torch.tensor(list(json.dumps(formulas).encode()), dtype=torch.uint8, device="cpu")
            self.register_buffer("saved_formulas", saved)

    @staticmethod
    def restored(box: Box, quadratic: bool, state: Mapping[str, Tensor]) -> "Features":
        """Make features that can load this saved state, which then gives them their span."""
        waves = [Wave(int(axis), *rest) for axis, *rest in state.get("saved_waves", torch.empty(0)).tolist()]
        formulas = json.loads(bytes(state["saved_formulas"].tolist())) if "saved_formulas" in state else []
        along = state["saved_along"].tolist() if "saved_along" in state else None
        return Features(box, box.span, quadratic, waves, [Formula(*f) for f in formulas], "saved_muted" in state, along)

    def __len__(self) -> int:
        return len(self.columns) + len(self.formulas)

    def _formulas(self, points: Tensor, basis: Basis) -> Tensor:
        """Evaluate all formulas (n, C * formulas) for one channel, then for the next."""
        return from_text(tuple(formula.text for formula in self.formulas), self.box.dimension, basis)(points)

    @property
    def span(self) -> Span | None:
        """The times at which τ is -1 and 1."""
        if self.box.span is None:
            return None
        centre, half = self.centre[-1].item(), 1 / self.rate[-1].item()
        return centre - half, centre + half

    def forward(self, points: Tensor) -> Tensor:
        """Compute the features (n, I) of points."""
        scaled = (points - self.centre) * self.rate
        xi = scaled[:, self.axis]
        in_space = _polynomial(xi, self.in_xi) * self.amplitude if self.muted else _polynomial(xi, self.in_xi)
        if self._any_sine:
            wave = self.amplitude * torch.sin(self.pi * (self.cycles * xi + self.phase))
            in_space = torch.where(self.cycles > 0, wave, in_space)
        values = in_space * _polynomial(scaled[:, -1:], self.in_tau)
        if not self.formulas:
            return values
        return torch.cat([values, self._formulas(points, Basis()) * self.formula_amplitudes], 1)

    def jets(self, points: Tensor, basis: Basis) -> Tensor:
        """Compute the jets (C, n, I) of the features. In memory the points come last, as the layers want them."""
        timed, count = self.box.span is not None, len(points)
        recipe = recipe_for(self.columns, len(self), self.box.dimension, timed, basis, points.dtype, points.device)
        scaled = ((points - self.centre) * self.rate).T
        jets = recipe.jets(scaled, self.rate).view(len(basis), len(self), count)
        if self.formulas:
            values = self._formulas(points, basis).T.unflatten(0, (len(basis), len(self.formulas)))
            jets[:, len(self.columns) :] = values * self.formula_amplitudes[:, None]
        return jets.mT


def _polynomial(x: Tensor, coefficients: Tensor) -> Tensor:
    """Evaluate the polynomials of second degree with these coefficients (3, I)."""
    c0, c1, c2 = coefficients.unbind()
    return torch.addcmul(c0, x, torch.addcmul(c1, x, c2))
