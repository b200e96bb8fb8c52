"""The sites of an equation in many dimensions, and how it couples them. Learned sums are built on these.

A site is an axis, or a linear form where the formulas depend on many of those. The equation is probed at each: the
slopes of the data, the obstacle and the term f along it, its drift and its noise. Sites
that are all unlike, as a vehicle's states are, have nothing to share, and become a single site that sees them all.
"""

from typing import NamedTuple

import sympy
import torch
from sympy import Symbol
from torch import Tensor

from lightning_pmsm.analysis.sites import PROBES, Probe, are_all_coupled, are_unlike, marks_of, neighbourhoods
from lightning_pmsm.analysis.steepness import known_parts
from lightning_pmsm.formulations.paths.draft import FEW_AXES, MOST_RAW_AXES
from lightning_pmsm.formulations.paths.equation import Equation
from lightning_pmsm.geometry.axes import duration_of
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.paths.learned import Sites
from lightning_pmsm.symbolic import algebra

_MOST_AT_ONCE = 32
"""Up to so many unlike sites become one."""
_SIZE = 0.6
"""The root mean square of a window's variables along the paths."""


class Layout(NamedTuple):
    """The sites, and the axes that are coupled to most of them, as the centre of a star is."""

    sites: Sites
    hubs: list[int]


class _Probe(Probe):
    """An equation in the variables y = forms · (x - centre), each of which runs over about [-1, 1] in the focus."""

    def __init__(self, equation: Equation, forms: Tensor) -> None:
        box = equation.problem.box.shown
        self._equation, self._middle = equation, box.points(PROBES, equation.problem.span, Random("sites"))[:1]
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
    is_hub, windows = neighbourhoods(strengths)
    sites = (~is_hub).nonzero()[:, 0]
    coefficients = probe.coefficients(sites)
    if len(sites) <= _MOST_AT_ONCE and are_unlike(coefficients):
        windows, marks = torch.arange(len(sites))[None], coefficients[:1, :0]
    else:
        marks = marks_of(coefficients, windows)
    shared = [probe.forms[is_hub], dense[: 0 if by_forms else None]]
    if are_all_coupled(strengths) and len(windows) > 1:  # All pairs act through their mean.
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
