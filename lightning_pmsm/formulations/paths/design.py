"""What is chosen before training along paths: the recipe with the size of its gain, and any sites."""

from dataclasses import replace

import torch
from torch import Tensor

from lightning_pmsm.analysis.scales import rms
from lightning_pmsm.formulations.paths.inputs import designed
from lightning_pmsm.formulations.paths.parts import process_for
from lightning_pmsm.formulations.paths.residuals import state_at
from lightning_pmsm.formulations.paths.sites import layout_of
from lightning_pmsm.geometry.axes import Span, duration_of
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.paths.learned import Sites
from lightning_pmsm.networks.paths.network import GAIN, INPUTS, PathNetwork
from lightning_pmsm.networks.paths.shapes import Recipe
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.problem import Problem

_POINTS = 1000
_SMALLEST_DEPARTURE = 1e-6
"""A base that is all but exact is taken to be off by this share of its size."""


@cached_on_problem
def _base_of(problem: Problem) -> tuple[Recipe, PathNetwork]:
    """Return the recipe for a gain of size one, and the network that is its base alone."""
    network = PathNetwork.new(recipe := designed(process_for(problem)), [1], Random())
    network.core.scale.zero_()
    return recipe, network


@cached_on_problem
def design_of(problem: Problem) -> tuple[Recipe, float]:
    """Return the recipe for a forward problem, and how far the solution departs from its base."""
    with torch.device("cpu"), torch.no_grad():
        process = process_for(problem)
        recipe, network = _base_of(problem)
        points = process.rows(_POINTS, Random("departure"), network)
        state = state_at(process.equation, network, points)
        units = recipe.link.slope(state.u) if recipe.link else 1
        residual, u = state.residual / units, state.u / units
        gathered = rms(
            residual * root_of_age(process.span, points) * process.fading.tail_weights(points)
        ) * duration_of(process.span)
        size = float(f"{max(gathered, _SMALLEST_DEPARTURE * rms(u)) or 1.0:.3g}")
    formulas = (*recipe.formulas[:GAIN], f"{size!r}*({recipe.formulas[GAIN]})", *recipe.formulas[INPUTS])
    return replace(recipe, formulas=formulas), size


@cached_on_problem
def sites_of(problem: Problem) -> Sites | None:
    """Return any sites for learned sums. A focal point needs none, since its own paths correct its value."""
    if problem.box.focal_point:
        return None
    with torch.device("cpu"), torch.no_grad():
        process = process_for(problem)
        layout = layout_of(process.equation, process.rows(_POINTS, Random("sites"), _base_of(problem)[1]))
    return layout and layout.sites


def root_of_age(span: Span, points: Tensor) -> Tensor:
    """Return the weights (n,) of residuals. Rows are even in √τ, so each stands for a time in proportion to it."""
    return 2 * ((points[:, -1] - span[0]).clamp_min(0) / duration_of(span)).sqrt()
