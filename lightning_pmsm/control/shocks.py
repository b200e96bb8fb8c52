"""Whether a solution will hold a jump that nothing smooths, and the viscosity that makes it the entropy solution."""

import itertools
import math
from typing import NamedTuple

import sympy
import torch
from sympy import Expr
from torch import Tensor

from lightning_pmsm.control.amplitudes import governing_equations
from lightning_pmsm.control.jumps import Jumps
from lightning_pmsm.control.modes import ripples
from lightning_pmsm.control.singularities import Search
from lightning_pmsm.problem import algebra
from lightning_pmsm.problem.basis import Basis, autograd_jets
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.calculus import Calculus
from lightning_pmsm.problem.domain import at_time
from lightning_pmsm.problem.interfaces import space_order
from lightning_pmsm.problem.operators import Operator
from lightning_pmsm.problem.portable import to_expression
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.seeds import start_values

_RISE, _MOST_DIPS = 0.25, 24
"""The share of the time after which the viscosity on a jump from the data has half its value."""
_BROAD = 0.25
"""The viscosity that easing starts from, over the one that makes a jump as wide as the way that it has come."""
_AT_THE_WALL = 0.02
"""Characteristics that meet so little beyond a wall pile up against it."""
_NEARBY = 0.1
"""In a field's scale. It moves the states off zero, where a term that is not conserved may happen to vanish."""
_POINTS = 400
_NEGLIGIBLE = 1e-6


class Transport(NamedTuple):
    """See `Jumps`. It `breaks` if the characteristics that leave the initial data cross in time."""

    inviscid: tuple[int, ...] = ()
    speed_spread: float = 0.0
    breaks: bool = False
    conservative: bool = True


def slope_basis(problem: Problem) -> Basis:
    """The values, then the first derivative along each space axis."""
    return Basis.of([(axis,) for axis in range(problem.box.dimension)])


def uniform_jets(problem: Problem, values: Tensor) -> Tensor:
    """The equations' jets for fields (n, F) without any slope."""
    jets = values.new_zeros(len(problem.equations.basis), *values.shape)
    jets[0] = values
    return jets


def _speeds(problem: Problem, points: Tensor, values: Tensor, directions: Tensor) -> Tensor:
    return ripples(problem, points, uniform_jets(problem, values), directions).speeds()


def transport(search: Search) -> Transport:
    """From the modes of the equations on the initial and boundary values, and on states between those."""
    problem, random = search.problem, search.start.random
    equations, governing = problem.equations.expressions, governing_equations(problem)
    orders = zip(governing, problem.time_orders, strict=True)
    inviscid = tuple(k for k, order in orders if order and space_order(equations[k], problem.scope) <= order)
    if not inviscid:
        return Transport()
    points = torch.cat([search.start.pool[:_POINTS], search.start.seeds])
    initial = autograd_jets(start_values(problem, 0), points, slope_basis(problem)).nan_to_num(0, 0, 0)
    states = [initial[0], *(search.wall_values(w, search.on_face(face)) for w in problem.walls for face in w.faces)]
    known = torch.cat(states)
    lowest, highest = known.amin(0), known.amax(0)
    if ((highest - lowest) < _NEGLIGIBLE * search.scale).all():
        lowest, highest = lowest - search.scale / 2, highest + search.scale / 2
    first, second = (torch.lerp(lowest, highest, random.uniform(*initial[0].shape)) for _ in range(2))
    directions = random.normal(len(points), problem.box.dimension)
    if (ripples(problem, points, uniform_jets(problem, first), directions).powers()[0] > 1).all(
        1
    ).double().mean() > 0.5:
        return Transport()  # first-order equations that together make a diffusion
    speeds = [_speeds(problem, points, values, directions) for values in (first, second)]
    spread = (speeds[0] - speeds[1]).abs().max().item()
    if spread <= _NEGLIGIBLE * speeds[0].abs().max().item():
        return Transport(inviscid)
    crossing = breaks(problem, at_time(points[:, :-1], problem.time[0]), initial, search.scale)
    nearby = first + _NEARBY * search.scale * random.normal(*first.shape)
    return Transport(inviscid, spread, crossing, _is_conservative(problem, inviscid, points, nearby))


