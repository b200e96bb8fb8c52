"""Damped Gauss-Newton (Levenberg-Marquardt) with geodesic acceleration (Transtrum and Sethna, 2012)."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_pmsm.optim.jacobians import DenseGram, DenseJacobian, Gram, Jacobian, Workspace
from lightning_pmsm.optim.matrices import Solver, lower_gram
from lightning_pmsm.optim.objective import Objective
from lightning_pmsm.optim.world import World

_TRIALS = 8
_TRIALS_WITH_MOMENTUM = 3
"""More damping cannot shorten the momentum's part of a step, so the later trials go without it."""
_DAMPING_BY_GAIN = ((0.5, 0.5), (0.25, 1.0), (0.1, 2.0))
"""Each pair is a least gain ratio, and the factor on λ after a step above it. A step below the last is rejected."""
_FAST_DAMPING_BY_GAIN = ((0.85, 0.2), *_DAMPING_BY_GAIN)
"""These serve a parameter group with the key `hasty`, whose phases are too short to lower λ by halves."""
_DIFFERENCE_STEP = 0.1
"""This is h."""
_DUAL_FROM = 1.25
"""The dual form is used above this many parameters for each row."""


@torch.no_grad()
def assign(parameters: Sequence[Tensor], values: Tensor) -> None:
    """Copy a flat vector into the parameters."""
    torch._foreach_copy_(list(parameters), torch._utils._unflatten_dense_tensors(values, parameters))


def _damped_least_squares(
    jacobian: Jacobian, world: World, dual: bool
) -> tuple[Gram, Callable[[Solver, Tensor, Tensor, Tensor], Tensor]]:
    """Return the matrix G to factorise, and the function that gives v from (G + λ)⁻¹, λ, r and p."""
    if dual:  # v = p + Jᵀ(JJᵀ + λ)⁻¹(r - J p)
        matrix = jacobian.dense()
        return DenseGram(lower_gram(matrix.T)), lambda inverse, _, r, p: p + inverse(r - matrix @ p) @ matrix
    gram = jacobian.gram_for_steps(world)
    return gram, lambda inverse, damping, r, p: inverse(world.total(jacobian.transposed_times(r)) + damping * p)


class GaussNewton(torch.optim.Optimizer):
    """It minimises ‖r(θ)‖² by steps θ -= v + a/2, where J = ∂r/∂θ and

        (JᵀJ + λ) v = Jᵀr + λ p,     (JᵀJ + λ) a = Jᵀ r_vv,     r_vv = 2 (r(θ - h v) - r + h J v) / h².

    So v minimises ‖r - J v‖² + λ‖v - p‖². The pull p = μ v_last + γ θ, with the momentum μ and the weight decay γ, is
    our addition. The gain ratio (‖r‖² - ‖r_new‖²) / (‖r‖² - ‖r - J v‖²) accepts or rejects a step, and adapts λ.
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
        world, state = objective.world, self.state[group["params"][0]]
        theta = torch.cat([p.flatten() for p in group["params"]])
        r, jacobian = objective.linearise(room=self._workspace)
        dual = world.size == 1 and _DUAL_FROM * len(r) < len(theta) and isinstance(jacobian, DenseJacobian)
        gram, solve = _damped_least_squares(jacobian, world, dual)
        loss = objective.losses.sum()
        if not (loss + gram.diagonal.sum()).isfinite():
            return loss + gram.diagonal.sum()
        rounding, no_pull = 4 * torch.finfo(theta.dtype).eps * gram.diagonal, torch.zeros_like(theta)
        first_damping, inverse, failures, factorised_at = group["damping"], None, 0, -1
        momentum, decay = group["momentum"] * state.pop("last_step", no_pull), group.get("decay", 0.0)
        for trial in range(_TRIALS):
            damping = group["damping"] + rounding
            if factorised_at != failures:
                inverse, factorised_at = gram.solver(damping), failures
                inverse = inverse if world.all_hold(inverse is not None, theta) else None
            if inverse:
                pull = momentum + decay * theta if trial < _TRIALS_WITH_MOMENTUM else no_pull
                step = v = solve(inverse, damping, r, pull)
                change = jacobian.times(v)
                if group["geodesic"]:
                    assign(group["params"], theta - _DIFFERENCE_STEP * v)
                    r_vv = 2 / _DIFFERENCE_STEP * ((objective.residuals() - r) / _DIFFERENCE_STEP + change)
                    step = v + solve(inverse, damping, r_vv, no_pull) / 2
                assign(group["params"], theta - world.agreed(step))
                after = torch.stack([(r - change).square().sum(), objective.residuals().square().sum()])
                predicted, achieved = (loss - world.total(after)).tolist()
                if predicted > 0 and achieved > _DAMPING_BY_GAIN[-1][0] * predicted:
                    factors = _FAST_DAMPING_BY_GAIN if group.get("hasty") else _DAMPING_BY_GAIN
                    change_by = next(by for least, by in factors if achieved > least * predicted)
                    group["damping"] = max(group["damping"] * change_by, 1e-24)
                    state["last_step"] = v
                    return loss
            if decay:  # more damping would only strengthen it, and so run away
                decay = 0.0
            else:
                raised = max(4 * first_damping, 1e-3 * rounding.mean().item())  # A λ far below rounding has no effect.
                group["damping"], failures = min(raised * 4**failures, 1e12), failures + 1
        assign(group["params"], theta)
        return loss
