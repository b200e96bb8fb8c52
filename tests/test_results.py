import io
import json
import os
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import onnxruntime
import pytest
import torch
from helpers import TINY, WAVES, command, in_new_process, nested, points_in, problem
from PIL import Image
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLImageDataReader

import lightning_pmsm as pmsm
from lightning_pmsm.config.problems import find_problem
from lightning_pmsm.results import figures
from lightning_pmsm.results.figures.drawing import panels
from lightning_pmsm.results.folder import RunFolder


def table(text):
    return np.genfromtxt(io.StringIO(text), delimiter=",", names=True)


@pytest.mark.slow
def test_predict_from_a_moved_folder_in_a_new_process(run):
    Path("points.csv").write_text("T,y,x\n0.5,1,0.1\n1,2,-1\n")
    done = in_new_process(
        command("predict", run, "points.csv", "-o", "values.csv", "--derivatives", "u_xy", "--residual")
    )
    assert done.returncode == 0 and "warning" not in done.stderr
    values, network = table(Path("values.csv").read_text()), pmsm.load(run).network
    z = torch.tensor([[0.1, 1, 0.5], [-1, 2, 1]], dtype=torch.float64)
    assert values.dtype.names == ("x", "y", "t", "u", "u_xy", "residual")
    np.testing.assert_allclose(values["u"], pmsm.load(run).predict(z)[:, 0], rtol=1e-14)
    np.testing.assert_allclose(values["u_xy"], nested(network, z, (0, 1)).detach()[:, 0])
    np.testing.assert_allclose(values["residual"], (nested(network, z, (2,)) + nested(network, z, (0,))).detach()[:, 0])


def test_predict_on_a_grid(cli, run):
    values = table(cli("predict", run, "--grid", "3", "y=1/2", "t=0:1:2")[1])
    assert values[["x", "y", "t"]].tolist() == [(x, 0.5, t) for x in (-1, 0, 1) for t in (0, 1)]
    assert cli("predict", run, "--grid", "60", "-o", "grid.npz")[0] == 0
    with np.load("grid.npz") as grid:
        z = torch.from_numpy(np.c_[grid["x"], grid["y"], grid["t"]])
        np.testing.assert_allclose(grid["u"], pmsm.load(run).network(z)[:, 0], atol=1e-12)
    assert "does not fit in memory" in cli("predict", run, "--grid", "100000")[2]


def test_points_outside_are_counted(cli, run):
    Path("points.csv").write_text("x,y,t\n0,1,0.5\n3,1,0.5\n0,1,-1\n")
    code, out, error = cli("predict", run, "points.csv")
    assert code == 0 and len(table(out)) == 3 and "warning: 2 of 3 points lie outside" in error
    assert np.isnan(table(out)["u"]).tolist() == [False, True, True]


@pytest.mark.parametrize(
    "points", [np.zeros(3), np.zeros((4, 2)), [["a", "b", "c"]], [[0, 1, np.nan]], [[0, 1], [0, 1, 2]]]
)
def test_predict_checks_its_array(run, points):
    with pytest.raises(pmsm.InputError, match=r"shape \(n, 3\)|row 1"):
        pmsm.load(run).predict(points)


def test_output_is_whole_or_absent_and_never_a_formula(cli, run, monkeypatch):
    Path("values.csv").write_text("mine")
    assert cli("predict", run, "--grid", "2", "-o", "values.csv")[0] == 2
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", lambda _: os.write(-1, b""))
        assert cli("predict", run, "--grid", "2", "-o", "values.csv", "--force")[0] == 1
    assert Path("values.csv").read_text() == "mine" and not list(Path().glob(".partial*"))
    assert cli("predict", run, "--grid", "2", "--derivatives=-u_x")[1].startswith("x,y,t,u,'-u_x\n")


def test_evaluate_against_a_reference_the_exact_solution_and_nothing(cli, run):
    solution = pmsm.load(run)
    z = np.array([[0, 1, 0], [0.5, 1, 0], [0, 1, 1.0]])
    true = solution.predict(z)[:, 0] + [0, 0.3, -0.4]
    np.savetxt("data.txt", np.c_[true, z], header="measured x y t")
    assert "--names u=COLUMN" in cli("evaluate", run, "--reference", "data.txt")[2]
    report = json.loads(cli("evaluate", run, "--reference", "data.txt", "--names", "u=measured", "--json")[1])
    assert (report["rel_l2"], report["linf"]) == pytest.approx((0.5 / np.linalg.norm(true), 0.4))
    assert [row["linf"] for row in report["by_time"]] == pytest.approx([0.3, 0.4])

    z = points_in(solution.problem, 50_000, seed=5).numpy()
    true = np.tanh(4 * (z[:, 0] + 0.5 * z[:, 1] - z[:, 2]))
    printed = cli("evaluate", run)[1].split()
    expected = np.linalg.norm(solution.predict(z)[:, 0] - true) / np.linalg.norm(true)
    assert float(printed[printed.index("rel_l2") + 1]) == pytest.approx(expected, rel=0.05)

    out = cli("evaluate", pmsm.solve(problem(exact=None), **TINY).run_dir)[1]
    assert "residual   equations" in out and "verdict" in out


