"""How Fourier modes exp(i k·x + λt) behave under the equations with frozen coefficients (Kreiss and Lorenz, 1989)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic.basis import Basis

_CYCLES = (1e5, 1e6)
"""With so many cycles in the box, the highest derivative decides, however small its coefficient."""


class FourierModes(NamedTuple):
    """The rates λ (n, modes) at a coarse wavenumber and at a fine one, ten times higher, which is given (n,)."""

    coarse: Tensor
    fine: Tensor
    wavenumber: Tensor

    def powers(self) -> tuple[Tensor, Tensor]:
        """Return the order m and the factor c (n, modes) in λ ~ c k^m, from the slowest mode to the fastest."""
        coarse, fine = (rates.gather(1, rates.abs().argsort(1)) for rates in (self.coarse, self.fine))
        orders = (fine.abs() / coarse.abs()).log10().nan_to_num(0, 0, 0).round()
        return orders, fine / self.wavenumber[:, None] ** orders

    def drifts(self) -> Tensor:
        """Return the speed (n, modes) at which each mode of `powers` travels, whether or not it fades."""
        return -self.fine.gather(1, self.fine.abs().argsort(1)).imag / self.wavenumber[:, None]

    def speeds(self) -> Tensor:
        """Return the characteristic speeds (n, modes) in order. A diffusing or dispersing mode has none."""
        orders, coefficients = self.powers()
        return torch.where(orders == 1, -coefficients.imag, 0.0).sort(1).values


def fourier_modes(problem: Problem, points: Tensor, jets: Tensor, directions: Tensor) -> FourierModes:
    """Find the modes on the fields' jets at the points, along directions (n, d) of any length."""
    basis, lengths = problem.equations.basis, points.new_tensor(problem.box.lengths)
    slopes = problem.equations.at(points).linearised(jets)[1].nan_to_num(0, 0, 0)
    directions = problem.box.in_space(directions)
    one_cycle = 2 * math.pi * directions / (directions * lengths).norm(dim=1, keepdim=True)
    coarse, fine = (_rates(problem, _symbol(slopes, basis, cycles * one_cycle)) for cycles in _CYCLES)
    return FourierModes(coarse, fine, _CYCLES[1] * one_cycle.norm(dim=1))


def uniform_rates(problem: Problem, points: Tensor, jets: Tensor) -> Tensor:
    """Return the fastest rate (n,) at which a mode without any slope changes, as by a reaction."""
    slopes = problem.equations.at(points).linearised(jets)[1].nan_to_num(0, 0, 0)
    symbol = _symbol(slopes, problem.equations.basis, torch.zeros_like(problem.box.space(points)))
    return _rates(problem, symbol).abs().amax(1)


def _symbol(slopes: Tensor, basis: Basis, wavevectors: Tensor) -> Tensor:
    """Return the symbol (3, n, E, F) of the linearised equations: their factors of 1, λ and λ² at each point."""
    time = wavevectors.shape[1]
    symbol = torch.zeros(3, *slopes[:, 0].transpose(0, 1).shape, dtype=torch.complex128, device=slopes.device)
    for c, channel in enumerate(basis.channels):
        for weight, index in channel:
            factor = (1j * wavevectors[:, [axis for axis in index if axis != time]]).prod(1)
            symbol[index.count(time)] += weight * factor[:, None, None] * slopes[:, c].transpose(0, 1)
    return symbol


def _rates(problem: Problem, symbol: Tensor) -> Tensor:
    """Solve for the highest time derivatives, as state_t = M state. Return M's eigenvalues (n, S), or 0 if that fails.

    The state has each field with each of its lower time derivatives. One that has none is solved for, and drops out.
    """
    orders, fields = problem.time_orders, len(problem.real_fields)
    state = [(f, k) for f, order in enumerate(orders) for k in range(order)]
    highest = torch.stack([symbol[order, :, :fields, f] for f, order in enumerate(orders)], 2)
    lower = torch.stack([symbol[k, :, :fields, f] for f, k in state], 2)
    solved = -torch.linalg.solve_ex(highest, lower)[0]
    matrix = solved.new_zeros(len(solved), len(state), len(state))
    for row, (f, k) in enumerate(state):
        if k + 1 == orders[f]:
            matrix[:, row] = solved[:, f]
        else:
            matrix[:, row, row + 1] = 1
    return torch.linalg.eigvals(torch.where(matrix.isfinite().all(2).all(1)[:, None, None], matrix, 0))
