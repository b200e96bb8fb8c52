"""Figures for a report, the page of a body, and vectors in ParaView, on closed forms that stand in for a network."""

import base64
import json
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from helpers import exactly_solved, problem
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLImageDataReader

from lightning_pmsm.results import figures
from lightning_pmsm.results.export.files import export_vtk
from lightning_pmsm.results.figures import body
from lightning_pmsm.results.vectors import vectors_of

PLANE = {"domain": {"x": [0, 10], "y": [0, 1]}, "fields": ["U"], "vectors": ["U"], "boundary": "U = 0"}
NAVIER = "laplacian(U) + 2*grad(div(U))"
MIXED = {"fields": ["U", "p"]}
IN_TIME = {"time": [0, 1], "initial": "U = 0"}
APART = {"vectors": None, "boundary": ["u = 0", "v = 0"]}
STOKES = MIXED | {"equations": ["laplacian(U) = grad(p)", "div(U) = 0"]}
BLOCK = {"domain": {"x": [0, 4], "y": [0, 1], "z": [0, 1]}, "equations": "laplacian(u) = 0", "boundary": "u = x"}


@pytest.fixture(autouse=True)
def _few_nodes(monkeypatch):
    monkeypatch.setattr(body, "_NODES", 3000)
    monkeypatch.setattr(body, "_NODES_IN_TIME", 3000)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"equations": f"{NAVIER} = [0, 1]"}, ("U", True)),
        (IN_TIME | {"equations": f"U_tt + U_t = {NAVIER}", "initial": ["U = 0", "U_t = 0"]}, ("U", True)),
        (IN_TIME | {"equations": f"U_t = {NAVIER}"}, ("U", False)),
        (STOKES, ("U", False)),
        (STOKES | {"units": {"U": "mm"}}, ("U", True)),
        (MIXED | {"equations": ["laplacian(U) = grad(p)", "div(U) = -p/1000"]}, ("U", True)),
        (MIXED | {"equations": [f"{NAVIER} = grad(p)", "div((1 + p)*U) = 0"]}, ("U", False)),
        ({"equations": "laplacian(U) = [0, 1]"}, ("U", False)),
        (
            APART | {"fields": ["v", "u"], "equations": ["3*u_xx + u_yy + 2*v_xy = 0", "v_xx + 3*v_yy + 2*u_xy = 1"]},
            ("(u, v)", True),
        ),
        (
            APART
            | {"fields": ["p", "u", "v"], "equations": ["laplacian(u) = p_x", "laplacian(v) = p_y", "u_x + v_y = 0"]},
            ("(u, v)", False),
        ),
        (APART | {"fields": ["u", "v"], "equations": ["laplacian(u) = v", "laplacian(v) = u"]}, None),
    ],
)
def test_the_equations_tell_a_displacement_from_a_flow(keys, expected):
    found = [(vector.name, vector.is_displacement) for vector in vectors_of(problem(PLANE, **keys))]
    assert found == ([expected] if expected else [])


def test_a_strip_is_drawn_to_scale_and_deformed_by_the_stated_factor():
    keys = {"name": r"$\bad{ strip$", "equations": f"{NAVIER} = 0", "exact": "U = [0, -0.06*x^2]"}
    figure = exactly_solved(problem(PLANE, units={"x": "m", "y": "m", "U": "mm"}, **keys)).plot()
    figure.savefig("strip.png")
    shape, component = figure.axes[:2]
    assert figure.get_suptitle() == keys["name"] and shape.get_title() == "displacement × 200"
    assert shape.collections[0].get_coordinates()[..., 1].min() == pytest.approx(-200 * 6e-3, abs=0.02)
    assert component.bbox.width / component.bbox.height == pytest.approx(10)
    assert {axes.get_xlabel() for axes in figure.axes} == {"x (m)", "|U| (mm)", "U1 (mm)", "U2 (mm)"}


def test_the_streamlines_of_a_rotation_in_polar_coordinates_are_circles():
    keys = {"coordinates": "polar", "domain": {"r": [1, 2], "phi": [0, "2*pi"]}, "exact": ["U = [0, r]", "p = 0"]}
    made = problem(PLANE | STOKES, boundary={"r": "U = 0", "phi": "periodic"}, **keys)
    lines = exactly_solved(made).plot(field="U").axes[0].collections[0].get_segments()
    assert len(lines) > 3 and max(np.ptp(np.hypot(*line.T)) for line in lines) < 0.03


@pytest.mark.parametrize(
    ("keys", "caption"),
    [({"units": {"x": "m", "y": "m/s"}}, ""), ({"domain": {"x": [0, 900], "y": [0, 1]}}, "not to scale")],
)
def test_unlike_axes_and_very_slender_planes_are_stretched(keys, caption):
    made = problem(BLOCK | {"domain": PLANE["domain"], "exact": "u = x"}, **keys)
    axes = exactly_solved(made).plot().axes[0]
    assert (axes.get_aspect(), axes.get_title()) == ("auto", caption)


