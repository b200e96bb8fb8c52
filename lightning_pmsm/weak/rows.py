"""Weak rows: the smooth part of a network's error, which its residuals at points hardly show.

Least squares on those locks. A slender body bends under loads that are tiny beside its stiffness, so it is cheaper to
miss a wall's condition a little than to bend, or for a flow to lose a little mass than to pass. The weak residuals r(u)
on splines have no such way out, and e = K⁻¹ r(u) is an error in the fields' own units. Each step therefore has rows

    (u(x) - ũ(x)) / size,     ũ = u - e for the network u before the step,

at some of the nodes x. They are zero if and only if the network's own weak residuals are. K is that of the coarse
solution, and turns rough errors of one field into smooth ones of another. So while ũ is further from the coarse
solution than that can be from the truth, the coarse solution stands in for it.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial

import torch
from torch import Tensor, nn

from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import jets_on_cpu
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.weak import knots
from lightning_pmsm.weak.coarse import CoarseSolution, CoarseSolver, settings_of, splines_for, variations
from lightning_pmsm.weak.form import NoWeakFormError
from lightning_pmsm.weak.galerkin import Galerkin, Linearisation
from lightning_pmsm.weak.splines import Splines

_DOUBT = 4.0
"""A coarse solution may be so many times as far from the truth as from the one before it."""
_RICHER, _OTHER_SETTINGS = 2, 6
"""The check has so many times the splines, and with ranges is made at so many settings that training has not."""


class _Projection:
    """K⁻¹ r on some splines, linearised on a coarse solution."""

    def __init__(self, problem: Problem, solution: CoarseSolution, splines: Splines) -> None:
        self.system = Galerkin(problem, splines, solution.setting)
        self.linearisation = Linearisation(self.system, jets := self.system.jets(solution.fields))
        self.coarse = jets[0][0].clone()
        self.uncertainty = variations(self.system, self.coarse) * self.coarse.new_tensor(solution.errors)

    def values_and_errors(self, network: nn.Module) -> tuple[Tensor, Tensor]:
        """Return u and e (n, F) on the nodes in the domain."""
        jets = self.system.jets(partial(jets_on_cpu, network))
        factors = [part.nan_to_num(0, 0, 0) for part in self.linearisation.factors(jets)]
        return jets[0][0], self.system.inside.jets_of(self.linearisation.solved(factors).coefficients)[0]


class WeakRows:
    """Those of a problem with these coarse solutions. All their work is done on the CPU."""

    def __init__(self, problem: Problem, solutions: Sequence[CoarseSolution]) -> None:
        self._problem, self._solutions = problem, solutions

    @cached_property
    def _for_training(self) -> list[_Projection]:
        with torch.device("cpu"):
            return [_Projection(self._problem, solution, solution.splines) for solution in self._solutions]

    @cached_property
    def _for_checking(self) -> list[_Projection]:
        problem, solver, solutions, found = self._problem, CoarseSolver(self._problem, self._solutions), [], []
        for setting in settings_of(problem, _OTHER_SETTINGS, 1) if problem.ranges else ():
            with suppress(NoWeakFormError):
                solutions.append(solver.solved(setting))
        for solution in solutions or self._solutions[:1]:
            system, count = Galerkin(problem, solution.splines, solution.setting), _RICHER * splines_for(problem)
            splines = knots.adapted(system, solution.fields, count)
            found.append(_Projection(problem, solution, splines))
        return found

    def coarse_values(self, n: int) -> Tensor:
        """Return the coarse solutions (about n, F) at uniform points."""
        random, each = Random("coarse"), -(-n // len(self._solutions))
        with torch.device("cpu"):
            return torch.cat(
                [part.coarse[random.weighted(part.system.inside.weights, each)] for part in self._for_training]
            )

    def drawn(self, network: nn.Module, n: int, random: Random) -> Tensor:
        """Draw about n nodes, each followed by ũ. Half are uniform, and half as dense as the cells."""
        rows = []
        for part in self._for_training:
            inside = part.system.inside
            with torch.device("cpu"):
                targets = torch.sub(*part.values_and_errors(network))
                is_worse = ~(variations(part.system, targets - part.coarse) < _DOUBT * part.uncertainty)
            chances = inside.weights / inside.weights.mean() + (inside.weights > 0)
            chosen = random.weighted(chances.to(random.template), -(-n // len(self._solutions))).cpu()
            rows.append(torch.cat([inside.points, torch.where(is_worse, part.coarse, targets)], 1)[chosen])
        return torch.cat(rows).to(random.template)

    def errors(self, network: nn.Module) -> Tensor:
        """Return the root mean square (F,) of e on more splines, with other knots and nodes than training has."""
        with torch.device("cpu"):
            squares = []
            for part in self._for_checking:
                weights = part.system.inside.weights * self._problem.box.in_focus(part.system.inside.points)
                squares.append(weights @ part.values_and_errors(network)[1].square() / weights.sum())
            return torch.stack(squares).mean(0).sqrt()
