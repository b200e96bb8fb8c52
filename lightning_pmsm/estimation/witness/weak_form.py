"""The smooth part of a solution's error, from its weak residuals.

The error e of an answer obeys L e = r in the domain and B e = g on its walls and at the start, where L and B are the
linearised equations and conditions, and r and g the answer's residuals. Least squares can leave r and g tiny while e is
as large as the answer, as when a beam does not bend. Galerkin's method does not: it finds the polynomial e with

    ∫ v (L e - r) - ∮ v M (B e - g) - ∮ (∂v/∂n + γ B v) A (B e - g) = 0    for every polynomial v.

The second term is for conditions on fluxes, and for the start. With A and B' the factors of the highest derivatives
across the wall in L and B, M = A B'⁺ makes it cancel what integration by parts would leave of the first. So this is the
weak form, though no formula is rewritten, and v = 1 gives the balance of heat, mass or force. The third term imposes
given values by Nitsche's method in its unsymmetric form, with the penalty γ = p^(2m - 2) for the degree p and the
order m.

Polynomials cannot resolve every operator, nor a rule every residual. So this is done twice, with other degrees and
other nodes. If both errors stand out from their noise, min(|e₁|, |e₂|) - |e₁ - e₂| is believed. Noise that could hide
an error that matters is no acquittal, so the rule then gets more nodes.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor

from lightning_pmsm.analysis.features import features_of
from lightning_pmsm.analysis.polynomials import Polynomials
from lightning_pmsm.analysis.scales import rms, smoothest_jets
from lightning_pmsm.estimation.witness.nodes import Rule
from lightning_pmsm.geometry.axes import Span, at_time
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import jets_on_cpu
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.basis import Basis

_MOST_UNKNOWNS, _HIGHEST_DEGREE = 400, 12
_COARSER = 0.66
"""The second degree is this share of the first. One less would give the same answer to a symmetric problem."""
_NODES, _MOST_VALUES = (2**11, 2**12, 2**13), 2**23
"""A rule has so many nodes on one, two and more axes, as long as their jets are no more numbers than that."""
_CLOSER_LOOKS, _MOST_VALUES_OF_A_LOOK = (1, 4, 16), 2**25
"""Where the noise leaves a doubt, the nodes are multiplied by these in turn, up to so many numbers."""
_SURE = 4.0
"""An error must be so many times its noise from the rule."""
_POINTS = 2000


def smooth_error(
    problem: Problem, networks: Piecewise, sizes: Sequence[float], floating: Sequence[int], matters: float
) -> list[float]:
    """Return the root mean square of each field's smooth error, or zero where none is beyond doubt.

    An error `matters` from that share of its field's size on. The `sizes` also balance the matrices.
    """
    box, fields = problem.box, len(problem.real_fields)
    with torch.device("cpu"):
        finer = Polynomials.up_to(box.space_time(problem.span), _MOST_UNKNOWNS // fields, _HIGHEST_DEGREE)
        coarser, count = Polynomials(finer.box, math.ceil(_COARSER * finer.degree)), _NODES[min(len(box.axes), 3) - 1]
        values_of_a_node = len(finer.powers) * max(len(problem.equations.basis), fields**2)
        while count * values_of_a_node > _MOST_VALUES:
            count //= 2
        counts = [count * look for look in _CLOSER_LOOKS if count * look * values_of_a_node <= _MOST_VALUES_OF_A_LOOK]
        points, found = box.points_in_focus(_POINTS, problem.span, Random("witness")), []
        units = points.new_tensor(sizes[:fields])
        for seed, basis in enumerate((finer, coarser)):
            system, on_points = _Galerkin(problem, networks, basis, units), basis.jets(points, Basis())[0].T
            for count in counts:
                rule = Rule(box, count, seed, features_of(problem).placed)
                errors = (system.solved(rule) @ on_points).nan_to_num(0, 0, 0)
                errors[:, list(floating)] -= errors[:, list(floating)].mean(2, keepdim=True)
                error, noise = rms(errors[0]), rms(rms(errors[1:]).T)
                is_sure = error > _SURE * noise
                if (is_sure | (error.maximum(noise) <= matters * units)).all():
                    break
            found.append((errors[0], error * is_sure))
            if not found[0][1].any():
                return [0.0] * fields
        (first, first_size), (second, second_size) = found
        return (first_size.minimum(second_size) - rms(first - second)).clamp_min(0).tolist()


class _Conditions(NamedTuple):
    """B conditions on the nodes of a surface."""

    tests: Tensor
    """What multiplies each (B, n, E, K) in each equation's row for each polynomial."""
    rows: Tensor
    """Their linearisation (B, n, F K)."""
    residuals: Tensor

    def less(self, other: "_Conditions") -> "_Conditions":
        """Return the conditions that the two sides of a surface be equal."""
        return _Conditions((self.tests + other.tests) / 2, self.rows - other.rows, self.residuals - other.residuals)


