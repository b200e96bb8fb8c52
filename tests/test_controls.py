"""Maxima and minima over controls are read into plain equations, which agree with trying all controls."""

import pickle

import numpy as np
import pytest
import sympy
import torch
from helpers import problem

import lightning_pmsm as pmsm
from lightning_pmsm.problem.setting import at_setting
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.program import Program

INF = float("inf")
PLANE = {"domain": {"x": [0.5, 2], "y": [-1, 1]}, "time": [0, 1], "fields": ["V"], "terminal": "V = log(x) - y^2"}
CHASE = PLANE | {
    "controls": {"a": [-3, 3], "b": [-1, 2]},
    "definitions": {"flow": ["a*y + t", "b - a*x"]},
    "equations": "V_t + maximum(minimum(dot(grad(V), flow), b), a) = 0",
}
SYMBOLS = {"x": sympy.Symbol("x"), "y": sympy.Symbol("y"), "t": sympy.Symbol("t")}
SYMBOLS |= {
    name: algebra.jet("V", index) for name, index in {"V_x": (0,), "V_y": (1,), "V_xx": (0, 0), "V_t": (2,)}.items()
}


def states(n=12, **fixed):
    random = np.random.default_rng(0)
    found = {name: random.normal(size=n) for name in SYMBOLS} | {"x": random.uniform(0.5, 2, n), "V_t": np.zeros(n)}
    return found | {name: change(found[name]) for name, change in fixed.items()}


def evaluated(formula, state):
    program = Program([formula])
    given = {SYMBOLS[name]: torch.as_tensor(values) for name, values in state.items()}
    return program.finish(program.prepare({s: given[s] for s in program.symbols}), {}, given[SYMBOLS["x"]])[0]


def by_numpy(formula, **values):
    with np.errstate(all="ignore"):
        return eval(formula.replace("^", "**"), vars(np) | values)  # noqa: S307


def posed(formula, bounds, word="maximum", **keys):
    return problem(PLANE, controls=bounds, equations=f"V_t + {word}({formula}, {', '.join(bounds)}) = 0", **keys)


def is_searched(made):
    return bool(algebra.table_calls_in(made.equations.expressions[0]))


RISING, CONCAVE = {"V_x": lambda v: 0.3 + abs(v)}, {"V_xx": lambda v: -0.3 - abs(v)}
CLOSED = [
    ("a*(V_x - y*V_y) + x", {"a": [-1, 3]}, {}),
    ("a*V_x + b*V_y - a*x", {"a": [-1, 3], "b": [0, 1]}, {}),
    ("a*V_x - a*x^2*V_y - (a - y)^2", {"a": [-INF, INF]}, {}),
    ("a*V_x - x*a^2", {"a": [-0.2, 0.4]}, {}),
    ("a*V_x - a^2", {"a": [0, INF]}, {}),
    ("a*V_x + y*a^2", {"a": [-1, 2]}, {}),
    ("a*V_x + (a*x)^2*V_xx/2", {"a": [-1, 2]}, {}),
    ("a*V_x + (a*x)^2*V_xx/2", {"a": [-INF, INF]}, CONCAVE),
    ("(a*x)^2*V_xx/2", {"a": [0.1, 0.3]}, {}),
    ("a*V_x + b*V_y - a^2 - x*b^2 - a*b", {"a": [-INF, INF], "b": [-INF, INF]}, {}),
    ("a*V_x + b*V_y - a^2 - 2*b^2 - a*b", {"a": [-INF, INF], "b": [-INF, INF]}, {}),
    ("a*V_x + b*V_y - a^2 - b^2 - a*b", {"a": [-0.3, 0.3], "b": [-INF, INF]}, {}),
    ("-a*x*V_x - (a*x)^-2/2", {"a": [0, INF]}, RISING),
    ("-a*x*V_x + 2*sqrt(a*x)", {"a": [0, 1.5]}, {}),
    ("-a*V_x + exp(-t)*log(a)", {"a": [0, INF]}, RISING),
    ("a*V_x + log(2 - a)", {"a": [0, 1.5]}, {}),
    ("-a*V_x - exp(-2*a)", {"a": [-INF, INF]}, RISING),
    ("-a*V_x - exp(-2*a)", {"a": [0, 1]}, {}),
    ("a*V_x - (a - 1)^4", {"a": [-INF, INF]}, {}),
    ("a*V_x - abs(a)^1.5", {"a": [-INF, INF]}, {}),
    ("a*V_x - a^3", {"a": [0, INF]}, {}),
    ("cos(a)*V_x + x*sin(a)*V_y", {"a": [0, 2 * np.pi]}, {}),
    ("b*(cos(y - a)*V_x + sin(y - a)*V_y) - b^2", {"b": [0, 0.5], "a": [-np.pi, np.pi]}, {}),
    ("where(y > 0, a/x, 2*a)*V_x", {"a": [-1, 1]}, {}),
]
SEARCHED = [
    ("cos(a)*V_x + sin(a)*V_y", {"a": [-0.5, 1]}, {}),
    ("sin(3*a)*V_x + a*V_y - x*a^2", {"a": [-2, 2]}, {}),
    ("a*V_x - abs(a)/2", {"a": [-1, 2]}, {}),
    ("a*V_x - cosh(a)", {"a": [-INF, INF]}, {}),
    ("a*V_x - a*log(a)", {"a": [0, INF]}, {}),
    ("a*V_x - a^4", {"a": [-0.5, 1]}, {}),
    ("a*V_x + b*V_y - a^2 - b^2 - a*b", {"a": [-0.3, 0.3], "b": [0, 1]}, {}),
    ("a*V_x + b*V_y - (a^2 + b^2 + a*b/2)^2", {"a": [-1, 1], "b": [-0.5, 1]}, {}),
]


