"""pmsm resume RUN tolerance=..., which takes a finished run further."""

from pathlib import Path

import pytest
from helpers import CONTROLLED, QUIET, SMALL, TINY, assert_same_run, problem
from test_error_control import STEEPENING

import lightning_pmsm as pmsm

IN_TWO = SMALL | {"tolerance": 1e-2, "network.pieces": 2}
FRONT = problem(STEEPENING, time=[0, 0.75])


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.slow
def test_it_meets_the_new_tolerance_in_a_new_folder_for_less_than_a_new_run(cli):
    rough, before = pmsm.solve(FRONT, run_dir="rough", **IN_TWO).summary, contents("rough")
    tolerance = rough["over_variation"] / 10
    assert cli("resume", "rough", f"tolerance={tolerance}", "run_dir=fine")[0] == 0
    fine = pmsm.load("fine").summary
    assert fine["verdict"]["converged"] and fine["verdict"]["bar"] == tolerance and fine["over_variation"] < tolerance
    assert contents("rough") == before
    anew = pmsm.solve(FRONT, **IN_TWO | {"tolerance": tolerance}).summary
    assert fine["steps"] - rough["steps"] < anew["steps"]

    stopped = pmsm.resume("rough", tolerance=tolerance, run_dir="stopped", trainer={"max_epochs": 5})
    assert not stopped.finished
    pmsm.resume("stopped")
    assert_same_run("stopped", pmsm.load("fine"))


@pytest.mark.parametrize("method", ["pmsm", "grid"])
def test_what_grids_gave_is_refined_too(method):
    steady = pmsm.Problem(domain={"x": [0, 1]}, equations="u_xx = 9*u", boundary="u = exp(3*x)", exact="u = exp(3*x)")
    rough = pmsm.solve(steady, run_dir="rough", method=method, tolerance=1e-2, budget={"work": 1}, **QUIET)
    fine = pmsm.resume("rough", tolerance=2e-6, budget={"work": 300}).summary
    assert rough.summary["networks"] == 0
    assert fine["verdict"]["converged"] and fine["over_variation"] < 4e-6


def test_too_little_work_leaves_the_answer_no_worse():
    rough = pmsm.solve(problem(), run_dir="rough", **CONTROLLED).summary
    again = pmsm.resume("rough", tolerance=1e-12, budget={"work": 2}).summary
    assert not again["verdict"]["converged"] and again["over_variation"] < 2 * rough["over_variation"]


def test_what_cannot_be_refined_is_refused_with_the_reason(cli):
    pmsm.solve(problem(), run_dir="fixed", **TINY)
    pmsm.solve(problem(), run_dir="unfinished", trainer={"max_epochs": 1}, **CONTROLLED)
    pmsm.solve(problem(), run_dir="done", **CONTROLLED)
    for words, reason in (
        (["fixed", "tolerance=1e-6"], "only a run under error control"),
        (["unfinished", "tolerance=1e-6"], "resume it first"),
        (["done", "tolerance=0.1"], "already meets"),
        (["done", "tolerance=-1"], "greater than 0"),
        (["done", "tolerance=1e-9", "--until", "2"], "give one"),
    ):
        code, _, error = cli("resume", *words, "run_dir=new")
        assert code == 2 and reason in error and not Path("new").exists()
