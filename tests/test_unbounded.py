"""Infinite ends and the focus: reading them, far walls, and equations that are solved along paths."""

from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import PUT, QUIET, SMALL, assert_same_run, kill_at, nested, problem, problem_file, settings_words
from scipy import special, stats

import lightning_pmsm as pmsm
from lightning_pmsm.analysis.horizon import horizon_of
from lightning_pmsm.formulations import formulate
from lightning_pmsm.formulations.paths.residuals import BoundEquation, state_at
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.optim.gauss_newton import assign
from lightning_pmsm.optim.objective import Objective
from lightning_pmsm.results.evaluator import OutsideDomainWarning

LINE = {
    "domain": {"x": ["-inf", "inf"]},
    "focus": {"x": [-1, 1]},
    "time": [0, 1],
    "equations": "u_t = 0.1*u_xx",
    "initial": "u = exp(-20*x^2)",
}
SHARES = {
    "domain": {"S1..S5": [0, "inf"]},
    "focus": {"S1..S5": [0.9, 1.1]},
    "time": [0, 1],
    "fields": ["V"],
    "parameters": {"rho": 0.3},
    "definitions": {
        "noise": "0.02*sum(sum(where(i == j, 1, rho)*S[i]*S[j]*diff(V, S[i], S[j]), j, 1, 5), i, 1, 5)",
        "drift": "0.05*sum(S[i]*V_S[i], i, 1, 5)",
    },
    "equations": "V_t + noise + drift = 0.05*V",
    "terminal": "V = max(prod(S[i], i, 1, 5)^0.2 - 1, 0)",
}
STEERED = {
    "domain": {"x1..x12": ["-inf", "inf"]},
    "focus": {"x1..x12": 0},
    "time": [0, 1],
    "equations": "u_t + laplacian(u) = dot(grad(u), grad(u))",
    "terminal": "u = log(1 + sum(x[i]^2, i, 1, 12))",
}
ASIAN = PUT | {
    "domain": {"S": [0, "inf"], "A": ["-inf", "inf"]},
    "focus": {"S": 2, "A": 0},
    "equations": "V_t + 0.125*S^2*V_SS + 0.05*S*V_S + S*V_A = 0.05*V",
    "terminal": "V = max(A - 2, 0)",
}


def formulated(base, **changes):
    return formulate(problem(base, **changes), pmsm.configure())


@pytest.mark.parametrize("ends", [["-inf", "inf"], [-np.inf, np.inf], ["-∞", "+Infinity"]])
def test_infinite_ends_are_read_and_saved(ends):
    posed = pmsm.Problem.from_file(problem_file(LINE, domain={"x": ends}))
    assert posed.infinite == ((0, 0), (0, 1)) and "x in [-inf, inf], with the focus -1 to 1" in posed.describe()


def test_a_declared_inf_stays_the_users():
    assert problem(LINE, parameters={"inf": 3}, boundary="u = 0").box.upper == (3.0,)


@pytest.mark.parametrize(
    ("base", "changes", "words"),
    [
        (LINE, {"focus": None}, r"infinite axis needs a focus.*add focus: \{x: \[0, 1\]\}"),
        (LINE, {"domain": {"x": [0, "inf"]}}, r"focus.x: .* outside the domain, \[0, inf\]"),
        (LINE, {"domain": {"x": ["inf", 0]}}, "empty or reversed"),
        (LINE, {"focus": {"x": [0, "inf"]}}, "a focus is finite"),
        (LINE, {"focus": {"x": 0, "t": 1}}, "focus: unknown axis 't'"),
        (LINE, {"boundary": {"x_max": "u = 1"}}, "x_max is at infinity, where this contradicts the initial data"),
        (LINE, {"boundary": "periodic"}, "a periodic axis is finite"),
        (LINE, {"domain": {"x": [-1, "inf"]}}, "the face x_min has no condition"),
        (LINE, {"outputs": {"far": "u(x=5)"}}, "x = 5 lies outside the focus"),
        (LINE, {"initial": "u = (x == 0)"}, "compare constants"),
        (LINE, {"initial": "u = largest(x, i, 2, 1)"}, "at least one term"),
        (SHARES, {"parameters": {"rho": -0.4}}, "correlation .* not positive definite: it has the eigenvalue -0.6"),
        (SHARES, {"equations": "V_t = noise"}, "runs backward"),
        (PUT, {"equations": "max(V_t + S^2*V_SS, V - S) = 0"}, "opposite signs"),
        (STEERED, {"equations": "u*u_t + laplacian(u) = 0"}, "no formulation fits .* depends on the solution"),
    ],
)
def test_bad_input_names_the_fix(base, changes, words):
    with pytest.raises(pmsm.InputError, match=words):
        formulated(base, **changes)


