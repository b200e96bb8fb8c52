"""What a survey's singularities mean for the solution: which of them last, and all in words."""

from lightning_pmsm.analysis.amplitudes import governing_equations
from lightning_pmsm.analysis.characteristics import Characteristics
from lightning_pmsm.analysis.singularities import Singularity, Survey
from lightning_pmsm.analysis.switches import MOST_SWITCHES
from lightning_pmsm.geometry.surfaces import is_geometric
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.algebra import calls_in


def is_lasting(survey: Survey, singularity: Singularity, characteristics: Characteristics) -> bool:
    """Tell whether a singularity is a jump in a field that nothing smooths."""
    governing = governing_equations(survey.problem)
    return singularity.order == 0 and any(governing[f] in characteristics.inviscid for f in singularity.fields)


def describe_jumps(survey: Survey, characteristics_cross: bool) -> tuple[str, ...]:
    """Put all the jumps that were found into words."""
    problem, times = survey.problem, survey.switches
    found = [f"the equations jump at {problem.calculus.equality(surface.level)}" for surface in survey.layers]
    if len(times) > MOST_SWITCHES:
        found.append(f"the data switch {len(times)} times, too often to end a piece of time at each")
    elif times:
        shown = [f"{round(problem.direction * t, 9) + 0.0:g}" for t in times[:8]]
        if len(times) > len(shown):
            shown.append("...")
        ending = "; a piece of time ends there" if survey.stops else ""
        found.append(f"the data switch at t = {', '.join(shown)}{ending}")
    found += dict.fromkeys(singularity.words for singularity in survey.singularities)
    found += [jump.words for jump in survey.walls.jumps]
    found += [f"a formula switches where {place}, which is not known in advance" for place in _field_switches(problem)]
    if characteristics_cross:
        found.append("characteristics cross, so a shock forms")
    return tuple(found)


def _field_switches(problem: Problem) -> list[str]:
    operators = (problem.equations, *(wall.conditions for wall in problem.walls))
    named = (algebra.STEP, algebra.POSITIVE)
    arguments = {switch.args[0] for o in operators for e in o.expressions for switch in calls_in(e, named)}
    return sorted(problem.calculus.equality(argument) for argument in arguments if not is_geometric(argument))
