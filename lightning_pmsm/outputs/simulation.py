"""Paths of the closed loop, and the cost that each of them achieves."""

from collections.abc import Callable
from typing import NamedTuple

import sympy
import torch
from torch import Tensor

from lightning_pmsm.geometry.box import Face
from lightning_pmsm.geometry.cuts import Cut
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem.focus import is_uncrossed
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.problem.process import process_of
from lightning_pmsm.symbolic import algebra

OnSolution = Callable[[Tensor, Operator], Tensor]
"""It gives an operator's values (n, E) for the solution at points."""

_TIME, _GROWTH, _PAID = -3, -2, -1
"""The row of a path holds its point, the logarithm of its discount, and the discounted cost so far."""


class Paths(NamedTuple):
    """Positions (n, steps + 1, space) and controls (n, steps + 1, controls) along paths, and their costs (n,)."""

    states: Tensor
    controls: Tensor
    costs: Tensor


class ClosedLoop:
    """It follows a solution's process to the time of the data, in equal steps, since the controls may jump."""

    def __init__(self, problem: Problem, on_solution: OnSolution) -> None:
        self._problem, self._on_solution, self._process = problem, on_solution, (process := process_of(problem))
        self._axes, scope, u = problem.box.space_dimension, problem.scope, algebra.jet(problem.real_fields[0])
        self.is_noisy = bool(process.diffusion)
        self._motion = Operator([*process.drift, process.growth, process.running], scope)
        self._diffusion = Operator([*process.diffusion.values()], scope)
        self._obstacles = Operator([*(o.bound for o in process.obstacles), *[u, process.gain] * self.is_noisy], scope)
        self._laws = Operator([control.law for control in problem.controls], scope)
        self._data = Operator([problem.start.get((problem.real_fields[0], 0), u)], scope)
        self._walls = [
            _Wall(problem, wall.conditions, place)
            for wall in problem.walls
            for place in ([wall.cut] if wall.cut else [face for face in wall.faces if face not in problem.infinite])
        ]
        free = [face for face in problem.box.walls if problem.box.face_name(face) in problem.free_walls]
        self._mirrors = [*problem.centres, *(face for face in free if is_uncrossed(face, problem.ends[face], problem))]

    def _values(self, operator: Operator, rows: Tensor) -> Tensor:
        """Evaluate an operator at the points of paths. One that has been lost gets NaN."""
        values, points = rows.new_full((len(rows), len(operator)), torch.nan), rows[:, :_GROWTH]
        if (finite := points.isfinite().all(1)).any() and len(operator):
            values[finite] = self._on_solution(self._wrapped(points[finite]), operator)
        return values

    def _wrapped(self, rows: Tensor) -> Tensor:
        box = self._problem.box
        return torch.cat([box.wrap(rows[:, : box.dimension]), rows[:, box.dimension :]], 1)

    def follow(self, starts: Tensor, steps: int, random: Random) -> Paths:
        """Follow one path from each point. A path that has stopped stays where it is."""
        rows = self._wrapped(torch.nn.functional.pad(starts, (0, 2)))
        dt = ((self._problem.start_time or 0.0) - starts[:, -1:]) / steps
        states, controls = (rows.new_empty(len(rows), steps + 1, k) for k in (self._axes, len(self._laws)))
        limits = torch.tensor([-torch.inf, torch.inf]).to(rows).repeat(len(rows), 1)
        going = torch.arange(len(rows))
        for k in range(steps + 1):
            states[:, k], controls[:, k] = rows[:, : self._axes], self._values(self._laws, rows)
            if self._process.obstacles:
                going = going[~self._meet_obstacles(rows, going, dt[going, 0].abs() * (k < steps), limits)]
            if k < steps and len(going):
                rows[going], stopped = self._step(rows[going], dt[going], random)
                going = going[~stopped]
        rows[going, _PAID] = _paid(rows[going], self._values(self._data, rows[going])[:, 0])
        return Paths(states, controls, rows[:, _PAID].clamp(limits[:, 0], limits[:, 1]))

    def _meet_obstacles(self, rows: Tensor, going: Tensor, ds: Tensor, limits: Tensor) -> Tensor:
        """Note what stopping here would cost, and tell which of the paths that are `going` do stop.

        Without noise none does, and the best time to have stopped is known at the end: it `limits` the cost. With
        noise a path stops where the solution rests on the obstacle, or would be beyond it after one more step.
        """
        values, stopped = self._values(self._obstacles, rows[going]), torch.zeros(len(going), dtype=torch.bool)
        for bound, (_, side, _) in zip(values.T, self._process.obstacles, strict=False):
            paid = _paid(rows[going], bound)
            if self.is_noisy:
                rests = (side * (values[:, -2] + ds * values[:, -1] - bound) <= 0) & ~stopped
                rows[going[rests], _PAID], stopped = paid[rests], stopped | rests
            else:
                limits[going, int(side < 0)] = paid.clamp(limits[going, 0], limits[going, 1])
        return stopped

    def _rate(self, rows: Tensor, dt: Tensor) -> Tensor:
        """Return the change of each row in a step of the time dt, which may be negative."""
        values, rate = self._values(self._motion, rows) * dt.abs(), torch.zeros_like(rows)
        rate[:, : self._axes], rate[:, _TIME], rate[:, _GROWTH] = values[:, :-2], dt[:, 0], values[:, -2]
        rate[:, _PAID] = rows[:, _GROWTH].exp() * values[:, -1]
        return rate

    def _step(self, rows: Tensor, dt: Tensor, random: Random) -> tuple[Tensor, Tensor]:
        """Take a step of Runge-Kutta, or with noise of Heun's rule in Itô's sense. Tell which paths end at a wall."""
        root = rows.new_zeros(1, self._axes, 1)
        if self.is_noisy:
            root = self._root(rows) * (2 * dt.abs()).sqrt()[:, :, None]
            shaken = rows.clone()
            shaken[:, : self._axes] += (root @ random.normal(len(rows), self._axes, 1))[:, :, 0]
            first = self._rate(rows, dt)
            new = shaken + (first + self._rate(self._mirrored(shaken + first), dt)) / 2
        else:
            from torchdiffeq import odeint  # It loads much of SciPy.

            new = odeint(lambda _, y: self._rate(y, dt), rows, rows.new_tensor([0.0, 1.0]), method="rk4")[-1]
        new, stopped = self._mirrored(new), torch.zeros(len(rows), dtype=torch.bool)
        for wall in self._walls:
            stopped |= wall.meet(rows, new, ~stopped, root, random, self._on_solution)
        return self._wrapped(new), stopped

    def _mirrored(self, rows: Tensor) -> Tensor:
        """Take back a step over a face that only a step of finite size can cross."""
        for axis, side in self._mirrors:
            end = float(self._problem.ends[axis, side])
            rows[:, axis] = end + (1 - 2 * side) * (rows[:, axis] - end).abs()
        return rows

    def _root(self, rows: Tensor) -> Tensor:
        """Return matrices L with L Lᵀ = F_M, which may be singular."""
        (i, j), matrices = torch.tensor([*self._process.diffusion]).T, rows.new_zeros(len(rows), *[self._axes] * 2)
        matrices[:, i, j] = matrices[:, j, i] = self._values(self._diffusion, rows).nan_to_num(0, 0, 0)
        if (i == j).all():
            return matrices.clamp_min(0).sqrt()
        root, failed = torch.linalg.cholesky_ex(matrices)
        sizes, directions = torch.linalg.eigh(matrices[failed > 0])
        root[failed > 0] = directions * sizes.clamp_min(0).sqrt()[:, None]
        return root


