"""The sites of an equation in many dimensions, and how it couples them. Learned sums are built on these.

A site is an axis, or a linear form where the formulas depend on many of those. The equation is probed at each: the
slopes of the data, the obstacle and the term f along it, its drift and its noise. Two sites are coupled if moving one
changes what is found at the other. They are alike if the same is found at both in the same surroundings. Sites
that are all unlike, as a vehicle's states are, have nothing to share, and become a single site that sees them all.
"""

from typing import NamedTuple

import sympy
import torch
from sympy import Symbol
from torch import Tensor

from lightning_pmsm.analysis.steepness import known_parts
from lightning_pmsm.formulations.paths.draft import FEW_AXES, MOST_RAW_AXES
from lightning_pmsm.formulations.paths.equation import Equation
from lightning_pmsm.geometry.axes import duration_of
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.paths.learned import Sites
from lightning_pmsm.symbolic import algebra

_PROBES, _MOST_MARKS, _MOST_HUBS = 6, 6, 6
_FARTHEST, _WIDEST = 3, 9
"""A window spans so many couplings, or as many as give no more sites. On `beads` the third halves the error."""
_STANDS_OUT, _NOTHING = 5.0, 1e-9
"""Where all are coupled, two sites are neighbours if they are so many times more strongly than is typical."""
_ALIKE = 1e-6
_FAINT, _BESIDE = 0.01, 0.4
"""A mark is left out below the first share of the largest. The neighbours' coefficients count by the second."""
_DISTINCT, _MOST_AT_ONCE = 0.05, 32
"""Sites are unlike if more than the most marks stand above this share of the largest. Up to so many are then one."""
_SIZE = 0.6
"""The root mean square of a window's variables along the paths."""


class Layout(NamedTuple):
    """The sites, and the axes that are coupled to most of them, as the centre of a star is."""

    sites: Sites
    hubs: list[int]


class _Probe:
    """An equation in the variables y = forms · (x - centre), each of which runs over about [-1, 1] in the focus."""

    def __init__(self, equation: Equation, forms: Tensor) -> None:
        box = equation.problem.box.shown
        self._equation, self._middle = equation, box.points(_PROBES, equation.problem.span, Random("sites"))[:1]
        self.centre = box.from_unit(forms.new_full((1, box.dimension), 0.5))[0, : forms.shape[1]]
        self.forms = forms / (forms * forms.new_tensor(box.space_lengths) / 2).norm(dim=1, keepdim=True)
        self._inverse = torch.linalg.pinv(self.forms)

    def __call__(self, y: Tensor, slopes: Tensor) -> Tensor:
        """Return what is found (n, m, 5) at each variable, for a solution with these slopes in them."""
        equation, axes = self._equation, len(self.centre)
        with torch.enable_grad():
            y = y.clone().requires_grad_()
            points = torch.cat([self.centre + y @ self._inverse.T, self._middle[:, axes:].expand(len(y), -1)], 1)
            rest = equation.linearised(points, torch.ones_like(y[:, 0]), slopes @ self.forms)
            bound = sum((obstacle.bound(points)[:, 0] for obstacle in equation.obstacles), y[:, 0] * 0)
            formulas = (equation.data_at(points), bound, rest.values)
            found = [torch.autograd.grad((f + 0 * y[:, 0]).sum(), y, retain_graph=True)[0] for f in formulas]
        noise = equation.diffusion(points).scales[:, :axes].square() @ self.forms.square().T
        return torch.stack([*found, rest.drift[:, :axes] @ self.forms.T, noise], 2).detach().nan_to_num(0, 0, 0)

    def couplings(self) -> Tensor:
        """Return how strongly (m, m) each variable acts on each other one."""
        count, random = len(self.forms), Random("couplings")
        here, there = 2 * random.uniform(2, 2, _PROBES, 1, count) - 1
        moved = torch.eye(count + 1, count, dtype=torch.bool)
        found = self(*torch.where(moved, there, here).flatten(1, 2)).unflatten(0, (_PROBES, -1))
        changes = (found[:, :-1] - found[:, -1:]).abs() / found.abs().mean((0, 1)).clamp_min(1e-300)
        strengths = changes.sum(3).mean(0).fill_diagonal_(0)
        return strengths.maximum(strengths.T)

    def coefficients(self, sites: Tensor) -> Tensor:
        """Return what is found (S, q) at each of these variables, as the same surroundings are moved along them."""
        count, places = len(sites), torch.arange(len(sites))
        states = (2 * Random("coefficients").uniform(2, _PROBES, 1, len(self.forms)) - 1).repeat(1, 1, count, 1)
        states[..., sites] = states[:, :, 0][..., sites[(places - places[:, None]) % count]]
        found = self(*states.flatten(1, 2)).unflatten(0, (_PROBES, count))[:, places, sites]
        return (found / found.square().mean((0, 1)).sqrt().clamp_min(1e-300)).transpose(0, 1).flatten(1)


