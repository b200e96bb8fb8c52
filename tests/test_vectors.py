"""Problems with vectors and guesses: as they are read, on closed forms that stand in for a network, and refused."""

import numpy as np
import pytest
import sympy
import torch
from helpers import exactly_solved, mostly_slow, points_in, problem, problem_file

import lightning_pmsm as pmsm
from lightning_pmsm.analysis.counting import count_conditions
from lightning_pmsm.errors import InputError
from lightning_pmsm.problem.checks import exact_defects
from lightning_pmsm.results.errors import error_report, exact_errors
from lightning_pmsm.results.formulas import real_columns
from lightning_pmsm.results.reference import reference_for

ELASTIC = {
    "fields": ["U"],
    "vectors": ["U"],
    "parameters": {"lam": 3, "mu": 2},
    "definitions": {
        "stress": "lam*div(U)*identity + mu*(grad(U) + transpose(grad(U)))",
        "traction": "dot(stress, normal)",
    },
    "equations": "div(stress) = 0",
}
HOLE = ELASTIC | {
    "domain": {"x": [-2, 2], "y": [-2, 2]},
    "without": {"hole": "x^2 + y^2 < 1"},
    "boundary": {"all": "U = [x, y]/(x^2 + y^2)", "hole": "traction = -2*mu*normal"},
    "exact": "U = [x, y]/(x^2 + y^2)",
}
"""Lamé's hole under the pressure 2 mu."""
SPHERE = ELASTIC | {
    "coordinates": "spherical",
    "domain": {"r": [1, 2]},
    "boundary": {"r": "traction = (3*lam + 2*mu - 4*mu/r^3)*normal"},
    "exact": "U = [r + 1/r^2]",
}
CAVITY = ELASTIC | {
    "coordinates": "cylindrical",
    "domain": {"r": [0, 2], "z": [-2, 2]},
    "without": {"cavity": "r^2 + z^2 < 1"},
    "boundary": {"all": "U = [r, z]/(r^2 + z^2)^1.5", "cavity": "traction = -4*mu*normal"},
    "exact": "U = [r, z]/(r^2 + z^2)^1.5",
}
OFF_CENTRE = ELASTIC | {
    "coordinates": "polar",
    "domain": {"r": [1, 3], "phi": [-1, 1]},
    "without": {"hole": "r^2 - 4*r*cos(phi) + 4 < 0.25"},
    "boundary": {"all": "traction = 2*(lam + mu)*normal", "phi": "U_n = normal", "r_min": "U = [1, 0]"},
    "exact": "U = [r, 0]",
}
VORTEX = {
    "domain": {"x": [0, "pi"], "y": [0, "pi"]},
    "time": [0, 1],
    "fields": ["U", "p"],
    "vectors": ["U"],
    "ranges": {"nu": [0.1, 0.2]},
    "definitions": {"flow": "curl(sin(x)*sin(y))*exp(-2*nu*t)"},
    "equations": ["U_t + dot(grad(U), U) + grad(p) = nu*laplacian(U)", "div(U) = 0"],
    "initial": "U = flow",
    "boundary": ["dot(U, normal) = 0", "curl(U) = 0"],
    "exact": ["U = flow", "p = (cos(2*x) + cos(2*y))/4*exp(-4*nu*t)"],
}
"""Taylor and Green's, between slippery walls."""
SHEAR_WAVE = {
    "domain": {"x": [0, 1], "y": [0, 1], "z": [0, 1]},
    "time": [0, 1],
    "fields": ["E"],
    "vectors": ["E"],
    "complex": ["E"],
    "definitions": {"wave": "[0, 1, i]*exp(i*(x - t))"},
    "equations": "E_tt + curl(curl(E)) = grad(div(E))",
    "terminal": ["E = wave", "E_t = -i*wave"],
    "boundary": {"all": "E = wave", "x": ["cross(E - wave, normal) = 0", "div(E) = 0"]},
    "exact": "E = wave",
}
ROD = ELASTIC | {"domain": {"x": [0, 1]}, "boundary": {"x_min": "U = 0", "x_max": "traction = [7]"}, "exact": "U = x"}
PLATE = ELASTIC | {"domain": {"x": [0, 1], "y": [0, 1]}, "boundary": "U = [x*y, 0]"}


@pytest.mark.parametrize("keys", [HOLE, SPHERE, CAVITY, OFF_CENTRE, VORTEX, SHEAR_WAVE, ROD])
def test_textbook_solutions_satisfy_every_equation_and_condition(keys):
    made = problem(keys).forward
    defects = exact_defects(made, [made.box.kept_inside(points_in(made, 100))])
    assert len(defects) > len(made.real_fields) and max(defects.values()) < 1e-6, defects


