import math
import pickle
from pathlib import Path

import pytest
import torch
from helpers import HEAT, PAPER, WAVES, points_in, problem, problem_file

import lightning_pmsm as pmsm
from lightning_pmsm.config.compose import options
from lightning_pmsm.config.problems import find_problem
from lightning_pmsm.first_guess import first_guess
from lightning_pmsm.problem.checks import exact_defects
from lightning_pmsm.results.errors import fresh_points
from lightning_pmsm.symbolic.basis import autograd_jets

TEXT = """\
# Température, µ en m²/s
name: saved
domain: {θ: [-1/3, 2*pi]}
time: [0, 1e-3]
parameters: {µ: 1e-3, lambda: -.5, E: 2, beta: max(1, 3)}
equations: [u_t = µ*diff(E*u_θ, θ) + lambda*u]
initial: u = beta - sin(θ)
boundary:
  all: u_n = 0
"""


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TEXT, "utf-8-sig"),
        (TEXT, "utf-16"),
        (TEXT, "utf-16-be"),
        (TEXT, "utf-16-le"),
        (TEXT, "utf-32"),
        (TEXT.replace("\n", "\r\n"), "utf-8"),
        (TEXT.replace("\n", "\r"), "utf-8"),
        (TEXT.replace("  all", "\tall"), "utf-8"),
        (TEXT.replace("beta - ", "beta − ").replace("[-1", "[−1").replace("e-3", "e−3"), "utf-8"),
        (TEXT.replace(": ", ":\xa0"), "utf-8"),
        (TEXT.replace("= µ", "= \u03bc"), "utf-8"),
        (TEXT.replace("θ", "x").replace("beta - ", "beta – "), "cp1252"),
    ],
    ids=range(12),
)
def test_files_as_people_save_them(text, encoding):
    Path("saved.yml").write_bytes(text.encode(encoding))
    read = pmsm.Problem.from_file("saved.yml")
    assert (read.box.lower, read.box.upper, read.time) == ((-1 / 3,), (2 * math.pi,), (0, 0.001))
    z = points_in(read)
    residual = read.equations(z, autograd_jets(lambda p: p[:, :1] ** 2 + p[:, 1:], z, read.equations.basis))
    torch.testing.assert_close(residual[:, 0], 1 - 4e-3 + 0.5 * (z[:, 0] ** 2 + z[:, 1]))
    torch.testing.assert_close(read.initial(z, torch.zeros(1, len(z), 1))[:, 0], z[:, 0].sin() - 3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"equation": "u_t = 0"}, ["'equation'", "did you mean 'equations'"]),
        ({"parameters": {"kappa": 1}, "equations": "u_t = kapa*u_xx"}, ["equations:", "did you mean 'kappa'"]),
        ({"equations": "u_t = u_zz"}, ["equations:", "u_zz"]),
        ({"equations": "u_t = 2x"}, ["equations:", "write 2*x"]),
        ({"equations": "u_t + u_x"}, ["equations:", "one '='"]),
        ({"equations": "u_xx = 1"}, ["equations:", "no time derivative"]),
        ({"equations": "u_t = u_n"}, ["equations:", "boundary condition"]),
        ({"initial": "u = sine(x)"}, ["initial:", "did you mean 'sin'"]),
        ({"domain": {"x": [1, 0]}}, ["domain.x:", "write [0, 1]"]),
        ({"time": [1, 1]}, ["time:", "empty"]),
        ({"boundary": {"x_min": "u = 0"}}, ["boundary:", "x_max: free"]),
        ({"boundary": {"x_mx": "u = 0"}}, ["boundary:", "did you mean 'x_max'"]),
        ({"boundary": {"x": "periodc"}}, ["boundary:", "did you mean 'periodic'"]),
        ({"boundary": {"x_min": "periodic"}}, ["boundary:", "x: periodic"]),
        ({"boundary": {"all": "periodic", "x_min": "u = 0"}}, ["boundary:", "one face only"]),
        ({"equations": "u_tt = u_xx"}, ["initial:", "add 'u_t = ...'"]),
        ({"initial": ["u = 0", "u_t = 0"]}, ["initial:", "remove 'u_t = ...'"]),
        ({"initial": "u^2 = x"}, ["initial:", "u = formula"]),
        ({"fields": ["u", "v"]}, ["equations:", "need 2 equations"]),
        ({"initial": "u = log(x - 0.5)"}, ["initial:", "not finite at x = "]),
        ({"initial": "u = 1/abs(x - 0.3)"}, ["initial:", "not finite at x = 0.3"]),
        ({"initial": "u = sin x"}, ["initial:", "write sin(x)"]),
        ({"equations": "u_t = u_xx + u/t"}, ["equations:", "t = 0;"]),
        ({"equations": "u_t = u_xx + log(x)"}, ["equations:", "x = 0,"]),
        ({"initial": "u = 1/x"}, ["initial:", "not finite at x = 0"]),
        ({"initial": "u = 1/(x - 0.3)"}, ["initial:", "not finite at x = 0.3"]),
        ({"initial": "u = 1/(x - 0.3)^2"}, ["initial:", "not finite at x = 0.3"]),
        ({"equations": "u_t = u_xx + u/(t - 0.21)"}, ["equations:", "t = 0.21"]),
        ({"equations": "u_t = sqrt(0.4 - t)*u_xx"}, ["equations:", "not finite"]),
        ({"boundary": {"all": "u = 1/x"}}, ["boundary.all:", "not finite"]),
        ({"parameters": {"x": 1}}, ["parameters.x:", "rename"]),
        ({"parameters": {"u_x": 1}}, ["parameters.u_x:", "derivative"]),
        ({"parameters": {"a": "2*x"}}, ["parameters.a:", "constant"]),
        ({"monitor": "gradiant"}, ["monitor:", "did you mean 'gradient'"]),
        ({"time_step": 0}, ["time_step:", "positive"]),
        ({"format_version": 2}, ["format_version:", "upgrade"]),
        ({"domain": {f"x{k}": [0, 1] for k in range(101)}}, ["domain:", "limit of 100"]),
        (
            {"definitions": {"d0": "x"} | {f"d{k + 1}": f"sin(d{k}) + cos(d{k})" for k in range(40)}},
            ["definitions.d", "limit"],
        ),
        ({"definitions": {"f": {"_target_": "os.system"}}}, ["definitions.f:", "a number or a formula"]),
    ],
)
def test_a_bad_problem_exits_2_with_file_key_and_fix(cli, changes, words):
    code, _, error = cli("train", problem_file(name="mine.yaml", **changes))
    assert code == 2
    assert error.startswith("error: mine.yaml: ") and error.count("\n") == 1
    assert all(word in error for word in words), error
    assert not Path("logs").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT + "time: [0, 2]\n", "line 10: duplicate key 'time'"),
        (TEXT.replace("saved", "!!python/object/apply:os.system [touch pwned]"), "tags"),
        ("a: " + "[" * 5000 + "]" * 5000, "limit"),
        (
            "a: &a [1, 1]\n"
            + "".join(f"{b}: &{b} [*{a}, *{a}, *{a}, *{a}]\n" for a, b in zip("abcdefghi", "bcdefghij", strict=True)),
            "limit",
        ),
        ("a: &a [*a]", "limit"),
        ("#" * 600_000, "limit of 512 KiB"),
        ("domain: {x: [0, 1}", "line 1"),
        ("", "needs the keys"),
        ("\x00\x01\x02\xff", "text"),
    ],
    ids=range(9),
)
def test_bad_yaml(text, message):
    Path("bad.yaml").write_text(text, encoding="utf-8")
    with pytest.raises(pmsm.InputError, match=message):
        pmsm.Problem.from_file("bad.yaml")
    assert not Path("pwned").exists()