def test_a_condition_that_agrees_with_the_data_is_left_out():
    assert problem(LINE, boundary="u = 0").walls == ()


def test_extremes_of_many_terms_and_equal_indices():
    terms = "largest(i*x, i, -200, 300) + smallest((i - x)^2, i, -3, 3) + sum(sum((i != j)*i, j, 1, 3), i, 1, 3)"
    posed, x = problem(LINE, exact=f"u = {terms}"), torch.linspace(-1, 1, 9, dtype=torch.float64)
    expected = torch.maximum(-200 * x, 300 * x) + (x - x.round()).square() + 12
    torch.testing.assert_close(posed.exact(torch.stack([x, x], 1))[:, 0], expected)


def test_a_long_equation_is_mirrored_as_if_it_were_read_again():
    dense = "sum(sum(diff(u, x[i], x[j])/(1 + i + j), j, 1, 23), i, 1, 23)"
    axes = {"domain": {"x1..x23": ["-inf", "inf"]}, "focus": {"x1..x23": 0}}
    backward = problem(STEERED | axes, equations=f"u_t + {dense} = u")
    forward = problem(STEERED | axes, equations=f"-u_t + {dense} = u", terminal=None, initial="u = 0")
    assert backward.forward.equations.expressions == forward.equations.expressions


@pytest.mark.parametrize(
    ("equation", "left", "right", "held"),
    [
        ("u_t = 0.1*u_xx", (2.5, 3.6), (2.5, 3.6), [1, 1]),
        ("u_t + 5*u_x = 0", (1, 1.3), (6, 6.6), [1, 0]),
        ("u_t + u_xxx = 0", (10, 30), (4, 30), [1, 2]),
        ("u_t = 0.01*u_xx + 25*u", (1.9, 2.6), (1.9, 2.6), [1, 1]),
    ],
)
def test_far_walls_stand_beyond_what_travels(equation, left, right, held):
    lower, upper = horizon_of(problem(LINE, equations=equation), 1e-3)
    assert left[0] < -lower.place < left[1] and right[0] < upper.place < right[1]
    assert [len(lower.held), len(upper.held)] == held


def test_data_that_never_settle_get_a_wall_upstream():
    lower, upper = horizon_of(problem(LINE, equations="u_t + 5*u_x = 0", initial="u = sin(x)"), 1e-3)
    assert -6.6 < lower.place < -6 and upper.place < 1.3 and not lower.margin


def test_a_rod_without_an_end():
    rod = problem(LINE, domain={"x": [0, "inf"]}, focus={"x": [0, 0.5]}, initial="u = 0", boundary={"x_min": "u = 1"})
    solution = pmsm.load(pmsm.solve(rod, tolerance=3e-3, **SMALL).run_dir)
    x, t = (points := np.random.default_rng(0).uniform(0, [0.5, 1], (500, 2))).T
    true, verdict = special.erfc(x / np.sqrt(0.4 * t)), solution.summary["verdict"]
    assert (solution.predict(points)[:, 0] - true).std() < 3e-3 * true.std()
    assert verdict["converged"] and verdict["horizon_error"] < 1e-4 and solution.problem.to_dict() == rod.to_dict()
    with pytest.warns(OutsideDomainWarning, match="outside the focus"):
        solution.predict([[0.7, 0.5]])


@pytest.mark.slow
def test_a_field_that_reaches_the_far_walls_has_not_converged():
    half_plane = pmsm.Problem(
        domain={"x": ["-inf", "inf"], "y": [0, "inf"]}, focus={"x": [-2, 2], "y": [0, 2]}, equations="laplacian(u) = 0",
        boundary={"y_min": "u = 1/(1 + x^2)", "all": "u = 0"}, exact="u = (y + 1)/(x^2 + (y + 1)^2)",
    )  # fmt: skip
    summary = pmsm.solve(half_plane, **QUIET).summary
    assert "infinite ends" in summary["verdict"]["cause"]
    assert summary["over_variation"] < summary["verdict"]["error_estimate"]


