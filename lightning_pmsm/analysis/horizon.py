"""How far out a solver has to look on an infinite axis, and which conditions a wall there takes.

A disturbance that grows like exp(λt) falls off like exp(-∫κ dx), with κ from the equations' frozen coefficients. So by
the time T it has carried at most exp(λT - ∫κ dx) of its size to a place, for every λ. This is Chernoff's bound, and it
covers transport, diffusion, dispersion and growth alike. The wall stands where it falls below a share of the tolerance.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn

from lightning_pmsm.analysis.counting import roots_at
from lightning_pmsm.errors import InputError
from lightning_pmsm.geometry.box import Face
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import evaluate_jets
from lightning_pmsm.problem.focus import FarWall
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.seeds import start_values
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.basis import Basis, autograd_jets

_NEGLIGIBLE = 1e-2
"""What may reach a wall, as a share of the tolerance."""
_RATES = (4.0, 14.0, 50.0, 400.0)
"""The values of λT that are tried."""
_POINTS, _TRIED = 2000, 4
_LEAST, _GROWTH, _FURTHEST = 0.05, 1.3, 200.0
"""Steps outward begin at this share of the focus and grow by that factor, up to so many times the focus."""
_SETTLED_WITHIN, _STEADY_WITHIN = 20.0, 8.0
"""Data that still change so many focuses away change everywhere. A steady problem's wall is within the second."""
_STRIP, _NEUTRAL = 0.2, 1e-6
_FAR, _REFLECTED = 1e4, 3.5
"""Waves are looked for so many times further out than any wall. One that fades by less than exp(-3.5) on the way to
the wall comes back with over a thousandth of its size."""


def horizon_of(problem: Problem, tolerance: float) -> tuple[FarWall, ...]:
    """Choose a wall for each infinite end of a problem."""
    with torch.device("cpu"):
        forward = problem.forward.guessed
        return tuple(_Ray(forward, face, _NEGLIGIBLE * tolerance).wall() for face in problem.infinite)


