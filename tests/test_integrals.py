"""Integrals of the fields in equations and conditions."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from helpers import QUIET, SMALL, TINY, fit, points_in, problem, problem_file
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import erf

import lightning_pmsm as pmsm
from lightning_pmsm.formulations import formulate
from lightning_pmsm.formulations.parts.loss import Loss
from lightning_pmsm.geometry.integration.choice import PROBES, chosen, following
from lightning_pmsm.geometry.integration.quadrature import Quadrature, Resolution
from lightning_pmsm.geometry.integration.values import operator_values
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.optim.gauss_newton import assign
from lightning_pmsm.optim.nonlocal_terms import NonlocalTerm
from lightning_pmsm.optim.objective import Objective
from lightning_pmsm.results.formulas import parser_for
from lightning_pmsm.symbolic.basis import autograd_jets

LINE = {"domain": {"x": [0, 2]}, "time": [0, 1], "equations": "u_t = u_xx + f", "initial": "u = x", "boundary": "u = x"}
PLANE = LINE | {"domain": {"x": [0, 2], "y": [0, 1]}}


def u(x, t):
    return np.exp(x * t) + np.sin(2 * x)


def values_of(formula, base=LINE, field="exp(x*t) + sin(2*x)", rows=5, **changes):
    """Evaluate a formula with integrals for a known field, by the quadrature that is chosen for it."""
    made = problem(base, definitions={"K(d)": "exp(-abs(d))", "mean": "integral(x*u)", "f": formula}, **changes)
    operator, points = Operator([made.names["f"]], made.scope), points_in(made, rows)
    fields = partial(autograd_jets, Operator([parser_for(made).formula(field)], made.scope))
    rule = chosen(Quadrature(), operator.integrals, made.scope, fields, points_in(made, PROBES, 1), made.span, 1e-9)
    return points.numpy(), operator_values(operator, points, fields, rule.quadrature)[:, 0].numpy()


def over(function, lower=0, upper=2, at=()):
    return quad(function, max(lower, 0), min(upper, 2), points=[x for x in at if lower < x < upper] or None)[0]


def smeared(x, t):
    return over(lambda s: np.exp(-abs(x - s)) * u(s, t), at=[x])


def variance(x, t):
    mean = over(lambda s: s * u(s, t))
    return over(lambda s: (s - mean) ** 2 * u(s, t))


@pytest.mark.parametrize(
    ("formula", "true"),
    [
        ("integral(u^2)", lambda x, t: over(lambda s: u(s, t) ** 2)),
        ("integral(u_x, x, 0.5, 1)", lambda x, t: u(1, t) - u(0.5, t)),
        ("integral(u(s)*u(x - s), s, 0, x)", lambda x, t: over(lambda s: u(s, t) * u(x - s, t), 0, x)),
        ("integral(K(x - s)*u(x=s) - u, s, 0, 2)", lambda x, t: smeared(x, t) - 2 * u(x, t)),
        ("integral((abs(x - s) < 0.3)*u(s, t), s, 0, 2)", lambda x, t: over(partial(u, t=t), x - 0.3, x + 0.3)),
        ("diff(integral(K(x - s)*u(s), s, 0, 2), x, 2)", lambda x, t: smeared(x, t) - 2 * u(x, t)),
        ("diff(integral(u(s), s, x/2, x), x)", lambda x, t: u(x, t) - u(x / 2, t) / 2),
        ("diff(mean, t)", lambda x, t: over(lambda s: s * s * np.exp(s * t))),
        ("integral((x - mean)^2*u)", variance),
        ("integral(u/mean)", lambda x, t: over(partial(u, t=t)) / over(lambda s: s * u(s, t))),
        ("integral(u_n, all)", lambda x, t: t * np.exp(2 * t) + 2 * np.cos(4) - t - 2),
    ],
)
def test_an_integral_has_the_value_that_scipy_finds(formula, true):
    points, found = values_of(formula)
    np.testing.assert_allclose(found, [true(*point) for point in points], rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize(
    ("formula", "changes", "true"),
    [
        ("integral(u)", {}, lambda x, y, t: np.exp(t) * 4 / 3),
        ("integral(u, y)", {}, lambda x, y, t: np.exp(t) * x**2 / 2),
        ("integral(u, x_max)", {}, lambda x, y, t: np.exp(t) * 2),
        ("integral(integral(exp(x)*u(a, b), a, 0, 2), b, 0, y)", {}, lambda x, y, t: np.exp(x + t) * y**2 * 4 / 3),
        ("integral(u)", {"without": {"corner": "x + y < 1"}}, lambda x, y, t: np.exp(t) * (4 / 3 - 1 / 60)),
    ],
)
def test_many_rows_are_interpolated_from_a_few_levels(formula, changes, true):
    points, found = values_of(formula, PLANE, "exp(t)*x^2*y", rows=400, **changes)
    np.testing.assert_allclose(found, true(*points.T), rtol=1e-6, atol=1e-7)


def test_a_total_follows_the_coordinates():
    ball = LINE | {
        "coordinates": "spherical",
        "domain": {"r": [0, 2]},
        "equations": "u_t = f",
        "initial": "u = 0",
        "boundary": "u = 0",
    }
    made = problem(ball, definitions={"f": "integral(r^2) + integral(r, r_max)"})
    found = Operator([made.names["f"]], made.scope)(points_in(made))
    np.testing.assert_allclose(found, 4 * np.pi * (32 / 5 + 8))


@pytest.mark.parametrize("axes", [2, 5])
def test_the_nodes_follow_a_peak_that_even_ones_miss(axes):
    peak = f"exp(-sum((x[k] - 0.5*t)^2, k, 1, {axes})/0.02)/(0.02*pi)^{axes / 2}"
    keys = {"domain": {f"x1..x{axes}": [-4, 4]}, "initial": "u = 0", "boundary": "u = 0"}
    made = problem(LINE, definitions={"f": "integral(u)"}, equations="u_t = f", **keys)
    operator, points = Operator([made.names["f"]], made.scope), points_in(made, 2000)
    fields = partial(autograd_jets, Operator([parser_for(made).formula(peak)], made.scope))
    samples = torch.cat([0.5 * points[:, -1:] + 0.1 * Random().normal(len(points), axes), points[:, -1:]], 1)
    errors = [
        (operator_values(operator, points[:5], fields, rule.with_resolution(made.integrals[0], Resolution(8, {}))) - 1)
        for rule in (following(samples, made.box, made.span), Quadrature())
    ]
    assert errors[0].abs().max() < 0.02 and errors[1].abs().max() > 5 * errors[0].abs().max()


FIT = {"unknowns": {"c": 2}, "data": {"x": [0.5], "t": [0.5], "u": [1.0]}}


@pytest.mark.parametrize(
    ("formula", "levels", "changes"),
    [
        ("u*integral(u^2 + u_x)", {"t": 4}, {}),
        ("integral(sin(x - s)*u(s)*u_x(s)*u, s, 0, 2)^2", {"x": 5, "t": 3}, {}),
        ("integral(u(s)*u(x - s), s, 0, x)", {}, {}),
        ("integral(c*cos(x*s)*u(s), s, 0, 2) + integral(c*u)", {"x": 5, "t": 3}, FIT),
    ],
)
def test_the_jacobian_is_that_of_finite_differences(formula, levels, changes):
    made = problem(LINE, definitions={"f": formula}, **changes)
    network = formulate(made, settings := pmsm.configure(**TINY)).networks(settings).new(made.span, 0, Random())
    quadrature = Quadrature({found.name: Resolution(1, levels) for found in made.integrals})
    term, points = NonlocalTerm("equations", made.equations.lean, [1.0], quadrature=quadrature), points_in(made, 40)
    objective = Objective(network, [(term, points)])
    residuals, jacobian = objective.linearise()
    np.testing.assert_allclose(residuals * 40**0.5, term.residuals(network, points)[:, 0])
    objective.backward()
    gradient = torch.cat([p.grad.flatten() for p in objective.parameters])
    np.testing.assert_allclose(gradient, 2 * jacobian.transposed_times(residuals), atol=1e-9)
    start, direction = torch.cat([p.detach().flatten() for p in objective.parameters]), Random(1).normal(objective.size)
    sides = [assign(objective.parameters, start + step * direction) or objective.residuals() for step in (1e-6, -1e-6)]
    np.testing.assert_allclose(jacobian.times(direction), (sides[0] - sides[1]) / 2e-6, rtol=1e-5, atol=1e-6)


RENEWAL = {
    "domain": {"a": [0, 3]},
    "time": [0, 1],
    "time_step": 0.25,
    "definitions": {"total": "integral(u)"},
    "equations": "u_t + u_a = -total*u/(1 - exp(-3))",
    "initial": "u = exp(-a)/2",
    "boundary": {"a_min": "u = total/(1 - exp(-3))", "a_max": "free"},
    "exact": "u = exp(-a)/(1 + exp(-t))",
}


def test_a_population_with_births_and_crowding_is_solved_and_saved(cli):
    assert "exact satisfies equations" in cli("check", problem_file(RENEWAL))[1]
    solution = pmsm.load(pmsm.solve(problem(RENEWAL), run_dir="r", tolerance=1e-4, **SMALL).run_dir)
    verdict, points = solution.summary["verdict"], points_in(solution.problem).numpy()
    assert verdict["converged"] and solution.summary["over_variation"] < 1e-4 and verdict["quadrature_error"] < 1e-5
    total = (1 - np.exp(-3)) / (1 + np.exp(-points[:, 1]))
    np.testing.assert_allclose(solution.derivatives(points, "total")[:, 0], total, rtol=1e-4)
    np.testing.assert_allclose(solution.output("total", t=points[:, 1]), total, rtol=1e-4)
    assert np.abs(solution.residual(points)).max() < 1e-3


def test_equations_with_an_integral_can_wait_for_the_conditions():
    """An equation that divides by a field gets no rows in the first steps."""
    waiting = problem(LINE, equations="u_t = u_xx + (integral(u) + integral(u_n, x_max))/(1 + u)")
    assert formulate(waiting, pmsm.configure(**TINY)).loss.starts_on_conditions
    assert fit(waiting, **{"budget.final_steps": 0}).data.finished


@pytest.mark.slow
def test_a_front_that_follows_the_flux_through_a_wall_is_solved():
    """Stefan's problem for melting, on an axis that is scaled by the depth s of the melt."""
    rate = brentq(lambda k: k * np.exp(k**2) * erf(k) - np.pi**-0.5, 0.1, 2)
    melting = {"domain": {"x": [0, 1]}, "time": [1, 4], "fields": ["u", "s"], "parameters": {"k": rate}}
    equations = ["u_t = u_xx/s^2 + x*u_x*s_t/s", "s*s_t = -integral(u_x, x_max)"]
    start, walls = ["u = 1 - erf(k*x)/erf(k)", "s = 2*k"], {"x_min": "u = 1", "x_max": "u = 0"}
    solution = pmsm.solve(problem(melting, equations=equations, initial=start, boundary=walls), **QUIET)
    assert solution.summary["verdict"]["converged"]
    assert solution.output("s(x=1, t=4)") == pytest.approx(4 * rate, rel=1e-4)