def test_a_solid_is_the_one_written_out():
    cube = {"domain": {axis: [0, 1] for axis in "xyz"}, "boundary": {"all": "U = 0", "z": "traction = [0, 0, 1]"}}
    made = problem(ELASTIC | cube)
    written_out = [f"2*laplacian(U{k}) + 5*(U1_x + U2_y + U3_z)_{axis}" for k, axis in enumerate("xyz", 1)]
    assert made.equations.expressions == tuple(map(made.parser.formula, written_out))
    assert "boundary   n_z*(2*U1_z + 2*U3_x) = 0  on z_min, z_max" in made.describe()


def test_components_stand_in_the_vectors_place_and_the_problem_is_saved_as_written():
    made = problem(VORTEX, fields=["p", "U"], vectors="U", units={"U": "m/s"})
    assert made.fields == ("p", "U1", "U2") and made.vectors == {"U": ("U1", "U2")}
    assert made.to_dict()["vectors"] == ["U"] and made.conventions.units["U2"] == "m/s"
    assert pmsm.Problem.from_dict(made.to_dict()).expressions == made.expressions
    assert problem(SHEAR_WAVE).real_fields[:3] == ("E1_re", "E1_im", "E2_re")


def test_a_jump_in_the_material_keeps_the_traction_continuous():
    layered = {"mu": "where(y < 0.5, 1, 3)", "stress": "mu*(grad(U) + transpose(grad(U)))"}
    shear = "U = [where(y < 0.5, 3*y, y + 1), 0]"
    made = problem(PLATE, parameters={}, definitions=layered, boundary=shear, exact=shear)
    assert len(made.interfaces[0].conditions) == 2 and max(exact_defects(made, [points_in(made)]).values()) < 1e-6


@pytest.mark.parametrize(
    ("conditions", "count"),
    [
        (["dot(U, normal) = 0", "traction = dot(traction, normal)*normal"], 3),
        (["cross(U - [x, y, z], normal) = 0", "div(U) = 0"], 3),
        ("cross(U, normal) = 0", 2),
        (["dot(U, normal) = 0", "traction = 0"], 4),
    ],
)
def test_a_condition_along_the_wall_counts_for_one_less_than_its_components(conditions, count):
    body = {"domain": {axis: [-2, 2] for axis in "xyz"}, "without": {"hole": "x^2 + y^2 + z^2 < 1"}}
    made = problem(ELASTIC | body, parameters={"lam": 1.2e11, "mu": "8e10/3"}, boundary=conditions)
    assert [found.given for found in count_conditions(made)] == [count] * 7


@pytest.mark.parametrize("name", ["normal", "trace", "identity", "curl", "outer"])
def test_a_declared_name_stays_the_users(name):
    made = problem(fields=[name], equations=f"{name}_t = {name}_xx", initial=f"{name} = x", boundary=f"{name} = x",
                   exact=f"{name} = x", outputs={"middle": f"{name}(0.5, 0)"})  # fmt: skip
    assert exactly_solved(made).output("middle") == 0.5


@pytest.mark.parametrize("system", ["cartesian", "spherical"])
def test_with_one_axis_a_vector_and_its_component_stand_for_each_other(system):
    def rod(flux):
        keys = {"coordinates": system, "domain": {"r": [1, 2]}, "boundary": "u = r", "outputs": {"q": "grad(u)(r=1)"}}
        return problem(keys, equations=f"div({flux}) = grad(u)")

    short, long = rod("grad(u)*grad(u) + abs(grad(u))*grad(u) + u"), rod("u_r^2 + abs(u_r)*u_r + u")
    assert short.expressions == long.expressions and list(short.named_outputs) == ["q"]


def test_results_have_a_column_for_each_component():
    solution, points = exactly_solved(problem(HOLE)), [[1.0, 0.0], [0.0, 2.0]]
    np.testing.assert_allclose(solution.predict(points), [[1, 0], [0, 0.5]])
    found = solution.derivatives(points, ["U_x", "stress", "stress[2][2]"])
    np.testing.assert_allclose(found, [[-1, 0, -4, 0, 0, 4, 4], [0.25, 0, 1, 0, 0, -1, -1]], atol=1e-12)
    assert list(solution.on_grid(3, ["U", "-U"])) == ["U1", "U2", "(-U)[1]", "(-U)[2]"]
    assert real_columns(["E", "re(E)"], problem(SHEAR_WAVE))[4:7] == ["E3_re", "E3_im", "(re(E))[1]"]
    assert exact_errors(solution, 1000)["over_variation"] < 1e-12
    at = exactly_solved(problem(VORTEX)).at(nu=0.1).derivatives([[np.pi / 2, 0, 1]], "U_nu")
    np.testing.assert_allclose(at, [[-2 * np.exp(-0.2), 0]], atol=1e-12)


