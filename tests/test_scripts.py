"""What `make run`, `make bench` and `make gpu` do."""

import importlib
import json
import shlex
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import ROOT

import lightning_pmsm as pmsm
from lightning_pmsm.cli.jobs import jobs_from


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return importlib.import_module


@pytest.mark.slow
def test_make_run_trains_with_the_defaults_and_draws(cli, script):
    (line,) = script("tasks").TASKS["run"][1]
    flag, module, *words = shlex.split(line)
    assert (flag, module) == ("-m", "lightning_pmsm")
    code, out, error = cli(*words, "budget.work=10", "budget.test_points=4000", "run_dir=r")
    assert code == 0 and "burgers2d" in out, error
    summary = json.loads(Path("r/summary.json").read_text())
    ran = {"method": "pmsm", "sampler": "tracked", "optimizer": "gauss_newton", "schedule": "controlled"}
    assert summary.items() >= (ran | pmsm.configure().label()).items()
    assert pmsm.load("r").finished and summary["verdict"]["by_time"][-1]["to"] == 1.05
    assert summary["verdict"]["converged"] == (summary["over_variation"] < summary["verdict"]["bar"])
    assert {path.name for path in Path("r/figures").iterdir()} >= {"solution.png", "samples.png", "history.png"}


@pytest.mark.parametrize(
    ("changes", "found"),
    [
        ({"error": 5.9e-4, "work": 299, "seconds": 1e6, "estimate": 1}, []),
        ({"error": 6.1e-4}, ["larger error"]),
        ({"work": 301}, ["more work"]),
        ({"converged": False}, ["not converged"]),
    ],
)
def test_the_bench_finds_what_is_clearly_worse_than_every_stored_run(script, changes, found):
    bench = script("bench")
    stored = [bench.Figures(1e-4, 1e-4, 200, 10, True), bench.Figures(2e-4, 1e-4, 100, 10, True)]
    now = stored[0]._replace(**changes)
    assert bench.findings(now, stored) == found
    assert bench.findings(now, [*stored, bench.Figures(1, 1, 1000, 10, False)]) == []


@pytest.mark.parametrize(("work", "code"), [(100, 0), (200, 1)])
def test_the_bench_compares_a_case_with_its_own_stored_runs(script, monkeypatch, capsys, work, code):
    """The run has its record already, so nothing is trained."""
    bench = script("bench")
    figures = bench.Figures(1e-4, 1e-4, 100, 10, True)._asdict()
    Path("stored.json").write_text(json.dumps({"front-1": figures, "front6d-0": figures | {"work": 1000}}))
    verdict = {"error_estimate": 1e-4, "converged": True, "norm": "L2"}
    record = {"over_variation": 1e-4, "work": work, "steps": 50, "wall_seconds": 10, "verdict": verdict}
    Path("quick.json").write_text(json.dumps({"front-0": record}))
    monkeypatch.setattr(bench, "STORED", Path("stored.json"))
    monkeypatch.setattr(sys, "argv", ["bench.py", "front", "--out", "."])
    assert bench.main() == code and ("more work" in capsys.readouterr().out) == bool(code)


def test_every_case_of_the_bench_has_a_problem_and_settings(script, monkeypatch):
    monkeypatch.chdir(ROOT)
    for name, words in script("bench").CASES.items():
        (job,), _ = jobs_from(words)
        assert len(job.problem.equations) and job.settings.controlled == (name != "paper"), name


def test_the_table_of_solids_and_flows_gives_the_familys_break_even(script, monkeypatch):
    report = script("reports.engineering")
    ours = {"command": "", "over_variation": 2e-3, "solving": 84, "seconds": 90}
    found = {f"{name}-0": ours | {"verdict": {"converged": True, "norm": "L2", "bar": 1}} for name in report.PROBLEMS}
    found["finite_elements_on_cooks_family"] = {"error": 1e-3, "seconds": 0.02, "unknowns": 1200}
    monkeypatch.setattr(report, "read", lambda _: found | {report.UNIT: {"seconds": 30}})
    last = report.engineering().splitlines()[-1]
    assert last == "| cooks_family | 2.0e-3 | 84 (3.0) | 1.0e-3 | 0.02 | 1,200 | 4,200 settings |"


def test_without_scikit_fem_only_what_needs_it_is_skipped(script, monkeypatch):
    monkeypatch.setitem(sys.modules, "skfem", None)
    records, trained = script("suites.records").Records(Path(), "any", None), []
    monkeypatch.setattr(records, "train", lambda name, *words, **options: trained.append(name))
    gallery = script("suites.gallery")
    gallery.gallery(records)
    script("suites.engineering").engineering(records)
    skipped = set(gallery.ENTRIES) - set(trained) - {"pursuit", "battery"}  # These have references of their own.
    assert skipped == {"beam", "heated_cavity"} and not records.found


def test_a_vector_is_scored_as_one_field_and_a_floating_pressure_without_its_mean(script, monkeypatch):
    module, random = script("suites.records"), np.random.default_rng(0)
    points, true = random.random((500, 2)), random.normal(size=(500, 4)) * [1, 1e-6, 1, 1]
    solution = SimpleNamespace(
        problem=pmsm.Problem.from_file(ROOT / "scripts/problems/engineering/heated_cavity.yaml"),
        formulation=SimpleNamespace(guess=SimpleNamespace(floating=(2,))),
        derivatives=lambda *_, **__: true + np.array([0, 1e-3, 5, 0]),
    )
    monkeypatch.setattr(pmsm, "load", lambda _: solution)
    monkeypatch.setitem(module.COMPUTED, "heated_cavity", lambda: (points, true))
    records = module.Records(Path(), "any", None)
    records.computed = Path()
    found = records._against_reference(module.RunFolder(Path("run")), "heated_cavity")
    assert found["over_variation"] == pytest.approx(1e-3 / true[:, 0].std())


def test_make_gpu_says_so_if_there_is_none(script, monkeypatch, capsys):
    monkeypatch.setattr("torch.cuda.device_count", lambda: 0)
    monkeypatch.setattr(sys, "argv", ["gpu.py"])
    assert script("gpu").main() == 0 and "no GPU was found" in capsys.readouterr().out


@pytest.mark.slow
def test_make_gpu_resumes_and_compares_on_each_device(script, capsys, tmp_path):
    gpu = script("gpu")
    devices = {"right": ("seed=1",), "wrong": ("problem.parameters.alpha=0.1",), "broken": ("trainer.devices=0",)}
    assert gpu.compare({"front": gpu.words_of("front")}, devices, tmp_path) == 1
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[-6:]]
    assert [row[0] for row in rows] == ["resumed"] * 3 + ["front"] * 3
    assert all(float(right[-1]) > 0 for right in rows[::3])
    assert [row[-1] for row in rows if row[1] != "right"] == ["answer", "failed"] * 2