def test_a_quadrature_that_is_too_coarse_shows_in_the_verdict(monkeypatch):
    def coarse(self, scales, *_):
        return replace(scales, quadrature=Quadrature({self.problem.integrals[0].name: Resolution(1, {})}))

    monkeypatch.setattr(Loss, "with_quadrature", coarse)
    steady = {"domain": {"x": [0, 1]}, "equations": "u_xx = integral(u*(1 + cos(8*pi*x)))", "boundary": "u = x"}
    solution = pmsm.solve(problem(steady), **SMALL | {"budget.work": 15})
    curvature = 0.5 / (1 + 1 / 12 - 1 / (8 * np.pi) ** 2)
    x = np.linspace(0, 1, 101)
    true = x + curvature * x * (x - 1) / 2
    error = np.sqrt(np.mean((solution.predict(x[:, None])[:, 0] - true) ** 2)) / true.std()
    verdict = solution.summary["verdict"]
    assert not verdict["converged"] and "quadrature" in verdict["cause"]
    assert error / 2 < verdict["quadrature_error"] <= verdict["error_estimate"] < 2 * error


def test_initial_data_may_be_normalised_and_use_the_integrals_of_earlier_ones():
    keys = {"fields": ["u", "v"], "equations": ["u_t = v", "v_t = u"], "boundary": {"all": "free"}}
    made = problem(LINE, initial=["u = x^2/integral(x^2)", "v = 3 - integral(x*u)"], **keys)
    points = points_in(made)
    found = Operator(list(made.start.values()), made.scope)(points)
    np.testing.assert_allclose(found, np.c_[3 / 8 * points[:, 0] ** 2, np.full(len(points), 1.5)])
    assert not made.integrals


