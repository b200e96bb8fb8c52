"""How an equation in many dimensions couples its sites, and which of them are alike.

Two sites are coupled if moving one changes what is found at the other. They are alike if the same is found at both in
the same surroundings.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from lightning_pmsm.geometry.random import Random

PROBES, _MOST_MARKS, _MOST_HUBS = 6, 6, 6
_FARTHEST, _WIDEST = 3, 9
"""A window spans so many couplings, or as many as give no more sites. On `beads` the third halves the error."""
_STANDS_OUT, _NOTHING = 5.0, 1e-9
"""Where all are coupled, two sites are neighbours if they are so many times more strongly than is typical."""
_ALIKE = 1e-6
_FAINT, _BESIDE = 0.01, 0.4
"""A mark is left out below the first share of the largest. The neighbours' coefficients count by the second."""
_DISTINCT = 0.05
"""Sites are unlike if more than the most marks stand above this share of the largest."""


class Probe(ABC):
    """An equation in some variables y = forms · (x - centre), each of which runs over about [-1, 1]."""

    forms: Tensor

    @abstractmethod
    def __call__(self, y: Tensor, slopes: Tensor) -> Tensor:
        """Return what is found (n, m, q) at each variable, for a solution with these slopes in them."""

    def couplings(self) -> Tensor:
        """Return how strongly (m, m) each variable acts on each other one."""
        count, random = len(self.forms), Random("couplings")
        here, there = 2 * random.uniform(2, 2, PROBES, 1, count) - 1
        moved = torch.eye(count + 1, count, dtype=torch.bool)
        found = self(*torch.where(moved, there, here).flatten(1, 2)).unflatten(0, (PROBES, -1))
        changes = (found[:, :-1] - found[:, -1:]).abs() / found.abs().mean((0, 1)).clamp_min(1e-300)
        strengths = changes.sum(3).mean(0).fill_diagonal_(0)
        return strengths.maximum(strengths.T)

    def coefficients(self, sites: Tensor) -> Tensor:
        """Return what is found (S, q) at each of these variables, as the same surroundings are moved along them."""
        count, places = len(sites), torch.arange(len(sites))
        states = (2 * Random("coefficients").uniform(2, PROBES, 1, len(self.forms)) - 1).repeat(1, 1, count, 1)
        states[..., sites] = states[:, :, 0][..., sites[(places - places[:, None]) % count]]
        found = self(*states.flatten(1, 2)).unflatten(0, (PROBES, count))[:, places, sites]
        return (found / found.square().mean((0, 1)).sqrt().clamp_min(1e-300)).transpose(0, 1).flatten(1)


def are_all_coupled(strengths: Tensor) -> bool:
    """Tell whether most pairs of variables act on each other."""
    return bool(strengths.median() > _NOTHING)


def neighbourhoods(strengths: Tensor) -> tuple[Tensor, Tensor]:
    """Tell which variables are hubs, as the centre of a star is, and return the windows of the others."""
    is_linked = strengths > max(_NOTHING, _STANDS_OUT * strengths.median().item())
    is_hub = is_linked.sum(1) > len(strengths) / 2
    is_hub &= is_hub.sum() <= _MOST_HUBS
    return is_hub, _windows(is_linked[~is_hub][:, ~is_hub])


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


def are_unlike(coefficients: Tensor) -> bool:
    """Tell whether sites differ in more ways than marks can tell."""
    sizes = torch.linalg.svdvals(coefficients - coefficients.mean(0))
    return bool((sizes > max(_DISTINCT * sizes[0].item(), _ALIKE)).sum() > _MOST_MARKS)


def marks_of(coefficients: Tensor, windows: Tensor) -> Tensor:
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
