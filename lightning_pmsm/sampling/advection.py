"""The flow dx/dt = V(x, t) of the samples, by torchdiffeq's adaptive Runge-Kutta pair (Dormand and Prince, 1980)."""

from collections.abc import Callable

import torch
from torch import Tensor
from torchdiffeq import odeint

from lightning_pmsm.geometry.axes import at_time
from lightning_pmsm.geometry.box import Box

_TOLERANCE = 1e-5
_MAX_STEPS = 20


@torch.no_grad()
def advect(
    velocity: Callable[[Tensor], Tensor], box: Box, x: Tensor, start: float, end: float, rough: bool = False
) -> Tensor:
    """Carry positions (n, d) from the time `start` to `end`. They are not wrapped, and NaN rows stay NaN.

    A `rough` path is one step of the midpoint rule, which serves where a corrector follows.
    Raises FloatingPointError if the velocity is not finite.
    """
    present = x.isfinite().all(1)
    if not present.any():
        return x.clone()
    lengths = x.new_tensor(box.lengths)

    def rate(s: Tensor, unit: Tensor) -> Tensor:
        v = velocity(at_time(box.from_unit(unit), start + (end - start) * s.clamp(0, 1)))
        if not v.isfinite().all():
            raise FloatingPointError
        return v * (end - start) / lengths

    span, unit = x.new_tensor([0.0, 1.0]), box.to_unit(x[present])
    options = {
        "norm": lambda error: error.abs().max(),  # the default, an RMS over all samples, hides the fast ones
        "step_t": span[1:],  # never step past the end, where the field is untrained
        "first_step": 0.5,
        "max_num_steps": _MAX_STEPS,
        "dtype": x.dtype,
    }
    with torch.device(x.device):
        try:
            adaptive = {"rtol": _TOLERANCE, "atol": _TOLERANCE, "method": "dopri5", "options": options}
            path = odeint(rate, unit, span, **({"method": "midpoint"} if rough else adaptive))
        except AssertionError:  # a field fitted to noise can be too stiff to resolve, and is not worth resolving
            path = odeint(rate, unit, span, method="rk4", options={"step_size": 4 / _MAX_STEPS})
    moved = x.clone()
    moved[present] = box.from_unit(path[-1])
    return moved
