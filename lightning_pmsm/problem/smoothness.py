"""Finding derivatives that would silently be wrong: of a jump, or of a Python function that autograd cannot follow."""

from collections.abc import Sequence

import sympy
import torch
from sympy import Expr
from torch import Tensor

from lightning_pmsm.errors import InputError, located, shorten
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.operators import Scope
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.geometry.roots import bisected
from lightning_pmsm.geometry.surfaces import Surface, is_geometric, levels_in, levels_of
from lightning_pmsm.problem.definitions.callables import PythonDefinition
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.algebra import Index, calls_in
from lightning_pmsm.symbolic.basis import Basis, FieldFunction, autograd_jets
from lightning_pmsm.symbolic.calculus import Calculus, Switch
from lightning_pmsm.symbolic.program import Program
from lightning_pmsm.tables.labels import place_of

_STATES = 4000
_CROSSINGS = 64
_BISECTIONS = 120
_FIELD_DECADES = 10
"""A field's values are unknown before it is solved for, so they are tried from 1e-10 to 1e10, with both signs."""
_MODEST_DISTANCE = 1e-3
_JUMP_SHARE = 0.01
"""A formula jumps if it changes this much at a switch, of its change over a modest distance across the switch."""
_FAR_APART, _SURFACE_JUMP_SHARE = 1000, 0.5
"""A formula jumps on a known surface if it changes this share of its change between points so much further apart."""

_LINES = 8
_INTERVALS = 512
_WALL_MARGIN = 1e-4
_SLOPE_MISMATCH = 0.02


def crosses_a_jump(switch: Switch, scope: Scope, span: Span | None) -> bool:
    """Tell whether the formula does jump inside the domain, so that its derivative holds a delta."""
    if not is_geometric(switch.argument) or switch.argument.free_symbols == {sympy.Symbol("t")}:
        return _jumps_between_states(switch, scope, scope.box.space_time(span))
    surfaces = (Surface(level, scope.box) for level in levels_of(switch.argument))
    return any(jumps_across(switch.formula, surface, scope, span) for surface in surfaces)


def lost_delta(calculus: Calculus, switch: Switch, reason: str) -> InputError:
    """Return the error for a derivative across a jump, with a smooth form to write in its place."""
    argument = shorten(calculus.text(switch.argument))
    return InputError(
        f"'{shorten(calculus.text(switch.formula))}' jumps where {shorten(calculus.equality(switch.argument))}, so its "
        f"derivative in {calculus.coordinates[switch.axis]} holds a delta, and {reason}. Smooth the jump or kink over "
        f"a small width w: (1 + tanh(({argument})/w))/2 for the step from 0 to 1, tanh(({argument})/w) for the sign, "
        "sqrt(a^2 + w^2) for abs(a)"
    )


def jumps_across(formula: Expr, surface: Surface, scope: Scope, span: Span | None) -> bool:
    """Tell whether a formula jumps anywhere on a surface, for fields that do not.

    Its other switches are set at random, or the search would miss the side of a small box in many dimensions.
    """
    switches = sorted(calls_in(formula, algebra.JUMPING), key=sympy.default_sort_key)
    others = [switch for switch in switches if surface.level not in levels_in([switch], algebra.JUMPING)]
    if len(others) == len(switches) or not len(points := surface.sample(span)):
        return False
    program = Program([formula.xreplace({switch: sympy.Symbol(f"switch@{k}") for k, switch in enumerate(others)})])
    random, held = Random("jumps"), {}
    for symbol in program.symbols:
        if symbol.name.startswith("switch@"):
            held[symbol] = random.uniform(len(points)).round()
        elif "@" in symbol.name or algebra.jets_in([symbol], scope.fields):
            held[symbol] = 1 + random.uniform(len(points))

    def value(at: Tensor) -> Tensor:
        inputs = held | {s: scope.value(s, at) for s in program.symbols if s not in held}
        return program.finish(program.prepare(inputs), {}, at[:, 0])[0]

    (above, below), (far_above, far_below) = (map(value, surface.sides(points, apart)) for apart in (1, _FAR_APART))
    rounding = 1e-7 * below.abs()
    return bool(((above - below).abs() > _SURFACE_JUMP_SHARE * (far_above - far_below).abs() + rounding).any())


