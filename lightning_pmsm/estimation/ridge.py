"""The ridge α (D + median D) of a defect correction, chosen by the residuals that it leaves on held-out rows."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_pmsm.optim.jacobians import Jacobian
from lightning_pmsm.optim.matrices import Solver
from lightning_pmsm.optim.preconditioned import PreconditionedGram
from lightning_pmsm.optim.world import World

_RIDGES = (1e-13, 1e-11, 1e-9, 1e-7, 1e-5)
"""α goes through these for as long as that lowers the residual on the held-out rows."""
_CRAMPED, _SHARES_OF_A_RIDGE = 1e-4, (1e-3, 1e-6, 1e-9)
"""If the first is best and leaves less than this residual, α goes on down through these shares of the first."""


class Left(NamedTuple):
    """What a solve leaves on the held-out rows."""

    merit: float
    """This is to be lowered."""
    size: float
    """That of the residuals, without any measurements."""


class Choice(NamedTuple):
    """A ridge, and the inverse of JᵀJ with it."""

    inverse: Solver
    ridge: Tensor
    left: Left


def best_ridge(jacobian: Jacobian, world: World, left_by: Callable[[Solver], Left], negligible: float) -> Choice:
    """Ridges below the normal equations' rounding are tried only while what is left is above the `negligible`."""
    gram = jacobian.gram(world)
    unit = gram.diagonal + gram.diagonal.median()
    best, taken = Choice(torch.zeros_like, torch.zeros_like(unit), Left(math.inf, math.inf)), 0

    def takes(inverse: Solver, ridge: Tensor) -> bool:
        nonlocal best, taken
        if is_better := (left := left_by(inverse)).merit < best.left.merit:
            best, taken = Choice(inverse, ridge, left), taken + 1
        return is_better

    for share in _RIDGES:
        if (inverse := gram.solver(share * unit)) is not None and not takes(inverse, share * unit):
            break
    is_cramped = taken == 1 and negligible < best.left.size < _CRAMPED
    if is_cramped and (factor := gram.factor(ridge := best.ridge)) is not None:
        finer = PreconditionedGram(jacobian.dense(), factor, world)
        for share in _SHARES_OF_A_RIDGE:
            if (inverse := finer.solver(share)) is None or not takes(inverse, share * ridge):
                break
    return best
