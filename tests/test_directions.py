"""Problems with many axes whose formulas vary along a few directions only."""

import numpy as np
import pytest
import torch
from helpers import CONTROLLED, box_of, nested, points_in, problem

import lightning_pmsm as pmsm
from lightning_pmsm.enrichment.directions import Directions
from lightning_pmsm.first_guess import first_guess
from lightning_pmsm.geometry.axes import Role
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.features import Features
from lightning_pmsm.symbolic.basis import Basis

SLANTED = {
    "domain": {"x1..x6": [-1, 1], "x7..x12": [1, 5]},
    "time": [0, 0.5],
    "definitions": {"s": "sum(i*x[i], i, 1, 12)/12 - 14.25", "f": "tanh(2*(s - t))"},
    "equations": "u_t + u_x12 = 0",
    "initial": "u = f",
    "boundary": {"all": "u = f"},
    "exact": "u = f",
}
SLANT = np.arange(1, 13) * np.repeat([1, 2], 6)
"""In the scaled box."""


@pytest.mark.parametrize(
    ("changes", "spanned"),
    [
        ({}, [SLANT]),
        ({"equations": "u_t + (2 + sin(x3))*u*u_x12 = x1*t"}, [SLANT, np.eye(12)[0], np.eye(12)[2]]),
        ({"boundary": {"all": "u = f + t*(x1 - x2)"}}, [SLANT, np.eye(12)[0] - np.eye(12)[1]]),
        ({"equations": "u_t + u_x12 = sum(x[i]^2, i, 1, 8)"}, []),
    ],
)
def test_the_directions_span_all_that_the_formulas_depend_on(changes, spanned):
    enrichments = first_guess(problem(SLANTED, **changes)).enrichments
    vectors = [vector for found in enrichments if isinstance(found, Directions) for vector in found.vectors]
    found, spanned = (np.reshape(rows, (-1, 12)) for rows in (vectors, spanned))
    assert len(found) == len(spanned)
    np.testing.assert_allclose(spanned @ found.T @ found, spanned, atol=1e-9)


def test_the_inputs_of_a_hundred_axes_have_unit_variance_and_the_right_derivatives():
    box, random = box_of(**{f"x{k}": (-1e-5, 3e-5 / 7) for k in range(100)}, t=(0, 1, False, Role.TIME)), Random(0)
    directions = Directions(torch.linalg.qr(random.normal(100, 2))[0].T.tolist())
    formulas = directions.inputs(box, (0, 1), quadratic=True).formulas
    features, z = Features(box, (0, 1), True, (), formulas, muted=True), box.space_time((0, 1)).sample(4000, random)
    assert len(features) == 1 + 100 + 4 and features(z)[:, 1:101].abs().max() <= 0.01
    torch.testing.assert_close(features(z)[:, 101:103].square().mean(0), torch.ones(2).double(), atol=0.1, rtol=0)
    torch.testing.assert_close(features.jets(z[:3], Basis.of([(7,)]))[1], nested(features, z[:3], (7,)))


def test_a_slanted_front_is_solved_stopped_and_loaded():
    assert not pmsm.solve(problem(SLANTED), run_dir="r", trainer={"max_epochs": 3}, **CONTROLLED).finished
    solution = pmsm.resume("r")
    assert solution.summary["over_variation"] < 1e-3 and solution.summary["verdict"]["converged"]
    loaded, z = pmsm.load("r"), points_in(solution.problem)
    assert loaded.network.networks[0].features.muted
    np.testing.assert_allclose(loaded.predict(z), solution.problem.exact(z), atol=3e-3)
