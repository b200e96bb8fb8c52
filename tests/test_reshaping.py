"""Networks that grow, move on in time, or carry a first-order correction."""

import copy

import pytest
import torch
from helpers import WAVES, nested, points_in, problem

from lightning_pmsm.geometry.axes import at_time
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks import saving
from lightning_pmsm.networks.approximation import evaluate_jets
from lightning_pmsm.networks.features import Features, Inputs, Wave
from lightning_pmsm.networks.jets.interface import AutogradJets, trainable
from lightning_pmsm.networks.mlp import CorrectedNetwork, SolutionNetwork
from lightning_pmsm.optim.gauss_newton import assign
from lightning_pmsm.symbolic.basis import Basis

MADE = problem(WAVES)
POINTS = points_in(MADE, 20)


def network(quadratic=True):
    features = Features(MADE.box, MADE.span, quadratic, [Wave(1, 2.5, 0.4)])
    made = SolutionNetwork(features, [5, 6], [300, 0], [2, 0.1], Random(1))
    assign(trainable(made), 0.4 * Random(2).normal(sum(p.numel() for p in made.parameters())))
    return made


def corrected():
    made = CorrectedNetwork(network())
    assign(trainable(made), change := Random(3).normal(sum(p.numel() for p in trainable(made))))
    return made, change


@pytest.mark.parametrize("quadratic", [True, False])
def test_a_larger_network_on_other_times_in_other_units_is_the_same_function(quadratic):
    small = network(quadratic)
    large = small.grown((1.2, 1.3), 9, Inputs([Wave(0, 3), Wave(1, 2.5, 0.4)]), Random(4), continued=False)
    large.rescale([250, 1], [7, 1e-3])
    assert large.hidden == [9, 9] and large.features.span == pytest.approx((1.2, 1.3))
    assert large.features.waves == (Wave(1, 2.5, 0.4), Wave(0, 3))
    torch.testing.assert_close(large(POINTS), small(POINTS), atol=1e-11, rtol=0)


def test_a_continued_network_starts_on_the_last_state():
    first, joint = network(), at_time(POINTS[:, :-1], 2.0)
    second = first.grown((2.0, 2.4), 7, Inputs(), Random(4), continued=True)
    torch.testing.assert_close(second(joint), first(joint), atol=1e-11, rtol=0)


def test_a_corrected_network_adds_the_derivative_along_its_change():
    made, change = corrected()
    theta, shifted = torch.cat([p.detach().flatten() for p in network().parameters()]), []
    for step in (1e-6, -1e-6):
        assign(trainable(other := network()), theta + step * change)
        shifted.append(other(POINTS))
    torch.testing.assert_close(made(POINTS), network()(POINTS) + (shifted[0] - shifted[1]) / 2e-6, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    "basis", [Basis(), Basis.of([(0, 1), (2, 2)]), Basis.of([(1, 1, 1, 1)]), MADE.equations.lean.basis], ids=len
)
def test_its_jets_and_their_jacobian_match_autograd(basis):
    made, _ = corrected()
    expected = basis.assemble(lambda index: nested(made, POINTS, index))
    torch.testing.assert_close(evaluate_jets(made, POINTS, basis), expected, atol=1e-8, rtol=1e-9)
    adjoint, gradients = Random(5).normal(*expected.shape), []
    for jets in (made.jets_at(POINTS, basis), AutogradJets(made, POINTS, basis)):
        jets.evaluate(record=True)
        gradients.append(jets.gradient(adjoint.clone()))
    torch.testing.assert_close(*gradients, atol=1e-8, rtol=1e-9)


def test_any_network_is_restored_from_its_state_alone():
    for made in (network(), corrected()[0]):
        restored = saving.restored(MADE.box, True, copy.deepcopy(made.state_dict()))
        assert type(restored) is type(made) and torch.equal(restored(POINTS), made(POINTS))
