"""Sites as the equation couples them, and the jets of learned sums against automatic differentiation."""

import numpy as np
import pytest
import torch
from helpers import QUIET, nested, problem

import lightning_pmsm as pmsm
from lightning_pmsm.formulations import formulate
from lightning_pmsm.formulations.paths.reading import equation_of
from lightning_pmsm.formulations.paths.residuals import state_at
from lightning_pmsm.formulations.paths.sites import layout_of
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.jets.interface import parameter_count, trainable
from lightning_pmsm.networks.saving import restored
from lightning_pmsm.optim.gauss_newton import assign
from lightning_pmsm.optim.objective import Objective

MANY = {
    "domain": {"x1..xN": ["-inf", "inf"]},
    "focus": {"x1..xN": [-1, 1]},
    "time": [0, 1],
    "parameters": {"N": 12},
    "equations": "u_t + 0.1*laplacian(u) = 0",
    "terminal": "u = sum(x[i]^2, i, 1, N)",
}
BOND = MANY | {
    "domain": {"x1..xN": [0, "inf"]},
    "focus": {"x1..xN": [0.001, 0.02]},
    "time": [0, 5],
    "definitions": {"g(k)": "sqrt((0.2*k)^2 + 0.08)", "grown(k)": "exp(g(k)*(5 - t)) - 1"},
    "equations": "u_t + sum(0.02*x[i]*diff(u, x[i], 2) - 0.2*i*x[i]*u_x[i] - x[i]*u, i, 1, N) = 0",
    "terminal": "u = 1",
    "exact": "u = exp(-sum(2*x[i]*grown(i)/((g(i) + 0.2*i)*grown(i) + 2*g(i)), i, 1, N))",
}
"""The price of Cox, Ingersoll and Ross, with twelve unequal factors."""
RING = MANY | {"equations": "u_t + 0.1*laplacian(u) + sum(x[i % N + 1]*u_x[i] - u_x[i]^2/4, i, 1, N) = 0"}
DENSE = MANY | {"equations": "u_t + laplacian(u) + sum(sum(sin(i*j + i)*x[j], j, 1, N)*u_x[i], i, 1, N) = 0"}


def layout(keys, **changes):
    forward = problem(keys, **changes).forward
    return layout_of(equation_of(forward), forward.box.points(200, forward.span, Random(0)))


def seen_by(found, site):
    return [row.nonzero()[:, 0].tolist() for row in found.sites.forms[site] if row.any()]


def test_like_sites_of_a_ring_see_their_neighbours_and_have_no_marks():
    found = layout(RING)
    assert seen_by(found, 0) == [[0], [1], [2], [3], [9], [10], [11], [12]]
    assert found.sites.marks.shape == (12, 0) and not found.hubs


def test_the_ends_of_a_chain_are_not_joined_and_are_marked():
    found = layout(MANY, terminal="u = sum((x[i + 1] - x[i])^4, i, 1, N - 1)")
    assert seen_by(found, 0) == [[0], [1], [2], [3], [12]]
    np.testing.assert_allclose(found.sites.marks[5], found.sites.marks[6], atol=1e-9)
    assert (found.sites.marks[0] - found.sites.marks[4]).abs().max() > 0.5


def test_the_centre_of_a_star_is_seen_by_all_and_is_no_site():
    found = layout(MANY, terminal="u = sum((x[i] - x3)^2, i, 1, N)")
    assert found.hubs == [2] and len(found.sites.forms) == 11 and seen_by(found, 5) == [[6], [2], [12]]


def test_sites_that_all_act_on_each_other_see_their_mean():
    found = layout(MANY, terminal="u = log(1 + sum(x[i]^2, i, 1, N))")
    assert seen_by(found, 3) == [[3], list(range(12)), [12]]


def test_dense_linear_forms_are_the_sites_of_data_that_depend_on_them():
    forms = {"y(k)": "sum(sin(pi*k*j/7)*x[j], j, 1, 6)"}
    found = layout(MANY, parameters={"N": 6}, definitions=forms, terminal="u = sum(cos(y(i)), i, 1, 6)")
    modes = torch.sin(torch.pi * torch.arange(1.0, 7)[:, None] * torch.arange(1.0, 7) / 7).double()
    cosines = torch.cosine_similarity(found.sites.forms[:, None, 0, :6], modes, dim=2).abs()
    np.testing.assert_allclose(cosines.amax(0), 1, atol=1e-6)
    assert found.sites.forms.shape[1] == 2


def test_sites_that_are_all_unlike_become_one_that_sees_every_axis():
    found = layout(DENSE)
    assert seen_by(found, 0) == [[k] for k in range(13)] and found.sites.marks.shape == (1, 0)


def test_correlated_noise_and_few_axes_have_no_sites():
    assert layout(MANY, equations="u_t + laplacian(u) + diff(u_x1, x2) = 0") is None
    assert layout(MANY, parameters={"N": 10}) is None


def shaken(keys, corrected):
    settings = pmsm.configure()
    formulation = formulate(problem(keys), settings)
    family = formulation.networks(settings)
    network = family.new(formulation.problem.span, 1, Random(0))
    assert parameter_count(network) == family.sizes[1].parameters
    for stage in range(1 + corrected):
        network = network.corrected() if stage else network
        theta = torch.cat([p.detach().flatten() for p in trainable(network)])
        assign(trainable(network), theta + 0.1 * Random(stage).normal(len(theta)))
    return formulation, network, formulation.problem.box.points(5, formulation.problem.span, Random(2))


@pytest.mark.parametrize(("keys", "corrected"), [(RING, False), (BOND, True), (DENSE, False)])
def test_the_residual_and_its_jacobian_through_learned_sums_are_those_of_autograd(keys, corrected):
    formulation, network, points = shaken(keys, corrected)
    equations, term = formulation.problem.equations, formulation.loss.terms(None, None)["equations"]
    jets = equations.basis.assemble(lambda index: nested(network, points, index))
    residuals = state_at(equation_of(formulation.problem), network, points).residual
    np.testing.assert_allclose(residuals, -equations(points, jets).detach()[:, 0], rtol=1e-6)

    objective = Objective(network, [(term, points)])
    theta, way = torch.cat([p.detach().flatten() for p in objective.parameters]), Random(3).normal(objective.size)
    predicted, sides = objective.linearise()[1].times(way), []
    for step in (1e-6, -1e-6):
        assign(objective.parameters, theta + step * way)
        sides.append(objective.residuals())
    np.testing.assert_allclose(predicted, (sides[0] - sides[1]) / 2e-6, rtol=1e-5)
    assert torch.equal(restored(formulation.problem.box, False, network.state_dict())(points), network(points))


def test_the_weights_do_not_grow_with_the_sites():
    counts = [parameter_count(shaken(RING | {"parameters": {"N": n}}, False)[1].site) for n in (12, 24)]
    assert counts[0] == counts[1]


@pytest.mark.slow
def test_a_product_over_unequal_factors_is_solved_by_learned_sums():
    summary = pmsm.solve(problem(BOND), **QUIET).summary
    assert summary["verdict"]["converged"] and summary["over_variation"] < 1e-4
