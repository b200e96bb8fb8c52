"""Run folders of earlier releases. Never regenerate them.

Commit 9fb6022 left one of every kind of problem unfinished, in format 2. The steady one had set an answer aside for a
larger network, and the shock is in its second piece of time. Those of format 3 are commit b1483c8's, and have a flat
field. The unfinished one is fitting its pilot.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT

import lightning_pmsm as pmsm
from lightning_pmsm.first_guess import FirstGuess
from lightning_pmsm.records import from_plain
from lightning_pmsm.results import stored
from lightning_pmsm.results.folder import RunFolder
from lightning_pmsm.results.trust import judge
from lightning_pmsm.results.versions import migrated

pytestmark = pytest.mark.filterwarnings("ignore:.*unfinished")
FORMULATION_AND_ERROR = {
    "steady": ("steady", 1e-4),
    "ode_fit": ("fit", 1e-3),
    "shock": ("evolution", 1e-2),
    "density": ("density", 1e-3),
    "own_network": ("steady", 1e-3),
}


def own_network(kind):
    layers = torch.nn.Linear(1, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1)
    return torch.nn.Sequential(*layers) if kind == "own_network" else None


@pytest.mark.parametrize("kind", FORMULATION_AND_ERROR)
def test_an_unfinished_run_of_format_2_predicts_as_it_did_and_resumes(kind):
    folder = RunFolder(Path(shutil.copytree(ROOT / "tests" / "fixtures" / "kinds_format_2" / kind, "old")))
    (name, most_error), loaded = FORMULATION_AND_ERROR[kind], pmsm.load("old", network=own_network(kind))
    assert loaded.formulation.kind.name == name and not loaded.finished
    # That release answered with the pass under way, even where it had set a better one aside.
    under_way = stored.solution_from(
        stored.read_checkpoint(folder.checkpoint)["solution"], loaded.problem, own_network(kind)
    )
    recorded = np.loadtxt(folder.path / "expected.csv", delimiter=",", skiprows=1)
    points, values = np.hsplit(recorded, [len(loaded.problem.coordinates)])
    np.testing.assert_allclose(under_way.predict(points, extrapolate=True), values, rtol=0, atol=1e-9)

    resumed = pmsm.resume("old", network=own_network(kind))
    assert resumed.finished and resumed.summary["over_variation_l1"] < most_error
    np.testing.assert_array_equal(pmsm.load("old", network=own_network(kind)).predict(points), resumed.predict(points))
    assert list(resumed.summary["verdict"]["worst_point"]) == list(loaded.problem.coordinates)


def test_the_answer_that_a_run_of_format_2_had_set_aside_is_given():
    old = pmsm.load(ROOT / "tests" / "fixtures" / "kinds_format_2" / "steady")
    x, y = np.array([[0.5, -0.7, 0.1], [0.5, 0.2, -0.9]])
    assert old.measured, "the attempt under way has not been measured"
    np.testing.assert_allclose(
        old.predict(np.c_[x, y])[:, 0], np.log(x**2 + y**2) + np.exp(x) * np.sin(3 * y), atol=1e-4
    )


@pytest.mark.parametrize("name", ["finished", "unfinished"])
def test_a_run_of_format_3_predicts_as_it_did_and_keeps_its_flat_field(name):
    loaded = pmsm.load(shutil.copytree(ROOT / "tests" / "fixtures" / "kinds_format_3" / name, "old"))
    points, values = np.hsplit(np.loadtxt("old/expected.csv", delimiter=",", skiprows=1), 2)
    np.testing.assert_allclose(loaded.predict(points, extrapolate=True), values, rtol=0, atol=1e-9)
    verdict = judge(loaded, 1e-3)["verdict"] if loaded.finished else pmsm.resume("old").summary["verdict"]
    assert verdict["converged"] and verdict["flat"] == ["v"]


def test_the_enrichments_of_format_3_keep_their_inputs_and_weights():
    path = RunFolder(ROOT / "tests" / "fixtures" / "kinds_format_3" / "finished").checkpoint
    checkpoint = torch.load(path, weights_only=True)
    checkpoint["solution"]["formulation"]["guess"]["enrichments"] = [
        {"kind": "waves", "waves": [(0, 3.0, 1.0)]},
        {"kind": "kinks", "formulas": [("(max(x0, 0))", 2.0)], "layers": 0, "switches": 0},
        {"kind": "edges", "edges": [("(x0)", "(x1)", "(x0)", "(1)", False)], "count": 1},
        {"kind": "centres", "formulas": [("(x0^2)", 1.0)], "weight": "(x0)"},
    ]
    guess = from_plain(FirstGuess, migrated(checkpoint)["solution"]["formulation"]["guess"])
    controlled, fixed = (guess.inputs(None, None, quadratic=False, controlled=flag) for flag in (True, False))
    assert controlled.waves == [(0, 3.0, 1.0)] and len(controlled.formulas) == 6
    assert controlled.formulas[1] == ("(1)*(x0)*log(sqrt((x0)^2 + (x1)^2 + 1e-24))", 1.0)
    assert not fixed.waves and fixed.formulas == [("(max(x0, 0))", 2.0), ("(x0^2)", 1.0)]
    assert guess.weights(None) == ("(1 + 0.0025000000000000005/((x0)^2 + (x1)^2 + 1e-24))^-0.5", "(x0)")
    assert [enrichment.permanent for enrichment in guess.enrichments] == [True, False, False, True]
