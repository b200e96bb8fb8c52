"""Where the equations fix the fields, a fit is least squares on their solutions, and the data cannot bend them."""

import numpy as np
import pytest
from helpers import HEAT, problem
from scipy.optimize import curve_fit

import lightning_pmsm as pmsm
from lightning_pmsm.formulations.fit.reduction import is_determined

PROBE = {"x": [0.5, 0.5], "t": [0.1, 0.2], "u": [0.9, 0.8]}
FITTED = HEAT | {"unknowns": {"D": 0.3}, "equations": "u_t = D*u_xx", "data": PROBE, "parameters": None, "exact": None}


@pytest.mark.parametrize(
    ("changes", "determined"),
    [
        ({}, True),
        ({"initial": None}, False),
        ({"boundary": {"x_min": "u = 0"}}, False),
        ({"unknowns": {"D(x)": 0.3}}, False),
    ],
)
def test_fields_are_determined_only_with_all_their_conditions(changes, determined):
    assert is_determined(problem(FITTED, **changes)) == determined


@pytest.mark.slow
def test_a_diffusivity_that_acts_like_a_jump_at_the_start_gets_the_deviation_of_least_squares():
    """A slab takes up a flux. Soon its surface lies 1/(3 D) above the mean, as it would after a jump at the start."""

    def surface(t, D):
        k = np.pi * np.arange(1, 200)
        return t + 1 / (3 * D) - 2 / D * (np.exp(-D * np.outer(t, k**2)) / k**2).sum(1)

    t = np.linspace(0.02, 1, 50)
    read = surface(t, 4) + np.random.default_rng(0).normal(0, 0.003, len(t))
    slab = pmsm.Problem(
        domain={"x": [0, 1]}, time=[0, 1], unknowns={"D": 6}, equations="u_t = D*u_xx", initial="u = 0",
        boundary={"x_min": "u_n = 0", "x_max": "D*u_n = 1"}, data={"x": 1 + 0 * t, "t": t, "u": read},
    )  # fmt: skip
    found = pmsm.solve(slab, figures=False, **{"budget.work": 100}).unknowns["D"]
    (best,), ((variance,),) = curve_fit(surface, t, read, [4])
    assert found["value"] == pytest.approx(best, abs=0.5 * variance**0.5)
    assert 0.8 < found["std"] / variance**0.5 < 3, "it holds the error of the solver too"
