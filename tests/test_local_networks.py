"""Networks on patches, and the sparse solve that they allow, against autograd and dense algebra."""

import numpy as np
import onnxruntime
import pytest
import torch
from helpers import SMALL, WAVES, assert_same_run, nested, points_in, problem
from test_jets import BASES, flat_gradient, network

import lightning_pmsm as pmsm
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.jets.interface import parameter_count
from lightning_pmsm.networks.local import LocalNetworks, divided
from lightning_pmsm.networks.saving import restored
from lightning_pmsm.optim.objective import Objective
from lightning_pmsm.optim.terms import Term
from lightning_pmsm.optim.world import World


@pytest.fixture(scope="module")
def waves():
    return problem(WAVES)


def on_patches(made, count, shaken=True):
    local = divided(network(made), count, made.box.sample(400, Random("hard")))
    with torch.no_grad():
        for k, parameter in enumerate(local.parameters() if shaken else ()):
            parameter += 0.1 * Random(k).normal(*parameter.shape)
    return local


def test_dividing_keeps_the_function_and_its_period(waves):
    z, basis = points_in(waves, 300), BASES[3]
    torch.testing.assert_close(on_patches(waves, 7, shaken=False).jets(z, basis), network(waves).jets(z, basis))
    local, around = on_patches(waves, 7), z + z.new_tensor([2 * torch.pi, 0, 0])
    torch.testing.assert_close(local.jets(around, basis), local.jets(z, basis))


@pytest.mark.parametrize("basis", BASES, ids=["value", "laplacian", "second", "fourth"])
def test_jets_and_jacobians_match_nested_autograd(waves, basis):
    local, z = on_patches(waves, 5), points_in(waves, 12)
    assert len(local.partition.windows_at(z, 0).points) > len(z), "some points lie where windows overlap"
    expected = torch.stack([sum(w * nested(local, z, index) for w, index in channel) for channel in basis.channels])
    jets, adjoint = local.jets_at(z, basis), Random(1).normal(*expected.shape)
    torch.testing.assert_close(jets.evaluate(record=True), expected)
    jets.jacobian(adjoint, jacobian := z.new_empty(len(z), parameter_count(local)))
    torch.testing.assert_close(jacobian.sum(0), flat_gradient((adjoint * expected).sum(), local))
    torch.testing.assert_close(jets.gradient(adjoint), jacobian.sum(0))


@pytest.mark.parametrize("count", [2, 11])
def test_the_sparse_solve_is_the_dense_one(waves, count):
    local, z = on_patches(waves, count), points_in(waves, 600)
    terms = [(Term("equations", waves.equations, [20, 70]), z), (Term("initial", waves.initial, [1, 1, 1]), z[:50])]
    _, jacobian = Objective(local, terms, robust=True).linearise()
    whole = Objective(local, terms, robust=True).linearise(columns=torch.arange(parameter_count(local)))[1].dense()
    right, shift = Random(2).normal(whole.shape[1], 3), 0.1 + Random(3).uniform(whole.shape[1])
    torch.testing.assert_close(jacobian.transposed_times(jacobian.times(right)), whole.T @ whole @ right)
    gram = jacobian.gram(World())
    assert gram.solver(-shift) is None
    torch.testing.assert_close(gram.solver(shift)(right), torch.linalg.solve(whole.T @ whole + shift.diag(), right))


def test_the_sparse_jacobian_of_a_jump_across_an_interface_is_the_dense_one():
    layered = problem(equations="u_t = diff((0.1 + 0.4*(x > 0.4))*u_x, x)", exact=None)
    local, (interface,) = on_patches(layered, 3), layered.interfaces
    z = interface.placed(layered.box, points_in(layered, 20))
    objective = Objective(local, [(Term("flux", interface.conditions, [1], across=interface.surface), z)])
    whole = objective.linearise(columns=torch.arange(parameter_count(local)))[1].dense()
    assert whole.any()
    torch.testing.assert_close(objective.linearise()[1].dense(), whole)


def test_patches_are_restored_from_their_state(waves):
    local, z = on_patches(waves, 4).corrected(), points_in(waves, 50)
    assert torch.equal(restored(waves.box, True, local.state_dict())(z), local(z))


@pytest.mark.slow
def test_a_run_grows_onto_patches_and_is_resumed_and_exported(cli, monkeypatch):
    monkeypatch.setattr("lightning_pmsm.formulations.families._PATCH_WIDTH", 3)
    monkeypatch.setattr("lightning_pmsm.formulations.families.MOST_ON_PATCHES", 250)
    monkeypatch.setattr("lightning_pmsm.estimation.ridge._CRAMPED", 0)  # Or one network would do.
    ring = pmsm.Problem(
        domain={"x": [0, 1], "y": [0, 1]}, boundary={"x": "periodic", "y": "u = ripple"}, exact="u = ripple",
        definitions={"ripple": "sin(2*pi*x)*cos(3*y)"}, equations="laplacian(u) = laplacian(ripple)",
    )  # fmt: skip
    settings = SMALL | {"network.width": 5, "network.depth": 2, "tolerance": 1e-5, "budget.work": 40}
    solution = pmsm.solve(ring, run_dir="r", **settings)
    assert isinstance(solution.network.networks[0], LocalNetworks)
    assert 1 / 3 < solution.summary["verdict"]["error_estimate"] / solution.summary["over_variation"] < 3
    assert solution.summary["over_variation"] < 1e-3

    pmsm.solve(ring, run_dir="stopped", trainer={"max_epochs": 9}, **settings)
    pmsm.resume("stopped")
    assert_same_run("stopped", solution)

    points = points_in(ring).numpy()
    assert cli("export", "r", "-o", "u.onnx")[0] == 0
    exported = onnxruntime.InferenceSession("u.onnx").run(["fields"], {"points": points})[0]
    np.testing.assert_allclose(exported, solution.predict(points, extrapolate=True), atol=1e-6)
