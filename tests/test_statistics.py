"""Mass, moments, integrals, marginals and draws, with their sampling errors, against closed forms."""

import io
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import box_of, oscillators_at
from scipy.stats import kstest, multivariate_normal, norm

import lightning_pmsm as pmsm
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.results.figures import view_of
from lightning_pmsm.results.folder import RunFolder
from lightning_pmsm.sampling.densities.importance import Importance, jackknifed

MASS = (2 * np.pi * 0.15**2) ** 2
MEAN, COVARIANCE = oscillators_at(0.8)
DEVIATIONS = np.sqrt(COVARIANCE.diagonal())


def assert_agrees(sampled, true, precision):
    assert np.all(np.abs(sampled.value - true) <= 6 * sampled.error + 1e-5 * np.abs(true).max())
    assert np.max(sampled.error) < precision * np.abs(true).max()


@pytest.fixture(scope="module")
def late(oscillators):
    return oscillators.statistics(0.8, draws=2**15)


def test_mass_mean_and_covariance(late):
    assert_agrees(late.mass, MASS, 2e-3)
    assert_agrees(late.mean, MEAN, 2e-3)
    assert_agrees(late.covariance, COVARIANCE, 5e-3)


def test_integrals_and_probabilities(late):
    chance = norm(MEAN[2], DEVIATIONS[2]).sf(-0.5)
    assert 0.05 < chance < 0.95
    assert_agrees(late.expectation("p1 > -0.5"), chance, 2e-2)
    assert_agrees(late.integral("u*(p1 > -0.5)"), MASS * chance, 2e-2)
    assert_agrees(late.integral("-q1*u_q1"), MASS, 1e-2)
    assert_agrees(late.expectation("sum(q[i]^2, i, 1, 2)"), (MEAN**2 + DEVIATIONS**2)[:2].sum(), 1e-2)


@pytest.mark.parametrize("axes", [[1], [2, 0], [0, 1, 2, 3]])
def test_marginals(late, axes):
    true = multivariate_normal(MEAN[axes], COVARIANCE[np.ix_(axes, axes)], seed=0)
    points = true.rvs(20)
    assert_agrees(late.marginal([("q1", "q2", "p1", "p2")[k] for k in axes], points), true.pdf(points), 3e-2)


def test_draws_follow_the_density_and_their_seed(oscillators, late):
    x = late.draw(5000)
    distances = np.einsum("ni,ij,nj->n", x - MEAN, np.linalg.inv(COVARIANCE), x - MEAN)
    assert kstest(distances, "chi2", (4,)).pvalue > 0.01 and len(np.unique(x, axis=0)) == 5000
    assert np.array_equal(oscillators.statistics(0.8).draw(9), x[:9])
    assert not np.array_equal(oscillators.statistics(0.8, seed=1).draw(9), x[:9])


def test_a_bent_density_with_two_peaks_is_found_and_the_stated_error_is_the_scatter():
    def density(x):
        straightened = torch.stack([x[:, 0].abs() - 1, x[:, 1] - x[:, 0] ** 2, x[:, 2] - x[:, 1] * x[:, 0] / 2], 1)
        return (-straightened.square().sum(1) / 0.02).exp() / (0.02 * np.pi) ** 1.5 * torch.where(x[:, 0] > 0, 1, 0.5)

    importance = Importance(density, box_of(x=(-3, 3), y=(-3, 3), z=(-3, 3)), None, Random(0))
    masses = [jackknifed(importance.integrals(lambda x, volumes: density(x) @ volumes, 4096)) for _ in range(30)]
    values, errors = np.transpose(masses)
    assert errors.mean() < 0.01 and 0.6 < np.sqrt(np.mean((values - 1.5) ** 2)) / errors.mean() < 1.6


def test_any_field_has_integrals_and_only_a_density_has_moments(run):
    solution, grid = pmsm.load(run), (np.arange(200) + 0.5) / 100
    x, y = (axis.ravel() for axis in np.meshgrid(grid - 1, grid))
    true = 4 * np.mean(x * solution.predict(np.c_[x, y, 0.5 + 0 * x])[:, 0])
    assert_agrees(solution.statistics(0.5, draws=2**14).integral("x*u"), true, 2e-2)
    with pytest.raises(pmsm.InputError, match=r"no density at t = 0.5: \d+% of its mass is negative"):
        solution.statistics(0.5).draw(5)


def test_the_commands(cli, oscillators, late):
    folder, few = oscillators.run_dir, ("--times", "0.8", "--draws", 2**15)
    report = json.loads(cli("stats", folder, *few, "--json")[1])
    assert report["t"] == [0.8] and report["covariance"]["value"] == [late.covariance.value.tolist()]
    assert f"{late.mean.value[3]:.6g} ± " in cli("stats", folder, *few)[1]
    assert f"{late.expectation('q1 > 0').value:.6g} ± " in cli("stats", folder, *few, "--expectation", "q1 > 0")[1]
    table = np.genfromtxt(io.StringIO(cli("marginal", folder, "q2", *few)[1]), delimiter=",", names=True)
    assert table.dtype.names == ("q2", "t", "density", "error")
    np.testing.assert_allclose(table["density"], norm(MEAN[1], DEVIATIONS[1]).pdf(table["q2"]), atol=0.1)
    assert cli("draw", folder, 7, "--times", "0", "0.8", "-o", "draws.npz")[0] == 0
    assert np.array_equal(np.load("draws.npz")["p2"][7:], late.draw(7)[:, 3])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["stats", "--times", "2"], "within [0, 1]"),
        (["stats", "--field", "v"], "unknown field 'v'"),
        (["stats", "--draws", "0"], "at least 256"),
        (["stats", "--integral", "q1 > 0"], "ask for its expectation"),
        (["stats", "--expectation", "log(q2)"], "not finite"),
        (["stats", "--expectation", "__import__('os')"], "__import__"),
        (["marginal", "q3"], "unknown axis 'q3'"),
        (["marginal", "q1", "q1"], "none twice"),
        (["marginal", "q1", "q2", "p1"], "one axis or two"),
        (["draw", "0"], "at least 1"),
        (["draw", str(10**13)], "does not fit in memory"),
        (["stats", "--draws", str(10**10)], "draws must be at most"),
        (["marginal", "q1", "--draws", str(10**30)], "draws must be at most"),
        (["marginal", "q1", "--grid", str(10**13)], "does not fit in memory"),
        (["marginal", "q1", "--grid", "9" * 5000], "from 1 to 1e15"),
        (["plot", "--marginal", "q1"], "name two axes"),
    ],
)
def test_bad_requests(cli, oscillators, words, message):
    code, out, error = cli(words[0], oscillators.run_dir, *words[1:])
    assert (code, out) == (2, "") and message in error


def test_the_figures_of_a_density_are_its_marginals(cli, oscillators):
    view = view_of(oscillators, RunFolder(oscillators.run_dir), times=[0.8])
    points = view.plane(0.8).points
    true = MASS * multivariate_normal(MEAN[:2], COVARIANCE[:2, :2]).pdf(points[..., :2])
    np.testing.assert_allclose(view.values(points, "u"), true, atol=0.1 * true.max())
    kinds = ["solution", "error", "samples", "marginals"]
    assert cli("plot", oscillators.run_dir, "--kind", *kinds, "--times", "1", "-o", "pictures")[0] == 0
    assert {path.stem for path in Path("pictures").iterdir()} == set(kinds)
