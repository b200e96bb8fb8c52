"""Continuing a run from its folder, or taking a finished one to a later time or to a smaller error."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

from lightning.pytorch import Callback
from torch import nn

from lightning_pmsm.config.compose import configure, flattened
from lightning_pmsm.config.own_parts import own_network, require_vouched, vouched_callbacks
from lightning_pmsm.config.settings import KEYS, TARGET, Settings, validated
from lightning_pmsm.errors import InputError, located, unknown
from lightning_pmsm.estimation.measurement import stop_of
from lightning_pmsm.estimation.verdict import DEFAULT_TOLERANCE, ERROR_CONTROL, allowed_error
from lightning_pmsm.files import PathLike
from lightning_pmsm.formulations.base import Formulation
from lightning_pmsm.formulations.pilot import Pilot
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.plain_yaml import dump_yaml, parse_yaml
from lightning_pmsm.problem.definitions.callables import PythonDefinition
from lightning_pmsm.problem.definitions.tabulated import tables_in, with_tables_changed
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.results import stored
from lightning_pmsm.results.folder import RunFolder
from lightning_pmsm.results.formulas import parser_for
from lightning_pmsm.results.loading import Definitions, restored_problem
from lightning_pmsm.results.solution import Solution
from lightning_pmsm.results.trust import is_cut_short
from lightning_pmsm.runs.run import Earlier, Run
from lightning_pmsm.runs.trainer import STOPPING_FLAGS

_CHANGEABLE = ("progress", "figures", "compile", "always_share", "checkpoint_seconds", "logger")
_REFINING = ("tolerance", "budget.work")


def _changed(saved: Settings, overrides: dict[str, Any], network_given: bool) -> Settings:
    """Return a run's settings, with those overrides that refine it or do not change what it computes."""
    targets = [value for key, value in flattened(overrides) if key.endswith(TARGET)]
    if not network_given:
        require_vouched(saved, targets)
    data = saved.model_dump() | {"callbacks": vouched_callbacks(saved, targets)}
    given = {key: value for key, value in flattened(overrides) if key.startswith("callbacks.")}
    for name, config in (configure(**given).callbacks if given else {}).items():
        data["callbacks"][name] = data["callbacks"].get(name, {}) | config
    data["trainer"] = {name: value for name, value in data["trainer"].items() if name not in STOPPING_FLAGS}
    for key, value in flattened(overrides):
        if key in given or key.endswith(TARGET):
            continue
        section, _, name = ("logger.name" if key == "logger" else key).partition(".")
        if key not in KEYS and section not in ("trainer", "problem"):
            raise unknown("setting", key, KEYS)
        if (section not in (*_CHANGEABLE, "trainer") and key not in _REFINING) or key == "trainer.precision":
            changeable = ", ".join([*_REFINING, "trainer.*", *_CHANGEABLE])
            raise InputError(f"{key} cannot change when resuming; {changeable} and --until can")
        data[section] = data[section] | {name: value} if name else value
    return validated(data)


def _comparable(problem: Any) -> tuple[Any, dict[str, Any]]:
    """Return a problem's data as config.yaml would give them back, and apart from them its tables."""
    return parse_yaml(dump_yaml(with_tables_changed(problem, lambda name, _: name))), tables_in(problem)


def _in_new_folder(settings: Settings, run_dir: PathLike | None, **changes: Any) -> Settings:
    logger = settings.logger.model_copy(update={"id": None})
    return settings.model_copy(
        update=changes | {"run_dir": None if run_dir is None else str(run_dir), "logger": logger}
    )


def _require_refinable(saved: Settings, settings: Settings, finished: bool, folder: RunFolder) -> None:
    if not (saved.controlled or saved.method.name == "grid") or settings.budget.work is None:
        raise InputError(f"only a run under error control can be refined, which needs {ERROR_CONTROL}")
    if not finished:
        raise InputError(f"{folder.path} has not finished; resume it first, then refine it")
    verdict = folder.read_summary().get("verdict") or {}
    tolerance = settings.tolerance or DEFAULT_TOLERANCE
    if verdict.get("converged") and verdict["error_estimate"] <= allowed_error(tolerance):
        raise InputError(
            f"{folder.path} already meets a tolerance of {tolerance:g}, with an error of about "
            f"{verdict['error_estimate']:.1e}; ask for a smaller one"
        )


