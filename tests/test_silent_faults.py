"""Inputs and surroundings that could give a wrong answer without a word."""

import json
import os
import shutil
import sys
import warnings
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import HEAT, ROOT, SMALL, TINY, in_new_process, problem, problem_file, weights

import lightning_pmsm as pmsm
from lightning_pmsm.analysis.posedness import is_ill_posed
from lightning_pmsm.results.loading import restored_problem


@pytest.mark.parametrize(
    "changes",
    [
        {"definitions": {"k": "1.5 + sign(x - 0.4)/2"}, "equations": "u_t = -diff(k*u_xx, x, 2)"},
        {"definitions": {"k": "1.5 + sign(x - 0.4)/2"}, "equations": "u_t = k*u_xx + diff(k*u_x, x)"},
        {"definitions": {"k": "1e-9*(1 + 1e-3*sign(x - 0.4))"}, "equations": "u_t = k*u_xx + k_x*u_x"},
        {"equations": "u_t = diff((2 + sign(u - 273))*u_x, x)"},
        {"equations": "u_t = diff((2 + sign(u - 1e-7))*u_x, x)"},
        {"equations": "u_t = laplacian(abs(u))"},
        {"equations": "u_t = laplacian(max(u - 1, 0))"},
        {"equations": "diff((2 + sign(t - 0.2))*u, t) = u_xx"},
        {"equations": "u_t + diff(sign(sin(20*x))*u, x) = 0"},
    ],
)
def test_a_derivative_that_would_lose_a_delta_is_refused(cli, changes):
    code, _, error = cli("check", problem_file(**changes))
    assert code == 2 and "delta" in error and "tanh" in error


@pytest.mark.parametrize(
    "equation",
    [
        "u_t = (2 + sign(x - 0.4))*u_xx",
        "u_t = diff((2 + sign(t - 0.2))*u_x, x)",
        "u_t = diff((2 + sign(x + 5))*u_x, x)",
        "u_t = diff((1 + abs(x - 0.4))*u_x, x)",
        "u_t = diff(abs(u_x)*u_x, x)",
        "u_t + diff(sign(u)*u^2, x) = 0",
        "u_t = laplacian(abs(u)^3)",
        "u_t = laplacian(abs(u)^1.5)",
        "u_t = laplacian(max(u, 1e-9)^2)",
        "u_t = u_xx + diff(max(x - 0.5, 0)^2, x, 2)",
    ],
)
def test_a_switch_that_loses_nothing_is_accepted(equation):
    assert len(problem(equations=equation).equations) == 1


@pytest.mark.parametrize(
    "changes",
    [
        {"definitions": {"k": "1e-9*(1 + 1e-3*sign(x - 0.4))"}, "equations": "u_t = diff(k*u_x, x)"},
        {"equations": "u_t = u_xx + diff(abs(x - 0.5), x, 2)"},
    ],
)
def test_a_delta_that_diffusion_balances_becomes_an_interface(changes):
    assert len(problem(**changes).interfaces) == 1


def test_a_saved_problem_with_a_lost_delta_still_opens():
    with pytest.warns(UserWarning, match="another equation"):
        assert restored_problem(HEAT | {"equations": "u_t = diff((2 + sign(u - 0.4))*u_x, x)"}, None).fields == ("u",)


def test_a_released_run_that_lacks_an_interface_says_so():
    folder = shutil.copytree(ROOT / "tests/fixtures/run_format_1", Path("old"))
    checkpoint = torch.load(folder / "checkpoints/last.ckpt")
    checkpoint["solution"]["problem"]["equations"] = "u_t = diff((2 + sign(x - 0.4))*u_x, x)"
    torch.save(checkpoint, folder / "checkpoints/last.ckpt")
    with pytest.warns(UserWarning, match="did not keep the flux continuous"):
        assert np.isfinite(pmsm.load(folder).predict([[0.5, 0.1]])).all()


def interpolated(x):
    return torch.as_tensor(np.interp(x.detach(), [0, 0.5, 1], [1, 3, 2]))


