"""The network for densities: when it is chosen, its jets and particles, and whole runs against closed forms."""

import copy
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from helpers import OSCILLATORS, QUIET, assert_same_run, nested, oscillators_at, problem, problem_file
from scipy.stats import multivariate_normal, norm

import lightning_pmsm as pmsm
from lightning_pmsm.formulations.density.examination import examination_of
from lightning_pmsm.formulations.density.networks import frames_on
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.density import DensityNetwork
from lightning_pmsm.networks.jets.interface import trainable
from lightning_pmsm.networks.peak import PeakNetwork, PeakSize
from lightning_pmsm.results.trust import judge
from lightning_pmsm.symbolic.basis import Basis

SPREADING = {
    "domain": {"x": [-3, 3]},
    "time": [0, 1],
    "equations": "u_t + (x*u)_x/2 = 0.01*u_xx",
    "initial": "u = exp(-x^2/0.02)",
    "boundary": {"all": "u = 0"},
}
PAIR = {
    "domain": {"x": [-2, 2], "y": [-2, 2]},
    "time": [0, 1],
    "equations": "u_t + x*u_y - y*u_x = 0.002*laplacian(u)",
    "initial": "u = exp(-((x - 0.5)^2 + y^2)/0.02) + 0.1*exp(-((x + 0.6)^2 + y^2)/0.01)",
    "boundary": {"all": "u = 0"},
}


@pytest.mark.parametrize(
    ("changes", "line"),
    [
        ({}, "for a density"),
        ({"boundary": {"all": "u_n = 0"}, "equations": "u_t = 0.01*u_xx - 3*u"}, "for a density"),
        ({"domain": {"x": [-0.4, 3]}}, "reaches a wall"),
        ({"boundary": {"x_min": "u = 0", "x_max": "u = t"}}, "a wall feeds"),
        ({"equations": "u_t = 0.01*u_xx + x"}, "has a source"),
        ({"equations": "u_t + u*u_x = 0.01*u_xx"}, "not linear"),
        ({"equations": "u_t = 0.01*u_xx + 20*x*u"}, "rate of growth"),
        ({"initial": "u = x*exp(-x^2/0.02)"}, "negative somewhere"),
        ({"initial": "u = 1 + exp(-x^2/0.02)", "boundary": {"all": "u = 1"}}, "fill the box"),
        ({"boundary": {"x": "periodic"}}, "periodic"),
    ],
)
def test_check_says_which_network_is_chosen_and_why(cli, changes, line):
    code, out, _ = cli("check", problem_file(SPREADING, **changes))
    (said,) = (text for text in out.splitlines() if text.startswith("network "))
    assert code == 0 and line in said and ("general" in said) == (line != "for a density")


def test_a_setting_overrides_the_choice(cli):
    assert "for a density" not in cli("check", problem_file(SPREADING), "network.kind=general")[1]
    code, _, error = cli("check", problem_file(SPREADING, equations="u_t = u_xx + 1"), "network.kind=density")
    assert code == 2 and "has a source" in error
    walled = problem(SPREADING, domain={"x": [-0.4, 3]})
    verdict = pmsm.solve(walled, tolerance=1e-2, network={"kind": "density"}, **QUIET).summary["verdict"]
    assert not verdict["converged"] and "reaches a wall" in verdict["cause"]


def test_in_many_dimensions_a_wall_in_the_tail_is_counted_as_an_error():
    made = problem(
        SPREADING,
        domain={"x1": [-0.4, 1], "x2..x4": [-1, 1]},
        equations="u_t = 0.005*laplacian(u)",
        initial="u = exp(-sum(x[i]^2, i, 1, 4)/0.01)",
        time=[0, 2],
    )
    summary = pmsm.solve(made, tolerance=1e-3, **QUIET).summary
    assert summary["network"] == "density" and "of the mass reaches a wall" in summary["verdict"]["cause"]
    assert summary["verdict"]["error_estimate"] == pytest.approx(2 * norm.cdf(-0.4 / 0.025**0.5), rel=0.6)


def test_each_peak_is_found_and_followed():
    frames = examination_of(problem(PAIR)).ensemble.frames
    turned = np.outer([0.5, -0.6], [np.cos(1), np.sin(1)])
    np.testing.assert_allclose(frames.mean[-1], turned, atol=1e-6)
    np.testing.assert_allclose(frames.log_height[-1].exp(), [0.02 / 0.028, 0.1 * 0.01 / 0.018], rtol=1e-5)


def test_the_frames_shear_and_turn_as_the_covariance_does():
    frames = examination_of(problem(OSCILLATORS)).ensemble.frames
    mean, covariance = oscillators_at(1.0)
    np.testing.assert_allclose(frames.mean[-1, 0], mean, atol=1e-6)
    np.testing.assert_allclose(frames.colouring[-1, 0] @ frames.colouring[-1, 0].T, covariance, atol=1e-6)


