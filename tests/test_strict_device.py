"""Every kind of problem is trained, stopped, resumed, closed and asked for values on an imitation of a GPU."""

import json
import math
import multiprocessing
import statistics
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import strict_device
import torch
from helpers import CONTROLLED, COOLING, HEAT, PUT, STEEPENING, TINY, WAVES, points_in, problem

import lightning_pmsm as pmsm
from lightning_pmsm.optim import gauss_newton
from lightning_pmsm.training import planning
from lightning_pmsm.training.callbacks.base import PhaseCallback

PROBES = {"x": [0.2, 0.4, 0.6], "t": [0.5] * 3, "u": [0.6105 * math.sin(math.pi * x) for x in (0.2, 0.4, 0.6)]}
UNKNOWN = {key: HEAT[key] for key in HEAT if key != "exact"} | {"data": PROBES}
LINE = {"domain": {"x": [0, 1]}, "time": [0, 0.2], "time_step": 0.1}
BRIEF = CONTROLLED | {"budget.work": 4, "budget.initial_steps": 2, "budget.round_steps": 1, "network.width": 5}
TWO_PIECES = BRIEF | {"network.pieces": 2}
KINDS = {
    "evolution": (STEEPENING | {"time": [0, 0.5]}, TWO_PIECES),
    "terminal": (
        LINE | {"equations": "u_t + u_xx = 0", "terminal": "u = max(x - 0.5, 0)", "boundary": "u_n = 0"},
        BRIEF,
    ),
    "shock": (
        LINE | {"equations": "u_t + u*u_x = 0", "initial": "u = -tanh(20*(x - 0.4))", "boundary": "u_n = 0"},
        TWO_PIECES | {"seed": 2},  # With some seeds, rounding alone changes which rows are drawn, also on one CPU.
    ),
    "interface and table": (
        LINE
        | {"definitions": {"k": "where(x < 0.5, 1, 3)", "wall": {"table": {"t": [0, 0.1, 0.2], "wall": [0, 1, 3]}}}}
        | {"equations": "u_t = (k*u_x)_x", "initial": "u = 0", "boundary": "u = wall"},
        BRIEF,
    ),
    "narrow features": (
        LINE | {"equations": "u_t = u_xx + 300*exp(-((x - 0.3 - t)/1e-3)^2)", "initial": "u = 0", "boundary": "u = 0"},
        BRIEF,
    ),
    "steady shape": (
        {
            "domain": {"x": [-1, 1], "y": [-1, 1]},
            "without": {"notch": "x > 0 and y > 0", "hole": "(x + 0.5)^2 + y^2 < 0.04"},
        }
        | {"equations": "laplacian(u) = sqrt(abs(u))", "boundary": {"all": "u = 1", "hole": "u_n = 1"}},
        BRIEF,
    ),
    "ode": (
        {"time": [0, 1], "fields": ["a", "b"], "equations": ["a_t = b", "b_t = -a"], "initial": ["a = 1", "b = 0"]},
        BRIEF,
    ),
    "density": (
        LINE | {"equations": "u_t = (x*u)_x + u_xx/100", "initial": "u = exp(-200*(x - 0.6)^2)", "boundary": "u = 0"},
        TWO_PIECES | {"network.kind": "density"},
    ),
    "fit of a constant": (UNKNOWN | {"unknowns": {"D": 0.3}, "equations": "u_t = D*u_xx"}, BRIEF),
    "fit of a function": (UNKNOWN | {"unknowns": {"k(x)": 0.3}, "equations": "u_t = (k*u_x)_x"}, BRIEF),
    "ranges": (COOLING | {"outputs": {"stored": "integral(u(t=0.5))"}}, BRIEF),
    "integrals": (
        {"coordinates": "polar", "domain": {"r": [0, 1]}, "time": [0, 0.2], "time_step": 0.1, "complex": ["u"]}
        | {"equations": "u_t = i*laplacian(u)/9 + integral(u) + integral(abs(r - s)*u(s), s, 0, 1)"}
        | {"initial": "u = besselj(0, 2.405*r)", "boundary": "u = 0"},
        BRIEF,
    ),
    "free end and event": (
        {"domain": {"x": [0, "s"]}, "time": [0, 0.2], "time_step": 0.1, "fields": {"u": ["x", "t"], "s": ["t"]}}
        | {"parameters": {"k": 1}, "equations": ["u_t = u_xx", "s_t = k + u_x(x=s)/9"], "initial": ["s = 1", "u = 0"]}
        | {"boundary": "u = t", "events": {"slower": {"when": "t > 0.1", "then": "k = 0.5"}}},
        BRIEF,
    ),
    "two ways": (
        LINE
        | {"fields": ["y", "p"], "equations": ["y_t = y_xx - p", "-p_t = p_xx"], "boundary": ["y = 0", "p = 0"]}
        | {"initial": "y = sin(pi*x)", "terminal": "p = y"},
        BRIEF,
    ),
    "paths": (PUT, BRIEF),
    "steered noise": (
        {"domain": {"w": [0, "inf"], "m": ["-inf", "inf"]}, "focus": {"w": [1, 2], "m": [0, 1]}, "time": [0, 1]}
        | {"controls": {"a": ["-inf", "inf"]}, "terminal": "u = -1/w"}
        | {"equations": "u_t + u_mm/9 + maximum(a*w*(m*u_w + u_wm/9) + (a*w)^2*u_ww, a) = 0"},
        BRIEF,
    ),
    "closed loop": (
        {"domain": {"x1..x11": ["-inf", "inf"]}, "focus": {"x1..x11": [-1, 1]}, "time": [0, 1]}
        | {"equations": "min(u_t - sum(u_x[i]^2, i, 1, 11), sum(x[i]^2, i, 1, 11) - 3 - u) = 0"}
        | {"terminal": "u = sum(x[i]^2, i, 1, 11) - 3"},
        BRIEF,
    ),
    "pilot": (HEAT, BRIEF | {"pilot": True, "tolerance": 0.3, "budget.work": 60}),
    "weak rows": (
        {"domain": {"x": [0, 5], "y": [0, 1]}, "fields": ["u", "v"]}
        | {"equations": ["laplacian(u) = v", "laplacian(v) = -u/100"]}
        | {"boundary": {"all": ["u_n = 0", "v_n = 0"], "x_min": ["u = 1", "v = y"]}},
        BRIEF | {"budget.work": 10},
    ),
    "floating": (
        HEAT
        | {"time": None, "time_step": None, "initial": None, "exact": None}
        | {"equations": "u_xx = x - 0.5", "boundary": "u_n = 0"},
        BRIEF,
    ),
    "windows": (WAVES, TINY | {"method": "wr_pmsm", "network.max_time_steps": 3}),
    "msm": (HEAT, TINY | {"method": "msm", "sampler": "paper", "optimizer": "adam", "optimizer.step_factor": 1}),
    "pinn": (
        HEAT,
        TINY | {"method": "pinn", "optimizer": "lbfgs", "optimizer.iterations": 2, "optimizer.step_factor": 1},
    ),
}
SLOW = ("closed loop", "steered noise", "free end and event", "two ways")


