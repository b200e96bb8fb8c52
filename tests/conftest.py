import os

os.environ["OMP_NUM_THREADS"] = "1"
os.environ["WANDB_MODE"] = "offline"
os.environ["WANDB_ERROR_REPORTING"] = "false"

import copy
import shutil
import sys

import hydra
import pytest
from helpers import FRONT, OSCILLATORS, QUIET, TINY
from hypothesis import settings

import lightning_pmsm as pmsm
from lightning_pmsm.cli.main import main

settings.register_profile("seeded", derandomize=True, max_examples=60, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _composed_once():
    """Hydra takes a tenth of a second for conf/, which the tests ask for in a few forms, hundreds of times."""
    compose, composed = hydra.compose, {}

    def remembered(config_name, overrides=()):
        if config_name != "config":
            return compose(config_name, list(overrides))
        if (key := tuple(overrides)) not in composed:
            composed[key] = compose(config_name, list(overrides))
        return copy.deepcopy(composed[key])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(hydra, "compose", remembered)
        yield


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys):
    """Runs a command in this process and gives its exit code, standard output and standard error."""

    def run(*words):
        capsys.readouterr()
        code = main([str(word) for word in words])
        return (code, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def _trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained") / "run"
    pmsm.solve(pmsm.Problem(**FRONT), run_dir=folder, **TINY | {"figures": True})
    return folder


@pytest.fixture
def run(_trained, tmp_path):
    """A finished run of a 2D front, in another place than where it was made."""
    return shutil.copytree(_trained, tmp_path / "moved run")


@pytest.fixture(scope="session")
def oscillators(tmp_path_factory):
    """A finished run of a density in four dimensions."""
    folder = tmp_path_factory.mktemp("oscillators") / "run"
    return pmsm.solve(pmsm.Problem(**OSCILLATORS), run_dir=folder, tolerance=1e-5, **QUIET)


@pytest.fixture
def _loopback(monkeypatch):
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