class _Ray:
    """The way from the focus to one infinite end, along which distances are counted."""

    def __init__(self, problem: Problem, face: Face, negligible: float) -> None:
        self._problem, self._face, self._negligible, box = problem, face, negligible, problem.box
        self._edge, self._length = (box.lower, box.upper)[face[1]][face[0]], box.lengths[face[0]]
        self._points = box.bare.points(_POINTS, problem.span, Random("horizon"))

    def _at(self, points: Tensor, distance: Tensor | float) -> Tensor:
        moved = points.clone()
        moved[:, self._face[0]] = self._edge + (2 * self._face[1] - 1) * distance
        return moved

    def _data(self, points: Tensor) -> Tensor:
        return autograd_jets(start_values(self._problem, 0), points, self._problem.equations.basis).nan_to_num(0, 0, 0)

    def wall(self) -> FarWall:
        """Put the wall beyond what spreads from all that happens, or else beyond what could reach the focus."""
        calm = self._calm_from()
        if self._problem.span is None:
            self._require_no_wave(calm or 0.0)
        start = 0.0 if calm is None else calm
        place = self._reach(start, outward=calm is not None)
        if self._problem.span is None:
            place = min(place, start + _STEADY_WITHIN * self._length)
        margin = 0.0 if calm is None and self._problem.span else place - start
        return FarWall(self._face, self._edge + (2 * self._face[1] - 1) * place, margin, self._held(place))

    def _require_no_wave(self, start: float) -> None:
        """Refuse a steady problem whose modes oscillate toward the end, and would not have faded at its furthest wall.

        The equation then allows a wave in either direction, and a wall would send it back. Which of exp(±ikx) leaves
        depends on a convention that only the user knows.
        """
        problem, (points, jets), reach = self._problem, self._states(), _STEADY_WITHIN * self._length
        slopes = problem.equations.at(self._at(points, start + _FAR * reach)).linearised(jets)[1].nan_to_num(0, 0, 0)
        for own in slopes.unbind(2):
            if (roots := roots_at(problem, self._face, own, 1.0, self._fewest_cycles())) is None:
                continue
            for k in roots * _STEADY_WITHIN:
                if abs(k.real) < _REFLECTED and abs(k.imag) > max(2 * abs(k.real), _LEAST):
                    raise InputError(_radiation_condition(problem, self._face, abs(k.imag) / reach))

    def _fewest_cycles(self) -> float:
        """Return the `along` of the lowest mode across a duct, which has a quarter of a cycle for each held wall."""
        problem, box = self._problem, self._problem.box
        across = [face for face in box.walls if face[0] != self._face[0]]
        if problem.system.is_curved or not across or any(face in problem.infinite for face in across):
            return 0.0
        held = {face for wall in problem.walls if len(wall.conditions.basis) == 1 for face in wall.faces}
        return box.space_dimension / 4 * sum(face in held for face in across) / (len(across) / 2)

    def _calm_from(self) -> float | None:
        """Return the distance from which neither the data nor what drives them change any more, if there is one."""
        equations, points = self._problem.equations, self._points
        shares = torch.linspace(0, 1, len(points), dtype=points.dtype)
        near, far = (2 * _SETTLED_WITHIN + 1) * shares.square() - 1, 2 * _SETTLED_WITHIN * _FURTHEST**shares
        distances, points = self._length * torch.cat([near, far]), points.repeat(2, 1)
        here, beyond = self._at(points, distances), self._at(points, 2 * distances[-1])
        values = [torch.cat([(jets := self._data(z))[0], equations(z, jets)], 1) for z in (here, beyond)]
        changes = (values[0] - values[1]).abs().nan_to_num(0, 0, 0)
        lively = (changes > self._negligible * changes.amax(0)).any(1)
        lively |= self._problem.box.removed(here) & ~self._problem.box.removed(beyond)
        furthest = max(distances[lively].tolist(), default=0.0)
        return max(furthest, 0.0) if furthest < _SETTLED_WITHIN * self._length else None

    def _states(self) -> tuple[Tensor, Tensor]:
        """Return a few points with their jets, among which are those of the lowest and the highest data."""
        jets = self._data(self._points)
        rows = torch.cat([jets[0].argmin(0), jets[0].argmax(0), torch.arange(_TRIED // 2)]).unique()
        return self._points[rows], jets[:, rows]

    def _modes(self, slopes: Tensor, rate: float) -> list[np.ndarray]:
        """Return the real parts of κ, for each unit of distance, at each point. Positive ones fade toward the end."""
        found = (roots_at(self._problem, self._face, own, rate) for own in slopes.nan_to_num(0, 0, 0).unbind(2))
        return [k.real * (abs(k.real) > _NEUTRAL * abs(k)) * rate / self._length for k in found if k is not None]

    def _reach(self, start: float, outward: bool) -> float:
        """Return the distance at which a disturbance that travels outward from `start`, or inward to it, has faded."""
        problem, (points, jets), step = self._problem, self._states(), _LEAST * self._length
        rates = _RATES if problem.span else (1.0,)
        lacking, distance = np.array(rates) * bool(problem.span) - math.log(self._negligible), start
        while distance - start < _FURTHEST * self._length:
            slopes = problem.equations.at(self._at(points, distance + step / 2)).linearised(jets)[1]
            modes = [np.concatenate([[], *self._modes(slopes, rate)]) * (1 if outward else -1) for rate in rates]
            fading = np.array([min(k[k > 0], default=math.inf if k.all() else 0.0) for k in modes])
            if (lacking <= fading * step).any():
                return distance + max(float((lacking / np.maximum(fading, 1e-300)).min()), _LEAST * self._length)
            lacking, distance, step = lacking - fading * step, distance + step, step * _GROWTH
        return distance

    def _held(self, distance: float) -> tuple[tuple[str, int], ...]:
        """Choose as many conditions as modes fade from the wall. Slopes are preferred, so that the level can change."""
        problem, axis, points = self._problem, self._face[0], self._at(self._points[:_TRIED], distance)
        if problem.span is None and any(self._face in wall.faces for wall in problem.walls):
            return ()
        jets = algebra.jets_in(problem.equations.expressions, problem.real_fields)
        orders = {f: max(index.count(axis) for name, index in jets if name == f) for f in problem.real_fields}
        by_order = {0: (), 1: (0,), 2: (1,), 3: (0, 1), 4: (1, 3)}
        ranked = sorted(
            (rank, -orders[f], f, k) for f in problem.real_fields for rank, k in enumerate(by_order[orders[f]])
        )
        slopes = problem.equations.at(points).linearised(self._data(points))[1]
        fading = max((int((k < 0).sum()) for k in self._modes(slopes, _RATES[-1] if problem.span else 1.0)), default=0)
        return tuple((f, k) for *_, f, k in ranked[: max(fading, sum(order // 2 for order in orders.values()))])


def _radiation_condition(problem: Problem, face: Face, k: float) -> str:
    """Say what to write for an outgoing wave of this wavenumber. It falls off like r^(-(d - 1)/2) in d dimensions."""
    axis, name, u = problem.box.names[face[0]], problem.box.face_name(face), problem.fields[0]
    spreading = {"polar": " - 1/(2*r)", "cylindrical": " - 1/(2*r)", "spherical": " - 1/r"} if axis == "r" else {}
    condition = f"{name}: {u}_n = (i*{k:.6g}{spreading.get(problem.system.name, '')})*{u}"
    declared = "" if u in problem.complex_fields else f"add complex: [{u}], "
    return (
        f"domain.{axis}: a wave runs to infinity at {name}, and only a radiation condition says that none comes back. "
        f"To let it leave, {declared}give {axis} a finite end a few wavelengths out, and write '{condition}' under "
        "boundary. That is for a time factor exp(-i*omega*t); for exp(i*omega*t), write -i"
    )


def arrival(problem: Problem, network: nn.Module) -> Tensor:
    """Return how much (F,) the fields of a forward problem change just before their far walls, beyond their data."""
    fields, data, random = len(problem.real_fields), start_values(problem.guessed, 0), Random("arrival")
    largest, template = torch.zeros(fields, dtype=torch.float64), next(network.parameters())
    for wall in (wall for wall in problem.horizon if wall.margin):
        on_wall = problem.box.onto([wall.face], problem.box.points(_POINTS // 4, problem.span, random))
        before = on_wall.clone()
        before[:, wall.face[0]] -= (2 * wall.face[1] - 1) * wall.margin * (_STRIP if problem.span else 0.5)
        outer, inner = (
            evaluate_jets(network, z.to(template), Basis())[0, :, :fields] - data(z) for z in (on_wall, before)
        )
        largest = largest.maximum((outer - inner).square().mean(0).sqrt())
    return largest