def breaks(problem: Problem, points: Tensor, jets: Tensor, scale: Tensor) -> bool:
    """Whether characteristics cross before the end if they go on as they do at these points, with `slope_basis` jets.

    A speed that varies with the place does not count: it brings them together, but never across each other.
    """
    x, values, slopes = points[:, :-1], jets[0], jets[1:]
    strongest = (slopes / scale).norm(dim=0).argmax(1)
    directions = slopes[:, torch.arange(len(x)), strongest].T
    directions = (directions / directions.norm(dim=1, keepdim=True)).nan_to_num(1.0)
    change = (slopes * directions.T[:, :, None]).sum(0)
    distance = (1e-4 / (change / scale).abs().amax(1, keepdim=True)).clamp_max(max(problem.box.lengths))
    behind, ahead = (_speeds(problem, points, values + s * distance * change, directions) for s in (-1, 1))
    compression = ((behind - ahead) / (2 * distance)).amax(1)
    left = problem.time[1] - points[:, -1]
    meeting = x + directions * (ahead.gather(1, (behind - ahead).argmax(1, keepdim=True)) / compression[:, None])
    middle = (x.new_tensor(problem.box.lower) + x.new_tensor(problem.box.upper)) / 2
    inside = problem.box.contains(problem.box.wrap(meeting).lerp(middle, _AT_THE_WALL))
    return bool(((compression * left >= 1) & inside).any())


def viscosity_for(problem: Problem, jumps: Jumps, tolerance: float) -> float:
    """Such that a shock, or a jump that only diffuses for the whole time, is about the tolerance times the box wide."""
    width = tolerance * min(problem.box.lengths)
    return max(width * jumps.speed_spread, width**2 / (problem.time[1] - problem.time[0]))


def easing(jumps: Jumps, viscosity: float, t: float) -> int:
    """From random weights, steps do not find a thin jump that starts at t. The viscosity is halved so often instead."""
    speed = max((onset.rate for onset in jumps.onsets if onset.time == t and onset.order == 1), default=0.0)
    broad = _BROAD * speed**2 * _RISE * jumps.duration
    return round(math.log2(broad / viscosity)) if 0 < viscosity < broad else 0


def accumulation(problem: Problem, equation: Expr) -> dict[str, Expr]:
    """Each field's factor in the equation's highest time derivatives. For Q(u)_t + ... they are ∂Q/∂u."""
    time = problem.box.dimension
    order = max(index.count(time) for _, index in algebra.jets_in([equation], problem.fields))
    factors = {field: algebra.partial(equation, algebra.jet(field, (time,) * order)) for field in problem.fields}
    return {field: factor for field, factor in factors.items() if factor != 0}


def viscous_terms(problem: Problem, jumps: Jumps, viscosity: float) -> Operator:
    """What is added to each equation: -div(ε grad Q) for Q_t + ..., which conserves Q and so keeps a shock's speed.

    Toward the point where a jump starts, ε falls to zero in proportion. The solution is then self-similar there.
    """
    time, terms, age = problem.box.dimension, [], _RISE * jumps.duration
    sudden = [onset for onset in jumps.onsets if onset.order == 1][:_MOST_DIPS]
    shape = 1 / sympy.Add(1, *(to_expression(onset.nearness(age), problem.box) for onset in sudden))
    for k, equation in enumerate(problem.equations.expressions):
        calculus = Calculus(problem.calculus.coordinates)
        calculus.axes_of = problem.calculus.axes_of
        lower = (time,) * (max((i.count(time) for _, i in algebra.jets_in([equation], problem.fields)), default=1) - 1)
        factors = accumulation(problem, equation) if k in jumps.inviscid else {}
        slopes = (sympy.Add(*(c * algebra.jet(f, (a, *lower)) for f, c in factors.items())) for a in range(time))
        terms.append(
            -viscosity * sympy.Add(*(calculus.derivative(shape * slope, (a,)) for a, slope in enumerate(slopes)))
        )
    return Operator(terms, problem.scope)


@cached_on_problem
def with_viscosity(problem: Problem, jumps: Jumps, viscosity: float) -> Problem:
    """The problem whose equations have those terms."""
    pairs = zip(problem.equations.expressions, viscous_terms(problem, jumps, viscosity).expressions, strict=True)
    return problem.changed(equations=Operator([equation + term for equation, term in pairs], problem.scope))


def _is_conservative(problem: Problem, inviscid: tuple[int, ...], points: Tensor, values: Tensor) -> bool:
    """Whether each of those equations is Q_t + div F = S as it stands. If not, it gives a shock no speed.

    The factors of the fields' derivatives along any one axis must then be the slopes of a function of the fields.
    """
    pairs, partial, jet = [], algebra.partial, algebra.jet
    for equation in (problem.equations.expressions[k] for k in inviscid):
        for axis in range(problem.box.dimension + 1):
            for f, g in itertools.combinations(problem.fields, 2):
                pairs += [partial(partial(equation, jet(a, (axis,))), jet(b)) for a, b in ((f, g), (g, f))]
    if not pairs:
        return True
    operator = Operator(pairs, problem.scope)
    state = values.new_zeros(len(operator.basis), *values.shape)
    state[0] = values
    first, second = operator(points, state).nan_to_num(0, 0, 0).unflatten(1, (-1, 2)).unbind(2)
    return bool(((first - second).abs() <= _NEGLIGIBLE * (first.abs() + second.abs()).amax(0)).all())
