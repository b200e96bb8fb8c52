"""An export agrees with predict to the last digits, or is refused and leaves nothing behind."""

import errno
import os
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from helpers import CONTROLLED, in_new_process, points_in, problem
from torch import nn

import lightning_pmsm as pmsm
from lightning_pmsm.geometry.portable import from_text
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.results.export import graphs, onnx_operators
from lightning_pmsm.results.export.onnx_operators import Float64Operators
from lightning_pmsm.symbolic.algebra import FUNCTIONS

NOTCHED = {
    "domain": {"x": [-1, 1], "y": [-1, 1]},
    "without": {"notch": "x > 0 and y < 0"},
    "equations": "laplacian(u) = -1",
    "boundary": {"all": "u = 0", "notch": "u = 0"},
}


class Function(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.forward = function


@pytest.mark.parametrize("name", sorted(onnx_operators._REWRITTEN.keys() & FUNCTIONS))
def test_a_rewritten_function_keeps_its_digits(name):
    sizes = np.r_[0, np.logspace(-300, 300, 61), np.linspace(0, 30, 3001), np.inf, np.nan]
    x, function = torch.from_numpy(np.r_[sizes, -sizes]), FUNCTIONS[name].evaluate
    tolerance = 1e-13 if name == "erfc" else 2e-15  # Its tail has the rounding of x² in an exponent.
    rewritten = Float64Operators(Function(function))(x)
    torch.testing.assert_close(rewritten, function(x), rtol=tolerance, atol=1e-300, equal_nan=True)


def test_the_rewritten_atan2_is_right_in_every_quadrant_and_on_the_axes():
    z = torch.cartesian_prod(*[torch.tensor([-3.0, -0.2, 0.0, 0.5, 7.0], dtype=torch.float64)] * 2)
    rewritten = Float64Operators(Function(lambda z: torch.atan2(z[:, 0], z[:, 1])))(z)
    np.testing.assert_allclose(rewritten, np.arctan2(*z.numpy().T), rtol=2e-15)


@pytest.mark.slow
def test_onnxruntime_runs_every_function_of_the_language_in_float64():
    formulas = [f"{name}(0.7*x0 + t + 0.1)" for name in FUNCTIONS if name != "positive"]
    formulas += ["max(x0, 0.1) + min(0.3, t)", "where(x0 > 0.3, log(x0 - 0.3), 0.7)", "1/(1 + exp(x0/0.002))"]
    formulas += [
        "sech(30*x0)",
        "atan2(t, x0 - 0.5)",
        "x0^0.3 + x0^t + 1/x0^3",
        "(x0 + 1e-10)*1.000001",
        "(1e-60*x0)^0.1",
    ]
    operators, z = [from_text((formula,), 1) for formula in formulas], points_in(problem())
    network = Function(lambda points: torch.cat([operator(points) for operator in operators], 1))
    content = graphs._onnx_model(network, z, {})
    (values,) = onnxruntime.InferenceSession(content).run(None, {"points": z.numpy()})
    np.testing.assert_allclose(values, network(z), rtol=1e-12)


@pytest.mark.slow
def test_a_shape_with_a_corner_is_exported(cli):
    made = pmsm.Problem(**NOTCHED)
    solution = pmsm.solve(made, trainer={"max_steps": 2}, **CONTROLLED)
    assert any("atan" in formula.text for formula in solution.network.networks[0].features.formulas)
    assert cli("export", solution.run_dir, "-o", "u.onnx")[0] == 0
    z = np.r_[made.box.points(50, made.span, Random(0)), [[0, 0], [1, 0], [0, -1]]]
    (values,) = onnxruntime.InferenceSession("u.onnx").run(None, {"points": z})
    np.testing.assert_allclose(values, solution.predict(z, extrapolate=True), rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "function", "reason"),
    [
        ("u.onnx", lambda z: z[:, :1].asinh(), "onnxruntime cannot run this solution"),
        ("u.pt2", lambda z: z[:, :1] * 2, "the exported u differs from predict"),
    ],
)
def test_a_graph_that_fails_or_disagrees_is_refused(cli, run, monkeypatch, name, function, reason):
    traced = graphs._traced
    monkeypatch.setattr(graphs, "_traced", lambda _, points: traced(Function(function), points))
    code, _, error = cli("export", run, "-o", name)
    assert code == 2 and reason in error and list(Path().iterdir()) == [Path(run.name)]


def test_a_late_failure_leaves_the_earlier_series(cli, run, monkeypatch):
    """Some file systems report a full disk only at a flush. Here that is the one after both frames."""

    def flush(_):
        flushes.append(1)
        if len(flushes) == 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    def files():
        return {path: path.is_file() and path.read_bytes() for path in Path("out").rglob("*")}

    Path("out").mkdir()
    assert cli("export", run, "-o", "out/u.pvd", "--resolution", "3", "--frames", "3")[0] == 0
    earlier, flushes = files(), []
    monkeypatch.setattr(os, "fsync", flush)
    code, _, error = cli("export", run, "-o", "out/u.pvd", "--resolution", "4", "--frames", "2", "--force")
    assert code == 1 and "u.pvd: No space left" in error and files() == earlier


ON_A_FULL_DISK = """
import resource, sys
from lightning_pmsm.cli.main import main
sys.dont_write_bytecode = True
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
run = sys.argv[1]
commands = [["export", run, "-o", f"out/u.{suffix}"] for suffix in ("pt2", "onnx", "pvd")]
commands += [["predict", run, "--grid", "9", "-o", f"out/u.{suffix}"] for suffix in ("csv", "npz")]
print([main(words) for words in commands])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_every_writer_reports_a_full_disk(run):
    Path("out").mkdir()
    done = in_new_process([sys.executable, "-c", ON_A_FULL_DISK, run])
    assert (done.returncode, done.stdout) == (0, "[1, 1, 1, 1, 1]\n"), done.stderr
    suffixes = ("pt2", "onnx", "pvd", "csv", "npz")
    assert done.stderr.splitlines() == [f"error: out/u.{suffix}: File too large" for suffix in suffixes]
    assert not list(Path("out").iterdir())