ODE = {"domain": None, "boundary": None, "initial": "u = 1", "equations": "u_t = f"}
OPEN = {"domain": {"x": [0, "inf"]}, "focus": {"x": [0, 1]}, "boundary": {"x_min": "u = 0"}}


@pytest.mark.parametrize(
    ("formula", "changes", "words"),
    [
        ("integral(u, t)", {}, "an integral over the past"),
        ("integral(exp(s - t)*u(x, s), s, 0, t)", {}, "an integral over the past"),
        ("integral(u(t=t - s), s, 0, 1)", {}, "an integral over the past"),
        ("integral(u(s), s, 0, t)", ODE, "an integral over the past"),
        ("integral(exp(s - t)*u, s, 0, t)", ODE, "an integral over the past"),
        ("integral(exp(s - t)*u^2, s, t - 1, t)", {}, "an integral over the past"),
        ("diff(where(x < 1, 1, 3)*integral(u)*u_x, x)", {}, "the flux across it holds an integral"),
        ("integral(u, k)", {"ranges": {"k": [0, 1]}}, "k is a range"),
        ("integral(u)", OPEN, "no integral to an infinite end"),
        ("integral(u(s), s, x - 1, x + 1)", {}, "outside the domain"),
        ("integral(u(s), s, 0, u)", {}, "the limits of an integral"),
        ("integral(exp(integral(x*u(s), s, 0, 1)))", {}, "an integral within another"),
        ("diff(integral((abs(x - s) < 1)*u(s), s, 0, 2), x)", {}, "its derivative holds a delta"),
        ("integral(u, y)", {}, "unknown axis or wall 'y'"),
        ("integral(1/abs(x - 0.7))", {}, "can be computed only to"),
        ("0", {"initial": "u = integral(u)"}, "only the fields that earlier lines"),
        ("0", {"without": {"far": "x > integral(1)/2"}}, "regions under without, which hold none"),
    ],
)
def test_what_is_not_supported_is_refused_with_the_reason(formula, changes, words):
    with pytest.raises(pmsm.InputError) as caught:
        problem(LINE, definitions={"f": formula}, **changes)
    assert words in str(caught.value)


