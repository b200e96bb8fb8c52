"""How firmly a solution is held: whether it yields easily, is free to move as a whole, or has loads out of balance.

The last two are questions about the affine fields z = a + B x, among which are all rigid motions. Such a field is a
free motion if it changes no flux, source or condition. As a test function it is a balance, of heat, force or moment, if
no change of the fields changes its weak residual; that residual then has to be zero as it is.
"""

import torch
from torch import Tensor

from lightning_pmsm.analysis.posedness import floating_fields
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.weak import knots
from lightning_pmsm.weak.coarse import first_fields, settings_of, splines_for
from lightning_pmsm.weak.galerkin import Galerkin, Linearisation

_NOTHING, _UNBALANCED = 1e-7, 0.01
"""Terms cancel if they leave the first share of their sizes. Loads, summed by a coarse rule, may leave the second."""


def _coarsest(problem: Problem) -> Galerkin:
    setting = settings_of(problem, 1, 0)[0]
    return Galerkin(problem, knots.first_splines(problem, setting, splines_for(problem) // 4), setting)


def softness(problem: Problem) -> float:
    """Return how far one field moves under a source that is as large as its diffusion is on the smoothest unit field.

    That is the factor from a scaled residual to an error: 0.2 in a square that is held all round, and 150 in a fin
    that is ten times as long as it is thick.
    """
    system = _coarsest(problem)
    at = Linearisation(system, jets := system.jets(first_fields(problem)))
    rates = 2 / jets[0].new_tensor(problem.box.space_lengths)
    factors = [torch.zeros_like(own) for own in at.factors(jets)]
    factors[0][:, 0, 0] = (at.slopes[0][:, 0, 1:, 0, 1:].diagonal(dim1=1, dim2=2).abs() * rates**2).amax(1)
    response, weights = system.jets(at.solved(factors))[0][0, :, 0], system.inside.weights
    return float((weights @ response.square() / weights.sum()).sqrt())


def why_it_moves(problem: Problem) -> str:
    """Say what is wrong with a problem that has a weak form, if nothing holds it in place."""
    if not ((floating := floating_fields(problem)) or len(problem.real_fields) > 1) or not problem.equations.is_linear:
        return ""
    system = _coarsest(problem)
    at = Linearisation(system, jets := system.jets(first_fields(problem)))
    affine = [_affine_jets(problem, integral.points) for integral in system.integrals]
    motions = _cancelling(
        system, [torch.einsum("netfc,nck->netcfk", *pair) for pair in zip(at.slopes, affine, strict=True)]
    )
    balances = _cancelling(
        system, [torch.einsum("netfc,ntk->nfctek", *pair) for pair in zip(at.slopes, affine, strict=True)]
    )
    parts = zip(system.integrals, at.factors(jets), affine, strict=True)
    loads = torch.cat([torch.einsum("n,net,ntk->nek", part.weights, *pair).flatten(1) for part, *pair in parts])
    turns = motions.shape[1] > len(set(floating) - {f for f, flag in enumerate(system.form.multipliers) if flag})
    if ((loads @ balances).sum(0).abs() > _UNBALANCED * (loads.abs() @ balances.abs()).sum(0)).any():
        if len(problem.real_fields) == 1:
            return "the sources and the fluxes through the walls do not balance, so nothing is steady. " + _HOLD
        return "the loads do not balance, and nothing holds the body, so it would move off as a whole. " + _HOLD
    return "the body is free to move as a whole, so its displacement is not determined. " + _HOLD if turns else ""


_HOLD = "Give the fields' values on a part of the boundary, such as a clamp or the planes of a symmetry"


def _affine_jets(problem: Problem, points: Tensor) -> Tensor:
    """Return the jets (n, C, 1 + d) of one, and of each coordinate from the middle. A periodic axis has none."""
    box, dimension = problem.box, problem.box.space_dimension
    jets = torch.diag(points.new_tensor([1, *(1 / length for length in box.space_lengths)])).repeat(len(points), 1, 1)
    jets[:, 0, 1:] = box.to_unit(box.space(points))[:, :dimension] - 0.5
    return jets[:, :, [0, *(axis + 1 for axis in range(dimension) if not box.periodic[axis])]]


def _cancelling(system: Galerkin, terms: list[Tensor]) -> Tensor:
    """Return the combinations (F K, m) whose terms (n, E, C, C', F, K) add up to zero over C' at all nodes."""
    lengths = terms[0].new_tensor([1.0, *system.problem.box.space_lengths])
    pairs = zip(system.integrals, terms, strict=True)
    weighted = torch.cat([torch.einsum("n,c,necdfk->necdfk", part.weights, 1 / lengths, own) for part, own in pairs])
    weighted = (weighted.flatten(4) / weighted.abs().sum((0, 2, 3, 4, 5))[:, None, None, None]).nan_to_num(0)
    sizes = torch.where((sizes := weighted.flatten(0, 3).norm(dim=0)) > 0, sizes, 1.0)
    _, values, directions = torch.linalg.svd(weighted.sum(3).flatten(0, 2) / sizes, full_matrices=False)
    return (directions[values < _NOTHING] / sizes).T
