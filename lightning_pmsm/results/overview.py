"""What a summary says of a solution's outputs, and of the setting at which it is worst."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_pmsm.estimation.bars import LINEAR, held_to_verdict
from lightning_pmsm.estimation.estimate import MOST_ERROR, ErrorParts, sizes_of
from lightning_pmsm.estimation.measurement import Measurement
from lightning_pmsm.estimation.verdict import DEFAULT_TOLERANCE, MARGIN, Cause, Check, Circumstances, allowed_error
from lightning_pmsm.geometry.axes import at_random_times
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.random import Random, sobol
from lightning_pmsm.networks.approximation import evaluate_jets
from lightning_pmsm.outputs.errors import Measurer
from lightning_pmsm.outputs.places import Places
from lightning_pmsm.results.evaluator import Evaluator
from lightning_pmsm.symbolic.basis import Basis

_EVALUATIONS = 1e5
"""An output with variables is looked at on as many places as take so many evaluations of the fields."""
_FEWEST_PLACES, _MOST_PLACES = 4, 256
_SETTINGS, _POINTS = 48, 1000
OUTPUT_PASSES, _SPARE, _LONGEST_STEP = 3, 0.7, 100.0
"""Up to so many further passes each aim at this share of the error that would just do, and gain at most so much."""


def output_entries(solution: Evaluator, only_with_tolerance: bool = False) -> dict[str, dict[str, Any]]:
    """Return each output's value and error. For one with variables, those are its span and its largest error."""
    entries = {}
    for name, output in solution.problem.named_outputs.items():
        if output.tolerance or not only_with_tolerance:
            entry = _entry(solution, solution.measurer_of(output))
            entries[name] = entry | ({"tolerance": output.tolerance} if output.tolerance else {})
    return entries


def _entry(solution: Evaluator, measurer: Measurer) -> dict[str, Any]:
    variables, box = measurer.output.variables, measurer.problem.box
    if not variables:
        value = measurer.values(nowhere := Places(1, {}))
        return {"value": value.item(), "error": measurer.errors(nowhere, value).item()}
    problem, random, span = solution.problem, Random("overview"), box.span
    if span is not None and solution.reached is not None:
        span = (solution.reached, span[1]) if problem.backward else (span[0], solution.reached)
    if box.focal_point is None:
        points = box.points_in_focus(_MOST_PLACES, span, random)
    else:
        points = problem.focal_points(_MOST_PLACES, random)
    places = Places(len(points), {name: points[:, box.coordinates.index(name)] for name in variables})
    places = places[torch.arange(measurer.affordable(places, _EVALUATIONS, _FEWEST_PLACES))]
    values = measurer.values(places)
    defined = values[values.isfinite()].tolist()
    ends = {"least": min(defined, default=math.nan), "greatest": max(defined, default=math.nan)}
    return {"variables": list(variables), **ends, "error": measurer.overall_error(places, values, math.inf)}


def excess(entries: Mapping[str, Mapping[str, Any]]) -> tuple[float, str]:
    """Return the largest of the outputs' errors over their tolerances, and that output's name."""
    ratios = [
        (e["error"] / allowed_error(e["tolerance"]), name)
        for name, e in entries.items()
        if "tolerance" in e and e["error"] > 0
    ]
    return max(ratios, default=(0.0, ""))


def tolerance_for_outputs(solution: Evaluator, tolerance: float | None) -> float | None:
    """Return the tolerance at which the outputs should meet theirs, if they miss them and a smaller one can help.

    An output's error is taken to fall in proportion to that of the fields.
    """
    parts = ErrorParts.of(solution.measured)
    if parts.without_noise > allowed_error(tolerance) or parts.whole > 3 * parts.without_noise:
        return None
    entries = output_entries(solution, only_with_tolerance=True)
    if (ratio := excess(entries)[0] if entries else _lack_of_digits(solution)) <= 1:
        return None
    return parts.without_noise * max(_SPARE / ratio, 1 / _LONGEST_STEP) / MARGIN


