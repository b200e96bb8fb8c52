from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import FRONT, PAPER, QUIET, TINY, WAVES, fit, mostly_slow, points_in, problem, weights

import lightning_pmsm as pmsm
from lightning_pmsm.config.problems import find_problem
from lightning_pmsm.formulations import formulate
from lightning_pmsm.geometry.axes import at_time
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.methods import METHODS
from lightning_pmsm.results.folder import RunFolder
from lightning_pmsm.sampling.batches import by_importance, cumulative_chances
from lightning_pmsm.training.callbacks.base import PhaseCallback
from lightning_pmsm.training.schedule import Schedule


def flat(network):
    return torch.cat([p.detach().flatten() for p in network.parameters()])


class Recorder(PhaseCallback):
    """What every step trained on, and the networks around it."""

    def __init__(self):
        self.steps = []

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        self.steps.append(
            {
                "phase": module.data.phase,
                "batch": batch.rows,
                "network": flat(module.network),
                "reference": flat(module.reference),
                "anchored": module.terms()["initial"].reference is not None,
                "x": module.data.trajectories.x.clone(),
            }
        )

    def of(self, stage, network="solution"):
        return [step for step in self.steps if (step["phase"].stage, step["phase"].network) == (stage, network)]


@pytest.mark.parametrize(
    ("name", "rounds", "epochs", "points"),
    list(zip(PAPER, (20, 30, 18, 20), (52_500, 67_500, 198_000, 52_500), (1500, 1000, 3500, 1500), strict=True)),
)
def test_the_paper_presets(name, rounds, epochs, points):
    shipped = find_problem(name)
    for method in METHODS:
        settings = pmsm.configure(experiment=f"paper_{name}", method=method)
        phases = [p for p in Schedule.of(formulate(shipped, settings), settings).phases if p.network == "solution"]
        assert sum(phase.steps for phase in phases) == epochs
        assert sum(phase.stage == "extension" for phase in phases) == (rounds if "pmsm" in method else 0)
        assert phases[-1].particles[1] + settings.budget.uniform_points == points
    module = pmsm.PMSMModule(shipped, settings)
    assert settings.label()["schedule"] == "fixed"
    d = shipped.box.dimension
    assert [tuple(layer.weight.shape) for layer in module.network.layers] == [(64, d + 1), (64, 64), (64, 64), (1, 64)]
    assert module.potential.hidden.weight.shape == (256, d + 1)
    assert (settings.sampler.name, settings.optimizer.name, settings.method.window) == ("paper", "adam", 10)
    assert (settings.sampler.neumann_weight > 0) == name.startswith("burgers")


def test_a_result_says_so_if_the_papers_samples_had_our_corrector():
    assert "samples" not in pmsm.configure(experiment="paper_burgers6d").label()
    assert "samples" not in pmsm.configure().label()
    departed = pmsm.configure(experiment="paper_burgers6d", sampler={"corrector_moves": 20})
    assert departed.label()["samples"] == "corrected"


@pytest.mark.parametrize("sampler", ["paper", "tracked"])
def test_the_window_the_frozen_reference_and_the_return_to_the_true_start(sampler):
    seen = Recorder()
    fit(problem(FRONT), [seen], method="wr_pmsm", sampler=sampler, **{"budget.round_steps": 4})
    starts = {}
    for step in seen.of("extension"):
        phase, t = step["phase"], step["batch"]["equations"][:, -1]
        assert phase.last - phase.first + 1 <= 3
        assert 0.2 * phase.first - 1e-12 <= t.min() and t.max() <= 0.2 * phase.last + 1e-12
        assert step["batch"]["initial"][:, -1].tolist() == pytest.approx(
            [0.2 * phase.first] * len(step["batch"]["initial"])
        )
        assert step["anchored"] == (phase.first > 0)
        if step["anchored"]:
            assert torch.equal(step["reference"], starts.setdefault(phase.first, step["network"]))
    assert list(starts) == [1, 2, 3] and not torch.equal(starts[1], starts[2])
    for step in seen.of("refinement"):
        assert not step["anchored"] and step["batch"]["initial"][:, -1].abs().max() == 0
        assert step["batch"]["equations"][:, -1].min() < 0.1 and step["batch"]["equations"][:, -1].max() > 0.9