def test_removable_and_wall_singularities_are_accepted():
    made = problem(domain={"x": [-1, 1]}, initial="u = sin(x)/x", equations="u_t = u_xx + u_x/(x + 1)")
    assert made.time_orders == (1,)


def test_the_more_specific_face_wins():
    made = problem(WAVES, boundary={"all": "u = 0", "x": "u_n = 0", "x_max": "free"})
    assert {wall.key: wall.faces for wall in made.walls} == {"x": ((0, 0),), "all": ((1, 0), (1, 1))}


def test_the_normal_points_outward():
    wall = problem(boundary={"all": "u_n = 0"}).walls[0].conditions
    z = torch.tensor([[0.0, 0.1], [1.0, 0.1]], dtype=torch.float64)
    assert wall(z, autograd_jets(lambda p: 3 * p[:, :1], z, wall.basis)).flatten().tolist() == [-3, 3]


def test_an_initial_condition_may_use_an_earlier_one():
    made = problem(equations="u_tt = u_xx", initial=["x^3 = 2*u", "u_t + u_x = 0"])
    assert "u_t = -3*x^2/2" in made.describe()


@pytest.mark.parametrize("name", options("problem"))
def test_each_shipped_exact_solution_leaves_no_residual(name):
    shipped = find_problem(name)
    assert shipped.name == name
    assert shipped.exact is not None or name not in PAPER
    if shipped.exact is not None:
        defects = exact_defects(
            shipped, list(fresh_points(shipped, first_guess(shipped).scales, 1000, shipped.span).values())
        )
        assert max(defects.values()) < 1e-10


