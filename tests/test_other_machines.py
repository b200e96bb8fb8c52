"""What can be shown here of Windows and of Apple's MPS, by imitating how they differ."""

import errno
import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import FRONT, HEAT, ROOT, TINY, mostly_slow, problem
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import lightning_pmsm as pmsm
from lightning_pmsm import files
from lightning_pmsm.results.folder import RunFolder
from lightning_pmsm.training.module import SolverModule


class WithoutFloat64(TorchFunctionMode):
    """Marks all that is computed from a marked tensor, until it is moved to the CPU, and refuses it float64."""

    calls = 0

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **keywords or {})
        given = [leaf for leaf in tree_leaves((arguments, keywords)) if isinstance(leaf, torch.Tensor)]
        name = getattr(function, "__name__", "")
        if not any(hasattr(tensor, "on_mps") for tensor in given):
            return result
        if name == "cpu" or (name == "to" and "cpu" in map(str, arguments[1:2])):
            return result.clone()
        if name == "to" and len(given) == 2 and not hasattr(given[1], "on_mps"):
            return result.clone()
        self.calls += 1
        for tensor in tree_leaves(result):
            if isinstance(tensor, torch.Tensor) and not (name == "copy_" and tensor is given[0]):
                assert tensor.dtype != torch.float64, f"{name} asks the device for float64"
                tensor.on_mps = True
        return result


def test_the_imitation_of_mps_notices_float64():
    marked = torch.ones(2)
    marked.on_mps = True
    with WithoutFloat64():
        assert (2 * marked).cpu().double().sum() == 4
        with pytest.raises(AssertionError, match="double asks"):
            (2 * marked).double().cpu()


WITH_A_TABLE_AND_A_HOLE = HEAT | {
    "domain": {"x": [0, 1.5]},
    "without": {"end": "x > 1"},
    "definitions": {"k": {"table": {"x": [0, 0.5, 1, 1.5], "k": [0.1, 0.2, 0.1, 0.1]}}},
    "equations": "u_t = (k*u_x)_x",
}


@pytest.mark.parametrize(
    ("keys", "settings"),
    mostly_slow(
        [
            (FRONT, {"method": "wr_pmsm"}),
            (FRONT, {"method": "msm", "sampler": "paper", "optimizer": "adam"}),
            (WITH_A_TABLE_AND_A_HOLE, {"optimizer": "lbfgs", "optimizer.iterations": 2}),
        ]
    ),
)
def test_a_float32_run_never_asks_its_device_for_float64(keys, settings, monkeypatch):
    def mark(module):
        for tensor in (*module.parameters(), *module.buffers()):
            tensor.on_mps = True
        on_fit_start(module)

    on_fit_start, made = SolverModule.on_fit_start, problem(keys)
    monkeypatch.setattr(SolverModule, "on_fit_start", mark)
    short = {"budget.initial_steps": 2, "budget.round_steps": 1, "budget.final_steps": 2}
    with WithoutFloat64() as device:
        solution = pmsm.solve(made, trainer={"precision": "32-true"}, **TINY | short | settings)
    assert solution.finished and device.calls > 1000


def held(path):
    return PermissionError(errno.EACCES, "The process cannot access the file", str(path))


@pytest.mark.parametrize("released", [True, False])
def test_a_spreadsheet_that_holds_the_metrics_costs_no_row(released, monkeypatch, recwarn):
    attempts, opened = [], Path.open

    def refusing(path, mode="r", *arguments, **keywords):
        if path.name == "metrics.csv" and mode == "a":
            attempts.append(path)
            if len(attempts) > 2 and not (released and len(attempts) > 5):
                raise held(path)
        return opened(path, mode, *arguments, **keywords)

    undisturbed = RunFolder(pmsm.solve(problem(), **TINY).run_dir).read_metrics()
    monkeypatch.setattr(Path, "open", refusing)
    assert pmsm.solve(problem(), run_dir="r", **TINY).summary["status"] == "completed"
    assert released != any("metrics_complete.csv" in str(warning.message) for warning in recwarn)
    if not released:
        Path("r/metrics_complete.csv").replace("r/metrics.csv")
    assert [row.get("loss") for row in RunFolder(Path("r")).read_metrics()] == [row.get("loss") for row in undisturbed]


@pytest.mark.parametrize("refusals", [3, 100])
def test_a_file_that_is_held_for_a_moment_is_replaced_after_it(refusals, monkeypatch):
    left, replace = [refusals], Path.replace

    def refusing(path, target):
        left[0] -= 1
        if left[0] >= 0:
            raise held(target)
        return replace(path, target)

    files.write_text("note", "old")
    monkeypatch.setattr(Path, "replace", refusing)
    monkeypatch.setattr(files.time, "sleep", lambda _: None)
    if refusals == 3:
        files.write_text("note", "new")
    else:
        with pytest.raises(PermissionError):
            files.write_text("note", "new")
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"note": "new" if refusals == 3 else "old"}


@pytest.fixture
def tasks(tmp_path):
    """scripts/tasks.py of a checkout without .venv."""
    (tmp_path / "scripts").mkdir()
    for name in ("scripts/tasks.py", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path / name)
    specification = importlib.util.spec_from_file_location("tasks", tmp_path / "scripts" / "tasks.py")
    specification.loader.exec_module(module := importlib.util.module_from_spec(specification))
    return module


def test_a_failed_install_leaves_no_interpreter_behind(tasks, monkeypatch):
    def call(python, *words):
        tasks.VENV.mkdir(exist_ok=True)
        if "pip" in words:
            raise subprocess.CalledProcessError(7, words)

    monkeypatch.setattr(tasks, "call", call)
    assert tasks.main(["run"]) == 7 and not tasks.VENV.exists()


def test_a_wrong_python_is_named_before_anything_is_made_or_removed(tasks, monkeypatch):
    assert tasks.version_of(Path(sys.executable)) in tasks.SUPPORTED
    monkeypatch.setattr(tasks, "version_of", lambda _: "3.9")
    with pytest.raises(SystemExit, match=r"this is Python 3\.9"):
        tasks.main(["run"])
    tasks.VENV.mkdir()
    with pytest.raises(SystemExit, match=r"remove \.venv"):
        tasks.main(["run"])
    assert tasks.VENV.exists()


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_on_windows_make_needs_no_unix_tools(tasks):
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("MAKE", "PYTHON"))}
    words = ["make", "--dry-run", "--file", ROOT / "Makefile", "OS=Windows_NT", "run"]
    assert subprocess.check_output(words, text=True, env=environment) == "python scripts/tasks.py run\n"
    assert tasks.python_in(Path(".venv"), "nt").parts == (".venv", "Scripts", "python.exe")
