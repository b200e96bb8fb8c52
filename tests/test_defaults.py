import pytest
from helpers import PAPER, problem

from lightning_pmsm import configure
from lightning_pmsm.config.problems import find_problem
from lightning_pmsm.first_guess import first_guess
from lightning_pmsm.formulations import formulate
from lightning_pmsm.training.schedule import Schedule


def test_the_papers_problems_get_the_papers_densities():
    monitors = [first_guess(find_problem(name)).scales.monitor for name in PAPER]
    assert monitors == ["gradient", "value", "value", "gradient"]


def test_defaults_follow_a_change_of_units():
    plain = first_guess(find_problem("burgers1d"))
    other = problem(
        domain={"x": [-1e-3, 1e-3]}, time=[5e3, 6e3], time_step=None, exact=None, initial="u = 273 - 300*sin(1e3*pi*x)",
        equations="u_t + 1e-6*(u - 273)/300*u_x = 1e-9*0.01/pi*u_xx", boundary={"x": "u = 273"},
    )  # fmt: skip
    scaled = first_guess(other)
    assert scaled.scales.offset[0] == pytest.approx(273 + 300 * plain.scales.offset[0])
    assert scaled.scales.scale[0] == pytest.approx(300 * plain.scales.scale[0], rel=1e-3)
    assert scaled.time_step == pytest.approx(1e3 * plain.time_step)
    assert scaled.scales.residual_scales["equations"][0] == pytest.approx(
        0.3 * plain.scales.residual_scales["equations"][0], rel=0.05
    )


@pytest.mark.parametrize(
    ("changes", "amplitude"),
    [
        ({"initial": "u = 0", "boundary": {"x_min": "u = 1e4*t", "x_max": "u = 0"}}, 5e3),
        ({"initial": "u = 300", "boundary": {"x_min": "u_n = 1e-3", "x_max": "u = 300"}}, 2.5e-4),
        ({"initial": "u = 0", "equations": "u_t = 100*u_xx + 1e-3*sin(pi*x)"}, 1e-6),
        ({"initial": ["u = 0", "u_t = sin(pi*x)"], "equations": "u_tt = 1e4*u_xx"}, 1 / 314),
        ({"initial": "u = 0.01", "equations": "u_t = u_xx - u", "boundary": {"x": "u_n = 0"}}, 0.004),
        ({"initial": "u = 0", "equations": "u_t = 0.04 - 3e7*u^2", "boundary": {"x": "free"}}, (0.04 / 3e7) ** 0.5),
    ],
)
def test_a_flat_start_takes_its_scale_from_what_drives_it(changes, amplitude):
    assert amplitude / 4 < first_guess(problem(**changes)).scales.scale[0] < amplitude * 4


def test_a_field_that_starts_at_zero_takes_its_scale_from_its_partner():
    u, v = first_guess(find_problem("schrodinger")).scales.scale
    assert u / 3 < v < u * 3


def test_the_time_step_follows_the_speed_over_a_long_time():
    pulse = find_problem("periodic_pulse")
    assert first_guess(pulse).time_step == pytest.approx(0.05)
    assert first_guess(pulse.replace(time=[0, 10])).time_step == pytest.approx(0.1)


@pytest.mark.parametrize(("end", "network", "pieces"), [(1, "small", 1), (10, "small", 10), (10, "paper", 1)])
def test_a_network_covers_one_turn_of_a_periodic_axis(end, network, pieces):
    pulse = find_problem("periodic_pulse").replace(time=[0, end])
    settings = configure(network=network).fixed()
    assert len(Schedule.of(formulate(pulse, settings), settings).pieces) == pieces


def test_a_coefficient_with_a_pole_does_not_pass_for_fast_transport():
    sphere = problem(equations="u_t = 0.01*(u_xx + 2/x*u_x)", initial="u = 1", time_step=None, exact=None)
    assert first_guess(sphere).time_step == pytest.approx(0.5 / 20)


def test_the_background_is_the_median_of_the_start():
    assert first_guess(problem(initial="u = 300 + exp(-500*(x - 0.5)^2)")).scales.offset == pytest.approx((300,))


@pytest.mark.parametrize(
    ("changes", "waves"),
    [
        ({}, []),
        ({"initial": "u = sin(20*pi*x) + cos(x^2)"}, [(0, 10)]),
        ({"equations": "u_t = u_xx + cos(5*pi*x - 40*t)"}, [(0, 2.5)]),
        ({"initial": "u = sin(5*pi*x)^2 + cos(6*pi*x)", "boundary": {"x": "periodic"}}, [(0, 3)]),
    ],
)
def test_the_sines_in_the_data_become_inputs(changes, waves):
    made = problem(**changes)
    inputs = first_guess(made).inputs(made.box, made.span, quadratic=True, controlled=True)
    assert [(wave.axis, wave.cycles) for wave in inputs.waves] == waves
