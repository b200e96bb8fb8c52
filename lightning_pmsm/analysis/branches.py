"""Other solutions of a nonlinear steady problem R(u) = 0, looked for where its linearisation A = R'(u) suggests them.

Branches of solutions meet where an eigenvalue of A passes zero, and part along its mode φ. So each mode that is
unstable or nearly neutral is followed both ways, until the reduced equation of Lyapunov and Schmidt,
Aφ·R(u + sφ) = 0, has another root s. Gauss-Newton goes on from there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_pmsm.analysis.collocation import Collocation, collocation
from lightning_pmsm.analysis.scales import smoothest_jets
from lightning_pmsm.problem.problem import Problem

_UNKNOWNS, _HIGHEST_DEGREE = 300, 60
"""A step of Gauss-Newton then takes about 20 ms."""
_AMPLITUDES = [2.0**k for k in range(-6, 50)]
"""The s that are tried, in units of the fields' scales. Those may be of a solution that is all but zero."""
_FINER = 32
"""The root is then found to within this part of it."""
_ACROSS = 0.2
"""The cosine of the angle between R and Aφ at which that search ends."""
_RELAXATIONS, _STEPS, _HALVINGS, _SETTLED = 3, 10, 5, 1e-3
_RESOLVED = 0.1
"""The trial functions hold a mode or a solution if they leave this share of its linear residual Av."""
_APART = 0.02
"""Two solutions differ by more than this share of their distance from the found one, and of the fields' scales."""


class Branches(NamedTuple):
    """Whether the found solution is unstable, and the least and greatest value (F, 2) of the fields in each other."""

    unstable: bool = False
    others: Sequence[list[list[float]]] = ()


def other_solutions(problem: Problem, network: nn.Module, scale: Sequence[float], floating: Sequence[int]) -> Branches:
    """Search along the most and the least unstable mode, or if there is none along the one that A feels least."""
    if problem.equations.is_linear and all(wall.conditions.is_linear for wall in problem.walls):
        return Branches()
    if (near := collocation(problem, network, scale, _UNKNOWNS, _HIGHEST_DEGREE)) is None:
        return Branches()
    space = _Space(near, near.orthonormal(floating))
    linear = near.jacobian().flatten(1) @ space.basis
    unstable = _unstable_modes(linear, capacities := _capacities(near).flatten(1) @ space.basis)
    modes = unstable or [(0.0, torch.linalg.svd(linear, full_matrices=False).Vh[-1])]
    found: list[Tensor] = []
    for k, (rate, mode) in enumerate(modes):
        roots = (_next_root(space, sign * mode, sign * linear @ mode) for sign in (1, -1))
        starts = [root for root in roots if root is not None]
        if rate > 0 and k == 0:
            starts = [_relaxed(space, start, rate * capacities) for start in starts]
        for other in (_gauss_newton(space, start) for start in starts):
            is_new = other.norm() > _APART and all((other - v).norm() > _APART * v.norm() for v in found)
            if is_new and space.residuals(other).norm() < _RESOLVED * (linear @ other).norm():
                found.append(other)
        if found:
            break
    ranges = (torch.stack(near.fields(space.coefficients(v)).aminmax(dim=0), 1).tolist() for v in found)
    return Branches(bool(unstable), list(ranges))


class _Space(NamedTuple):
    """The problem in the coordinates of an orthonormal basis of changes."""

    near: Collocation
    basis: Tensor

    def coefficients(self, v: Tensor) -> Tensor:
        return (self.basis @ v).view(len(self.near.scale), -1)

    def residuals(self, v: Tensor) -> Tensor:
        return self.near.residuals(self.coefficients(v))

    def jacobian(self, v: Tensor) -> Tensor:
        return self.near.jacobian(self.coefficients(v)).flatten(1) @ self.basis


