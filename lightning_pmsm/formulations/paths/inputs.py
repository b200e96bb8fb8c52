"""The base and the inputs of the network, found in the formulas of the data and of the equation.

The base is the smoothed data. The inputs are the sums and the kinks in them, and the sums that tell how fast those
spread. They are few, so the network does not grow with the axes.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import sympy
import torch
from sympy import Expr

from lightning_pmsm.analysis.steepness import known_parts
from lightning_pmsm.formulations.paths.draft import FEW_AXES, MOST_RAW_AXES, Draft, short_number
from lightning_pmsm.formulations.paths.equation import NoPathsError
from lightning_pmsm.formulations.paths.process import Process
from lightning_pmsm.formulations.paths.smoothing import KINKS, OTHER_WIDTHS, Smoother
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.paths.link import Link
from lightning_pmsm.networks.paths.shapes import Recipe
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.algebra import call, calls_in, number, partial, power
from lightning_pmsm.symbolic.basis import with_gradient

_MOST_INPUTS, _POINTS = 40, 1200
_MOST_DRIFTS, _TERMS_PER_AXIS = 4, 12
"""So many of a sum's derivatives in time get an input, as long as they have no more terms for each axis."""
_STRONG_MODE, _MOST_MODES = 1.3, 6
"""So many of the correlation's modes get an input, if their eigenvalues are that large. `basket` gains fourfold."""
_FAINT, _NEAR_A_ZERO = 1e-12, 30.0
"""Data touch zero if their logarithm is somewhere the second factor steeper than is usual."""
_NEW = 1e-3
"""This share of an input's deviation must be new."""


def designed(process: Process) -> Recipe:
    """Return the base, the gain for a solution that departs from it by about one, and the inputs."""
    equation, fading = process.equation, process.fading
    draft = Draft(process, process.rows(_POINTS, Random("design"), fading.values))
    smoother, age = Smoother(draft), draft.tau * number(1 / draft.duration)
    base, root = draft.defined(smoother.smoothed(draft.renamed(equation.data))), power(age, number(0.5))
    if link := _link_for(draft):
        base = draft.defined(link.inverse(base))
    if smoother.left_a_kink:  # No residual would show whether it is in the right place.
        raise NoPathsError("neither noise nor a control rounds a kink or a jump in its data")
    gain = root if smoother.bounded and draft.diffusion.scales.any() else age
    if math.isfinite(fading.half_life):
        level, left = short_number(fading.level), draft.defined(1 / (1 + draft.tau / short_number(fading.half_life)))
        base, gain = draft.defined(level + (base - level) * left), 1 - left if gain == age else gain
    known = list(known_parts(equation.rest, lambda part: not algebra.jets_in([part], equation.problem.real_fields)))
    known += equation.bounds
    further = [smoother.smoothed(part) for part in map(draft.renamed, known) if len(draft.axes_in(part)) > FEW_AXES]
    further += _kinks_of_the_equation(draft, smoother)
    spreads = (parts for terms in smoother.sums for parts in _spreads_of(draft, terms) if parts)
    further += [smoother.carried(draft.summed(parts)) for parts in spreads]
    quantities = list(dict.fromkeys([*smoother.quantities, *further]))
    raw = draft.columns[0 if len(draft.space) <= MOST_RAW_AXES else len(draft.space) : -1]
    groups = [*([call("log", x) if x in draft.geometric else x] for x in raw), quantities]
    if base not in quantities:
        groups.append([base])
    inputs = [2 * root - 1, *dict.fromkeys(smoother.bounded), *(x for group in groups for x in whitened(draft, group))]
    if len(inputs) > _MOST_INPUTS:
        raise NoPathsError(f"its data do not come down to {_MOST_INPUTS} sums over the axes")
    return replace(draft.recipe([base, gain, *inputs]), link=link)


def _link_for(draft: Draft) -> Link | None:
    """Return the link for a control in the noise. Its law is a ratio of derivatives, which must be right at any size.

    The solution keeps its sign if the data keep clear of zero, and the equation does not push a faint copy through it.
    """
    equation, points = draft.equation, draft.points
    if not equation.steers_noise:
        return None
    u, gradient = with_gradient(equation.data_at, points)
    steepness = (gradient * torch.where(torch.tensor(draft.process.geometric), points, points.std(0))).norm(
        dim=1
    ) / u.abs()
    faint = equation.at(points, lambda z: _FAINT * equation.data_at(z)[:, None])
    rates = faint.linearised(_FAINT * u, _FAINT * gradient).values / u
    is_clear = (u * u[0] > 0).all() and steepness.max() <= _NEAR_A_ZERO * steepness.median()
    if is_clear and (rates * draft.duration > -(_FAINT**0.5)).all():
        return Link(u[0].sign().item())
    half = float(short_number(u.abs().mean() / 2)) or 1.0
    return Link(half, half)


