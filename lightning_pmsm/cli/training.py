"""pmsm train, check and resume."""

import warnings
from argparse import Namespace
from typing import TYPE_CHECKING

from lightning_pmsm.cli.jobs import jobs_from
from lightning_pmsm.cli.launchers import is_for_launcher
from lightning_pmsm.config.compose import parse_overrides
from lightning_pmsm.errors import InputError, located

if TYPE_CHECKING:
    from lightning_pmsm.config.settings import Settings
    from lightning_pmsm.formulations.base import Formulation

_EXACT_WITHIN = 1e-6


def train(arguments: Namespace) -> int:
    for_launcher = [word for word in arguments.words if is_for_launcher(word)]
    jobs, varied = jobs_from([word for word in arguments.words if word not in for_launcher], arguments.multirun)
    if arguments.multirun:
        from lightning_pmsm.cli.sweep import sweep

        return sweep(jobs, varied, for_launcher)
    if for_launcher:
        raise InputError("a launcher runs the jobs of a sweep; add -m")
    problem = jobs[0].problem
    from lightning_pmsm.runs.run import Run

    run = Run(problem, jobs[0].settings)
    run.started = arguments.started
    run.execute()
    return 0


def check(arguments: Namespace) -> int:
    (job,), _ = jobs_from(arguments.words)
    problem = job.problem
    from lightning_pmsm.formulations import formulate
    from lightning_pmsm.problem.checks import exact_defects
    from lightning_pmsm.results.errors import fresh_points
    from lightning_pmsm.solvers import BEFORE_TRAINING
    from lightning_pmsm.solvers.base import Task

    print(problem.describe())
    with located(job.source):
        formulation = formulate(problem, job.settings)
        on_grid = [line for solver in BEFORE_TRAINING for line in solver.describe(Task(formulation, job.settings))]
    guess = formulation.guess
    print("\nchosen from the problem:", *formulation.examiner.describe(), *formulation.remarks, sep="\n")
    if problem.box.space_dimension and formulation.kind.is_trained:
        print(f"monitor    {guess.scales.monitor}")
    if guess.time_step:
        print(f"time_step  {guess.time_step:.4g}")
    print(*on_grid, sep="\n", end="\n" * bool(on_grid))
    if formulation.kind.is_trained:
        print(f"schedule   {_schedule(formulation, job.settings)}")
    for words in formulation.examiner.notes():
        print(f"note       {words}")
    for words in formulation.examiner.objections():
        warnings.warn(words, stacklevel=1)
    if problem.exact is None:
        return 0
    if problem.exact_fields != problem.scope.fields or problem.free_axes:
        print("\nexact does not give every field, or there are unknown constants or free ends, so it was not checked")
        return 0
    defects = exact_defects(problem, list(fresh_points(problem, guess.scales, 2000, problem.span).values()))
    print()
    for key, defect in defects.items():
        verb = "satisfies" if defect <= _EXACT_WITHIN else "does NOT satisfy"
        print(f"exact {verb} {key} (relative residual {defect:.1e})")
    if failed := [key for key, defect in defects.items() if not defect <= _EXACT_WITHIN]:
        raise InputError(f"{job.source}: exact: it does not satisfy {', '.join(failed)}; correct one or the other")
    return 0


def _schedule(formulation: "Formulation", settings: "Settings") -> str:
    from lightning_pmsm.training.schedule import Schedule

    if settings.method.name == "grid":
        return "grids are refined until two agree"
    if not formulation.course.marches:
        return "one network for all of it" + (", which grows with the measured error" if settings.controlled else "")
    if settings.controlled:
        return "pieces of time and networks follow the measured error"
    schedule = Schedule.of(formulation, settings)
    return f"{len(schedule.times)} time slices, {len(schedule.pieces)} network(s)"


def resume(arguments: Namespace) -> int:
    overrides = {key: value for key, (value,) in parse_overrides(arguments.words, sweep=False).items()}
    from lightning_pmsm.runs.resume import continuation

    run = continuation(arguments.run, arguments.until, overrides.pop("run_dir", None), None, None, overrides)
    if run is None:
        print(f"{arguments.run} is already complete; --until TIME extends it, and tolerance=ERROR refines it")
    else:
        run.started = arguments.started
        run.execute()
    return 0
