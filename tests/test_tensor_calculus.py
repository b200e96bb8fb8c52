"""The operators on vectors and tensors, against differences of the same fields in Cartesian space."""

import itertools

import numpy as np
import pytest
import sympy

from lightning_pmsm.symbolic.curvilinear import CoordinateSystem
from lightning_pmsm.symbolic.parser import Parser
from lightning_pmsm.symbolic.values import components

STEP = 1e-3
POINT = np.array([0.7, 0.5, 0.9])
SYSTEMS = [
    ("cartesian", "x y z", ""),
    ("cartesian", "x y", ""),
    ("polar", "r phi", ""),
    ("polar", "phi r", ""),
    ("polar", "r", "phi"),
    ("cylindrical", "r phi z", ""),
    ("cylindrical", "r z phi", ""),
    ("cylindrical", "r z", "phi"),
    ("cylindrical", "z r", "phi"),
    ("cylindrical", "r phi", "z"),
    ("cylindrical", "r", "phi z"),
    ("spherical", "r theta phi", ""),
    ("spherical", "r theta", "phi"),
    ("spherical", "r", "theta phi"),
]


def chart(system, point):
    """The value and the unit vector of each coordinate at a Cartesian point."""
    x, y, z = point
    ex, ey, ez = np.eye(3)
    if system == "cartesian":
        return {"x": (x, ex), "y": (y, ey), "z": (z, ez)}
    outward = point * [1, 1, system == "spherical"]
    er, ephi = outward / np.linalg.norm(outward), np.array([-y, x, 0]) / np.hypot(x, y)
    found = {"r": (np.linalg.norm(outward), er), "phi": (np.arctan2(y, x), ephi)}
    return found | ({"theta": (np.arccos(er[2]), np.cross(ephi, er))} if system == "spherical" else {"z": (z, ez)})


def slopes(field):
    """The Cartesian gradient by differences of fourth order, with the direction as the last index."""
    weights = {-2: 1, -1: -8, 1: 8, 2: -1}
    return lambda p: (
        np.stack([sum(w * field(p + k * STEP * e) for k, w in weights.items()) for e in np.eye(3)], -1) / (12 * STEP)
    )


def divergence(field):
    return lambda p: np.trace(slopes(field)(p), axis1=-2, axis2=-1)


def curl(field):
    return lambda p: (slopes(field)(p).T - slopes(field)(p))[[1, 2, 0], [2, 0, 1]]


class Space:
    """A scalar f, vectors U and W, and a tensor A with the symmetry of a system."""

    def __init__(self, system, axes, left_out):
        self.system, self.axes = system, tuple(axes.split())
        self.directions = [*self.axes, *left_out.split()]
        self.parser = Parser.of(self.axes)
        self.parser.system = CoordinateSystem(self.axes, system)
        random, count = np.random.default_rng(0), len(self.axes)

        def formula():
            return "sin(1" + "".join(f" + {random.uniform(0.3, 1.5):.2f}*{axis}" for axis in self.axes) + ")"

        hoop, indices = formula(), range(len(self.directions))
        rows = [[formula() if max(i, j) < count else hoop if i == j else 0 for j in indices] for i in indices]
        vectors = {name: [formula() for _ in self.axes] for name in "UW"}
        for name, value in {"f": formula(), "A": rows, **vectors}.items():
            self.parser.declare(name, self.parser.definition(value))

    def field(self, text, along=None):
        """A formula as a function of Cartesian points, with Cartesian components. A number may lie `along` an axis."""
        found = components(self.parser.value(text))
        plain = [
            e.replace(lambda e: e.is_Function, lambda e: getattr(sympy, e.name[:-1])(*e.args)) for e in found.values()
        ]
        numbers = sympy.lambdify(sympy.symbols(self.axes), plain, "math", docstring_limit=0)

        def at(point):
            place, total = chart(self.system, point), 0
            for index, size in zip(found, numbers(*(place[axis][0] for axis in self.axes)), strict=True):
                for name in [along] if along else [self.directions[k - 1] for k in index]:
                    size = np.multiply.outer(size, place[name][1])
                total += size
            return np.asarray(total)

        return at

    def require(self, expected, along=None):
        for text, value in expected.items():
            np.testing.assert_allclose(self.field(text, along)(POINT), value, atol=1e-7, err_msg=text)


@pytest.mark.parametrize(("system", "axes", "left_out"), SYSTEMS)
def test_the_operators_are_those_of_cartesian_space(system, axes, left_out):
    space = Space(system, axes, left_out)
    f, U, W, A = map(space.field, "fUWA")
    expected = {
        "grad(f)": slopes(f),
        "grad(U)": slopes(U),
        "grad(A)": slopes(A),
        "grad(grad(f))": slopes(slopes(f)),
        "div(U)": divergence(U),
        "div(A)": divergence(A),
        "div(f*identity)": slopes(f),
        "div(outer(U, W))": divergence(lambda p: np.outer(U(p), W(p))),
        "laplacian(f)": divergence(slopes(f)),
        "laplacian(U)": divergence(slopes(U)),
        "laplacian(A)": divergence(slopes(A)),
        "trace(grad(U))": divergence(U),
        "dot(grad(U), W)": lambda p: slopes(U)(p) @ W(p),
        "dot(grad(A), W)": lambda p: slopes(A)(p) @ W(p),
        "dot(W, A)": lambda p: W(p) @ A(p),
        "dot(A, transpose(grad(U)))": lambda p: A(p) @ slopes(U)(p).T,
    }
    space.require({text: field(POINT) for text, field in expected.items()})


@pytest.mark.parametrize(("system", "axes", "left_out"), [row for row in SYSTEMS if " " in row[1]])
def test_curl_and_cross_are_right_handed_and_with_two_axes_a_number_lies_along_the_third(system, axes, left_out):
    space = Space(system, axes, left_out)
    third = next((name for name in chart(system, POINT) if name not in space.axes), None)
    U, W = map(space.field, "UW")
    space.require({"curl(U)": curl(U)(POINT), "cross(U, W)": np.cross(U(POINT), W(POINT))}, third)
    space.require({"curl(curl(U))": curl(curl(U))(POINT), "cross(curl(U), W)": np.cross(curl(U)(POINT), W(POINT))})


def test_on_a_sphere_a_rotation_has_no_strain_and_its_laplacian_is_minus_itself():
    space = Space("spherical", "theta phi", "")
    turn = "[-sin(phi), -cos(theta)*cos(phi)]"  # about the x axis
    space.require({f"grad({turn}) + transpose(grad({turn}))": 0, f"laplacian({turn}) + {turn}": 0})
    space.require({f"curl({turn}) - 2*sin(theta)*cos(phi)": 0, f"curl(sin(theta)*cos(phi)) - {turn}": 0})


def test_indices_count_from_one_and_the_hoop_comes_last():
    space = Space("cylindrical", "r z", "phi")
    expected = {f"grad(U)[{i}][{j}]": f"diff(U[{i}], {'rz'[j - 1]})" for i, j in itertools.product((1, 2), repeat=2)}
    expected |= {"grad(U)[3][3]": "U[1]/r", "grad(U)[2]": "grad(U[2])", "trace(identity)": "3", "identity[3][3]": "1"}
    expected |= {"U_z[1]": "U[1]_z", "A_r[1][2]": "(A[1][2])_r", "[[1, 2], [3, 4]][2][1]": "3", "[U, W][2]": "W"}
    space.require({text: space.field(meaning)(POINT) for text, meaning in expected.items()})
