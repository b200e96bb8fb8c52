import math

import pytest
from helpers import PAPER, problem

from lightning_pmsm import configure
from lightning_pmsm.config.problems import find_problem
from lightning_pmsm.sampling.survey import choose_defaults
from lightning_pmsm.training.schedule import Schedule


def test_the_papers_problems_get_the_papers_densities():
    monitors = [choose_defaults(find_problem(name)).monitor for name in PAPER]
    assert monitors == ["gradient", "value", "value", "gradient"]


def test_defaults_follow_a_change_of_units():
    plain = choose_defaults(find_problem("burgers1d"))
    other = problem(
        domain={"x": [-1e-3, 1e-3]}, time=[5e3, 6e3], time_step=None, exact=None, initial="u = 273 - 300*sin(1e3*pi*x)",
        equations="u_t + 1e-6*(u - 273)/300*u_x = 1e-9*0.01/pi*u_xx", boundary={"x": "u = 273"},
    )  # fmt: skip
    scaled = choose_defaults(other)
    assert scaled.offset[0] == pytest.approx(273 + 300 * plain.offset[0])
    assert scaled.scale[0] == pytest.approx(300 * plain.scale[0], rel=1e-3)
    assert scaled.time_step == pytest.approx(1e3 * plain.time_step)
    assert scaled.residual_scales["equations"][0] == pytest.approx(
        0.3 * plain.residual_scales["equations"][0], rel=0.05
    )


@pytest.mark.parametrize(
    ("changes", "amplitude"),
    [
        ({"initial": "u = 0", "boundary": {"x_min": "u = 1e4*t", "x_max": "u = 0"}}, 5e3),
        ({"initial": "u = 300", "boundary": {"x_min": "u_n = 1e-3", "x_max": "u = 300"}}, 2.5e-4),
        ({"initial": "u = 0", "equations": "u_t = 100*u_xx + 1e-3*sin(pi*x)"}, 1e-6),
        ({"initial": ["u = 0", "u_t = sin(pi*x)"], "equations": "u_tt = 1e4*u_xx"}, 1 / 314),
        ({"initial": "u = 0.01", "equations": "u_t = u_xx - u", "boundary": {"x": "u_n = 0"}}, 0.004),
    ],
)
def test_a_flat_start_takes_its_scale_from_what_drives_it(changes, amplitude):
    assert amplitude / 4 < choose_defaults(problem(**changes)).scale[0] < amplitude * 4


def test_a_field_that_starts_at_zero_takes_its_scale_from_its_partner():
    u, v = choose_defaults(find_problem("schrodinger")).scale
    assert u / 3 < v < u * 3


def test_the_time_step_follows_the_speed_over_a_long_time():
    pulse = find_problem("periodic_pulse")
    assert choose_defaults(pulse).time_step == pytest.approx(0.05)
    assert choose_defaults(pulse.replace(time=[0, 10])).time_step == pytest.approx(0.1)


@pytest.mark.parametrize(("end", "network", "pieces"), [(1, "small", 1), (10, "small", 10), (10, "paper", 1)])
def test_a_network_covers_one_turn_of_a_periodic_axis(end, network, pieces):
    pulse = find_problem("periodic_pulse").replace(time=[0, end])
    assert len(Schedule.of(pulse.time, choose_defaults(pulse), configure(network=network)).pieces) == pieces


def test_an_unstable_state_makes_the_error_estimate_more_wary():
    stable, unstable = (
        choose_defaults(problem(equations=f"u_t = {rate}*u*(1 - u/2)")).inertia[0] for rate in (-16, 16)
    )
    assert stable / unstable == pytest.approx(math.exp(16 * 0.5 / 4), rel=0.05)
