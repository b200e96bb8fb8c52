"""Ranges of axes, indices, sums and products."""

import contextlib

import pytest
import torch
from helpers import points_in, problem
from hypothesis import given
from hypothesis import strategies as st

import lightning_pmsm as pmsm
from lightning_pmsm.symbolic.parser import Parser

RING = {
    "domain": {"x1..xN": ["-L", "L"]},
    "parameters": {"N": 4, "L": 2, "m": [1, 2, 4, 8]},
    "time": [0, 1],
    "equations": "u_t + sum(diff((x[i % N + 1] - x[i])*u, x[i])/m[i], i, 1, N) = laplacian(u)",
    "initial": "u = prod(exp(-x[i]^2), i, 1, N)",
    "boundary": "u = 0",
}


def read(text):
    parser = Parser.of(("x1", "x2", "x3"), ["u"])
    parser.declare("v", parser.definition(["x3", "2", "u"]))
    return parser.formula(text)


@pytest.mark.parametrize(
    ("text", "written_out"),
    [
        ("sum(x[i]^2, i, 1, 3)", "x1^2 + x2^2 + x3^2"),
        ("prod(i + x[i], i, 2, 3)", "(2 + x2)*(3 + x3)"),
        ("sum(x[(i - 2) % 3 + 1]*u_x[i], i, 1, 3)", "x3*u_x1 + x1*u_x2 + x2*u_x3"),
        ("sum(sum(diff(u, x[i], x[j]), j, i, 2), i, 1, 2)", "u_x1x1 + u_x1x2 + u_x2x2"),
        ("sum(where(i < 3, x[i + 1], 0) - x[i], i, 1, 3)", "-x1"),
        ("sum(x[i], i, 2, 1) + prod(x[i], i, 2, 1)", "1"),
        ("sum((x[i]*u)_x[i], i, 1, 2)", "2*u + x1*u_x1 + x2*u_x2"),
        ("x[6/2]*x[2*1 - 1]", "x1*x3"),
        ("sum(v[k]*grad(u)[k], k, 1, 3)", "dot(v, grad(u))"),
        ("div(sum(i*v, i, 1, 2))", "3*u_x3"),
        ("sum(v, v, 1, 3) + v[2]", "8"),
    ],
)
def test_a_formula_with_indices_is_the_one_written_out(text, written_out):
    assert (read(text) - read(written_out)).expand() == 0


def test_a_problem_with_ranges_is_the_one_written_out_and_is_saved_as_written():
    ring = problem(RING)
    written_out = ring.replace(
        domain={f"x{k}": [-2, 2] for k in range(1, 5)},
        equations="u_t + ((x2 - x1)*u)_x1 + ((x3 - x2)*u)_x2/2 + ((x4 - x3)*u)_x3/4 + ((x1 - x4)*u)_x4/8"
        " = laplacian(u)",
    )
    z, jets = points_in(ring, 9), torch.rand(len(ring.equations.basis), 9, 1, generator=torch.Generator()).double()
    assert ring.box == written_out.box and pmsm.Problem.from_dict(ring.to_dict()).to_dict()["domain"] == RING["domain"]
    torch.testing.assert_close(ring.equations(z, jets), written_out.equations(z, jets))


def test_a_range_is_a_key_of_the_boundary():
    ring = problem(RING, boundary={"x1..x2": "periodic", "x3..xN": "u = 0", "x4_max": "free"})
    assert ring.box.periodic == (True, True, False, False)
    assert [wall.faces for wall in ring.walls] == [((2, 0), (2, 1), (3, 0))]


def test_the_new_words_stay_free_as_names():
    named = problem(RING, parameters={"N": 2, "L": 1, "i": 5, "sum": 7, "prod": 1}, equations="u_t = sum*i*prod")
    assert named.equations.expressions == named.replace(equations="u_t = 35").equations.expressions


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"initial": "u = sum(x[i + 1], i, 1, N)"}, r"x\[5\] is none of x1 to x4"),
        ({"equations": "u_t = u_x[0]"}, r"x\[0\] is none of x1 to x4"),
        ({"equations": "u_t = sum(u_x[i]x[i], i, 1, N)"}, r"diff\(u, x\[i\], 2\)"),
        ({"initial": "u = x[1.5]"}, "an index must be a whole number"),
        ({"initial": "u = x[x1]"}, "an index must be a whole number"),
        ({"initial": "u = sum(x[i], i, 1, t)"}, "a limit of sum must be a whole number"),
        ({"initial": "u = sum(x[i])"}, "an index and its two limits"),
        ({"initial": "u = sum(x1, x1, 1, 2)"}, "another index"),
        ({"initial": "u = sum(x[i], i, 1, N)*i"}, "unknown name 'i'"),
        ({"initial": "u = sin[1]"}, "call a function"),
        ({"initial": "u = x1 % 2"}, "two constants"),
        ({"initial": "u = x[1 % 0]"}, "not zero"),
        ({"initial": "u = sum(1, i, 1, 1e300)"}, "limit of 1000 terms"),
        ({"initial": "u = sum(sum(sum(i*j*k, i, 1, 999), j, 1, 999), k, 1, 999)"}, "past the limit"),
        ({"domain": {"x4..x1": [0, 1]}}, "is empty"),
        ({"domain": {"x..z": [0, 1]}}, "is not a range"),
        ({"domain": {"x1..y4": [0, 1]}}, "like x1..x12"),
        ({"domain": {"x1..x999999999": [0, 1]}}, "past the limit"),
        ({"domain": {"x1..x4": [0, 1], "x2": [0, 2]}}, "x2 is given twice"),
        ({"boundary": {"x1..x5": "u = 0"}}, "x5 is no axis"),
        ({"boundary": {"x1..x3": "u = 0", "x3..x4": "u = 1"}}, "x3 is in both"),
    ],
)
def test_a_mistake_is_named(changes, words):
    with pytest.raises(pmsm.InputError, match=words):
        problem(RING | changes)


WORDS = ["sum(", "prod(", "x[", "u_x[", "v[", "i", "1", "2", "0.5", "-", "+", "%", "]", ")", ", i, 1, 3)", ",", "u"]


@given(st.lists(st.sampled_from(WORDS), max_size=10).map(" ".join))
def test_any_row_of_the_new_words_gives_a_formula_or_an_input_error(text):
    with contextlib.suppress(pmsm.InputError):
        assert not any(symbol.name == "i" for symbol in read(text).free_symbols)
