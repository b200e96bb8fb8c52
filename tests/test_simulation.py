"""Feedback laws in results, and the closed loop, on solutions that are known in closed form."""

import io

import numpy as np
import onnxruntime
import pytest
from helpers import HEAT, TINY, UNPILOTED, exactly_solved, problem

import lightning_pmsm as pmsm
from lightning_pmsm.outputs.extent import OutsideDomainWarning
from lightning_pmsm.results.export.graphs import onnx_graph

LINE = {"domain": {"x": ["-inf", "inf"]}, "focus": {"x": [-2, 2]}, "time": [0, 1], "fields": ["V"]}
REGULATOR = LINE | {
    "parameters": {"noise": 0},
    "controls": {"a": ["-inf", "inf"]},
    "definitions": {"effort": "a^2", "scaled(k)": "k*a"},
    "equations": "V_t + noise*V_xx + minimum(a*V_x + x^2 + effort, a) = 0",
    "terminal": "V = 0",
    "exact": "V = tanh(1 - t)*x^2 + 2*noise*log(cosh(1 - t))",
}
MERTON = {
    "domain": {"w": [0, "inf"]},
    "focus": {"w": [0.5, 2]},
    "time": [0, 2],
    "fields": ["V"],
    "parameters": {"nu": "(0.03 + 0.02 + 0.25^2/4)/2"},
    "controls": {"share": ["-inf", "inf"], "c": [0, "inf"]},
    "definitions": {
        "gain": "(0.02 + 0.05*share - c)*w*V_w + (0.2*share*w)^2*V_ww/2 - 1/(c*w)",
        "f": "1/nu + (1 - 1/nu)*exp(nu*(t - 2))",
    },
    "equations": "V_t + maximum(gain, share, c) = 0.03*V",
    "terminal": "V = -1/w",
    "exact": "V = -f^2/w",
}
TUBE = LINE | {
    "ranges": {"m": [0.1, 0.5]},
    "controls": {"a": ["-m", "m"]},
    "equations": "min(V_t + maximum((a - 1)*V_x, a), abs(x) - V) = 0",
    "terminal": "V = abs(x)",
    "exact": "V = max(max(x - (1 - m)*(1 - t), -x), 0)",
}


def solved(keys, **changes):
    return exactly_solved(problem(keys, **changes))


def agrees(solution, starts, paths, bias, **options):
    found = solution.simulate(starts, paths, **options)
    return (abs(found["cost"] - solution.predict(starts)[:, 0]) < 3 * found["cost_error"] + bias).all()


def test_a_name_is_its_feedback_law_in_derivatives_definitions_and_outputs():
    solution, law = solved(REGULATOR, outputs={"push": "a(x=1)", "most": "maximum(a)"}), -np.tanh(0.75)
    found = solution.derivatives([[0.5, 0.25]], ["a", "a_x", "effort", "scaled(3)"])
    assert found[0] == pytest.approx([law / 2, law, law**2 / 4, 1.5 * law])
    assert solution.output("push", t=0.25) == pytest.approx(law)


def test_the_regulator_follows_its_known_path_from_any_time():
    solution, starts = solved(REGULATOR), np.array([[1.5, 0], [-1, 0.5], [1, 1]])
    found = solution.simulate(starts, paths=2, steps=20)
    left = 1 - found["times"]
    path = starts[:, :1] * np.cosh(left) / np.cosh(left[:, :1])
    assert found["times"][:, [0, -1]].tolist() == [[0, 1], [0.5, 1], [1, 1]]
    assert found["states"][:, 1, :, 0] == pytest.approx(path, abs=1e-6)
    assert found["controls"][:, 1, :, 0] == pytest.approx(-np.tanh(left) * path, abs=1e-6)
    assert found["cost"] == pytest.approx(solution.predict(starts)[:, 0], abs=1e-6) and not found["cost_error"].any()


def test_the_cost_is_that_of_the_law_and_not_the_value_that_is_claimed():
    """This V gives a = -x, so that x = exp(-t) and the cost is 1 - exp(-2)."""
    assert solved(REGULATOR, exact="V = x^2 - 7").simulate([[1, 0]], steps=20)["cost"] == pytest.approx(1 - np.exp(-2))


