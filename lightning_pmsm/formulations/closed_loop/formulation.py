"""The formulation for control and games without noise: policy iteration (Howard, 1960) on the closed loop.

Its rows are u(z) - J(z), at points z on paths that the present law steers, where J is the cost that the law goes on to
achieve. The paths are renewed every few steps. An error ε in the law costs only about ε², so J is better than u.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import torch
from torch import Tensor, nn

from lightning_pmsm.analysis.features import features_of
from lightning_pmsm.analysis.scales import Scales
from lightning_pmsm.estimation.defect_correction import DefectCorrection
from lightning_pmsm.estimation.measurement import Measurement
from lightning_pmsm.estimation.meter import ErrorMeter
from lightning_pmsm.estimation.verdict import Cause, Check, Circumstances
from lightning_pmsm.first_guess import FirstGuess
from lightning_pmsm.formulations.base import Formulation, Kind, Offer
from lightning_pmsm.formulations.closed_loop.design import design_of
from lightning_pmsm.formulations.closed_loop.meter import LoopMeter
from lightning_pmsm.formulations.closed_loop.players import is_classical, players_of
from lightning_pmsm.formulations.closed_loop.rollouts import feedback, followed, rough_feedback
from lightning_pmsm.formulations.closed_loop.safety import safety_check
from lightning_pmsm.formulations.closed_loop.starts import POOL, by_residual, horizon
from lightning_pmsm.formulations.paths.equation import NoPathsError
from lightning_pmsm.formulations.paths.networks import PathNetworks
from lightning_pmsm.formulations.paths.parts import (
    SLICES,
    PathCourse,
    PathExaminer,
    PathLoss,
    PathPlacement,
    witnesses_of,
)
from lightning_pmsm.geometry.axes import duration_of
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.paths.learned import Sites
from lightning_pmsm.networks.paths.shapes import Recipe
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.optim.terms import Term
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.region import INTERIOR
from lightning_pmsm.sampling.rows import Rows, RowSource
from lightning_pmsm.symbolic import algebra

_STEPS_PER_DRAW, _FEWEST_PATHS = 6, 200
_PATHS_PER_ROW = 0.35
"""One step's rows lie on so many paths each. The paths for k steps are √k times as many."""
_EARLY = 4
"""A row lies after the share r to this power of its path, for a uniform r. The focus is what the error refers to."""
_TRUSTED = 2.0
"""A target is within so many variations of the value, since a path that is lost can cost anything."""
_MARGIN = 0.05
"""Starts reach this share beyond the focus."""
_NEAR_ZERO = 6
"""With an obstacle, one start in so many is among the nearest to the zero level."""
_RESOLVED = 0.05
"""Paths meet a narrow feature often enough to show its error if it is wider than this share of their steps."""
_SKIPPED = Cause("the paths step over a narrow feature of the equation", ["widening it, with the same total"])


def in_closed_loop(problem: Problem) -> Formulation:
    """Formulate a problem of control without noise or walls, or raise NoPathsError."""
    with torch.device("cpu"):
        if is_classical(problem.forward):
            raise NoPathsError("its residual will do")
    design = design_of(problem.forward)
    scales = Scales((0.0,), (design.size,), {INTERIOR: (design.variation,)}, "value")
    return Formulation(CLOSED_LOOP, problem, FirstGuess(scales, duration_of(problem.span) / SLICES, knows_jumps=False))


