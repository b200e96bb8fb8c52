"""What `make run` and `make bench` do."""

import importlib
import json
import shlex
import sys
from pathlib import Path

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
