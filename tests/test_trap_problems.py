"""The problems in scripts/problems/traps, their references, and the command that judges verdicts on them."""

import importlib
import json
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT
from scipy.linalg import eigh_tridiagonal

import lightning_pmsm as pmsm

FOLDER = ROOT / "scripts" / "problems" / "traps"


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return importlib.import_module


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.yaml")), ids=lambda path: path.stem)
def test_a_trap_can_be_read_and_has_one_reference(script, path):
    problem = pmsm.Problem.from_file(path)
    assert (problem.exact is None) == (problem.name in script("references").COMPUTED)


def by_volumes(faces, diffusion, sink, source, walls, start, t):
    """Cell centres and values of u_t = D u_xx - sink u + source at time t. A wall is (resistance, value beyond it)."""
    x, widths = (faces[1:] + faces[:-1]) / 2, np.diff(faces)
    resistance = np.diff(np.r_[faces[0], x, faces[-1]]) / diffusion
    resistance[[0, -1]] += [wall[0] for wall in walls]
    gain, root = source(x) * widths, np.sqrt(widths)
    gain[[0, -1]] += [wall[1] for wall in walls] / resistance[[0, -1]]
    diagonal = (1 / resistance[1:] + 1 / resistance[:-1]) / widths + sink(x)
    rates, modes = eigh_tridiagonal(diagonal, -1 / (resistance[1:-1] * root[1:] * root[:-1]))
    amplitudes = np.exp(-rates * t) * ((start * root) @ modes) - np.expm1(-rates * t) / rates * ((gain / root) @ modes)
    return x, modes @ amplitudes / root


def film(L, D, k, a, d):
    faces = np.r_[np.linspace(0, a, 600), np.linspace(a, a + d, 6)[1:-1], np.linspace(a + d, L, 400)]
    return faces, D, lambda x: k * (x > a) * (x < a + d), np.zeros_like, [(0, 1), (np.inf, 0)], 1


def carriers(L, D, tau, G, d):
    return np.linspace(0, L, 1500), D, lambda x: 1 / tau, lambda x: G * np.exp(-x / d), [(0, 0), (0, 0)], 0


def leak(D, h):
    return np.linspace(0, 1, 50), D, np.zeros_like, np.zeros_like, [(np.inf, 0), (1 / h, 0)], 1


@pytest.mark.parametrize(("name", "model"), [("catalyst_film", film), ("photocarriers", carriers), ("slow_leak", leak)])
def test_a_reference_against_finite_volumes(script, name, model):
    problem = pmsm.Problem.from_file(FOLDER / f"{name}.yaml")
    times = problem.time[1] * np.array([0.1, 1])
    x, values = np.concatenate([by_volumes(*model(**problem.parameters), t) for t in times], axis=1)
    reference = getattr(script("references.traps"), name)(x, times.repeat(len(x) // 2))
    assert np.sqrt(np.mean((values - reference) ** 2)) < 1e-5 * reference.std()


@pytest.mark.parametrize(
    ("error", "estimate", "converged", "found", "code"),
    [
        (9e-4, 1e-4, True, "", 0),
        (1.9e-3, 1e-4, True, "wrong", 0),
        (2.1e-3, 1e-4, True, "WRONG", 1),
        (None, 1e-4, True, "WRONG", 1),
        (9e-4, 9e-3, False, "", 0),
        (9e-4, 2e-2, False, "FALSE ALARM", 1),
        (0.5, 1.0, False, "", 0),
    ],
)
def test_the_command_judges_a_verdict(script, monkeypatch, capsys, error, estimate, converged, found, code):
    """The runs have their records already, so nothing is trained."""
    verdict = {"error_estimate": estimate, "bar": 1e-3, "converged": converged}
    records = {"island-0": {"outcome": "cut off", "seconds": 300}}
    records["spill-0"] = {"error": error, "verdict": verdict, "seconds": 12}
    Path("traps.json").write_text(json.dumps(records))
    monkeypatch.setattr(sys, "argv", ["traps.py", "spill", "island", "--out", "."])
    assert script("traps").main() == code
    _, island, spill = capsys.readouterr().out.splitlines()
    assert island.strip().endswith("cut off") and spill.strip().endswith(f"12       {found}".strip())
