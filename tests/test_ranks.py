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
from lightning_pmsm.optim import shared_gram
from lightning_pmsm.optim.gauss_newton import GaussNewton
from lightning_pmsm.optim.jacobians import gram_of
from lightning_pmsm.optim.matrices import factorised, lower_gram
from lightning_pmsm.optim.objective import Objective
from lightning_pmsm.optim.preconditioned import PreconditionedGram
from lightning_pmsm.optim.shared_gram import SharedGram
from lightning_pmsm.optim.terms import Term
from lightning_pmsm.optim.world import World
from lightning_pmsm.training.kept_rows import KeptRows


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

        def broadcast(tensor, source):
            return total(tensor if rank == source else tensor.zero_()).dim

        return function(World(rank, size, total, broadcast))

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


@pytest.mark.parametrize(("size", "ranks"), [(5, 2), (256, 2), (700, 2), (700, 3)])
def test_ranks_factorise_each_panel_once_and_all_get_the_solution(size, ranks, monkeypatch):
    rows, right, shift = Random(0).normal(2 * size, size), Random(1).normal(size, 3), Random(2).uniform(size)
    factorised_rows = []
    monkeypatch.setattr(
        shared_gram, "factorised", lambda block, waits: factorised_rows.append(len(block)) or factorised(block)
    )

    def solution(world, shift=shift):
        beside = torch.ones(2, dtype=torch.float64)
        inverse = SharedGram(lower_gram(world.share(rows).contiguous()), world, [beside]).solver(shift)
        assert beside.tolist() == [ranks] * 2
        return inverse and inverse(right)

    expected = torch.linalg.solve(rows.T @ rows + shift.diag(), right)
    torch.testing.assert_close(on_ranks(ranks, solution), [expected] * ranks)
    assert sum(factorised_rows) == size
    indefinite = shift.index_fill(0, torch.tensor(size // 2), -1e6)
    assert on_ranks(ranks, lambda world: solution(world, indefinite)) == [None] * ranks


@pytest.mark.parametrize("apart", [False, True])
def test_steps_whose_first_trials_fail_are_the_same_on_three_ranks(apart):
    made = problem(WAVES)
    start, term, points = small_network(made), Term("initial", made.initial, [1, 1, 1]), points_in(made, 201)

    def trained(world):
        network, own = copy.deepcopy(start), world.share(points) if apart else points
        optimizer = GaussNewton(network.parameters(), damping=1e-5)
        objective = Objective(network, [(term, own)], world, drawn_apart=apart)
        for _ in range(2):
            optimizer.step(lambda: objective)
        return parameters_to_vector(network.parameters()), optimizer.param_groups[0]["damping"], objective.losses

    alone = trained(World())
    assert alone[1] > 4**2 * 1e-5 and not torch.equal(alone[0], parameters_to_vector(start.parameters()))
    torch.testing.assert_close(on_ranks(3, trained), [alone] * 3)


def test_joining_the_kept_rows_and_parting_them_again_changes_nothing(monkeypatch):
    own = [KeptRows({"a": Random(k).normal(4, 2)}, [{"a": Random(k, 1).normal(6, 2)}], True) for k in range(3)]
    monkeypatch.setattr(World, "gathered", lambda *_: own)
    joined = own[1].joined(World(1, 3), own[0].hard["a"])
    assert len(joined.hard["a"]) == 12 and not joined.is_own
    torch.testing.assert_close([vars(joined.own(World(k, 3))) for k in range(3)], [*map(vars, own)])


@pytest.mark.parametrize("count", [1, 31])
def test_the_error_field_is_the_same_on_two_ranks(count):
    made = problem(WAVES)
    network, points = small_network(made), points_in(made, count)
    changes = Random(0).normal(len(parameters_to_vector(network.parameters())), 4)

    def mismatch(world):
        return ErrorField(network, changes, world=world).mismatch(made.initial, points)

    torch.testing.assert_close(on_ranks(2, mismatch), [mismatch(World())] * 2)


@pytest.mark.parametrize("ranks", [1, 2])
def test_preconditioning_resolves_singular_values_that_the_normal_equations_lose(ranks):
    left, right = (torch.linalg.qr(Random(k).normal(rows, 300)).Q for k, rows in enumerate((900, 300)))
    values = torch.logspace(0, -10, 300, dtype=torch.float64)
    matrix, rows, ridge = left * values @ right.T, left.sum(1), torch.full_like(values, 1e-13)

    def misfits(world):
        own = world.share(matrix).contiguous()
        gram = gram_of(lower_gram(own), world)
        solvers = gram.solver(ridge), PreconditionedGram(own, gram.factor(ridge), world).solver(1e-9)
        return [(rows - matrix @ solver(rows @ matrix)).norm().item() for solver in solvers]

    by_svd = [(shift / (values**2 + shift)).norm().item() for shift in (1e-13, 1e-22)]
    assert by_svd[1] < 0.01 * by_svd[0]
    assert all(found == pytest.approx(by_svd, rel=0.01) for found in on_ranks(ranks, misfits))
