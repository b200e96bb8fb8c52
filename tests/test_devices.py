import json
import math
import sys
from pathlib import Path

import pytest
import torch
from helpers import (
    CONTROLLED,
    FRONT,
    HEAT,
    OSCILLATORS,
    SMALL,
    STEEPENING,
    TINY,
    WAVES,
    command,
    fit,
    in_new_process,
    mostly_slow,
    oscillators_at,
    points_in,
    problem,
    problem_file,
    settings_words,
    weights,
)

import lightning_pmsm as pmsm
from lightning_pmsm.optim.matrices import lower_gram
from lightning_pmsm.optim.objective import Objective
from lightning_pmsm.results.folder import RunFolder
from lightning_pmsm.training.callbacks.base import PhaseCallback

UNEQUAL = {"budget.rows": 201, "budget.condition_rows": 51, "budget.uniform_points": 33, "budget.particles": 27}
DDP = ["trainer.devices=2", "trainer.strategy=ddp"]
SHARED = {"always_share": True}
LOOPBACK = ["--nnodes=1", "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
EACH_COMMAND = """
import json, sys
from lightning_pmsm.cli.main import main
sys.exit(max(main(words) for words in json.loads(sys.argv[1])))
"""
JOINED = """
import os, sys
from lightning_pmsm.cli.main import main
from lightning_pmsm.formulations.families import NetworkFamily
from lightning_pmsm.training.callbacks.metrics import MetricsCallback

def note(_, module):
    with open(f"ranks{os.environ.get('LOCAL_RANK', 0)}.txt", "a") as file:
        file.write(str(module.world.size))

MetricsCallback.on_train_batch_start = lambda _, trainer, module, *batch: note(_, module)
NetworkFamily.work = lambda _, phase, *sizes: 10.0 * (phase.stage != "initial")
sys.exit(main(sys.argv[1:]))
"""


def assert_like_one_process(folder, settings):
    one, two = pmsm.solve(problem(FRONT), **settings), pmsm.load(folder)
    assert two.summary["ranks"] == 2
    torch.testing.assert_close(weights(two), weights(one), atol=1e-6, rtol=0)
    folders = RunFolder(one.run_dir), RunFolder(two.run_dir)
    torch.testing.assert_close(*(folder.read_samples(2)[1] for folder in folders), atol=1e-6, rtol=0)
    assert len(folders[0].read_metrics()) == len(folders[1].read_metrics())


@pytest.mark.usefixtures("_loopback")
def test_the_second_rank_joins_once_a_step_is_worth_sharing():
    """Each step has all rows that the paper's sampler has drawn, and so is the same on any ranks."""
    settings = TINY | UNEQUAL | {"method": "wr_pmsm", "sampler": "paper"}
    Path("joined.py").write_text(JOINED)
    words = ["train", problem_file(FRONT), "run_dir=two", *settings_words(settings), *DDP]
    done = in_new_process([sys.executable, "joined.py", *words])
    assert done.returncode == 0, done.stderr
    first, second = ([*map(int, Path(f"ranks{rank}.txt").read_text())] for rank in range(2))
    assert first == [1] * first.count(1) + second and first.count(1) > 1 and set(second) == {2}
    assert_like_one_process("two", settings)


@pytest.mark.usefixtures("_loopback")
@pytest.mark.slow
def test_two_ranks_by_torchrun_solve_every_kind_of_run():
    """All in one pair of processes, whose start takes longer than a run."""
    fixed = {
        "msm": {"method": "msm", "sampler": "paper", "optimizer": "adam", "sampler.neumann_weight": 1},
        "pinn": {"method": "pinn", "sampler": "paper", "optimizer": "lbfgs", "optimizer.iterations": 2},
    }
    data = {"x": [0.2, 0.4, 0.6], "t": [0.5, 0.5, 0.5], "u": [0.6105 * math.sin(math.pi * x) for x in (0.2, 0.4, 0.6)]}
    fitted = HEAT | {"domain": {"x": [0, 1.5]}, "without": {"end": "x > 1"}}
    fitted |= {"unknowns": {"D": 0.3}, "equations": "u_t = D*u_xx", "data": data}
    small = SMALL | {"tolerance": 1e-3}
    jobs = {name: (FRONT, TINY | UNEQUAL | settings) for name, settings in fixed.items()}
    jobs |= {"density": (OSCILLATORS, small), "fit": (fitted, small)}
    jobs |= {"retried": (STEEPENING | {"time": [0, 3]}, CONTROLLED), "piloted": (HEAT, SMALL | {"pilot": True})}
    jobs |= {"alone": (FRONT, TINY | {"always_share": False})}
    commands = [
        ["train", problem_file(keys, f"{name}.yaml"), f"run_dir={name}", *settings_words(SHARED | settings)]
        for name, (keys, settings) in jobs.items()
    ]
    Path("each.py").write_text(EACH_COMMAND)
    torchrun = [sys.executable, "-m", "torch.distributed.run", *LOOPBACK, "--nproc-per-node=2"]
    done = in_new_process([*torchrun, "each.py", json.dumps(commands)])
    assert done.returncode == 0, done.stderr

    for name in (*fixed, "alone"):
        assert_like_one_process(name, jobs[name][1])
    density, fit_in_a_shape, retried = controlled = [pmsm.load(name) for name in ("density", "fit", "retried")]
    assert all(run.summary["ranks"] == 2 and run.summary["verdict"]["converged"] for run in controlled)
    assert density.statistics(1.0).mean.value == pytest.approx(oscillators_at(1.0)[0], abs=1e-3)
    assert fit_in_a_shape.unknowns["D"]["value"] == pytest.approx(0.1, rel=1e-3)
    piloted = pmsm.load("piloted").summary
    assert piloted["ranks"] == 2 and piloted["answer"] == "network_on_equations" and piloted["over_variation"] < 1e-5
    points = points_in(retried.problem)
    assert retried.summary["retries"] >= 1
    assert retried.predict(points) == pytest.approx(retried.problem.exact(points).numpy(), abs=3e-3)


@pytest.mark.parametrize("sampler", mostly_slow(["tracked", "paper"]))
def test_no_tensor_is_made_on_the_default_device(sampler):
    """With `meta` as the default, a tensor that does not follow the model cannot be combined with one that does."""

    class OnMeta(PhaseCallback):
        def on_train_start(self, trainer, module):
            torch.set_default_device("meta")

    settings = {"method": "wr_pmsm" if sampler == "tracked" else "msm", "sampler": sampler, "network.max_time_steps": 3}
    try:
        module = fit(problem(WAVES), [OnMeta()], **settings)
    finally:
        torch.set_default_device(None)
    assert torch.equal(weights(module.solution()), weights(fit(problem(WAVES), **settings).solution()))


def test_the_loss_and_jacobian_stay_on_the_models_device():
    made = problem(WAVES)
    module = pmsm.PMSMModule(made, pmsm.configure(**TINY))
    terms, z = module.terms().values(), points_in(made).to("meta")
    objective = Objective(module.to("meta").network, [(term, z) for term in terms])
    residuals, jacobian = objective.linearise()
    results = [residuals, lower_gram(jacobian.dense()), objective.backward(), module.potential(z)]
    assert {result.device.type for result in results} == {"meta"}


@pytest.mark.parametrize("optimizer", mostly_slow(["gauss_newton", "adam", "lbfgs"]))
def test_float32(optimizer):
    steps = 400 if optimizer == "adam" else 40
    solution = pmsm.solve(
        problem(), optimizer=optimizer, trainer={"precision": "32-true"}, **TINY | {"budget.final_steps": steps}
    )
    saved = torch.load(RunFolder(solution.run_dir).checkpoint, weights_only=True)
    tensors = [*saved["state_dict"].values(), *saved["CollocationDataModule"]["tensors"].values()]
    assert {tensor.dtype for tensor in tensors if tensor.is_floating_point()} == {torch.float32}
    assert solution.summary["rel_l2"] < (1e-3 if optimizer == "gauss_newton" else 0.03)


@pytest.mark.usefixtures("_loopback")
@pytest.mark.parametrize("devices", [1, 2])
def test_gpus_match_the_cpu(devices):
    if torch.cuda.device_count() < devices:
        pytest.skip(f"needs {devices} CUDA device(s)")
    flags = ["trainer.accelerator=gpu", *DDP * (devices - 1)]
    settings = TINY | SHARED | {"sampler": "paper"}
    done = in_new_process(command("train", problem_file(FRONT), "run_dir=gpu", *settings_words(settings), *flags))
    assert done.returncode == 0, done.stderr
    torch.testing.assert_close(
        weights(pmsm.load("gpu")), weights(pmsm.solve(problem(FRONT), **settings)), atol=1e-5, rtol=0
    )


def test_a_gpu_gets_larger_sizes_unless_they_are_given_or_the_schedule_is_fixed():
    def sizes(**settings):
        made = pmsm.configure(**settings)
        return made.network.first_width, made.budget.rows, made.budget.arithmetic

    gpu, on_cpu = {"trainer.accelerator": "gpu"}, sizes()
    assert sizes(**gpu) == (16, 10_000, 0.05) and sizes(**gpu, optimizer="adam") == on_cpu == (7, 1000, 1)
    assert sizes(**gpu | {"network.depth": 3, "budget.rows": 500}) == (7, 500, 0.05)


@pytest.mark.slow
def test_a_compiled_run_is_the_same_run():
    """Inductor itself takes too long for a test; the benchmark `compiled` runs it."""
    graphs = []

    def backend(graph, _):
        graphs.append(graph)
        return graph

    with torch.compiler.set_stance(force_backend=backend):
        compiled = pmsm.solve(problem(), compile=True, **TINY)
    assert len(graphs) >= 3
    torch.testing.assert_close(weights(compiled), weights(pmsm.solve(problem(), **TINY)), atol=1e-6, rtol=0)


def test_compiling_without_a_compiler_fails_before_the_run(cli, monkeypatch):
    def missing(*_):
        raise RuntimeError("No working C++ compiler found")

    monkeypatch.setattr("lightning_pmsm.runs.trainer.Fused", missing)
    code, _, error = cli("train", problem_file(), "compile=true", "run_dir=run")
    assert code == 2 and "compile=true needs a C++ compiler" in error and not Path("run").exists()


@pytest.mark.parametrize("strategy", ["ddp_spawn", "ddp_fork", "ddp_notebook"])
def test_ranks_that_are_spawned_or_forked_are_refused(cli, strategy):
    code, _, error = cli("train", problem_file(), "run_dir=run", "trainer.devices=2", f"trainer.strategy={strategy}")
    assert code == 2 and "need trainer.strategy=ddp" in error and not Path("run").exists()