class _Galerkin:
    """The linear system for the coefficients of the error. Its fields are in units of their sizes."""

    def __init__(self, problem: Problem, networks: Piecewise, basis: Polynomials, sizes: Tensor) -> None:
        self._problem, self._networks, self._basis = problem, networks, basis
        self._sizes = torch.where(sizes > 0, sizes, 1.0)
        self._lengths = sizes.new_tensor(basis.box.lengths)
        self._units = sizes.new_ones(len(problem.equations))
        """The size of each equation on the smoothest fields."""

    def solved(self, rule: Rule) -> Tensor:
        """Return the coefficients (GROUPS, F, K): of the error, and then of what the rule's own errors add to it."""
        equations, (points, weights, _) = self._problem.equations, rule.inside()
        residuals, slopes = self._linearised(equations, points)
        self._units = self._response(equations, slopes).median(1).values.clamp_min(1e-300)
        jets, rows = self._basis.jets(points, equations.basis), weights[:, 0] / self._units[:, None]
        matrix = jets[0].T @ _on_polynomials(slopes * rows[:, None, :, None], jets)
        right = jets[0].T @ ((residuals / self._units).T[:, :, None] * weights)
        for weights, (tests, rows, residuals) in self._surfaces(rule):
            matrix += torch.einsum("cnek,cnl->ekl", tests, rows * weights[:, :1])
            right += torch.einsum("cnek,cnl->ekl", tests, residuals.T[:, :, None] * weights)
        matrix, right = (part.flatten(0, 1).nan_to_num(0, 0, 0) for part in (matrix, right))
        coefficients = torch.linalg.lstsq(matrix, right, rcond=1e-13, driver="gelsd").solution
        return coefficients.T.unflatten(1, (len(self._sizes), -1)) * self._sizes[:, None]

    def _linearised(self, operator: Operator, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the residuals (n, E) and the slopes (E, C, n, F). Where either is undefined, a node does not count."""
        residuals, slopes = operator.at(points).linearised(jets_on_cpu(self._networks, points, operator.basis))
        defined = residuals.isfinite().all(1) & slopes.isfinite().all(3).all(1).all(0)
        slopes = slopes[..., : len(self._sizes)] * self._sizes
        return torch.where(defined[:, None], residuals, 0), torch.where(defined[:, None], slopes, 0)

    def _response(self, operator: Operator, slopes: Tensor) -> Tensor:
        """Return the largest term (E, n) of each expression on the smoothest fields."""
        smoothest = slopes.new_tensor(smoothest_jets(operator.basis, self._problem.box, self._problem.span))
        return (slopes.abs() * smoothest[:, None, None]).amax((1, 3))

    def _surfaces(self, rule: Rule) -> Iterator[tuple[Tensor, _Conditions]]:
        """Yield the weights of the nodes on each surface, and its conditions there."""
        problem, box = self._problem, self._problem.box
        for wall in problem.walls:
            if wall.cut or wall.faces:
                nodes = rule.on_cut(wall.cut) if wall.cut else rule.on_faces(wall.faces)
            else:
                nodes = rule.at_times([cast(Span, problem.span)[1]])
            if len((nodes := nodes.where(wall.applies(box, nodes.points))).points):
                yield nodes.weights, self._at(wall.conditions, nodes.points, nodes.normals)
        for interface in problem.interfaces:
            points, weights, normals = rule.on_surface(interface.surface)
            if len(points):
                above, below = (self._at(interface.conditions, z, normals) for z in interface.surface.sides(points))
                yield weights, below.less(above)
        if problem.span and len(problem.initial):
            points, weights, normals = rule.at_times([problem.span[0]])
            yield weights, self._at(problem.initial, points, normals)
        if problem.span and len(handovers := self._networks.handovers):  # The answer jumps there.
            points, weights, normals = rule.at_times(handovers.tolist())
            later = at_time(
                box.space(points), points[:, -1].to(handovers).nextafter(handovers.new_tensor(math.inf)).to(points)
            )
            yield weights, self._at(problem.initial, later, normals).less(self._at(problem.initial, points, normals))

    def _at(self, conditions: Operator, points: Tensor, normals: Tensor) -> _Conditions:
        """Linearise the conditions on a surface, and pair them with the test functions."""
        equations, (residuals, slopes) = self._problem.equations, self._linearised(conditions, points)
        rows = _on_polynomials(slopes, self._basis.jets(points, conditions.basis))
        units = self._response(conditions, slopes).median(1).values.clamp_min(1e-300)[:, None, None, None]
        slopes = slopes / units
        depth = 1 / (normals / self._lengths).norm(dim=1, keepdim=True)
        across = normals * depth  # A derivative along this is one in units of the box.
        by_order = _by_order(
            equations, self._linearised(equations, points)[1] / self._units[:, None, None, None], normals, depth
        )
        orders = (by_order.abs().amax(2) > 0).cumsum(0).argmax(0)
        leading, given = _of_order(by_order, orders) * depth[:, :, None], _by_order(conditions, slopes, normals, depth)
        gradient = Basis.of([(axis,) for axis in normals.any(0).nonzero()[:, 0].tolist()])
        jets = self._basis.jets(points, gradient)
        slope = torch.einsum("na,ank->nk", across[:, normals.any(0)], jets[1:])
        tests, left = (
            points.new_zeros(len(rows), len(points), len(self._units), jets.shape[2]),
            torch.ones_like(residuals),
        )
        for lower, test in enumerate((-jets[0], slope), 1):
            factors = _of_order(given, orders - lower) * left[:, :, None]
            essential = ((2 * (orders - lower) + 2 <= orders) & (conditions is not self._problem.initial))[:, None]
            pairing = torch.where(essential, -leading, leading) @ torch.linalg.pinv(factors, rtol=1e-9)
            tests += torch.einsum("nec,nk->cnek", pairing, test)
            left = left * ~(factors * ~essential).any(2)
        penalties = leading * (self._basis.degree ** (2 * orders.to(leading) - 2))[:, None]
        tests -= torch.einsum("nc,nef,cnfk->cnek", left, penalties, rows.unflatten(2, (len(self._sizes), -1)) / units)
        return _Conditions(tests / units, rows, residuals)


def _on_polynomials(slopes: Tensor, jets: Tensor) -> Tensor:
    """Apply a linearised operator to each polynomial in each field: (E, n, F K)."""
    return torch.einsum("ecnf,cnk->enfk", slopes, jets).flatten(2)


def _by_order(operator: Operator, slopes: Tensor, normals: Tensor, depth: Tensor) -> Tensor:
    """Return the factors (order, n, E, F) of the derivatives along the normals, with `depth` as the unit of length."""
    found = slopes.new_zeros(
        algebra.MAX_ORDER + algebra.MAX_TIME_ORDER + 1, slopes.shape[2], len(slopes), slopes.shape[3]
    )
    for c, channel in enumerate(operator.basis.channels):
        for weight, index in channel:
            factor = weight * (normals[:, list(index)] / depth).prod(1)
            found[len(index)] += factor[:, None, None] * slopes[:, c].transpose(0, 1)
    return found


def _of_order(by_order: Tensor, orders: Tensor) -> Tensor:
    """Pick the factors (n, E, F) of one order (n, F) for each field, or zero if that is negative."""
    chosen = by_order.gather(0, orders.clamp_min(0)[None, :, None].expand(1, *by_order.shape[1:]))[0]
    return chosen * (orders >= 0)[:, None]
