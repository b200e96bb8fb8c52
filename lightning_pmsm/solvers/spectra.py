"""The solvers of eigenvalue problems: splines in up to three dimensions, and a network for a ground state."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np
import torch
from torch import nn

from lightning_pmsm.analysis.features import features_of
from lightning_pmsm.errors import InputError
from lightning_pmsm.estimation.measurement import ORIGINS, Measurement, Slab, Spectrum
from lightning_pmsm.estimation.verdict import DEFAULT_TOLERANCE, Cause, Check
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.memory import keep_freed_memory
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.solvers.base import Result, Solver, Task
from lightning_pmsm.spectra.pencil import pencil_of

if TYPE_CHECKING:  # These load much of SciPy, which other problems need not wait for.
    from lightning_pmsm.spectra.level import Level
    from lightning_pmsm.spectra.refinement import Refined

_MOST_AXES = 3
_SMOOTHER = "looking for a singular coefficient, or a curved surface on which one jumps"
_LIMITS = {
    "work": Cause("the budget ran out before two meshes agreed", ["budget=thorough", "a larger tolerance"]),
    "memory": Cause(
        "a finer mesh would not fit into the memory", ["a larger tolerance", "half the domain, by symmetry"]
    ),
    "levels": Cause("finer meshes did not settle the eigenvalues", [_SMOOTHER, "a larger tolerance"]),
    "": Cause("the modes change too fast within the ranges", ["narrower ranges", "a larger tolerance"]),
}


def _result(
    task: Task,
    name: str,
    closed: Problem,
    modes: Sequence[nn.Module],
    factor: float,
    spectrum: Spectrum,
    checks: list[Check],
    work: float,
) -> Result:
    """Make the result whose error is that of the worst eigenvalue. The second of the `modes` shows their error."""
    error, fields = max(spectrum.errors) / spectrum.size, len(closed.real_fields)
    zeros, errors = [0.0] * fields, [error] * fields
    slabs, residuals = [Slab(None, zeros, [1.0] * fields, errors)], {"eigenvalues": error}
    measurement = Measurement(slabs, errors, zeros, [zeros] * ORIGINS, residuals, {}, 1.0, spectrum=spectrum)
    solution = replace(task, formulation=replace(task.formulation, posed=closed)).answer(
        name, modes[0], measurement, checks
    )
    solution.label = {
        key: solution.label[key] for key in ("budget", "schedule", "answer", "seed")
    }  # No other setting had a part.
    solution.coarser = {0: (modes[1], factor)}
    is_flawed = any(check.flaw for check in checks)
    return Result(name, solution, work, settles=not is_flawed and task.is_met_by(solution))


def _tolerance(task: Task) -> float:
    """Return that of the eigenvalues. A mode's error is about the root of theirs, so outputs ask for a smaller one."""
    tolerance = task.settings.tolerance or DEFAULT_TOLERANCE
    return (
        tolerance if task.formulation.posed.ranges or not task.formulation.posed.named_outputs else min(tolerance, 1e-5)
    )


class SplineSpectra(Solver):
    """Galerkin's method on B-splines, on ever finer meshes, with SciPy for the matrices' eigenvalues."""

    name = "splines"

    def objection(self, task: Task) -> str:
        problem = task.formulation.posed
        if not problem.eigenvalue or task.is_settled:
            return "there is no eigenvalue to find"
        return "it has more than three axes" if problem.box.space_dimension > _MOST_AXES else ""

    def describe(self, task: Task) -> list[str]:
        if self.objection(task):
            return []
        from lightning_pmsm.spectra.refinement import require_a_lowest

        with torch.device("cpu"):
            pencil = pencil_of(problem := task.formulation.posed.closed(()))
            require_a_lowest(pencil)
        if pencil.is_odd and problem.box.space_dimension > 1:
            raise InputError("equations: beyond one dimension, modes need equations of even order; eliminate a field")
        if problem.interfaces and set(pencil.orders) - {0, 2}:
            raise InputError("equations: modes have a jump under a derivative only at second order; smooth the jump")
        kind = "a linear problem" if pencil.is_linear else "the state of least energy, by a flow in imaginary time"
        return [f"solver     {kind}, on splines that are refined until two meshes agree"]

    def solve(self, task: Task) -> Result:
        from lightning_pmsm.grid.work import WorkAccount
        from lightning_pmsm.spectra.patches import Cover, without_ranges
        from lightning_pmsm.spectra.refinement import refined, size_of

        keep_freed_memory()
        account, tolerance = WorkAccount(cast(float, task.settings.budget.work) - task.work_of_all()), _tolerance(task)
        with torch.device("cpu"):
            found = refined(task.formulation.posed.closed(()), tolerance, account)
            closed = found.reach.closed(found.reach.shown(found.fine))
            answer = (
                Cover(closed, found, tolerance, account).answer() if closed.ranges else without_ranges(closed, found)
            )
            level, size = found.fine[0], size_of(answer.levels)
            is_real = not closed.complex_fields or _are_real(answer.levels, answer.errors, size)
            checks = _checks(found, answer.levels, answer.errors, size)
        spectrum = Spectrum(
            level.system.pencil.wanted.name,
            [(own.real, own.imag * (not is_real)) for own in level.eigenvalues[level.wanted].tolist()],
            answer.errors.tolist(),
            answer.mode_errors.tolist(),
            size,
            is_real,
            dict(zip(closed.box.range_names, level.system.setting, strict=True)),
        )
        result = _result(task, self.name, closed, answer[:2], found.factor, spectrum, checks, account.spent)
        cells = [len(breaks) - 1 for breaks in level.system.mesh.breaks]
        return replace(result, short_of_work=found.limit == "work", effort={"steps": account.steps, "cells": cells})


