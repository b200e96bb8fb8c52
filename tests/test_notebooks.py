"""Figures, labelled grids and typeset problems."""

import re
import sys
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest
import xarray
from helpers import FRONT, HEAT, ROOT, TINY, WAVES, fit, problem
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

import lightning_pmsm as pmsm
from lightning_pmsm.config.compose import options
from lightning_pmsm.config.problems import find_problem


@pytest.mark.slow
def test_the_example_notebook_runs_on_a_real_kernel(tmp_path, monkeypatch):
    for name in ("JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(name, str(tmp_path / "jupyter"))
    notebook = nbformat.read(ROOT / "examples" / "front.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, timeout=300).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    kinds = [kind for output in outputs for kind in output.get("data", {})]
    assert (kinds.count("text/latex"), kinds.count("image/png"), kinds.count("text/html")) == (1, 2, 1)
    printed = "".join(output.get("text", "") for output in outputs)
    assert "converged: True" in printed and "speed 0.158, in theory 0.158" in printed
    assert xarray.load_dataset(next(Path().glob("logs/*/*/front.nc")))["u_x"].shape == (401, 11)


def test_plot_gives_the_figure_that_was_asked_for_and_writes_nothing(run):
    solution, files = pmsm.load(run), sorted(run.rglob("*"))
    figure = solution.plot(times=np.array([0.25, 1]), field="u")
    assert isinstance(figure, Figure) and [axes.get_title() for axes in figure.axes[:2]] == ["t = 0.25", "t = 1"]
    corner = [[-1 + 1 / 140, 1 / 140, 0.25]]
    assert figure.axes[0].images[0].get_array()[0, 0] == pytest.approx(solution.predict(corner).item())
    assert solution.plot(slice={"y": 1}, times=0.5).axes[0].get_title() == "y = 1"
    assert all(isinstance(solution.plot(kind), Figure) for kind in ("error", "samples", "history"))
    assert sorted(run.rglob("*")) == files


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"kind": "solutions"}, "did you mean 'solution'"),
        ({"kind": "data"}, "needs a problem with data"),
        ({"times": [2]}, r"within \[0, 1\]"),
        ({"times": "soon"}, "finite number"),
        ({"field": "v"}, "unknown field"),
        ({"slice": {"z": 0}}, "unknown axis"),
        ({"slice": {"x": 3}}, "outside"),
        ({"slice": "x=0"}, "give axes with their values"),
        ({"marginal": ["x"]}, "name two axes"),
    ],
)
def test_a_bad_choice_of_figure_is_named(run, choice, message):
    with pytest.raises(pmsm.InputError, match=message):
        pmsm.load(run).plot(**choice)


def test_a_solution_without_a_folder_plots_what_needs_none():
    solution = fit(problem()).solution()
    assert solution.plot().axes and solution.on_grid(3)["u"].shape == (3, 3)
    with pytest.raises(pmsm.InputError, match="needs a run folder"):
        solution.plot("history")


def test_a_grid_holds_the_predictions_under_their_coordinates_and_survives_netcdf(run):
    solution = pmsm.load(run)
    grid = solution.on_grid(5, ["u", "laplacian(u)"], y=[0.5, 1.5, 2], t=0.25)
    assert dict(grid.sizes) == {"x": 5, "y": 3} and grid["t"] == 0.25
    expected = solution.derivatives([[-0.5, 1.5, 0.25]], ["u", "laplacian(u)"])[0]
    assert grid.sel(x=-0.5, y=1.5).to_dataarray().values == pytest.approx(expected)
    assert grid.attrs["budget"] == "smoke" and grid.attrs["error_estimate"] > 0
    grid.to_netcdf("grid.nc")
    xarray.testing.assert_identical(xarray.load_dataset("grid.nc"), grid)


def test_a_grid_is_empty_in_a_hole_and_keeps_greek_names(recwarn):
    keys = {"domain": {"x": [-1, 1], "y": [-1, 1]}, "without": {"hole": "x^2 + y^2 < 0.25"}, "fields": ["θ"]}
    plate = pmsm.Problem(**keys, equations="laplacian(θ) = 1", boundary={"all": "θ = 0"})
    pmsm.solve(plate, **TINY).on_grid(5).to_netcdf("plate.nc")
    assert np.argwhere(np.isnan(xarray.load_dataset("plate.nc")["θ"].values)).tolist() == [[2, 2]]
    assert not [warning for warning in recwarn if "outside" in str(warning.message)]


@pytest.mark.parametrize(
    ("arguments", "axes", "message"),
    [
        ((1,), {}, "at least 2"),
        ((10**5,), {}, "does not fit in memory"),
        ((), {"z": 0}, "unknown coordinate"),
        ((), {"x": [[0, 1]]}, "x must be"),
        ((), {"t": float("nan")}, "t must be"),
        ((3, "x"), {}, "is a coordinate"),
    ],
)
def test_a_bad_grid_is_named(run, arguments, axes, message):
    with pytest.raises(pmsm.InputError, match=message):
        pmsm.load(run).on_grid(*arguments, **axes)


def test_without_xarray_the_extra_is_named(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(pmsm.InputError, match=r"pip install xarray"):
        pmsm.load(run).on_grid()


def test_equations_are_typeset_as_they_are_meant():
    assert r"u_{t} &= 0.1 u_{xx} &&  \\ u &= \operatorname{sin}\left(3.14159 x\right)" in problem()._repr_latex_()
    assert r"u_{tt} &= u_{xx} + u_{yy} + v" in problem(WAVES)._repr_latex_()
    backward = HEAT | {"equations": "u_t + t*u_xx = 0", "terminal": "u = x", "initial": None, "exact": None}
    assert r"u_{t} &= - t u_{xx} &&  \\ u &= x && \text{at } t = 0.5" in problem(backward)._repr_latex_()


def test_names_never_become_commands():
    named = FRONT | {"name": r"\href{a}{b} $", "fields": ["theta2", "input"], "exact": None}
    keys = {"equations": ["theta2_t = input", "input_t = 0"], "initial": ["theta2 = 0", "input = x"]}
    text = problem(named | keys, boundary={"all": "free"})._repr_latex_()
    assert r"\theta_{2,t} &= \mathit{input}" in text and "href" not in text


@pytest.mark.parametrize("name", options("problem"))
def test_every_shipped_problem_gives_valid_tex(name):
    body = re.fullmatch(r"\$\$\\begin\{aligned\}(.*)\\end\{aligned\}\$\$", find_problem(name)._repr_latex_())[1]
    for row in body.replace("&", "").replace(r"\rlap", "").split(r" \\ "):
        assert MathTextParser("path").parse(f"${row}$").width > 0
