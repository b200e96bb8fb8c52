import contextlib
import math
import time

import pytest
import sympy
import torch
from hypothesis import given
from hypothesis import strategies as st

from lightning_pmsm import InputError
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.parser import Parser
from lightning_pmsm.symbolic.program import Program

X, Y = sympy.symbols("x y")


def parser():
    made = Parser(("x", "y"))
    for name in "xyt":
        made.declare(name, sympy.Symbol(name))
    made.declare("u", algebra.jet("u"))
    return made


def evaluate(text, x, y=None):
    program = Program([parser().formula(text)])
    inputs = {s: {X: x, Y: y}[s] for s in program.symbols}
    return program.finish(program.prepare(inputs), {}, x)[0]


def pair(template, function):
    return lambda parts: (template.format(*(p[0] for p in parts)), lambda x, y: function(*(p[1](x, y) for p in parts)))


LEAVES = st.sampled_from([("x", lambda x, y: x), ("y", lambda x, y: y)]) | st.floats(0.1, 3).map(
    lambda c: (repr(c), lambda x, y: c + 0 * x)
)
ONE = [
    ("sin({})", torch.sin),
    ("cos({})", torch.cos),
    ("tanh({})", torch.tanh),
    ("erf({})", torch.erf),
    ("sigmoid({})", torch.sigmoid),
    ("atan({})", torch.atan),
    ("(-{})", torch.neg),
    ("({})^2", torch.square),
    ("sech({})", lambda a: 1 / a.cosh()),
    ("sinh(sin({}))", lambda a: a.sin().sinh()),
    ("exp(-({})**2)", lambda a: (-(a**2)).exp()),
    ("log(2 + cos({}))", lambda a: (2 + a.cos()).log()),
    ("sqrt(1 + ({})^2)", lambda a: (1 + a**2).sqrt()),
    ("2^sin({})", lambda a: 2 ** a.sin()),
    ("tan(sin({}))", lambda a: a.sin().tan()),
    ("1/(1 + exp(tanh({})))", lambda a: 1 / (1 + a.tanh().exp())),
]
TWO = [
    ("({} + {})", torch.add),
    ("({} - {})", torch.sub),
    ("({} * {})", torch.mul),
    ("({} / (2 + sin({})))", lambda a, b: a / (2 + b.sin())),
    ("(2 + sin({}))^cos({})", lambda a, b: (2 + a.sin()) ** b.cos()),
]
FORMULAS = st.recursive(
    LEAVES,
    lambda inner: st.one_of(
        *(st.tuples(inner).map(pair(*entry)) for entry in ONE),
        *(st.tuples(inner, inner).map(pair(*entry)) for entry in TWO),
    ),
    max_leaves=5,
)


@given(FORMULAS)
def test_a_formula_and_its_derivatives_match_torch(formula):
    text, function = formula
    x = torch.linspace(-1, 1, 7, dtype=torch.float64, requires_grad=True)
    y = torch.linspace(0.3, 2, 7, dtype=torch.float64, requires_grad=True)
    expected = function(x, y) + 0 * (x * y) ** 3
    for written, variable in ((text, x), (f"diff({text}, x)", y), (f"diff({text}, x, y)", y)):
        torch.testing.assert_close(evaluate(written, x, y), expected, rtol=1e-8, atol=1e-8)
        expected = torch.autograd.grad(expected.sum(), variable, create_graph=True)[0]


@given(st.text(max_size=30) | st.text("xyu_t019.e+-*/^(), ²", max_size=25))
def test_any_text_gives_a_formula_or_an_input_error(text):
    with contextlib.suppress(InputError):
        assert isinstance(parser().formula(text), sympy.Expr)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("1/3", 1 / 3),
        ("1e-3", 0.001),
        ("8/4/2", 1),
        ("1-2-3", -4),
        ("−.5", -0.5),
        ("2×3·4", 24),
        ("3²", 9),
        ("10⁻²", 0.01),
        ("2*π", 2 * math.pi),
        ("max(1, 5, 3) - min(2, 7)", 3),
        ("007", 7),
        ("abs(-3)", 3),
        ("+".join(["1"] * 300), 300),
    ],
)
def test_constants(text, value):
    assert parser().constant(text) == pytest.approx(value, rel=1e-15)


