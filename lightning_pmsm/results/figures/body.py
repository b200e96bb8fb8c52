"""A body in three dimensions as one web page, which turns and cuts it without a network.

The page holds the fields on a grid of the box. A cell is part of the body if any of its nodes lies in the domain, and
its other nodes are moved onto the wall. body.html draws the faces that such cells do not share.
"""

import base64
import html
import json
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
import sympy
import torch
from matplotlib import colormaps
from numpy.typing import NDArray
from scipy import ndimage

from lightning_pmsm.files import write_text
from lightning_pmsm.results.choices import even_times
from lightning_pmsm.results.figures.drawing import unit_of
from lightning_pmsm.results.figures.vectors import magnification
from lightning_pmsm.results.figures.view import View, at, length_axes
from lightning_pmsm.results.grid import mesh_points
from lightning_pmsm.results.shapes import TrueShape, in_picture
from lightning_pmsm.tables.arrays import Array

_NODES, _NODES_IN_TIME, _FRAMES = 50_000, 20_000, 11
_FEWEST_MARKS, _MOST_MARKS = 9, 200
_HALVINGS = 12
_BESIDE = 1e-4
"""A flat wall has a mark so far to each side, as a share of the axis, which keeps its edges sharp."""
_LEVELS = 65534
"""Numbers are stored in 16 bits, of which the highest value stands for none."""
_MOST_ASPECT = 1000


def has_body(view: View) -> bool:
    """Tell whether there are three axes of space."""
    return view.box.space_dimension == 3 and not view.has_parts


def save_body(view: View, path: Path) -> Path:
    """Write the page. The user's text is in it only as JSON without any <, and as an escaped title."""
    page = Template(resources.files(__package__).joinpath("body.html").read_text(encoding="utf-8"))
    content = json.dumps(body_of(view), allow_nan=False).replace("<", "\\u003c")
    path.parent.mkdir(parents=True, exist_ok=True)
    write_text(path, page.substitute(title=html.escape(view.title), content=content))
    return path


def body_of(view: View) -> dict[str, Any]:
    """Return all that the page shows. Arrays run over the nodes, with the last axis fastest."""
    box, times = view.box, view.chosen_times or even_times(view.problem, _FRAMES)
    shape = TrueShape.of(view.problem.system, box, range(3), np.array(box.lower))
    lower, upper = shape.bounds if shape else (np.array(box.lower), np.array(box.upper))
    to_scale = bool(shape) or (view.are_lengths(range(3)) and max(box.lengths) < _MOST_ASPECT * min(box.lengths))
    radius = dict(zip(box.names, box.upper, strict=True)).get("r", 1.0)
    arcs = [
        size * (1 if name in length_axes(view.problem) else radius)
        for name, size in zip(box.names, box.lengths, strict=True)
    ]
    marks = _marks(view, times, arcs if to_scale else (1, 1, 1))
    solid = next((vector for vector in view.vectors if vector.is_displacement and to_scale), None)
    moves = any(cut.moves for cut in view.problem.cuts)
    frames, largest = list[dict[str, Any]](), 0.0
    for k, t in enumerate(times):
        frame: dict[str, Any] = {"when": view.when(t)}
        if moves or not k:
            x, inside, near = _fitted(view, marks, t)
            places = shape.cartesian(x) if shape else x
            frame |= {"places": [*map(_packed, places.T)], "inside": _packed(inside)}
        values = np.full((len(x), len(view.fields)), np.nan)
        values[near] = view.solution.evaluate(at(x[near], t), view.solution.operator(view.fields), extrapolate=True)
        parts = {vector: values[:, [*map(view.fields.index, vector.components)]] for vector in view.vectors}
        lengths = {vector: np.linalg.norm(part, axis=1) for vector, part in parts.items()}
        frame["values"] = [*map(_packed, (*lengths.values(), *values.T))]
        if solid:
            frame["shifts"] = [*map(_packed, in_picture(parts[solid], range(3), shape, x, places).T)]
            largest = max(largest, np.nan_to_num(lengths[solid], posinf=0).max())
        frames.append(frame)

    def labelled(names: Sequence[str]) -> list[str]:
        return [f"{name} ({unit})" if (unit := unit_of(name, view.units)) else name for name in names]

    return {
        "title": view.title,
        "footnote": view.footnote if to_scale else f"not to scale; {view.footnote}",
        "axes": labelled(shape.labels if shape else box.names),
        "lower": lower.tolist(),
        "upper": upper.tolist(),
        "sizes": [float((upper - lower).max())] * 3 if to_scale else (upper - lower).tolist(),
        "coordinates": labelled(box.names),
        "marks": [row.tolist() for row in marks],
        "fields": labelled([*(vector.label for vector in view.vectors), *view.fields]),
        "magnification": solid and magnification(view.problem, solid, largest, (upper - lower).max()),
        "colours": colormaps["viridis"](np.arange(256), bytes=True)[:, :3].tolist(),
        "frames": frames,
    }