@pytest.mark.parametrize("corrected", [False, True])
@pytest.mark.parametrize("logarithm", [False, True])
def test_jets_and_jacobians_match_nested_autograd(corrected, logarithm):
    ensemble, random = examination_of(problem(PAIR)).ensemble, Random(0)
    size = PeakSize(3, 2, quadratic=True, degrees=3, full=True)
    net = DensityNetwork([PeakNetwork.new(frame, size, random) for frame in frames_on(ensemble, (0, 1))])
    for _ in range(2):
        with torch.no_grad():
            for parameter in trainable(net):
                parameter += 0.1 * random.normal(*parameter.shape)
        net = net.corrected() if corrected else net
    z = ensemble.draw((0, 1), 4, random) * torch.tensor([0.2, 0.2, 1])  # between the peaks, where both count
    basis = Basis(Basis.of([(0, 1), (2,)]).indices, (((1.0, (0, 0)), (2.5, (1, 1)), (-3.0, (2,))),), logarithm)
    function = (lambda z: net(z).log()) if logarithm else net
    expected = torch.stack([sum(w * nested(function, z, index) for w, index in channel) for channel in basis.channels])
    jets, adjoint = net.jets_at(z, basis), random.normal(*expected.shape)
    torch.testing.assert_close(jets.evaluate(record=True), expected, rtol=1e-7, atol=0)
    slopes = (torch.autograd.grad(row, trainable(net), retain_graph=True) for row in (adjoint * expected).sum((0, 2)))
    rows = torch.stack([torch.cat([part.flatten() for part in parts]) for parts in slopes])
    jets.jacobian(adjoint, jacobian := torch.empty_like(rows))
    torch.testing.assert_close(jacobian / rows.abs().max(), rows / rows.abs().max())


def error_of(solution, times):
    """Over the variation, on draws from the density."""
    found, true = [], []
    for t in times:
        density = multivariate_normal(*oscillators_at(t), seed=0)
        x = density.rvs(300)
        found.append(solution.predict(np.c_[x, np.full(300, t)], extrapolate=True)[:, 0])
        true.append(density.pdf(x) * (2 * np.pi * 0.15**2) ** 2)
    return np.sqrt(np.mean(np.subtract(found, true) ** 2)) / np.std(true)


def test_a_tilted_gaussian_is_solved_and_its_mass_is_checked(oscillators):
    verdict, error = oscillators.summary["verdict"], error_of(pmsm.load(oscillators.run_dir), np.linspace(0, 1, 9))
    assert error < 1e-5 and verdict["converged"] and 1 / 5 < verdict["error_estimate"] / error < 5
    assert verdict["mass_drift"] < 5 * verdict["mass_drift_error"] < 1e-2 and verdict["false_peak"] == 0
    assert oscillators.summary["network"] == oscillators.label["network"] == "density"


def test_a_density_that_bends_follows_its_characteristics():
    bent = problem(PAIR, equations="u_t + 2*x^2*u_y = 0", initial="u = exp(-(x^2 + (y + 1)^2)/0.06)")
    solution = pmsm.solve(bent, tolerance=3e-3, network={"width": 6}, **QUIET)
    x, y, t = *np.random.default_rng(0).normal(0, 0.03**0.5, (2, 2000)), np.linspace(0, 1, 2000)
    true = np.exp(-(x**2 + y**2) / 0.06)
    found = solution.predict(np.c_[x, y - 1 + 2 * x**2 * t, t], extrapolate=True)[:, 0]
    assert np.std(found - true) < 3e-3 * true.std()


def test_a_terminal_density_runs_backward():
    backward = {key: value for key, value in SPREADING.items() if key != "initial"}
    made = problem(backward, equations="u_t + u_x + 0.01*u_xx = 0", terminal="u = exp(-x^2/0.02)")
    solution = pmsm.solve(made, tolerance=1e-4, **QUIET)
    assert solution.summary["verdict"]["converged"] and solution.label["network"] == "density"
    assert solution.predict([[-1, 0]])[0, 0] == pytest.approx(3**-0.5, rel=1e-4)
    assert solution.statistics(0).mean.value == pytest.approx([-1], abs=1e-3)


@pytest.mark.parametrize(("distance", "cause"), [(0.0, "the mass changes"), (1.2, "a false peak")])
def test_what_the_particles_cannot_see_is_caught(oscillators, distance, cause):
    """A second term, a hundredth as high, is added after the errors were measured."""
    solution = copy.deepcopy(oscillators)
    (network,) = solution.network.networks
    network.terms.append(ghost := copy.deepcopy(network.peaks[0]))
    ghost.frame.log_height[0] += np.log(0.01)
    ghost.frame.mean[0, 1] += distance
    verdict = judge(solution)["verdict"]
    assert not verdict["converged"] and cause in verdict["cause"]
    assert verdict["mass_drift"] == pytest.approx(0.01, rel=0.3) and verdict["error_estimate"] > 5e-3


@pytest.mark.slow
def test_a_density_is_stopped_judged_resumed_and_extended(oscillators):
    stopped = pmsm.solve(problem(OSCILLATORS), run_dir="r", trainer={"max_epochs": 4}, tolerance=1e-5, **QUIET)
    assert not stopped.finished and judge(stopped)["verdict"]["by_time"][-1]["to"] == 1
    pmsm.resume("r")
    assert_same_run("r", oscillators)
    longer = pmsm.resume("r", until=1.4, run_dir="longer")
    assert longer.summary["networks"] == 2 and error_of(longer, [0.5, 1.2, 1.4]) < 3e-5


@pytest.mark.slow
def test_a_density_is_exported(cli, oscillators):
    z = examination_of(oscillators.problem).ensemble.draw((0, 1), 33, Random(0))
    for name in ("u.onnx", "u.pt2"):
        assert cli("export", oscillators.run_dir, "-o", name)[0] == 0
    from_onnx = onnxruntime.InferenceSession("u.onnx").run(["fields"], {"points": z.numpy()})[0]
    for values in (from_onnx, torch.export.load(Path("u.pt2")).module()(z).detach()):
        np.testing.assert_allclose(values, oscillators.predict(z), rtol=1e-6)
