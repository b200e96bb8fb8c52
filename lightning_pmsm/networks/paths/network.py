"""The solution without walls: the smoothed data, plus a gain that grows from zero times a small tanh network."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_pmsm.geometry.axes import Axis, Span, duration_of
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import Approximation, StateDict, part_of
from lightning_pmsm.networks.features import Features, Inputs
from lightning_pmsm.networks.jets.interface import AutogradJets, Jets
from lightning_pmsm.networks.mlp import SolutionNetwork
from lightning_pmsm.networks.paths.frames import Frame, InputFrame, basis_of
from lightning_pmsm.networks.paths.shapes import Recipe, Shapes
from lightning_pmsm.networks.paths.sums import Diffusion, Jet
from lightning_pmsm.symbolic.basis import Basis

BASE, GAIN, INPUTS = 0, 1, slice(2, None)
"""The places of these among a recipe's formulas."""
_QUIET_START = 0.1
_POINTS_AT_ONCE = 2000


def cube(inputs: int) -> Box:
    """Return the box of so many inputs of size one."""
    return Box(tuple(Axis(f"input{k}", -1.0, 1.0) for k in range(inputs)))


class PathNetwork(Approximation):
    """u = base + gain · (shift + core(inputs)). The gain is zero at the start and depends on the time alone.

    If the recipe has a link, that sum passes through it.
    """

    shift: Tensor
    """The correction that paths from a focal point have found."""
    learns_sums = False

    def __init__(self, recipe: Recipe, core: SolutionNetwork) -> None:
        super().__init__()
        self.shapes, self.core = Shapes(recipe), core
        self.register_buffer("saved_recipe", recipe.as_tensor())
        self.register_buffer("shift", core.scale.new_zeros(()))

    @staticmethod
    def new(recipe: Recipe, hidden: Sequence[int], random: Random) -> "PathNetwork":
        """Make an untrained network, which is close to its base."""
        core = SolutionNetwork(
            Features(cube(len(recipe.formulas[INPUTS])), None, quadratic=False), hidden, [0.0], [1.0], random
        )
        core.linears[-1].weight.data *= _QUIET_START
        return PathNetwork(recipe, core)

    def forward(self, points: Tensor) -> Tensor:
        shapes = self.shapes(points)
        return self.solution(shapes, self._learned(points, shapes[:, INPUTS]))

    def solution(self, shapes: Tensor, learned: Tensor) -> Tensor:
        """Put u (n, 1) together from the values of the recipe's formulas and of the learned part."""
        total, link = shapes[:, BASE, None] + shapes[:, GAIN, None] * (self.shift + learned), self.shapes.recipe.link
        return link(total) if link else total

    def base(self, points: Tensor) -> Tensor:
        """Return u (n, 1) without its learned part."""
        return self.solution(self.shapes(points), -self.shift)

    def slope_in_core(self, shapes: Tensor, u: Tensor) -> Tensor:
        """Return the slope (n, 1) of u in the learned part."""
        return shapes[:, GAIN, None] * (link.slope(u) if (link := self.shapes.recipe.link) else 1)

    def _learned(self, points: Tensor, inputs: Tensor) -> Tensor:
        return self.core(inputs)

    def _value_jets(self, points: Tensor, inputs: Tensor) -> Jets:
        return self.core.jets_at(inputs, Basis())

    def framed(self, points: Tensor, shapes: Jet, diffusion: Diffusion) -> tuple[Jets, Frame]:
        """Bind the learned part to points, for its jets along a frame. The jets of the `shapes` there are given."""
        frame = InputFrame(shapes.gradients[:, INPUTS], diffusion, duration_of(self.shapes.recipe.span))
        channels = [shapes.values[None, :, INPUTS], frame.slopes, shapes.curvatures[None, :, INPUTS]]
        return self.core.jets_from(torch.cat(channels), basis_of(len(frame.slopes))), frame

    def jets_at(self, points: Tensor, basis: Basis) -> Jets:
        return _ValueJets(self, points) if len(basis) == 1 else AutogradJets(self, points, basis)

    def chunk_size(self, points: Tensor, basis: Basis) -> int:
        return _POINTS_AT_ONCE

    def _with_core(self, core: Approximation) -> "PathNetwork":
        network = copy.deepcopy(self)
        network.core = core  # type: ignore[assignment]
        return network

    def corrected(self) -> "PathNetwork":
        return self._with_core(self.core.corrected())

    def varying(self) -> "PathNetwork":
        return self._with_core(self.core.varying()).double()

    def grown(self, span: Span | None, width: int, inputs: Inputs, random: Random, continued: bool) -> "PathNetwork":
        network = self._with_core(self.core.grown(None, width, Inputs(), random, False))
        network.shift.zero_()
        return network

    @classmethod
    def restored(cls, box: Box, quadratic: bool, state: StateDict) -> "PathNetwork | None":
        if "saved_recipe" not in state:
            return None
        recipe = Recipe.from_tensor(state["saved_recipe"])
        network = PathNetwork(
            recipe, SolutionNetwork.restored(cube(len(recipe.formulas[INPUTS])), False, part_of(state, "core"))
        )
        network.shift.copy_(state["shift"])
        return network


class _ValueJets:
    """The network's values alone, with their slopes in the parameters."""

    def __init__(self, network: PathNetwork, points: Tensor) -> None:
        self._network, self._shapes = network, network.shapes(points).detach()
        self._core = network._value_jets(points, self._shapes[:, INPUTS])

    def evaluate(self, record: bool = False) -> Tensor:
        u = self._network.solution(self._shapes, self._core.evaluate(record)[0])
        if record:
            self._gain = self._network.slope_in_core(self._shapes, u)
        return u[None]

    def gradient(self, adjoint: Tensor) -> Tensor:
        return self._core.gradient(adjoint * self._gain)

    def jacobian(self, adjoint: Tensor, out: Tensor) -> None:
        self._core.jacobian(adjoint * self._gain, out)

    def forget(self) -> None:
        self._core.forget()
