"""The modes on one mesh at one setting, and what they show of its cells' errors."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from lightning_pmsm.errors import InputError
from lightning_pmsm.grid.work import WorkAccount
from lightning_pmsm.spectra.discretisation import Discretisation, on_values
from lightning_pmsm.spectra.matrices import MASS, matrices_of
from lightning_pmsm.spectra.mesh import Mesh, Setting
from lightning_pmsm.spectra.nonlinear import GroundStateFlow
from lightning_pmsm.spectra.normalisation import Normalisation
from lightning_pmsm.spectra.pencil import Term
from lightning_pmsm.spectra.search import Complex, Search, factorised, is_full, order_of
from lightning_pmsm.spectra.walls import Walls
from lightning_pmsm.symbolic.algebra import jet
from lightning_pmsm.tables.arrays import Array

_MOST_VERIFIED = 1500
"""Up to so many unknowns, every mesh is searched for lower eigenvalues. A finer one only has to agree with those."""
_MOST_ENTRIES, _MOST_BREAKS = 6e7, 4000
"""The factors of a matrix have at most so many, and an axis at most so many breaks."""
_PER_LEVEL, _PER_PRODUCT, _PER_ENTRY, _PER_FLOP = 0.25, 1e-9, 5e-7, 2e-10
"""Work: of a level, a product in its integrals, an entry of its cells' matrices and an operation in its factors."""
_SAME = 1e-7
"""Eigenvalues that differ by less than this share of their spread are one multiple."""


def cost_of(mesh: Mesh, setting: Setting) -> float:
    """Return about the work of one level, or infinity if it would not fit into the memory."""
    splines, pencil = mesh.splines(setting), mesh.pencil
    if max(map(len, mesh.breaks)) > _MOST_BREAKS:
        return math.inf
    size, cells = sum(map(len, splines)), math.prod(len(breaks) - 1 for breaks in mesh.breaks)
    lines, powers = max(splines, key=len).lines, max(term.power for term in pencil.equations.terms) or 1
    local, band = (lines[0].degree + 1) ** len(lines), size * lines[0].degree / max(map(len, lines))
    blocks = len({(term.row, term.field, term.power) for term in pencil.equations.terms}) + len(splines)
    width = size if is_full(size, size * len(splines) * (2 * lines[0].degree + 1) ** len(lines)) else 3 * band
    work = cells * blocks * local**2 * (_PER_PRODUCT * local + _PER_ENTRY) + _PER_FLOP * size * width * (width + 3000)
    factor = powers**2 * (1 + 2 * pencil.is_complex) * (1 if pencil.is_linear else 8)
    return (
        _PER_LEVEL + factor * work if size * width * powers**2 * (1 + pencil.is_complex) < _MOST_ENTRIES else math.inf
    )


@dataclass(frozen=True, eq=False)
class Level:
    """Eigenvalues μ in their order, with the modes' `coefficients` as columns. There are some more than are wanted."""

    system: Discretisation
    values: Complex
    coefficients: Tensor
    gram: Tensor
    """The integrals of the products of the modes."""
    is_complete: bool
    errors: list[Array]
    """For each axis, about the squared error in the energy that the width of each cell causes."""
    unresolved: list[str]
    """The regions that are too thin for the cells."""

    @staticmethod
    def solved(mesh: Mesh, setting: Setting, coarser: "Level | None", account: WorkAccount) -> "Level":
        """Solve on a mesh, starting from a coarser one or from that of another setting."""
        system, pencil, count = Discretisation(mesh, setting), mesh.pencil, mesh.pencil.wanted.count
        whole, present = matrices_of(walls := Walls(system)), system.present
        if max(whole) < 1:
            raise InputError(f"eigenvalue: {pencil.wanted.name} multiplies no field in the domain or on its walls")
        matrices = {power: matrix.tocsr()[present][:, present] for power, matrix in whole.items()}
        known = coarser.values if coarser and pencil.is_linear else None
        multipliers = np.repeat([not order for order in pencil.orders], np.diff(system.starts))[present]
        powers = {power: matrix for power, matrix in matrices.items() if power != MASS}
        search = Search(powers, multipliers, None if known is None else float(np.abs(known).max()))
        verify = known is None or len(multipliers) <= _MOST_VERIFIED
        spare = count // 2 + 4 if setting else 3
        found = search(count, spare, pencil.near, known, verify)
        if not pencil.is_linear:
            flow = GroundStateFlow(system, matrices, abs(found.values[1] - found.values[0]) or search.size)
            found = flow(_interpolated(coarser, system) if coarser else _real(found.vectors[:, 0]))
        if len(found.values) < count:
            raise InputError(f"eigenvalue.count: this problem has only {len(found.values)} eigenvalue(s)")
        account.spent, account.steps = account.spent + cost_of(mesh, setting), account.steps + 1
        vectors = _orthonormal(found.values, found.vectors, matrices[MASS], pencil.is_complex, pencil.is_linear)
        coefficients = torch.zeros(len(present), len(found.values), dtype=torch.complex128)
        coefficients[torch.from_numpy(present)] = torch.from_numpy(vectors)
        gram = torch.from_numpy(vectors.conj().T @ (matrices[MASS] @ vectors))
        errors = _errors_of_cells(system, coefficients[:, :count], whole[MASS].diagonal())
        return Level(
            system,
            found.values,
            _without_means(system, coefficients),
            gram,
            found.is_complete,
            errors,
            walls.unresolved(),
        )

    @cached_property
    def eigenvalues(self) -> Complex:
        """The eigenvalues themselves."""
        return eigenvalues_of(self.values, self.system.pencil.exponent)

    @cached_property
    def wanted(self) -> np.ndarray:
        """The numbers of the modes that are asked for."""
        wanted = self.system.pencil.wanted
        return order_of(self.values if wanted.near is None else self.eigenvalues, wanted.near)[: wanted.count]

    def at(self, probes: tuple[Tensor, Tensor]) -> Tensor:
        """Return the modes' weighted values (n, F, K) at probes, in all fields but the multipliers."""
        values = self.system.values(self.coefficients, probes[0])[0] * probes[1][:, None, None]
        return values[:, [order > 0 for order in self.system.pencil.orders]]

    def factors(self) -> Tensor:
        """Return what a user's own normalisation multiplies each wanted mode by."""
        if not (self.system.problem.normalisation and self.system.pencil.is_linear):
            return torch.ones(len(self.wanted), dtype=torch.complex128)
        rule = Normalisation(self.system)
        return torch.tensor([rule.factor(self.coefficients[:, k]) for k in self.wanted], dtype=torch.complex128)