@pytest.mark.parametrize(("formula", "bounds", "fixed"), CLOSED + SEARCHED, ids=[c[0] for c in CLOSED + SEARCHED])
def test_the_value_the_law_and_the_slopes_are_those_of_the_best_control(formula, bounds, fixed):
    made, state = posed(formula, bounds), states(**fixed)
    assert is_searched(made) == ((formula, bounds, fixed) in SEARCHED)
    (residual,), count = made.equations.expressions, (20001, 301)[len(bounds) - 1]
    grid = np.meshgrid(*(np.linspace(*np.clip(ends, -9, 9), count) for ends in bounds.values()))
    tried = by_numpy(formula, **state, **{name: axis.reshape(-1, 1) for name, axis in zip(bounds, grid, strict=True)})
    laws = {control.name: evaluated(control.law, state).numpy() for control in made.controls}
    value = evaluated(residual, state).numpy()
    assert (value >= np.nanmax(tried, 0) - 1e-7).all()
    assert value == pytest.approx(by_numpy(formula, **state, **laws), abs=1e-5)
    assert all((low - 1e-12 <= laws[a]).all() and (laws[a] <= high + 1e-12).all() for a, (low, high) in bounds.items())
    for name in ("V_x", "V_y", "V_xx"):
        dynamics = by_numpy(formula, **state | {name: state[name] + 1}, **laws) - by_numpy(formula, **state, **laws)
        slope = algebra.partial(residual, SYMBOLS[name])
        assert evaluated(slope, state).numpy() == pytest.approx(dynamics, abs=1e-5)
        flat = state | {other: np.zeros(12) for other in ("V_x", "V_y", "V_xx") if other not in fixed}
        assert evaluated(slope, flat).isfinite().all() and evaluated(residual, flat).isfinite().all()
    least = posed(f"-({formula})", bounds, "minimum")
    assert evaluated(least.equations.expressions[0], state).numpy() == pytest.approx(-value, abs=1e-9)
    assert made.controls[0].maximises and not least.controls[0].maximises


