"""Ground states in many dimensions."""

from math import pi

import numpy as np
import pytest
import torch
from helpers import QUIET, problem
from torch.nn.utils import parameters_to_vector

import lightning_pmsm as pmsm
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.ground_state import GroundState, Kinetic
from lightning_pmsm.optim.gauss_newton import assign
from lightning_pmsm.spectra.ground.design import design_of
from lightning_pmsm.symbolic.basis import Basis, autograd_jets

DISTANCES = {
    "r1": "sqrt(x1^2 + x2^2 + x3^2)",
    "r2": "sqrt(x4^2 + x5^2 + x6^2)",
    "r12": "sqrt((x1 - x4)^2 + (x2 - x5)^2 + (x3 - x6)^2)",
}
WALLS = {"domain": {"x1..x4": [0, 1]}, "boundary": "u = 0"}


def hamiltonian(potential, axes=4, **changes):
    keys = {
        "domain": {f"x1..x{axes}": ["-inf", "inf"]},
        "eigenvalue": "E",
        "definitions": DISTANCES if axes == 6 else None,
    }
    return problem(keys | {"equations": f"-laplacian(u)/2 + ({potential})*u = E*u"}, **changes)


@pytest.mark.parametrize("arguments", [("1/r12 + (r1^2 + r2^2)/8", 6, {}), ("40*x1*x2 + 9*x3^4", 4, WALLS)])
def test_the_local_energy_and_its_jacobian_agree_with_autograd(arguments):
    design, random = design_of(hamiltonian(*arguments[:2], **arguments[2])), Random(0)
    network, factors = GroundState(design.ansatz, random).requires_grad_(False), design.hamiltonian.factors
    x, weights = 0.2 + 0.6 * random.uniform(7, len(factors)), parameters_to_vector(network.weights)
    assign(network.weights, weights := weights + 0.1 * random.normal(len(weights)))
    jets = autograd_jets(network, x, Basis.of([], (tuple((0.5, (a, a)) for a in range(len(factors))),)))[..., 0]
    values, jacobian = (kinetic := Kinetic(network, x, factors)).linearised()
    torch.testing.assert_close(values, -jets[-1] / jets[0])
    assign(network.weights, weights + (change := 1e-7 * random.normal(len(weights))))
    torch.testing.assert_close(kinetic.values() - values, jacobian @ change, rtol=1e-4, atol=1e-11)


def test_coupled_oscillators_in_any_units_are_exact_and_are_saved():
    stiffness = 1e12 * (np.diag(np.arange(1.0, 6)) + 0.4)
    potential = "5e11*(sum(i*(x[i] - 0.03)^2, i, 1, 5) + 0.4*sum(x[i] - 0.03, i, 1, 5)^2)"
    pmsm.solve(hamiltonian(potential, 5), run_dir="run", **QUIET)
    solution, frequencies = pmsm.load("run"), np.linalg.eigvalsh(stiffness) ** 0.5
    assert solution.summary["answer"] == "ground_state" and solution.summary["verdict"]["converged"]
    assert solution.eigenvalues == pytest.approx([frequencies.sum() / 2], 1e-9)
    assert solution.predict([[0.03] * 5])[0, 0] == pytest.approx(np.prod(frequencies / pi) ** 0.25, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "true"),
    [
        (("1/r12 - 2/r1 - 2/r2", 6, {}), -2.903724376),
        (("1/r12 + (r1^2 + r2^2)/8", 6, {}), 2),
        (("-1/sqrt((x1 - 1)^2 + x2^2 + x3^2) - 1/sqrt((x1 + 1)^2 + x2^2 + x3^2)", 3, {}), -1.1026342145),
        (("0", 4, WALLS), 2 * pi**2),
        (("sum(x[i]^4, i, 1, 30)/2", 30, {}), 15 * 1.0603620905),
    ],
    ids=["helium", "Hooke's atom", "two nuclei", "a box", "quartic wells"],
)
def test_a_ground_state_meets_its_stated_error(arguments, true):
    solution = pmsm.solve(hamiltonian(*arguments[:2], **arguments[2]), tolerance=1e-4, **QUIET)
    assert solution.summary["verdict"]["converged"]
    assert abs(solution.eigenvalues[0] - true) < 2 * solution.eigenvalue_errors[0] < 1e-4 * abs(true)


@pytest.mark.slow
def test_a_well_that_the_samples_miss_denies_convergence():
    verdict = pmsm.solve(hamiltonian("(x1^2 - 9)^2 + x2^2 + x3^2 + x4^2"), **QUIET).summary["verdict"]
    assert not verdict["converged"] and "second well" in verdict["cause"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("-1/r12", 6, {}), "centre of mass"),
        (("sum(x[i]^2, i, 1, 4)/2 + 0.1*(x1^2*x2 - x2^3/3)", 4, {}), "no lowest value"),
        (("x1^2", 4, {"eigenvalue": {"name": "E", "count": 2}}), "more than the lowest"),
        (("0", 4, WALLS | {"boundary": "u_n = 0"}), "a wall has another condition"),
    ],
)
def test_what_has_no_ground_state_or_asks_for_more_is_refused(arguments, words):
    with pytest.raises(pmsm.InputError, match=words):
        pmsm.solve(hamiltonian(*arguments[:2], **arguments[2]), **QUIET)
