from types import SimpleNamespace

import pytest
import scipy.linalg
import torch
from helpers import WAVES, nested, points_in, problem
from threadpoolctl import threadpool_info, threadpool_limits
from torch.nn.utils import parameters_to_vector

import lightning_pmsm as pmsm
from lightning_pmsm.geometry.axes import at_time
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.features import Features, Formula
from lightning_pmsm.networks.jets.activations import Fused, activation_for, compiled_activations
from lightning_pmsm.networks.jets.interface import AutogradJets
from lightning_pmsm.networks.mlp import SolutionNetwork
from lightning_pmsm.optim.gauss_newton import GaussNewton, assign
from lightning_pmsm.optim.jacobians import DenseJacobian
from lightning_pmsm.optim.matrices import factorised, lower_gram
from lightning_pmsm.optim.objective import Objective
from lightning_pmsm.optim.terms import Term
from lightning_pmsm.optim.world import World
from lightning_pmsm.symbolic.basis import Basis

LAPLACIAN = ((1.0, (0, 0)), (2.5, (1, 1)), (-3.0, (2,)))
BASES = [
    Basis(),
    Basis.of([(2,)], (LAPLACIAN,)),
    Basis.of([(2, 2), (0, 1), (1, 1), (0, 2)]),
    Basis.of([(0, 0, 0, 0), (1, 1, 1, 1), (0, 0, 1, 1), (0, 0, 2), (1, 2, 2)]),
]


def network(made, quadratic=True):
    settings = pmsm.configure(network={"width": 5, "depth": 3, "quadratic": quadratic})
    net = pmsm.PMSMModule(made, settings).network
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad():
        for parameter in net.parameters():
            parameter += 0.3 * torch.randn(parameter.shape, generator=generator)
    return net


def flat_gradient(value, net):
    parts = torch.autograd.grad(value, list(net.parameters()), retain_graph=True, materialize_grads=True)
    return torch.cat([part.flatten() for part in parts])


@pytest.fixture(scope="module")
def waves():
    return problem(WAVES)


