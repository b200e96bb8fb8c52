"""Damped Gauss-Newton (Levenberg-Marquardt) with geodesic acceleration."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from lightning_pmsm.optim.objective import Objective

_TRIALS = 8
_TRIALS_WITH_MOMENTUM = 3
"""More damping cannot shorten the momentum's part of a step, so the later trials go without it."""
_PROBE = 0.1
_BLOCK = 192


def lower_gram(jacobian: Tensor) -> Tensor:
    """JᵀJ, of which only the lower triangle is valid: blocks above it are skipped, for little over half the work."""
    size = jacobian.shape[1]
    gram = jacobian.new_zeros(size, size)
    for start in range(0, size, _BLOCK):
        end = min(start + _BLOCK, size)
        torch.mm(jacobian[:, start:end].T, jacobian[:, :end], out=gram[start:end, :end])
    return gram


def _solve(factor: Tensor, right: Tensor) -> Tensor:
    """(UᵀU)⁻¹ right. torch.cholesky_solve copies U, and takes ten times as long for one column."""
    half = torch.linalg.solve_triangular(factor.T, right[:, None], upper=False)
    return torch.linalg.solve_triangular(factor, half, upper=True)[:, 0]


class GaussNewton(torch.optim.Optimizer):
    """Minimises ‖r(θ)‖² by steps θ -= v + a/2, where

        (JᵀJ + λ) v = Jᵀr + λ μ v_last,        (JᵀJ + λ) a = Jᵀ r_vv,

    r_vv is r's second derivative along v, and the momentum μ damps toward a part of the last step instead of toward
    zero. The damping λ follows the ratio of the true to the predicted decrease. A step that fails is undone.
    """

    def __init__(
        self, params: Iterable[Tensor], damping: float = 1e-2, momentum: float = 0.0, geodesic: bool = True
    ) -> None:
        super().__init__(params, {"damping": damping, "momentum": momentum, "geodesic": geodesic})
        if len(self.param_groups) != 1:
            raise ValueError("GaussNewton takes a single group of parameters")
        self._workspace: Tensor | None = None

    def _assign(self, theta: Tensor) -> None:
        parameters = self.param_groups[0]["params"]
        for parameter, part in zip(parameters, theta.split([p.numel() for p in parameters]), strict=True):
            parameter.copy_(part.view_as(parameter))

    def _jacobian(self, rows: int, like: Tensor) -> Tensor:
        """Room for the Jacobian, kept between steps: fresh pages cost as much as filling them."""
        if self._workspace is None or len(self._workspace) < rows:
            self._workspace = like.new_empty(rows, len(like))
        return self._workspace[:rows]

    @torch.no_grad()
    def step(self, closure: Callable[[], Objective]) -> Any:  # type: ignore[override]
        """One step on the objective that `closure` returns. Gives the loss before it, or NaN if it has no slope."""
        objective, group = closure(), self.param_groups[0]
        total, state = objective.team.total, self.state[group["params"][0]]
        theta = torch.cat([p.flatten() for p in group["params"]])
        jacobian = self._jacobian(objective.rows, theta)
        r = objective.linearise(jacobian)
        loss, gram, slope = objective.losses.sum(), total(lower_gram(jacobian)), total(r @ jacobian)
        diagonal = gram.diagonal().clone()
        if not (loss + diagonal.sum()).isfinite():
            return loss + diagonal.sum()
        rounding = 4 * torch.finfo(theta.dtype).eps * diagonal
        last = state.pop("last_step", torch.zeros_like(theta)) * group["momentum"]
        for trial in range(_TRIALS):
            damping = group["damping"] + rounding
            gram.diagonal().copy_(diagonal + damping)
            factor, failed = torch.linalg.cholesky_ex(gram.T, upper=True)
            if not failed:
                step = v = _solve(factor, slope + damping * last if trial < _TRIALS_WITH_MOMENTUM else slope)
                change = jacobian @ v
                if group["geodesic"]:
                    self._assign(theta - _PROBE * v)
                    bend = 2 / _PROBE * ((objective.residuals() - r) / _PROBE + change)
                    step = v + _solve(factor, total(bend @ jacobian)) / 2
                self._assign(theta - step)
                after = torch.stack([(r - change).square().sum(), objective.residuals().square().sum()])
                predicted, achieved = (loss - total(after)).tolist()
                if predicted > 0 and achieved > 0.1 * predicted:
                    gain = achieved / predicted
                    group["damping"] = max(group["damping"] * (0.5 if gain > 0.5 else 1 if gain > 0.25 else 2), 1e-24)
                    state["last_step"] = v
                    return loss
            group["damping"] = min(max(4 * group["damping"], 1e-3 * rounding.mean().item()), 1e12)
        self._assign(theta)
        return loss
