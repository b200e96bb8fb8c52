"""Work that is shared among ranks, here threads, gives what one process gives."""

import copy
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import WAVES, points_in, problem
from torch.nn.utils import parameters_to_vector

import lightning_pmsm as pmsm
from lightning_pmsm.estimation.defect_correction import ErrorField
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.local import divided
from lightning_pmsm.optim.gauss_newton import GaussNewton
from lightning_pmsm.optim.objective import Objective
from lightning_pmsm.optim.terms import Term
from lightning_pmsm.optim.world import World
from lightning_pmsm.sampling.corrector import Corrector


def on_ranks(size, function):
    barrier, parts = threading.Barrier(size, timeout=30), [None] * size

    def run(rank):
        def total(tensor):
            assert tensor.is_contiguous()
            parts[rank] = tensor.clone()
            barrier.wait()
            tensor.copy_(sum(parts))
            barrier.wait()
            return tensor

        return function(World(rank, size, total))

    with ThreadPoolExecutor(size) as pool:
        return list(pool.map(run, range(size)))


def small_network(made):
    return pmsm.PMSMModule(made, pmsm.configure(network={"width": 5, "depth": 3})).network


@pytest.mark.parametrize("patches", [1, 4])
def test_the_gram_matrix_is_that_of_all_ranks(patches):
    made = problem(WAVES)
    network, points = small_network(made), points_in(made, 200)
    network, term = divided(network, patches, points[:, :-1]), Term("initial", made.initial, [1, 1, 1])
    whole = Objective(network, [(term, points)]).linearise()[1].dense()
    right = Random(1).normal(whole.shape[1])

    def solutions(world):
        jacobian = Objective(copy.deepcopy(network), [(term, points)], world).linearise()[1]
        return [
            gram.solver(torch.ones_like(right))(right)
            for gram in (jacobian.gram(world), jacobian.gram_for_steps(world))
        ]

    expected = torch.linalg.solve(whole.T @ whole + torch.eye(len(right)), right)
    torch.testing.assert_close(on_ranks(3, solutions), [[expected] * 2] * 3, atol=1e-5, rtol=0)


def test_steps_whose_first_trials_fail_are_the_same_on_three_ranks():
    made = problem(WAVES)
    start, terms = small_network(made), [(Term("initial", made.initial, [1, 1, 1]), points_in(made, 200))]

    def trained(world):
        network = copy.deepcopy(start)
        optimizer, objective = GaussNewton(network.parameters(), damping=1e-5), Objective(network, terms, world)
        for _ in range(2):
            optimizer.step(lambda: objective)
        return parameters_to_vector(network.parameters()), optimizer.param_groups[0]["damping"]

    alone = trained(World())
    assert alone[1] > 4**3 * 1e-5 and not torch.equal(alone[0], parameters_to_vector(start.parameters()))
    torch.testing.assert_close(on_ranks(3, trained), [alone] * 3)


@pytest.mark.parametrize("count", [1, 31])
def test_the_corrector_and_the_error_field_are_the_same_on_two_ranks(count):
    made = problem(WAVES)
    network, points = small_network(made), points_in(made, count)
    changes, scouts = Random(0).normal(len(parameters_to_vector(network.parameters())), 4), points_in(made)[:, :-1]

    def results(world):
        corrector = Corrector(made.box, lambda x: (-(x - 0.5).square().sum(1)).exp(), 1, scouts, 1.0, world)
        errors = ErrorField(network, changes, world=world)
        return corrector.correct(points[:, :-1], 5, True, Random(2)), errors.mismatch(made.initial, points)

    alone = results(World())
    assert not torch.equal(alone[0][0], points[:, :-1])
    torch.testing.assert_close(on_ranks(2, results), [alone] * 2)
