"""Scales, weights, monitor and time step, chosen from the problem's own formulas. `exact` is never read.

Everything here is a ratio of like quantities, so a problem in other units gets the same defaults in those units.
"""

import math
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from lightning_pmsm.errors import InputError
from lightning_pmsm.problem import algebra
from lightning_pmsm.problem.basis import Basis, FieldFunction, autograd_jets
from lightning_pmsm.problem.domain import Random, at_random_times, at_time
from lightning_pmsm.problem.operators import Operator
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.defaults import Defaults
from lightning_pmsm.sampling.monitor import Monitor, effective_size
from lightning_pmsm.sampling.region import INITIAL, INTERIOR, wall_name
from lightning_pmsm.sampling.seeds import constant_jets, first_shape, initial_seeds, start_values

_SLICES = (20, 400)
_TRAVEL_PER_STEP = 0.1
_TRAVEL_PER_NETWORK = {False: 2.5, True: 1.05}
"""In lengths of the box, by whether the axis is periodic: winding around is harder to learn than reflecting."""
_MOST_AMPLIFICATION = 100.0

_chosen: "WeakKeyDictionary[Problem, Defaults]" = WeakKeyDictionary()


def choose_defaults(problem: Problem) -> Defaults:
    """The defaults for a problem; they do not depend on a run's seed."""
    if problem not in _chosen:
        with torch.device("cpu"):
            _chosen[problem] = _Survey(problem).defaults()
    return _chosen[problem]


def _rms(values: Tensor) -> Tensor:
    """Root mean square over the last axis, where a few singular points neither count nor overflow."""
    sizes = values.nan_to_num(0, 0, 0).abs()
    unit = sizes.amax(-1, keepdim=True).clamp_min(1e-300)
    return (sizes / unit).square().mean(-1).sqrt() * unit[..., 0]


def _positive(sizes: Tensor) -> tuple[float, ...]:
    return tuple(torch.where(sizes > 0, sizes, 1.0).tolist())


def _choose_monitor(problem: Problem, shape: FieldFunction | None, pool: Tensor) -> str:
    """`value` for a shape that is confined to a small part of the box and no sharper at its edge than within."""
    if shape is None:
        return "gradient"
    spreads = []
    for kind in ("value", "gradient"):
        monitor = Monitor(kind, problem.box, (0.0,), (1.0,))
        logs = monitor.log(shape, pool).nan_to_num(-1e4, -1e4, -1e4) / monitor.power
        spreads.append(effective_size((logs - logs.max()).exp()))
    return "value" if spreads[0] < 0.3 * len(pool) and spreads[1] > 0.3 * spreads[0] else "gradient"


