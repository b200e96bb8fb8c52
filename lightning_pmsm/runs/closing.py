"""What a run leaves behind when training ends: samples, summary and figures."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from lightning_pmsm import __version__
from lightning_pmsm.config.settings import Settings
from lightning_pmsm.estimation.estimate import residuals_over_time
from lightning_pmsm.estimation.verdict import Cause
from lightning_pmsm.estimation.wording import describe_fit, describe_grid, describe_outputs, describe_verdict
from lightning_pmsm.formulations.blow_up import blow_up_check
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.memory import peak_memory
from lightning_pmsm.networks.approximation import approximation
from lightning_pmsm.problem.table_ranges import beyond_tables
from lightning_pmsm.results.errors import exact_errors
from lightning_pmsm.results.folder import RunFolder
from lightning_pmsm.results.solution import Solution
from lightning_pmsm.results.trust import judge, judge_failure
from lightning_pmsm.training.module import SolverModule

_POINTS = 5000
_LABEL_ORDER = ("experiment", "method", "sampler", "samples", "network", "span", "optimizer", "budget", "schedule")
_ERRORS = ("rel_l2", "linf", "over_variation", "over_variation_l1", "rel_l2_points", "rel_l2_on_structure")


def state_of(module: SolverModule) -> dict[str, Any]:
    """Return the part of summary.json that every run has, finished or not."""
    position, control = module.data.position, module.control
    effort = {"work": position.work, "retries": control.retries, "passes": control.passes} if control else {}
    last = module.network
    if module.pieces.candidate:  # The network in training may have grown since it gave the answer.
        last = approximation(module.pieces.candidate.network).varying()
    return {
        "problem": module.problem.name,
        **module.label,
        "seed": module.settings.seed,
        "steps": position.solution_steps,
        "networks": len(module.schedule.pieces),
        "parameters": sum(p.numel() for p in last.parameters() if p.requires_grad or last is module.network),
        **effort,
        "ranks": module.trainer.world_size,
        "training_seconds": position.seconds,
    }


def resources(wall_seconds: float) -> dict[str, Any]:
    """Return what the run has used, for summary.json."""
    return {
        "threads": torch.get_num_threads(),
        "wall_seconds": wall_seconds,
        "peak_memory_gib": peak_memory() / 2**30,
        "version": __version__,
    }


def write_samples(module: SolverModule, folder: RunFolder) -> None:
    """Write samples.npz from the trajectories as they stand."""
    if module.problem.box.space_dimension:
        x, order = module.data.trajectories.x.cpu().double().numpy(), module.problem.direction
        times = np.array([module.data.time_of(k) or 0.0 for k in range(len(x))])
        folder.write_samples(times[::order], x[::order])


def warn_of_tables(solution: Solution) -> None:
    """Warn if the solution leaves the range of a table against a field."""
    problem = solution.problem
    if problem.properties:
        points = problem.box.points(_POINTS, problem.span, Random("tables"))
        values = torch.from_numpy(solution.predict(points, extrapolate=True))
        for name, column in zip(problem.real_fields, values.T, strict=False):
            for words in beyond_tables(problem, name, column, "the solution"):
                warnings.warn(words, stacklevel=1)


def measure(solution: Solution, settings: Settings, short_of_work: bool) -> dict[str, Any]:
    """Return the finished solution's residuals and verdict, and its errors if there is an exact solution."""
    if is_cut_short(solution):
        return _until_a_blow_up(solution, settings)
    warn_of_tables(solution)
    results = judge(solution, settings.tolerance, short_of_work)
    if solution.problem.exact is None:
        return results
    errors = exact_errors(solution, settings.budget.test_points)
    return {key: errors[key] for key in _ERRORS} | results


def is_cut_short(solution: Solution) -> bool:
    """Tell whether the measured pieces of a finished run end before its time does, as they do at a blow-up."""
    whole, last = solution.formulation.problem.span, solution.measured[-1].span if solution.measured else None
    return solution.formulation.marches and whole is not None and last is not None and last[1] < whole[1]


def _until_a_blow_up(solution: Solution, settings: Settings) -> dict[str, Any]:
    """Return the results of a run that a blow-up has ended. It has no outputs, and no errors over the whole time."""
    check = blow_up_check(solution.formulation, solution.network.in_forward_time(), solution.measured)
    cause = check.cause or Cause("the solution blows up")
    verdict = verdict_so_far(solution, settings, cause)["verdict"] | dict(check.entries)
    return {"held_out_residuals": residuals_over_time(solution.measured), "verdict": verdict}


def verdict_so_far(solution: Solution, settings: Settings, cause: Cause) -> dict[str, Any]:
    """Return the verdict on a run that has ended early for this cause. It takes no time, and is never converged."""
    results = judge_failure(solution, settings.tolerance, cause.words)
    return results | {"verdict": results["verdict"] | {"cause": cause.words, "try": list(cause.advice)}}


def describe(summary: dict[str, Any], label: Mapping[str, str], folder: RunFolder) -> str:
    """Return the closing summary."""
    ran = " ".join(f"{key}={label[key]}" for key in dict.fromkeys([*_LABEL_ORDER, *label]) if key in label)
    lines = [
        f"problem    {summary['problem']}",
        f"ran        {ran}",
        f"took       {summary['wall_seconds']:.0f} s, {summary['steps']:,} steps, {summary['peak_memory_gib']:.2f} GiB",
        *describe_grid(summary),
    ]
    if "grid" not in (label["method"], label.get("answer")):
        lines += [
            f"networks   {summary['networks']}, the last with {summary['parameters']:,} parameters",
            f"residuals  {', '.join(f'{name} {value:.1e}' for name, value in summary['held_out_residuals'].items())}",
        ]
    if "rel_l2" in summary:
        where = "" if summary["rel_l2_points"] == "uniform" else " (near the structure, which uniform points miss)"
        lines.append(f"error      relative L2 {summary['rel_l2']:.2e}{where}, Linf {summary['linf']:.2e}")
    lines += [
        *describe_fit(summary),
        *describe_outputs(summary),
        *describe_verdict(summary["verdict"]),
        f"run folder {folder.path}",
    ]
    return "\n".join(lines)