class GroundStates(Solver):
    """Gauss-Newton on the local energy of a network for log ψ, at samples that follow ψ²."""

    name = "ground_state"

    def objection(self, task: Task) -> str:
        if not (problem := task.formulation.posed).eigenvalue or problem.box.space_dimension < _MOST_AXES:
            return "there is no eigenvalue to find, or splines will do"
        from lightning_pmsm.spectra.ground.hamiltonian import NoHamiltonianError, hamiltonian_of

        try:
            hamiltonian = hamiltonian_of(problem.closed(()))
        except NoHamiltonianError as reason:
            return str(reason)
        return "" if problem.box.space_dimension > _MOST_AXES or hamiltonian.poles else "splines will do"

    def describe(self, task: Task) -> list[str]:
        problem = task.formulation.posed
        if (reason := self.objection(task)) and problem.eigenvalue and problem.box.space_dimension > _MOST_AXES:
            raise InputError(
                f"eigenvalue: in more than {_MOST_AXES} dimensions, only the ground state of -a*laplacian(u) + V*u = "
                f"E*u is found, with any constant a on each axis, and u = 0 at any finite end. But {reason}"
            )
        if reason:
            return []
        from lightning_pmsm.spectra.ground.design import design_of

        with torch.device("cpu"):
            ansatz = design_of(problem.closed(())).ansatz
        sites = f"{len(ansatz.windows)} site(s) of {len(ansatz.windows[0])} inputs"
        return [f"solver     a network for log {problem.fields[0]} on {sites}, at samples that follow its square"]

    def solve(self, task: Task) -> Result:
        from lightning_pmsm.grid.work import WorkAccount
        from lightning_pmsm.spectra.ground.design import design_of
        from lightning_pmsm.spectra.ground.training import Training

        keep_freed_memory()
        problem, tolerance = task.formulation.posed.closed(()), task.settings.tolerance or DEFAULT_TOLERANCE
        with torch.device("cpu"):
            random, work = Random(task.settings.seed, "ground state"), cast(float, task.settings.budget.work)
            training = Training(design_of(problem), random, WorkAccount(work))
            found = training.solved(tolerance)
        name = pencil_of(problem).wanted.name
        spectrum = Spectrum(name, [(found.energy, 0.0)], [found.error], [found.mode_error], found.size)
        cause = Cause("the local energy still varies too much", ["budget=thorough", "a larger tolerance"])
        flaw = Cause("the samples miss a second well of about the same depth", ["finite ends around each well in turn"])
        check = Check({"none_skipped": found.covers_all}, flaw=None if found.covers_all else flaw, cause=cause)
        modes, account = (found.network, found.neighbour), training.account
        result = _result(task, self.name, problem.closed(found.horizon), modes, 1.0, spectrum, [check], account.spent)
        return replace(result, effort={"steps": account.steps, "local_energy_deviation": found.deviation})


def _are_real(levels: Sequence["Level"], errors: np.ndarray, size: float) -> bool:
    return all(
        (np.abs(own.eigenvalues[own.wanted].imag) <= np.minimum(errors, 1e-6 * size) + 1e-9 * size).all()
        for own in levels
    )


def _checks(found: "Refined", levels: Sequence["Level"], errors: np.ndarray, size: float) -> list[Check]:
    from lightning_pmsm.spectra.refinement import UNLIKE

    pencil = levels[0].system.pencil
    problem, is_settled = pencil.problem, found.mode_change < UNLIKE
    imaginary = np.max([np.abs(own.eigenvalues[own.wanted].imag) for own in levels], 0)
    if is_settled and not problem.complex_fields and (imaginary > 2 * errors + 1e-6 * size).any():
        raise InputError(
            f"eigenvalue: some are complex, and so are their modes; add 'complex: [{', '.join(problem.fields)}]'"
        )
    flaws = [Cause(words, ["widening it, with the same total"]) for words in features_of(problem).unplaced]
    for name in {name for level in levels for name in level.unresolved}:
        flaws.append(
            Cause(f"the region {name} is thinner than the cells", ["turning it along an axis, or widening it"])
        )
    if not is_settled:
        flaws.append(
            Cause("the modes differ from mesh to mesh, as in a continuous spectrum", ["fewer modes", _SMOOTHER])
        )
    if not all(level.is_complete for level in levels):
        words = "an eigenvalue may have been skipped" if pencil.is_linear else "the flow has reached no stable state"
        flaws.append(
            Cause(words, ["fewer modes, or those near a value"] if pencil.is_linear else ["a weaker attraction"])
        )
    return [Check({"none_skipped": not flaws}, flaw=next(iter(flaws), None), cause=_LIMITS[found.limit])]