def test_a_limit_may_move_with_the_time_and_an_argument_hides_no_name_of_a_region():
    definitions = {"near(a)": "integral(u(s), s, 0, a*t)", "f": "near(2)"}
    made = problem(LINE, parameters={"a": 1.5}, definitions=definitions, without={"far": "x > a"})
    points = points_in(made)
    guess = made.scope.value(made.integrals[0], points)
    np.testing.assert_allclose(guess, (2 * points[:, 1]).clamp_max(1.5) ** 2 / 2, atol=0.1)


def test_a_table_serves_as_a_kernel_as_far_as_it_reaches():
    def with_rows_up_to(end):
        table = {"table": {"x": np.linspace(-end, end, 50), "K": np.linspace(-end, end, 50) ** 2}}
        return problem(LINE, definitions={"K": table, "f": "integral(K(x - s)*u(s), s, 0, 2)"})

    made = with_rows_up_to(2)
    x = (points := points_in(made))[:, 0]
    np.testing.assert_allclose(made.scope.value(made.integrals[0], points), 2 * x**2 - 16 / 3 * x + 4, rtol=1e-6)
    with pytest.raises(pmsm.InputError, match="which the table does not cover"):
        with_rows_up_to(1)


def test_a_grid_refuses_an_integral(cli):
    code, _, error = cli("train", problem_file(RENEWAL), "method=grid")
    assert code and "a grid takes no integral" in error