def _marks(view: View, times: Sequence[float | None], lengths: Sequence[float]) -> list[Array]:
    """Return the grid's marks on each axis: half of them even, and half where the first field changes fastest."""
    box, nodes = view.box, _NODES if len(times) == 1 else _NODES_IN_TIME
    counts = np.array(lengths) * (nodes / np.prod(lengths)) ** (1 / 3)
    counts = counts.clip(_FEWEST_MARKS, _MOST_MARKS).astype(int)
    even = [np.linspace(*axis) for axis in zip(box.lower, box.upper, counts, strict=True)]
    seen = np.stack([view.columns(at(mesh_points(even), t), view.fields[:1]).reshape(counts) for t in times[::-4]], -1)
    marks = []
    for axis, row in enumerate(even):
        steps = np.nan_to_num(np.abs(np.diff(np.moveaxis(seen, axis, 0), axis=0)), posinf=0).max((1, 2, 3))
        shares = np.cumsum([0, *(1 + steps / (steps.mean() or 1))])
        graded = np.interp(np.linspace(0, shares[-1], len(row)), shares, row)
        beside = [wall + side * _BESIDE * box.lengths[axis] for wall in _flat_walls(view, axis) for side in (-1, 1)]
        marks.append(np.union1d(graded, [mark for mark in beside if row[0] < mark < row[-1]]))
    return marks


def _flat_walls(view: View, axis: int) -> list[float]:
    """Return where the walls of regions are planes across an axis."""
    symbol = sympy.Symbol(view.box.names[axis])
    levels = [level for cut in view.problem.cuts for level in cut.levels if level.free_symbols == {symbol}]
    lines = [sympy.Poly(level, symbol) for level in levels if level.is_polynomial(symbol)]
    return [float(-line.nth(0) / line.nth(1)) for line in lines if line.degree() == 1]


def _fitted(view: View, marks: Sequence[Array], t: float | None) -> tuple[Array, NDArray[np.bool_], NDArray[np.bool_]]:
    """Return the nodes, which of them lie in the domain, and which belong to the body.

    A node just outside is moved toward the nearest one inside, by bisection, until it is on the wall.
    """

    def removed(x: Array) -> NDArray[np.bool_]:
        return view.problem.box.removed(torch.from_numpy(at(x, t))).numpy()

    x, counts = mesh_points(marks), [len(row) for row in marks]
    inside = ~removed(x).reshape(counts)
    near = ndimage.binary_dilation(inside, np.ones((3, 3, 3)))
    if (moved := near & ~inside).any():
        nearest = ndimage.distance_transform_edt(~inside, return_distances=False, return_indices=True)
        within, beyond = x[np.ravel_multi_index(nearest[:, moved], counts)], x[moved.ravel()]
        for _ in range(_HALVINGS):
            is_out = removed(middle := (within + beyond) / 2)[:, None]
            within, beyond = np.where(is_out, within, middle), np.where(is_out, middle, beyond)
        x[moved.ravel()] = within
    return x, inside.ravel(), near.ravel()


def _packed(values: NDArray[Any]) -> dict[str, Any]:
    """Return numbers as their `low` and `high` ends, and the `levels` between those in Base64."""
    known = values[np.isfinite(values)].astype(float)
    levels = np.full(len(values), _LEVELS + 1, dtype="<u2")
    low = high = None
    if len(known):
        low, high = known.min(), known.max()
        levels[np.isfinite(values)] = np.rint((known - low) / (high - low or 1) * _LEVELS)
    return {"low": low, "high": high, "levels": base64.b64encode(levels.tobytes()).decode()}