def test_the_reference_also_gives_the_rate_for_second_order_in_time():
    made = problem(WAVES)
    module = pmsm.PMSMModule(made, pmsm.configure(**TINY))
    module.anchor_to(module.network)
    z = at_time(points_in(made)[:, :-1], 1.5)
    assert module.terms()["initial"].residuals(module.network, z).abs().max() < 1e-12
    with torch.no_grad():
        module.network.layers[0].weight[:, 0] += 1  # the weights of τ, which is zero at t = 1.5
    u, rate, v = module.terms()["initial"].residuals(module.network, z).abs().amax(0)
    assert u < 1e-12 and v < 1e-12 and rate > 1e-3


def test_a_round_predicts_trains_then_updates():
    seen = Recorder()
    final = fit(problem(FRONT), [seen], sampler="paper", **{"sampler.potential_lr": 0.01}).data.trajectories.x
    for step in seen.of("extension"):
        k = step["phase"].last
        assert step["x"][k].isfinite().all() and step["x"][k + 1 :].isnan().all()
        assert torch.equal(step["x"][:k], final[:k]) and not torch.equal(step["x"][k], final[k])
    for step in seen.of("extension", "potential"):
        k = step["phase"].last
        assert step["batch"]["uniform"][:, -1].unique().tolist() == pytest.approx([0.2 * (k - 1), 0.2 * k])


@pytest.mark.parametrize("sampler", mostly_slow(["paper", "tracked"]))
def test_points_and_steps_are_matched_between_methods(sampler):
    steps = set()
    for method in METHODS:
        seen = Recorder()
        data = fit(problem(), [seen], method=method, sampler=sampler, **{"budget.round_steps": 4}).data
        steps.add(data.position.solution_steps)
        assert data.trajectories.x.isfinite().all()
        if sampler == "paper":
            outside = (~data.problem.box.contains(data.trajectories.x)).sum()
            assert len(seen.steps[-1]["batch"]["equations"]) == 5 * 100 - outside
    assert steps == {6 + 3 * 4 + 6}


@pytest.mark.parametrize("optimizer", ["adam", "lbfgs"])
@pytest.mark.slow
def test_the_other_optimizers_learn(optimizer):
    settings = {"optimizer": optimizer, "budget.final_steps": 40 if optimizer == "lbfgs" else 400}
    assert pmsm.solve(problem(), **TINY | settings).summary["rel_l2"] < 0.03


def test_mini_batches_and_another_optimizer_for_the_refinement():
    seen = Recorder()
    module = fit(
        problem(), [seen], optimizer="adam", refinement="gauss_newton", sampler="paper", **{"optimizer.batch_size": 16}
    )
    first, second = (step["batch"]["equations"] for step in seen.of("initial")[:2])
    assert len(first) == 16 and not torch.equal(first, second)
    assert len(seen.of("initial")) == 60 and len(seen.of("refinement")) == 6
    assert "last_step" in next(iter(module.trainer.optimizers[2].state.values()))


def test_mini_batches_by_importance_have_the_full_batchs_loss_with_less_noise():
    points = torch.arange(5000, dtype=torch.float64)[:, None]
    residuals = 1e-3 + torch.exp(-(((points[:, 0] - 1234) / 5) ** 2))
    noise = []
    for share in (0.0, 0.7):
        bounds = cumulative_chances(residuals, share)
        batches = (by_importance(points, bounds, 64, Random(k)) for k in range(400))
        losses = torch.stack([(residuals[z[:, 0].long()].square() * weights).mean() for z, weights in batches])
        noise.append(losses.std())
    assert abs(losses.mean() / residuals.square().mean() - 1) < 0.02 and noise[1] < noise[0] / 10


@pytest.mark.slow
def test_the_papers_recipe_keeps_its_samples_on_a_front():
    """The preset on a line, with a smaller network and fewer epochs. The front moves by 15 times its width."""
    front = {
        "domain": {"x": [-0.5, 1]},
        "time": [0, 0.6],
        "time_step": 0.1,
        "definitions": {"f": "1/(1 + exp((x - t/2)/0.02))"},
        "equations": "u_t + u*u_x = 0.01*u_xx",
        "initial": "u = f",
        "boundary": {"all": "u = f"},
        "exact": "u = f",
    }
    points = {"particles": 60, "uniform_points": 200, "boundary_points": 20, "initial_uniform_points": 400}
    steps = {"initial_steps": 900, "round_steps": 200, "final_steps": 300, "potential_steps": 150, "test_points": 4000}
    network = {"width": 16, "potential_width": 32}
    solution = pmsm.solve(problem(front), experiment="paper_burgers2d", budget=points | steps, network=network, **QUIET)
    x = RunFolder(solution.run_dir).read_samples(1)[1][-1]
    assert (abs(x - 0.3) < 0.06).mean() > 0.9 and solution.summary["rel_l2"] < 0.02


