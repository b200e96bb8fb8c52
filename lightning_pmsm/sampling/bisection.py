"""Points inside a network's jumps, however thin. Random rows miss those, and a network learns to hide errors there."""

from collections.abc import Callable

import torch
from torch import Tensor

from lightning_pmsm.problem.domain import Random

_HALVINGS = 18
_TAILS = 1.5
"""The heights are spread as in a logistic profile that is so many times too wide."""


def inside_jumps(fields: Callable[[Tensor], Tensor], first: Tensor, second: Tensor, n: int, random: Random) -> Tensor:
    """n points on segments from `first` to `second`, at random heights of the change of the scaled `fields` there.

    A segment is drawn in proportion to that change.
    """
    values, far_values = fields(torch.cat([first, second])).nan_to_num(0, 0, 0).chunk(2)
    chosen = random.weighted((far_values - values).norm(dim=1), n)
    near, far, change = first[chosen], second[chosen], (far_values - values)[chosen]
    heights = values[chosen] + change * torch.sigmoid(_TAILS * random.uniform(n, 1).logit())
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        past = ((fields(middle) - heights) * change).sum(1, keepdim=True) > 0
        near, far = torch.where(past, near, middle), torch.where(past, middle, far)
    return (near + far) / 2
