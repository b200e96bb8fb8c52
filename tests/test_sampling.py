import math

import pytest
import torch
from helpers import box_of, points_in, problem

from lightning_pmsm.config.problems import find_problem
from lightning_pmsm.first_guess import first_guess
from lightning_pmsm.geometry.axes import at_time
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.potential import PotentialNetwork
from lightning_pmsm.sampling import transport
from lightning_pmsm.sampling.advection import advect
from lightning_pmsm.sampling.corrector import Corrector
from lightning_pmsm.sampling.hmc import draw_seeds
from lightning_pmsm.sampling.seeds import initial_seeds

SQUARE = box_of(x=(-1.0, 1.0), y=(-1.0, 1.0))


def seeds_of(made, n=1000):
    return initial_seeds(made, first_guess(made).scales.monitor_for(made), n, Random(0))


def test_hmc_moments_of_a_correlated_gaussian():
    mean = torch.tensor([0.2, -0.1], dtype=torch.float64)
    covariance = torch.tensor([[0.01, 0.004], [0.004, 0.004]], dtype=torch.float64)
    x = draw_seeds(torch.distributions.MultivariateNormal(mean, covariance).log_prob, SQUARE, 4000, Random(0))
    torch.testing.assert_close(x.mean(0), mean, atol=0.006, rtol=0)
    torch.testing.assert_close(x.T.cov(), covariance, atol=0, rtol=0.1)


def test_seeds_spread_along_the_burgers_front():
    x = seeds_of(find_problem("burgers2d"))
    # ‖∇u‖² is sech⁴(s / 4α) in s = x + y, whose variance is (π² - 6) / 12 in units of (4α)².
    assert x.sum(1).std().item() == pytest.approx(0.004 * math.sqrt((math.pi**2 - 6) / 12), rel=0.12)
    assert torch.histc(x[:, 0], 5, -1, 1).min() > 120
    assert len(x.unique(dim=0)) > 990


@pytest.mark.parametrize("formula", ["peak", "273 + 300*peak"])
def test_tempering_finds_a_narrow_peak_in_ten_dimensions(formula):
    data = {"initial": f"u = {formula}", "boundary": {"all": f"u = {formula}"}}
    made = find_problem("peak10d").replace(**data, parameters={"c": 0.6, "D": 0, "sigma": 0.06})
    x = seeds_of(made, 500)
    assert first_guess(made).scales.monitor == "value"
    assert (x.mean(0) + 0.3).abs().max() < 0.02
    assert x.std(0).mean().item() == pytest.approx(0.06, rel=0.1)


def test_seeds_cover_two_structures():
    x = seeds_of(problem(initial="u = exp(-(x - 0.2)^2/1e-4) + exp(-(x - 0.8)^2/1e-4)"))
    assert ((x - 0.2).abs() < 0.03).sum() > 400 and ((x - 0.8).abs() < 0.03).sum() > 400


def test_advection_matches_a_rotation_even_for_one_fast_particle():
    def rotation(z):
        assert 0.5 <= z[0, -1] <= 1
        rate = torch.where(z[:, :2].norm(dim=1) > 0.5, 20 * z[:, -1], 0.01)
        return rate[:, None] * torch.stack([-z[:, 1], z[:, 0]], 1)

    x = torch.tensor([[0.1, 0.0]] * 5000 + [[0.9, 0.0], [math.nan, math.nan]], dtype=torch.float64)
    moved = advect(rotation, SQUARE, x, 0.5, 1.0)
    assert moved[-2].tolist() == pytest.approx([0.9 * math.cos(7.5), 0.9 * math.sin(7.5)], abs=1e-3)
    assert moved[-1].isnan().all()
    assert advect(rotation, SQUARE, x[-1:], 0.5, 1.0).isnan().all()


class Spreading:
    """The known flow V = c + a (x - c t), with div V = 2a."""

    c, a, output = torch.tensor([0.3, -0.2], dtype=torch.float64), 0.25, torch.ones(1, dtype=torch.float64)

    def unit_terms(self, points, vector, scalar):
        velocity = self.c + self.a * (points[:, :2] - self.c * points[:, 2:])
        return ((vector * velocity).sum(1) + scalar * 2 * self.a)[:, None]

    def carried(self, z, growth):
        """A q whose square the flow carries, times exp(growth t)."""
        t = z[:, 2]
        radius = ((z[:, :2] - self.c * t[:, None]) * torch.exp(-self.a * t)[:, None]).square().sum(1)
        return torch.exp(-radius / 0.02 + (growth - self.a) * t)