def test_the_fokker_planck_constant_normalises_the_density():
    radius = torch.linspace(0, 2, 20001, dtype=torch.float64)
    z = torch.stack([1 + radius, torch.ones_like(radius), torch.ones_like(radius), torch.zeros_like(radius)], 1)
    density = find_problem("fokker_planck3d").exact(z)[:, 0]
    assert torch.trapezoid(4 * math.pi * radius**2 * density, radius).item() == pytest.approx(1, abs=1e-6)


def test_check_prints_what_was_understood_and_judges_exact(cli):
    code, out, _ = cli("check", problem_file())
    assert code == 0
    assert all(
        words in out for words in ("u_t - 0.1*u_xx = 0", "monitor", "time_step  0.125", "exact satisfies equations")
    )
    code, out, _ = cli("check", problem_file(exact="u = exp(-t)*sin(pi*x)"))
    assert code == 2
    assert "does NOT satisfy equations" in out and "exact satisfies initial" in out


def test_problem_overrides(cli):
    assert "0.01*u_xx" in cli("check", "problem=burgers2d", "problem.parameters.alpha=1/100")[1]
    assert "u_t - u_xx = 0" in cli("check", problem_file(exact=None), "problem.equations=u_t = diff(u, x, 2)")[1]
    assert "did you mean 'alpha'" in cli("check", "problem.parameters.alpa=1")[2]


def test_a_problem_survives_saving_and_pickling():
    made = problem(WAVES, name="1e3")
    assert pmsm.Problem.from_file(problem_file(made.to_dict())).describe() == made.describe()
    assert pickle.loads(pickle.dumps(made)).describe() == made.describe()  # noqa: S301


@pytest.mark.parametrize("function", [lambda x: 1 + x**3, lambda t, x: 1 + x**3 + 0 * t, lambda z: 1 + z[:, 0] ** 3])
def test_a_python_definition_is_differentiated_like_a_formula(function):
    made, written = (problem(definitions={"k": k}, equations="u_t = diff(k*u_x, x)") for k in (function, "1 + x^3"))
    z = points_in(made)
    jets = autograd_jets(made.exact, z, made.equations.basis)
    torch.testing.assert_close(made.equations(z, jets), written.equations(z, jets))


@pytest.mark.parametrize("function", [lambda x: x[:, None], lambda x: 1.0, lambda x: x.sum(), lambda x: x.numpy()])
def test_a_python_definition_of_the_wrong_shape_is_refused(function):
    with pytest.raises(pmsm.InputError, match=r"definitions\.k: .*shape"):
        pmsm.Problem(**HEAT, definitions={"k": function})


@pytest.mark.parametrize(
    ("keys", "hint"),
    [
        ({"boundary": {"s_min": "V = 0"}}, "add 's_max: V = ...'"),
        ({"boundary": {"s": "V = 0"}, "without": {"gap": "s > 0.5 and s < 0.6"}}, "add 'gap: V = ...'"),
        ({"boundary": "insulated"}, "V = 0 or V_n = 0"),
        ({"boundary": 0}, "all, s or s_min"),
        ({"boundary": "V_s*n = 0"}, "V_n for dot(grad(V), n)"),
        ({"initial": "sin(s)"}, "as in V = 0"),
        ({"equations": "V_t = ∇V"}, "laplacian(V)"),
        ({"equations": "V_t = diff(V)"}, "diff(formula, s)"),
        ({"initial": "V = where(s, 1, 0)"}, "such as s < 1"),
        ({"unknowns": {"k(V)": 1}, "data": {"s": [0], "t": [0], "V": [0]}}, "k0 + k1*V"),
    ],
)
def test_hints_use_the_problems_own_names(keys, hint):
    cable = {"domain": {"s": [0, 1]}, "time": [0, 1], "fields": ["V"], "equations": "V_t = V_ss"}
    with pytest.raises(pmsm.InputError) as refusal:
        problem(cable | {"initial": "V = 0", "boundary": "V = 0"}, **keys)
    assert hint in str(refusal.value)
