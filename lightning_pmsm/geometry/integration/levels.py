"""The few places at which a smooth integral is computed for many rows.

An integral is often a smooth function of few variables, such as the time alone. It is then computed at Chebyshev's
points in those, which are called levels, and interpolated from there to the rows.
"""

import math
from typing import NamedTuple

from sympy import Symbol
from torch import Tensor

from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.chebyshev import chebyshev, chebyshev_points, chebyshev_transform
from lightning_pmsm.geometry.integration.quadrature import Quadrature
from lightning_pmsm.symbolic.integrals import IntegralTerm

SHARED_TERMS_PER_NODE = 16
"""So many terms of an integral that share their nodes cost as much as the fields at one node."""


class Levels(NamedTuple):
    """Where an integral is computed for some rows."""

    points: Tensor
    """The levels (G, L, coordinates), in groups that share their nodes."""
    to_rows: Tensor | None
    """The matrix (rows, G L) that interpolates from them, unless they are the rows themselves."""


def levels_for(integral: IntegralTerm, quadrature: Quadrature, box: Box, points: Tensor) -> Levels:
    """Return the levels for some rows. Where they would save nothing, those are the rows."""
    if not len(points):
        return Levels(points[:, None], None)
    resolution, sharing = quadrature.resolution(integral), quadrature.sharing(integral, box)
    shared = [k for k, name in enumerate(box.coordinates) if Symbol(name) in sharing]
    columns = [k for k, name in enumerate(box.coordinates) if Symbol(name) in integral.variables - sharing] + shared
    lowest, highest = points.detach().aminmax(dim=0)
    varies = (highest > lowest).tolist()
    counts = {k: resolution.levels.get(box.coordinates[k], 0) for k in columns if varies[k]}
    total, in_a_group = math.prod(counts.values()), math.prod(counts.get(k, 1) for k in shared)
    if not total or total // in_a_group + total / SHARED_TERMS_PER_NODE >= len(points):
        return Levels(points[:, None], None)
    levels, matrix = lowest[None], points.new_ones(len(points), 1)
    for k, count in counts.items():
        places = lowest[k].lerp(highest[k], points.new_tensor(chebyshev_points(count)))
        levels = levels[:, None].repeat(1, count, 1)
        levels[:, :, k] = places
        shares = (points[:, k] - lowest[k]) / (highest[k] - lowest[k])
        along = chebyshev(2 * shares - 1, count) @ chebyshev_transform(count, points)
        levels, matrix = levels.flatten(0, 1), (matrix[:, :, None] * along[:, None]).flatten(1)
    return Levels(levels.unflatten(0, (-1, in_a_group)), matrix)