@pytest.mark.parametrize("formula", ["a*V_x + b*V_y", "a*V_x + b*(V_y + 2*a)", "a*V_x + b*V_y - a^2 + b^2 + a*b"])
def test_the_inner_player_of_a_game_answers_the_outer_one(formula):
    """In the second game the outer optimum is a kink, where the slope is that of neither side."""
    made, state = problem(CHASE, equations=f"V_t + maximum(minimum({formula}, b), a) = 0"), states()
    a, b = np.linspace(-3, 3, 1201)[:, None, None], np.linspace(-1, 2, 121)[:, None]
    (residual,) = made.equations.expressions
    value = evaluated(residual, state).numpy()
    assert value == pytest.approx(by_numpy(formula, **state, a=a, b=b).min(1).max(0), abs=1e-2)
    laws = {control.name: evaluated(control.law, state).numpy() for control in made.controls}
    assert value == pytest.approx(by_numpy(formula, **state, **laws), abs=1e-4)
    moved = evaluated(residual, state | {"V_y": state["V_y"] + 1e-3}).numpy()
    assert evaluated(algebra.partial(residual, SYMBOLS["V_y"]), state) == pytest.approx(
        (moved - value) / 1e-3, abs=2e-3
    )


def test_a_search_has_second_derivatives_and_works_under_autograd():
    made, state = posed("a*V_x - cosh(a)", {"a": [-20, 20]}), states()
    p, (residual,) = torch.tensor(state["V_x"], requires_grad=True), made.equations.expressions
    slope, law = algebra.partial(residual, SYMBOLS["V_x"]), made.controls[0].law
    bend = 1 / np.hypot(1, state["V_x"])
    for formula, wanted in ((residual, np.arcsinh(state["V_x"])), (slope, bend), (law, bend)):
        assert evaluated(algebra.partial(formula, SYMBOLS["V_x"]), state) == pytest.approx(wanted, abs=1e-6)
        (by_autograd,) = torch.autograd.grad(evaluated(formula, state | {"V_x": p}).sum(), p)
        assert by_autograd == pytest.approx(wanted, abs=1e-6)


def test_indexed_controls_give_a_flat_sum_with_a_term_for_each():
    made = pmsm.Problem(
        domain={"x1..xN": [-1, 1]}, time=[0, 1], parameters={"N": 5}, controls={"a1..aN": [-1, 1]}, terminal="u = x1",
        equations="u_t + minimum(sum(2*a[i]*u_x[i], i, 1, N), a1..aN) = 0",
    )  # fmt: skip
    terms = {-2 * algebra.call("abs", algebra.jet("u", (k,))) for k in range(5)}
    assert set(made.equations.expressions[0].args) == {algebra.jet("u", (5,)), *terms}
    apart = made.replace(equations="u_t + sum(minimum(2*a[i]*u_x[i], a[i]), i, 1, N) = 0")
    assert apart.equations.expressions == made.equations.expressions and apart.controls == made.controls
    assert len(made.free_walls) == 10


def test_a_quadratic_form_is_solved_as_a_linear_system():
    made = pmsm.Problem(
        domain={"x1..x4": [-1, 1]}, time=[0, 1], controls={"a1..a4": ["-inf", "inf"]}, terminal="u = x1",
        equations="u_t + minimum(sum(a[i]*u_x[i] + sum(a[i]*a[j]*0.5^abs(i - j), j, 1, 4)/2, i, 1, 4), a1..a4) = 0",
    )  # fmt: skip
    gains = [[float(c.law.diff(algebra.jet("u", (k,)))) for k in range(4)] for c in made.controls]
    assert gains == pytest.approx(-np.linalg.inv(0.5 ** abs(np.subtract.outer(range(4), range(4)))))


def test_controls_survive_copies_mirroring_and_settings():
    made, state = problem(CHASE, controls={"a": ["-m", "m*(1 + t)"], "b": [-1, 2]}, ranges={"m": [1, 3]}), states()
    pickled = pickle.loads(pickle.dumps(made))  # noqa: S301
    for other in (pickled, pmsm.Problem.from_dict(made.to_dict()), made.replace(name="n")):
        assert other.controls == made.controls and other.equations.expressions == made.equations.expressions
    fixed = at_setting(made, {"m": 2.0})
    wanted = np.where(state["V_x"] * state["y"] > state["V_y"] * state["x"], 2 * (1 + state["t"]), -2)
    assert evaluated(fixed.controls[0].law, state) == pytest.approx(wanted)
    assert evaluated(fixed.forward.controls[0].law, state | {"t": -state["t"]}) == pytest.approx(wanted)
    assert "control    b in [-1, 2] minimises at 1/2 - 3*sign(V_y)/2" in made.describe()
    assert r"\text{minimises in } [-1, 2]" in made._repr_latex_()


