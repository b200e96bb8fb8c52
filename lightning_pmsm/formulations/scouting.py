"""The pilot of a problem with ranges: coarse grids at a few settings, which give its scales and check its answer."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from lightning_pmsm.analysis.scales import SMALLEST_SCALE
from lightning_pmsm.config.settings import Settings
from lightning_pmsm.errors import InputError
from lightning_pmsm.first_guess import FirstGuess
from lightning_pmsm.formulations.base import Formulation
from lightning_pmsm.formulations.pilot import Pilot
from lightning_pmsm.geometry.axes import with_columns
from lightning_pmsm.geometry.random import Random, sobol
from lightning_pmsm.grid.answer import GridAnswer
from lightning_pmsm.grid.comparison import weighted_points
from lightning_pmsm.grid.layout import NoGridError
from lightning_pmsm.grid.requirements import require_a_grid
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.problem.setting import at_setting, columns_of

SETTINGS = 4
_TOLERANCE, _USEFUL = 5e-3, 5e-2
_SHARE = 0.02
"""All the grids together may take this share of the budget."""
_SPOTS = 400


def _settings(problem: Problem) -> list[dict[str, float]]:
    """Spread the settings so that each range has one in every quarter of its distribution."""
    shares = sobol(SETTINGS, len(problem.ranges))
    return [{r.name: r.quantiles(share).item() for r, share in zip(problem.ranges, row, strict=True)} for row in shares]


def why_no_scouts(formulation: Formulation) -> str:
    """Return the reason why grids cannot solve the problem at a setting, if its formulas show one."""
    try:
        require_a_grid(at_setting(formulation.posed, _settings(formulation.posed)[0]).forward, formulation.guess)
    except (NoGridError, InputError) as reason:
        return str(reason)
    return ""


def scouted(formulation: Formulation, settings: Settings) -> Pilot | None:
    """Solve at each setting in turn, as long as grids apply and are cheap."""
    from lightning_pmsm.grid import newton, refinement, work  # They load much of SciPy.

    account, problem = work.WorkAccount(limit := _SHARE * cast(float, settings.budget.work)), formulation.posed
    answers, spots = list[GridAnswer](), []
    with torch.device("cpu"):
        for setting in [] if why_no_scouts(formulation) else _settings(problem):
            try:
                single, account.limit = at_setting(problem, setting).forward, limit
                answer = refinement.Refinement(single, formulation.guess.scales, _TOLERANCE, account).answer()
            except (NoGridError, InputError, newton.GridFailure):
                break
            if answer.report.error > _USEFUL and not answer.report.flaw:
                break
            points, weights = weighted_points(single.box, answer.fine, single.span, 10 * _SPOTS, Random("spots"))
            points = points[Random("scouts").weighted(weights, _SPOTS)]
            spots.append(torch.cat([with_columns(points, columns_of(problem, setting)), answer.fine(points)], 1))
            answers.append(answer)
    if not answers:
        return None
    worst = max((answer.report for answer in answers), key=lambda report: (bool(report.flaw), report.error))
    report = replace(worst, steps=account.steps, work=account.spent, spots=torch.cat(spots).tolist())
    return Pilot("scouts", report, problem.forward.box.bare)


def with_scouted_scales(guess: FirstGuess, spots: Sequence[Sequence[float]]) -> FirstGuess:
    """Put the offsets, scales and variations on the grids in place of the guessed ones, unless a field is flat."""
    values: Tensor = torch.tensor(spots, dtype=torch.float64, device="cpu")[:, -len(guess.scales.scale) :]
    offset = values.median(0).values
    scale, guessed = (values - offset).abs().amax(0), values.new_tensor(guess.scales.scale)
    flat = scale <= SMALLEST_SCALE * guessed
    scales = replace(
        guess.scales, offset=tuple(offset.tolist()), scale=tuple(torch.where(flat, guessed, scale).tolist())
    )
    return replace(guess, scales=scales, variation=tuple(values.std(0).tolist()))
