"""Where an output must look, however small the thing there is: at walls, switches and narrow features.

Most are the zeros of a level function. That is smooth and wide even where the region or the window is thin, so it can
be found from afar.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import torch
from sympy import Expr
from torch import Tensor

from lightning_pmsm.geometry.random import sobol
from lightning_pmsm.geometry.roots import crossings, in_order
from lightning_pmsm.outputs.clues import Clues
from lightning_pmsm.outputs.places import Cube, Places

_NEWTON_STEPS, _LONGEST_STEP = 60, 0.25
"""From afar a step halves the way to a small round hole, and takes a quarter of it to one of fourth degree."""
_STEP, _LANDED = 1e-7, 1e-10
"""In the unit cube: the step of a difference, and the step of Newton's method at which a point has landed."""
_BESIDE = 1e-8
_REMEMBERED = 512
_THIN, _SMALL = 1 / 8, 1 / 64
"""A side of a box is thin, and its volume is small, below these shares. The draws of the whole serve larger ones."""
_MOST_BOXES, _MOST_AXES = 8, 10
"""Over more axes, the steps toward each level would cost more than the draws."""


@dataclass(frozen=True)
class Landmarks:
    """The places that some clues lead to, as shares of a cube."""

    clues: Clues
    formula: Callable[[Expr, Places], Tensor]
    seed: int = 0
    memory: dict[object, tuple[Tensor, Tensor]] = field(default_factory=dict)
    """The latest zeros of given levels, which a solution's neighbours ask for again."""

    def on_lines(self, lines: Cube, intervals: int, halvings: int) -> tuple[Tensor, Tensor]:
        """Return for each landmark on lines the line's number (k,), and the shares (k, 2) just before and after it.

        The levels that hold the solution are scanned at and between the other landmarks too, where it may be narrow.
        """
        count = lines.places.count
        marks = torch.linspace(0, 1, intervals + 1, dtype=torch.float64).expand(count, -1)
        spots = torch.cat([marks[:, :0], *(points[:, ::2, 0] for points in self._spots(lines))], 1)
        found = [(torch.arange(count).repeat_interleave(spots.shape[1]), spots.reshape(-1, 1).expand(-1, 2))]
        columns = (lines.lower, lines.upper, *lines.places.values.values())
        digest = hashlib.blake2b(b"".join(column.numpy().tobytes() for column in columns)).digest()
        for level in self.clues.given:
            if (key := (level, lines.names, *lines.places.values, digest, intervals, halvings)) not in self.memory:
                if len(self.memory) >= _REMEMBERED:
                    del self.memory[next(iter(self.memory))]
                self.memory[key] = crossings(partial(self._along, level, lines), marks, halvings)
            found.append(self.memory[key])
        if self.clues.solved:
            rows, shares = map(torch.cat, zip(*found, strict=True))
            known = _in_rows(*in_order(rows, shares[:, 1]), count)
            marks = torch.cat([marks, known, (known[:, 1:] + known[:, :-1]) / 2], 1).sort(1).values
        found += [crossings(partial(self._along, level, lines), marks, halvings) for level in self.clues.solved]
        rows, shares = map(torch.cat, zip(*found, strict=True))
        return rows, shares

    def _along(self, level: Expr, lines: Cube, rows: Tensor, shares: Tensor) -> Tensor:
        return self.formula(level, lines.at(rows, shares[:, None]))

    def around(self, cube: Cube, seeds: int) -> list[Tensor]:
        """Return for each clue points (places, 2 m, variables), in pairs on the sides of a landmark. Some are NaN."""
        if not (levels := [*self.clues.given, *self.clues.solved]) or len(cube.names) > _MOST_AXES:
            return self._spots(cube)
        starts = sobol(seeds, len(cube.names), self.seed)
        return [*self._spots(cube), *(self._projected(level, cube, starts) for level in levels)]

    def _spots(self, cube: Cube) -> list[Tensor]:
        groups = []
        for spot in self.clues.spots:
            if count := max(len(spot.get(name, ())) for name in cube.names):
                even = torch.linspace(0, 1, count, dtype=cube.lower.dtype)
                unit = even[:, None].repeat(cube.places.count, 1, len(cube.names))
                for axis, name in ((axis, name) for axis, name in enumerate(cube.names) if name in spot):
                    lower, upper = cube.lower[:, axis, None], cube.upper[:, axis, None]
                    unit[:, :, axis] = (spot[name][torch.arange(count) % len(spot[name])] - lower) / (upper - lower)
                groups.append(unit.nan_to_num(0).clamp(0, 1).repeat_interleave(2, 1))
        return groups

    def _projected(self, level: Expr, cube: Cube, starts: Tensor) -> Tensor:
        """Take Newton's steps x - g ∇g / |∇g|² from each start."""
        count, axes = cube.places.count, len(cube.names)
        x, rows = starts.repeat(count, 1), torch.arange(count).repeat_interleave(len(starts))
        normals, active = torch.full_like(x, torch.nan), torch.arange(len(x))
        stencil = _STEP * torch.cat([x.new_zeros(1, axes), torch.eye(axes).to(x), -torch.eye(axes).to(x)])
        for _ in range(_NEWTON_STEPS):
            tried = cube.at(rows[active].repeat_interleave(len(stencil)), (x[active, None] + stencil).flatten(0, 1))
            here, above, below = self.formula(level, tried).view(len(active), -1).split([1, axes, axes], 1)
            slopes = (above - below) / (2 * _STEP)
            distances, directions = (v / slopes.norm(dim=1, keepdim=True) for v in (here, slopes))
            moved = (x[active] - distances.clamp(-_LONGEST_STEP, _LONGEST_STEP) * directions).clamp(0, 1)
            landed = distances[:, 0].abs() < _LANDED
            going = ~landed & ((moved - x[active]).norm(dim=1) > _LANDED / 100)
            normals[active[landed]], x[active] = directions[landed], moved
            if not len(active := active[going]):
                break
        return torch.stack([x - _BESIDE * normals, x + _BESIDE * normals], 1).clamp(0, 1).view(count, -1, axes)


