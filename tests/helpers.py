import subprocess
import sys
from pathlib import Path

import torch
from lightning.pytorch import Trainer

import lightning_pmsm as pmsm
from lightning_pmsm.plain_yaml import dump_yaml
from lightning_pmsm.problem.domain import Random, at_random_times

ROOT = Path(__file__).parent.parent
PAPER = ["burgers2d", "parabolic2d", "fokker_planck3d", "burgers6d"]
TINY = {"budget": "smoke", "figures": False, "progress": False}

HEAT = {
    "domain": {"x": [0, 1]},
    "time": [0, 0.5],
    "time_step": 0.125,
    "equations": "u_t = 0.1*u_xx",
    "initial": "u = sin(pi*x)",
    "boundary": {"all": "u = 0"},
    "exact": "u = exp(-0.1*pi^2*t)*sin(pi*x)",
}
FRONT = {
    "name": "front",
    "domain": {"x": [-1, 1], "y": [0, 2]},
    "time": [0, 1],
    "time_step": 0.2,
    "definitions": {"f": "tanh(4*(x + 0.5*y - t))"},
    "equations": "u_t + u_x = 0",
    "initial": "u = f",
    "boundary": {"all": "u = f"},
    "exact": "u = f",
}
WAVES = {
    "domain": {"x": [0, "2*pi"], "y": [0, 1]},
    "time": [1, 2],
    "time_step": 0.25,
    "fields": ["u", "v"],
    "equations": ["u_tt = u_xx + u_yy + v", "v_t = -v_x - u*v"],
    "initial": ["u = sin(x)*y", "u_t = cos(x)", "v = cos(x)"],
    "boundary": {"x": "periodic", "y_min": ["u = 0", "v_n = 0"], "y_max": "u_n + u = sin(x)"},
}


def problem(base=HEAT, **changes):
    return pmsm.Problem.from_dict(base | changes)


def problem_file(base=HEAT, name="problem.yaml", **changes):
    Path(name).write_text(dump_yaml(base | changes), encoding="utf-8")
    return name


def points_in(problem, n=50, seed=0):
    random = Random(seed)
    return at_random_times(problem.box.sample(n, random), problem.time, random)


def fit(problem, callbacks=(), network=None, **overrides):
    """Train with a Trainer of our own, and return the module."""
    module = pmsm.PMSMModule(problem, pmsm.configure(**TINY | overrides), network)
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    trainer = Trainer(max_epochs=-1, accelerator="cpu", callbacks=list(callbacks), **quiet)
    trainer.fit(module, datamodule=pmsm.CollocationDataModule(problem))
    return module


def weights(solution):
    return torch.cat([p.detach().flatten() for p in solution.network.parameters()])


def command(*words):
    return [sys.executable, "-m", "lightning_pmsm", *map(str, words)]


def in_new_process(words, **options):
    return subprocess.run(words, capture_output=True, text=True, timeout=300, **options)


def settings_words(settings):
    return [f"{key}={str(value).lower()}" for key, value in settings.items()]


def nested(function, z, index):
    """A derivative (n, F) by plain nested autograd, independent of the package's own ways."""
    z = z.clone().requires_grad_()
    columns = []
    for value in function(z).unbind(1):
        for axis in index:
            value = torch.autograd.grad(value.sum(), z, create_graph=True)[0][:, axis]
        columns.append(value)
    return torch.stack(columns, 1)
