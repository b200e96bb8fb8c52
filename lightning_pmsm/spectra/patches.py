"""Modes over ranges. Eigenvalues have kinks where they cross, but the space that a group of modes spans has none.

At each setting, K modes X with the eigenvalues Λ are expressed in a basis U = X C⁻¹ that is tied to the modes W in the
middle by C = W*X. Then U and H = C Λ C⁻¹ are smooth, and polynomials are fitted to them. Their error is that of
predicting each setting from all the others. A box in which that stays large is halved.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.random import sobol
from lightning_pmsm.grid.work import WorkAccount
from lightning_pmsm.networks.modes import Layout, Patch, Space, SplineModes, in_parts, polynomials
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.spectra.level import Level, cost_of, eigenvalues_of
from lightning_pmsm.spectra.refinement import AIM, CHEAP, Refined, compared, size_of
from lightning_pmsm.spectra.search import order_of
from lightning_pmsm.tables.arrays import Array

_DEGREES, _PER_TERM, _MOST_TERMS = (2, 4, 6, 9, 13), 1.4, 300
_MOST_HALVINGS = 12


class Answer(NamedTuple):
    """The modes, some less accurate ones, and the errors of the first."""

    fine: SplineModes
    coarse: SplineModes
    errors: Array
    mode_errors: Array
    levels: list[Level]


def _modes(problem: Problem, level: Level, patches: Sequence[Patch]) -> SplineModes:
    pencil, near = level.system.pencil, level.system.pencil.wanted.near
    spaces = tuple(
        Space(own.lines[0].degree, tuple(len(line.knots) for line in own.lines)) for own in level.system.trials
    )
    near_in_parts = None if near is None else (near.real, near.imag)
    return SplineModes(
        problem.box,
        Layout(spaces, bool(problem.complex_fields), pencil.exponent, near_in_parts, problem.infinite),
        patches,
    )


def _knots(level: Level) -> Tensor:
    return torch.from_numpy(np.concatenate([line.knots for own in level.system.trials for line in own.lines]))


def without_ranges(problem: Problem, found: Refined) -> Answer:
    """Keep the modes as they are. The coarser ones are combined to match them."""
    (fine,), (coarse,), is_complex = found.fine, found.coarse, bool(problem.complex_fields)
    comparison, factors, values = compared(fine, coarse), fine.factors(), fine.eigenvalues[fine.wanted]

    def modes(level: Level, eigenvalues: np.ndarray, basis: Tensor) -> SplineModes:
        tensors = (
            in_parts(own[None], is_complex)
            for own in (torch.tensor(eigenvalues).diag(), torch.ones(0), basis * factors)
        )
        return _modes(problem, level, [Patch(torch.ones(2, 0), torch.ones(1, 0).long(), _knots(level)[None], *tensors)])

    others = modes(coarse, values + found.errors / found.factor * (1 + 1j), coarse.coefficients @ comparison.mixing)
    return Answer(
        modes(fine, values, fine.coefficients[:, fine.wanted]), others, found.errors, found.mode_errors, [fine]
    )


class _Sample(NamedTuple):
    unit: Tensor
    fine: Level
    coarse: Level
    probed: tuple[Tensor, Tensor]
    """The values of the modes of both, with those outside the domain as zeros."""

    @property
    def levels(self) -> tuple[Level, Level]:
        return self.fine, self.coarse


class _Fit(NamedTuple):
    errors: Array
    mode_error: float
    ends: Tensor
    fine: Patch
    coarse: Patch
    roughest: int
    """The range along which the polynomials converge most slowly."""


@dataclass
class Cover:
    """It covers the ranges with patches, and keeps every setting that it has solved."""

    problem: Problem
    found: Refined
    tolerance: float
    account: WorkAccount
    samples: list[_Sample] = field(default_factory=list)

    def answer(self) -> Answer:
        """Halve the worst patch until all are good enough, or the work is spent."""
        fits = [self._fitted(torch.tensor([[0.0], [1.0]], dtype=torch.float64).repeat(1, len(self.problem.ranges)))]
        while True:
            worst = max(fits, key=lambda fit: fit.errors.max())
            if self._is_met(worst) or self._is_spent(10) or worst.ends.diff(dim=0).prod() < 0.5**_MOST_HALVINGS:
                break
            halves = [worst.ends.clone(), worst.ends.clone()]
            halves[0][1, worst.roughest] = halves[1][0, worst.roughest] = worst.ends[:, worst.roughest].mean()
            fits = [*(fit for fit in fits if fit is not worst), *map(self._fitted, halves)]
        found, changes = self.found, [compared(own.fine, own.coarse) for own in self.samples]
        errors = np.maximum(found.errors, found.factor * np.max([own.changes for own in changes], 0))
        mode_errors = np.maximum(
            found.mode_errors, min(found.factor, 1) * np.max([own.mode_changes for own in changes], 0)
        )
        return Answer(
            _modes(self.problem, found.fine[0], [fit.fine for fit in fits]),
            _modes(self.problem, found.coarse[0], [fit.coarse for fit in fits]),
            errors + np.max([fit.errors for fit in fits], 0),
            mode_errors + max(fit.mode_error for fit in fits),
            [*found.fine, *(own.fine for own in self.samples)],
        )

    def _is_met(self, fit: _Fit) -> bool:
        """A tighter aim is kept only while it is cheap. The modes' errors may be the root of the eigenvalues'."""
        size, is_cheap = size_of([own.fine for own in self.samples]), self.account.spent < CHEAP * self.account.limit
        aim = max(self.tolerance * (AIM / 2 if is_cheap else 0.25), self.found.errors.max() / size / 2)
        return bool(fit.errors.max() < aim * size and (fit.mode_error < aim**0.5 or not is_cheap))

    def _is_spent(self, solves: int) -> bool:
        system = self.found.fine[0].system
        return self.account.spent + 1.5 * solves * cost_of(system.mesh, system.setting) > self.account.limit

    def _sample(self, unit: Tensor) -> _Sample:
        if known := next((own for own in self.samples if torch.equal(own.unit, unit)), None):
            return known
        setting = tuple(Box(self.problem.box.ranges).spread(unit[None].clone())[0].tolist())
        coarse = Level.solved(self.found.coarse[0].system.mesh, setting, None, self.account)
        fine = Level.solved(mesh := self.found.fine[0].system.mesh, setting, coarse, self.account)
        probes = mesh.probes(setting)
        self.samples.append(
            _Sample(unit, fine, coarse, (fine.at(probes).flatten(0, 1), coarse.at(probes).flatten(0, 1)))
        )
        return self.samples[-1]

    def _fitted(self, ends: Tensor) -> _Fit:
        """Raise the degree while that pays. The settings are denser toward the ends, as Chebyshev's points are."""
        count, best = ends.shape[1], list[_Fit]()
        corners = ends.new_tensor(list(itertools.product((0, 1), repeat=min(count, 3))))[:, torch.arange(count) % 3]
        middle, sequence = self._sample(ends.mean(0)), sobol(2 * _MOST_TERMS, count)
        if count == 1:
            sequence = ends.new_tensor([[int(f"{k:b}"[::-1], 2) / 2 ** k.bit_length()] for k in range(2, 64)])
        units = torch.lerp(ends[0], ends[1], torch.cat([corners, (1 - (math.pi * sequence).cos()) / 2]))
        for degree in _DEGREES:
            needed = math.ceil(_PER_TERM * (terms := math.comb(degree + count, count))) + 1
            if best and (terms > _MOST_TERMS or self._is_spent(needed)):
                break
            for unit in units[:needed]:
                self._sample(unit)
            inside = [own for own in self.samples if ((own.unit >= ends[0]) & (own.unit <= ends[1])).all()]
            sizes = range(
                int(middle.fine.wanted.max()) + 1, min(len(own.values) for s in inside for own in s.levels) + 1
            )
            fits = [_fit(middle, inside, ends, degree, size) for size in sizes]
            best.append(next(filter(self._is_met, fits), None) or min(fits, key=lambda fit: fit.errors.max()))
            if self._is_met(best[-1]) or (len(best) > 1 and best[-1].errors.max() > best[-2].errors.max() / 2):
                break
        return best[-1] if self._is_met(best[-1]) else min(best, key=lambda fit: fit.errors.max())