def _in_rows(rows: Tensor, shares: Tensor, count: int) -> Tensor:
    """Lay out shares, which are in order of their rows, as a matrix that is filled up with ones."""
    columns = torch.arange(len(rows)) - torch.searchsorted(rows, rows)
    return shares.new_ones(count, int(columns.max()) + 1 if len(rows) else 0).index_put_((rows, columns), shares)


def small_boxes(groups: Sequence[Tensor]) -> list[tuple[Tensor, Tensor]]:
    """Return the corners of small boxes in the unit cube, each around a group of points (m, axes) with room to spare.

    The faces of a small block are each thin along one axis only, so a further box holds what is thin along each axis.
    """
    known = [points[points.isfinite().all(1)] for points in groups]
    if not (ends := [torch.stack(points.aminmax(dim=0)) for points in known if len(points)]):
        return []
    lower, upper = torch.stack(ends).unbind(1)
    thin = upper - lower < _THIN
    lower = torch.cat([lower, lower.where(thin, 1).amin(0).where(thin.any(0), 0)[None]])
    upper = torch.cat([upper, upper.where(thin, 0).amax(0).where(thin.any(0), 1)[None]])
    wide = (upper - lower).amin(1) > 4 * _BESIDE
    lower, upper = (lower - (upper - lower) / 4).clamp_min(0), (upper + (upper - lower) / 4).clamp_max(1)
    volumes = (upper - lower).prod(1)
    chosen = [k for k in volumes.argsort().tolist() if wide[k] and volumes[k] < _SMALL]
    return [(lower[k], upper[k]) for k in chosen[:_MOST_BOXES]]


def stratified(
    unit: Tensor, shares: Tensor, even: Tensor, boxes: Sequence[tuple[Tensor, Tensor]]
) -> tuple[Tensor, Tensor]:
    """Give each box the `even` draws of its own, in place of those of a rule (unit, shares) that fall in it."""
    own, volume = [], 0.0
    for k, (lower, upper) in enumerate(boxes):
        points = lower.lerp(upper, even)
        if len(points := points[~_in_any(points, boxes[:k])]):
            own.append((points, torch.full_like(points[:, 0], (upper - lower).prod().item() / len(even))))
            volume += own[-1][1].sum().item()
    rest = ~_in_any(unit, boxes)
    shares = shares[rest] * ((1 - volume) / shares[rest].sum() if unit is even else 1)
    unit, shares = map(torch.cat, zip((unit[rest], shares), *own, strict=True))
    return unit, shares


def _in_any(points: Tensor, boxes: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
    inside = torch.zeros(len(points), dtype=torch.bool)
    for lower, upper in boxes:
        inside |= ((points >= lower) & (points <= upper)).all(1)
    return inside
