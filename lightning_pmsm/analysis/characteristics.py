"""The characteristics of a problem's hyperbolic part, and whether they cross and so form a shock."""

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_pmsm.analysis.amplitudes import governing_equations
from lightning_pmsm.analysis.fourier import FourierModes, fourier_modes
from lightning_pmsm.analysis.singularities import Survey
from lightning_pmsm.geometry.axes import at_time
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.problem.interfaces import space_order
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.seeds import constant_jets, start_values
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.basis import Basis, autograd_jets

_AT_THE_WALL = 0.02
"""Characteristics that meet less than this share of the box beyond a wall pile up against it."""
_NEARBY = 0.1
"""States are moved by this share of their scale, since at zero a term that is not conserved may happen to vanish."""
_POINTS = 400
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class Characteristics:
    """What the equations do with a jump."""

    inviscid: tuple[int, ...] = ()
    """The equations in which nothing smooths a jump."""
    speed_spread: float = 0.0
    """How much the speed of a characteristic depends on the fields."""
    conservative: bool = True
    """Whether those equations are conservation laws, and so give a shock its speed."""
    sharp: bool = False
    """Whether the data show that the solution will hold a jump."""


def slope_basis(problem: Problem) -> Basis:
    """Return the basis of the values and the first derivatives in space."""
    return Basis.of([(axis,) for axis in range(problem.box.space_dimension)])


def _modes(problem: Problem, points: Tensor, values: Tensor, directions: Tensor) -> FourierModes:
    return fourier_modes(problem, points, constant_jets(problem.equations, points, values), directions)


def characteristics_of(survey: Survey) -> Characteristics:
    """Examine the modes on the initial and boundary values and between them. It is `sharp` if characteristics cross."""
    problem, start, random = survey.problem, survey.start, survey.start.random
    equations, governing = problem.equations.expressions, governing_equations(problem)
    orders = zip(governing, problem.time_orders, problem.field_axes.values(), strict=True)
    inviscid = tuple(
        k for k, order, axes in orders if order and axes and space_order(equations[k], problem.scope) <= order
    )
    if not inviscid or not problem.box.space_dimension:
        return Characteristics()
    points = torch.cat([start.pool[:_POINTS], start.seeds])
    initial = autograd_jets(start_values(problem, 0), points, slope_basis(problem)).nan_to_num(0, 0, 0)
    on_walls = [survey.walls.values(wall, survey.walls.on_face(face)) for wall in problem.walls for face in wall.faces]
    lowest, highest = torch.cat([initial[0], *on_walls]).aminmax(dim=0)
    if ((highest - lowest) < _NEGLIGIBLE * survey.scale).all():
        lowest, highest = lowest - survey.scale / 2, highest + survey.scale / 2
    first, second = (torch.lerp(lowest, highest, random.uniform(*initial[0].shape)) for _ in range(2))
    directions = random.normal(len(points), problem.box.dimension)
    mode_orders = _modes(problem, points, first, directions).powers()[0]
    if (mode_orders > 1).all(1).double().mean() > 0.5:
        return Characteristics()  # These first-order equations together make a diffusion.
    speeds = [_modes(problem, points, values, directions).speeds() for values in (first, second)]
    spread = (speeds[0] - speeds[1]).abs().max().item()
    if spread <= _NEGLIGIBLE * speeds[0].abs().max().item():
        return Characteristics(inviscid)
    crossing = will_cross(problem, at_time(problem.box.space(points), problem.start_time), initial, survey.scale)
    nearby = first + _NEARBY * survey.scale * random.normal(*first.shape)
    return Characteristics(inviscid, spread, _is_conservative(problem, inviscid, points, nearby), crossing)


def will_cross(problem: Problem, points: Tensor, jets: Tensor, scale: Tensor) -> bool:
    """Tell from `slope_basis` jets whether characteristics cross before the end, if they go on as at these points.

    A speed that varies with the place does not count: it brings them together, but never across each other.
    """
    assert problem.span is not None
    x, values, slopes = problem.box.space(points), jets[0], jets[1:]
    strongest = (slopes / scale).norm(dim=0).argmax(1)
    directions = slopes[:, torch.arange(len(x)), strongest].T
    directions = (directions / directions.norm(dim=1, keepdim=True)).nan_to_num(1.0)
    change = (slopes * directions.T[:, :, None]).sum(0)
    directions = torch.nn.functional.pad(directions, (0, len(problem.box.ranges)))
    distance = (1e-4 / (change / scale).abs().amax(1, keepdim=True)).clamp_max(max(problem.box.space_lengths))
    behind, ahead = (_modes(problem, points, values + s * distance * change, directions).speeds() for s in (-1, 1))
    compression = ((behind - ahead) / (2 * distance)).amax(1)
    left = problem.span[1] - points[:, -1]
    meeting = x + directions * (ahead.gather(1, (behind - ahead).argmax(1, keepdim=True)) / compression[:, None])
    middle = (x.new_tensor(problem.box.lower) + x.new_tensor(problem.box.upper)) / 2
    inside = problem.box.contains(problem.box.wrap(meeting).lerp(middle, _AT_THE_WALL))
    return bool(((compression * left >= 1) & inside).any())


def _is_conservative(problem: Problem, inviscid: tuple[int, ...], points: Tensor, values: Tensor) -> bool:
    """Tell whether each of those equations is Q_t + div F = S as it stands. If not, it gives a shock no speed.

    The factors of the fields' derivatives along any one axis must then be the slopes of a function of the fields.
    """
    pairs, partial, jet = [], algebra.partial, algebra.jet
    for equation in (problem.equations.expressions[k] for k in inviscid):
        for axis in range(problem.box.dimension + 1):
            for f, g in itertools.combinations(problem.real_fields, 2):
                pairs += [partial(partial(equation, jet(a, (axis,))), jet(b)) for a, b in ((f, g), (g, f))]
    if not pairs:
        return True
    operator = Operator(pairs, problem.scope)
    state = values.new_zeros(len(operator.basis), *values.shape)
    state[0] = values
    first, second = operator(points, state).nan_to_num(0, 0, 0).unflatten(1, (-1, 2)).unbind(2)
    return bool(((first - second).abs() <= _NEGLIGIBLE * (first.abs() + second.abs()).amax(0)).all())