def test_noise_is_seeded_and_its_mean_cost_is_the_value():
    solution = solved(REGULATOR, parameters={"noise": 0.5})
    assert agrees(solution, [[1, 0], [0, 0.5]], 4000, 1e-3, steps=20)
    first, again, other = (solution.simulate([[1, 0]], 5, steps=3, seed=seed)["states"] for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).any()


def test_a_saver_with_controlled_noise_and_a_discount():
    solution = solved(MERTON)
    assert agrees(solution, [[1, 0], [2, 1]], 2000, 5e-3, steps=40)
    found = solution.simulate([[1, 0]], 2000, steps=20)
    assert found["controls"][..., 0] == pytest.approx(0.05 / (2 * 0.2**2))
    assert np.log(found["states"][0, :, -1]).std() == pytest.approx(0.125 * 2**0.5, rel=0.06)


def test_a_tube_costs_the_least_of_its_obstacle_on_the_way():
    solution, starts = solved(TUBE), np.array([[1.5, 0.2, 0], [1.5, 0.4, 0.5], [0.3, 0.2, 0], [-1, 0.2, 0]])
    assert solution.simulate(starts, steps=100)["cost"] == pytest.approx([0.7, 1.2, 0, 1], abs=6e-3)
    found = solution.at(m=0.5).simulate([[1.5, 0]], steps=4)
    assert found["cost"] == pytest.approx(1) and found["controls"] == pytest.approx(0.5)


def test_a_target_counts_only_if_it_is_reached_before_the_obstacle():
    keys = LINE | {"terminal": "V = max(abs(x - 1) - 0.5, 0.1 - abs(x))", "exact": "V = 0*x", "time": [0, 3]}
    solution = solved(keys, equations="max(min(V_t + V_x, abs(x - 1) - 0.5 - V), 0.1 - abs(x) - V) = 0")
    assert solution.simulate([[-1, 0], [0.7, 0]], steps=30)["cost"] == pytest.approx([0.1, -0.5])


def test_with_noise_a_path_stops_where_the_solution_rests_on_the_obstacle():
    """The perpetual put, which is exercised below 0.5."""
    value = "V = where(S > 0.5, 0.25/S, 1 - S)"
    keys = {"domain": {"S": [0, "inf"]}, "focus": {"S": [0.2, 2]}, "time": [0, 1], "fields": ["V"], "exact": value}
    solution = solved(keys, equations="max(V_t + 0.2*(S^2*V_SS + S*V_S - V), 1 - S - V) = 0", terminal=value)
    found = solution.simulate([[0.3, 0], [0.6, 0]], 2000, steps=50)
    assert found["cost"] == pytest.approx([0.7, 0.25 / 0.6], abs=0.012) and (found["states"][0] == 0.3).all()
    assert 0.4 < np.median(found["states"][1, :, -1]) <= 0.5


def test_correlated_and_singular_noise():
    keys = {"domain": {"x": ["-inf", "inf"], "y": ["-inf", "inf"]}, "focus": {"x": 0, "y": 0}, "time": [0, 1]}
    for mixed in (1, 2):
        equation, exact = f"u_t = u_xx + u_yy + {mixed}*u_xy", f"u = x*y + {mixed}*t"
        found = solved(keys, equations=equation, initial="u = x*y", exact=exact).simulate([[0, 0, 1]], 9000, steps=2)
        assert np.cov(found["states"][0, :, -1].T) == pytest.approx(np.array([[2, mixed], [mixed, 2]]), abs=0.1)
        assert found["times"].tolist() == [[1, 0.5, 0]] and found["controls"].shape == (1, 9000, 3, 0)


def test_periodic_axes_wrap():
    keys = {"equations": "u_t + 2*u_x = 0", "initial": "u = sin(2*pi*x)", "exact": "u = sin(2*pi*(x - 2*t))"}
    found = solved(HEAT | keys, boundary="periodic").simulate([[0.2, 0.25]], steps=5)
    assert found["states"].min() >= 0 and found["states"].max() <= 1
    assert found["states"][0, 0, -1, 0] == pytest.approx(0.7) and found["cost"] == pytest.approx(np.sin(1.4 * np.pi))


