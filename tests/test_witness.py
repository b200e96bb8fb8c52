"""The verdict on answers that training calls perfect: right ones, sabotaged ones, flat ones, and in other units."""

import pytest
import torch
from helpers import QUIET, SMALL, Exact, exactly_solved, problem

import lightning_pmsm as pmsm
from lightning_pmsm.estimation.measurement import ORIGINS, Measurement, Slab
from lightning_pmsm.estimation.witness.weak_form import smooth_error
from lightning_pmsm.formulations import formulate
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.results.trust import judge

LINE = {"x": [0, 1]}
KINDS = {
    "rod": {
        "domain": LINE,
        "time": [0, 1],
        "equations": "u_t = 0.1*u_xx + 1",
        "initial": "u = x^2",
        "boundary": {"x_min": "u_n = 0", "x_max": "u_n = 2"},
        "exact": "u = a*(x^2 + 0.2*t + source*t)",
    },
    "front": {
        "domain": LINE,
        "time": [0, 0.5],
        "equations": "u_t + u*u_x = 0.03*u_xx",
        "initial": "u = 1/(1 + exp((x - 0.3)/0.06))",
        "boundary": "u = 1/(1 + exp((x - 0.3 - t/2)/0.06))",
        "exact": "u = a/(1 + exp((x - 0.3 - t/2 - shift)/0.06))",
    },
    "string": {
        "domain": LINE,
        "time": [0, 1],
        "equations": "u_tt = u_xx + 1",
        "initial": ["u = cos(pi*x)", "u_t = 0"],
        "boundary": "u_n = 0",
        "exact": "u = a*(cos(pi*x)*cos(pi*t) + source*t^2/2)",
    },
    "ode": {"time": [0, 2], "equations": "u_t = 1 - u", "initial": "u = 3", "exact": "u = a*(source + 2*exp(-t))"},
    "disc": {
        "domain": {"x": [-1, 1], "y": [-1, 1]},
        "without": {"outside": "x^2 + y^2 > 1"},
        "equations": "-laplacian(u) = 4",
        "boundary": "u_n + u = 2*x - 2",
        "exact": "u = a*(x + source*(1 - x^2 - y^2))",
    },
    "layers": {
        "domain": LINE,
        "equations": "(where(x < 0.4, 1, 10)*u_x)_x = 0",
        "boundary": {"x_min": "u = 0", "x_max": "u_n = 0.1"},
        "exact": "u = a*where(x < 0.4, x, 0.36 + x/10)",
    },
    "six axes": {
        "domain": {"x1..x6": [0, 1]},
        "time": [0, 1],
        "equations": "u_t = laplacian(u) + 1",
        "initial": "u = cos(pi*x1)",
        "boundary": "u_n = 0",
        "exact": "u = a*(cos(pi*x1)*exp(-pi^2*t) + source*t)",
    },
    "range": {
        "domain": LINE,
        "ranges": {"k": [1, 2]},
        "equations": "-k*u_xx = 2",
        "boundary": "u = x",
        "exact": "u = a*(x + source*x*(1 - x)/k)",
    },
    "integral": {
        "domain": LINE,
        "time": [0, 1],
        "equations": "u_t = integral(u) - u + 1",
        "initial": "u = x",
        "boundary": "free",
        "exact": "u = a*(0.5 + (x - 0.5)*exp(-t) + source*t)",
    },
    "foil": {
        "domain": LINE,
        "equations": "-u_xx = 2 + exp(-((x - 0.5)/1e-6)^2)/(1e-6*sqrt(pi))",
        "boundary": "u = 0",
        "definitions": {"s": "(x - 0.5)/1e-6"},
        "exact": "u = a*(x*(1 - x) + source*(0.25 - 0.5e-6*(s*erf(s) + exp(-s^2)/sqrt(pi))))",
    },
}
SABOTAGE = {"a": [0, 1.01], "source": [0], "shift": [0.003]}
SPOILT = [
    (kind, name, value)
    for kind, keys in KINDS.items()
    for name, values in SABOTAGE.items()
    for value in values
    if name in keys["exact"] and (kind, value) != ("integral", 1.01)
]