def test_data_may_be_infinite_on_a_face_that_nothing_crosses():
    keys = {"domain": {"x": [0, 2]}, "time": [0, 1], "terminal": "u = -1/x", "boundary": {"x": "free"}}
    assert problem(keys, equations="u_t + x^2*u_xx = 0").free_walls
    assert problem(keys, controls={"a": [0, 1]}, equations="u_t + maximum(a*x*u_x, a) = 0").free_walls
    with pytest.raises(pmsm.InputError, match="not finite"):
        problem(keys, equations="u_t + u_xx = 0")


def test_angles_among_the_states_need_no_coordinates():
    made = pmsm.Problem(
        domain={"theta": [-3, 3], "w": [-1, 1]}, time=[0, 1], controls={"a": [-1, 1]}, terminal="u = w^2",
        equations="u_t + minimum(dot(grad(u), [w, a - sin(theta)]), a) = 0",
    )  # fmt: skip
    assert not made.system.is_curved


FREE = {"controls": {"a": [-INF, INF]}, "definitions": None}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"equations": "V_t + a*V_x + minimum(b*V_y, b) = 0"}, "nothing optimises the control a"),
        ({"equations": "V_t + minimum(b*V_y, b) = 0"}, "nothing optimises the control a"),
        ({"equations": "V_t + maximum(a*V_x + b, a, b) = a"}, "a is used outside its maximum"),
        ({"terminal": "V = b"}, "b is used outside its minimum"),
        ({"equations": "V_t + maximum(minimum(a*V_x, a), a, b) = 0"}, "no order of play"),
        ({"equations": "V_t + maximum(a*b*V_x, a) + minimum(a*b*V_y, b) = 0"}, "no order of play"),
        ({"equations": "V_t + maximum(a*V_x, a) + maximum(a*V_y + b, a, b) = 0"}, "a is optimised twice"),
        ({"equations": "V_t + maximum(a*V_x + b, x) = 0"}, "unknown control 'x'"),
        ({"equations": "V_t + maximum(a*V_x) = 0"}, r"as in maximum\(f, a\)"),
        ({"equations": "V_t + maximum((a*V)_x + b, a, b) = 0"}, "a is chosen point by point"),
        ({"equations": "V_t + maximum(integral(a*V) + b, a, b) = 0"}, "under an integral"),
        ({"equations": "V_t + a1..a3 = 0"}, "lists names"),
        (FREE | {"equations": "V_t + maximum(a*V_x, a) = 0"}, "unbounded, as it enters linearly"),
        (FREE | {"equations": "V_t + minimum(a*V_x - a^2, a) = 0"}, "unbounded, as its square has the wrong sign"),
        (FREE | {"equations": "V_t + minimum(a*V_x + y*a^2, a) = 0"}, "unbounded.* at x = "),
        (FREE | {"equations": "V_t + minimum(a*V_x + a^2*V_xx, a) = 0"}, "unbounded.* for the terminal data"),
        (FREE | {"equations": "V_t + maximum(a*V_x + a^4, a) = 0"}, "unbounded"),
        (
            FREE | {"controls": {"a1..a2": [-INF, INF]}, "equations": "V_t = minimum(a1*V_x + a1*a2, a1, a2)"},
            "not definite",
        ),
        ({"controls": {"a": [3, -3], "b": [0, 1]}}, r"reversed; write \[-3, 3\]"),
        ({"controls": {"a": ["inf", 0], "b": [0, 1]}}, "reversed"),
        ({"controls": {"a": [2, "m"], "b": [0, 1]}, "ranges": {"m": [1, 3]}}, "reversed or undefined at"),
        ({"controls": {"a": 3}}, "expected two bounds"),
        ({"controls": {"a": [0, "V"]}}, "without any field"),
        ({"controls": {"x": [0, 1]}}, "controls.x: 'x' is already"),
        ({"definitions": {"a": 1}}, "definitions.a: 'a' is already .* control"),
        ({"controls": None, "definitions": None, "boundary": "free", "equations": "V_t = maximum(V, x)"}, "controls"),
    ],
)
def test_bad_input_gets_its_fix(changes, words):
    with pytest.raises(pmsm.InputError, match=words):
        problem(CHASE, **changes)
