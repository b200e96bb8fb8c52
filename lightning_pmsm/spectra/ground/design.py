"""The network for a ground state, chosen from the potential: its Gaussian, its cusps and walls, and its sites."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy
import torch
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.analysis.sites import Probe, are_all_coupled, marks_of, neighbourhoods
from lightning_pmsm.geometry.operators import Operator, Scope
from lightning_pmsm.networks.ground_state import Ansatz
from lightning_pmsm.networks.paths.sums import like_terms
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.spectra.ground.gaussians import (
    Gaussian,
    ends,
    harmonic_matrix,
    normal_draws,
    require_binding,
    wells_of,
)
from lightning_pmsm.spectra.ground.hamiltonian import Hamiltonian, hamiltonian_of
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.algebra import call, number, power
from lightning_pmsm.symbolic.basis import with_gradient

_WIDTH, _MOST_PAIRS = 10, 300
_MOST_IN_ONE, _MOST_PAIRED = 10, 24
"""Up to so many distances are one site. Where all axes are coupled, up to so many have a site for each pair."""
_REACH = 2.5
"""A variable is one at so many deviations."""


class Design(NamedTuple):
    """All that is chosen before training."""

    hamiltonian: Hamiltonian
    ansatz: Ansatz
    wells: list[Gaussian]


class _Sites(NamedTuple):
    variables: list[Expr]
    windows: list[list[int]]
    marks: Tensor


@cached_on_problem
def design_of(problem: Problem) -> Design:
    """Choose it for a problem that has a Hamiltonian."""
    hamiltonian = hamiltonian_of(problem)
    well, factors = (wells := wells_of(hamiltonian))[0], hamiltonian.factors
    require_binding(hamiltonian, well)
    scales = _REACH * well.deviations
    if (shared := scales / factors.sqrt()).max() < 2 * shared.min():  # Like sites are to have like variables.
        scales = shared.mean() * factors.sqrt()
    sites, cusps = (
        _by_distances(hamiltonian, well, scales) if hamiltonian.squares else (_by_axes(hamiltonian, well, scales), {})
    )
    poles = [own for own in hamiltonian.poles if own.base in cusps]
    smooth = sympy.Add(*(term for term in sympy.Add.make_args(hamiltonian.potential) if not term.has(*poles)))
    is_held = any(slope < 0 for slope, _ in cusps.values()) or ends(hamiltonian).isfinite().all()
    matrix = harmonic_matrix(Hamiltonian(problem, factors, smooth), well, hamiltonian, 0.0 if is_held else 0.05)
    envelope = [*_walls(hamiltonian, well, matrix), *(term for _, term in cusps.values())]
    matrix *= (stretch := scales / factors.sqrt()).outer(stretch)
    strengths = (matrix / matrix.diagonal().outer(matrix.diagonal()).sqrt()).nan_to_num(0).abs().triu()
    pairs = (strengths > strengths.flatten().sort(descending=True).values[:_MOST_PAIRS][-1].clamp_min(1e-3)).nonzero()
    groups = [like_terms([variable], hamiltonian.axes)[0] for variable in sites.variables]
    order = sorted(range(len(groups)), key=lambda k: groups[k].text)
    axes = [sorted({a for k in window if k >= 0 for a in groups[k].columns[0]}) for window in sites.windows]
    ansatz = Ansatz(
        well.centre.tolist(),
        scales.tolist(),
        matrix.tolist(),
        [(a, b) for a, b in pairs.tolist()],
        like_terms(envelope, hamiltonian.axes),
        like_terms([sites.variables[k] for k in order], hamiltonian.axes),
        _padded([[order.index(k) if k >= 0 else -1 for k in window] for window in sites.windows]),
        _padded(axes),
        sites.marks.tolist(),
        _WIDTH + 4 * (len(axes) == 1),
        bool(problem.complex_fields),
    )
    return Design(hamiltonian, ansatz, wells)


def _padded(rows: Sequence[list[int]]) -> list[list[int]]:
    return [row + [-1] * (max(map(len, rows)) - len(row)) for row in rows]


def _walls(hamiltonian: Hamiltonian, well: Gaussian, matrix: Tensor) -> list[Expr]:
    """Return log tanh(k s) for the distance s from each wall. A Gaussian less its mirror image has k = A b."""
    found, limits = [], ends(hamiltonian)
    for side, a in limits.isfinite().nonzero().tolist():
        gap = (limits[side, a] - well.centre[a]).abs()
        steepness = (matrix[a, a] / hamiltonian.factors[a] * gap + 1 / gap).item()
        distance = (hamiltonian.axes[a] - number(limits[side, a].item())) * (1 - 2 * side)
        found.append(call("log", call("tanh", number(steepness) * distance)))
    return found


def _scaled_axes(hamiltonian: Hamiltonian, well: Gaussian, scales: Tensor) -> list[Expr]:
    triples = zip(hamiltonian.axes, well.centre.tolist(), scales.tolist(), strict=True)
    return [(x - number(centre)) * number(1 / scale) for x, centre, scale in triples]


class _Probe(Probe):
    def __init__(self, hamiltonian: Hamiltonian, well: Gaussian, scales: Tensor) -> None:
        self._hamiltonian, self._centre, self._scales, self.forms = hamiltonian, well.centre, scales, scales.diag()

    def __call__(self, y: Tensor, slopes: Tensor) -> Tensor:
        forces = with_gradient(lambda y: self._hamiltonian(self._centre + self._scales * y), y)[1].nan_to_num(0, 0, 0)
        return torch.stack([forces, (self._hamiltonian.factors / self._scales.square()).expand_as(y)], 2)


def _by_axes(hamiltonian: Hamiltonian, well: Gaussian, scales: Tensor) -> _Sites:
    probe, variables = _Probe(hamiltonian, well, scales), _scaled_axes(hamiltonian, well, scales)
    is_hub, windows = neighbourhoods(strengths := probe.couplings())
    sites, hubs = (~is_hub).nonzero()[:, 0], is_hub.nonzero()[:, 0].tolist()
    coefficients = probe.coefficients(sites)
    if are_all_coupled(strengths) and len(sites) <= _MOST_PAIRED and windows.shape[1] == 1:
        windows = torch.tensor(list(itertools.combinations(range(len(sites)), 2)))
        own = strengths[tuple(sites[windows].T)][:, None] / strengths.max()
        marks = marks_of(torch.cat([coefficients[windows].flatten(1), own.round(decimals=1)], 1), windows[:, :1])
    else:
        marks = marks_of(coefficients, windows)
    return _Sites(variables, [row + hubs for row in torch.where(windows < 0, -1, sites[windows]).tolist()], marks)


def _by_distances(
    hamiltonian: Hamiltonian, well: Gaussian, scales: Tensor
) -> tuple[_Sites, dict[Expr, tuple[float, Expr]]]:
    """Make a site of each largest set of axes that a distance joins. Return the slope and the term of each cusp too.

    Near a term q/r in D dimensions, log ψ has the slope q / (D - 1)|∇r|² (Kato, 1957). A repulsion's levels off.
    """
    problem, squares, points = (
        hamiltonian.problem,
        hamiltonian.squares,
        well.centre + well.deviations * normal_draws(len(scales)),
    )
    distances, names = [power(square, number(0.5)) for square in squares], tuple(f"r@{k}" for k in range(len(squares)))
    lengths = Operator(distances, problem.scope)(points).mean(0)
    named = {
        own: power(algebra.jet(names[squares.index(own.base)]), number(2 * float(own.exp))) for own in hamiltonian.roots
    }
    potential = Operator([hamiltonian.potential.xreplace(named)], Scope(problem.box, names, problem.scope.functions))
    shares = lengths.new_tensor([1e-7, 2e-7, 1e-4, 2e-4, 0.5, 2.0])
    tried = torch.where(torch.eye(len(names), dtype=torch.bool), shares[:, None, None], 1.0) * lengths
    values = potential(points[:1].expand(len(shares) * len(names), -1), tried.flatten(0, 1)[None]).view(len(shares), -1)
    charges, rough = (2 * shares[k] * lengths * (values[k] - values[k + 1]) for k in (0, 2))
    cusps = {}
    for square, distance, length, charge, other in zip(
        squares, distances, lengths.tolist(), charges.tolist(), rough.tolist(), strict=True
    ):
        held = [a for a, x in enumerate(hamiltonian.axes) if square.has(x)]
        curvature = np.array(sympy.hessian(square, [hamiltonian.axes[a] for a in held]), float)
        rank, steepness = np.linalg.matrix_rank(curvature), curvature.diagonal() @ hamiltonian.factors[held].numpy() / 2
        if (
            rank > 1
            and abs(charge - other) < 0.01 * abs(charge)
            and _touches_zero(square, curvature, [hamiltonian.axes[a] for a in held])
        ):
            slope = float(f"{charge * rank / (steepness * (rank - 1)):.6g}")
            cusps[square] = slope, number(slope) * distance / (1 + (distance / number(length) if slope > 0 else 0))
    sizes = lengths if lengths.max() > 2 * lengths.min() else lengths.mean().expand_as(lengths)
    variables = [
        distance / number(2 * size) - number(0.5) for distance, size in zip(distances, sizes.tolist(), strict=True)
    ]
    coefficients = (values[-1] - values[-2]).tolist()
    if algebra.symbols_in(potential.expressions[0]) & set(hamiltonian.axes) or ends(hamiltonian).isfinite().any():
        variables += _scaled_axes(hamiltonian, well, scales)
        coefficients += [0.0] * len(scales)
    supports = [algebra.symbols_in(variable) for variable in variables]
    largest = [own for own in dict.fromkeys(supports) if not any(own < other for other in supports)]
    if len(variables) <= _MOST_IN_ONE:
        largest = [frozenset(hamiltonian.axes)]
    places = [min(map(hamiltonian.axes.index, own)) for own in supports]
    order = sorted(range(len(variables)), key=lambda k: (-len(supports[k]), places[k]))
    windows = [[k for k in order if supports[k] <= own] for own in largest]
    found = lengths.new_tensor([*coefficients, 0.0])[torch.tensor(_padded(windows))]
    marks = marks_of(
        (found / found.abs().max().clamp_min(1e-300)).round(decimals=1), torch.arange(len(windows))[:, None]
    )
    return _Sites(variables, windows, marks), cusps


def _touches_zero(square: Expr, curvature: np.ndarray, axes: Sequence[Symbol]) -> bool:
    """Tell whether the least value of a quadratic is zero, and not that of a softened distance."""
    origin = dict.fromkeys(axes, sympy.S.Zero)
    value, slopes = (
        float(square.xreplace(origin)),
        np.array([algebra.partial(square, x).xreplace(origin) for x in axes], float),
    )
    return bool(abs(value - slopes @ np.linalg.pinv(curvature) @ slopes / 2) <= 1e-9 * value)
