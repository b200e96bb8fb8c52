import ast
import copy
import functools
import json
import multiprocessing
import os
import signal
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import wandb
from lightning.pytorch import Trainer
from scipy.integrate import solve_ivp
from wandb.proto import wandb_internal_pb2

import lightning_pmsm as pmsm
from lightning_pmsm.analysis.scales import Scales
from lightning_pmsm.cli.main import main
from lightning_pmsm.first_guess import FirstGuess
from lightning_pmsm.formulations.base import Formulation
from lightning_pmsm.formulations.evolution import EVOLUTION
from lightning_pmsm.formulations.steady import STEADY
from lightning_pmsm.geometry.axes import Axis, at_random_times
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.plain_yaml import dump_yaml
from lightning_pmsm.results.folder import RunFolder
from lightning_pmsm.runs import checkpoints

ROOT = Path(__file__).parent.parent
PAPER = ["burgers2d", "parabolic2d", "fokker_planck3d", "burgers6d"]
QUIET = {"figures": False, "progress": False}
TINY = QUIET | {"budget": "smoke"}
UNPILOTED = QUIET | {"pilot": False}
CONTROLLED = (
    TINY | UNPILOTED | {"budget.work": 400, "budget.initial_steps": 15, "budget.round_steps": 4, "tolerance": 1e-3}
)
"""Error control on the smoke budget's small network."""
SMALL = UNPILOTED | {"network.width": 8, "network.depth": 3, "budget.rows": 300, "budget.condition_rows": 60}
SMALL |= {"network.first_width": 7}
"""The default solver at a size that is enough for one or two coordinates."""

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
STEEPENING = {
    "name": "steepening",
    "domain": {"x": [0, "2*pi"]},
    "time": [0, 2],
    "time_step": 0.25,
    "definitions": {"f": "sin(x - 8*t + 2*t*sin(x + 3*t))"},
    "equations": "u_t + u_x = f_t + f_x",
    "initial": "u = f",
    "boundary": {"x": "periodic"},
    "exact": "u = f",
}
"""Too much for one small network: under error control its pieces are retried, and its network grows."""
WAVES = {
    "domain": {"x": [0, "2*pi"], "y": [0, 1]},
    "time": [1, 2],
    "time_step": 0.25,
    "fields": ["u", "v"],
    "equations": ["u_tt = u_xx + u_yy + v", "v_t = -v_x - u*v"],
    "initial": ["u = sin(x)*y", "u_t = cos(x)", "v = cos(x)"],
    "boundary": {"x": "periodic", "y_min": ["u = 0", "v_n = 0"], "y_max": "u_n + u = sin(x)"},
}
OSCILLATORS = {
    "domain": {"q1..q2": [-2, 2], "p1..p2": [-3, 3]},
    "time": [0, 1],
    "equations": "u_t + sum(p[i]*u_q[i] + ((q[3 - i] - 3*q[i] - p[i]/2)*u)_p[i] - 0.01*diff(u, p[i], 2), i, 1, 2) = 0",
    "initial": "u = exp(-((q1 - 0.5)^2 + q2^2 + p1^2 + p2^2)/(2*0.15^2))",
    "boundary": {"all": "u = 0"},
}


def oscillators_at(t):
    """Their mean and covariance, from the equations that these obey."""
    drift = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [-3, 1, -0.5, 0], [1, -3, 0, -0.5]])

    def rates(_, state):
        carried = drift @ state[4:].reshape(4, 4)
        return np.append(drift @ state[:4], carried + carried.T + np.diag([0, 0, 0.02, 0.02]))

    state = solve_ivp(rates, (0, t), np.append([0.5, 0, 0, 0], 0.15**2 * np.eye(4)), rtol=1e-11, atol=1e-13).y[:, -1]
    return state[:4], state[4:].reshape(4, 4)


def problem(base=HEAT, **changes):
    return pmsm.Problem.from_dict(base | changes)


def mostly_slow(cases, quick=1):
    """Parameters of which `make test` takes only the first few."""
    rows = [case if isinstance(case, tuple) else (case,) for case in cases]
    return [pytest.param(*row, marks=[pytest.mark.slow] * (k >= quick)) for k, row in enumerate(rows)]


def problem_file(base=HEAT, name="problem.yaml", **changes):
    Path(name).write_text(dump_yaml(base | changes), encoding="utf-8")
    return name


@functools.cache
def package_modules():
    """All the nodes in the syntax tree of each module, by the module's name."""
    return {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): list(
            ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        )
        for path in sorted((ROOT / "lightning_pmsm").rglob("*.py"))
    }


def box_of(**intervals):
    return Box(tuple(Axis(name, *interval) for name, interval in intervals.items()))