class Page(HTMLParser):
    """The tags of the page that a solution's figures come with, and the text in each."""

    def __init__(self, solution):
        super().__init__()
        self.tags, self.texts = [], {}
        (path,) = figures.draw(solution.view(), ["body"], Path("figures"))
        self.feed(path.read_text(encoding="utf-8"))
        self.content = json.loads(self.texts["content"])

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        if self.tags:
            self.texts.setdefault(self.tags[-1][1].get("id", self.tags[-1][0]), data)


def unpacked(*arrays):
    levels = [np.frombuffer(base64.b64decode(array["levels"]), "<u2") for array in arrays]
    columns = [a["low"] + (a["high"] - a["low"]) * (n / 65534) for a, n in zip(arrays, levels, strict=True)]
    return np.where(np.array(levels) == 65535, np.nan, columns)


def test_the_page_has_the_body_on_its_walls_at_each_time():
    cuts = {"notch": "y > 0.37 and z > 0.61", "ball": "(x - 1 - t)^2 + y^2 + z^2 < 0.09"}
    keys = {"time": [0, 1], "equations": "u_t = laplacian(u)", "initial": "u = x", "exact": "u = x + y*t - z"}
    frames = Page(exactly_solved(problem(BLOCK, without=cuts, **keys))).content["frames"]
    for t, frame in zip(np.linspace(0, 1, 11), frames, strict=True):
        x, y, z, inside, u = unpacked(*frame["places"], frame["inside"], *frame["values"])
        shown = np.isfinite(u)
        np.testing.assert_allclose(u[shown], (x + y * t - z)[shown], atol=2e-4)
        depth = np.maximum(np.minimum(y - 0.37, z - 0.61), 0.3 - np.sqrt((x - 1 - t) ** 2 + y**2 + z**2))
        assert (depth[inside == 1] < 1e-4).all() and np.abs(depth[shown & (inside == 0)]).max() < 3e-4


def test_the_page_deforms_a_pipe_along_its_radius():
    keys = {"coordinates": "cylindrical", "domain": {"r": [1, 2], "phi": [0, 3], "z": [0, 4]}}
    made = problem(PLANE, equations=f"{NAVIER} = 0", exact="U = [1e-3*r, 0, 0]", **keys)
    content = Page(exactly_solved(made)).content
    places, shifts = (unpacked(*content["frames"][0][key]) for key in ("places", "shifts"))
    np.testing.assert_allclose(shifts, places * [[1e-3], [1e-3], [0]], atol=1e-6)
    assert content["magnification"] == [200, 200] and content["fields"] == ["|U|", "U1", "U2", "U3"]


def test_a_users_text_stays_text_and_the_page_asks_for_nothing():
    text = "</script></title><img src=x><!--"
    page = Page(exactly_solved(problem(BLOCK, exact="u = x", name=f"{text} $content", units={"u": text})))
    assert page.texts["title"] == page.content["title"] == f"{text} $content"
    assert page.content["fields"] == [f"u ({text})"] and [tag for tag, _ in page.tags].count("script") == 2
    assert {given[key] for _, given in page.tags for key in ("src", "href") if key in given} == {"data:,"}


def test_a_body_needs_three_axes(cli, run):
    assert "three space axes" in cli("plot", run, "--kind", "body")[2] and not list(run.glob("figures/*.html"))


SPHERE = {"coordinates": "spherical", "domain": {"r": [1, 2], "theta": [0.2, 3], "phi": [0, 6]}}
AXIAL = {"coordinates": "spherical", "domain": {"r": [1, 2], "theta": [0.2, 3]}}


@pytest.mark.parametrize(
    ("keys", "potential", "fixed", "expected"),
    [
        ({}, "x*y", {}, lambda x, y, z: [y, x, z]),
        ({"domain": BLOCK["domain"]}, "x*z + 5*y", {"y": 0.5}, lambda x, y, z: [y, x, z + 5]),
        (SPHERE, "r^2*sin(theta)*cos(phi)*cos(theta) + r*sin(theta)*sin(phi)", {}, lambda x, y, z: [z, 1 + 0 * y, x]),
        (AXIAL, "r^2/2 + r*cos(theta)", {}, lambda x, y, z: [x, y + 1, z]),
    ],
    ids=["plane", "slice", "sphere", "both halves of a cut"],
)
def test_paraview_gets_a_cartesian_vector(keys, potential, fixed, expected):
    made = problem(PLANE, equations="laplacian(U) = 0", exact=f"U = grad({potential})", **keys)
    export_vtk(exactly_solved(made), Path("u.pvd"), made.fields, fixed, 8, 1, False)
    reader = vtkXMLImageDataReader()
    reader.SetFileName("u_frames/0000.vti")
    reader.Update()
    image = reader.GetOutput()
    found = vtk_to_numpy(image.GetPointData().GetVectors())
    places, shown = np.array([image.GetPoint(k) for k in range(len(found))]), np.isfinite(found[:, 0])
    assert image.GetPointData().GetVectors().GetName() == "U" and shown.sum() > 10
    np.testing.assert_allclose(found[shown], np.transpose(expected(*places[shown].T)), atol=1e-4)
