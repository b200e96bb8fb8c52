"""The search for better paths than a law's own, since a local optimum has no residual.

One player leaves the law while any other keeps to it, and the cost that this really achieves is compared. Each trial
steers by the slopes

    q = (1 - α) (p(x + ξ) + p(x + σ ξ)) / 2 + α λ,

where p are the law's. With σ = 1 it follows the law of another place for a while, which crosses a misplaced ridge. With
σ = -1 it smooths a law that chatters. With α > 0 it takes a step of Krylov and Chernousko's (1962) method toward the
path's own costates λ, which improves all controls at once, however many there are.
"""

import torch
from torch import Tensor

from lightning_pmsm.formulations.closed_loop.players import players_of
from lightning_pmsm.formulations.closed_loop.rollouts import Law, costates, followed
from lightning_pmsm.formulations.paths.reading import equation_of
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem.problem import Problem

_TRIALS = (
    (0.0, 1, 0.0),
    *((reach, 1, 0.0) for reach in (0.05, 0.15, 0.4, 1.0)),
    *((reach, -1, 0.0) for reach in (0.03, 0.15)),
    *((0.0, 1, share) for share in (0.1, 0.4, 1.0)),
)
"""Each has the size of ξ in shares of the focus, σ and α. The first is the law itself."""


def gains_by_search(problem: Problem, law: Law, starts: Tensor, steps: int, random: Random) -> Tensor:
    """Return the most (n,) that a player of a forward problem gains from each start."""
    box, players, tried = problem.box.shown, players_of(problem), starts.repeat(len(_TRIALS), 1)
    reach, sign, share_of_own = starts.new_tensor(_TRIALS).repeat_interleave(len(starts), 0).split(1, 1)
    lengths = starts.new_tensor([*box.space_lengths, *[0] * (starts.shape[1] - box.space_dimension)])
    shifts = reach * lengths * (random.uniform(*tried.shape) - 0.5)
    lasting, is_smoothed = torch.where(sign > 0, random.uniform(len(tried), 1) ** 2, 2.0), sign[:, 0] < 0
    own = costates(equation_of(problem), law, starts, steps).repeat(1, len(_TRIALS), 1)

    def leaving(points: Tensor, step: float) -> Tensor:
        moved = shifts * (step < steps * lasting)
        slopes, opposite = law(torch.cat([points + moved, (points - moved)[is_smoothed]]), step).tensor_split(
            [len(points)]
        )
        slopes[is_smoothed] = (slopes[is_smoothed] + opposite) / 2
        return slopes.lerp(own[int(step)], share_of_own)

    gains = torch.zeros_like(starts[:, 0])
    for side in filter(None, players):
        laws = [(part, leaving if other == side else law) for other, part in players.items()]
        earned = side * followed(laws, tried, steps).costs[0].view(len(_TRIALS), -1)
        gains = gains.maximum((earned - earned[0]).nan_to_num(0, 0, 0).amax(0))
    return gains
