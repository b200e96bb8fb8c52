"""The error that an answer must have where the equations are undefined on it, as under a root of a negative field.

Training and the defect correction skip such rows. But a solution keeps the equations defined, so if a share p of the
points stays undefined under any change δ of the fields, then the error is at least δ·√p.
"""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_pmsm.estimation.estimate import sizes_of
from lightning_pmsm.estimation.measurement import Measurement
from lightning_pmsm.estimation.verdict import Cause, Check, Circumstances
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import jets_on_cpu
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.problem.problem import Problem

_POINTS = 4000
_SHIFTS = [2.0**-k for k in range(24, -1, -1)]
"""The δ that are tried, in shares of each field's variation."""
_ROUGHER = 30.0
"""A derivative may be off by a share of its own variation that is so many times larger."""
_UNDEFINED = Cause(
    "the equations are undefined on a part of the answer, where a field has left the domain of a root or a logarithm",
    ["a shorter time, if no solution goes on from there", "writing max(u, 0) or abs(u) under the root"],
)


def undefined_check(
    problem: Problem, networks: Piecewise, measured: Sequence[Measurement], run: Circumstances
) -> Check:
    """Bound the relative error of a forward problem's networks from below."""
    equations = problem.equations
    if not (equations.may_be_undefined and problem.scope.complete):
        return Check()
    with torch.device("cpu"):
        points = problem.box.points_in_focus(_POINTS, problem.span, Random("undefined"))
        jets = jets_on_cpu(networks, points, equations.basis)
        sizes = _ROUGHER * jets.std(1)
        sizes[0] = jets.new_tensor(sizes_of(measured))
        undefined, error = equations(points, jets).isnan().any(1), 0.0
        for shift in _SHIFTS:
            if not undefined.any():
                break
            bound, own = equations.at(points[undefined]), jets[:, undefined]
            tried = [bound.values(own + shift * change[:, None]).isnan().any(1) for change in _changes(sizes)]
            undefined[undefined.clone()] = torch.stack(tried).all(0)
            error = max(error, shift * undefined.double().mean().sqrt().item())
    return Check(flaw=None if run.allows(error) else _UNDEFINED, least_error=error)


def _changes(sizes: Tensor) -> list[Tensor]:
    """List changes (C, F) of the jets, in both directions: of all at once, and of each one alone."""
    singles = torch.diag(sizes.flatten()).unflatten(1, sizes.shape)
    return [sign * change for change, sign in itertools.product([sizes, *singles], (1, -1))]