def test_exact_changes_no_weight_and_the_seed_decides_them_all():
    runs = [({}, 0), ({"exact": None}, 0), ({"exact": "u = 7"}, 0), ({}, 1)]
    with_exact, without, wrong, other = (weights(pmsm.solve(problem(FRONT, **c), seed=s, **TINY)) for c, s in runs)
    assert torch.equal(with_exact, without) and torch.equal(with_exact, wrong)
    assert not torch.equal(with_exact, other)


def test_a_long_axis_gets_a_network_for_each_piece():
    settings = {"network.max_time_steps": 2, "budget.initial_steps": 15, "budget.final_steps": 25}
    solution = pmsm.solve(problem(), method="wr_pmsm", **TINY | settings)
    assert solution.network.handovers.tolist() == [0.25] and solution.summary["rel_l2"] < 1e-3
    z = points_in(solution.problem)
    np.testing.assert_array_equal(pmsm.load(solution.run_dir).predict(z), solution.predict(z))
    np.testing.assert_allclose(solution.network(z), solution.predict(z), atol=1e-12)


@pytest.mark.parametrize("optimizer", mostly_slow(["gauss_newton", "adam"]))
def test_a_users_own_module(optimizer):
    def make():
        torch.manual_seed(0)
        return torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.SiLU(), torch.nn.Linear(8, 1))

    settings = {"optimizer": optimizer, "method": "wr_pmsm", "budget.final_steps": 20}
    settings |= {"optimizer.lr": 0.03, "budget.final_steps": 300} if optimizer == "adam" else {}
    solution = pmsm.solve(problem(), network=make(), **TINY | settings)
    assert solution.summary["rel_l2"] < (0.02 if optimizer == "gauss_newton" else 0.15)
    assert (weights(solution) != flat(make())).all()
    with pytest.raises(pmsm.InputError, match="network=MyNetwork"):
        pmsm.load(solution.run_dir)
    assert torch.equal(weights(pmsm.load(solution.run_dir, network=make())), weights(solution))


@pytest.mark.parametrize(
    ("network", "base", "message"),
    [
        (torch.nn.Linear(3, 2), FRONT, r"returned shape \(7, 2\)"),
        (torch.nn.Linear(2, 1), FRONT, "but failed"),
        (torch.nn.Sequential(torch.nn.Linear(3, 1), torch.nn.BatchNorm1d(1)), FRONT, "each row by itself"),
        (torch.nn.Linear(3, 2), WAVES, "periodic"),
    ],
)
def test_an_unfit_module_is_refused(network, base, message):
    with pytest.raises(pmsm.InputError, match=message):
        pmsm.PMSMModule(problem(base), network=network)


def test_a_users_own_trainer_gives_what_solve_gives():
    callbacks = [pmsm.AdvectionCallback(), pmsm.RefinementCallback(), pmsm.ResetCallback()]
    own = fit(problem(), callbacks, method="wr_pmsm").solution()
    assert torch.equal(weights(own), weights(pmsm.solve(problem(), method="wr_pmsm", **TINY)))


def test_a_python_definition_is_given_again_on_loading():
    def source(x, t):
        return torch.sin(x + t)

    solution = pmsm.solve(problem(definitions={"f": source}, equations="u_t = u_xx + f", exact=None), **TINY)
    z, loaded = points_in(solution.problem), pmsm.load(solution.run_dir)
    np.testing.assert_array_equal(loaded.predict(z), solution.predict(z))
    with pytest.raises(pmsm.InputError, match="definitions="):
        loaded.residual(z)
    with pytest.raises(pmsm.InputError, match="definitions="):
        pmsm.resume(solution.run_dir, until=1, run_dir="longer")
    assert not Path("longer").exists()
    np.testing.assert_array_equal(
        pmsm.load(solution.run_dir, definitions={"f": source}).residual(z), solution.residual(z)
    )