class _Survey:
    """Measures a problem on uniform points and on points drawn from its first shape."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.random = problem, Random("survey")
        self.duration = problem.time[1] - problem.time[0]
        self.pool = at_random_times(problem.box.sample(20_000, self.random), problem.time, self.random)
        values = start_values(problem, 0)(self.pool)
        median, extent = values.median(0).values, values.amax(0) - values.amin(0)
        self.offset = tuple(torch.where(median.abs() > 1e-3 * extent, median, 0.0).tolist())
        self.kind = problem.monitor or _choose_monitor(problem, first_shape(problem, self.offset), self.pool)
        monitor = Monitor(self.kind, problem.box, self.offset, (1.0,) * len(self.offset))
        self.seeds = at_time(initial_seeds(problem, monitor, 400, self.random, burn_in=6), problem.time[0])
        self.pool = torch.cat([self.pool, self.seeds])
        self.start = start_values(problem, 0, self.offset)
        self.own = self._own_equations()

    def _gentlest(self, basis: Basis) -> Tensor:
        """Each channel's size (C,) for a unit field that varies over half the box and the whole time."""
        rates = [2 / length for length in self.problem.box.lengths] + [1 / self.duration]
        sizes = [sum(abs(w) * math.prod(rates[a] for a in index) for w, index in c) for c in basis.channels]
        return self.pool.new_tensor(sizes)

    def _state(self, operator: Operator, points: Tensor) -> Tensor:
        """The jets of the initial fields, held still."""
        return autograd_jets(self.start, points, operator.basis) + constant_jets(operator, points, self.offset)

    def _response(self, operator: Operator, points: Tensor, state: Tensor, shape: Tensor | None = None) -> Tensor:
        """(E, C, F): how much each channel of each field adds to each residual, per unit of that field.

        The fields have the jets `shape`, if given, but are never taken to be smoother than `_gentlest`.
        """
        slopes = operator.at(points).linearised(state)[1].transpose(2, 3)
        response = _rms(slopes) * self._gentlest(operator.basis)[:, None]
        if shape is None:
            return response
        shape = shape.transpose(1, 2)
        return torch.maximum(response, _rms(slopes * shape / _rms(shape[0]).clamp_min(1e-300)[:, None]))

    def _own_equations(self) -> list[int]:
        """For each field, the equation that governs it: the first free one with its highest time derivative."""
        problem, time = self.problem, self.problem.box.dimension
        taken: dict[int, int] = {}
        for f in sorted(range(len(problem.fields)), key=lambda f: -problem.time_orders[f]):
            orders = [max((i.count(time) for _, i in algebra.jets_in([e], problem.fields[f : f + 1])), default=-1)
                      for e in problem.equations.expressions]  # fmt: skip
            taken[f] = max((k for k in range(len(orders)) if k not in taken.values()), key=orders.__getitem__)
        return [taken[f] for f in range(len(problem.fields))]

    def _driven(self, f: int, k: int, drive: FieldFunction, root: bool) -> tuple[float, Tensor, Tensor]:
        """The amplitude that a drive (n, 1) gives field f through equation k, the points where it acts, its jets there.

        A source is divided by the equation's response to the source's own shape. With `root` the drive is an initial
        rate, and is divided by the frequency of that response.
        """
        equations = self.problem.equations
        sizes = torch.cat([drive(part) for part in self.pool.split(5000)]).nan_to_num(0, 0, 0).abs()[:, 0]
        points = self.pool[self.random.weighted(sizes, 400)]
        if sizes.max() == 0:
            return 0.0, points, points
        shape = autograd_jets(drive, points, equations.basis)
        response = self._response(equations, points, self._state(equations, points), shape)
        largest = response.amax(1)
        resistance = largest[k, f]
        for g, j in enumerate(self.own):  # another field that pushes back makes an oscillator, as in Schrödinger's
            resistance = torch.fmax(resistance, (largest[k, f] * largest[k, g] * largest[j, f] / largest[j, g]).sqrt())
        if root:
            resistance = (resistance / response[k, self._in_time(), f].max()).sqrt() / self.duration
        return (sizes.max() / resistance).nan_to_num(0, 0, 0).item(), points, shape

    def _in_time(self) -> list[int]:
        """The channels of the equations' basis that hold a time derivative."""
        return [
            c for c, index in enumerate(self.problem.equations.basis.indices) if self.problem.box.dimension in index
        ]

    def _in_space(self, order: int) -> list[int]:
        """The channels of the equations' basis that hold a space derivative of that order."""
        indices = [channel[0][1] for channel in self.problem.equations.basis.channels]
        return [c for c, index in enumerate(indices) if len(index) == order and self.problem.box.dimension not in index]

    def _probe(self, f: int, k: int) -> tuple[float, Tensor, Tensor]:
        """Field f's amplitude, points on its structure and the jets (C, n, 1) of its shape there."""
        problem, equations = self.problem, self.problem.equations
        others = self.pool.new_tensor([g != f for g in range(len(problem.fields))])

        def source(points: Tensor) -> Tensor:
            jets = constant_jets(equations, points, self.offset)
            if len(problem.fields) > 1:
                jets = jets + others * autograd_jets(self.start, points, equations.basis)
            return equations(points, jets)[:, k : k + 1]

        amplitude = self.start(self.pool)[:, f].nan_to_num(0, 0, 0).abs().max().item()
        own = (amplitude, self.seeds, autograd_jets(self.start, self.seeds, equations.basis)[:, :, f : f + 1])
        probes = [own, self._driven(f, k, source, root=False)]
        if problem.time_orders[f] == 2:
            rate = start_values(problem, 1)
            probes.append(self._driven(f, k, lambda points: rate(points)[:, f : f + 1], root=True))
        largest = max(probes, key=lambda probe: probe[0])
        return (largest[0], *own[1:]) if amplitude >= 0.1 * largest[0] else largest

    def _wall_points(self) -> list[Tensor]:
        x, t = self.pool[:2000, :-1], self.pool[:2000, -1]
        return [at_time(self.problem.box.onto(wall.faces, x, self.random), t) for wall in self.problem.walls]

    def _wall_amplitudes(self) -> Tensor:
        """How far (F,) the boundary data pull each field from its offset."""
        amplitudes = self.pool.new_zeros(len(self.offset))
        for wall, points in zip(self.problem.walls, self._wall_points(), strict=True):
            still = constant_jets(wall.conditions, points, self.offset)
            pull = wall.conditions(points, still).nan_to_num(0, 0, 0).abs().amax(0)
            response = self._response(wall.conditions, points, still).amax(1)
            alone = (response > 0) & ((response > 0).sum(1, keepdim=True) == 1)
            amplitudes = torch.maximum(amplitudes, torch.where(alone, pull[:, None] / response, 0.0).amax(0))
        return amplitudes

    def _field_scales(self, amplitudes: list[float]) -> Tensor:
        """Where nothing drives a field, its own constant value serves, or the other fields' scale, or one."""
        scale = torch.maximum(self.pool.new_tensor(amplitudes), self._wall_amplitudes())
        level = self.pool.new_tensor(self.offset).abs()
        fallback = torch.where(level > 0, level, scale.max() if scale.max() > 0 else 1.0)
        return torch.where(scale > 1e-12 * level, scale, fallback)

    def _amplification(self, f: int, k: int) -> float:
        """A factor for errors that grow by themselves, as they do ahead of a front that invades an unstable state.

        λ is the largest rate at which a constant state in the initial range is unstable everywhere. The worst case,
        exp(λT), is never reached, because growth saturates; a quarter of the exponent is a rule of thumb.
        """
        equations, points, rate = self.problem.equations, self.pool[:200], 0.0
        low, high = self.start(self.pool).nan_to_num(0, 0, 0).aminmax(dim=0)
        channel = equations.basis.indices.index((self.problem.box.dimension,))
        for share in torch.linspace(0, 1, 9).tolist():
            state = constant_jets(equations, points, self.offset)
            state[0] += low + share * (high - low)
            slopes = equations.at(points).linearised(state)[1][k, :, :, f]
            rate = max(rate, (-slopes[0] / slopes[channel]).nan_to_num(0, 0, 0).min().item())
        return math.exp(min(rate * self.duration / 4, math.log(_MOST_AMPLIFICATION)))

    def _inertia(self, gentle: Tensor, responses: list[Tensor]) -> Tensor:
        inertia = gentle[:, self._in_time()].amax((1, 2))
        inertia = torch.where(inertia > 0, inertia, gentle.amax((1, 2)))
        for f, k in enumerate(self.own):
            if self.problem.time_orders[f] and (even := self._in_space(2) + self._in_space(4)):
                # Diffusion or tension resists the fine part of an error at its own rate, the coarse part hardly at all.
                inertia[k] = (inertia[k] * (inertia[k] + responses[f][k, even].max())).sqrt()
            if self.problem.time_orders[f] == 1:
                inertia[k] /= self._amplification(f, k)
        return inertia

    def defaults(self) -> Defaults:
        problem, equations = self.problem, self.problem.equations
        probes = [self._probe(f, k) for f, k in enumerate(self.own)]
        scale, responses = self._field_scales([amplitude for amplitude, *_ in probes]), []
        for f, (_, points, shape) in enumerate(probes):
            state = self._state(equations, points)
            flat = state[0].amax(0) - state[0].amin(0) < 0.1 * scale
            state[0] += flat * scale / 2  # or a term such as u*u_x would be overlooked
            responses.append(self._response(equations, points, state, shape)[:, :, f] * scale[f])

        def gentle(operator: Operator, points: Tensor) -> Tensor:
            return self._response(operator, points, self._state(operator, points)) * scale

        scales = {
            INTERIOR: torch.stack(responses).amax((0, 2)),
            INITIAL: gentle(problem.initial, self.seeds).amax((1, 2)),
        }
        for wall, points in zip(problem.walls, self._wall_points(), strict=True):
            scales[wall_name(wall)] = gentle(wall.conditions, points).amax((1, 2))
        if not all(sizes.isfinite().all() for sizes in scales.values()):
            raise InputError("equations: their terms overflow on the initial condition; rescale the problem")
        smooth = gentle(equations, self.seeds)
        crossings = self._crossings(smooth)
        steps = math.ceil(max((count for count, _ in crossings), default=0) / _TRAVEL_PER_STEP - 1e-6)
        networks = max((count / _TRAVEL_PER_NETWORK[periodic] for count, periodic in crossings), default=0)
        return Defaults(
            self.offset,
            tuple(scale.tolist()),
            {name: _positive(sizes) for name, sizes in scales.items()},
            _positive(self._inertia(smooth, responses)),
            self.kind,
            problem.time_step or self.duration / min(max(steps, _SLICES[0]), _SLICES[1]),
            self.duration / networks if networks > 0 else None,
        )

    def _crossings(self, gentle: Tensor) -> list[tuple[float, bool]]:
        """For each term of transport or waves: how often it crosses the box in all, and whether periodically."""
        found, periodic = [], self.problem.box.periodic
        for f, k in enumerate(self.own):
            order = self.problem.time_orders[f]
            if order and (own_rate := gentle[k, self._in_time(), f].max()) > 0:
                for c in self._in_space(order):
                    axes = [axis for _, index in self.problem.equations.basis.channels[c] for axis in index]
                    count = (gentle[k, c].max() / own_rate).item() ** (1 / order) / 2
                    found.append((count, any(periodic[axis] for axis in axes)))
        return found
