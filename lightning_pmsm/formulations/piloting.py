"""The course of a run with a pilot: the grids, the network's fit to them, and then its training on the equations."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import torch

from lightning_pmsm.config.settings import Settings
from lightning_pmsm.control.fitting import CHEAP_GUIDED_WORK
from lightning_pmsm.errors import InputError
from lightning_pmsm.estimation.estimate import MOST_ERROR, Estimate
from lightning_pmsm.estimation.verdict import allowed_error
from lightning_pmsm.formulations.base import Formulation
from lightning_pmsm.formulations.on_grid import GridAlone, GridFit
from lightning_pmsm.formulations.pilot import FittedPiece, Pilot
from lightning_pmsm.formulations.scouting import SETTINGS, scouted, why_no_scouts, with_scouted_scales
from lightning_pmsm.grid.answer import GridReport
from lightning_pmsm.grid.guidance import extent
from lightning_pmsm.grid.layout import NoGridError
from lightning_pmsm.grid.requirements import require_a_grid

_FIRST_SHARE, _WHOLE_SHARE = 0.15, 0.4
"""The grids may take the first share of the budget, and the second once they are sure to meet the tolerance by it."""
_GLANCE, _MISJUDGED = 0.025, 10.0
"""Grids that wait have had this share of the budget, and have found every scale within this factor of its guess."""
_AIM = 0.75
"""They aim at this share of the tolerance, which leaves room for the fit."""
_USEFUL = 3e-3
"""A grid with a larger error is given up, unless the tolerance is larger still."""
_FIRST_BLOCK = 30
"""The first block on the equations takes about as much work as so many steps."""
_CLEARLY = 2.0


def flown(formulation: Formulation, settings: Settings) -> Pilot | None:
    """Solve a formulation's problem on grids before any training, unless they do not apply or are ruled out.

    In two dimensions and time, fine grids cost more than most networks do. They then wait, unless the coarse ones show
    that the fields' scales were misjudged.
    """
    if not (settings.piloted and formulation.kind.takes_pilot):
        return None
    if formulation.posed.ranges:
        return scouted(formulation, settings)
    if len(formulation.posed.box.axes) < 3:
        return flown_in_full(formulation, settings)
    glance = _flight(formulation, settings, _GLANCE, _GLANCE, allowed_error(settings.tolerance), failures=1)
    if glance is None or glance.role == "fitted":
        return glance
    pairs = zip(
        with_measured_scales(formulation, glance).guess.scales.scale, formulation.guess.scales.scale, strict=True
    )
    if any(not 1 / _MISJUDGED < measured / guessed < _MISJUDGED for measured, guessed in pairs):
        return flown_in_full(formulation, settings)
    return replace(glance, role="waiting", grids=None)


def flown_in_full(formulation: Formulation, settings: Settings) -> Pilot | None:
    """Give the grids all the work that they may have."""
    pilot = _flight(formulation, settings, _FIRST_SHARE, _WHOLE_SHARE, max(_USEFUL, settings.tolerance or 0.0))
    return replace(pilot, grids=None) if pilot and pilot.role == "none" else pilot


def is_called_for(pilot: Pilot, spent: float, share_done: float, failed: bool, settings: Settings) -> bool:
    """Tell whether waiting grids should have their turn, since the network has `failed` or is too slow."""
    work = cast(float, settings.budget.work)
    slow = spent > work * max(_FIRST_SHARE, _WHOLE_SHARE * share_done)
    return (
        pilot.role == "waiting"
        and not settings.extended_from
        and (failed or slow)
        and spent < (1 - _WHOLE_SHARE) * work
    )


def _flight(
    formulation: Formulation,
    settings: Settings,
    first_share: float,
    whole_share: float,
    useful: float,
    failures: int | None = None,
) -> Pilot | None:
    from lightning_pmsm.grid import newton, refinement, work  # They load much of SciPy.

    problem, tolerance = formulation.unsmoothed, allowed_error(settings.tolerance)
    budget = cast(float, settings.budget.work)
    account, patience = work.WorkAccount(whole_share * budget), first_share * budget
    refining = refinement.Refinement(
        problem, formulation.guess.scales, _AIM * tolerance, account, useful, patience, failures
    )
    try:
        with torch.device("cpu"):
            require_a_grid(problem, formulation.guess)
            grids = refining.answer()
    except NoGridError:
        return None
    except newton.GridFailure as failure:
        report = GridReport([], account.steps, account.spent, MOST_ERROR, 0.0, limit=str(failure))
        return Pilot("none", report, problem.box.bare)
    if grids.report.error > useful and not grids.report.flaw:
        return Pilot("none", grids.report, problem.box.bare, grids)
    return Pilot("fitted", grids.report, problem.box.bare, grids)


def in_role(formulation: Formulation, pilot: Pilot | None) -> Formulation:
    """Return the formulation in which a pilot plays its role for the same problem."""
    equations = replace(formulation.kind, pilot=None)
    if pilot is None or pilot.role in ("none", "waiting", "guide", "scouts"):
        return replace(equations, pilot=pilot)
    return (GridFit if pilot.role == "fitted" else GridAlone).of(equations, pilot)


def with_measured_scales(formulation: Formulation, pilot: Pilot) -> Formulation:
    """Put the grid's offsets and scales in place of the guessed ones, except for a field that is flat."""
    if pilot.role == "scouts" and not pilot.report.flaw:
        return replace(formulation.kind, guess=with_scouted_scales(formulation.guess, pilot.report.spots))
    if pilot.grids is None:
        return formulation.kind
    guess = formulation.guess
    with torch.device("cpu"):
        offset, scale = extent(pilot.box, pilot.grids.fine, pilot.box.span)
        flat = scale <= 3 * scale.new_tensor(pilot.whole.own_error) + 1e-12 * offset.abs()
        scale = torch.where(flat, scale.new_tensor(guess.scales.scale), scale)
    scales = replace(guess.scales, offset=tuple(offset.tolist()), scale=tuple(scale.tolist()))
    return replace(formulation.kind, guess=replace(guess, scales=scales))