def _spreads_of(draft: Draft, terms: Sequence[Expr]) -> list[list[Expr]]:
    """Return the terms of the sums that tell how fast a sum drifts and spreads, which its own value may not.

    The drift of a polynomial is one too, so its own drift follows, and so on, as in a Taylor series in the time.
    """
    total, count = sympy.Add(*terms), len(draft.columns)
    noises = [power(_variance(draft, k), number(0.5)) * partial(total, x) for k, x in enumerate(draft.space)]
    found = [_drift_of(draft, total)]
    while len(found) < _MOST_DRIFTS and _is_a_new_polynomial(draft, found[-1], total):
        total = sympy.Add(*found[-1]).expand()
        found.append(list(sympy.Add.make_args(sympy.Add(*_drift_of(draft, total)).expand())))
    found.append([noise**2 for noise in noises])
    sizes, modes = torch.linalg.eigh(draft.diffusion.correlation.reshape(-1, count, count).mean(0))
    for mode in modes.T[sizes > _STRONG_MODE][-_MOST_MODES:]:
        found.append([short_number(share) * noise for share, noise in zip(mode, noises, strict=False)])
    return [[term for term in parts if 0 < len(draft.axes_in(term)) <= 2 * FEW_AXES] for parts in found]


def _variance(draft: Draft, axis: int) -> Expr:
    return draft.renamed(draft.equation.factors.get((axis, axis), sympy.S.Zero))


def _drift_of(draft: Draft, total: Expr) -> list[Expr]:
    """Return each axis's part in the drift of a sum, without any control or correlation."""
    drifts, slopes = map(draft.renamed, draft.equation.plain_drifts), (partial(total, x) for x in draft.space)
    parts = enumerate(zip(draft.space, drifts, slopes, strict=True))
    return [drift * slope + _variance(draft, k) * partial(slope, x) for k, (x, drift, slope) in parts]


def _is_a_new_polynomial(draft: Draft, terms: Sequence[Expr], earlier: Expr) -> bool:
    """Tell whether these are a few polynomials of few axes, which join axes that the earlier sum keeps apart."""
    joined = {draft.axes_in(term) for term in sympy.Add.make_args(earlier)}
    axes = [draft.axes_in(term) for term in terms]
    new = any(len(own) > 1 and own not in joined for own in axes)
    short = len(terms) <= _TERMS_PER_AXIS * len(draft.space) and max(map(len, axes)) <= 2 * FEW_AXES
    return new and short and all(term.is_polynomial() for term in terms)


def _kinks_of_the_equation(draft: Draft, smoother: Smoother) -> list[Expr]:
    """Sum the equation's terms with a kink in one slope, as the data give them, rounded over several widths.

    Without these inputs, the benchmark `motors` ends at an error of 8e-2 in place of 4e-6.
    """
    equation, terms = draft.equation, []
    data, axis_of = draft.renamed(equation.data), dict(zip(equation.gradient, draft.space, strict=True))
    for term in sympy.Add.make_args(equation.rest):
        jets = [algebra.jet(*jet) for jet in algebra.jets_in([term], equation.problem.real_fields)]
        if len(jets) == 1 and jets[0] in axis_of and any(kink.has(jets[0]) for kink in calls_in(term, KINKS)):
            terms.append(algebra.substituted(draft.renamed(term), {jets[0]: partial(data, axis_of[jets[0]])}))
    if not terms or not all(0 < len(draft.axes_in(term)) <= FEW_AXES for term in terms):
        return []
    return [draft.summed([smoother.with_rounded_kinks(term, k) for term in terms]) for k in (1.0, *OTHER_WIDTHS)]


def whitened(draft: Draft, quantities: Sequence[Expr]) -> list[Expr]:
    """Return the part of each quantity that the earlier ones do not explain, scaled to size one, if there is any."""
    if not quantities:
        return []
    names, values = [sympy.S.One, *map(draft.defined, quantities)], draft.values([sympy.S.One, *quantities])
    kept, inputs = [0], []
    for k, column in enumerate(values.T):
        if k == 0 or not column.isfinite().all():
            continue
        weights = torch.linalg.lstsq(values[:, kept], column[:, None], driver="gelsd").solution[:, 0]
        if (left := (column - values[:, kept] @ weights).std()) > _NEW * column.std() + 1e-9 * column.abs().max():
            explained = sympy.Add(*(number(w) * names[j] for w, j in zip(weights.tolist(), kept, strict=True)))
            inputs.append((names[k] - explained) * short_number(0.5 / left))
            kept.append(k)
    return inputs