def _lack_of_digits(solution: Evaluator) -> float:
    """Return the largest relative error, in default tolerances, of the outputs that are single numbers and not zero."""
    numbers = (output for output in solution.problem.named_outputs.values() if not output.variables)
    entries = [_entry(solution, solution.measurer_of(output)) for output in numbers]
    known = [entry for entry in entries if entry["error"] < LINEAR * abs(entry["value"])]
    return max((entry["error"] / abs(entry["value"]) / DEFAULT_TOLERANCE for entry in known), default=0.0)


def output_check(entries: Mapping[str, Mapping[str, Any]], run: Circumstances) -> Check:
    """Deny convergence if an output misses its own tolerance."""
    ratio, name = excess(entries)
    if ratio <= 1:
        return Check()
    words = f"the output {name} has an error of about {entries[name]['error']:.1e}, not well below its tolerance"
    if ratio == math.inf:
        words = f"the error of the output {name}, which has a tolerance, is not known"
    return Check(shortfall=Cause(words, [run.more_work, f"a larger tolerance for {name}"]))


def focal_check(solution: Evaluator, run: Circumstances) -> Check:
    """Give the value at a focal point, and hold its relative error against the bar."""
    problem = solution.problem
    if problem.box.focal_point is None or not solution.neighbours:
        return Check()
    own, errors, error = solution.focal_errors()
    pairs = zip(problem.real_outputs, own.tolist(), errors.tolist(), strict=True)
    values = {} if problem.ranges else {name: {"value": value, "error": size} for name, value, size in pairs}
    words = "the error at the focus is too large a share of the value there"
    shortfall = Cause(words, ["a smaller tolerance", "an interval as the focus, if the value is near zero"])
    return Check(
        _held(solution, {"at_focus": values}), shortfall=None if run.allows(error) else shortfall, least_error=error
    )


def worst_setting(solution: Evaluator, measured: Sequence[Measurement]) -> Check:
    """Find the setting with the largest error, among some corners of the ranges and as many settings within them."""
    box = solution.problem.box
    if not box.ranges or not solution.neighbours or solution.problem.eigenvalue:
        return Check()
    sizes, random = torch.tensor(sizes_of(measured), dtype=torch.float64), Random("worst setting")
    points = at_random_times(box.shown.sample(_POINTS, random), box.span, random)
    points = (points if box.focal_point is None else solution.problem.focal_points(_POINTS, random)).repeat(
        _SETTINGS, 1
    )
    settings = _tried_settings(solution)
    points[:, box.space_dimension : box.dimension] = settings.repeat_interleave(_POINTS, 0)

    def fields(network: torch.nn.Module) -> Tensor:
        return evaluate_jets(network, points.to(solution.network.handovers), Basis())[0, :, : len(sizes)].double()

    own, inside = fields(solution.network), ~box.removed(points).view(_SETTINGS, _POINTS, 1)
    squares = sum(((fields(other) - own).square() for other in solution.neighbours), torch.zeros_like(own))
    means = torch.where(inside, squares.view(_SETTINGS, _POINTS, -1), torch.nan).nanmean(1)
    error, k = (means.sqrt() / sizes).nan_to_num(0).amax(1).max(0)
    setting = dict(zip(box.range_names, settings[k].tolist(), strict=True))
    return Check(_held(solution, {"worst_setting": setting, "worst_setting_error": min(error.item(), MOST_ERROR)}))


def _held(solution: Evaluator, entries: dict[str, Any]) -> dict[str, Any]:
    """Hold further entries of the verdict to the estimate that it has so far."""
    verdict = held_to_verdict({"verdict": solution.summary.get("verdict", {}) | entries})["verdict"]
    return {key: verdict[key] for key in entries}


def _tried_settings(solution: Evaluator) -> Tensor:
    ranges = Box(solution.problem.box.ranges)
    unit = sobol(_SETTINGS, ranges.dimension)
    if 2**ranges.dimension <= _SETTINGS // 2:
        corners = unit.new_tensor(list(itertools.product((0, 1), repeat=ranges.dimension)))
    else:
        corners = unit[: _SETTINGS // 2].round()
    return ranges.spread(torch.cat([corners, unit[len(corners) :]]))
