"""Switches, vectors and terminal data as they are written, the jumps that are found in them, and the refusals."""

import contextlib
import operator
import time

import pytest
import sympy
import torch
from helpers import points_in, problem, problem_file
from hypothesis import given
from hypothesis import strategies as st
from test_formulas import evaluate, pair, parser

import lightning_pmsm as pmsm
from lightning_pmsm.first_guess import first_guess
from lightning_pmsm.symbolic.basis import autograd_jets

PLATE = {"domain": {"x": [-1, 1], "y": [-1, 1]}, "initial": "u = 0", "boundary": {"all": "u = 0"}, "exact": None}
SMOOTH = st.sampled_from(
    [
        ("x", lambda x, y: x),
        ("y", lambda x, y: y),
        ("0.5", lambda x, y: 0.5 + 0 * x),
        ("(x*y)", operator.mul),
        ("(1 - y)", lambda x, y: 1 - y),
        ("(-x^2)", lambda x, y: -(x**2)),
    ]
)
SIGNS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "≤": operator.le}
COMPARISONS = st.one_of(
    *(st.tuples(SMOOTH, SMOOTH).map(pair(f"({{}} {sign} {{}})", holds)) for sign, holds in SIGNS.items()),
    st.tuples(SMOOTH, SMOOTH, SMOOTH).map(pair("({} < {} <= {})", lambda a, b, c: (a < b) & (b <= c))),
    st.tuples(SMOOTH).map(pair("step({})", lambda a: a >= 0)),
)
CONDITIONS = st.recursive(
    COMPARISONS,
    lambda inner: st.one_of(
        st.tuples(inner).map(pair("(not {})", operator.invert)),
        *(st.tuples(inner, inner).map(pair(f"({{}} {word} {{}})", operator.and_)) for word in ("and", "&")),
        st.tuples(inner, inner).map(pair("({} or {})", operator.or_)),
    ),
    max_leaves=3,
)
CHOICES = st.recursive(
    SMOOTH,
    lambda inner: st.one_of(
        st.tuples(CONDITIONS, inner, inner).map(pair("where({}, {}, {})", torch.where)),
        st.tuples(inner, CONDITIONS, inner).map(pair("({} if {} else {})", lambda a, c, b: torch.where(c, a, b))),
        st.tuples(CONDITIONS, inner).map(pair("({}*{})", operator.mul)),
    ),
    max_leaves=3,
)


@given(CHOICES)
def test_choices_match_torch_also_where_the_two_sides_are_equal(formula):
    text, function = formula
    marks = torch.arange(-4, 5, dtype=torch.float64) / 4
    x, y = torch.cartesian_prod(marks, marks).T
    torch.testing.assert_close(evaluate(text, x, y), function(x, y).double())


WORDS = "x y u u_x 1 0 < >= = ( ) ( ) [ ] , + * / _x if else and or not & | where step grad div dot"


@given(st.lists(st.sampled_from(WORDS.split()), max_size=12).map(" ".join))
def test_any_row_of_the_new_words_gives_a_formula_or_an_input_error(text):
    with contextlib.suppress(pmsm.InputError):
        assert isinstance(parser().formula(text), sympy.Expr)


@pytest.mark.parametrize(
    "text",
    [
        "where(x < 0, 1, " * 60 + "2" + ")" * 60,
        "1 if x < 0 else " * 200 + "2",
        "not " * 900 + "x < 0",
        "(" * 30 + "u" + ")_x" * 30,
        "div(grad(" * 3 + "u" + "))" * 3,
        "(u)_" + "x" * 3000,
    ],
    ids=lambda text: text[:20],
)
def test_the_limits_cover_the_new_syntax(text):
    start = time.process_time()
    with pytest.raises(pmsm.InputError, match="limit"):
        parser().formula(text)
    assert time.process_time() - start < 20  # a guard against a hang, not a measure of speed


def test_the_value_that_is_not_chosen_may_be_undefined():
    x = torch.tensor([-1.0, 0.0, 4.0], dtype=torch.float64)
    for text in ("where(x > 0, sqrt(x)/x, 7)", "sqrt(x)/x if x > 0 else 7", "(x > 0)*sqrt(x)/x + 7*(x <= 0)"):
        assert evaluate(text, x).tolist() == [7, 7, 0.5]
        assert evaluate(f"diff({text}, x)", x).tolist() == [0, 0, -1 / 16]


@pytest.mark.parametrize(
    ("text", "written_out"),
    [
        ("div(x*grad(u))", "u_x + x*u_xx + x*u_yy"),
        ("(x*u_x)_x + (u_y)_y", "u_x + x*u_xx + u_yy"),
        ("(x*u)_xy", "u_y + x*u_xy"),
        ("dot(grad(u), grad(x*y))", "y*u_x + x*u_y"),
        ("div(u*[y, -x] - grad(u)/2)", "y*u_x - x*u_y - u_xx/2 - u_yy/2"),
    ],
)
def test_vector_calculus(text, written_out):
    assert sympy.expand(parser().formula(text) - parser().formula(written_out)) == 0


def test_the_new_words_stay_free_as_names():
    made = problem(parameters={"step": 2, "where": 3, "div": 4, "or": 5}, equations="u_t = step*where*div*or*u_xx")
    assert "120*u_xx" in made.describe()


def residuals(operator, made):
    z = points_in(made, 200)
    return operator(z, autograd_jets(lambda p: (3 * p.sum(1, keepdim=True)).sin(), z, operator.basis))