@pytest.fixture(scope="module")
def on_the_device():
    """Calls a function in a process that has the strict device."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["lightning_pmsm.runs.run", "torch._dynamo", "wandb"])
    with ProcessPoolExecutor(1, context, initializer=strict_device.install) as process:
        yield lambda function, *arguments: process.submit(function, *arguments).result()


def what_the_device_refuses():
    there, refused = torch.ones(3, 2).to(strict_device.NAME), []
    torch.use_deterministic_algorithms(True)
    attempts = {
        "mixing": lambda: there + torch.ones(2),
        "numpy": there.numpy,
        "median": lambda: there.median(0),
        "cumsum": lambda: there.cumsum(0),
        "a scalar": lambda: there * torch.tensor(2.0),
        "an index": lambda: there[torch.tensor([0, 2])],
    }
    for name, attempt in attempts.items():
        try:
            attempt()
        except (RuntimeError, TypeError):
            refused.append(name)
    return refused


def test_the_device_is_as_strict_as_cuda(on_the_device):
    assert on_the_device(what_the_device_refuses) == ["mixing", "numpy", "median", "cumsum"]


def shorten_blocks(patch):
    """The imitation takes a tenth of a second for a step, and two steps reach all the code that twelve do."""
    patch.setattr(planning, "_FIRST_BLOCK", 2)
    patch.setattr(planning, "_LONGEST_BLOCK", 2)
    patch.setattr(planning, "_FEWEST_ROUNDS", 2)
    patch.setattr(gauss_newton, "_FAST_DAMPING_BY_GAIN", ((0.1, 1.0),))  # A small damping would magnify the rounding.


def solved_with_stops(kind, folder):
    """Stop after the first phase and after each that measures the error, and resume from the checkpoint."""
    (keys, settings), devices = KINDS[kind], set()

    def look(_, module):
        networks = [module.network, module.potential, module.reference]
        networks += [module.pieces.candidate.network] if module.pieces.candidate else []
        devices.update(tensor.device.type for network in networks for tensor in network.state_dict().values())

    def stop(_, module):
        module.trainer.should_stop |= module.data.position.phase == 0 or module.data.phase.stage == "correction"

    with pytest.MonkeyPatch.context() as patch:
        shorten_blocks(patch)
        patch.setattr(PhaseCallback, "after_step", look)
        patch.setattr(PhaseCallback, "after_phase", stop)
        solution = pmsm.solve(problem(keys), run_dir=folder, **settings | {"trainer.deterministic": True})
        while not solution.finished:
            solution = pmsm.resume(folder)
    return devices, solution.predict(points_in(problem(keys)), extrapolate=True)


@pytest.mark.filterwarnings("ignore:only derivatives")
@pytest.mark.parametrize("kind", [pytest.param(kind, marks=[pytest.mark.slow] * (kind in SLOW)) for kind in KINDS])
def test_a_run_that_is_resumed_on_the_device_matches_one_on_the_cpu(on_the_device, kind, monkeypatch):
    folder = Path("on_device").resolve()
    devices, predicted = on_the_device(solved_with_stops, kind, folder)
    keys, settings = KINDS[kind]
    shorten_blocks(monkeypatch)
    on_cpu = pmsm.solve(problem(keys), **settings)
    points = points_in(problem(keys))
    assert devices == {strict_device.NAME}
    np.testing.assert_array_equal(pmsm.load(folder).predict(points, extrapolate=True), predicted)
    np.testing.assert_allclose(predicted, on_cpu.predict(points, extrapolate=True), rtol=3e-3, atol=1e-3)
    assert json.loads((folder / "summary.json").read_text())["verdict"].keys() == on_cpu.summary["verdict"].keys()


def counts_of_an_example():
    there = torch.arange(6.0).to(strict_device.NAME)
    strict_device.counts.clear()
    doubled = (2 * there).view(2, 3).T
    doubled[doubled > 3].sum().item()
    doubled.cpu(), torch.ones(2).to(there), torch.ones(2).to(there, non_blocking=True)
    return dict(strict_device.counts)


def test_the_device_counts_launches_and_waits(on_the_device):
    assert on_the_device(counts_of_an_example) == {"operations": 8, "waits": 4}


def counts_of_a_step(kind, folder):
    """Return the medians over the steps of the first refinement, with the drawing of their rows."""
    steps = []

    class EachStep(PhaseCallback):
        def after_step(self, module):
            if module.data.phase.stage == "refinement":
                steps.append(strict_device.counts.copy())
                module.trainer.should_stop = len(steps) > 5
            strict_device.counts.clear()

    settings = BRIEF | {"budget.work": 100, "tolerance": 1e-9, "network.depth": 6}
    kernel = HEAT | {"equations": "u_t = u_xx + integral(abs(x - s)*u(s), s, 0, 1)", "exact": None}
    pmsm.solve(
        problem(kernel if kind == "kernel" else KINDS[kind][0]), callbacks=[EachStep()], run_dir=folder, **settings
    )
    return {key: statistics.median(step[key] for step in steps[1:]) for key in ("operations", "waits")}


@pytest.mark.parametrize(("kind", "operations"), [("evolution", 700), ("kernel", 1400), ("paths", 2000)])
def test_a_step_waits_at_most_three_times_and_has_a_bound_on_its_operations(on_the_device, kind, operations, tmp_path):
    counts = on_the_device(counts_of_a_step, kind, tmp_path / "run")
    assert 1 <= counts["waits"] <= 3 and counts["operations"] <= operations