@pytest.fixture(scope="module")
def waves(tmp_path_factory):
    """Two fields, a periodic axis and two networks."""
    return pmsm.solve(problem(WAVES), run_dir=tmp_path_factory.mktemp("waves"), **TINY | {"network.pieces": 2})


def test_onnxruntime_agrees_with_predict(cli, waves):
    assert cli("export", waves.run_dir, "-o", "waves.onnx")[0] == 0
    session = onnxruntime.InferenceSession("waves.onnx")
    for n in (1, 33):
        z = points_in(waves.problem, n).numpy()
        np.testing.assert_allclose(session.run(["fields"], {"points": z})[0], waves.predict(z), atol=1e-12)
    assert json.loads(session.get_modelmeta().custom_metadata_map["fields"]) == ["u", "v"]


def test_plain_torch_agrees_with_predict(cli, waves):
    assert cli("export", waves.run_dir, "-o", "waves.pt2")[0] == 0
    np.save("z.npy", z := points_in(waves.problem, 33).numpy())
    script = (
        "import sys; sys.modules['lightning_pmsm'] = None; import numpy, torch; "
        "network = torch.export.load('waves.pt2').module(); "
        "numpy.save('u.npy', network(torch.tensor(numpy.load('z.npy'))).detach().numpy())"
    )
    done = in_new_process([sys.executable, "-c", script])
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(np.load("u.npy"), waves.predict(z), atol=1e-12)


def test_a_vtk_reader_agrees_with_predict(cli, waves):
    assert cli("export", waves.run_dir, "-o", "waves.pvd", "--resolution", "6", "--frames", "3")[0] == 0
    frames = ElementTree.parse("waves.pvd").findall("Collection/DataSet")
    assert [float(frame.get("timestep")) for frame in frames] == [1, 1.5, 2]
    for frame in frames:
        reader = vtkXMLImageDataReader()
        reader.SetFileName(frame.get("file"))
        reader.Update()
        image = reader.GetOutput()
        z = [[*image.GetPoint(k)[:2], float(frame.get("timestep"))] for k in range(36)]
        values = np.stack([vtk_to_numpy(image.GetPointData().GetArray(name)) for name in "uv"], 1)
        np.testing.assert_allclose(values, waves.predict(z), atol=1e-12)
    assert cli("export", waves.run_dir, "-o", "waves.pvd")[0] == 2


def test_a_figure_shows_the_solution_on_the_chosen_slice_with_one_scale():
    made = find_problem("fokker_planck3d")
    solution = pmsm.PMSMModule(made, pmsm.configure(**TINY)).solution()
    figure = figures.KINDS["solution"](figures.View(solution, RunFolder(Path()), {"y": 0.4}, [0.1, 0.9]))
    left, right = (axes.images[0] for axes in figure.axes[:2])
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == ("x", "z") and left.norm is right.norm
    pixels = right.get_array()
    half = 2.1 / len(pixels) / 2
    assert pixels[0, -1] == pytest.approx(solution.predict([[2.1 - half, 0.4, half, 0.9]], extrapolate=True)[0, 0])


@pytest.mark.slow
def test_plot_animates_and_compares(cli, run, waves):
    assert cli("plot", run, "--kind", "animation")[0] == 0
    assert Image.open(run / "figures" / "animation.gif").n_frames == 6
    assert cli("plot", waves.run_dir, "--slice", "y=0.5", "-o", "pictures")[0] == 0
    assert len(list(Path("pictures").iterdir())) == 5
    assert cli("plot", run, run, "-o", "pictures")[0] == 0 and Path("pictures/comparison.png").exists()
    assert "exists" in cli("plot", run, "-o", "pictures")[2]
    assert "same coordinates and fields" in cli("plot", run, waves.run_dir)[2]
    assert "outside" in cli("plot", run, "--slice", "x=5")[2]


def test_samples_are_projected_in_many_dimensions():
    solution = pmsm.solve(find_problem("burgers6d").replace(time_step=0.6), **TINY)
    figure = figures.KINDS["samples"](figures.View(solution, RunFolder(solution.run_dir)))
    assert "projected" in figure.axes[0].get_title() and len(figure.axes[0].collections[0].get_offsets()) == 50


def test_a_long_title_stays_within_its_figure_and_is_never_read_as_tex():
    figure, _ = panels(1, 1, r"at v = 1, a $\bad{ name$ " * 12)
    figure.savefig("title.png")
    assert figure.texts[0].get_window_extent().width < figure.bbox.width
