"""Whether a problem is one of a density, found by simulating its particles."""

import itertools
from typing import NamedTuple, cast

import torch
from torch import Tensor

from lightning_pmsm.analysis.scales import smoothest_jets
from lightning_pmsm.formulations.density.kolmogorov import kolmogorov_form
from lightning_pmsm.geometry.axes import Span, at_random_times
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.densities.ensemble import Ensemble, Kolmogorov, NoDensityError, simulate, starts_at_a_wall
from lightning_pmsm.sampling.seeds import constant_jets, start_values
from lightning_pmsm.symbolic.calculus import Calculus

_POINTS = 4000
_CONCENTRATED = 0.05
"""Half of the box must lie below this share of the highest initial value."""
_NEGLIGIBLE = 1e-4
"""A wall may give this share of its height to the density."""
_MOST_REWEIGHTED = 1.0
_FEW_AXES, _MOST_AT_WALLS = 3, 0.05
"""With more axes the general network would be further off than one that overlooks a wall which this share reaches."""
_AT_A_WALL = "the density reaches a wall"


class Examination(NamedTuple):
    """A problem as one of a density. With an `objection`, its network would leave out something that matters."""

    form: Kolmogorov
    ensemble: Ensemble
    objection: str


def examination_of(problem: Problem) -> Examination:
    """Examine a problem, or raise NoDensityError if the network cannot hold the solution at all."""
    with torch.device("cpu"), torch.no_grad():
        return _examined(problem.forward)


def may_be_a_density(problem: Problem) -> bool:
    """Tell whether the equation and the data have the form of a density's, which takes no simulation."""
    try:
        with torch.device("cpu"), torch.no_grad():
            return problem.forward.equations.is_linear and bool(_form_of_a_density(problem.forward))
    except NoDensityError:
        return False


def require_promise(problem: Problem) -> None:
    """Raise NoDensityError if it is plain without any simulation that the general network will do better."""
    with torch.device("cpu"), torch.no_grad():
        form, box = _form_of_a_density(problem), problem.box
        derivative, pairs = Calculus(problem.coordinates).derivative, itertools.product(range(box.dimension), repeat=2)
        if box.dimension < _FEW_AXES and any(
            derivative(f, (i, j)) != 0 for i, j in pairs if i <= j for f in form.drift.expressions
        ):
            raise NoDensityError("its drift bends it, and there are few axes")
        if box.dimension <= _FEW_AXES and starts_at_a_wall(form, box, cast(Span, problem.span)[0]):
            raise NoDensityError(_AT_A_WALL)


@cached_on_problem
def _form_of_a_density(problem: Problem) -> Kolmogorov:
    if any(problem.box.periodic):
        raise NoDensityError("an axis is periodic")
    if problem.integrals or problem.system.is_curved:
        raise NoDensityError("it has an integral" if problem.integrals else "its coordinates are curved")
    pool = at_random_times(problem.box.sample(_POINTS, random := Random("density")), problem.span, random)
    if len(problem.real_fields) == 1 and (values := start_values(problem, 0)(pool)).min() < 0:
        raise NoDensityError("the initial data are negative somewhere")
    form = kolmogorov_form(problem)
    if values.median() > _CONCENTRATED * values.max():
        raise NoDensityError("the initial data fill the box")
    return form


@cached_on_problem
def _examined(problem: Problem) -> Examination:
    box, span, random = problem.box, cast(Span, problem.span), Random("density")
    form, pool = _form_of_a_density(problem), at_random_times(box.sample(_POINTS, random), span, random)
    ensemble = simulate(form, box, span)
    if not form.log_start(ensemble.draw((span[0],) * 2, _POINTS, random)).isfinite().all():
        raise NoDensityError("the initial data are not positive around their peaks")
    objections = {
        _AT_A_WALL: ensemble.share_at_walls > _MOST_AT_WALLS
        or (ensemble.reaches_a_wall and box.dimension <= _FEW_AXES),
        "a wall feeds the density": _is_fed(problem, ensemble, pool, random),
        "a rate of growth reshapes the density": ensemble.reweighted > _MOST_REWEIGHTED,
    }
    return Examination(form, ensemble, next((words for words, holds in objections.items() if holds), ""))


def _is_fed(problem: Problem, ensemble: Ensemble, pool: Tensor, random: Random) -> bool:
    """Tell whether a wall's condition asks for more than next to nothing."""
    height, span = ensemble.frames.log_height.amax(1).min().exp(), cast(Span, problem.span)
    particles = ensemble.draw(span, _POINTS, random)
    for wall in problem.walls:
        points = torch.cat([wall.placed(problem.box, pool, random), wall.placed(problem.box, particles)])
        values, slopes = wall.conditions.at(points).linearised(constant_jets(wall.conditions, points, (0.0,)))
        smoothest = points.new_tensor(smoothest_jets(wall.conditions.basis, problem.box, span))
        if (_NEGLIGIBLE * height * (slopes.abs() * smoothest[:, None, None]).amax((1, 3)) < values.abs().T).any():
            return True
    return False