@pytest.mark.parametrize(
    ("k", "flux"),
    [
        ("1 if x < 0.4 else 3", "(k*u_x)_x"),
        ("1 + 2*step(x - 0.4)", "div(k*grad(u))"),
        ("3 - 2*heaviside(0.4 - x)", "(k*u_x)_x"),
        ("1 + 2*(x > 0.4)", "diff(k*u_x, x)"),
        ("2 + sign(x - 0.4)", "diff(k*u_x, x)"),
        ("where(not 2 > 5*x, 3, 1)", "div(k*grad(u))"),
        ("where(-1 < x <= 0.4, 1, 3)", "diff(k*u_x, x)"),
    ],
)
def test_every_spelling_of_a_switch_gives_the_same_problem(k, flux):
    first = problem(definitions={"k": "where(x < 0.4, 1, 3)"}, equations="u_t = diff(k*u_x, x)")
    other = problem(definitions={"k": k}, equations=f"u_t = {flux}")
    (interface,), (same,) = first.interfaces, other.interfaces
    assert interface.surface.level == same.surface.level
    torch.testing.assert_close(residuals(other.equations, other), residuals(first.equations, first))
    torch.testing.assert_close(residuals(same.conditions, other).abs(), residuals(interface.conditions, first).abs())
    for part in ("jumps", "stops", "characteristics", "enrichments"):
        assert getattr(first_guess(other), part) == getattr(first_guess(first), part)


BURGERS = {"equations": "u_t + u*u_x = 0", "exact": None}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"equations": "u_t = (where(x < 0.4, 1, 3)*u_x)_x", "exact": None}, ["interface  x = 0.4"]),
        (PLATE | {"equations": "u_t = div(where(x^2 + y^2 < 0.25, 9, 1)*grad(u)) + 1"}, ["x^2 + y^2 = 0.25"]),
        ({"equations": "u_t = u_xx + (x > 0.7)", "exact": None}, ["the equations jump at x = 0.7"]),
        ({"initial": "u = (0.3 < x < 0.5)", "exact": None}, ["u jumps at x = 0.3", "u jumps at x = 0.5"]),
        ({"initial": "u = min(x, 1 - x)", "exact": None}, ["u has a kink at x = 0.5"]),
        ({"initial": "u = x", "exact": None}, ["do not meet the condition on x_max"]),
        ({"initial": "u = x", "boundary": {"x": "periodic"}, "exact": None}, ["jumps where the periodic x closes"]),
        ({"boundary": {"x": "u = step(t - 0.2)"}, "exact": None}, ["switch at t = 0.2; a piece of time ends"]),
        (PLATE | {"boundary": {"all": "u = 0", "y_max": "u = t"}}, ["disagree where they meet"]),
        (BURGERS, ["a shock forms", "viscosity"]),
    ],
)
def test_check_shows_the_jumps(cli, changes, words):
    code, out, _ = cli("check", problem_file(**changes))
    assert code == 0 and all(word in out for word in words), out


@pytest.mark.parametrize("changes", [{}, {"initial": "u = sin(pi*x)*(x < 2)"}, BURGERS | {"time": [0, 0.2]}])
def test_a_smooth_problem_gets_no_treatment(changes):
    made = problem(**changes)
    guess = first_guess(made)
    inputs = guess.inputs(made.box, (0, 0.2), quadratic=True, controlled=True)
    assert not (guess.jumps or guess.characteristics.sharp or guess.stops or inputs.formulas)


def test_the_viscosity_follows_the_tolerance(cli):
    def viscosity(*words):
        return float(cli("check", problem_file(**BURGERS), *words)[1].split("viscosity")[1].split()[0])

    assert viscosity("tolerance=1e-2") == pytest.approx(10 * viscosity(), rel=0.1)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"equations": "du/dt = u_xx"}, "write u_t"),
        ({"equations": "u_t = d2u/dx2"}, "write u_xx"),
        ({"equations": "u_t = ∂²u/∂x²"}, "write u_xx"),
        ({"equations": "u_t = d/dx(x*u_x)"}, "write (...)_x"),
        ({"equations": "u_t = u''"}, "u_xx"),
        ({"equations": "u_t = ∇²u"}, "laplacian(u)"),
        ({"equations": "i*u_t = -u_xx"}, "complex: [psi]"),
        ({"equations": "u_t = 1j*u_xx"}, "complex: [psi]"),
        ({"initial": "u(x, 0.5) = x"}, "'terminal: u = ...'"),
        ({"time": [1, 0]}, "terminal in place of initial"),
        ({"terminal": "u = x"}, "either initial"),
        ({"boundary": {"x": "wall.csv"}}, "looks like a file"),
        ({"initial": "u = log10(1 + x)"}, "log(a)/log(10)"),
        ({"initial": "u = where(x == 0, 1, 0)"}, "compare with <"),
        ({"initial": "u = where(x, 1, 0)"}, "must be a comparison"),
        ({"equations": "u_t = D*u_xx"}, "goes under parameters"),
        (PLATE | {"equations": "u_t = grad(u)"}, "a vector stands where a number belongs"),
        (PLATE | {"equations": "u_t = div(u)"}, "div takes vectors"),
        ({"equations": "u_t = (where(u < 273, 2, 1)*u_x)_x"}, "(1 + tanh((u - 273)/w))/2"),
        ({"colour": "red"}, "known: boundary"),
    ],
)
def test_a_refusal_shows_what_to_write_and_makes_no_wild_guess(cli, changes, words):
    code, _, error = cli("check", problem_file(**changes))
    assert code == 2 and words in error and "did you mean" not in error, error