@pytest.mark.parametrize("basis", BASES, ids=["value", "laplacian", "second", "fourth"])
@pytest.mark.parametrize(
    ("kind", "quadratic"), [(SolutionNetwork.jets_at, True), (SolutionNetwork.jets_at, False), (AutogradJets, True)]
)
def test_jets_gradients_and_jacobians_match_nested_autograd(waves, kind, quadratic, basis):
    net, z = network(waves, quadratic), points_in(waves, 4)
    expected = torch.stack([sum(w * nested(net, z, index) for w, index in channel) for channel in basis.channels])
    jets = kind(net, z, basis)
    torch.testing.assert_close(jets.evaluate(record=True), expected)

    adjoint = torch.randn(expected.shape, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    rows = torch.stack([flat_gradient(row, net) for row in (adjoint * expected).sum((0, 2))])
    jacobian = torch.empty_like(rows)
    jets.jacobian(adjoint, jacobian)
    torch.testing.assert_close(jacobian, rows)
    torch.testing.assert_close(jets.gradient(adjoint), rows.sum(0))


@pytest.mark.parametrize("basis", BASES[1:], ids=["laplacian", "second", "fourth"])
def test_the_loops_for_torch_compile_match_nested_autograd(waves, basis):
    with compiled_activations(), torch.compiler.set_stance("force_eager"):
        assert activation_for(basis) is Fused
        test_jets_gradients_and_jacobians_match_nested_autograd(waves, SolutionNetwork.jets_at, True, basis)
    assert activation_for(basis) is not Fused


@pytest.mark.parametrize(
    ("right", "channels"),
    [
        ("laplacian(u)", 5),
        ("(1 + u^2)*(u_xx + 3*u_yy)", 5),
        ("u_xx + x*u_yy", 6),
        ("u_xx*u_yy", 6),
        ("(u_xx + u_yy)^2", 5),
        ("u_xx + u_yy + u_xxx", 7),
        ("u_x", 3),
    ],
)
def test_only_the_needed_channels_are_carried(right, channels):
    made = problem(domain={"x": [0, 1], "y": [0, 1]}, equations=f"u_t = {right}")
    net, z = network(made), points_in(made, 6)
    u, x, xx, yy, xxx, t = (nested(net, z, i)[:, 0] for i in [(), (0,), (0, 0), (1, 1), (0, 0, 0), (2,)])
    expected = {
        "laplacian(u)": xx + yy,
        "(1 + u^2)*(u_xx + 3*u_yy)": (1 + u**2) * (xx + 3 * yy),
        "u_xx + x*u_yy": xx + z[:, 0] * yy,
        "u_xx*u_yy": xx * yy,
        "(u_xx + u_yy)^2": (xx + yy) ** 2,
        "u_xx + u_yy + u_xxx": xx + yy + xxx,
        "u_x": x,
    }
    assert len(made.equations.basis) == channels
    assert len(made.equations.lean.basis) == channels - (right in ("laplacian(u)", "u_xx + u_yy + u_xxx"))
    for operator in (made.equations, made.equations.lean):
        torch.testing.assert_close(Term("", operator, [1]).residuals(net, z)[:, 0], t - expected[right])


def test_the_objective_is_the_weighted_mean_square_with_its_true_jacobian(waves):
    net, z = network(waves), points_in(waves, 5)
    (u, v), xx, yy, tt, x, t = nested(net, z, ()).T, *(nested(net, z, i) for i in [(0, 0), (1, 1), (2, 2), (0,), (2,)])
    rows = torch.cat([(tt[:, 0] - xx[:, 0] - yy[:, 0] - v) / 2, (t[:, 1] + x[:, 1] + u * v) / 7]) * (3 / 5) ** 0.5
    objective = Objective(net, [(Term("equations", waves.equations, [2, 7], 3), z)])
    expected = torch.stack([flat_gradient(row, net) for row in rows])
    residuals, jacobian = objective.linearise()
    torch.testing.assert_close((residuals, jacobian.dense()), (rows, expected))
    torch.testing.assert_close(objective.backward(), rows.square().sum())
    torch.testing.assert_close(torch.cat([p.grad.flatten() for p in net.parameters()]), 2 * rows @ expected)


def test_a_periodic_axis_is_exact_in_every_derivative(waves):
    net, z = network(waves), points_in(waves, 5)
    around = z + torch.tensor([2 * torch.pi, 0, 0], dtype=torch.float64)
    torch.testing.assert_close(net.jets_at(z, BASES[3]).evaluate(), net.jets_at(around, BASES[3]).evaluate())


@pytest.mark.parametrize("threads", [1, 2], ids=["scipy", "torch"])
def test_the_gram_matrix_and_its_factor(threads, monkeypatch):
    jacobian = torch.randn(30, 450, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    for matrix in (jacobian, jacobian.T):
        torch.testing.assert_close((gram := lower_gram(matrix)).tril(), (matrix.T @ matrix).tril())
    factor = factorised(gram).triu()
    torch.testing.assert_close(factor.T @ factor, jacobian @ jacobian.T)
    assert factorised(-gram) is None


@pytest.mark.parametrize(("size", "threads"), [(500, 1), (2000, 2)])
def test_only_a_large_matrix_is_factorised_on_several_threads(size, threads, monkeypatch):
    def blas_threads():
        blas = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
        return {pool["num_threads"] for pool in blas if "scipy.libs" in pool["filepath"]}  # SUNDIALS has its own.

    def potrf(matrix, **_):
        assert blas_threads() <= {threads}  # Apple's BLAS is not listed.
        return matrix, False

    monkeypatch.setattr(scipy.linalg, "get_lapack_funcs", lambda *_: potrf)
    with threadpool_limits(2, "blas"):
        assert factorised(torch.eye(size)) is not None and blas_threads() <= {2}


def test_gauss_newton_solves_a_linear_fit_in_one_step():
    made = problem()
    net, z = torch.nn.Linear(2, 1).double(), points_in(made)
    objective = Objective(net, [(Term("initial", made.initial, [1]), z)])
    GaussNewton(net.parameters(), damping=1e-14).step(lambda: objective)
    best = torch.linalg.lstsq(torch.cat([z, torch.ones(len(z), 1)], 1), (torch.pi * z[:, :1]).sin()).solution
    torch.testing.assert_close(torch.cat([net.weight[0], net.bias]).detach(), best[:, 0])


@pytest.mark.parametrize("rows", [10, 400])
def test_a_step_is_the_same_formula_with_fewer_or_more_rows_than_weights(rows):
    made = problem()
    net, z = network(made), points_in(made, rows)
    objective, theta = Objective(net, [(Term("initial", made.initial, [1]), z)]), parameters_to_vector(net.parameters())
    assert 20 < len(theta) < 400
    r, slopes = objective.linearise()
    jacobian, optimizer = slopes.dense(), GaussNewton(net.parameters(), damping=3.0, geodesic=False)
    optimizer.param_groups[0]["decay"] = 0.01
    optimizer.step(lambda: objective)
    step = torch.linalg.solve(jacobian.T @ jacobian + 3 * torch.eye(len(theta)), r @ jacobian + 0.03 * theta)
    torch.testing.assert_close(theta - parameters_to_vector(net.parameters()), step, atol=1e-12, rtol=0)


def test_gauss_newton_never_raises_the_loss(waves):
    net = network(waves)
    objective = Objective(
        net, [(Term("initial", waves.initial, [1, 1, 1]), at_time(points_in(waves, 200)[:, :-1], 1.0))]
    )
    optimizer = GaussNewton(net.parameters(), damping=1e-12)
    losses = [optimizer.step(lambda: objective).item() for _ in range(40)]
    assert losses == sorted(losses, reverse=True) and losses[-1] < 1e-3 * losses[0]


def test_steps_that_bend_follow_a_curved_valley():
    """This is Rosenbrock's, made a thousand times narrower. Its floor is y = x², and its lowest point (1, 1)."""

    def reached(geodesic):
        z = torch.tensor([-1.2, 1.44], dtype=torch.float64)
        valley = SimpleNamespace(world=World(), residuals=lambda: torch.stack([1e4 * (z[1] - z[0] ** 2), 1 - z[0]]))

        def linearise(room):
            valley.losses, slopes = valley.residuals().square(), z.new_tensor([[-2e4 * z[0], 1e4], [-1, 0]])
            return valley.residuals(), DenseJacobian(slopes, 2, None)

        valley.linearise, optimizer = linearise, GaussNewton([z], damping=1.0, geodesic=geodesic)
        for _ in range(25):
            optimizer.step(lambda: valley)
        return z.tolist()

    assert reached(True) == pytest.approx([1, 1], abs=1e-6) and reached(False)[0] < 0


def test_decay_shrinks_only_free_weights_and_does_not_drive_the_damping_up():
    """The points all have t = 0, so the fit leaves the weight of t free."""
    made = problem(initial="u = 3*x")
    net, z = torch.nn.Linear(2, 1).double(), at_time(points_in(made)[:, :-1], 0.0)
    objective = Objective(net, [(Term("initial", made.initial, [1]), z)])
    assign(list(net.parameters()), torch.tensor([0.0, 5.0, 0.0]))
    optimizer = GaussNewton(net.parameters(), damping=1.0)
    optimizer.param_groups[0]["decay"] = 0.1
    for _ in range(20):
        optimizer.step(lambda: objective)
        assert optimizer.param_groups[0]["damping"] < 10
    assert net.weight[0, 0].item() == pytest.approx(3, abs=1e-4) and net.weight[0, 1] < 4


def test_terms_in_one_batch_give_the_rows_that_each_gives_alone():
    """The network has an input whose slopes are infinite on the wall, where only its value is needed."""
    made = problem()
    features = Features(made.box, made.span, True, formulas=[Formula("sqrt(x0)", 1.0)])
    net, inside = SolutionNetwork(features, [4, 4], [0.0], [1.0], Random(0)), points_in(made, 9)
    terms = [(Term("equations", made.equations, [2]), inside), (Term("initial", made.initial, [3]), 0 * inside[:4])]
    together, alone = Objective(net, terms).linearise(), [Objective(net, [term]).linearise() for term in terms]
    torch.testing.assert_close(together[0], torch.cat([residuals for residuals, _ in alone]))
    torch.testing.assert_close(together[1].dense(), torch.cat([jacobian.dense() for _, jacobian in alone]))