KINDS = {
    "product": (SHARES, {}),
    "extremes": (SHARES, {"terminal": "V = max(largest(S[i], i, 1, 5) - 1, smallest(S[i]^2 + S1, i, 2, 5) - 2)"}),
    "ranges": (SHARES, {"parameters": None, "ranges": {"rho": [0, 0.5]}}),
    "control": (STEERED, {"terminal": "u = sqrt(1 + sum((x[i] - x[i % 12 + 1]^2/i)^2 + abs(x[i]), i, 1, 12))"}),
    "no noise": (STEERED, {"equations": "u_t = sum(abs(u_x[i]), i, 1, 12) + t*u", "focus": {"x1..x12": [-1, 1]}}),
    "obstacle": (PUT, {}),
    "asian": (ASIAN, {}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_residual_and_its_slopes_agree_with_autograd_and_differences(kind):
    formulation = formulated(KINDS[kind][0], **KINDS[kind][1])
    network, forward = formulation.networks(pmsm.configure()).new(None, 0, Random()), formulation.problem
    points, equation = formulation.placement.process.rows(12, Random(), network), formulation.placement.process.equation
    state, operator = state_at(equation, network, points), forward.equations
    jets = operator.basis.assemble(lambda index: nested(network, points, index))
    running = ~state.stopped & (state.residual < state.u - (100 - points[:, 0]).relu() if kind == "obstacle" else True)
    torch.testing.assert_close(state.residual[running], -operator(points, jets)[running, 0], rtol=1e-6, atol=1e-7)

    objective = Objective(network, [(formulation.loss.terms(None, None)["equations"], points)])
    theta = torch.cat([p.detach().flatten() for p in objective.parameters])
    step, (_, jacobian), sides = 1e-6 * Random().normal(len(theta)), objective.linearise(), []
    for sign in (1, -1):
        assign(objective.parameters, theta + sign * step)
        sides.append(objective.residuals())
    torch.testing.assert_close(jacobian.times(step), (sides[0] - sides[1]) / 2, rtol=1e-4, atol=1e-13)
    assert len(BoundEquation(equation, network, points).jets.evaluate()) < 20


@pytest.mark.parametrize(
    "changes",
    [
        {"equations": "V_t + sin(S/20)*S*V_S = 0"},
        {"equations": "V_t + S*V_SS - V_S = 0"},
        {"equations": "V_t + V_SS = 0", "boundary": {"S_min": "free"}},
    ],
    ids=["a kink that stays", "drift through a face", "noise through a face"],
)
def test_what_paths_cannot_vouch_for_gets_far_walls(changes):
    assert formulated(PUT, **changes).posed.horizon


@pytest.mark.slow
def test_an_asian_call():
    found = pmsm.solve(problem(ASIAN), tolerance=1e-4, **QUIET).summary["verdict"]
    assert found["converged"] and found["at_focus"]["V"]["value"] == pytest.approx(0.246416, rel=2e-4)  # Linetsky, 2004


def test_a_drift_that_couples_neighbours_gives_ever_wider_sums():
    ring = "u_t + laplacian(u) + sum(x[i % 12 + 1]*u_x[i], i, 1, 12) = 0"
    posed = formulated(STEERED, equations=ring, terminal="u = sum(x[i]^2, i, 1, 12)")
    sums = posed.networks(pmsm.configure()).new(None, 0, Random()).shapes.recipe.sums
    pairs = [columns for total in sums for terms in total.terms for columns in terms.columns if len(columns) == 2]
    assert {min(abs(i - j), 12 - abs(i - j)) for i, j in pairs} == {1, 2, 3, 4}


def test_the_paths_have_the_process_distribution():
    process = formulated(SHARES, focus={"S1..S5": 1}).placement.process
    starts = process.in_focus(20_000, (-0.0, -0.0), Random())
    *_, ends = process.walk(starts, torch.tensor([[-0.3], [-1.0]], dtype=torch.float64), Random())
    logs = ends[:, :5].log().numpy()
    np.testing.assert_allclose(logs.mean(0), 0.03, atol=5e-3)
    np.testing.assert_allclose(np.cov(logs.T), 0.04 * (0.3 + 0.7 * np.eye(5)), atol=1.5e-3)


def test_the_paths_of_a_variance_crowd_at_zero_as_they_should():
    root = formulated(PUT, focus={"S": 0.04}, equations="V_t + S*V_SS/8 + 2*(0.04 - S)*V_S = 0", terminal="V = S^2")
    starts, times = (
        root.placement.process.in_focus(20_000, (-0.0, -0.0), Random()),
        -torch.arange(1, 17).double()[:, None] / 16,
    )
    *_, ends = root.placement.process.walk(starts, times, Random())
    true = stats.ncx2(1.28, 1.28 / np.expm1(2), scale=-np.expm1(-2) / 32)
    assert (ends[:, 0] < 0.004).double().mean() == pytest.approx(true.cdf(0.004), abs=0.05)
    assert ends[:, 0].mean() == pytest.approx(0.04, rel=0.03)


def geometric_call(points):
    """The mean of the five shares is itself one, with a smaller variance and a dividend."""
    mean, tau, variance = points[:, :5].prod(1) ** 0.2, 1 - points[:, -1], 0.04 * (0.3 + 0.7 / 5)
    forward, width = mean * np.exp((0.03 + variance / 2) * tau), np.sqrt(variance * tau)
    above = np.log(forward) / width + width / 2
    return np.exp(-0.05 * tau) * (forward * special.ndtr(above) - special.ndtr(above - width))


@pytest.mark.slow
def test_a_call_on_correlated_shares_with_its_delta_and_a_right_verdict():
    priced = problem(SHARES, outputs={"delta": "V_S1(1, 1, 1, 1, 1, 0)"})
    solution = pmsm.load(pmsm.solve(priced, tolerance=1e-3, **QUIET).run_dir)
    points = np.random.default_rng(0).uniform([0.9] * 5 + [0], [1.1] * 5 + [1], (2000, 6))
    true, verdict = geometric_call(points), solution.summary["verdict"]
    error = np.sqrt(np.mean((solution.predict(points)[:, 0] - true) ** 2)) / true.std()
    assert solution.label["network"] == "paths" and verdict["converged"]
    assert error / 3 < verdict["error_estimate"] < 3 * max(error, 1e-7) < 3e-3  # Below that, the paths' noise shows.
    above, below = geometric_call(np.array([[1 + h, 1, 1, 1, 1, 0] for h in (1e-4, -1e-4)]))
    assert solution.summary["outputs"]["delta"]["value"] == pytest.approx((above - below) / 2e-4, abs=2e-4)
    with pytest.raises(pmsm.InputError, match="runs to infinity at S1_max"):
        solution.output("integral(V(t=0), S1)")
    bars = solution.plot("focus").axes[1].patches
    assert [bar.get_height() for bar in bars] == pytest.approx([(above - below) / 2e-4] * 5, abs=1e-3)


def test_the_paths_correct_a_barely_trained_control_at_a_point():
    true = -np.log(stats.chi2(12).expect(lambda q: 1 / (1 + 2 * q)))
    solution = pmsm.load(pmsm.solve(problem(STEERED), tolerance=0.1, **QUIET).run_dir)
    found, network = solution.summary["verdict"]["at_focus"]["u"], solution.network.networks[0]
    assert solution.predict(np.zeros((1, 13))).item() == pytest.approx(found["value"], rel=1e-12)
    assert abs(found["value"] - true) < 3 * found["error"] < 1e-3 and network.shift != 0
    assert len(solution.plot("focus").axes) == 1, "the slopes at a centre of symmetry are only rounding"


@pytest.mark.slow
def test_an_american_put_and_its_figures():
    solution = pmsm.solve(problem(PUT), figures=True, progress=False)
    assert solution.predict([[100, 0]]).item() == pytest.approx(9.5310, abs=1e-3)  # as by QuantLib
    assert (Path(solution.run_dir) / "figures" / "focus.png").exists()
    resting = solution.formulation.loss.on_obstacle(solution.network, torch.tensor([[80, -0.99], [85, -0.01]]).double())
    assert resting.tolist() == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize("base", [STEERED, LINE], ids=["paths", "far walls"])
def test_a_killed_run_resumes_and_is_refined_and_exported(base, cli):
    path, settings = problem_file(base), QUIET | {"tolerance": 1e-3, "pilot": False}
    whole = pmsm.solve(path, run_dir="whole", **settings)
    kill_at("1.1", ["train", path, *settings_words(settings), "checkpoint_seconds=1e-9", "run_dir=killed"])
    pmsm.resume("killed")
    assert_same_run("killed", whole)
    aim = whole.summary["verdict"]["error_estimate"]
    assert pmsm.resume("whole", tolerance=aim, run_dir="finer").summary["verdict"]["converged"]
    assert cli("export", "finer", "-o", "finer.onnx")[0] == cli("plot", "finer", "--kind", "solution")[0] == 0


HALF_LINE = {"domain": {"x": [0, "inf"]}, "focus": {"x": [0, 1]}, "boundary": {"x_min": "u = 1"}}
RADIAL = {"domain": {"r": [1, "inf"]}, "focus": {"r": [1, 2]}, "boundary": {"r_min": "u = 1"}}
DUCT = HALF_LINE | {"domain": {"x": [0, "inf"], "y": [0, 1]}, "boundary": {"x_min": "u = sin(pi*y)", "y": "u = 0"}}
HELMHOLTZ = {"equations": "laplacian(u) + 25*u = 0", "complex": ["u"]}


@pytest.mark.parametrize(
    ("base", "changes", "words"),
    [
        (HALF_LINE, {}, r"x_max: u_n = \(i\*5\)\*u"),
        (HALF_LINE, {"complex": None}, r"add complex: \[u\]"),
        (HALF_LINE, {"boundary": {"x_min": "u = 1", "x_max": "u = 0"}}, "radiation condition"),
        (HALF_LINE, {"equations": "u_xx + (25 + i/10)*u = 0"}, "radiation condition"),
        (HALF_LINE, {"focus": {"x": [0, 1e-9]}, "equations": "u_xx + 1e16*u = 0"}, r"i\*1e\+08"),
        (RADIAL, {"coordinates": "spherical"}, r"\(i\*5 - 1/r\)\*u"),
        (RADIAL, {"coordinates": "polar", "domain": {"r": [1, "inf"], "phi": [0, "2*pi"]}}, r"i\*5 - 1/\(2\*r\)"),
        (DUCT, {}, r"i\*3\.8897"),
        (DUCT, {"domain": {"x": [0, "inf"], "y": [0, "inf"]}, "focus": {"x": [0, 1], "y": [0, 1]}}, r"i\*5\)"),
    ],
)
def test_a_steady_wave_at_an_infinite_end_is_refused_with_its_condition(base, changes, words):
    with pytest.raises(pmsm.InputError, match=words):
        formulated(base | HELMHOLTZ, **changes)


@pytest.mark.parametrize(
    ("base", "changes"),
    [
        (DUCT, {"equations": "laplacian(u) + 4*u = 0"}),
        (HALF_LINE, {"equations": "u_xx + (25 + 20*i)*u = 0"}),
        (HALF_LINE, {"equations": "u_xx + (30*exp(-x^2) - 4)*u = 0"}),
        (RADIAL, {"coordinates": "spherical", "equations": "laplacian(u) = 0"}),
    ],
    ids=["below the cut-off", "damped", "trapped", "no wave"],
)
def test_what_fades_toward_an_infinite_end_gets_a_wall(base, changes):
    assert horizon_of(problem(base | HELMHOLTZ, **changes), 1e-3)


SPREADING = LINE | {"equations": "u_t + u_xx/2 = 0", "initial": None, "terminal": "u = exp(-x^2)"}


@pytest.mark.parametrize(
    ("base", "changes", "words"),
    [
        (PUT, {"outputs": {"top": "maximum(V)"}}, "outputs.top: this runs to infinity at S_max.* along paths"),
        (STEERED, {"outputs": {"all": "integral(u, x3)"}}, "x3_min.* limits within the focus"),
        (SPREADING, {"terminal": "u = x^2", "outputs": {"all": "integral(u)"}}, "do not settle"),
        (SPREADING, {"terminal": "u = exp(-(x - 200)^2)", "outputs": {"all": "integral(u)"}}, "do not settle"),
    ],
)
def test_an_output_over_all_space_that_no_solver_covers_is_refused(base, changes, words):
    with pytest.raises(pmsm.InputError, match=words):
        formulated(base, **changes)


def test_an_output_covers_all_space_or_is_no_number():
    solution = pmsm.solve(problem(SPREADING, outputs={"mass": "integral(u(t=0))"}), tolerance=1e-3, **QUIET)
    mass = solution.summary["outputs"]["mass"]
    assert abs(mass["value"] - np.pi**0.5) < min(4 * mass["error"], 2e-4)
    assert solution.output("maximum(x*u)", t=0) == pytest.approx((2 * np.e) ** -0.5, rel=1e-3)
    assert np.isnan([solution.output(text, t=0) for text in ("integral(u + 1e-4)", "minimum(u - x)")]).all()