def _paid(rows: Tensor, payment: Tensor) -> Tensor:
    """Return the costs of paths after one more payment."""
    return rows[:, _PAID] + rows[:, _GROWTH].exp() * payment


class _Wall:
    """A face or a cut with a condition B = 0. It ends a path, or if B holds the normal derivative, reflects it."""

    def __init__(self, problem: Problem, conditions: Operator, place: Face | Cut) -> None:
        self._box, self._place, field = problem.box, place, problem.real_fields[0]
        condition, u = conditions.expressions[0], algebra.jet(field)
        gradient = [algebra.jet(field, (axis,)) for axis in range(problem.box.space_dimension)]
        slopes = [algebra.partial(condition, symbol) for symbol in (u, *gradient)]
        self._reflects = any(slope != 0 for slope in slopes[1:])
        value = u - (condition / slopes[0] if algebra.jets_in([condition], [field]) == [(field, ())] else sympy.S.Zero)
        self._operator = Operator([condition, u, *gradient, *slopes] if self._reflects else [value], conditions.scope)

    def _nearest(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the nearest points of the wall, its outward normals, and how far the paths are beyond it."""
        points, axes = rows[:, :_GROWTH], self._box.space_dimension
        if isinstance(self._place, Cut):
            points = torch.cat([self._box.wrap(self._box.space(points)), points[:, -1:]], 1)
            normals = self._place.normals(feet := self._place.projected(points))[:, :axes]
        else:
            feet, normals = self._box.onto([self._place], points), torch.zeros_like(points[:, :axes])
            normals[:, self._place[0]] = 2 * self._place[1] - 1
        return feet, normals, ((points - feet)[:, :axes] * normals).sum(1)

    def meet(self, old: Tensor, new: Tensor, going: Tensor, root: Tensor, random: Random, values: OnSolution) -> Tensor:
        """Change the `new` rows of paths that met the wall in a step with the noise `root`, and tell which end here."""
        (feet, normals, beyond), axes = self._nearest(new), self._box.space_dimension
        if self._reflects:
            if (met := going & (beyond > 0)).any():
                self._reflect(new, met, normals[met], 2 * beyond[met], values(feet[met], self._operator))
            return torch.zeros_like(going)
        # A Brownian bridge between the distances a and b touches the wall with the probability exp(-2ab/variance).
        before, variance = -self._nearest(old)[2].clamp_max(0), (normals[:, None] @ root).square().sum((1, 2))
        met = going & ((beyond > 0) | (random.uniform(len(new)) < torch.exp(2 * before * beyond / variance)))
        if met.any():
            share = (before / (before + beyond.abs())).nan_to_num(0)[met, None]
            ended = torch.lerp(old[met], new[met], share)
            ended[:, :axes] = self._nearest(ended)[0][:, :axes]
            ended[:, _PAID] = _paid(ended, values(ended[:, :_GROWTH], self._operator)[:, 0])
            new[met] = ended
        return met

    def _reflect(self, rows: Tensor, met: Tensor, normals: Tensor, distance: Tensor, values: Tensor) -> None:
        """Mirror paths back by a distance. With B = 0 as u_n = γ u + h, that pays h and grows at γ for each length."""
        axes = normals.shape[1]
        condition, u, gradient, in_u, in_gradient = values.split([1, 1, axes, 1, axes], 1)
        across = (in_gradient * normals).sum(1)
        growth = -in_u[:, 0] / across
        source = (gradient * normals).sum(1) - condition[:, 0] / across - growth * u[:, 0]
        rows[met, _PAID] = _paid(rows[met], distance * source * torch.exp(distance * growth / 2))
        rows[met, _GROWTH] += distance * growth
        rows[met, :axes] -= distance[:, None] * normals
