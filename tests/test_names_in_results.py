"""A problem's definitions, parameters and tables can be used wherever a result takes a name or a formula."""

import io
import json
from pathlib import Path

import numpy as np
import pytest
from helpers import TINY, points_in, problem
from scipy.integrate import simpson
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLImageDataReader

import lightning_pmsm as pmsm

STEERING = {
    "domain": {"x": [0, "L"]},
    "time": [0, "T"],
    "time_step": 0.25,
    "fields": ["V"],
    "parameters": {"L": 2, "T": 0.5, "D": 0.1},
    "definitions": {
        "k": {"table": {"x": [0, 0.5, 1, 1.5, 2], "k": [1, 1.5, 2, 2.5, 3]}},
        "a": "-V_x/2",
        "cost": "k*a^2 + t",
    },
    "equations": "V_t + a*V_x + D*k*V_xx + a^2 = 0",
    "terminal": "V = cos(pi*x/L)",
    "boundary": {"all": "V_x = 0"},
}
"""It is solved backward, so a wrong sign of the time would show."""


@pytest.fixture(scope="module")
def steering(tmp_path_factory):
    return pmsm.load(pmsm.solve(problem(STEERING), run_dir=tmp_path_factory.mktemp("steering"), **TINY).run_dir)


def test_names_and_their_derivatives_are_predicted(steering):
    z = points_in(steering.problem).numpy()
    (x, t), (slope, curvature, rate) = z.T, steering.derivatives(z, ["V_x", "V_xx", "V_xt"]).T
    expected = {
        "a": -slope / 2,
        "a_x": -curvature / 2,
        "cost": (1 + x) * slope**2 / 4 + t,
        "cost_t": (1 + x) * slope * rate / 2 + 1,
        "D": np.full_like(x, 0.1),
        "k_x": np.ones_like(x),
        "k_t": np.zeros_like(x),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(steering.derivatives(z, name)[:, 0], values, atol=1e-12, err_msg=name)
    assert steering.on_grid(3, ["k", "D"], t=0.1)["k"].values == pytest.approx([1, 2, 3])
    with pytest.raises(pmsm.InputError, match="did you mean 'cost'"):
        steering.derivatives(z, "cots")


def test_options_take_parameters(cli, steering):
    out = cli("predict", steering.run_dir, "--grid", "x=0:L:3", "t=T/2", "--derivatives", "D*k")[1]
    rows = np.loadtxt(io.StringIO(out), delimiter=",", skiprows=1)
    np.testing.assert_allclose(rows[:, [0, 1, 3]], [[0, 0.25, 0.1], [1, 0.25, 0.2], [2, 0.25, 0.3]])
    assert "must be a constant" in cli("stats", steering.run_dir, "--times", "a")[2]
    assert "must be earlier" in cli("resume", steering.run_dir, "--until", "2*T")[2]


def test_statistics_of_a_definition(steering):
    x = np.linspace(0, 2, 201)
    integral = simpson(steering.derivatives(np.c_[x, np.full_like(x, 0.1)], "cost")[:, 0], x=x)
    of_the_cost = steering.statistics(0.1, "cost", draws=4096)
    assert of_the_cost.mass.value == pytest.approx(integral, rel=0.02)
    assert of_the_cost.integral("D*cost").value == pytest.approx(0.1 * integral, rel=0.02)
    assert steering.statistics(0.1, "k", draws=4096).mean.value == pytest.approx([7 / 6], rel=0.02)
    assert steering.statistics(0.1, draws=4096).integral("k").value == pytest.approx(4, rel=0.02)
    with pytest.raises(pmsm.InputError, match="not finite"):
        steering.statistics(0.1, "log(k - 2)").draw(1)


def test_a_definition_is_drawn(steering):
    x, drawn = steering.plot(field="a", times=[0.2]).axes[1].lines[0].get_data()
    np.testing.assert_allclose(drawn, -steering.derivatives(np.c_[x, np.full_like(x, 0.2)], "V_x")[:, 0] / 2)


def test_definitions_are_exported_to_vtk(cli, steering):
    words = ["--field", "k", "k < 2.5", "--resolution", "3", "--frames", "1"]
    assert cli("export", steering.run_dir, "-o", "k.pvd", *words)[0] == 0
    reader = vtkXMLImageDataReader()
    reader.SetFileName("k_frames/0000.vti")
    reader.Update()
    arrays = [vtk_to_numpy(reader.GetOutput().GetPointData().GetArray(name)) for name in ("k", "k < 2.5")]
    np.testing.assert_allclose(arrays, [[1, 2, 3], [1, 1, 0]])


def test_a_reference_may_hold_a_definition(cli, steering):
    def errors(*words):
        report = json.loads(cli("evaluate", steering.run_dir, "--json", "--reference", *words)[1])
        return {name: norms["linf"] for name, norms in report["by_field"].items()}

    Path("alone.csv").write_text("x,t,k\n0,0,1\n1,0.5,2.25\n")
    np.savez("grid.npz", x=[0, 1, 2], t=[0, 0.5], k=[[1, 1], [2, 2.25], [3, 3]])
    assert errors("alone.csv") == errors("grid.npz") == {"k": pytest.approx(0.25)}
    Path("both.csv").write_text("x,t,V,k\n0,0,1,1\n1,0.5,0,2.25\n")
    assert list(errors("both.csv")) == ["V"]
    assert errors("both.csv", "--names", "k=k")["k"] == pytest.approx(0.25)