def test_outputs_and_sensors_take_vectors():
    outputs = {
        "force": "integral(traction*(x > 0), hole)",
        "push": "force[1] + force2",
        "moment": "integral(cross([x, y - 1], traction)*(x > 0), hole)",
        "outflow": "integral(dot(U, normal), x_max)",
        "corner": "U(1, 1)",
        "hoop": "stress[2][2](1, 0) + stress(x=1, y=0)[2][2]",
    }
    solution = exactly_solved(problem(HOLE, outputs=outputs))
    expected = {"force1": 8, "force2": 0, "push": 8, "moment": 8, "outflow": np.pi / 2, "corner2": 0.5, "hoop": 8}
    assert {name: solution.output(name) for name in expected} == pytest.approx(expected, abs=2e-3)
    data = {"file": {"x": [1.5], "gauge": [0.2]}, "columns": {"gauge": "U[2](y=1)"}}
    made = problem(HOLE, data=data)
    assert made.sensors["gauge"].output.plain_field(made.fields) == "U2"


def test_a_vectors_error_refers_to_the_variation_of_the_whole_vector(tmp_path):
    made, sign = problem(VORTEX), torch.tensor([1.0, -1.0]).double()
    true = torch.stack([3 * sign, 0 * sign, 4 * sign], 1)
    report = error_report(None, true + torch.tensor([0.3, 0.4, 0.2]), true, made.fields, made.whole_of)
    assert report["over_variation"] == pytest.approx(0.5 / 3)
    assert [row["over_variation"] for row in report["by_field"].values()] == pytest.approx([0.1, 0.4 / 3, 0.05])
    (tmp_path / "known.csv").write_text("x,y,v1,v2,stress\n0,1,2,3,4\n")
    assert reference_for(problem(PLATE), tmp_path / "known.csv", {"U": "v"}, None).values.tolist() == [[2, 3]]


def test_a_guess_is_a_formula_for_some_of_the_real_fields():
    x, y, a = sympy.symbols("x y a")
    assert problem(PLATE).guess == {}
    assert problem(PLATE, ranges={"a": [1, 2]}, guess="U = [a*x, y]").guess == {"U1": a * x, "U2": y}
    assert problem(PLATE, complex=["U"], guess=["U[2] = x + i"]).guess == {"U2_re": x, "U2_im": 1}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"boundary": "U = 1"}, "such as [a, b]"),
        ({"boundary": "U = [1, 2, 3]"}, "each of the 2 space axes, and this has 3"),
        ({"boundary": "dot([[1, 2], [3]], U) = 0"}, "2 rows with 2 numbers each"),
        ({"boundary": "U[3] = 0"}, "the components 1 to 2, and not 3"),
        ({"boundary": "stress[1][0] = 0"}, "rows and columns 1 to 2, and not 0"),
        ({"boundary": "stress[1, 2] = 0"}, "as in A[1][2]"),
        ({"boundary": "U[1][1] = 0"}, "a number"),
        ({"boundary": "stress*normal = 0"}, "write dot(a, b)"),
        ({"boundary": "[U1, 1] = 0"}, "a component of '[U1, 1] = 0' says nothing about a field"),
        ({"boundary": "traction = div(normal)*normal"}, "has no derivative"),
        ({"equations": "U*U = 0"}, "write dot(a, b)"),
        ({"equations": "div(stress - 1) = 0"}, "a*identity"),
        ({"equations": "div(stress) = normal"}, "belongs on a wall"),
        ({"equations": "div(stress) = traction"}, "belongs on a wall"),
        ({"equations": "div(U) = 0"}, "need 2 equations"),
        ({"equations": "laplacian(U) = trace(U)*U"}, "trace takes a tensor"),
        ({"equations": "curl(stress) = 0"}, "curl takes vectors"),
        ({"outputs": {"force": "integral(traction)"}}, "needs a wall"),
        ({"outputs": {"most": "maximum(U)"}}, "dot(v, v)"),
        ({"vectors": ["V"]}, "Declare it under fields"),
        ({"parameters": {"U_x": 1}}, "already means a derivative of U"),
        ({"domain": {"r": [1, 2], "z": [0, 1]}}, "add 'coordinates: polar'"),
        ({"domain": {"x1..x17": [0, 1]}}, "limit of 16 fields"),
        ({"guess": "q = 1"}, "unknown field 'q'"),
        ({"guess": "U = 1"}, "such as [a, b]"),
        ({"guess": "U1 = 2*U1"}, "holds a field"),
        ({"guess": ["U = 0", "U1 = x"]}, "remove one of them"),
        ({"guess": "U1 = log(x - 2)"}, "guess: the formula is not finite"),
        ({"guess": "U = 0", "time": [0, 1], "equations": "U_t = div(stress)", "initial": "U = 0"}, "only a steady"),
    ],
)
def test_a_refusal_gives_the_fix(changes, words):
    with pytest.raises(InputError) as refusal:
        problem(PLATE, **changes)
    assert words in str(refusal.value)


@pytest.mark.parametrize("keys", mostly_slow([SPHERE, HOLE, VORTEX]))
def test_check_accepts_them(cli, keys):
    code, out, error = cli("check", problem_file(keys))
    assert code == 0 and "vector     U = [U1" in out, error
