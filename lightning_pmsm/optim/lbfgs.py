"""torch's L-BFGS (Liu and Nocedal, 1989) for an objective whose rows change between steps."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from lightning_pmsm.optim.gauss_newton import assign
from lightning_pmsm.optim.objective import Objective

_LOSS_SCALE = 1e8
"""torch skips curvature pairs below an absolute 1e-10, which would stall it on our scaled losses."""


class LBFGS(torch.optim.LBFGS):
    """L-BFGS whose step is several iterations on one set of rows. The history is kept from step to step."""

    def __init__(self, params: Iterable[Tensor], iterations: int, history: int) -> None:
        super().__init__(
            params, max_iter=iterations, max_eval=2 * iterations + 10, history_size=history,
            tolerance_grad=0, tolerance_change=1e-14, line_search_fn="strong_wolfe",
        )  # fmt: skip

    def step(self, closure: Callable[[], Objective]) -> Any:  # type: ignore[override]
        """Take a step on the objective from `closure`, and return the loss before it."""
        objective, parameters = closure(), self.param_groups[0]["params"]
        first = [objective.backward(_LOSS_SCALE)]
        loss, losses, state = first[0] / _LOSS_SCALE, objective.losses, self.state[parameters[0]]
        if not loss.isfinite():
            return loss
        if "prev_flat_grad" in state:  # a difference of gradients on different rows is no curvature
            state["prev_flat_grad"] = self._gather_flat_grad()
        before = torch.cat([p.detach().flatten() for p in parameters])

        def evaluate() -> Tensor:
            value = first.pop() if first else objective.backward(_LOSS_SCALE)
            if not value.isfinite():
                raise FloatingPointError
            return value

        try:
            super().step(evaluate)
        except FloatingPointError:  # the line search left the region where the loss exists: go back, start afresh
            assign(parameters, before)
            state.clear()
        objective.losses = losses
        return loss
