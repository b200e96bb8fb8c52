"""A density without noise, by the method of characteristics. With dX/ds = f(X, s) and X(t) = x,

    log u(x, t) = log u(X(t₀), t₀) + ∫ r(X, s) ds,     r = g - div f.

Each point is followed back in the same number of steps of Runge and Kutta's rule, so the result is smooth in x and t.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.constants import constant
from lightning_pmsm.networks.approximation import StateDict
from lightning_pmsm.networks.density import DensityNetwork
from lightning_pmsm.networks.jets.interface import AutogradJets, Jets
from lightning_pmsm.networks.paths.shapes import Recipe, Shapes
from lightning_pmsm.networks.peak import PeakNetwork
from lightning_pmsm.symbolic.basis import Basis

_POINTS_AT_ONCE, _LOWEST = 2000, -1e4


class CarriedDensity(DensityNetwork):
    """The `recipe` has log u at the start, then f, then r. The `peaks` only say where the density is."""

    may_invent_peaks = False

    def __init__(self, peaks: Sequence[PeakNetwork], recipe: Recipe, box: Box, steps: int) -> None:
        super().__init__(peaks)
        self._start, self._rates = (
            Shapes(replace(recipe, formulas=own)) for own in (recipe.formulas[:1], recipe.formulas[1:])
        )
        self._steps, self._start_time = steps, recipe.span[0]
        # Far from the density a path may run off. It is held one length of the box beyond the walls.
        self._ends = [
            [2 * a - b for a, b in zip(*ends, strict=True)] for ends in ((box.lower, box.upper), (box.upper, box.lower))
        ]
        self.register_buffer("flow", recipe.as_tensor())
        self.register_buffer("steps", torch.tensor(steps, device="cpu"))
        self.requires_grad_(False)

    def moved(self, points: Tensor, durations: Tensor) -> tuple[Tensor, Tensor]:
        """Return where points are after durations (n, 1), which may be negative, and the integral (n, 1) of r."""
        (lower, upper), h = (constant(ends, points) for ends in self._ends), durations / self._steps
        x, t, total = points[:, :-1], points[:, -1:], torch.zeros_like(h)

        def change(x: Tensor, t: Tensor) -> Tensor:
            return h * self._rates(torch.cat([x, t], 1))

        for _ in range(self._steps):
            a = change(x, t)
            b = change(x + a[:, :-1] / 2, t + h / 2)
            c = change(x + b[:, :-1] / 2, t + h / 2)
            step = ((a + 2 * (b + c) + change(x + c[:, :-1], t + h)) / 6).nan_to_num(0, 0, 0)
            x, t, total = (x + step[:, :-1]).clamp(lower, upper), t + h, total + step[:, -1:]
        return torch.cat([x, t], 1), total

    def logarithms(self, points: Tensor) -> Tensor:
        origins, lost = self.moved(points, self._start_time - points[:, -1:])
        return (self._start(origins) - lost).nan_to_num(_LOWEST, _LOWEST, _LOWEST)

    def jets_at(self, points: Tensor, basis: Basis) -> Jets:
        return AutogradJets(self, points, basis)

    def chunk_size(self, points: Tensor, basis: Basis) -> int:
        return 4 * _POINTS_AT_ONCE if len(basis) == 1 else max(_POINTS_AT_ONCE * 16 // self._steps // len(basis), 64)

    def varying(self) -> "CarriedDensity":
        return self

    @classmethod
    def restored(cls, box: Box, quadratic: bool, state: StateDict) -> "CarriedDensity | None":
        if "flow" not in state or (frames := DensityNetwork.restored(box, quadratic, state)) is None:
            return None
        return CarriedDensity(frames.peaks, Recipe.from_tensor(state["flow"]), box, int(state["steps"]))
