"""The cells along one axis, and the difference formulas on them.

The unknowns lie at the centres of the cells and on the two ends of each segment, which are walls or interfaces. So a
wall's condition and the flux through that wall use the same formula, and what leaves a cell enters its neighbour.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lightning_pmsm.tables.arrays import Array

Matrix: TypeAlias = sparse.csr_array


def difference_weights(nodes: Array, targets: Array, order: int) -> Array:
    """Return the weights c on nodes x (n, w) for a derivative at z: Σ c (x - z)^k is k! if k = order, and else 0."""
    unit = np.ptp(nodes, axis=1, keepdims=True) if nodes.shape[1] > 1 else np.ones((len(nodes), 1))
    powers = ((nodes - targets[:, None]) / unit)[:, :, None] ** np.arange(nodes.shape[1])
    return math.factorial(order) * np.linalg.inv(powers)[:, order] / unit**order


class End(NamedTuple):
    """One end of a segment."""

    node: int
    face: int
    inward: int
    """The step, 1 or -1, from the end's node toward its segment."""


class Line:
    """Segments of cells with these `edges`. With `ghosts`, each wall has another node outside, for a second condition.

    A `period` closes the axis: on itself if it is `seamless`, and otherwise at an interface. The formulas are accurate
    to second order, or to a higher `accuracy` on a seamless axis with even cells.
    """

    def __init__(
        self, edges: Sequence[Array], ghosts: bool, period: float | None, seamless: bool, accuracy: int = 2
    ) -> None:
        self.accuracy = accuracy
        self.period, self.seamless, self.ghosts = period, seamless, ghosts and not seamless
        self.widths = np.concatenate([np.diff(segment) for segment in edges])
        self.faces = np.concatenate(edges)
        self.ends: list[End] = []
        nodes: list[Array] = []
        bounds: list[tuple[int, int]] = []
        cells, lower_faces = [], []
        for segment in edges:
            first_node, first_face = sum(map(len, nodes)), len(bounds)
            centres = (segment[1:] + segment[:-1]) / 2
            before, after = ([], []) if seamless else ([segment[0]], [segment[-1]])
            if self.ghosts:
                before, after = [2 * segment[0] - centres[0], *before], [*after, 2 * segment[-1] - centres[-1]]
            nodes.append(np.concatenate([before, centres, after]))
            cells.append(first_node + len(before) + np.arange(len(centres)))
            lower_faces.append(first_face + np.arange(len(centres)))
            bounds += [(first_node, first_node + len(nodes[-1]))] * len(segment)
            if not seamless:
                self.ends += [End(cells[-1][0] - 1, first_face, 1), End(cells[-1][-1] + 1, len(bounds) - 1, -1)]
        self.nodes, self.cells = np.concatenate(nodes), np.concatenate(cells)
        self.segments = list(dict.fromkeys(bounds))
        """The range of the nodes of each segment."""
        self._lower_faces, self._bounds = np.concatenate(lower_faces), np.array(bounds)

    @property
    def node_widths(self) -> Array:
        """The width of each node's cell, or for a node on an end, of the cell beside it."""
        return np.interp(np.arange(len(self.nodes)), self.cells, self.widths)

    @cached_property
    def divergence(self) -> Matrix:
        """The matrix (cells, faces) of (F_(i+1/2) - F_(i-1/2)) / h_i, or of a wider difference of higher order."""
        if self.accuracy > 2:
            steps = np.arange(self.accuracy) + 1 - self.accuracy // 2
            weights = difference_weights(steps[None].astype(float) - 0.5, np.zeros(1), 1) / self.widths[:, None]
            return _rows((self._lower_faces[:, None] + steps) % len(self.cells), weights, len(self.faces))
        faces = self._lower_faces[:, None] + np.arange(2)
        return _rows(faces, np.array([-1.0, 1.0]) / self.widths[:, None], len(self.faces))

    def on_faces(self, order: int) -> Matrix:
        """Return the matrix (faces, nodes) of a derivative on the faces."""
        width = order + self.accuracy - order % 2
        above = np.zeros(len(self.faces), dtype=int)
        above[self._lower_faces + 1], above[self._lower_faces] = self.cells + 1, self.cells
        if self.period is not None and self.seamless:
            turns, nodes = np.divmod(above[:, None] + np.arange(width) - width // 2, len(self.nodes))
            weights = difference_weights(self.nodes[nodes] + turns * self.period, self.faces, order)
            return _rows(nodes, weights, len(self.nodes))
        first = np.clip(above - width // 2, self._bounds[:, 0], self._bounds[:, 1] - width)
        nodes = first[:, None] + np.arange(width)
        matrix = _rows(nodes, difference_weights(self.nodes[nodes], self.faces, order), len(self.nodes)).tolil()
        for end in self.ends:
            matrix[[end.face]] = self.on_end(end, order)
        return Matrix(matrix)

    def on_cells(self, order: int) -> Matrix:
        """Return the matrix (cells, nodes) of a derivative in the cells, as the divergence of the one below it."""
        if order:
            return self.divergence @ self.on_faces(order - 1)
        return _rows(self.cells[:, None], np.ones((len(self.cells), 1)), len(self.nodes))

    def on_end(self, end: End, order: int) -> Matrix:
        """Return the row (1, nodes) of a one-sided derivative on an end."""
        steps = np.arange(order + 2 + self.ghosts) - self.ghosts if order else np.zeros(1, dtype=int)
        nodes = (end.node + end.inward * steps)[None]
        return _rows(nodes, difference_weights(self.nodes[nodes], self.nodes[[end.node]], order), len(self.nodes))

    def at(self, place: float, order: int) -> Matrix:
        """Return the row (1, nodes) of a derivative at any place. On a wall it is the one that its flux has."""
        for end in (end for end in self.ends if abs(self.nodes[end.node] - place) <= 1e-9 * self.widths.sum()):
            return self.on_end(end, order)
        width, above = order + 2 + self.accuracy, int(self.nodes.searchsorted(place))
        if self.period is not None and self.seamless:
            turns, nodes = np.divmod(above + np.arange(width)[None] - width // 2, len(self.nodes))
            weights = difference_weights(self.nodes[nodes] + turns * self.period, np.array([place]), order)
            return _rows(nodes, weights, len(self.nodes))
        first, last = next((ends for ends in self.segments if above < ends[1]), self.segments[-1])
        nodes = np.clip(above - width // 2, first, last - width) + np.arange(width)[None]
        return _rows(nodes, difference_weights(self.nodes[nodes], np.array([place]), order), len(self.nodes))

    def extrapolation(self, node: int, inward: int, degree: int) -> Matrix:
        """Return the row (1, nodes) of a node's value less that of the polynomial through the next ones."""
        others = (node + inward * (1 + np.arange(degree + 1)))[None]
        weights = difference_weights(self.nodes[others], self.nodes[[node]], 0)
        return _rows(np.c_[node, others], np.c_[1.0, -weights], len(self.nodes))


def _rows(columns: NDArray[Any], weights: Array, width: int) -> Matrix:
    rows = np.arange(len(columns)).repeat(columns.shape[1])
    return Matrix((weights.ravel(), (rows, columns.ravel())), shape=(len(columns), width))