def _capacities(near: Collocation) -> Tensor:
    """Return the matrix M (rows, F, K) of the evolution M u_t = R(u) by which stability is judged.

    A steady problem does not say how it would evolve. So each equation relaxes the field that diffuses most in it, with
    the sign that makes this diffusion run forward. One without any diffusion is a constraint, as are the conditions.
    """
    rows, basis = near.rows[0], near.problem.equations.basis
    damping = rows.values.new_zeros(len(basis))
    for c, size in enumerate(smoothest_jets(basis, near.problem.box, None)):
        weight, index = basis.channels[c][0]
        if index and all(index.count(axis) % 2 == 0 for axis in index):
            damping[c] = -((-1) ** (len(index) // 2)) * size * (1 if weight > 0 else -1)
    orders = torch.tensor([len(channel[0][1]) for channel in basis.channels])
    present = (rows.slopes != 0).any(3).any(2) & (damping != 0)
    highest = present & (orders == (present * orders).amax(1, keepdim=True))
    capacity = torch.einsum("ecnf,ec,en->enf", rows.slopes * near.scale, highest * damping, rows.weights)
    capacity *= torch.nn.functional.one_hot(capacity.abs().sum(1).argmax(1), len(near.scale))[:, None]
    inside = (capacity[..., None] * near.values[:, None]).flatten(0, 1)
    return torch.cat([inside, inside.new_zeros(sum(wall.weights.numel() for wall in near.rows[1:]), *inside.shape[1:])])


def _unstable_modes(linear: Tensor, capacities: Tensor) -> list[tuple[float, Tensor]]:
    """Solve Aφ = λMφ by least squares, and return the largest and the least real λ above zero, with their modes."""
    if not (response := torch.linalg.lstsq(linear, capacities, driver="gels").solution).isfinite().all():
        return []
    inverses, modes = torch.linalg.eig(response)
    growing = (inverses.real > 0) & (inverses.imag.abs() < _RESOLVED * inverses.real)
    inverses, modes = inverses[growing].real, modes[:, growing].real
    modes = modes / modes.norm(dim=0)
    held = (linear @ modes * inverses - capacities @ modes).norm(dim=0) < _RESOLVED * (capacities @ modes).norm(dim=0)
    # A constraint has eigenvalues at infinity, which least squares brings to either side by breaking it.
    constraints, relaxed = ~capacities.any(1), capacities.any(0)
    held &= (linear[constraints] @ modes).norm(dim=0) < _RESOLVED * modes[relaxed].norm(dim=0)
    in_order = [(1 / inverses[k].item(), modes[:, k]) for k in inverses.argsort().tolist() if held[k]]
    return in_order[:1] + in_order[1:][-1:]


def _next_root(space: _Space, mode: Tensor, felt: Tensor) -> Tensor | None:
    """Return sφ at the first s > 0 where Aφ·R(u + sφ) changes its sign.

    A mode may be held back only through others that it excites, as a roll is by the heat that it carries. So the search
    also ends where the part of R across Aφ has become the largest by far.
    """

    def is_past(s: float) -> bool:
        residuals = space.residuals(s * mode)
        return bool(felt @ residuals < _ACROSS * felt.norm() * residuals.norm())

    if (past := next(filter(is_past, _AMPLITUDES), None)) is None:
        return None
    return mode * next(filter(is_past, (past * k / _FINER for k in range(_FINER // 2 + 1, _FINER + 1))))


def _relaxed(space: _Space, v: Tensor, capacities: Tensor) -> Tensor:
    """Take a few linearly implicit Euler steps of M u_t = R(u), each of 1/2λ, given the `capacities` λM.

    They lead toward a stable state, where Newton's method alone would be lost among many unstable ones.
    """
    for _ in range(_RELAXATIONS):
        matrix = space.jacobian(v) - 2 * capacities
        later = v - torch.linalg.lstsq(matrix, space.residuals(v)[:, None], driver="gels").solution[:, 0]
        if not (later - v).norm() < v.norm():
            break
        v = later
    return v


def _gauss_newton(space: _Space, v: Tensor) -> Tensor:
    """Minimise |R(u + v)| / |v|, in which the found solution is deflated away (Farrell et al., 2015)."""
    residuals = space.residuals(v)
    for _ in range(_STEPS):
        deflated = space.jacobian(v) - torch.outer(residuals, v) / v.square().sum()
        step = -torch.linalg.lstsq(deflated, residuals[:, None], driver="gels").solution[:, 0]
        if step.norm() < _SETTLED * v.norm():
            return v + step
        for trial in (v + step / 2**k for k in range(_HALVINGS)):
            if (changed := space.residuals(trial)).norm() / trial.norm() < residuals.norm() / v.norm():
                v, residuals = trial, changed
                break
        else:
            break
    return v
