"""Damped Gauss-Newton (Levenberg-Marquardt), with steps that bend to follow a curved valley."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_pmsm.optim.jacobians import Workspace
from lightning_pmsm.optim.normal_equations import NormalEquations, normal_equations
from lightning_pmsm.optim.objective import Objective

_FACTORISATIONS = 6
_WITH_MOMENTUM = 2
"""More damping cannot shorten the momentum's part of a step, so the later factorisations go without it."""
_LENGTHS = (1.0, 0.5, 0.25)
"""These are the α. A shorter step needs no new factorisation."""
_CORRECTIONS, _GOOD_ENOUGH = 3, 0.95
"""A trial gets at most so many chord steps, and none once it has this gain ratio."""
_DAMPING_BY_GAIN = ((0.5, 0.5), (0.25, 1.0), (0.1, 2.0))
"""Each pair is a least gain ratio, and the factor on λ after a step above it. A step below the last is rejected."""
_FAST_DAMPING_BY_GAIN = ((0.85, 0.2), *_DAMPING_BY_GAIN)
"""These serve a parameter group with the key `hasty`, whose phases are too short to lower λ by halves."""
_DIFFERENCE_STEP = 0.1
"""This is h."""


@torch.no_grad()
def assign(parameters: Sequence[Tensor], values: Tensor) -> None:
    """Copy a flat vector into the parameters."""
    torch._foreach_copy_(list(parameters), torch._utils._unflatten_dense_tensors(values, parameters))


class _Trial(NamedTuple):
    """A step, the loss after it, and the loss that the linear model predicts."""

    step: Tensor
    loss: Tensor
    predicted: Tensor


class _Path:
    """The steps s(α) for which r(θ - s) stays near the line r - α J v. The equations have been factorised."""

    def __init__(
        self, equations: NormalEquations, residuals_after: Callable[[Tensor], Tensor], pull: Tensor, bends: bool
    ) -> None:
        self._equations, self._after = equations, residuals_after
        self._corrections = _CORRECTIONS if bends and not equations.gram.iterates else 0
        self.velocity = equations.velocity(pull)
        self._change, self._acceleration = equations.jacobian.times(self.velocity), torch.zeros_like(pull)
        if bends:
            h = _DIFFERENCE_STEP
            r_vv = 2 / h * ((residuals_after(h * self.velocity) - equations.residuals) / h + self._change)
            self._acceleration = equations.solved(equations.summed(r_vv)[0], self._acceleration)

    def trial(self, length: float) -> _Trial:
        """Return the best of s(α) and its chord steps, which end once the loss is good enough or has risen.

        The host would have to wait for a GPU to learn that. There all are taken, and the later ones are ignored.
        """
        equations, straight = self._equations, length * self.velocity
        line = equations.residuals.add(self._change, alpha=-length)
        step = best = straight.add(self._acceleration, alpha=length**2 / 2)
        found = self._after(step)
        source, (least, predicted) = equations.summed(found - line, found, line)
        enough = torch.lerp(equations.loss, predicted, _GOOD_ENOUGH)
        goes_on = (least > enough) & (predicted < equations.loss)
        for _ in range(self._corrections):
            if step.is_cpu and not goes_on:
                break
            step = step + equations.solved(source, straight - step)
            found = self._after(step)
            source, (loss,) = equations.summed(found - line, found)
            is_better = goes_on & (loss < least)
            best, least = torch.where(is_better, step, best), torch.where(is_better, loss, least)
            goes_on = is_better & (least > enough)
        return _Trial(best, least, predicted)


class GaussNewton(torch.optim.Optimizer):
    """It minimises ‖r(θ)‖² by steps θ -= s. With J = ∂r/∂θ and M = JᵀJ + λ, a step starts as s = α v + α² a/2, where

        M v = Jᵀr + λ p,     M a = Jᵀ r_vv,     r_vv = 2 (r(θ - h v) - r + h J v) / h².

    So v minimises ‖r - J v‖² + λ‖v - p‖², and a is the geodesic acceleration of Transtrum and Sethna (2012). Chord
    steps s += M⁻¹ (Jᵀ (r(θ - s) - r + α J v) + λ (α v - s)) then remove what is left of the curvature. They and the
    pull p = μ v_last + γ θ, with the momentum μ and the weight decay γ, are our additions. The gain ratio
    (‖r‖² - ‖r(θ - s)‖²) / (‖r‖² - ‖r - α J v‖²) accepts a step or halves α, and adapts λ.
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
        """Take a step on the objective from `closure`. Return the loss before it, or NaN if it has no slope.

        The host waits for the device once for each trial. The objective's losses come along, and stay on the CPU.
        """
        objective, group = closure(), self.param_groups[0]
        parameters, state = group["params"], self.state[group["params"][0]]
        theta, equations = torch.cat([p.flatten() for p in parameters]), normal_equations(objective, self._workspace)
        diagonal, no_pull = equations.gram.diagonal, torch.zeros_like(theta)
        rounding, losses = 4 * torch.finfo(theta.dtype).eps * diagonal, objective.losses
        momentum, decay = group["momentum"] * state.pop("last_step", no_pull), group.get("decay", 0.0)
        first_damping, failures = group["damping"], 0

        def residuals_after(step: Tensor) -> Tensor:
            assign(parameters, theta - step)
            return objective.residuals()

        def on_the_host(*numbers: Tensor) -> list[float]:
            fetched = torch.cat([torch.stack(numbers), losses]).cpu()
            objective.losses = fetched[len(numbers) :]
            return fetched[: len(numbers)].tolist()

        for attempt in range(_FACTORISATIONS):
            if equations.factorise(group["damping"] + rounding):
                pull = momentum.add(theta, alpha=decay) if attempt < _WITH_MOMENTUM else no_pull
                path = _Path(equations, residuals_after, pull, group["geodesic"])
                for length in _LENGTHS:
                    step, *outcome = path.trial(length)
                    loss, after, predicted = on_the_host(equations.loss, *outcome)
                    if predicted < loss and (gain := (loss - after) / (loss - predicted)) > _DAMPING_BY_GAIN[-1][0]:
                        assign(parameters, theta - step)
                        group["damping"] = max(group["damping"] * self._damping_factor(gain, length), 1e-24)
                        state["last_step"] = length * path.velocity
                        return objective.losses.sum()
            loss, least_damping = on_the_host(equations.loss, 1e-3 * rounding.mean())  # A lower one has no effect.
            if not math.isfinite(loss + least_damping):
                break
            if decay:  # More damping would only strengthen it, and so run away.
                decay = 0.0
            else:
                failures += 1
                group["damping"] = min(max(first_damping, least_damping) * 8**failures, 1e12)
        assign(parameters, theta)
        return objective.losses.sum() + 0 * least_damping

    def _damping_factor(self, gain: float, length: float) -> float:
        if length < 1:
            return 2 / length
        factors = _FAST_DAMPING_BY_GAIN if self.param_groups[0].get("hasty") else _DAMPING_BY_GAIN
        return next(factor for least, factor in factors if gain > least)
