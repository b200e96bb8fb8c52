"""Events that stop a run or set a parameter, against closed forms."""

import math
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
from helpers import (
    HEAT,
    QUIET,
    UNPILOTED,
    assert_same_run,
    history,
    kill_at,
    mostly_slow,
    problem,
    problem_file,
    settings_words,
)

import lightning_pmsm as pmsm
from lightning_pmsm.errors import InputError

ROOM = """
time: [0, 4]
fields: [T]
parameters: {power: 2, heat: 2*power}
equations: T_t = heat - T
initial: T = 0
events:
  off: {when: T > 2, then: power = 0}
  on: {when: T < 1, then: power = 2}
outputs: {used: "integral(power, t, 0, 4)"}
"""
COOLING = HEAT | {"time": [0, 2], "events": {"cold": {"when": "u(x=0.5) < 0.5", "then": "stop"}}}
HALF_LIFE = math.log(2) / (0.1 * math.pi**2)
BOTH = pytest.mark.parametrize("solver", [QUIET, UNPILOTED], ids=["grids", "networks"])
SLOW_ON_NETWORKS = pytest.mark.parametrize("solver", mostly_slow([QUIET, UNPILOTED]), ids=["grids", "networks"])


def assert_times(solution, times):
    for event, t in zip(solution.summary["events"], times, strict=True):
        assert abs(event["t"] - t) <= 2 * event["error"] < 1e-2 * t


@SLOW_ON_NETWORKS
def test_a_thermostat_switches_each_time_and_not_at_the_start(cli, solver):
    Path("room.yaml").write_text(ROOM)
    solution = pmsm.solve(pmsm.Problem.from_file("room.yaml"), **solver)
    assert_times(solution, np.cumsum(np.log([2, 2, 1.5, 2, 1.5, 2, 1.5])))
    assert [event["name"] for event in solution.summary["events"]][:2] == ["off", "on"]
    assert solution.summary["verdict"]["converged"]
    assert solution.output("used") == pytest.approx(2 * math.log(2 * 1.5**3), rel=1e-3)
    assert solution.derivatives([[0.5], [1.0]], "heat").ravel() == pytest.approx([4, 0], abs=1e-9)
    assert cli("export", solution.run_dir, "-o", "room.onnx")[0] == 0
    (exported,) = onnxruntime.InferenceSession("room.onnx").run(None, {"points": np.array([[1.0]])})
    assert exported == pytest.approx(solution.predict([[1.0]])) and exported.shape == (1, 1)


@BOTH
def test_a_stop_ends_the_solution(solver):
    made = problem(COOLING, outputs={"middle": "u(x=0.5)", "last": "u(x=0.5, t=2)", "sum": "integral(middle, t)"})
    solution = pmsm.load(pmsm.solve(made, **solver | {"figures": solver is QUIET}).run_dir)
    assert_times(solution, [HALF_LIFE])
    assert solution.summary["verdict"]["converged"] and solution.summary["over_variation"] < 1e-3
    total = solution.summary["outputs"]["sum"]
    assert abs(total["value"] - 5 / math.pi**2) <= 3 * total["error"] < 1e-3
    assert solution.summary["outputs"]["last"]["value"] is None
    with pytest.raises(InputError, match="an event has stopped it"):
        pmsm.resume(solution.run_dir, until=3)
    with pytest.warns(UserWarning, match="as far as this run has come"):
        assert np.isnan(solution.predict([[0.5, 0.6], [0.5, 1.0]])).ravel().tolist() == [False, True]


@pytest.mark.parametrize(
    "when", ["integral(u) < 1/pi", "u_x < 0.5*pi and x < 1e-9", "maximum(u) < 0.5", "abs(u_t(x=0.5)) < 0.05*pi^2"]
)
def test_a_condition_may_hold_an_integral_an_extreme_or_a_rate(when):
    assert_times(pmsm.solve(problem(COOLING, events={"cold": {"when": when, "then": "stop"}}), **QUIET), [HALF_LIFE])


@BOTH
def test_a_new_value_may_depend_on_the_solution_and_on_itself(solver):
    keys = {"time": [0, 2.3], "parameters": {"v": 1}, "equations": "u_t = v", "initial": "u = 0"}
    events = {"turn": {"when": "abs(u) > 1", "then": "v = -2*v*abs(u)"}}
    assert_times(pmsm.solve(problem(keys, events=events), **solver), [1, 2])


@SLOW_ON_NETWORKS
def test_events_that_pile_up_are_named(solver):
    events = {"down": {"when": "u > 1", "then": "v = -1"}, "up": {"when": "u < 1", "then": "v = 1"}}
    keys = {"time": [0, 2], "parameters": {"v": 1}, "equations": "u_t = v", "initial": "u = 0", "events": events}
    verdict = pmsm.solve(problem(keys), **solver).summary["verdict"]
    assert not verdict["converged"] and "down and up pile up at t = 1" in verdict["cause"]


@pytest.mark.parametrize(
    ("event", "words"),
    [
        ({"when": "u > 2", "then": "u = 0"}, "An event sets a number under parameters"),
        ({"when": "u > 2", "then": "halt"}, "sets no parameter; write stop"),
        ({"when": "u > 2"}, "write {when"),
        ({"when": "maximum(u) - minimum(u) < 1", "then": "stop"}, "compare one extreme with a level"),
        ({"when": "u - 2", "then": "stop"}, "write a comparison"),
        ({"when": "u > 2", "then": "k = u"}, "the new k varies in space"),
    ],
)
def test_bad_input_gets_the_fix(event, words):
    with pytest.raises(InputError, match=words):
        problem(parameters={"k": 0.1}, equations="u_t = k*u_xx", events={"e": event})


@pytest.mark.slow
def test_a_run_that_is_killed_after_an_event_resumes_alike():
    keys = COOLING | {"parameters": {"k": 0.1}, "equations": "u_t = k*u_xx", "exact": None}
    file = problem_file(keys, events={"slower": {"when": "u(x=0.5) < 0.5", "then": "k = 0.05"}})
    whole = pmsm.solve(file, run_dir="whole", **UNPILOTED)
    phase = [row["phase"] for row in history("whole") if row["stage"] == "refinement"][-1]
    kill_at(f"{int(phase)}.1", ["train", file, "run_dir=cut", "checkpoint_seconds=1e-9", *settings_words(UNPILOTED)])
    assert pmsm.resume("cut").summary["events"] == whole.summary["events"]
    assert_same_run("cut", whole)