def verdict_on(keys, **parameters):
    """Judge the `exact` formula as an answer in which training has measured next to no error."""
    made = problem(keys, parameters={"a": 1, "source": 1, "shift": 0} | parameters)
    solution = pmsm.Solution(formulate(made, pmsm.configure()), [Exact(made)], [], {"schedule": "controlled"})
    values = solution.network(made.box.points(4000, made.span, Random(0))).detach()
    tiny, worst = [1e-9 * values.std(0).max().item()] * len(made.fields), {"equations": [0.0] * len(made.coordinates)}
    slab = Slab(made.span, values.mean(0).tolist(), values.var(0).tolist(), tiny)
    solution.measured = [Measurement([slab], tiny, tiny, [tiny] * ORIGINS, {"equations": 1e-9}, worst, 1.0)]
    solution.error_parts = [torch.tensor([[1e-9]], dtype=torch.float64)]
    return judge(solution)["verdict"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_right_answer_is_converged(kind):
    verdict = verdict_on(KINDS[kind])
    assert verdict["converged"] and verdict["witness_error"] < 1e-6


@pytest.mark.parametrize(("kind", "name", "value"), SPOILT)
def test_a_sabotaged_answer_is_not(kind, name, value):
    verdict = verdict_on(KINDS[kind], **{name: value})
    assert not verdict["converged"] and verdict["error_estimate"] > 2e-3 and verdict["cause"]
    assert max(verdict["by_field"].values()) == verdict["error_estimate"]


def test_a_beam_that_bends_too_little_is_seen_though_its_residuals_are_tiny():
    """A strip under a uniform moment. The error is a quarter of the answer, whose rms is 1.5 deviations."""
    beam = {
        "domain": {"x": [0, 30], "y": [-0.5, 0.5]},
        "fields": ["u", "v"],
        "definitions": {"sxy": "(u_y + v_x)/2"},
        "equations": ["u_xx + sxy_y = 0", "sxy_x + v_yy = 0"],
        "boundary": {"x_min": ["u = 0", "v = 0"], "x_max": ["u_x = -y", "sxy = 0"], "y": ["v_y = 0", "sxy = 0"]},
        "exact": ["u = -a*x*y", "v = a*x^2/2"],
    }
    assert verdict_on(beam)["converged"]
    assert verdict_on(beam, a=0.8)["witness_error"] == pytest.approx(0.25 * 1.5, rel=0.05)


PAIR = {"domain": LINE, "time": [0, 1], "fields": ["u", "v"], "boundary": ["u = 0", "v_n = 0"]}
PAIR |= {"initial": ["u = sin(pi*x)", "v = 5"], "exact": ["u = exp(-t)*sin(pi*x)", "v = 5 + 1e-10*x"]}


@pytest.mark.parametrize(
    ("changes", "is_flat"),
    [
        ({"equations": ["u_t = u_xx/pi^2", "v_t = v_xx + u*(5 - v)"]}, True),
        ({"equations": ["u_t = u_xx/pi^2", "v_t = v_xx + u + u_t"]}, True),
        ({"equations": ["u_t = u_xx/pi^2", "v_t = v_xx + 1e-9*u"]}, False),
        ({"initial": ["u = sin(pi*x)", "v = 5 + exp(-((x - 0.3)/1e-6)^2)"]}, False),
    ],
    ids=["nothing drives it", "its drives cancel", "a faint drive", "a peak that was dropped"],
)
def test_a_field_is_flat_only_if_its_equations_show_it(changes, is_flat):
    verdict = verdict_on(PAIR | {"equations": ["u_t = u_xx/pi^2", "v_t = v_xx"]} | changes)
    assert verdict["converged"] == is_flat and verdict["flat"] == ["v"] * is_flat


def heated(length=1, duration=1, size=1, origin=0, clock=0, sign=1):
    """A rod with a thin heater, in any units, anywhere, at any time and either way round."""
    return problem(
        {
            "domain": {"x": sorted([origin, origin + sign * length])},
            "time": [clock, clock + duration],
            "parameters": {"L": sign * length, "T": duration, "U": size, "x0": origin, "t0": clock},
            "definitions": {"z": "(x - x0)/L", "s": "(z - 0.3)/1e-3"},
            "equations": "T*u_t = L^2*u_xx + U*exp(-s^2)/(1e-3*sqrt(pi))",
            "initial": "u = U*(sin(pi*z) + (0.3 + 0.4*z - 1e-3*(s*erf(s) + exp(-s^2)/sqrt(pi)))/2)",
            "boundary": "u = 0",
            "exact": "u = U*(exp(-pi^2*(t - t0)/T)*sin(pi*z) + (0.3 + 0.4*z - 1e-3*(s*erf(s) + exp(-s^2)/sqrt(pi)))/2)",
        }
    )


CHANGES = {
    "large": {"length": 1e9, "duration": 1e-9, "size": 1e9},
    "small": {"length": 1e-9, "duration": 1e9, "size": 1e-9},
    "shifted and mirrored": {"origin": 1e4, "clock": 1e6, "sign": -1},
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize(
    "settings", [QUIET | {"method": "grid"}, pytest.param(SMALL, marks=pytest.mark.slow)], ids=["grid", "network"]
)
def test_error_and_verdict_stay_in_other_units(change, settings):
    summary = pmsm.solve(heated(**CHANGES[change]), tolerance=1e-3, **settings).summary
    assert summary["verdict"]["converged"]
    assert summary["over_variation"] < min(1e-3, 3 * summary["verdict"]["error_estimate"])


def test_the_witnesses_say_the_same_in_other_units():
    def witnessed(**units):
        keys = heated(**units).to_dict()
        return verdict_on(keys | {"exact": keys["exact"].replace("U*", "1.01*U*")}, **keys["parameters"])[
            "witness_error"
        ]

    usual = witnessed()
    assert usual > 5e-3 and [witnessed(**units) for units in CHANGES.values()] == pytest.approx([usual] * 3, rel=0.1)


def test_a_rough_residual_does_not_hide_a_smooth_error():
    """u = y misses 2% of the flux, and a ripple that the first rule cannot resolve and that fades within the wall."""
    walls = {"x": "u_n = 0", "y_min": "u = 0", "y_max": "u_n = 1.02 + 0.5*cos(1000*pi*x)"}
    keys = {"domain": {"x": [0, 1], "y": [0, 1]}, "equations": "laplacian(u) = 0", "boundary": walls, "exact": "u = y"}
    made = problem(keys)
    networks = exactly_solved(made).network
    assert smooth_error(made, networks, [1.0], [], matters=float("inf")) == [0.0]
    (at_least,), true = smooth_error(made, networks, [1.0], [], matters=1e-3), 0.02 / 3**0.5
    assert 0.7 * true < at_least < true