def guiding(formulation: Formulation, fits: Sequence[FittedPiece], settings: Settings, spent: float) -> Pilot | None:
    """Return the pilot for training on the equations, if that is to follow a complete fit.

    It is needed if the fit misses the tolerance. Without a tolerance of the user's it is also tried if it is cheap.
    """
    pilot = cast(Pilot, formulation.pilot)
    if pilot.report.flaw or settings.extended_from:
        return None
    guide, networks = replace(pilot, role="guide", fits=tuple(fits), spent=spent), formulation.kind.networks(settings)
    work = _FIRST_BLOCK * sum(networks.step_work(fit.piece.level, networks.rows(fit.piece.level)) for fit in fits)
    if not fit_suffices(guide, settings):
        return guide if spent + work <= cast(float, settings.budget.work) else None
    cheap = spent + work <= min(CHEAP_GUIDED_WORK, cast(float, settings.budget.work))
    return guide if cheap and settings.tolerance is None and not formulation.kind.smoothing else None


def fit_suffices(pilot: Pilot, settings: Settings) -> bool:
    """Tell whether the network's fit to the grid meets the tolerance."""
    error = Estimate.of([fit.measurement for fit in pilot.fits]).error
    return error <= allowed_error(settings.tolerance)


def grid_is_better(pilot: Pilot, error: float, settings: Settings) -> bool:
    """Tell whether a network with this error has missed the tolerance, and is clearly worse than the grid."""
    return error > max(allowed_error(settings.tolerance), _CLEARLY * pilot.report.error)


def why_no_grid(formulation: Formulation) -> str:
    """Return the reason why grids cannot solve a problem, if its formulas show one."""
    try:
        require_a_grid(formulation.posed.forward, formulation.guess)
    except NoGridError as reason:
        return str(reason)
    return ""


def require_grid(formulation: Formulation) -> None:
    """Refuse method=grid for a problem that grids cannot solve."""
    if reason := why_no_grid(formulation):
        raise InputError(f"method=grid cannot solve this problem: {reason}")


def describe_pilot(formulation: Formulation, settings: Settings) -> list[str]:
    """Return the line in which `pmsm check` says whether there is a pilot. Refuse method=grid where it cannot serve."""
    if settings.method.name == "grid":
        require_grid(formulation)
    if not (settings.piloted and formulation.takes_pilot) or formulation.posed.box.space_dimension > 2:
        return []
    if reason := (why_no_scouts if formulation.posed.ranges else why_no_grid)(formulation):
        return [f"pilot      none: {reason}"]
    where = f" at up to {SETTINGS} settings" if formulation.posed.ranges else ""
    return [f"pilot      grids{where} come first, and their scales replace the guessed ones"]