@pytest.mark.parametrize("condition", ["u = f", "u_n = f_n", "u_n + 2*u = f_n + 2*f"])
@pytest.mark.parametrize("without", [None, {"hole": "x > 0.8"}], ids=["faces", "region"])
def test_a_wall_stops_or_reflects_a_path_as_its_condition_says(condition, without):
    keys = {"definitions": {"f": "exp(-0.4*t)*cos(2*x + 1) + x"}, "initial": "u = f", "exact": "u = f"}
    solution = solved(HEAT | keys, boundary=condition, without=without)
    assert agrees(solution, [[0.05, 0.5], [0.75, 0.5]], 3000, 2e-3, steps=25)
    states = solution.simulate([[0.05, 0.5], [0.75, 0.5]], 50, steps=25)["states"]
    assert states.min() >= 0 and states.max() <= (0.8 + 1e-6 if without else 1)


def test_a_characteristic_ends_at_its_inflow():
    keys = {"equations": "u_t + u_x = 1", "initial": "u = x^2", "exact": "u = (x - t)^2 + t"}
    solution = solved(HEAT | keys, boundary={"x_min": "u = t^2 + t", "x_max": "free"})
    assert agrees(solution, [[0.13, 0.5], [0.9, 0.5]], 1, 1e-9, steps=7)


def test_bad_requests():
    solution = solved(REGULATOR)
    with pytest.warns(OutsideDomainWarning):
        assert np.isnan(solution.simulate([[5, 0], [1, 0]], steps=2)["cost"]).tolist() == [True, False]
    assert solution.simulate([[5, 0]], steps=20, extrapolate=True)["cost"] == pytest.approx(25 * np.tanh(1))
    for starts, options, words in [
        ([1, 0], {}, "shape"),
        ([[1, 0]], {"paths": 0}, "paths"),
        ([[1, 0]], {"paths": 10**8, "steps": 10**6}, "memory"),
        ([[1, 2]], {"extrapolate": True}, "start them before"),
    ]:
        with pytest.raises(pmsm.InputError, match=words):
            solution.simulate(starts, **options)
    wave = solved(HEAT, equations="u_tt = u_xx", initial=["u = sin(pi*x)", "u_t = 0"])
    with pytest.raises(pmsm.InputError, match="first order in time"):
        wave.simulate([[0.5, 0.1]])


def test_the_commands(cli, monkeypatch):
    monkeypatch.setattr("lightning_pmsm.cli.options.load", lambda *_, **__: solved(REGULATOR))

    def table(*words):
        code, out, error = cli(*words)
        assert code == 0, error
        return np.genfromtxt(io.StringIO(out), delimiter=",", names=True)

    assert table("predict", "r", "--grid", "x=1", "t=0", "--derivatives", "a")["a"] == pytest.approx(-np.tanh(1))
    paths = table("simulate", "r", "--grid", "x=0:1:2", "t=0", "--steps", 10)
    assert paths.dtype.names == ("start", "path", "x", "t", "a", "cost", "cost_error") and len(paths) == 22
    assert paths[-1].tolist() == pytest.approx((1, 0, 1 / np.cosh(1), 1, 0, np.tanh(1), 0), abs=1e-5)
    costs = table("simulate", "r", "--grid", "x=0:1:3", "t=0", "--steps", 10, "--costs")
    assert costs["cost"] == pytest.approx(costs["V"], abs=1e-5) and len(costs) == 3


@pytest.mark.slow
def test_onnx_holds_the_feedback_laws():
    keys = {"controls": {"a": [-1, 1], "b": [0.1, 0.3]}, "exact": None}
    made = problem(HEAT | keys, equations="u_t = maximum(a*u_x - a^2/0.3 + b^2*u_xx, a, b)")
    trained = pmsm.solve(made, **TINY | UNPILOTED | {"trainer.max_steps": 2})
    for solution in (solved(MERTON), trained):
        names, z = [c.name for c in solution.problem.controls], np.random.default_rng(0).uniform(0.5, 1, (9, 2))
        laws = onnxruntime.InferenceSession(onnx_graph(solution)).run(names, {"points": z})
        assert np.stack(laws, 1) == pytest.approx(solution.derivatives(z, names, extrapolate=True), abs=1e-12)
    with pytest.warns(UserWarning, match="lacks the controls.* a search"):
        content = onnx_graph(solved(REGULATOR, equations="V_t + minimum(a*V_x + cosh(a), a) = 0"))
    assert [output.name for output in onnxruntime.InferenceSession(content).get_outputs()] == ["fields"]