def layout_of(equation: Equation, points: Tensor) -> Layout | None:
    """Find the sites of an equation whose paths meet these points, if it has many axes or forms and no correlation."""
    box, dense = equation.problem.box, _linear_forms(equation)
    by_forms = len(dense) > FEW_AXES
    if any(box.periodic) or any(i != j for i, j in equation.factors):
        return None
    if not by_forms and box.space_dimension <= MOST_RAW_AXES:
        return None
    probe = _Probe(equation, dense if by_forms else torch.eye(box.space_dimension, dtype=points.dtype))
    strengths = probe.couplings()
    is_linked = strengths > max(_NOTHING, _STANDS_OUT * strengths.median().item())
    is_hub = is_linked.sum(1) > len(strengths) / 2
    is_hub &= is_hub.sum() <= _MOST_HUBS
    sites = (~is_hub).nonzero()[:, 0]
    windows = _windows(is_linked[sites][:, sites])
    coefficients = probe.coefficients(sites)
    if len(sites) <= _MOST_AT_ONCE and _are_unlike(coefficients):
        windows, marks = torch.arange(len(sites))[None], coefficients[:1, :0]
    else:
        marks = _marks(coefficients, windows)
    shared = [probe.forms[is_hub], dense[: 0 if by_forms else None]]
    if strengths.median() > _NOTHING and len(windows) > 1:  # All pairs act through their mean.
        shared.append(probe.forms[sites].mean(0, keepdim=True))
    own = torch.nn.functional.pad(probe.forms[sites], (0, points.shape[1] - box.space_dimension))
    others = torch.block_diag(torch.cat(shared), torch.eye(points.shape[1] - box.space_dimension).to(own))
    points = torch.cat(
        [points[:, :-1], ((points[:, -1:] - equation.span[0]) / duration_of(equation.span)).relu().sqrt()], 1
    )
    centre = torch.cat([probe.centre, points[:, box.space_dimension :].mean(0)])
    own *= _SIZE / ((points - centre) @ own.T).square().mean().sqrt()
    others *= _SIZE / ((points - centre) @ others.T).square().mean(0).sqrt().clamp_min(1e-300)[:, None]
    forms = torch.cat([own[windows] * (windows >= 0)[:, :, None], others.expand(len(windows), -1, -1)], 1)
    return Layout(Sites(forms, -forms @ centre, marks), [] if by_forms else is_hub.nonzero()[:, 0].tolist())


def _linear_forms(equation: Equation) -> Tensor:
    """Return the factors (m, axes) of the linear forms of many axes that stand under a function or a power."""
    axes, fields = [*map(Symbol, equation.problem.box.space_names)], equation.problem.real_fields
    formulas = [equation.data, *known_parts(equation.rest, lambda part: not algebra.jets_in([part], fields))]
    formulas += equation.bounds
    outer = (part for formula in formulas for part in formula.atoms(sympy.Function, sympy.Pow))
    sums = {inner for part in outer for inner in part.args if inner.is_Add}
    found = []
    for factors in (total.as_coefficients_dict() for total in sorted(sums, key=sympy.default_sort_key)):
        row = [float(factors.get(axis, 0)) for axis in axes]
        if sum(map(bool, row)) > FEW_AXES and row not in found:
            found.append(row)
    return torch.tensor(found, dtype=torch.float64).reshape(-1, len(axes))


def _windows(is_linked: Tensor) -> Tensor:
    """Return the numbers (S, w) of the sites that each one sees, with -1 for a neighbour that it lacks."""
    count, places = len(is_linked), torch.arange(len(is_linked))
    near = is_linked | torch.eye(count, dtype=torch.bool)
    rolled = (places[:, None] + places) % count
    found, reached = places[:, None], near
    for _ in range(_FARTHEST):
        if (used := (is_seen := reached.gather(1, rolled)).any(0)).sum() <= _WIDEST:
            found = torch.where(is_seen, rolled, -1)[:, used]
        reached = reached.double() @ near.double() > 0
    return found


def _are_unlike(coefficients: Tensor) -> bool:
    sizes = torch.linalg.svdvals(coefficients - coefficients.mean(0))
    return bool((sizes > max(_DISTINCT * sizes[0].item(), _ALIKE)).sum() > _MOST_MARKS)


def _marks(coefficients: Tensor, windows: Tensor) -> Tensor:
    """Return the principal components (S, m) of the coefficients in each window, of which like sites have none.

    The numbers of neighbours on either side count among them, which tells the ends of a chain.
    """
    coefficients, present = coefficients - coefficients.mean(0), (windows >= 0).to(coefficients)
    ends = torch.stack([half.sum(1) for half in present[:, 1:].tensor_split(2, 1)], 1)
    beside = _BESIDE * coefficients[windows[:, 1:]] * (windows[:, 1:, None] >= 0) / max(windows.shape[1] - 1, 1)
    components, sizes, _ = torch.linalg.svd(
        torch.cat([coefficients, ends - ends.mean(0), beside.flatten(1)], 1), full_matrices=False
    )
    marks = components[:, sizes > max(_FAINT * sizes[0].item(), _ALIKE)][:, :_MOST_MARKS]
    return marks / marks.abs().amax(0) if marks.numel() else marks
