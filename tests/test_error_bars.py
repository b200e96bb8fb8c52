"""An error bar is no smaller than the verdict allows, and is not given where the verdict cannot tell."""

import math

import numpy as np
import pytest
from helpers import COOLING, SMALL, exactly_solved, problem

import lightning_pmsm as pmsm
from lightning_pmsm.estimation.bars import held_to_verdict
from lightning_pmsm.estimation.measurement import Measurement, Slab
from lightning_pmsm.estimation.wording import describe_outputs
from lightning_pmsm.results.overview import output_entries

VARIATION = 0.25


def judged(errors, estimate, keys=COOLING, **changes):
    """A solution that has measured an error of 1e-12, with a verdict that has these errors in two spans of time."""
    solution, spans = exactly_solved(problem(keys, **changes), error=1e-12), [(0, 0.25), (0.25, 0.5)]
    slabs = [Slab(span, [0.5], [VARIATION**2], [1e-12 * VARIATION]) for span in spans]
    solution.measured = [Measurement(slabs, [0], [0], [], {}, {}, 1)]
    by_time = [{"from": a, "to": b, "error": error} for (a, b), error in zip(spans, errors, strict=True)]
    solution.summary = {"verdict": {"error_estimate": estimate, "by_time": by_time}}
    return solution


def test_an_error_that_only_a_witness_has_seen_is_in_every_bar():
    solution = judged([1e-12, 1e-12], 0.01)
    one = solution.at(D=0.2, a=1)
    assert 0.01 * VARIATION <= one.output_error("u(x=0)", t=0.1) < 0.01, "the neighbours do not differ there"
    assert 0.01 <= one.output_error("u_x(x=0)", t=0) / np.pi < 0.02
    assert 0.005 < solution.study("u(x=0.5)", 64, t=0.1)["error"] < 0.03
    mass = one.statistics(0.0, draws=4096).mass
    assert 0.01 * mass.value < mass.error < 0.02 * mass.value


def test_no_bar_is_given_for_a_solution_that_is_lost():
    solution = judged([1e-12, 1e-12], 0.5, outputs={"middle": "u(0.5, 0.1)", "length": "integral(1)"})
    assert solution.output_error("middle", D=0.2, a=1) == math.inf == solution.study("middle", 64)["error"]
    assert solution.at(D=0.2, a=1).statistics(0.1, draws=4096).mass.error == math.inf
    lost, length = describe_outputs({"outputs": output_entries(solution)})
    assert "±" not in lost and "not known" in lost and "1 ± " in length
    with pytest.raises(pmsm.InputError, match="no posterior"):
        solution.calibrate({"x": [0.5] * 9, "t": np.linspace(0, 0.5, 9), "u": [1] * 9})


def test_the_time_before_a_solution_is_lost_keeps_its_bars():
    one = judged([1e-3, 0.7], 0.5).at(D=0.2, a=1)
    early, late = one.output_error("u(x=0.5)", t=[0.2, 0.3])
    assert 5e-4 < early < 2e-3 and late == math.inf
    assert one.output_error("integral(u(x=0.5), t, 0, 0.2)") < 1e-3
    assert one.output_error("maximum(u(x=0.5), t)") == math.inf == one.statistics(0.3, draws=4096).mass.error


@pytest.mark.parametrize(
    ("estimate", "std", "at_focus"), [(5e-4, 1e-3, 1.25e-4), (0.02, 0.04, 0.005), (0.5, None, None)]
)
def test_unknowns_and_the_value_at_a_focus_follow_the_verdict(estimate, std, at_focus):
    verdict = {"error_estimate": estimate, "solver_error": 3e-4, "noise_error": 4e-4}
    verdict["at_focus"] = {"u": {"value": 0.25, "error": 3e-16}}
    held = held_to_verdict({"verdict": verdict, "unknowns": {"D": {"value": 2.0, "std": 1e-3}}})
    assert held["unknowns"]["D"]["std"] == (std and pytest.approx(std, rel=0.01)) and held_to_verdict(held) == held
    assert held["verdict"]["at_focus"]["u"]["error"] == pytest.approx(at_focus)


def test_a_region_that_no_draw_meets_has_no_error_bar():
    found = exactly_solved(problem()).statistics(0.1, draws=4096).expectation("abs(x - 0.31) < 1e-9")
    assert found == (0, math.inf)


def test_the_bars_of_an_answer_with_many_digits_are_as_fine_as_its_error():
    """Its correction's parameters are huge, and their rounding must not pass for an error."""
    solution = pmsm.solve(problem(), **SMALL | {"tolerance": 1e-7})
    t = np.linspace(0.05, 0.45, 9)
    true = np.exp(-0.1 * np.pi**2 * t) * np.sin(0.3 * np.pi)
    errors, bars = solution.output("u(x=0.3)", t=t) - true, solution.output_error("u(x=0.3)", t=t)
    assert 0.1 < np.linalg.norm(bars) / np.linalg.norm(errors) < 10 and bars.max() < 1e-7