def _tied(level: Level, probed: Tensor, middle: Tensor) -> list[Tensor]:
    """Return the knots, H, the Gram matrix, U and its probed values, for the modes that are most like those of W."""
    overlaps = middle.mH @ probed
    chosen = (overlaps.norm(dim=0) / probed.norm(dim=0)).topk(middle.shape[1]).indices
    inverse, values = torch.linalg.pinv(overlaps[:, chosen]), torch.from_numpy(level.values)[chosen]
    gram = inverse.mH @ level.gram[chosen][:, chosen] @ inverse
    if not level.system.pencil.is_linear:  # Its size is part of the solution.
        inverse = gram = torch.ones_like(gram)
    basis, at_probes = level.coefficients[:, chosen] @ inverse, probed[:, chosen] @ inverse
    return [
        _knots(level),
        overlaps[:, chosen] * values @ torch.linalg.pinv(overlaps[:, chosen]),
        gram,
        basis,
        at_probes,
    ]


def _fit(middle: _Sample, samples: Sequence[_Sample], ends: Tensor, degree: int, size: int) -> _Fit:
    pencil, spanned = middle.fine.system.pencil, middle.probed[0][:, :size]
    is_complex, wanted = bool(pencil.problem.complex_fields), pencil.wanted
    spanned = spanned if is_complex else (spanned.real + spanned.imag).to(spanned)
    orthonormal, triangle = torch.linalg.qr(spanned)
    orthonormal = orthonormal * triangle.diagonal().sgn()
    x = 2 * (torch.stack([own.unit for own in samples]) - ends[0]) / (ends[1] - ends[0]) - 1
    patches = []
    for kind, highest in ((1, degree - 1), (0, degree)):
        factors = itertools.combinations_with_replacement(range(x.shape[1] + 1), highest)
        degrees = torch.tensor([[own.count(k) for k in range(x.shape[1])] for own in factors])
        solver = torch.linalg.pinv(design := polynomials(x, degrees))
        knots, *tied, probed = map(
            torch.stack, zip(*(_tied(own.levels[kind], own.probed[kind], orthonormal) for own in samples), strict=True)
        )
        fitted = (torch.tensordot(solver, in_parts(own, is_complex), 1) for own in tied)
        patches.append(Patch(ends, degrees, solver @ knots, *fitted))
    hat, matrices = design @ solver, tied[0] if is_complex else tied[0].real + 0j

    def left_out(values: Tensor) -> Tensor:
        """Return how far each sample is from the fit to all the others."""
        return (values - torch.tensordot(hat.to(values), values, 1)) / (1 - hat.diagonal()).clamp_min(1e-6)[
            :, None, None
        ]

    errors = []
    for own, values in zip(samples, torch.linalg.eigvals(matrices - left_out(matrices)).numpy(), strict=True):
        roots = eigenvalues_of(values, pencil.exponent)
        predicted = roots[order_of(values if wanted.near is None else roots, wanted.near)[: wanted.count]]
        errors.append(np.abs(predicted - own.fine.eigenvalues[own.fine.wanted]))
    mode_error = (left_out(probed).norm(dim=1) / probed.norm(dim=1)).square().mean(0).sqrt().max().item()
    highest_terms = patches[1].matrix.flatten(1).norm(dim=1) * (degrees.sum(1) >= degree - 1)
    return _Fit(
        np.max(errors, 0), mode_error, ends, patches[1], patches[0], int((highest_terms @ degrees.double()).argmax())
    )
