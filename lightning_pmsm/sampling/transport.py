"""The transport equation that defines the samples' velocity:  2 q_t + 2 ∇q · V + q div V - q G_t / ∫q² = 0.

It is ρ_t + div(ρ V) = 0 for ρ = q² / ∫q², with G_t = d/dt ∫q². MSM keeps the last term, and PMSM drops it. The paper
takes the residual for q; `sampler=tracked`, which is our own, takes the solution.
"""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.integration.quadrature import Quadrature
from lightning_pmsm.geometry.integration.values import operator_values
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.networks.approximation import evaluate_jets
from lightning_pmsm.networks.potential import PotentialNetwork
from lightning_pmsm.sampling.monitor import Monitor
from lightning_pmsm.symbolic.basis import Basis, FieldFunction, autograd_jets, gradient

_RIDGE = 1e-4
_SPEED_PENALTY = 1e-5
"""Without this, a field that only grows in place would be explained by carrying its faint noise at enormous speeds."""


@dataclass(frozen=True)
class Transport:
    """The rows  rate + vector · V + scalar * div V  at points, with the solution network frozen."""

    points: Tensor
    rate: Tensor
    vector: Tensor
    scalar: Tensor

    @staticmethod
    def of(points: Tensor, q: Tensor, slopes: Tensor, growth: Tensor | None = None, spread: bool = True) -> "Transport":
        """Build the rows from q (n, K), its gradient (n, coordinates, K) and, for MSM, G_t / ∫q² (n, K).

        Without `spread` the term q div V is left out, so that V carries the level sets of q, as a front needs.
        The rows are scaled to a mean square rate of one.
        """
        rate = 2 * slopes[:, -1] - (0 if growth is None else q * growth)
        size = rate.square().mean().sqrt().clamp_min(1e-30)
        vector = 2 * slopes[:, :-1].transpose(1, 2).flatten(0, 1)
        rows = points.repeat_interleave(q.shape[1], 0)
        return Transport(rows, rate.flatten() / size, vector / size, q.flatten() * spread / size)

    def __getitem__(self, rows: slice | Tensor) -> "Transport":
        return Transport(self.points[rows], self.rate[rows], self.vector[rows], self.scalar[rows])

    def residuals(self, potential: PotentialNetwork) -> Tensor:
        """Return the rows (n,), whose mean square is the velocity loss."""
        return self.rate + potential.unit_terms(self.points, self.vector, self.scalar) @ potential.output


def wall_flux(points: Tensor, box: Box, duration: float) -> Transport:
    """Return the rows ∂ψ/∂n of the Neumann penalty, in half-lengths of the box per half of the duration."""
    normals = box.normals(points) * duration / points.new_tensor(box.lengths)
    zero = points.new_zeros(len(points))
    return Transport(points, zero, normals, zero)


def growth_rates(q: Tensor, times: Tensor) -> Tensor:
    """Return G_t / ∫q² (S, K) by the paper's forward difference, from q (S, n, K) at the same points on S slices."""
    mass = q.square().mean(1)
    change = mass.diff(dim=0) / times.diff()[:, None]
    return torch.cat([change, change[-1:]]) / mass.clamp_min(torch.finfo(q.dtype).tiny)


def residual_and_slopes(
    equations: Operator, scales: tuple[float, ...], function: FieldFunction, points: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the scaled residuals (n, E) of a function and their gradients (n, coordinates, E)."""
    values, slopes = [], []
    with torch.enable_grad():
        for part in points.split(2000):
            z = part.clone().requires_grad_()
            r = operator_values(equations, z, partial(autograd_jets, function), Quadrature()) / z.new_tensor(scales)
            slopes.append(torch.stack([gradient(column, z) for column in r.unbind(1)], 2).detach())
            values.append(r.detach())
    return torch.cat(values), torch.cat(slopes)


def solution_and_slopes(network: nn.Module, monitor: Monitor, points: Tensor) -> tuple[Tensor, Tensor]:
    """Return the scaled fields (n, F) of a network and their gradients (n, coordinates, F)."""
    jets = evaluate_jets(network, points, Basis.of([(axis,) for axis in range(points.shape[1])]))
    scale = points.new_tensor(monitor.scale)
    return (jets[0] - points.new_tensor(monitor.offset)) / scale, jets[1:].transpose(0, 1) / scale


@torch.no_grad()
def normal_equations(potential: PotentialNetwork, rows: Transport, weight: float) -> Tensor:
    """Return `weight` times [AᵀA | -Aᵀb] (width, width + 1), for the rows b + A c in the output layer c."""
    system = potential.output.new_zeros(len(potential.output), len(potential.output) + 1)
    for start in range(0, len(rows.points), 512):
        part = rows[start : start + 512]
        matrix = potential.unit_terms(part.points, part.vector, part.scalar)
        system += matrix.T @ torch.cat([matrix, -part.rate[:, None]], 1)
    return weight * system


def ridge_solution(system: Tensor) -> Tensor:
    """Solve (AᵀA + α) c = -Aᵀb, with α = _RIDGE · mean(diag AᵀA) + _SPEED_PENALTY."""
    gram = system[:, :-1].clone()
    gram.diagonal().add_(_RIDGE * gram.diagonal().mean() + _SPEED_PENALTY)
    return torch.linalg.solve_ex(gram, system[:, -1])[0]