class _LoopLoss(PathLoss):
    @cached_property
    def _term(self) -> Term:
        field = Operator([algebra.jet(self.problem.real_fields[0])], self.problem.scope)
        return Term(INTERIOR, field, self.guess.scales.residual_scales[INTERIOR], targeted=True)

    @property
    def steps_per_draw(self) -> int:
        return _STEPS_PER_DRAW

    @property
    def may_be_undefined(self) -> bool:
        return False

    def rows_with_targets(self, network: nn.Module, points: int, steps: int, random: Random) -> list[Rows]:
        sample = self.process.in_focus(2 * _FEWEST_PATHS, self.process.span, random)
        end = horizon(self.process.equation, network, sample, design_of(self.problem).variation)
        return self._rows(network, points, steps, end, random)

    def lasting_rows(self, network: nn.Module, points: int, random: Random) -> Rows:
        return self._rows(network, points, 1, self.process.span[1], random)[0]

    def _rows(self, network: nn.Module, points: int, steps: int, end: float, random: Random) -> list[Rows]:
        count, length = steps * points, design_of(self.problem).steps
        starts = self._starts(network, max(round(_PATHS_PER_ROW * points * steps**0.5), _FEWEST_PATHS), end, random)
        paths = followed([(self.process.equation, rough_feedback(network))], starts, length)
        nodes = (length * random.uniform(count) ** _EARLY).long()
        in_turn = torch.arange(count, device=nodes.device) % len(starts)
        chosen, costs = paths.points[nodes, in_turn], paths.costs[nodes, in_turn]
        values, reach = network(chosen)[:, 0].detach(), _TRUSTED * design_of(self.problem).variation
        rows = torch.column_stack([chosen, costs.clamp(values - reach, values + reach)])
        return [{INTERIOR: part[part.isfinite().all(1)]} for part in rows.tensor_split(steps)]

    def _starts(self, network: nn.Module, n: int, end: float, random: Random) -> Tensor:
        box, start = self.problem.box.shown, self.process.span[0]
        points = self.process.in_focus(n * POOL, (end, end), random)
        lengths = points.new_tensor(box.space_lengths)
        points[:, : len(lengths)] += _MARGIN * lengths * (2 * random.uniform(len(points), len(lengths)) - 1)
        points[:, -1] = start + (end - start) * ((1 + _MARGIN) * random.uniform(len(points))).clamp_max(1)
        starts = by_residual(self.process.equation, network, points, n, random)[0]
        if self.process.equation.obstacles:
            distances = network(points[: 2 * n]).detach().abs()[:, 0]
            starts[: n // _NEAR_ZERO] = points[distances.topk(n // _NEAR_ZERO, largest=False).indices]
        return starts

    def residual_sizes(self, networks: Piecewise, points: Tensor) -> Tensor:
        network, steps = networks.networks[0], design_of(self.problem).steps
        costs = followed([(self.process.equation, feedback(network))], points, steps).costs[0]
        return (network(points)[:, 0] - costs).abs()


class _LoopExaminer(PathExaminer):
    def describe(self) -> list[str]:
        design, sides = design_of(self.problem), players_of(self.problem)
        sums = f", with sums over {len(design.sites.forms)} sites" if design.sites else ""
        roles = " and ".join({1: "one that maximises", -1: "one that minimises", 0: "none"}[side] for side in sides)
        return [
            f"network    without walls: the data, plus about {design.size:.2g} times a network{sums}",
            f"rows       the costs that its own feedback law achieves, on paths of {design.steps} steps",
            f"players    {roles}",
        ]

    def error_meter(
        self, correction: DefectCorrection, terms: Mapping[str, Term], source: RowSource, random: Random
    ) -> ErrorMeter:
        policies = witnesses_of(self.problem)[1]
        return LoopMeter(self.problem, correction, terms, source, random, process=self.process, policies=policies)

    def network_checks(self, networks: Piecewise, measured: Sequence[Measurement], run: Circumstances) -> list[Check]:
        least = _RESOLVED / design_of(self.problem).steps
        features = (found for found in features_of(self.problem).placed if found.term == INTERIOR)
        is_skipped = any(((found.shares > 0) & (found.shares < least)).any() for found in features)
        checks = [Check(flaw=_SKIPPED if is_skipped else None)]
        return (
            [*checks, safety_check(self.process, networks.networks[0])] if self.process.equation.obstacles else checks
        )


class _LoopNetworks(PathNetworks):
    _first_with_sums, _work_of_a_site = 0, 12.0

    @property
    def _recipe(self) -> Recipe:
        return design_of(self.problem).recipe

    @property
    def _sites(self) -> Sites | None:
        return design_of(self.problem).sites


CLOSED_LOOP = Kind(
    "closed_loop",
    lambda *_: Offer(False),  # It needs no survey of a box, so `in_closed_loop` is asked before any is made.
    PathCourse,
    _LoopExaminer,
    _LoopLoss,
    PathPlacement,
    _LoopNetworks,
    label={"network": "closed_loop"},
    not_extensible="its rows lie on paths that start at its last time; solve it anew with a longer time",
    sized_by_settings=False,
    follows_a_law=True,
)
"""A Hamilton-Jacobi-Bellman or Isaacs equation of first order, perhaps with an obstacle."""
