"""A researcher's own network and callbacks, through Hydra and through solve; and fair comparisons of methods."""

import csv
import sys
from pathlib import Path

import pytest
import torch
from helpers import TINY, fit, points_in, problem, problem_file, settings_words, weights
from lightning.pytorch import Callback

import lightning_pmsm as pmsm
from lightning_pmsm.cli import sweep
from lightning_pmsm.cli.main import main

MINE = """
from pathlib import Path
import torch
from lightning.pytorch import Callback

Path("imported").touch()

def make_network(inputs, outputs, width=4, activation=None):
    layers = torch.nn.Linear(inputs, width), activation or torch.nn.Tanh(), torch.nn.Linear(width, outputs)
    return torch.nn.Sequential(*layers)

class Watch(Callback):
    def __init__(self, file):
        self.file = file

    def on_train_end(self, trainer, module):
        Path(self.file).write_text(str(sum(p.numel() for p in module.network.parameters())))
"""
BRIEF = {key: value for key, value in TINY.items() if not key.startswith("network.")}
NETWORK, WATCH = "network._target_=mine.make_network", "callbacks.watch._target_=mine.Watch"


@pytest.fixture(autouse=True)
def mine(monkeypatch):
    Path("mine.py").write_text(MINE)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("mine", None)


def forget():
    del sys.modules["mine"]
    Path("imported").unlink()


def test_a_run_folder_imports_nothing_unless_the_target_is_given_again(cli):
    words = [problem_file(), NETWORK, "network.width=5", WATCH, "callbacks.watch.file=seen", *settings_words(BRIEF)]
    assert cli("train", *words, "run_dir=r", "trainer.max_steps=2")[0] == 0 and Path("seen").read_text() == "21"
    forget()
    Path("seen").unlink()
    for command in (["resume", "r"], ["predict", "r", "--grid", 2]):
        code, _, error = cli(*command)
        assert code == 2 and NETWORK in error and not Path("imported").exists()
    code, _, error = cli("resume", "r", NETWORK, "trainer.max_steps=1")
    assert code == 0 and "the callback watch is left out" in error and not Path("seen").exists()
    assert cli("resume", "r", NETWORK, WATCH)[0] == 0 and Path("seen").exists()
    assert cli("predict", "r", NETWORK, "--grid", 2)[1].count("\n") == 5
    assert len(weights(pmsm.load("r", network="mine.make_network"))) == 21


@pytest.mark.parametrize("planted", ["{_target_: os.mkdir, _args_: [pwned]}", "'${oc.env:HOME}'"])
def test_nothing_that_is_planted_among_the_arguments_is_built(planted):
    pmsm.solve(problem(), run_dir="r", network={"_target_": "mine.make_network", "activation": None}, **BRIEF)
    config = Path("r/config.yaml")
    config.write_text(config.read_text().replace("activation: null", f"activation: {planted}"))
    with pytest.raises(pmsm.InputError, match="if you trust"):
        pmsm.load("r", network="mine.make_network")
    assert not Path("pwned").exists()


def test_the_seed_gives_the_first_weights_and_targets_may_be_nested():
    named = {"_target_": "mine.make_network", "activation": {"_target_": "torch.nn.SiLU"}}
    modules = [pmsm.PMSMModule(problem(), pmsm.configure(network=named, seed=seed)) for seed in (0, 0, 1)]
    first, same, other = (module.network[0].weight for module in modules)
    assert torch.equal(first, same) and not torch.equal(first, other)
    assert isinstance(modules[0].network[1], torch.nn.SiLU)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["network._target_=mine.lacking"], "mine.lacking cannot be built"),
        ([NETWORK, "network.layers=3"], "unexpected keyword argument 'layers'"),
        (["network._target_=builtins.dict"], "gives a dict, and no Module"),
        (["callbacks.watch.file=seen"], "name its class too"),
    ],
)
def test_a_part_that_cannot_be_built_is_refused_before_any_folder(cli, words, message):
    code, _, error = cli("train", problem_file(), *words, "run_dir=r")
    assert code == 2 and message in error and not Path("r").exists()


def test_solve_takes_callbacks_and_its_network_any_batch_shape():
    class Count(Callback):
        steps = 0

        def on_train_batch_end(self, trainer, module, *_):
            self.steps += module.data.phase.network == "solution"

    solution = pmsm.solve(problem(), callbacks=[count := Count()], **TINY)
    assert count.steps == solution.summary["steps"] > 0
    points = points_in(solution.problem, 6)
    assert torch.equal(solution.network(points.view(2, 3, 2)), solution.network(points).view(2, 3, 1))
    torch.testing.assert_close(torch.func.vmap(solution.network)(points), solution.network(points))
    assert solution.network(points[0]).shape == (1,) and solution.network(points[:0].view(0, 4, 2)).shape == (0, 4, 1)


def test_your_own_trainer_gets_a_verdict():
    summary = fit(problem(), tolerance=1e-9).solution().summary
    assert not summary["verdict"]["converged"] and "the schedule was fixed" in summary["verdict"]["cause"]
    assert summary["over_variation"] / 5 < summary["verdict"]["error_estimate"] < 5 * summary["over_variation"]


@pytest.mark.parametrize("spend", [None, 12])
def test_a_sweep_over_methods_gives_each_the_same_work_or_says_that_it_did_not(cli, monkeypatch, spend):
    monkeypatch.setattr(sweep, "_run", main)
    words = [problem_file(), "method=pinn,pmsm", "run_dir=s", *settings_words(TINY)]
    printed = cli("train", "-m", *words, *([f"budget.spend={spend}"] if spend else []))[1]
    works = [float(row["work"]) for row in csv.DictReader(Path("s/sweep.csv").read_text().splitlines())]
    assert ("did not get the same work" in printed) == (spend is None) == (max(works) > 1.1 * min(works))
    assert spend is None or works == pytest.approx([spend, spend], rel=0.02)