def test_kinks_and_roots_of_negative_multiples():
    x = torch.tensor([-2.0, -0.5], dtype=torch.float64)
    assert evaluate("diff(max(x, -1)^2 + abs(x) + min(x, -1), x)", x).tolist() == [0, -2]
    torch.testing.assert_close(evaluate("diff(sqrt(-4*x), x)", x), -1 / (-x).sqrt())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("text", "stable"),
    [
        ("1/(1 + exp(x/0.0005))", lambda s: torch.sigmoid(-s)),
        ("exp(x/0.0005)/(1 + exp(x/0.0005))", torch.sigmoid),
        ("(1 + exp(x/0.0005))^-2", lambda s: torch.sigmoid(-s) ** 2),
        ("(exp(x/0.0005) - exp(-x/0.0005))/(exp(x/0.0005) + exp(-x/0.0005))", torch.tanh),
        ("sinh(x/0.0005)/cosh(x/0.0005)", torch.tanh),
        ("sech(x/0.0005)^2", lambda s: 1 - s.tanh() ** 2),
        ("log(1 + exp(x/0.0005))", lambda s: -torch.nn.functional.logsigmoid(-s)),
    ],
)
def test_steep_forms_stay_finite_with_their_gradients(text, stable, dtype):
    x = torch.cat([torch.linspace(-1, 1, 40), torch.linspace(-0.003, 0.003, 40)]).to(dtype).requires_grad_()
    expected = stable(x.double() / 0.0005)
    slope = torch.autograd.grad(expected.sum(), x)[0]
    torch.testing.assert_close(evaluate(text, x).double(), expected, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(torch.autograd.grad(evaluate(text, x).sum(), x)[0], slope, rtol=1e-3, atol=0.02)
    torch.testing.assert_close(evaluate(f"diff({text}, x)", x), slope, rtol=1e-3, atol=0.02)


def test_divergence_form_expands_by_the_product_rule():
    assert parser().formula("diff(x^2*u_x, x)") == parser().formula("2*x*u_x + x^2*u_xx")
    assert parser().formula("laplacian(laplacian(u))") == parser().formula("u_xxxx + 2*u_xyxy + u_yyyy")


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').system('touch pwned')",
        "x.real",
        "x[0]",
        "(lambda: 1)()",
        "x if x else y",
        "open(1)",
        "${oc.env:HOME}",
        "1j",
        "0x10",
        "x == 1",
        "sin(x)(y)",
        "sin(*x)",
        "sin(**x)",
        "sin()",
        "x; y",
        "(x, y)",
        "",
    ],
)
def test_code_is_refused(text):
    with pytest.raises(InputError):
        parser().formula(text)


@pytest.mark.parametrize(
    "text",
    [
        "9^9^9^9",
        "x^9^9",
        "((2*x)^99)^99",
        "1e999",
        "(" * 500 + "x" + ")" * 500,
        "-" * 3000 + "x",
        "x" + "^x" * 1500,
        "x+" * 3000 + "x",
        "u_xxxxx",
        "u_ttt",
        "u_" + "x" * 3000,
        "diff(u, x, 1000000000)",
        "diff(u_xxx, y, 2)",
        "diff(" * 8 + "sin(exp(x*y))/(1 + x^2 + tanh(x))^x" + ", x, 4)" * 8,
    ],
    ids=lambda text: text[:20],
)
def test_limits_refuse_at_once(text):
    start = time.process_time()
    with pytest.raises(InputError, match=r"limit|not finite"):
        parser().formula(text)
    assert time.process_time() - start < 20  # a guard against a hang, not a measure of speed
