"""Outputs whose walls, regions or windows are hard to hit: each is right, and within its stated error."""

import numpy as np
import pytest
from helpers import exactly_solved, problem

import lightning_pmsm as pmsm

PI = np.pi
SQUARE, CUBE = {"x": [-1, 1], "y": [-1, 1]}, {"x": [-1, 1], "y": [-1, 1], "z": [-1, 1]}


def plate(domain, **without):
    return exactly_solved(
        pmsm.Problem(domain=domain, without=without, equations="laplacian(u) = 0", boundary="u = x", exact="u = x")
    )


def assert_true_bar(solution, formula, true, accuracy, **values):
    found, bar = solution.output(formula, **values), solution.output_error(formula, **values)
    assert np.all(abs(found - true) <= 3 * bar) and np.all(bar <= accuracy * abs(true)), (formula, found - true, bar)


SHAPES = {
    "a disc that touches its box": (SQUARE, "x^2 + y^2 > 1", 2 * PI, PI),
    "the same, small and far away": (
        {"x": [1e-6 - 1e-9, 1e-6 + 1e-9], "y": [-1e-9, 1e-9]}, "(x - 1e-6)^2 + y^2 > 1e-18", 2e-9 * PI, 1e-18 * PI,
    ),
    "a quarter of it": ({"x": [0, 1], "y": [0, 1]}, "x^2 + y^2 > 1", PI / 2, PI / 4),
    "two pinholes": (
        SQUARE, "(x - 0.31)^2 + (y - 0.17)^2 < 1e-10 or (x + 0.71)^2 + y^2 < 4e-10", 6e-5 * PI, 4 - 5e-10 * PI,
    ),
    "a thin ring": (SQUARE, "abs(sqrt(x^2 + y^2) - 0.5) > 1e-4", 2 * PI, 2e-4 * PI),
    "a notch that ends on faces": (SQUARE, "x > 0.3 and x <= 1 and y >= 0", 1.7, 3.3),
}  # fmt: skip


LONG = ("a thin ring", "a notch that ends on faces", "the same, small and far away", "a quarter of it", "two pinholes")


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name in LONG)) for name in SHAPES])
def test_the_length_of_a_wall_and_the_area_within_it(name):
    domain, condition, length, area = SHAPES[name]
    solution = plate(domain, cut=condition)
    assert_true_bar(solution, "integral(1, cut)", length, 1e-3)
    assert_true_bar(solution, "integral(1)", area, 1e-3)


@pytest.mark.slow
def test_a_small_cavity_in_three_dimensions():
    solution = plate(CUBE, cut="(x - 0.31)^2 + (y - 0.17)^2 + z^2 < 1e-6")
    assert_true_bar(solution, "integral(1, cut)", 4e-6 * PI, 0.01)
    assert_true_bar(solution, "integral((x - 0.31)^2 + (y - 0.17)^2 + z^2 < 4e-6)", 28e-9 * PI / 3, 0.02)


@pytest.mark.parametrize(
    ("formula", "true", "accuracy"),
    [
        ("integral(abs(x - 0.31) < 1e-6)", 2e-6, 1e-3),
        ("integral(max(1 - abs(x - 0.31)/1e-6, 0))", 1e-6, 1e-6),
        ("maximum(1 + (abs(x - 0.31) < 1e-6))", 2, 1e-9),
        ("integral(u(t=0) > 1 - 1e-8)", 2 / PI * np.arccos(1 - 1e-8), 0.1),
        ("first_time(abs(t - 0.3137) < 1e-7)", 0.3137 - 1e-7, 1e-9),
        ("integral(1 + exp(-((x - 0.31)/1e-6)^2)/1e-6)", 1 + PI**0.5, 1e-3),
        ("integral(1 + exp(-((s - 0.31)/1e-6)^2)/1e-6, s, 0, 1)", 1 + PI**0.5, 1e-3),
        ("integral(integral(x*exp(-((t - 0.31)/1e-6)^2)), t)", 1e-6 * PI**0.5 / 2, 1e-3),
        ("integral(1/sqrt(x))", 2, 1e-2),
    ],
)
def test_a_thin_window_and_a_pole(formula, true, accuracy):
    assert_true_bar(exactly_solved(problem()), formula, true, accuracy)


def heated(shape, **keys):
    """A solution that is as narrow as its source."""
    return exactly_solved(problem(equations=f"u_t = {shape} - u", exact=f"u = {shape}", **keys))


def test_a_thin_peak_of_the_solution_is_found_at_its_moving_source():
    solution = heated("exp(-((x - 0.1 - 1.3*t)/1e-6)^2)")
    assert_true_bar(solution, "integral(u)", 1e-6 * PI**0.5, 1e-3, t=np.linspace(0, 0.5, 20))
    assert_true_bar(solution, "maximum(u)", 1, 1e-3, t=0.2)
    assert_true_bar(solution, "integral(u(x=0.3), t)", 1e-6 * PI**0.5 / 1.3, 1e-3)
    assert_true_bar(solution, "first_time(u(x=0.3) > 0.5)", (0.2 - 1e-6 * np.log(2) ** 0.5) / 1.3, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("axes", ["xy", "xyz"])
def test_a_hot_spot_is_found(axes):
    shape = f"exp(-({' + '.join(f'({name} - 0.31)^2' for name in axes)})/1e-8)"
    solution = heated(shape, domain=dict.fromkeys(axes, (0, 1)), boundary="u = 0")
    assert_true_bar(solution, "integral(u)", (1e-8 * PI) ** (len(axes) / 2), 0.02, t=0.1)
    assert_true_bar(solution, "maximum(u)", 1, 1e-3, t=0.1)