def _jumps_between_states(switch: Switch, scope: Scope, space_time: Box) -> bool:
    """Find states, of the coordinates and the fields, on either side of the switch, and compare the formula there."""
    program, random = Program([switch.argument, switch.formula]), Random("jumps")
    unknown = [s for s in program.symbols if algebra.jets_in([s], scope.fields) or "@" in s.name]
    axes = space_time.dimension

    def evaluate(states: Tensor) -> list[Tensor]:
        inputs = dict(zip(unknown, states[:, axes:].unbind(1), strict=True))
        inputs |= {s: scope.value(s, states[:, :axes]) for s in program.symbols if s not in inputs}
        return program.finish(program.prepare(inputs), {}, states[:, 0])

    sizes = 10 ** (_FIELD_DECADES * (2 * random.uniform(_STATES, len(unknown)) - 1))
    states = torch.cat([space_time.sample(_STATES, random), sizes * random.normal(*sizes.shape)], 1)
    sides = evaluate(states)[0]
    if not (sides < 0).any() or not (sides > 0).any():
        return False
    below, above = (random.pick(states[side], _CROSSINGS) for side in (sides < 0, sides > 0))
    held = [k for k, s in enumerate(unknown, axes) if not switch.argument.has(s)]
    below[:, held] = above[:, held] = 1 + random.uniform(_CROSSINGS, len(held))
    direction = above - below
    below, above = bisected(lambda middle: evaluate(middle)[0][:, None] < 0, below, above, _BISECTIONS)
    units = torch.cat([below.new_tensor(space_time.lengths).expand(_CROSSINGS, -1), 1 + below[:, axes:].abs()], 1)
    direction /= (direction / units).abs().amax(1, keepdim=True)

    def change(distance: float) -> Tensor:
        return (evaluate(above + distance * direction)[1] - evaluate(below - distance * direction)[1]).abs()

    rounding = 1e-9 * evaluate(below)[1].abs()
    return bool((change(1e-13) > _JUMP_SHARE * change(_MODEST_DISTANCE) + rounding).double().mean() > 0.25)


def require_true_slopes(expressions: Sequence[Expr], scope: Scope, space_time: Box) -> None:
    """Refuse a Python definition if a derivative that the formulas take of it does not add up to its differences."""
    wanted = algebra.jets_in(expressions, [n for n, f in scope.functions.items() if isinstance(f, PythonDefinition)])
    steps = {(name, index[:k]) for name, index in wanted for k in range(1, len(index) + 1)}
    for name, index in sorted(steps):
        with located(f"definitions.{name}"):
            if (point := _slope_mismatch(scope.functions[name], index, space_time)) is not None:
                place = place_of(space_time.names, point.tolist())
                raise InputError(
                    f"its derivative in {space_time.names[index[-1]]} by autograd disagrees with its differences near "
                    f"{place}. Either it jumps there, or it leaves torch, as through detach() or NumPy; write it as "
                    "a smooth function of torch operations"
                )


def _slope_mismatch(function: FieldFunction, index: Index, space_time: Box) -> Tensor | None:
    """Find a point where slopes and differences disagree. Zooming in clears a steep part or a kink, but no jump."""
    basis, axis = Basis.of([index]), index[-1]
    channels = [basis.indices.index(index[:-1]), basis.indices.index(index)]
    margin = _WALL_MARGIN * space_time.lengths[axis]
    for start in space_time.sample(_LINES, Random("slopes")):
        low, high = space_time.lower[axis] + margin, space_time.upper[axis] - margin
        for _ in range(3):
            marks = torch.linspace(low, high, _INTERVALS + 1, dtype=start.dtype, device=start.device)
            points = start.repeat(len(marks), 1)
            points[:, axis] = marks
            values, slopes = autograd_jets(function, points, basis)[channels, :, 0].nan_to_num(0, 0, 0)
            defects = (values.diff() - marks.diff() * (slopes[1:] + slopes[:-1]) / 2).abs()
            worst = int(defects.argmax())
            low, high = marks[max(worst - 1, 0)].item(), marks[min(worst + 2, _INTERVALS)].item()
            single = torch.equal(values, values.float().double())
            rounding = 4 * torch.finfo(torch.float32 if single else torch.float64).eps * values.abs().sum()
            if single and values.diff().count_nonzero() > _INTERVALS / 2 and marks[-1] - marks[0] < 100 * margin:
                break  # computed in float32, whose rounding would pass for jumps from closer up
        if defects.sum() > _SLOPE_MISMATCH * values.diff().abs().sum() + rounding:
            start[axis] = low
            return start
    return None
