"""Real solves on small budgets, against closed forms."""

import numpy as np
import pytest
from helpers import TINY, mostly_slow, problem

import lightning_pmsm as pmsm
from lightning_pmsm.results.folder import RunFolder

SMALL = TINY | {
    "network.width": 10,
    "network.depth": 3,
    "network.potential_width": 64,
    "budget.rows": 500,
    "budget.condition_rows": 100,
    "budget.particles": 200,
    "budget.initial_points": 200,
    "budget.uniform_points": 200,
    "budget.initial_steps": 30,
    "budget.round_steps": 4,
    "budget.final_steps": 60,
}


def closed_form(solution, equations, start=("u = f",), **changes):
    return problem(definitions={"f": solution}, equations=equations, initial=list(start), exact="u = f", **changes)


def test_the_burgers_front_is_solved_and_the_samples_stay_on_it():
    solution = pmsm.solve("burgers2d", **SMALL)
    z = np.random.default_rng(0).uniform([-1, -1, 0], [1, 1, 1.05], (50_000, 3))
    true = (1 - np.tanh((z[:, 0] + z[:, 1] - z[:, 2]) / 0.004)) / 2
    error = np.linalg.norm(solution.predict(z)[:, 0] - true) / np.linalg.norm(true)
    assert error < 3.9e-5
    assert solution.summary["rel_l2"] == pytest.approx(error, rel=0.7) and solution.summary["verdict"]["converged"]
    with np.load(solution.run_dir / "samples.npz") as samples:
        t, x = samples["t"], samples["x"]
    assert x.shape == (22, 200, 2) and t[-1] == 1.05
    good = x[-1][(np.abs(x[-1]) <= 1).all(1) & (np.abs(x[-1].sum(1) - 1.05) < 0.01)]
    assert len(np.unique(good, axis=0)) >= 180 and np.ptp(good[:, 0]) > 0.7


CASES = {
    "wave": lambda: closed_form(
        "sin(x - t)", "u_tt = u_xx", ["u = f", "u_t = f_t"], domain={"x": [0, "2*pi"]}, boundary={"x": "periodic"}
    ),
    "robin": lambda: closed_form(
        "exp(-t)*cos(x)", "u_t = u_xx", boundary={"x_min": "u_n = 0", "x_max": "u_n + tan(1)*u = 0"}
    ),
    "fourth order": lambda: closed_form(
        "exp(-0.01*pi^4*t)*sin(pi*x)", "u_t = -0.01*u_xxxx", boundary={"x": ["u = 0", "u_xx = 0"]}
    ),
    "logarithm": lambda: closed_form("exp(-3*x*exp(-t))", "u_t = -u*log(u)", boundary={"x": "free"}),
    "zero start": lambda: closed_form("t*x*(1 - x)", "u_t = diff((1 + x)*u_x, x) + x*(1 - x) + t*(1 + 4*x)"),
    "other units": lambda: closed_form(
        "273 + 300*exp(-1e-4*pi^2*(t - 4e3))*sin(1e3*pi*x)",
        "u_t = 1e-10*u_xx",
        domain={"x": [0, 1e-3]},
        time=[4e3, 4.5e3],
        time_step=125,
        boundary={"x": "u = 273"},
    ),
    "system with a constraint": lambda: problem(
        fields=["u", "w"],
        equations=["u_t = 1e-7*w_x", "w = 1e6*u_x"],
        exact=["u = exp(-0.1*pi^2*t)*sin(pi*x)", "w = 1e6*u_x"],
    ),
}


@pytest.mark.parametrize("name", mostly_slow(CASES, 3))
def test_closed_forms(name):
    summary = pmsm.solve(CASES[name](), **SMALL).summary
    assert summary["rel_l2"] < 1e-4 and summary["verdict"]["converged"]


def test_particles_find_a_peak_that_appears_later():
    late = closed_form(
        "exp(-(x - 0.2)^2/0.003) + 4*t^2*exp(-(x - 0.8)^2/0.003)", "u_t = f_t", boundary={"x": "free"}, time_step=0.05
    )
    x = RunFolder(pmsm.solve(late, **SMALL | {"budget.final_steps": 1}).run_dir).read_samples(1)[1][..., 0]
    assert (x[0] > 0.5).mean() == 0
    assert (abs(x[-1] - 0.8) < 0.1).mean() > 0.2 and (abs(x[-1] - 0.2) < 0.1).mean() > 0.2


def test_a_tolerance_stops_early_and_is_met():
    summary = pmsm.solve(problem(), tolerance=2e-3, **SMALL).summary
    assert summary["steps"] < 60 and summary["rel_l2"] < 2e-3 and summary["verdict"]["converged"]


@pytest.mark.slow
def test_a_harder_round_gets_more_steps_and_rows():
    sudden = closed_form("sin(pi*x)*(1 + sigmoid(60*(t - 0.44))*cos(9*x))", "u_t = f_t", time_step=0.0625)
    rows = RunFolder(pmsm.solve(sudden, **SMALL).run_dir).read_metrics()
    rounds = [
        row for row in rows if (row["stage"], row["network"]) == ("extension", "solution") and "phase_steps" in row
    ]
    assert max(int(row["phase_steps"]) for row in rounds) > 4
    assert max(int(row["rows"]) for row in rounds) > 700
    assert all("samples/on_structure" in row for row in rows if row["network"] == "potential")


@pytest.mark.parametrize(
    ("name", "method"), mostly_slow([("burgers2d", "pmsm"), ("periodic_pulse", "wr_pmsm"), ("peak10d", "pinn")])
)
def test_a_starved_run_is_not_called_converged(name, method):
    summary = pmsm.solve(name, method=method, **TINY).summary
    verdict = summary["verdict"]
    assert summary["rel_l2"] > 1e-2 and not verdict["converged"]
    assert verdict["try"] and "t" in verdict["worst_point"]


@pytest.mark.slow
def test_the_estimate_sees_a_narrow_peak_above_a_noisy_background():
    """On points that meet only the background, the estimate would be one."""
    steps = {
        "budget.initial_steps": 10,
        "budget.round_steps": 1,
        "budget.final_steps": 10,
        "budget.test_points": 40_000,
    }
    summary = pmsm.solve("peak10d", figures=False, progress=False, **steps).summary
    assert 1 / 2 < summary["verdict"]["error_estimate"] / summary["rel_l2"] < 10


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_the_samples_end_on_the_front_of_the_refined_solution(seed):
    """The rough front of the rounds runs ahead by several times its width of 0.002."""
    solution = pmsm.solve("burgers2d", seed=seed, figures=False, progress=False)
    t, x = RunFolder(solution.run_dir).read_samples(2)
    assert (abs(x.sum(2) - t[:, None]) < 0.009).mean(1).min() > 0.85