def points_in(problem, n=50, seed=0):
    random = Random(seed)
    return at_random_times(problem.box.shown.sample(n, random), problem.span, random)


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


def _killed_at(spot, words):
    step = pmsm.PMSMModule.training_step

    def training_step(self, *arguments):
        step(self, *arguments)
        if f"{self.data.position.phase}.{self.data.position.step}" == spot:
            os.kill(os.getpid(), signal.SIGKILL)

    pmsm.PMSMModule.training_step = training_step
    checkpoints._FEWEST_SECONDS = 0  # or so short a run would always resume from its start
    main(words)


def kill_at(spot, words):
    """Run a command in a new process that dies after step "PHASE.STEP". A fork server saves each one the imports."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["lightning_pmsm.runs.run", "torch._dynamo", "wandb"])
    child = context.Process(target=_killed_at, args=(spot, words), daemon=True)
    child.start()
    child.join(300)
    assert child.exitcode == -signal.SIGKILL


def history(folder):
    return [
        {key: value for key, value in row.items() if key != "seconds"} for row in RunFolder(Path(folder)).read_metrics()
    ]


def assert_same_run(resumed, undisturbed):
    assert torch.equal(weights(pmsm.load(resumed)), weights(undisturbed))
    assert history(resumed) == history(undisturbed.run_dir)
    np.testing.assert_array_equal(*(np.load(Path(run, "samples.npz"))["x"] for run in (resumed, undisturbed.run_dir)))


class Payload:
    def __reduce__(self):
        return os.mkdir, ("pwned",)


def log_entries(content):
    """The entries of a .wandb file: a 7-byte mark, then a LevelDB log, whose pieces stay within 32 KiB blocks."""
    position, entry = 7, b""
    while position + 7 <= len(content):
        if (room := -position % 32768) < 7:
            position += room
        _, length, kind = struct.unpack_from("<IHB", content, position)
        entry += content[position + 7 : position + 7 + length]
        position += 7 + length
        if kind in (1, 4):  # whole, or the last piece
            yield entry
            entry = b""


def wandb_records(folder):
    """Everything that the offline W&B runs in a run folder hold, by run id."""
    wandb.teardown()  # W&B's service may still be writing after run.finish() has returned; this waits for it.
    runs = {}
    for path in sorted(Path(folder).glob("wandb/offline-run-*/*.wandb")):
        found = runs.setdefault(path.stem.removeprefix("run-"), {"config": {}, "history": [], "summary": {}})
        for data in log_entries(path.read_bytes()):
            record = wandb_internal_pb2.Record.FromString(data)
            found["config"] |= items(record.run.config.update)
            found["summary"] |= items(record.summary.update)
            found["history"] += [items(record.history.item)] if record.HasField("history") else []
    return runs


def items(updates):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in updates}


COOLING = {
    "name": "cooling",
    "domain": {"x": [0, 1]},
    "time": [0, 0.5],
    "ranges": {"D": [0.1, 0.3], "a": [1, 2]},
    "equations": "u_t = D*u_xx",
    "initial": "u = a*sin(pi*x)",
    "boundary": {"all": "u = 0"},
    "exact": "u = a*exp(-D*pi^2*t)*sin(pi*x)",
}


PUT = {
    "name": "put",
    "domain": {"S": [0, "inf"]},
    "focus": {"S": [80, 120]},
    "time": [0, 1],
    "fields": ["V"],
    "equations": "max(V_t + 0.045*S^2*V_SS + 0.06*(S*V_S - V), max(100 - S, 0) - V) = 0",
    "terminal": "V = max(100 - S, 0)",
}


class Exact(torch.nn.Module):
    """A problem's exact solution in place of a network. Its one parameter scales it."""

    def __init__(self, problem):
        super().__init__()
        self.exact, self.gain = problem.forward.exact, torch.nn.Parameter(torch.ones(1, dtype=torch.float64))

    def forward(self, points):
        return self.gain * self.exact(points)

    def __deepcopy__(self, memo):
        other = copy.copy(self)
        other._parameters = {"gain": torch.nn.Parameter(self.gain.detach().clone())}
        return other


def exactly_solved(problem, error=1e-9):
    """A solution that was never trained, and says that it may be off by this share."""
    kind = EVOLUTION if problem.span else STEADY
    scales = Scales((0.0,) * len(problem.fields), (1.0,) * len(problem.fields), {}, "value")
    solution = pmsm.Solution(Formulation(kind, problem, FirstGuess(scales, None)), [Exact(problem)], [], {})
    solution.error_parts = [torch.tensor([[error]], dtype=torch.float64)]
    return solution
