"""The Gaussians of least energy, which show where a ground state lies and how wide it is, in any units.

One with the deviations σ has the energy Σ d_a / 4σ_a² + <V>. With correlations, the best has ψ = exp(-yᵀA y / 2) and
A² = <∇∇V> / 2, in the coordinates y = x / √d: the self-consistent harmonic approximation (Hooton, 1958).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_pmsm.errors import InputError
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.spectra.ground.hamiltonian import Hamiltonian
from lightning_pmsm.spectra.reach import no_lowest
from lightning_pmsm.spectra.wells import ends_of
from lightning_pmsm.symbolic.basis import gradient

_STARTS = (0.0, 1.0, 1.0, 3.0, 3.0, 10.0, 10.0, 30.0)
"""Searches start so many widths from the middle."""
_FURTHEST = 1e6
_IN_A_BOX = 0.18
"""The deviation of the lowest mode of an empty box, as a share of its length."""
_APART = 4.0


class Gaussian(NamedTuple):
    """The square of a trial state, without correlations."""

    energy: float
    centre: Tensor
    deviations: Tensor


def normal_draws(d: int) -> Tensor:
    """Return draws whose moments are exact up to the third."""
    draws = Random("gaussians").normal(max(2 * d, 128), d)
    return torch.linalg.qr(torch.cat([draws, -draws])).Q * math.sqrt(2 * len(draws))


def ends(hamiltonian: Hamiltonian) -> Tensor:
    """Return those (2, d) of the axes."""
    return hamiltonian.factors.new_tensor([ends_of(hamiltonian.problem, a) for a in range(len(hamiltonian.axes))]).T


def wells_of(hamiltonian: Hamiltonian) -> list[Gaussian]:
    """Return the best Gaussian, and then any others far from it whose energy is less than one quantum above."""
    from scipy.optimize import minimize

    (lower, upper), factors, draws = ends(hamiltonian), hamiltonian.factors, normal_draws(len(hamiltonian.axes))
    widest, random = _IN_A_BOX * (upper - lower), Random("wells")

    def inside(centre: Tensor, deviations: Tensor) -> Tensor:
        return centre.maximum(lower + 2 * deviations).minimum(upper - 2 * deviations)

    def energy(centre: Tensor, deviations: Tensor) -> Tensor:
        points = (inside(centre, deviations) + deviations * draws).clamp(lower + deviations / 4, upper - deviations / 4)
        return (factors / (4 * deviations.square())).sum() + hamiltonian(points).mean()

    middle = ((lower + upper) / 2).nan_to_num(0, 0, 0)
    ladder = [(size * (factors / factors.mean()).sqrt()).minimum(widest) for size in np.logspace(-16, 16, 97).tolist()]
    first = ladder[
        int(torch.stack([energy(middle, own) for own in ladder]).nan_to_num(math.inf, math.inf, -math.inf).argmin())
    ]
    unit, middle, found = (factors / first.square()).mean().item(), inside(middle, first), []

    def unpacked(vector: Tensor) -> tuple[Tensor, Tensor]:
        offsets, logarithms = vector.chunk(2)
        return middle + first * offsets, (first * logarithms.exp()).minimum(widest)

    def objective(vector: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            value = energy(*unpacked(z := torch.tensor(vector, requires_grad=True))) / unit
            return value.nan_to_num(1e300).item(), gradient(value, z, differentiable=False).nan_to_num(0).numpy()

    bounds = [(-_FURTHEST, _FURTHEST)] * len(first) + [(-10.0, 10.0)] * len(first)
    for reach in _STARTS:
        start = torch.cat([reach * random.normal(len(first)), 0 * first]).numpy()
        best = minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxfun": 120})
        centre, deviations = unpacked(torch.from_numpy(best.x))
        found.append(Gaussian(best.fun * unit, inside(centre, deviations), deviations))
    lowest = min(found, key=lambda own: own.energy)
    quantum = (factors / lowest.deviations.square()).min().item()
    lowest = next(own for own in found if own.energy <= lowest.energy + 1e-3 * quantum + 1e-9 * abs(lowest.energy))
    if first.max() > 1e15 or ((lowest.centre - middle) / first).abs().max() > _FURTHEST / 2:
        if hamiltonian(lowest.centre[None]) < -1e6 * unit:
            raise no_lowest(hamiltonian.problem, "toward infinity, as the potential does")
        raise InputError("eigenvalue: there is no bound state, since the potential holds no wave; give finite ends")
    rivals = (own for own in found if own.energy < lowest.energy + quantum)
    return [lowest, *(own for own in rivals if ((own.centre - lowest.centre) / lowest.deviations).abs().max() > _APART)]


def mean_curvature(potential: Callable[[Tensor], Tensor], points: Tensor, factors: Tensor) -> Tensor:
    """Return <∇∇V> over some points, in y."""
    with torch.enable_grad():
        slopes = gradient(potential(x := points.clone().requires_grad_()), x)
        rows = torch.stack([gradient(slope, x, differentiable=False).nan_to_num(0).mean(0) for slope in slopes.T])
    return (rows + rows.T) / 2 * factors.outer(factors).sqrt()


def harmonic_matrix(
    potential: Callable[[Tensor], Tensor], well: Gaussian, hamiltonian: Hamiltonian, least: float
) -> Tensor:
    """Return A in y. No eigenvalue of it is below the `least` share of the well's own."""
    factors, (lower, upper) = hamiltonian.factors, ends(hamiltonian)
    draws, own = normal_draws(len(factors)), factors / (2 * well.deviations.square())
    points = (well.centre + well.deviations * draws).clamp(lower + well.deviations / 4, upper - well.deviations / 4)
    squares, directions = torch.linalg.eigh(mean_curvature(potential, points, factors) / 2)
    return directions * squares.relu().sqrt().clamp_min(least * own.min()) @ directions.T


def require_binding(hamiltonian: Hamiltonian, well: Gaussian) -> None:
    """Refuse a potential that is the same all along some infinite line, as it is if particles feel only each other."""
    is_open = ends(hamiltonian).isinf().any(0)
    with torch.enable_grad():
        x = (well.centre + well.deviations * normal_draws(len(is_open)) * is_open).requires_grad_()
        slopes = (gradient(hamiltonian(x), x, differentiable=False) * well.deviations)[:, is_open].nan_to_num(0)
    if (
        is_open.any()
        and torch.linalg.matrix_rank(torch.nn.functional.normalize(slopes, eps=1e-300), rtol=1e-10) < is_open.sum()
    ):
        raise InputError(
            "eigenvalue: there is no bound state, since the potential is the same all along some line. Leave out the "
            "centre of mass, or hold it in a trap"
        )