@pytest.mark.parametrize(
    "function",
    [
        interpolated,
        lambda x: 300 + x + 0.1 * x.detach(),
        lambda x: torch.where(x < 0.37, 1.0, 2.0),
        lambda x: 1 + x + 0.01 * (x > 0.6),
        lambda x, t: 1 + (x * t).detach().float(),
    ],
)
def test_a_python_definition_with_a_false_derivative_is_refused(function):
    with pytest.raises(pmsm.InputError, match=r"definitions\.k: its derivative in x by autograd disagrees"):
        problem(definitions={"k": function}, equations="u_t = diff(k*u_x, x)")
    assert problem(definitions={"k": function}, equations="u_t = k*u_xx").fields == ("u",)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: 2 + torch.tanh((x - 0.3) / 1e-4),
        lambda x: 1 + (x - 0.3).abs(),
        lambda x: (x - 0.3).clamp_min(0),
        lambda x: x.sqrt(),
        lambda x: 2 + torch.sin(300 * x),
        lambda x: 2 + torch.sin(3 * x.float()),
        lambda t: 1 + t,
    ],
)
def test_a_steep_or_kinked_python_definition_is_accepted(function):
    assert problem(definitions={"k": function}, equations="u_t = diff(k*u_x, x)").fields == ("u",)


def test_a_stopped_run_warns_of_times_that_it_never_reached():
    stopped = pmsm.solve(problem(), trainer={"max_epochs": 3}, **TINY)
    for solution, reached in (
        (pmsm.load(stopped.run_dir), 0.25),
        (pmsm.load(ROOT / "tests/fixtures/run_format_1"), 0.4375),
    ):
        with pytest.warns(UserWarning, match=f"1 of 2 points lie after t = {reached}"):
            solution.predict([[0.5, 0.1], [0.5, 0.5]])
        with warnings.catch_warnings(action="error"):
            solution.predict([[0.5, reached]])


TWO_FIELDS = {"fields": ["u", "v"], "initial": ["u = sin(pi*x)", "v = 0"], "exact": None}
SECOND_ORDER = {"initial": ["u = sin(pi*x)", "u_t = 0"]}


@pytest.mark.parametrize(
    ("changes", "ill_posed"),
    [
        ({"equations": "u_t = -0.1*u_xx"}, True),
        ({"equations": "u_t + 1e-6*u_xx + u_x = 0"}, True),
        ({"equations": "u_t = (0.25 - t)*u_xx"}, True),
        ({"equations": "u_t = u_xx + 1e-4*u_xxxx"}, True),
        ({"equations": "u_tt + u_xx = 0", **SECOND_ORDER}, True),
        ({"equations": ["u_t = u_xx + 3*v_xx", "v_t = v_xx + 3*u_xx"], **TWO_FIELDS}, True),
        ({"equations": ["u_t = -v_x", "v = u_x"], **TWO_FIELDS}, True),
        ({"equations": "u_t = 0.1*u_xx + 1000*u"}, False),
        ({"equations": "u_t + u*u_x + u_xx + 1e-4*u_xxxx = 0"}, False),
        ({"equations": "u_t + u*u_x + u_xxx = 0"}, False),
        ({"equations": "u_t = diff(u*u_x, x)"}, False),
        ({"equations": "u_t = u*(1 - u)"}, False),
        ({"equations": "u_tt = u_xx", **SECOND_ORDER}, False),
        ({"equations": ["u_t = -v_xx", "v_t = u_xx"], **TWO_FIELDS}, False),
        ({"equations": ["u_t = v_xx", "v = u^3 - u - 1e-4*u_xx"], **TWO_FIELDS}, False),
    ],
)
def test_ever_faster_growth_of_fine_ripples_is_found(changes, ill_posed):
    assert is_ill_posed(problem(**changes)) == ill_posed


def test_a_network_that_strays_past_the_end_of_a_diffusion_is_no_sign_of_ill_posedness():
    porous, network = problem(equations="u_t = (u^2)_xx", exact=None), torch.nn.Linear(2, 1).double()

    def ill_posed(floor):
        network.forward = lambda z: (z[:, :1] - 0.95).relu() ** 3 / 0.05**3 + floor
        return is_ill_posed(porous, network)

    assert not ill_posed(-1e-3) and ill_posed(-0.1)


