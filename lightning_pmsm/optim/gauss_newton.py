"""Damped Gauss-Newton (Levenberg-Marquardt) with geodesic acceleration (Transtrum and Sethna, 2012)."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lightning_pmsm.optim.jacobians import DenseGram, DenseJacobian, Jacobian, Workspace
from lightning_pmsm.optim.matrices import Solver, lower_gram
from lightning_pmsm.optim.objective import Objective
from lightning_pmsm.optim.world import World

_TRIALS = 8
_TRIALS_WITH_MOMENTUM = 3
"""More damping cannot shorten the momentum's part of a step, so the later trials go without it."""
_DAMPING_BY_GAIN = ((0.5, 0.5), (0.25, 1.0), (0.1, 2.0))
"""Each pair is a least gain ratio (true over predicted decrease), and the damping's factor for a step above it."""
_HASTY_DAMPING_BY_GAIN = ((0.85, 0.2), *_DAMPING_BY_GAIN)
"""These serve a group that is `hasty`, whose phases are too short to let the damping down by halves."""
_DIFFERENCE_STEP = 0.1
_DUAL_FROM = 1.25
"""The dual form is used above this many parameters for each row."""


@torch.no_grad()
def assign(parameters: Sequence[Tensor], values: Tensor) -> None:
    """Copy a flat vector into the parameters."""
    torch._foreach_copy_(list(parameters), torch._utils._unflatten_dense_tensors(values, parameters))


class _Primal:
    """The normal equations (JᵀJ + λ) v = Jᵀr + λ pull, solved with a given inverse of `gram` + λ."""

    def __init__(self, jacobian: Jacobian, world: World) -> None:
        self._jacobian, self._total, self.gram = jacobian, world.total, jacobian.gram_for_steps(world)

    def solve(self, inverse: Solver, damping: Tensor, r: Tensor, pull: Tensor) -> Tensor:
        return inverse(self._total(self._jacobian.transposed_times(r)) + damping * pull)


class _Dual:
    """The dual form v = pull + Jᵀ(JJᵀ + λ)⁻¹(r - J pull), whose matrix has the size of the rows. It needs one rank."""

    def __init__(self, jacobian: Tensor) -> None:
        self._jacobian, self.gram = jacobian, DenseGram(lower_gram(jacobian.T))

    def solve(self, inverse: Solver, damping: Tensor, r: Tensor, pull: Tensor) -> Tensor:
        return pull + inverse(r - self._jacobian @ pull) @ self._jacobian


def _increased_damping(damping: float, rounding: Tensor, failures: int) -> float:
    """Return the damping after so many failed trials. One that is lost in the diagonal's rounding jumps toward it."""
    if not failures:
        return damping
    return min(max(4 * damping, 1e-3 * rounding.mean().item()) * 4 ** (failures - 1), 1e12)


class GaussNewton(torch.optim.Optimizer):
    """An optimizer that minimises ‖r(θ)‖² by steps θ -= v + a/2, where

        (JᵀJ + λ) v = Jᵀr + λ (μ v_last + γ θ),     (JᵀJ + λ) a = Jᵀ r_vv,

    r_vv is r's second derivative along v, and the momentum μ damps toward a part of the last step instead of toward
    zero. The decay γ likewise shrinks θ only in the directions that the rows leave free. The damping λ follows the
    ratio of the true to the predicted decrease. A step that fails is undone.
    """

    def __init__(
        self, params: Iterable[Tensor], damping: float = 1e-2, momentum: float = 0.0, geodesic: bool = True
    ) -> None:
        super().__init__(params, {"damping": damping, "momentum": momentum, "geodesic": geodesic, "decay": 0.0})
        if len(self.param_groups) != 1:
            raise ValueError("GaussNewton takes a single group of parameters")
        self._workspace = Workspace()

    @torch.no_grad()
    def step(self, closure: Callable[[], Objective]) -> Any:  # type: ignore[override]
        """Take a step on the objective from `closure`. Return the loss before it, or NaN if it has no slope."""
        objective, group = closure(), self.param_groups[0]
        total, state = objective.world.total, self.state[group["params"][0]]
        theta = torch.cat([p.flatten() for p in group["params"]])
        r, jacobian = objective.linearise(room=self._workspace)
        few_rows = (
            objective.world.size == 1 and _DUAL_FROM * len(r) < len(theta) and isinstance(jacobian, DenseJacobian)
        )
        system = _Dual(jacobian.dense()) if few_rows else _Primal(jacobian, objective.world)
        loss, diagonal = objective.losses.sum(), system.gram.diagonal
        if not (loss + diagonal.sum()).isfinite():
            return loss + diagonal.sum()
        rounding, no_pull, failures = (
            4 * torch.finfo(theta.dtype).eps * diagonal,
            torch.zeros_like(theta),
            0,
        )
        raised = partial(_increased_damping, group["damping"], rounding)
        world, inverse, factorised_at = objective.world, None, -1
        momentum, decay = group["momentum"] * state.pop("last_step", no_pull), group.get("decay", 0.0)
        for trial in range(_TRIALS):
            damping = group["damping"] + rounding
            if factorised_at != failures:
                inverse, factorised_at = system.gram.solver(damping), failures
                inverse = inverse if world.all_hold(inverse is not None, theta) else None
            if inverse:
                pull = momentum + decay * theta if trial < _TRIALS_WITH_MOMENTUM else no_pull
                step = v = system.solve(inverse, damping, r, pull)
                change = jacobian.times(v)
                if group["geodesic"]:
                    assign(group["params"], theta - _DIFFERENCE_STEP * v)
                    r_vv = 2 / _DIFFERENCE_STEP * ((objective.residuals() - r) / _DIFFERENCE_STEP + change)
                    step = v + system.solve(inverse, damping, r_vv, no_pull) / 2
                assign(group["params"], theta - world.agreed(step))
                after = torch.stack([(r - change).square().sum(), objective.residuals().square().sum()])
                predicted, achieved = (loss - total(after)).tolist()
                if predicted > 0 and achieved > _DAMPING_BY_GAIN[-1][0] * predicted:
                    factors = _HASTY_DAMPING_BY_GAIN if group.get("hasty") else _DAMPING_BY_GAIN
                    change_by = next(by for least, by in factors if achieved > least * predicted)
                    group["damping"] = max(group["damping"] * change_by, 1e-24)
                    state["last_step"] = v
                    return loss
            if decay:  # more damping would only strengthen it, and so run away
                decay = 0.0
            else:
                failures += 1
                group["damping"] = raised(failures)
        assign(group["params"], theta)
        return loss