@pytest.mark.parametrize(("growth", "conserve", "vanishes"), [(0, False, True), (1, True, True), (1, False, False)])
def test_the_velocity_losses_vanish_for_a_known_flow(growth, conserve, vanishes):
    flow, times = Spreading(), torch.tensor([0.5, 0.50001], dtype=torch.float64)
    axis = torch.linspace(-1, 1, 80, dtype=torch.float64)
    z = torch.cat([at_time(torch.cartesian_prod(axis, axis), t) for t in times])
    made = problem(
        domain={"x": [-1, 1], "y": [-1, 1]}, equations="u_t = r", definitions={"r": lambda z: -flow.carried(z, growth)}
    )
    q, slopes = transport.residual_and_slopes(made.equations, (1.0,), lambda p: 0 * p[:, :1], z)
    rates = transport.growth_rates(q.unflatten(0, (2, -1)), times).repeat_interleave(6400, 0) if conserve else None
    loss = transport.Transport.of(z, q, slopes, rates).residuals(flow).square().mean()
    assert loss < 1e-9 if vanishes else loss > 0.01


@pytest.fixture
def potential():
    made = PotentialNetwork(box_of(x=(-1.0, 1.0), y=(-2.0, 2.0)), (0, 3), 64, Random(0))
    made.output.data = Random(1).normal(64) / 8
    return made


def test_the_potentials_divergence_matches_autograd(potential):
    z, vector, scalar = Random(2).normal(9, 3).requires_grad_(), Random(3).normal(9, 2), Random(4).normal(9)
    v = potential(z)
    divergence = sum(torch.autograd.grad(v[:, k].sum(), z, retain_graph=True)[0][:, k] for k in range(2))
    expected = (vector * v).sum(1) + scalar * divergence
    torch.testing.assert_close(potential.unit_terms(z, vector, scalar) @ potential.output, expected)


def test_the_neumann_rows_are_the_normal_velocity(potential):
    z = torch.tensor([[-1.0, 0.3, 0.5], [0.2, 1.0, 0.5]], dtype=torch.float64)
    v = potential(z)
    torch.testing.assert_close(
        transport.wall_flux(z, SQUARE, 2.0).residuals(potential), torch.stack([-v[0, 0], v[1, 1]])
    )


def test_least_squares_recovers_the_speed_of_a_peak(potential):
    flow, z = Spreading(), at_time(0.1 * Random(0).normal(800, 2), 0.0).requires_grad_()
    q = flow.carried(z, 0)
    rows = transport.Transport.of(z.detach(), q.detach()[:, None], torch.autograd.grad(q.sum(), z)[0][:, :, None])
    potential.output.data = transport.ridge_solution(transport.normal_equations(potential, rows, 1.0))
    torch.testing.assert_close(potential(z.new_zeros(1, 3))[0].detach(), flow.c, atol=0.01, rtol=0)


@pytest.mark.parametrize("births", [True, False])
def test_the_corrector_rescues_lost_particles_and_finds_new_structure(births):
    def monitor(x):
        return sum(torch.exp(-(x - centre).square().sum(1) / 0.005) for centre in (-0.7, 0.7))

    corrector = Corrector(SQUARE, monitor, 1, SQUARE.sample(3000, Random(0)))
    x = 0.7 + 0.03 * Random(1).normal(400, 2)
    x[:100] = torch.tensor([0.7, -0.7])
    assert corrector.health(x) == pytest.approx({"distinct": 0.7525, "inside": 1, "on_structure": 0.75})
    x, report = corrector.correct(x, 20, births, Random(2))
    assert min(corrector.health(x).values()) > 0.98 and report["restarted"] == 0.25
    assert (x[:, 0] < 0).sum() > 20 if births else (x[:, 0] < 0).sum() == 0
    assert x[x[:, 0] > 0].std(0).mean().item() == pytest.approx((0.005 / 4) ** 0.5, rel=0.15)


def test_particles_wrap_on_a_periodic_axis_only():
    box = box_of(x=(0.0, 2.0, True), y=(0.0, 2.0))
    assert box.wrap(torch.tensor([[2.5, 2.5], [-0.5, 1.0]])).tolist() == [[0.5, 2.5], [1.5, 1.0]]
    assert box.contains(box.jitter(points_in(problem(), 1000) * 2, Random(0))).all()