def test_a_backward_diffusion_is_called_ill_posed(cli):
    path = problem_file(equations="u_t = -0.1*u_xx", exact=None)
    assert "ill posed" in cli("check", path)[2]
    code, out, error = cli("train", path, "budget=smoke", "figures=false", "run_dir=r")
    assert code == 0 and "ill posed" in error and "ill posed" in out and "NOT converged" in out
    assert pmsm.load("r").summary["verdict"]["trusted_until"] == 0


def test_a_stray_slurm_checkpoint_is_not_loaded(monkeypatch):
    other = pmsm.solve(problem(), seed=1, **TINY)
    alone = weights(pmsm.solve(problem(), **TINY))
    shutil.copy(other.run_dir / "checkpoints" / "last.ckpt", "hpc_ckpt_1.ckpt")
    slurm = {"NTASKS": 1, "JOB_NAME": "job", "JOB_ID": 7, "PROCID": 0, "LOCALID": 0, "NODEID": 0}
    for name, value in slurm.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert torch.equal(weights(pmsm.solve(problem(), **TINY)), alone)


ASK_WANDB = """
import json, pathlib, wandb
from lightning_pmsm.results.folder import RunFolder
from lightning_pmsm.runs.loggers import _wandb_mode
first = _wandb_mode(False, RunFolder(pathlib.Path("run")))
wandb.teardown()
with open("wandb/settings", "a") as settings:
    settings.write("mode = offline\\n")
print(json.dumps([first, _wandb_mode(False, RunFolder(pathlib.Path("run")))]))
"""


@pytest.mark.slow
def test_wandb_is_asked_for_its_mode_and_login(tmp_path):
    """The key is in W&B's settings file, where only W&B looks. No run is started, and the host is a closed port."""
    Path("wandb").mkdir()
    Path("wandb/settings").write_text(f"[default]\napi_key = {'0' * 40}\n")
    environment = {name: value for name, value in os.environ.items() if not name.startswith("WANDB")}
    environment |= {"WANDB_BASE_URL": "http://127.0.0.1:9", "WANDB_ERROR_REPORTING": "false", "HOME": str(tmp_path)}
    done = in_new_process([sys.executable, "-c", ASK_WANDB], env=environment)
    assert json.loads(done.stdout) == ["online", "offline"], done.stderr


PLANE = {"domain": {"x": [0, 10], "y": [0, 1]}, "definitions": {"q": "(x - 3)^2 + (y - 0.4)^2"}, "boundary": "u = 0"}


@pytest.mark.parametrize(
    ("source", "refused"),
    [
        ("1e-9/q", True),
        ("1/(x^2 - 6*x + 9)", True),
        ("1/(1 + cos(x))", True),
        ("1/sqrt(q)", False),
        ("1/(q + 1e-12)", False),
        ("sin(q)/q", False),
        ("(1 - u)/q", False),
    ],
)
def test_a_source_without_an_integral_is_refused_even_if_no_sign_changes(source, refused):
    with pytest.raises(pmsm.InputError, match="not finite at x = ") if refused else nullcontext():
        problem(PLANE, equations=f"laplacian(u) = {source}")


@pytest.mark.parametrize(("lowest", "interfaces"), [(-1, 1), (0.5, 0)])
def test_the_flux_is_continuous_across_the_jump_of_an_angle(lowest, interfaces):
    keys = {"domain": {"x": [lowest, 1], "y": [-1, 1]}, "without": {"hub": "x^2 + y^2 < 0.4"}, "boundary": "u = x"}
    assert len(problem(keys, equations="div((4 + atan2(y, x))*grad(u)) = 0").interfaces) == interfaces


def test_an_answer_on_which_the_equation_is_undefined_is_not_converged():
    """The solution reaches zero near t = 1, and does not go on."""
    draining = pmsm.Problem(time=[0, 1.2], equations="u_t = -1 + sqrt(u)/1000", initial="u = 1")
    verdict = pmsm.solve(draining, **SMALL | {"tolerance": 3e-2, "budget.work": 20}).summary["verdict"]
    assert not verdict["converged"] and "undefined" in verdict["cause"]