def eigenvalues_of(values: Complex, exponent: float) -> Complex:
    """Turn values of μ into eigenvalues. A root would magnify the rounding of one that is zero."""
    if exponent == 1:
        return values
    values = np.where(np.abs(values) < _SAME * np.abs(values).max() * (exponent > 0), 0, values)
    values = np.where(np.abs(values.imag) < _SAME * np.abs(values), values.real + 0j, values)
    return cast(Complex, values ** (1 / exponent))


def _real(vector: Complex) -> Array:
    return (vector / vector[np.abs(vector).argmax()]).real


def _interpolated(coarser: Level, system: Discretisation) -> Array:
    """Project the first mode of another level on these splines."""
    values = coarser.system.values(coarser.coefficients[:, :1].real, system.inside.points)[0, ..., 0]
    terms = {Term(f, f, (), k): values[:, f] ** k for f in range(values.shape[1]) for k in (0, 1)}
    matrices = system.integrated(system.inside, on_values(terms), on_trials=True)
    return factorised(matrices[0][system.present][:, system.present])(matrices[1].sum(1)[system.present])


def _orthonormal(values: Complex, vectors: Complex, mass: Any, is_complex: bool, is_linear: bool) -> Complex:
    """Give each mode the length one and a positive peak. Those of a multiple become orthogonal and real."""
    vectors, spread, weights = vectors.copy(), np.abs(values).max(), np.sqrt(mass.diagonal())
    for k, value in enumerate(values):
        same = [j for j in range(k) if abs(values[j] - value) < _SAME * spread]
        choices: list[Any] = [vectors[:, k]]
        if not is_complex and abs(value.imag) < _SAME * spread:
            choices = [vectors[:, k].real + 0j, vectors[:, k].imag + 0j]
        rests = [own - vectors[:, same] @ (vectors[:, same].conj().T @ (mass @ own)) for own in choices]
        lengths = [np.sqrt(abs(np.vdot(own, mass @ own))) for own in rests]
        own = rests[int(np.argmax(lengths))] / (max(lengths) if is_linear else 1)
        peak = own[np.argmax(np.abs(own) * weights * np.linspace(1.001, 1, len(own)))]
        vectors[:, k] = own * abs(peak) / peak if is_linear else own
    return vectors


def _without_means(system: Discretisation, coefficients: Tensor) -> Tensor:
    """Give the mean zero to each multiplier of which only derivatives occur."""
    problem, (points, weights, _) = system.problem, system.inside
    for f, name in enumerate(system.pencil.names):
        if not system.pencil.orders[f] and not any(e.has(jet(name)) for e in problem.expressions):
            means = (weights / weights.sum()).to(coefficients) @ system.values(coefficients, points)[0, :, f]
            coefficients[system.starts[f] : system.starts[f + 1]] -= means
    return coefficients


def _errors_of_cells(system: Discretisation, coefficients: Tensor, masses: Array) -> list[Array]:
    """A spline's highest derivative jumps by about its error. That is weighed by the least energy of those it spans."""
    errors = [np.zeros(len(breaks)) for breaks in system.mesh.breaks]
    for f, (splines, order) in enumerate(zip(system.trials, system.pencil.orders, strict=True)):
        shape, rows = [*map(len, splines.lines)], slice(system.starts[f], system.starts[f + 1])
        for axis, line in enumerate(splines.lines if order else ()):
            own, mass = (
                part.movedim(axis, 0)
                for part in (coefficients[rows].unflatten(0, shape), torch.tensor(masses[rows]).view(shape))
            )
            jumps, widths = line.roughness(), np.diff(line.breaks)
            least = mass[jumps.abs().topk(min(line.degree + 2, len(line))).indices].amin(1).reshape(len(jumps), -1, 1)
            squares = ((jumps.to(own) @ own.flatten(1)).abs().square().view(*least.shape[:2], -1) * least).sum((1, 2))
            leading = (v.abs().median() for t, v in system.coefficients.items() if t[:3] == (f, f, (axis,) * order))
            found = float(max(leading, default=0)) * squares.numpy() / (widths[1:] + widths[:-1]) ** order
            errors[axis][1:-1] += found * ~np.isin(line.breaks[1:-1], line.fixed)
    return [np.maximum(own[1:], own[:-1]) for own in errors]