def continuation(
    run: PathLike,
    until: float | str | None,
    run_dir: PathLike | None,
    definitions: Definitions | None,
    network: nn.Module | None,
    overrides: dict[str, Any],
    callbacks: Sequence[Callback] = (),
) -> Run | None:
    """Return the run that continues the one in a folder; None if that is complete and is to stay as it is."""
    folder = RunFolder.existing(run)
    problem_data, settings_data = folder.read_config()
    with located(folder.config):
        problem = restored_problem(problem_data, definitions)
        saved = validated(settings_data)
        for definition in problem.scope.functions.values():
            if isinstance(definition, PythonDefinition):
                definition.given()
    if isinstance(until, str):
        with located("--until"):
            until = parser_for(problem).constant(until)
    settings = _changed(saved, overrides, network is not None)
    network = own_network(settings, problem) if network is None else network
    earlier, finished, blew_up, answer = Earlier(folder, in_place=True), False, False, None
    if folder.earlier.exists():  # This run extends or refines that answer, and has not finished.
        checkpoint = stored.read_checkpoint(folder.earlier)
        with stored.damage_reported(folder.earlier):
            entry = stored.answer_in(checkpoint)
            before = stored.solution_from(entry, restored_problem(entry["problem"], definitions), network)
        earlier = replace(earlier, formulation=_continued(before, problem, settings), answer=before)
    if folder.checkpoint.exists():
        checkpoint = stored.read_checkpoint(folder.checkpoint)
        with stored.damage_reported(folder.checkpoint):
            entry, numerical = checkpoint["solution"], checkpoint["settings"]
            same_problem = _comparable(entry["problem"]) == _comparable(problem_data)
            if numerical != saved.continuing(numerical).numerical() or not same_problem:
                raise InputError("config.yaml has been changed since this was saved; restore it, or start a new run")
            answer, finished = stored.solution_from(entry, problem, network), checkpoint["finished"]
            position = checkpoint.get("CollocationDataModule", {}).get("position", {})
            earlier = replace(
                earlier, formulation=_continued(answer, problem, settings), seconds=position.get("seconds", 0.0)
            )
            blew_up = finished and is_cut_short(answer)
    elif folder.read_summary().get("steps") and saved.method.name != "grid":
        raise InputError(f"{folder.checkpoint}: no such file, so there is nothing to resume from")
    refining = [key for key, _ in flattened(overrides) if key in _REFINING]
    if blew_up and (refining or until is not None):
        raise InputError(f"the solution in {folder.path} blows up; solve it anew, with a time that ends before that")
    if refining:
        if until is not None:
            raise InputError(f"{refining[0]} and --until each make a new run; give one, and then the other")
        _require_refinable(saved, settings, finished, folder)
        assert answer is not None
        refined = _in_new_folder(settings, run_dir, refinements=settings.refinements + 1, extended_from=())
        return Run(problem, refined, network, callbacks, replace(earlier, in_place=False, answer=answer))
    if until is None:
        if run_dir is not None:
            raise InputError("run_dir names the folder of an extended or refined run; add --until or tolerance")
        complete = finished and folder.read_summary().get("status") == "completed"
        return None if complete else Run(problem, settings, network, callbacks, earlier)
    if earlier.formulation and earlier.formulation.kind.not_extensible:
        raise InputError(f"--until cannot extend this run: {earlier.formulation.kind.not_extensible}")
    if not (finished and answer):
        raise InputError(f"{folder.path} has not finished; resume it first, then extend it")
    if (stop := stop_of(answer.measured)) is not None:
        raise InputError(f"--until cannot extend this run: an event has stopped it at t = {stop:g}")
    sign, (start, end) = problem.forward.direction, cast(Span, problem.forward.span)
    if not sign * until > end:
        way = "earlier" if problem.backward else "later"
        raise InputError(f"--until must be {way} than the run's end, t = {sign * end + 0.0:g}")
    longer = problem.replace(time=sorted([sign * start, until]), time_step=answer.formulation.guess.time_step)
    earlier = replace(earlier, in_place=False, formulation=_continued(answer, longer, settings), answer=answer)
    settings = _in_new_folder(settings, run_dir, extended_from=(*settings.extended_from, end))
    return Run(longer, settings, network, callbacks, earlier)


def _continued(answer: Solution, problem: Problem, settings: Settings) -> Formulation:
    """Return an answer's formulation for the same problem, or for a longer time. Its pilot is solved anew."""
    formulation = replace(answer.formulation, pilot=Pilot())
    if problem.span == answer.problem.span:
        return formulation.with_first_smoothing(settings)  # A grid's answer has none.
    return formulation.extended(problem, settings)
